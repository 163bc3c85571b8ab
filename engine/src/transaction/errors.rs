//! What a transaction says when it fails: who, where, and what to do.

use std::fmt::{self, Write};

use pentimento_base::error::{self, Quoted};
use pentimento_base::{Error, ErrorKind, MAX_KEY_BYTES, Result, TxId};
use pentimento_isolation::detector::{DangerousStructure, Dependency};
use pentimento_isolation::locks::WaitEdge;

use crate::engine::Engine;
use crate::lock_wait::{LockWait, Names};
use crate::memory::{Table, TableKey};
use crate::options::MAX_REPLICATED_BYTES;

#[inline]
pub(super) fn check_key(row: &TableKey) -> Result<()> {
    let bytes = row.key.len();
    if bytes > MAX_KEY_BYTES { Err(too_large("", row, bytes, MAX_KEY_BYTES)) } else { Ok(()) }
}

#[cold]
pub(crate) fn about_table(kind: ErrorKind, name: &str, reason: impl fmt::Display) -> Error {
    error::new(kind, format!("table {} {reason}", Quoted(name.as_bytes())))
}

#[cold]
pub(crate) fn dropped(table: &Table) -> Error {
    let reason = match table.definition.index {
        Some(_) => "is an index that was dropped, alone or with its table",
        None => "was dropped; call `Db::table` for a handle to a new table of that name",
    };
    about_table(ErrorKind::TableDropped, &table.name(), reason)
}

#[cold]
pub(super) fn moved(table: &Table) -> Error {
    about_table(ErrorKind::TableDropped, &table.name(), "changed during the call; try it again")
}

#[cold]
pub(super) fn name_taken(name: &str) -> Error {
    let reason = "exists already; drop it first, or choose another name";
    about_table(ErrorKind::InvalidArgument, name, reason)
}

#[cold]
pub(crate) fn about_index(
    kind: ErrorKind,
    table: &Table,
    index: &str,
    reason: impl fmt::Display,
) -> Error {
    let (index, table) = (Quoted(index.as_bytes()), table.name());
    error::new(kind, format!("index {index} of table {} {reason}", Quoted(table.as_bytes())))
}

/// `done` is what happened to the table.
#[cold]
pub(super) fn after_snapshot(tx: TxId, table: &str, done: &str) -> Error {
    let reason = format_args!("was {done} after the snapshot of {tx}; retry the transaction");
    about_table(ErrorKind::WriteConflict, table, reason)
}

#[cold]
pub(super) fn ended(tx: TxId) -> Error {
    let message = format!("{tx} has ended; finish a scan before its transaction or scope ends");
    error::new(ErrorKind::IllegalState, message)
}

#[cold]
pub(super) fn unfinished_call() -> Error {
    error::new(ErrorKind::IllegalState, error::UNFINISHED)
}

#[cold]
pub(crate) fn timed_out(tx: TxId) -> Error {
    let message =
        format!("{tx} passed its deadline and was rolled back; give it a longer time-out");
    error::new(ErrorKind::TimedOut, message)
}

#[cold]
pub(super) fn read_only(tx: TxId, table: &str, engine: &Engine) -> Error {
    let why = match engine.options.read_only {
        true => "the database was opened read-only",
        false => "it was begun read-only",
    };
    let reason = format_args!("cannot be written or locked by {tx}: {why}");
    about_table(ErrorKind::ReadOnly, table, reason)
}

#[cold]
pub(super) fn too_large(what: &str, row: &TableKey, bytes: usize, limit: usize) -> Error {
    let message = format!("{what}{row} is {bytes} bytes long, over the limit of {limit}");
    error::new(ErrorKind::TooLarge, message)
}

#[cold]
pub(super) fn transaction_too_large(tx: TxId, row: &TableKey, engine: &Engine) -> Error {
    let limit = engine.options.max_transaction_bytes;
    let alternative = match engine.options.is_member && limit == MAX_REPLICATED_BYTES {
        true => "as a replicated group takes no more",
        false => "or raise `max_transaction_bytes`",
    };
    let message = format!(
        "with {row}, {tx} would hold over {limit} bytes of writes and locks; commit in smaller \
         batches, {alternative}"
    );
    error::new(ErrorKind::TooLarge, message)
}

#[cold]
pub(super) fn duplicate(row: &TableKey) -> Error {
    error::new(ErrorKind::DuplicateKey, format!("{row} already exists; use `put` to replace it"))
}

#[cold]
pub(super) fn write_conflict(tx: TxId, row: &TableKey) -> Error {
    let message = format!("{row} was changed after the snapshot of {tx}; retry the transaction");
    error::new(ErrorKind::WriteConflict, message)
}

#[cold]
pub(super) fn saw_past_snapshot(tx: TxId, row: &TableKey) -> Error {
    let message = format!(
        "an `insert` of {tx} was refused by {row}, which was written after its snapshot, so it \
         has seen two different states; retry the transaction"
    );
    error::new(ErrorKind::SerializationFailure, message)
}

/// `own` is a blocker that was begun on the waiter's thread.
#[cold]
pub(super) fn lock_timeout(
    tx: TxId,
    row: &TableKey,
    blockers: &[TxId],
    own: Option<TxId>,
) -> Error {
    let advice = match own {
        Some(own) => format!(
            "{own} was begun on this thread: unless it has moved to another, end it first, or make \
             the call through it"
        ),
        None => "try the call again, or raise `lock_timeout`".to_owned(),
    };
    let message =
        format!("{tx} could not lock {row} in time, because of {}; {advice}", Names(blockers));
    error::new(ErrorKind::LockTimeout, message)
}

#[cold]
pub(super) fn self_deadlock(tx: TxId, row: &TableKey, suspended: TxId) -> Error {
    let message = format!(
        "{tx} needs {row}, which is locked by {suspended}, and this thread or task has suspended \
         {suspended}; join it with `Required` or `Nested`, or use other keys"
    );
    error::new(ErrorKind::SelfDeadlock, message)
}

#[cold]
pub(super) fn deadlock(tx: TxId, cycle: Vec<WaitEdge>, retry_can_help: bool) -> Error {
    const SHOWN_WAITS: usize = 8;
    let mut message = String::from("deadlock: ");
    let hidden = cycle.len().saturating_sub(SHOWN_WAITS);
    for edge in cycle.into_iter().take(SHOWN_WAITS) {
        let _ = write!(message, "{}; ", LockWait::new(edge));
    }
    if hidden > 0 {
        let _ = write!(message, "and {hidden} more wait; ");
    }
    let cure = match retry_can_help {
        true => "retry it",
        false => {
            "the cycle runs through a transaction that this thread or task has suspended, so retry \
             that one"
        }
    };
    let _ = write!(message, "{tx} was rolled back: {cure}");
    error::new(ErrorKind::Deadlock, message)
}

#[cold]
pub(super) fn serialization_failure(
    tx: TxId,
    structure: &DangerousStructure,
    engine: &Engine,
) -> Error {
    let name = |tx: Option<TxId>| tx.map_or("an older transaction".into(), |tx| tx.to_string());
    let [into_pivot, out_of_pivot] = structure.0.each_ref().map(|edge| {
        let Dependency { reader, writer, table, key } = edge;
        let row = match engine.catalog.find_by_id(*table) {
            Some(table) => TableKey { table: &table, key }.to_string(),
            None => format!("key {} of a dropped table", Quoted(key)),
        };
        format!("{} read {row} without seeing the write of {}", name(*reader), name(*writer))
    });
    let message = format!(
        "{tx} could not be serialized: {into_pivot}, and {out_of_pivot}, which committed first; \
         retry the transaction"
    );
    error::new(ErrorKind::SerializationFailure, message)
}
