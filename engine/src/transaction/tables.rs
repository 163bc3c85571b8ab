//! Dropping a table inside a transaction, and replacing it.
//!
//! A drop counts as a write of every key, so it locks the whole table. Nothing else happens to the
//! table until the commit, and rolling back only has to forget the drop. A table is created inside
//! a transaction only in the place of one that it has dropped, whose lock keeps the name too.

use std::collections::BTreeMap;
use std::sync::Arc;

use pentimento_base::{ErrorKind, KeyBuf, Result, Span, Timestamp};
use pentimento_isolation::LockMode;

use super::{Call, Lookup, Transaction, errors};
use crate::catalog::{self, CatalogLock};
use crate::memory::{Table, TableChange, TableKey};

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

    /// The names of the tables that the transaction has dropped and not replaced, sorted.
    pub fn dropped_names(&self) -> Result<Vec<String>> {
        self.look_at_changes(|call| {
            // A name's last change decides, and later entries replace earlier ones.
            let changes = call.state.table_changes.iter();
            let last: BTreeMap<_, _> =
                changes.map(|it| (it.table().name(), it.created())).collect();
            Ok(last
                .into_iter()
                .filter(|(_, new)| new.is_none())
                .map(|(name, _)| name.into())
                .collect())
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
        if self.state.settings.read_only {
            return Err(errors::read_only(self.id(), name, self.engine));
        }
        loop {
            let found = self.replacement(name).map_or_else(|| self.engine.find_table(name), Ok)?;
            let Some(table) = found else {
                if self.engine.catalog.dropped_at(name) > Some(self.state.settings.snapshot) {
                    return Err(errors::dropped_after_snapshot(self.id(), name));
                }
                return Ok(false);
            };
            self.prepare_to_lock();
            let before = self.lock_point();
            let Err(error) = self.lock_for_drop(&table) else {
                self.slot.tables_dropped.add(1);
                self.slot.changes.add(1);
                self.state.table_changes.push(TableChange::Drop(table));
                return Ok(true);
            };
            self.release_to(&before, &self.pin());
            // The table may have been dropped, and even replaced, while this waited for it.
            if error.kind() != ErrorKind::TableDropped {
                return Err(error);
            } else if self.state.settings.rule.keeps_snapshot() {
                return Err(errors::dropped_after_snapshot(self.id(), name));
            }
        }
    }

    fn lock_for_drop(&mut self, table: &Arc<Table>) -> Result<()> {
        self.lock_range(table, Span::default(), LockMode::Exclusive)?;
        self.check_unchanged_since_snapshot(table)?;
        // The range lock did not wait for predicate locks, but a replacement may hold rows that
        // match one, so wait for them now. The flag comes first, so a scan that takes such a lock
        // later sees it, and waits for the drop.
        table.set_drop_pending(true);
        while let Some((predicate, key)) = table.locks.any_predicate(self.slot.id) {
            let waited =
                self.wait_at(&TableKey { table, key: &key }, LockMode::Exclusive, &[predicate]);
            waited.inspect_err(|_| table.set_drop_pending(false))?;
        }
        Ok(())
    }

    /// Waits for another transaction that is dropping the table, if there is one.
    pub fn wait_for_pending_drop(&mut self, table: &Arc<Table>) -> Result<()> {
        if table.has_drop_pending() {
            self.wait_at(&TableKey { table, key: &[] }, LockMode::Shared, &[])?;
        }
        Ok(())
    }

    /// Others may be given the new table's handle, so it is locked as the old one is.
    fn create_table(&mut self, name: &str) -> Result<Arc<Table>> {
        let table = self.engine.catalog.new_table(name);
        self.lock_range(&table, Span::default(), LockMode::Exclusive)?;
        self.state.table_changes.push(TableChange::Create(Arc::clone(&table)));
        Ok(table)
    }

    /// The first updater wins, for every key of a table that this transaction has locked.
    fn check_unchanged_since_snapshot(&self, table: &Arc<Table>) -> Result<()> {
        let snapshot = self.state.settings.snapshot;
        if self.engine.snapshots.now() <= snapshot {
            return Ok(());
        }
        let changed = match self.search_memory(table, |_| self.key_changed_in_memory(table)) {
            Lookup::Found(key) => Some(key),
            Lookup::TryFiles(storage) if storage.checkpointed() > snapshot => {
                storage.files().key_changed_after(table.id, snapshot)?
            }
            _ => None,
        };
        changed.map_or(Ok(()), |key| {
            Err(errors::write_conflict(self.id(), &TableKey { table, key: &key }))
        })
    }

    fn key_changed_in_memory(&self, table: &Table) -> Option<KeyBuf> {
        let mut unread = Span::default();
        while !unread.is_empty() {
            let guard = self.pin();
            let mut records = table.rows.next_entries(&mut unread, &guard).map(|it| it.record());
            // A row that this transaction wrote passes here, but was checked at the write.
            if let Some(record) = records.find(|it| self.is_past_snapshot(it.newest())) {
                return Some(KeyBuf::from_slice(record.key()));
            }
        }
        None
    }

    /// Undoes every change to the tables but the first `kept`, before their locks go.
    #[cold]
    pub(super) fn undo_table_changes(&mut self, kept: usize) {
        let maintenance = self.worker().maintenance;
        for change in self.state.table_changes.drain(kept..).rev() {
            match change {
                TableChange::Drop(table) => table.set_drop_pending(false),
                TableChange::Create(table) => {
                    table.set_dropped(true);
                    maintenance.discard_table(&table, None);
                }
            }
        }
    }
}

impl<'a> Call<'a> {
    /// Locks the catalog for a commit, and adds the changes to its log record and its write set.
    #[cold]
    pub(super) fn prepare_table_changes(&mut self) -> Result<CatalogLock<'a>> {
        let lock = self.engine.catalog.lock();
        let detector = self.engine.detector.as_ref().filter(|_| self.is_tracked_writer());
        for change in &self.state.table_changes {
            if change.table().is_dropped() {
                return Err(errors::dropped(change.table()));
            }
            catalog::log_change(change, &mut self.state.batch);
            if let Some(detector) = detector {
                let sets = self.state.read_write_set.get_or_insert_default();
                detector.note_table_write(sets, change.table().id);
            }
        }
        Ok(lock)
    }

    /// Shows the changes in the catalog if the commit was `published`, or else unmarks the tables.
    #[cold]
    pub(super) fn finish_table_changes(&mut self, lock: CatalogLock, published: Option<Timestamp>) {
        if published.is_none() {
            return self.state.table_changes.iter().for_each(|change| change.set_dropped(false));
        }
        let changes = std::mem::take(&mut self.state.table_changes);
        let discard = |table: &_| self.worker().maintenance.discard_table(table, published);
        self.engine.catalog.apply(lock, &changes, published, discard);
    }
}
