//! Locking a whole table in order to drop or clear it, which counts as a write of every key.

use std::sync::Arc;

use pentimento_base::{KeyBuf, Result, Span};
use pentimento_isolation::LockMode;
use pentimento_storage::Storage;

use super::{Call, Lookup, errors};
use crate::memory::{Table, TableKey};
use crate::slots::Awaited;

impl Call<'_> {
    /// Locks the indexes of a table that is locked, and flags it and them, or else none. Returns
    /// the indexes.
    pub(super) fn flag_with_indexes(&mut self, table: &Arc<Table>) -> Result<Vec<Arc<Table>>> {
        self.flag_for_drop(table)?;
        let indexes = self.indexes_of(table).inspect_err(|_| table.set_drop_pending(false))?;
        for (locked, index) in indexes.iter().enumerate() {
            if let Err(error) = self.lock_for_drop(index) {
                indexes[..locked].iter().chain([table]).for_each(|it| it.set_drop_pending(false));
                return Err(error);
            }
        }
        Ok(indexes)
    }

    pub(super) fn lock_for_drop(&mut self, table: &Arc<Table>) -> Result<()> {
        self.lock_table(table)?;
        self.flag_for_drop(table)
    }

    pub(super) fn lock_table(&mut self, table: &Arc<Table>) -> Result<()> {
        self.lock_range(table, Span::default(), LockMode::Exclusive)
    }

    fn flag_for_drop(&mut self, table: &Arc<Table>) -> Result<()> {
        self.check_unchanged_since_snapshot(table)?;
        // The range lock did not wait for predicate locks, but a replacement may hold rows that
        // match one, so wait for them now. The flag comes first, so a scan that takes such a lock
        // later sees it, and waits for the drop.
        table.set_drop_pending(true);
        while let Some((predicate, key)) = table.locks.any_predicate(self.slot.id) {
            let waited =
                self.wait_at(&TableKey { table, key: &key }, LockMode::Exclusive, &[predicate]);
            waited.inspect_err(|_| match self.state.rows.held().has_queued_request() {
                true => self.open_call().flagged = Some(Arc::clone(table)),
                false => table.set_drop_pending(false),
            })?;
        }
        Ok(())
    }

    /// Keeps other transactions from dropping, clearing or renaming the table, and no more. They
    /// lock every key, so any one will do.
    pub fn lock_definition(&mut self, table: &Arc<Table>) -> Result<()> {
        let first_key = Span { lo: KeyBuf::default(), hi: Some(KeyBuf::from_slice(&[0])) };
        self.lock_range(table, first_key, LockMode::Shared)
    }

    /// Waits for another transaction that is dropping or clearing the table, if there is one.
    pub fn wait_for_pending_drop(&mut self, table: &Arc<Table>) -> Result<()> {
        if table.has_drop_pending() {
            self.wait_at(&TableKey { table, key: &[] }, LockMode::Shared, &[])?;
        }
        Ok(())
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
                self.key_changed_in_files(table, storage)?
            }
            _ => None,
        };
        changed.map_or(Ok(()), |key| {
            Err(errors::write_conflict(self.id(), &TableKey { table, key: &key }))
        })
    }

    /// This may read any amount, so a task leaves the whole search to another thread. The table stays
    /// locked meanwhile, so its result still holds when the call runs again.
    fn key_changed_in_files(
        &self,
        table: &Arc<Table>,
        storage: &Storage,
    ) -> Result<Option<KeyBuf>> {
        if self.if_open(|open| open.unchanged_tables.contains(&table.id)) == Some(true) {
            return Ok(None);
        }
        let (files, id, snapshot) = (storage.files(), table.id, self.state.settings.snapshot);
        let search = move || files.key_changed_after(id, snapshot);
        match self.is_tasks() {
            true => {
                Err(self.interrupt_for(search, |job| Awaited::ChangedKey(Arc::clone(table), job)))
            }
            false => search(),
        }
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
}
