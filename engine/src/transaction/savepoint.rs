//! Savepoints: places in a transaction's lists of writes, changes to tables, and locks.

use pentimento_base::error::{self};
use pentimento_base::{ErrorKind, Result, TxId};

use super::locking::LockPoint;
use super::{Call, Transaction};

/// A point in a transaction that it can roll back to.
///
/// Dropping one changes nothing: it lasts until it is released, an earlier one is released or
/// rolled back to, or the transaction ends.
#[derive(Debug)]
pub struct Savepoint {
    engine_id: pentimento_base::DatabaseId,
    tx: TxId,
    serial: u64,
}

pub(super) struct SavedPoint {
    serial: u64,
    pub writes: usize,
    write_bytes: usize,
    table_changes: usize,
    locks: LockPoint,
}

impl Transaction {
    /// Marks the present point.
    pub fn savepoint(&self) -> Result<Savepoint> {
        self.handle.call(|call| {
            let locks = call.lock_point();
            let state = &mut *call.state;
            state.savepoints_made += 1;
            let (serial, writes) = (state.savepoints_made, state.writes.len());
            state.savepoints.push(SavedPoint {
                serial,
                writes,
                write_bytes: state.write_bytes,
                table_changes: state.table_changes.len(),
                locks,
            });
            Ok(Savepoint { engine_id: call.engine.id, tx: call.id(), serial })
        })
    }

    /// Undoes the writes made since a savepoint, and discards the later savepoints.
    pub fn rollback_to(&self, savepoint: &Savepoint) -> Result<()> {
        self.handle.call(|call| {
            let position = call.position_of(savepoint)?;
            call.state.savepoints.truncate(position + 1);
            let SavedPoint { writes, write_bytes, table_changes, locks, .. } =
                call.state.savepoints[position];
            call.undo_to(writes, &call.pin());
            if call.state.table_changes.len() > table_changes {
                call.undo_table_changes(table_changes);
            }
            call.state.write_bytes = write_bytes;
            let keeps_locks = call.state.terms.rule.locks_reads();
            call.release_early(if keeps_locks { call.lock_point() } else { locks });
            Ok(())
        })
    }

    /// Discards a savepoint and the later ones, keeping their writes.
    pub fn release(&self, savepoint: &Savepoint) -> Result<()> {
        self.handle.call(|call| {
            let position = call.position_of(savepoint)?;
            call.state.savepoints.truncate(position);
            Ok(())
        })
    }
}

impl Call<'_> {
    fn position_of(&self, savepoint: &Savepoint) -> Result<usize> {
        let (tx, saved) = (self.id(), &self.state.savepoints);
        let reason = if (savepoint.engine_id, savepoint.tx) != (self.engine.id, tx) {
            "belongs to another transaction"
        } else if let Ok(position) =
            saved.binary_search_by_key(&savepoint.serial, |point| point.serial)
        {
            return Ok(position);
        } else {
            "was discarded when an earlier one was released or rolled back to"
        };
        Err(error::new(
            ErrorKind::InvalidArgument,
            format!("{tx} was given a savepoint that {reason}"),
        ))
    }
}
