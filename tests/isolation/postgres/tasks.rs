//! The recorded statements, through the async API.

use futures_lite::StreamExt;
use pentimento::{AsyncTable, AsyncTransaction, ErrorKind, Result};

use super::shown;
use crate::common::TaskWorker;

async fn execute(
    tx: &AsyncTransaction,
    table: &AsyncTable<u32, u32>,
    words: &[&str],
) -> Result<String> {
    let number = |word: &str| word.parse::<u32>().unwrap();
    match *words {
        ["insert", key, value] => {
            tx.insert(table, number(key), number(value)).await.map(|()| "ok".into())
        }
        ["set" | "delete", key, ref value @ ..] => {
            let mut scan = tx.range(table, number(key)..=number(key)).for_update();
            let mut rows = Vec::new();
            while let Some((key, old)) = scan.try_next().await? {
                let new = value.first().copied().map(number);
                tx.update(table, key, |_| new).await?;
                rows.push(Ok((key, new.unwrap_or(old))));
            }
            shown(rows.into_iter())
        }
        [mode, skip, order, rows, limit] => {
            let is_even = |_: &u32, value: &u32| value.is_multiple_of(2);
            let scan =
                if rows == "even" { tx.range_where(table, .., is_even) } else { tx.iter(table) };
            let scan = if mode == "share" { scan.for_share() } else { scan.for_update() };
            let scan = if skip == "skip" { scan.skip_locked() } else { scan };
            let scan = if order == "desc" { scan.rev() } else { scan };
            shown(scan.take(number(limit) as usize).collect::<Vec<_>>().await.into_iter())
        }
        _ => panic!("unknown statement {words:?}"),
    }
}

/// Runs a statement under a savepoint, as the recorder does.
pub async fn step(worker: &mut TaskWorker, statement: &str) -> Result<String> {
    let outcome = match statement {
        "commit" => worker.tx.take().unwrap().commit().await.map(|()| "ok".into()),
        "rollback" => {
            worker.tx = None;
            Ok("ok".into())
        }
        _ => {
            let tx = worker.tx.as_ref().unwrap();
            let savepoint = tx.savepoint().await?;
            match execute(tx, &worker.table.typed(), &Vec::from_iter(statement.split(' '))).await {
                Err(error) if error.kind() == ErrorKind::DuplicateKey => {
                    tx.rollback_to(&savepoint).await.map(|()| "duplicate".into())
                }
                outcome => outcome,
            }
        }
    };
    outcome.or_else(|error| match error.kind() {
        ErrorKind::WriteConflict => Ok(format!("conflict: {error}")),
        _ => Err(error),
    })
}
