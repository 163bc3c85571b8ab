//! Reading one key, under each rule, from memory or the data files.

use std::sync::Arc;

use pentimento_base::{MAX_KEY_BYTES, Result, Timestamp};
use pentimento_isolation::detector::Read;
use pentimento_isolation::{LockMode, ReadRule};
use pentimento_storage::{FileSet, StoredVersion};

use super::errors::{
    Place, {self},
};
use super::shortcut::Shortcuts;
use super::{Call, Start, Transaction};
use crate::memory::{Guard, RowHandle, Version};
use crate::pause::{
    PausePoint, {self},
};
use crate::snapshots::View;
use crate::table::{Phase, Table};
use crate::value::Value;

impl Transaction {
    /// Reads a key into `out`. Returns whether it is present.
    #[inline(always)]
    pub fn get(&self, table: &Arc<Table>, key: &[u8], out: &mut Value) -> Result<bool> {
        let quick = match self.handle.shortcuts {
            Shortcuts::Snapshot => self.try_get_at_snapshot(table, key, out),
            Shortcuts::AllReadsLock => self.try_get_locked((table, key), LockMode::Shared, out),
            Shortcuts::LockingReads | Shortcuts::None => None,
        };
        quick.map_or_else(|| self.get_by_rule(table, key, out), Ok)
    }

    #[inline(never)]
    fn get_by_rule(&self, table: &Arc<Table>, key: &[u8], out: &mut Value) -> Result<bool> {
        self.handle.call_from(Start::Pinned, |call| call.get(table, key, out))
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
        let quick = match self.handle.shortcuts {
            Shortcuts::LockingReads | Shortcuts::AllReadsLock => {
                self.try_get_locked((table, key), mode, out)
            }
            Shortcuts::Snapshot | Shortcuts::None => None,
        };
        quick.map_or_else(|| self.lock_and_get(table, key, mode, out), Ok)
    }

    #[inline(never)]
    fn lock_and_get(
        &self,
        table: &Arc<Table>,
        key: &[u8],
        mode: LockMode,
        out: &mut Value,
    ) -> Result<bool> {
        self.handle.call_from(Start::Pinned, |call| {
            call.check_can_lock(table)?;
            check_key(table, key)?;
            call.get_locked((table, key), mode, out)
        })
    }
}

#[inline]
pub(super) fn check_key(table: &Table, key: &[u8]) -> Result<()> {
    match key.len() > MAX_KEY_BYTES {
        true => Err(errors::too_large("", Place(table, key), key.len(), MAX_KEY_BYTES)),
        false => Ok(()),
    }
}

impl Call<'_> {
    #[inline(always)]
    fn get(&mut self, table: &Arc<Table>, key: &[u8], out: &mut Value) -> Result<bool> {
        self.check_table(table)?;
        check_key(table, key)?;
        let (row, own) = ((table, key), self.slot.id);
        let rule = self.state.terms.rule;
        if !rule.keeps_snapshot() {
            return self.get_latest(row, out);
        }
        self.mark(Read::Key(table.id, key))?;
        self.look_up(row, View::At(self.state.terms.snapshot, own), out)
    }

    /// Reads under a rule that keeps no snapshot.
    fn get_latest(&mut self, row: (&Arc<Table>, &[u8]), out: &mut Value) -> Result<bool> {
        let rule = self.state.terms.rule;
        if rule.locks_reads() {
            let before = self.lock_point();
            let present = self.get_locked(row, LockMode::Shared, out)?;
            if !present && rule == ReadRule::LockRows {
                self.release_early(before);
            }
            return Ok(present);
        }
        if rule == ReadRule::Dirty {
            return self.look_up(row, View::Newest, out);
        }
        let snapshot = self.engine.snapshots.register(self.slot, false);
        let present = self.look_up(row, View::At(snapshot, self.slot.id), out);
        self.slot.end_snapshot();
        present
    }

    /// Reads without locking.
    #[inline(always)]
    pub fn look_up(
        &mut self,
        (table, key): (&Arc<Table>, &[u8]),
        view: View,
        out: &mut Value,
    ) -> Result<bool> {
        loop {
            let residency = table.residency();
            let guard = self.pin();
            if let Some(record) = table.rows.find(key, &guard)
                && let Some(version) = self.engine.snapshots.visible(record, view)
            {
                if residency.is(Phase::Partial) {
                    record.reference();
                }
                return Ok(out.set(version.value()));
            }
            drop(guard);
            if table.residency() == residency {
                return match residency.is(Phase::Partial) {
                    true => self.look_up_in_files((table, key), view.snapshot(), out),
                    false => self.check_table(table).map(|()| false),
                };
            }
        }
    }

    /// The data files, as they are now.
    pub fn files(&self) -> Arc<FileSet> {
        self.engine.storage.as_ref().expect("only a table on disk is ever partial").files()
    }

    #[inline(never)]
    fn look_up_in_files(
        &mut self,
        (table, key): (&Arc<Table>, &[u8]),
        snapshot: Timestamp,
        out: &mut Value,
    ) -> Result<bool> {
        let files = self.files();
        let mut found = files.get(table.id, key, Timestamp::MAX)?;
        pause::reach(PausePoint::ColdRowRead);
        match &found {
            Some(newest) if newest.commit > snapshot => {
                found = files.get(table.id, key, snapshot)?
            }
            Some(StoredVersion { commit, value: Some(value) }) => {
                let leftovers = &mut self.state.leftovers;
                self.engine.offer_to_cache(
                    (self.slot, leftovers),
                    &files,
                    (table, key),
                    (*commit, value),
                );
            }
            _ => {}
        }
        // A dropped table's rows vanish under its readers.
        self.check_table(table)?;
        Ok(found.and_then(|version| version.value).map(|value| out.set_from_file(value)).is_some())
    }

    #[inline]
    pub fn get_locked(
        &mut self,
        (table, key): (&Arc<Table>, &[u8]),
        mode: LockMode,
        out: &mut Value,
    ) -> Result<bool> {
        self.state.enlist(table);
        self.prepare_to_lock();
        let mut guard = self.pin();
        let row = self.lock_row((table, key), (mode, &[]), &mut guard)?;
        let loaded = self.load((table, key), row, &mut guard);
        let record = row.record(&guard);
        self.state.leftovers.list_if_dead(table, record);
        loaded?;
        let latest = record.newest();
        if self.is_past_snapshot(latest) {
            return Err(errors::write_conflict(self.id(), Place(table, key)));
        }
        self.mark(Read::Key(table.id, key))?;
        Ok(out.set(latest.and_then(Version::value)))
    }

    /// Makes the chain of a locked row start with its latest version, if it has one.
    #[inline(always)]
    pub(super) fn load(
        &mut self,
        (table, key): (&Table, &[u8]),
        row: RowHandle,
        guard: &mut Guard,
    ) -> Result<()> {
        if table.is_partial() {
            row.record(guard).reference();
            if row.record(guard).newest().is_none() {
                self.load_from_files((table, key), row, guard)?;
            }
        }
        self.check_table(table)
    }

    #[inline(never)]
    fn load_from_files(
        &mut self,
        (table, key): (&Table, &[u8]),
        row: RowHandle,
        guard: &mut Guard,
    ) -> Result<()> {
        let stored = guard.unpinned(|| {
            let stored = self.files().get(table.id, key, Timestamp::MAX);
            pause::reach(PausePoint::ColdRowRead);
            stored
        })?;
        if let Some(StoredVersion { commit, value }) = stored {
            let record = row.record(guard);
            record.load(commit, value.as_deref(), guard, &mut self.state.leftovers.bag);
            table.rows.hint(record, true, guard);
        }
        Ok(())
    }

    /// Whether a locked row's latest version was committed after the snapshot, if there is one.
    #[inline]
    pub(super) fn is_past_snapshot(&self, latest: Option<Version>) -> bool {
        latest.and_then(|version| version.stamp().commit()) > Some(self.state.terms.snapshot)
    }
}
