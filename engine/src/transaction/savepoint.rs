//! Savepoints: places in a transaction's lists of writes, changes to tables, and locks.

use pentimento_base::error;
use pentimento_base::{DatabaseId, ErrorKind, Result, TxId};

use super::{Call, Caller, Handle, Transaction, interruption};
use crate::memory::Pinning;
use crate::slots::{CallId, SavedState};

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
        let serial = self.handle.call(|call| Ok(call.save()))?;
        Ok(Savepoint { database: self.handle.engine().id, tx: self.id(), serial })
    }

    /// Undoes the writes made since a savepoint, and discards the later savepoints.
    pub fn rollback_to(&self, savepoint: &Savepoint) -> Result<()> {
        self.handle.call_with(Pinning::AtOnce, |call| {
            let position = call.position_of(savepoint)?;
            call.roll_back_to(position);
            Ok(())
        })
    }

    /// Runs several calls as one: if `calls` fails or panics, its writes are undone. It must
    /// not use savepoints itself.
    pub(crate) fn atomically<T>(&self, calls: impl FnOnce() -> Result<T>) -> Result<T> {
        struct Guard<'a> {
            tx: &'a Transaction,
            savepoint: Savepoint,
            has_succeeded: bool,
        }
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                // A transaction that refuses this call has been rolled back as a whole.
                let _ = self.tx.handle.call(|call| {
                    let position = call.position_of(&self.savepoint)?;
                    (!self.has_succeeded).then(|| call.roll_back_to(position));
                    call.state.savepoints.remove(position);
                    Ok(())
                });
            }
        }
        if self.handle.caller != Caller::Thread {
            return self.atomically_as_task(calls);
        }
        let mut guard = Guard { tx: self, savepoint: self.savepoint()?, has_succeeded: false };
        calls().inspect(|_| guard.has_succeeded = true)
    }

    /// A task runs `calls` again after each wait (`interruption.rs`). All those runs are one *open
    /// call*, which keeps the savepoint, and rolls back to it if it is closed without success. It
    /// is open from the first run, so that no other task's write can come between and be undone
    /// with it.
    fn atomically_as_task<T>(&self, calls: impl FnOnce() -> Result<T>) -> Result<T> {
        struct Guard<'a>(&'a Handle, CallId);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                interruption::replace_running(None);
                self.0.close_call(Some(self.1));
            }
        }
        let id = self.handle.call(|call| {
            let position = call.state.savepoints.len();
            // Only the first run makes the savepoint.
            if *call.open_call().savepoint.get_or_insert(position) == position {
                call.save();
            }
            call.refuse_other_calls();
            Ok(call.open_call().id)
        })?;
        let (guard, result) = (Guard(&self.handle, id), calls());
        match &result {
            // The call stays open until the task runs it again, or drops its future.
            Err(error) if error::is_interruption(error) => std::mem::forget(guard),
            Err(_) => {}
            Ok(_) => self.handle.call(|call| {
                let position = call.open_call().savepoint.take();
                position.into_iter().for_each(|it| call.state.savepoints.truncate(it));
                Ok(())
            })?,
        }
        result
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

/// As `partition_point`, searching from the end, because it is the latest savepoints that are used.
pub(super) fn count_earlier(
    saved: &[SavedState],
    is_earlier: impl Fn(&SavedState) -> bool,
) -> usize {
    let mut searched = 2;
    while searched < saved.len() && !is_earlier(&saved[saved.len() - searched]) {
        searched *= 2;
    }
    let start = saved.len().saturating_sub(searched);
    start + saved[start..].partition_point(is_earlier)
}

impl Call<'_> {
    /// Adds a savepoint, and returns its serial number.
    pub(super) fn save(&mut self) -> u64 {
        let locks = self.lock_point();
        let state = &mut *self.state;
        state.savepoints_made += 1;
        let (serial, writes) = (state.savepoints_made, state.rows.write_count());
        let (write_bytes, table_changes) = (state.write_bytes, state.table_changes.len());
        state.savepoints.push(SavedState { serial, writes, write_bytes, table_changes, locks });
        serial
    }

    /// Rolls back to the savepoint at this position in the list.
    pub(super) fn roll_back_to(&mut self, position: usize) {
        self.state.savepoints.truncate(position + 1);
        let SavedState { writes, write_bytes, table_changes, locks, .. } =
            self.state.savepoints[position];
        let guard = self.pin();
        self.undo_to(writes, &guard);
        if self.state.table_changes.len() > table_changes {
            self.undo_table_changes(table_changes);
        }
        self.state.write_bytes = write_bytes;
        // What the transaction has read since must stay protected, so a level that locks its reads
        // releases nothing here, and only collects its garbage.
        let keeps_locks = self.state.settings.rule.locks_reads();
        self.release_early(&if keeps_locks { self.lock_point() } else { locks }, guard);
    }

    fn position_of(&self, savepoint: &Savepoint) -> Result<usize> {
        let (tx, saved) = (self.id(), &self.state.savepoints);
        let is_ours = (savepoint.database, savepoint.tx) == (self.engine.id, tx);
        let position = count_earlier(saved, |point| point.serial < savepoint.serial);
        let reason = match saved.get(position) {
            _ if !is_ours => "belongs to another transaction",
            Some(point) if point.serial == savepoint.serial => return Ok(position),
            _ => "was discarded when an earlier one was released or rolled back to",
        };
        let message = format!("{tx} was given a savepoint that {reason}");
        Err(error::new(ErrorKind::InvalidArgument, message))
    }
}
