//! Replays schedules of `for_update`, `for_share`, `skip_locked` and a unique index, which
//! `record.py` recorded from PostgreSQL.
//!
//! A line is a level, some steps, and the final rows. The table starts as `1=1` to `4=4`, with a
//! unique index on the values. A step is `session statement -> result @step`, where the last is the
//! step after which the statement returned. PostgreSQL's `REPEATABLE READ` is `Snapshot` here.

mod tasks;

use std::collections::BTreeMap;

use pentimento::{ErrorKind, Result, Table, Transaction};

use crate::common::{Api, Call, Medium, Mode, Store, TaskSession, Worker};

type Numbers = Table<u32, u32>;

fn shown(rows: impl Iterator<Item = Result<(u32, u32)>>) -> Result<String> {
    let rows = rows.map(|row| row.map(|(key, value)| format!("{key}={value}")));
    let text = rows.collect::<Result<Vec<_>>>()?.join(",");
    Ok(if text.is_empty() { "none".into() } else { text })
}

fn execute(tx: &Transaction, table: &Numbers, words: &[&str]) -> Result<String> {
    let number = |word: &str| word.parse::<u32>().unwrap();
    let locked_row = |key| tx.range(table, number(key)..=number(key)).for_update();
    match *words {
        ["insert", key, value] => {
            tx.insert(table, number(key), number(value)).map(|()| "ok".into())
        }
        ["set", key, value] => shown(locked_row(key).map(|row| {
            let (key, value) = (row?.0, number(value));
            tx.put(table, key, value).map(|()| (key, value))
        })),
        ["delete", key] => shown(
            locked_row(key).map(|row| row.and_then(|row| tx.delete(table, row.0).map(|_| row))),
        ),
        [mode, skip, order, rows, limit] => {
            let scan = if rows == "even" {
                tx.range_where(table, .., |_, v| v % 2 == 0)
            } else {
                tx.iter(table)
            };
            let scan = if mode == "share" { scan.for_share() } else { scan.for_update() };
            let (scan, limit) =
                (if skip == "skip" { scan.skip_locked() } else { scan }, number(limit) as usize);
            if order == "desc" { shown(scan.rev().take(limit)) } else { shown(scan.take(limit)) }
        }
        _ => panic!("unknown statement {words:?}"),
    }
}

/// Runs a statement under a savepoint, as the recorder does.
fn step(worker: &mut Worker, statement: &str) -> Result<String> {
    let outcome = match statement {
        "commit" => worker.commit().map(|()| "ok".into()),
        "rollback" => {
            worker.rollback();
            Ok("ok".into())
        }
        _ => {
            worker.savepoint(0)?;
            execute(worker.tx(), &worker.table.typed(), &Vec::from_iter(statement.split(' ')))
        }
    };
    outcome.or_else(|error| match error.kind() {
        ErrorKind::DuplicateKey => worker.rollback_to(0).map(|()| "duplicate".into()),
        ErrorKind::WriteConflict => Ok(format!("conflict: {error}")),
        _ => Err(error),
    })
}

/// A way in which `docs/isolation.md` says that the engine differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Difference {
    /// A snapshot takes a unique key that another transaction has freed since.
    ConflictInIndex,
    /// A shared lock queues behind a waiting writer.
    ReaderQueues,
    /// A unique key is refused at once, though another is writing its row and keeping the key.
    RefusedAtOnce,
}

/// Replays a schedule up to its first difference, which must be a known one.
fn replay(line: &'static str, medium: Medium, api: Api) -> Option<Difference> {
    let [level, steps @ .., rows] = &Vec::from_iter(line.split(" | "))[..] else {
        panic!("{line}")
    };
    let store =
        Store::new(if *level == "snapshot" { Mode::Snapshot } else { Mode::ReadCommitted }, medium);
    let table: Numbers = store.table.typed();
    (1..=4).for_each(|key| table.put(key, key).unwrap());
    table.unique_index("by_value", |value: &u32| *value).unwrap();

    let sessions = [(); 3].map(|()| -> Box<dyn Fn(&'static str) -> Call<String>> {
        if api == Api::Async {
            let session = TaskSession::begin(&store, store.mode.options());
            return Box::new(move |it| {
                session.run(async move |worker| tasks::step(worker, it).await)
            });
        }
        let session = store.begin();
        Box::new(move |it| session.run(move |worker| step(worker, it)))
    });
    let mut pending = Vec::<(Call<String>, &str, &str, usize)>::new();
    for (place, text) in steps.iter().enumerate() {
        let (statement, recorded) = text[2..].split_once(" -> ").unwrap();
        let (result, done) = recorded.split_once(" @").unwrap();
        let session = &sessions[text[..1].parse::<usize>().unwrap()];
        let call = session(statement);
        let is_another_waiting = !pending.is_empty();
        pending.push((call, statement, result, done.parse().unwrap()));
        for (call, statement, result, done) in std::mem::take(&mut pending) {
            let ours = call.poll().map(Result::unwrap);
            let word = ours.as_deref().map(|it| it.split(':').next().unwrap());
            if word == (done == place).then_some(result) {
                pending.extend(ours.is_none().then_some((call, statement, result, done)));
                continue;
            }
            store.db.clone().close().unwrap();
            return Some(match ours {
                Some(it)
                    if word == Some("conflict")
                        && it.contains("by_value")
                        && result != "duplicate" =>
                {
                    Difference::ConflictInIndex
                }
                Some(it) if it == "duplicate" && done > place => Difference::RefusedAtOnce,
                _ if statement.starts_with("share") && is_another_waiting => {
                    Difference::ReaderQueues
                }
                _ => panic!("after step {place}, `{statement}` gives {ours:?} in: {line}"),
            });
        }
    }
    assert_eq!(shown(table.iter()).unwrap(), *rows, "{line}");
    None
}

#[test]
fn locking_scans_and_unique_indexes_agree_with_postgresql() {
    replay_all(Api::Blocking);
}

#[test]
fn those_of_tasks_agree_with_postgresql() {
    replay_all(Api::Async);
}

fn replay_all(api: Api) {
    for medium in [Medium::Memory, Medium::Evicted] {
        let mut counts = BTreeMap::new();
        for line in include_str!("schedules.txt").lines().filter(|line| !line.starts_with('#')) {
            *counts.entry(replay(line, medium, api)).or_insert(0) += 1;
        }
        use Difference::*;
        let known =
            [(Some(ConflictInIndex), 11), (Some(ReaderQueues), 1), (Some(RefusedAtOnce), 3)];
        assert_eq!(counts, known.into_iter().chain([(None, 385)]).collect());
    }
}
