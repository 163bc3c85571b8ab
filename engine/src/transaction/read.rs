//! Reading one key, under each level's rule.

use std::sync::Arc;

use pentimento_base::{Result, Timestamp};
use pentimento_isolation::detector::Read;
use pentimento_isolation::{LockMode, ReadRule};
use pentimento_storage::{AccessPattern, Storage, StoredVersion};

use super::fast_path::{FastPath, newest_for};
use super::{Call, Lookup, Transaction, errors};
use crate::memory::{Guard, Pinning, Table, TableKey, Version};
use crate::pause::{self, PausePoint};
use crate::snapshots::View;
use crate::value::Value;

/// A value up to this long takes no more memory than the rest of its locked row.
const SHORT_VALUE_BYTES: usize = 128;

/// When a locked row's latest version is brought from the data files into memory, where it stays
/// for as long as the row is locked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Loading {
    Always,
    /// Not if its value is long, and the transaction has taken a good part of the memory budget.
    WhileSmall,
}

impl Transaction {
    /// Reads a key into `out`. Returns whether it is present.
    #[inline(always)]
    pub fn get(&self, table: &Arc<Table>, key: &[u8], out: &mut Value) -> Result<bool> {
        let fast = match self.handle.fast_path {
            FastPath::Snapshot | FastPath::ReadOnlyLatest | FastPath::Latest => {
                self.try_get_unlocked(table, key, out)
            }
            FastPath::AllReadsLock => self.try_get_shared(&TableKey { table, key }, out),
            FastPath::LockingReads | FastPath::None => None,
        };
        fast.map_or_else(|| self.get_by_rule(table, key, out), Ok)
    }

    #[inline(never)]
    fn get_by_rule(&self, table: &Arc<Table>, key: &[u8], out: &mut Value) -> Result<bool> {
        self.handle.on_generation(
            table,
            #[inline(always)]
            |table| {
                self.handle.call_with(
                    Pinning::AtOnce,
                    #[inline(always)]
                    |call| call.get(&TableKey { table, key }, out),
                )
            },
        )
    }

    /// Locks a key, present or not, and reads its latest value into `out`.
    #[inline(always)]
    pub fn get_locked(
        &self,
        table: &Arc<Table>,
        key: &[u8],
        mode: LockMode,
        out: &mut Value,
    ) -> Result<bool> {
        let row = &TableKey { table, key };
        let fast = match (self.handle.fast_path, mode) {
            (FastPath::None | FastPath::ReadOnlyLatest, _) => None,
            (FastPath::Snapshot, _) => self.try_get_locked_at_snapshot(row, mode, out),
            (_, LockMode::Exclusive) => self.try_get_exclusive(row, out),
            (_, _) => self.try_get_shared(row, out),
        };
        fast.map_or_else(|| self.lock_and_get(table, key, mode, out), Ok)
    }

    #[inline(never)]
    fn lock_and_get(
        &self,
        table: &Arc<Table>,
        key: &[u8],
        mode: LockMode,
        out: &mut Value,
    ) -> Result<bool> {
        self.handle.on_generation(
            table,
            #[inline(always)]
            |table| {
                self.handle.call_with(
                    Pinning::AtOnce,
                    #[inline(always)]
                    |call| {
                        call.check_can_lock(table)?;
                        errors::check_key(&TableKey { table, key })?;
                        call.get_locked(&TableKey { table, key }, mode, out)
                    },
                )
            },
        )
    }
}

impl Call<'_> {
    #[inline(always)]
    fn get(&mut self, row: &TableKey, out: &mut Value) -> Result<bool> {
        self.check_table(row.table)?;
        errors::check_key(row)?;
        match self.state.settings.rule {
            ReadRule::Snapshot | ReadRule::TrackedSnapshot => {
                self.track(Read::Key(row.table.id, row.key))?;
                self.read(row, self.own_view(), out)
            }
            rule => self.get_latest(row, rule, out),
        }
    }

    /// Reads under a rule that keeps no snapshot.
    fn get_latest(&mut self, row: &TableKey, rule: ReadRule, out: &mut Value) -> Result<bool> {
        match rule {
            ReadRule::Dirty => self.read(row, View::Newest, out),
            ReadRule::FreshSnapshot => self.read_committed(row, out),
            _ => {
                let before = self.lock_point();
                self.lock_for_update_if_wanted(row)?;
                let is_present = self.get_locked(row, LockMode::Shared, out)?;
                // This level lets phantoms through, so it keeps no lock on an absent key.
                if !is_present && rule == ReadRule::LockRows {
                    self.release_early(&before, self.pin());
                }
                Ok(is_present)
            }
        }
    }

    /// What the transaction sees at its snapshot.
    #[inline(always)]
    pub fn own_view(&self) -> View {
        View::At(self.state.settings.snapshot, self.slot.id)
    }

    /// Reads at a snapshot taken for this read alone, in a transaction that keeps none.
    #[inline]
    pub fn read_committed(&mut self, row: &TableKey, out: &mut Value) -> Result<bool> {
        let guard = self.pin();
        if let Some(record) = row.table.rows.find_inline(row.key, &guard)
            && let Some(newest) = newest_for(ReadRule::FreshSnapshot, row.table, record)
        {
            return Ok(out.set_from(row.table, record, newest));
        }
        drop(guard);
        let snapshot = self.engine.snapshots.register(self.slot, false);
        let is_present = self.read(row, View::At(snapshot, self.slot.id), out);
        // The snapshot may be the first to see a `clear`, and so the writes that it threw away.
        let checked = match &is_present {
            Err(error) if self.handle.is_interrupted_by(error) => Ok(()),
            _ => self.check_table_at(row.table, snapshot),
        };
        self.slot.end_snapshot();
        checked.and(is_present)
    }

    /// Reads the version that `view` sees, with no lock.
    #[inline(always)]
    pub fn read(&mut self, row: &TableKey, view: View, out: &mut Value) -> Result<bool> {
        let lookup = self.search_memory(
            row.table,
            #[inline(always)]
            |_| {
                let guard = self.pin();
                let record = row.table.rows.find_inline(row.key, &guard)?;
                Some(out.set_from(row.table, record, self.engine.snapshots.visible(record, view)?))
            },
        );
        match lookup {
            Lookup::Found(is_present) => Ok(is_present),
            // A dropped table's rows vanish under its readers, so a miss may mean that.
            Lookup::Absent => self.check_table_at(row.table, view.snapshot()).map(|()| false),
            Lookup::TryFiles(storage) => self.read_files(storage, row, view.snapshot(), out),
        }
    }

    #[inline(never)]
    fn read_files(
        &mut self,
        storage: &Storage,
        row: &TableKey,
        snapshot: Timestamp,
        out: &mut Value,
    ) -> Result<bool> {
        let (generation, found, is_newest) = self.with_files(AccessPattern::Point, || {
            // Only a key's newest version may be cached, so that one is asked for first.
            let files = storage.files_at(snapshot);
            let newest = files.get(row.table.id, row.key, Timestamp::MAX)?;
            Ok(match newest.as_ref().is_some_and(|newest| newest.commit > snapshot) {
                true => (files.generation(), files.get(row.table.id, row.key, snapshot)?, false),
                false => (files.generation(), newest, true),
            })
        })?;
        pause::reach(PausePoint::ColdRowRead);
        if is_newest
            && !storage.is_live()
            && let Some(StoredVersion { commit, value: Some(value) }) = &found
        {
            self.worker().offer_to_cache(&mut self.state.garbage, generation, row, *commit, value);
        }
        self.check_table_at(row.table, snapshot)?;
        Ok(out.set_from_file(found.and_then(|version| version.value)))
    }

    /// Locks a key, and reads its latest version.
    #[inline]
    pub fn get_locked(&mut self, row: &TableKey, mode: LockMode, out: &mut Value) -> Result<bool> {
        let stored = self.lock_and_load(row, mode, Loading::WhileSmall)?;
        if self.has_changed_since_snapshot(stored.as_deref()) {
            return Err(errors::write_conflict(self.id(), row));
        }
        self.track(Read::Key(row.table.id, row.key))?;
        Ok(match stored {
            None => out.set(self.state.rows.current().newest().and_then(Version::value)),
            Some(stored) => out.set_from_file(stored.value),
        })
    }

    /// Locks a key, makes it the current row, and [loads](Self::load_locked) it.
    #[inline(always)]
    pub(super) fn lock_and_load(
        &mut self,
        row: &TableKey,
        mode: LockMode,
        loading: Loading,
    ) -> Result<Option<Box<StoredVersion>>> {
        self.prepare_to_lock();
        let (before, mut guard) = (self.lock_point(), self.pin());
        self.lock_row(row, mode, &[], &mut guard)?;
        let loaded = self.load_locked(row, loading, &mut guard);
        self.state.garbage.queue_if_no_row(row.table, self.state.rows.current());
        loaded.inspect_err(|error| self.release_if_interrupted(error, &before))
    }

    /// Makes the chain of the row that was just locked start with its latest version, if any. If
    /// `loading` leaves that version out, it is returned, and it has a value.
    #[inline(always)]
    pub(super) fn load_locked(
        &self,
        row: &TableKey,
        loading: Loading,
        guard: &mut Guard,
    ) -> Result<Option<Box<StoredVersion>>> {
        let record = self.state.rows.current();
        let search = |is_partial: bool| {
            is_partial.then(|| record.mark_referenced());
            record.newest()
        };
        let left_out = match self.search_memory(row.table, search) {
            Lookup::TryFiles(storage) => self.load_from_files(storage, row, loading, guard)?,
            Lookup::Found(_) | Lookup::Absent => None,
        };
        self.check_table_for_lock(row.table).map(|()| left_out)
    }

    #[inline(never)]
    fn load_from_files(
        &self,
        storage: &Storage,
        row: &TableKey,
        loading: Loading,
        guard: &mut Guard,
    ) -> Result<Option<Box<StoredVersion>>> {
        let stored = guard.unpinned(|| {
            let get = || storage.files().get(row.table.id, row.key, Timestamp::MAX);
            let stored = self.with_files(AccessPattern::Point, get);
            pause::reach(PausePoint::ColdRowRead);
            stored
        })?;
        let Some(stored) = stored else { return Ok(None) };
        let is_long = stored.value.as_ref().is_some_and(|value| value.len() > SHORT_VALUE_BYTES);
        let is_large = self.slot.unbudgeted_bytes() > self.engine.options.memory_budget / 16;
        if loading == Loading::WhileSmall && is_long && is_large {
            return Ok(Some(Box::new(stored)));
        }
        let record = self.state.rows.current();
        record.load(stored.commit, stored.value.as_deref(), guard);
        row.table.rows.hint(record, true, guard);
        Ok(None)
    }

    /// As [`is_past_snapshot`](Self::is_past_snapshot) for the current row, given what loading it
    /// `left_out`.
    #[inline(always)]
    pub(super) fn has_changed_since_snapshot(&self, left_out: Option<&StoredVersion>) -> bool {
        left_out.is_some_and(|stored| stored.commit > self.state.settings.snapshot)
            || self.is_past_snapshot(self.state.rows.current().newest())
    }

    /// Whether a locked row's latest version was committed after the snapshot, if there is one.
    #[inline]
    pub(super) fn is_past_snapshot(&self, latest: Option<Version>) -> bool {
        latest.and_then(|version| version.stamp().commit()) > Some(self.state.settings.snapshot)
    }
}
