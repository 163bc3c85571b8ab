//! Plays one recorded schedule on the engine.

use std::collections::{HashMap, HashSet};

use futures_lite::StreamExt;
use pentimento::{Bytes, Error, ErrorKind, Result, TxOptions};

use super::case::{Case, Failure, Op, Outcome, Rows};
use crate::common::{Api, Call, Medium, Mode, Store, TaskSession, TaskWorker, Worker};

/// What became of one step.
#[derive(Clone, Debug, PartialEq)]
pub struct Played {
    pub result: Outcome,
    /// For a step that waited, the last step issued before it finished.
    pub done_after: Option<usize>,
}

pub struct Replay {
    pub steps: Vec<Played>,
    pub final_rows: Rows,
}

/// Issues the steps of one transaction.
type Player = Box<dyn Fn(Op) -> Call<Outcome>>;

fn begin(store: &Store, options: TxOptions, api: Api) -> Player {
    if api == Api::Async {
        let session = TaskSession::begin(store, options);
        return Box::new(move |op| {
            session.run(async move |worker| {
                call_as_task(worker, op).await.inspect_err(|_| worker.tx = None).or_else(failure)
            })
        });
    }
    let session = store.begin_with(options);
    // The rollback that follows any error is part of the step.
    Box::new(move |op| {
        session
            .run(move |worker| call(worker, op).inspect_err(|_| worker.rollback()).or_else(failure))
    })
}

pub fn replay(case: &Case, medium: Medium, api: Api) -> Result<Replay, String> {
    let store = Store::new(case.mode, medium);
    let setup = store.impatient();
    for (k, v) in &case.initial {
        setup.put(&store.table, k.to_be_bytes(), v.to_be_bytes()).unwrap();
    }
    setup.commit().unwrap();

    let mut steps = vec![Played { result: Outcome::Dropped, done_after: None }; case.steps.len()];
    let mut remaining: Vec<usize> = (0..steps.len()).collect();
    let mut sessions = HashMap::<u8, Player>::new();
    let mut waiting = HashMap::<u8, (usize, Call<Outcome>)>::new();
    let mut failed = HashSet::new();
    while let Some(at) = remaining.iter().position(|&i| !waiting.contains_key(&case.steps[i].t)) {
        let issued = remaining.remove(at);
        let (t, op) = (case.steps[issued].t, case.steps[issued].op);
        if failed.contains(&t) {
            continue;
        }
        if let Op::Begin { level, read_only } = op {
            let options = if read_only { level.options().read_only() } else { level.options() };
            sessions.insert(t, begin(&store, options, api));
            steps[issued].result = Outcome::Ok;
            continue;
        }
        waiting.insert(t, (issued, sessions[&t](op)));
        waiting.retain(|&t, (index, call)| {
            let Some(result) = call.poll() else { return true };
            let result = result.unwrap_or_else(|error| panic!("{}: {error:?}", case.id));
            if matches!(result, Outcome::Error(_)) {
                failed.insert(t);
            }
            steps[*index] = Played { result, done_after: (*index != issued).then_some(issued) };
            false
        });
    }
    if !waiting.is_empty() {
        return Err(format!("transactions {:?} wait for ever", waiting.keys()));
    }
    drop(sessions);
    store.between_steps();
    let audit = store.db.begin_with(Mode::Snapshot.options()).unwrap();
    Ok(Replay { steps, final_rows: numbers(audit.iter(&store.table)).unwrap() })
}

fn failure(error: Error) -> Result<Outcome> {
    Ok(Outcome::Error(match error.kind() {
        ErrorKind::WriteConflict => Failure::WriteConflict,
        ErrorKind::SerializationFailure => Failure::Serialization,
        ErrorKind::Deadlock => Failure::Deadlock,
        ErrorKind::DuplicateKey => Failure::Duplicate,
        _ => return Err(error),
    }))
}

fn call(worker: &mut Worker, op: Op) -> Result<Outcome> {
    let (tx, table) = (worker.tx(), &worker.table);
    let bytes = u32::to_be_bytes;
    let value = |value: Option<Bytes>| Outcome::Value(value.map(number));
    match op {
        Op::Get { k } => return tx.get(table, bytes(k)).map(value),
        Op::GetForUpdate { k } => return tx.get_for_update(table, bytes(k)).map(value),
        Op::GetForShare { k } => return tx.get_for_share(table, bytes(k)).map(value),
        Op::Scan { lo, hi } => {
            return numbers(tx.range(table, bytes(lo)..bytes(hi))).map(Outcome::Rows);
        }
        Op::Put { k, v } => tx.put(table, bytes(k), bytes(v))?,
        Op::Insert { k, v } => tx.insert(table, bytes(k), bytes(v))?,
        Op::Delete { k } => _ = tx.delete(table, bytes(k))?,
        Op::Savepoint { sp } => worker.savepoint(sp)?,
        Op::RollbackTo { sp } => worker.rollback_to(sp)?,
        Op::Release { sp } => worker.release(sp)?,
        Op::Commit => worker.commit()?,
        Op::Rollback => worker.rollback(),
        Op::Begin { .. } => unreachable!("a session has begun already"),
    }
    Ok(Outcome::Ok)
}

async fn call_as_task(worker: &mut TaskWorker, op: Op) -> Result<Outcome> {
    let TaskWorker { tx: open, table, savepoints } = worker;
    let (tx, bytes) = (open.as_ref().expect("the transaction has ended"), u32::to_be_bytes);
    let value = |value: Option<Bytes>| Outcome::Value(value.map(number));
    match op {
        Op::Get { k } => return tx.get(table, bytes(k)).await.map(value),
        Op::GetForUpdate { k } => return tx.get_for_update(table, bytes(k)).await.map(value),
        Op::GetForShare { k } => return tx.get_for_share(table, bytes(k)).await.map(value),
        Op::Scan { lo, hi } => {
            let rows: Vec<_> = tx.range(table, bytes(lo)..bytes(hi)).collect().await;
            return numbers(rows.into_iter()).map(Outcome::Rows);
        }
        Op::Put { k, v } => tx.put(table, bytes(k), bytes(v)).await?,
        Op::Insert { k, v } => tx.insert(table, bytes(k), bytes(v)).await?,
        Op::Delete { k } => _ = tx.delete(table, bytes(k)).await?,
        Op::Savepoint { sp } => _ = savepoints.insert(sp, tx.savepoint().await?),
        Op::RollbackTo { sp } => tx.rollback_to(&savepoints[&sp]).await?,
        Op::Release { sp } => tx.release(savepoints.remove(&sp).unwrap()).await?,
        Op::Commit => open.take().unwrap().commit().await?,
        Op::Rollback => open.take().unwrap().rollback().await,
        Op::Begin { .. } => unreachable!("a session has begun already"),
    }
    Ok(Outcome::Ok)
}

fn number(bytes: Bytes) -> u32 {
    u32::from_be_bytes(bytes[..].try_into().unwrap())
}

fn numbers(scan: impl Iterator<Item = Result<(Bytes, Bytes)>>) -> Result<Rows> {
    scan.map(|row| row.map(|(key, value)| (number(key), number(value)))).collect()
}
