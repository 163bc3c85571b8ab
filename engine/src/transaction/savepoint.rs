//! Savepoints: places in a transaction's lists of writes, changes to tables, and locks.

use pentimento_base::error;
use pentimento_base::{DatabaseId, ErrorKind, Result, TxId};

use super::{Call, Transaction};
use crate::memory::Pinning;
use crate::slots::SavedState;

/// A point in a transaction that it can roll back to.
///
/// Dropping one changes nothing: it lasts until it is released, an earlier one is released or
/// rolled back to, or the transaction ends.
///
/// ```
/// # let db = pentimento::Db::in_memory();
/// let (cart, tx) = (db.table("cart")?, db.begin()?);
/// let empty = tx.savepoint()?;
/// tx.put(&cart, "ink", "2")?;
/// tx.rollback_to(&empty)?;
/// assert!(tx.get(&cart, "ink")?.is_none());
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Debug)]
pub struct Savepoint {
    database: DatabaseId,
    tx: TxId,
    serial: u64,
}

impl Transaction {
    /// Marks the present point.
    pub fn savepoint(&self) -> Result<Savepoint> {
        let serial = self.handle.call(|call| {
            let locks = call.lock_point();
            let state = &mut *call.state;
            state.savepoints_made += 1;
            let (serial, writes) = (state.savepoints_made, state.rows.write_count());
            let (write_bytes, table_changes) = (state.write_bytes, state.table_changes.len());
            state.savepoints.push(SavedState { serial, writes, write_bytes, table_changes, locks });
            Ok(serial)
        })?;
        Ok(Savepoint { database: self.handle.engine().id, tx: self.id(), serial })
    }

    /// Undoes the writes made since a savepoint, and discards the later savepoints.
    pub fn rollback_to(&self, savepoint: &Savepoint) -> Result<()> {
        self.handle.call_with(Pinning::AtOnce, |call| {
            let position = call.position_of(savepoint)?;
            call.state.savepoints.truncate(position + 1);
            let SavedState { writes, write_bytes, table_changes, locks, .. } =
                call.state.savepoints[position];
            let guard = call.pin();
            call.undo_to(writes, &guard);
            if call.state.table_changes.len() > table_changes {
                call.undo_table_changes(table_changes);
            }
            call.state.write_bytes = write_bytes;
            let keeps_locks = call.state.settings.rule.locks_reads();
            call.release_early(&if keeps_locks { call.lock_point() } else { locks }, guard);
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
        let is_ours = (savepoint.database, savepoint.tx) == (self.engine.id, tx);
        let reason = match saved.binary_search_by_key(&savepoint.serial, |point| point.serial) {
            _ if !is_ours => "belongs to another transaction",
            Ok(position) => return Ok(position),
            Err(_) => "was discarded when an earlier one was released or rolled back to",
        };
        let message = format!("{tx} was given a savepoint that {reason}");
        Err(error::new(ErrorKind::InvalidArgument, message))
    }
}
