//! Dropping a table inside a transaction, and replacing it.
//!
//! A drop counts as a write of every key, so it locks the whole table. Nothing else happens to the
//! table until the commit, and rolling back only has to forget the drop. A table is created inside a
//! transaction only in the place of one that it has dropped, so the lock on that keeps the name too.

use std::sync::Arc;

use pentimento_base::{Direction, ErrorKind, KeyBuf, Result, Span};
use pentimento_isolation::LockMode;
use pentimento_isolation::locks::RangeId;

use super::errors::{
    Place, {self},
};
use super::{Call, Transaction};
use crate::catalog::Changing;
use crate::memory::Records;
use crate::table::{Table, TableChange};

impl Transaction {
    /// Drops the table of this name when the transaction commits. Returns whether there is one.
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.handle.call(|call| call.drop_table(name))
    }

    /// The table that the transaction has put in the place of the one of this name. `None` if it
    /// has not dropped that. With `create`, it makes one if need be.
    pub fn replacement(&self, name: &str, create: bool) -> Result<Option<Option<Arc<Table>>>> {
        self.look_at_changes(|call| match call.replacement(name) {
            Some(None) if create => call.create_table(name).map(|table| Some(Some(table))),
            found => Ok(found),
        })
    }

    /// The names of the tables that the transaction has dropped and not replaced.
    pub fn dropped_names(&self) -> Result<Vec<String>> {
        self.look_at_changes(|call| {
            let names = call.state.table_changes.iter().map(|change| change.table().name());
            let is_free = |name: &&str| matches!(call.replacement(name), Some(None));
            Ok(names.filter(is_free).map(str::to_owned).collect())
        })
    }

    /// A transaction that has dropped nothing has no say in what tables there are, even if it has
    /// failed, or another thread is waiting in a call on it.
    fn look_at_changes<T: Default>(&self, look: impl FnOnce(&mut Call) -> Result<T>) -> Result<T> {
        self.handle.engine().check_usable()?;
        match self.handle.slot().tables_dropped.get() {
            0 => Ok(T::default()),
            _ => self.handle.call(look),
        }
    }
}

impl Call<'_> {
    fn replacement(&self, name: &str) -> Option<Option<Arc<Table>>> {
        let change = self.state.table_changes.iter().rfind(|it| it.table().name() == name)?;
        Some(change.created().cloned())
    }

    /// Whether this transaction has dropped the table.
    pub(super) fn has_dropped(&self, table: &Table) -> bool {
        let drops_it = |change: &_| matches!(change, TableChange::Drop(it) if it.id == table.id);
        table.has_drop_pending() && self.state.table_changes.iter().any(drops_it)
    }

    fn drop_table(&mut self, name: &str) -> Result<bool> {
        if self.state.terms.read_only {
            return Err(errors::read_only(self.id(), name, self.engine));
        }
        loop {
            let found = self.replacement(name).map_or_else(|| self.engine.find_table(name), Ok)?;
            let Some(table) = found else {
                return match self.engine.dropped_at(name) > Some(self.state.terms.snapshot) {
                    true => Err(errors::dropped_after_snapshot(self.id(), name)),
                    false => Ok(false),
                };
            };
            self.prepare_to_lock();
            let before = self.lock_point();
            let Err(error) = self.lock_for_drop(&table) else {
                self.slot.tables_dropped.add(1);
                self.slot.changes.add(1);
                self.state.table_changes.push(TableChange::Drop(table));
                return Ok(true);
            };
            self.release_to(before, &self.pin());
            // The table may have been dropped, and even replaced, while this waited for it.
            if error.kind() != ErrorKind::TableDropped {
                return Err(error);
            } else if self.state.terms.rule.keeps_snapshot() {
                return Err(errors::dropped_after_snapshot(self.id(), name));
            }
        }
    }

    fn lock_for_drop(&mut self, table: &Arc<Table>) -> Result<()> {
        self.lock_range(table, Span::default(), LockMode::Exclusive)?;
        self.check_unchanged_since_snapshot(table)?;
        // A predicate lock does not stop a range, but a replacement may hold rows that match it. The
        // flag comes first: a scan that takes its lock later then sees the flag, and waits.
        table.set_drop_pending(true);
        while let Some((predicate, key)) = table.locks.any_predicate(self.slot.id) {
            let waited = self.wait_at((table, &key), (LockMode::Exclusive, &[predicate]));
            waited.inspect_err(|_| table.set_drop_pending(false))?;
        }
        Ok(())
    }

    /// For a predicate scan, which the lock of another transaction's drop would not stop.
    pub fn wait_for_pending_drop(&mut self, table: &Arc<Table>) -> Result<()> {
        if table.has_drop_pending() {
            self.wait_at((table, &[]), (LockMode::Shared, &[]))?;
        }
        Ok(())
    }

    /// Waits until a key could be locked, and leaves it as it was.
    fn wait_at(&mut self, row: (&Arc<Table>, &[u8]), how: (LockMode, &[RangeId])) -> Result<()> {
        let (before, mut guard) = (self.lock_point(), self.pin());
        self.lock_row(row, how, &mut guard)?;
        self.give_up_row(row, before, &guard);
        Ok(())
    }

    /// Others may be given the new table's handle, so it is locked as the old one is.
    fn create_table(&mut self, name: &str) -> Result<Arc<Table>> {
        let table = self.engine.new_table(name);
        self.lock_range(&table, Span::default(), LockMode::Exclusive)?;
        self.state.table_changes.push(TableChange::Create(Arc::clone(&table)));
        Ok(table)
    }

    /// The first updater wins, for every key of a table that this transaction has locked.
    fn check_unchanged_since_snapshot(&self, table: &Table) -> Result<()> {
        let snapshot = self.state.terms.snapshot;
        if self.engine.snapshots.now() <= snapshot {
            return Ok(());
        }
        let mut changed = self.key_changed_in_memory(table);
        // The files come second, since a row may leave memory for them at any time.
        if changed.is_none() && table.is_partial() && self.engine.checkpointed() > snapshot {
            changed = self.files().key_changed_after(table.id, snapshot)?;
        }
        changed.map_or(Ok(()), |key| Err(errors::write_conflict(self.id(), Place(table, &key))))
    }

    fn key_changed_in_memory(&self, table: &Table) -> Option<KeyBuf> {
        let mut unread = Span::default();
        while !unread.is_empty() {
            let (guard, mut records) = (self.pin(), Records::new());
            table.rows.take((&mut unread, Direction::Forward), usize::MAX, &mut records, &guard);
            // A row that this transaction wrote was checked then.
            if let Some(record) = records.iter().find(|it| self.is_past_snapshot(it.newest())) {
                return Some(KeyBuf::from_slice(record.key()));
            }
        }
        None
    }

    /// Undoes every change to the tables but the first `kept`, before their locks go.
    #[cold]
    pub(super) fn undo_table_changes(&mut self, kept: usize) {
        for change in self.state.table_changes.drain(kept..).rev() {
            match change {
                TableChange::Drop(table) => table.set_drop_pending(false),
                TableChange::Create(table) => {
                    table.set_dropped(true);
                    self.engine.discard_table(table);
                }
            }
        }
    }
}

impl<'a> Call<'a> {
    /// Takes the right to change the catalog, and adds the changes to what is committed.
    #[cold]
    pub(super) fn seal_table_changes(&mut self, watched: bool) -> Result<Changing<'a>> {
        let changing = self.engine.catalog.begin_change();
        let (detector, state) = (self.engine.detector.as_ref(), &mut *self.state);
        for change in &state.table_changes {
            if change.table().is_dropped() {
                return Err(errors::dropped(change.table()));
            }
            change.log_in(&mut state.batch);
            if let Some(detector) = detector.filter(|_| watched) {
                let footprint = state.footprint.get_or_insert_default();
                detector.note_table_write(footprint, change.table().id);
            }
        }
        Ok(changing)
    }
}
