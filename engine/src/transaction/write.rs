//! Writing one key. The new version goes on the row's chain at once, marked uncommitted. That gives
//! a transaction its own writes, dirty reads and savepoints, with no private map.

use std::sync::Arc;

use pentimento_base::{Error, Result};
use pentimento_isolation::detector::Read;
use pentimento_isolation::locks::RangeId;
use pentimento_isolation::{LockMode, ReadRule};

use super::commit::MAX_SMALL_WRITES;
use super::locking::ENTRY_BYTES;
use super::read::Loading;
use super::savepoint::count_earlier;
use super::{Call, Transaction, errors, may_have_moved};
use crate::memory::{Guard, Pinning, Stamp, Table, TableKey};
use crate::options::MAX_VALUE_BYTES;
use crate::slots::{LockPoint, TxState};

#[derive(Clone, Copy)]
pub(super) enum Change<'a> {
    Put(&'a [u8]),
    Insert(&'a [u8]),
    Delete,
}

impl<'a> Change<'a> {
    #[inline(always)]
    pub fn value(self) -> Option<&'a [u8]> {
        match self {
            Self::Put(value) | Self::Insert(value) => Some(value),
            Self::Delete => None,
        }
    }
}

/// Whether the caller of a write keeps the table's indexes in step with it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Indexes {
    Updated,
    /// It knows of none, so the write fails if there are any by the time it has its lock.
    NoneExpected,
}

/// Why a write to a locked row was not made.
enum NotWritten {
    /// The new value matches these predicate locks of other transactions.
    MatchesPredicates(Vec<RangeId>),
    Failed(Error),
}

impl Transaction {
    /// Sets a key's value.
    pub fn put(&self, table: &Arc<Table>, key: &[u8], value: &[u8]) -> Result<()> {
        self.write(table, key, Change::Put(value)).map(drop)
    }

    /// Sets a key's value, unless it is present.
    pub fn insert(&self, table: &Arc<Table>, key: &[u8], value: &[u8]) -> Result<()> {
        let is_written = self.write(table, key, Change::Insert(value))?;
        if is_written { Ok(()) } else { Err(errors::duplicate(&TableKey { table, key })) }
    }

    /// Deletes a key. Returns whether it was present.
    pub fn delete(&self, table: &Arc<Table>, key: &[u8]) -> Result<bool> {
        self.write(table, key, Change::Delete)
    }

    #[inline(always)]
    fn write(&self, table: &Arc<Table>, key: &[u8], change: Change) -> Result<bool> {
        if table.is_plain() {
            let written = self.handle.call_with(
                Pinning::AtOnce,
                #[inline(always)]
                move |call| call.write(&TableKey { table, key }, change, Indexes::NoneExpected),
            );
            match written {
                Err(error) if may_have_moved(&error) => {}
                written => return written,
            }
        }
        self.write_with_indexes(table, key, change)
    }
}

impl Call<'_> {
    /// Returns whether it wrote a version.
    #[inline(always)]
    pub(super) fn write(
        &mut self,
        row: &TableKey,
        change: Change,
        indexes: Indexes,
    ) -> Result<bool> {
        self.check_can_lock(row.table)?;
        errors::check_key(row)?;
        let value = change.value();
        let bytes = value.map_or(0, <[u8]>::len);
        if bytes > MAX_VALUE_BYTES {
            return Err(errors::too_large("the value for ", row, bytes, MAX_VALUE_BYTES));
        } else if bytes > self.engine.options.max_transaction_bytes {
            // This could never fit, so it fails before it waits for a lock.
            self.check_room(bytes, row)?;
        }

        self.prepare_to_lock();
        let (before, mut guard) = (self.lock_point(), self.pin());
        if !self.state.rows.is_current_and_exclusive(row) {
            self.lock_row(row, LockMode::Exclusive, &[], &mut guard)?;
        }
        if self.state.update_locks.has_met_another {
            self.note_contended_write(row.table);
        }
        let is_written = match self.write_locked(row, change, indexes, &mut guard) {
            Ok(is_written) => is_written,
            Err(reason) => self.wait_and_write(row, change, indexes, before, reason, &mut guard)?,
        };
        drop(guard);
        self.participant.free_retired_if_due();
        Ok(is_written)
    }

    /// Makes the change to the row that was just locked. Returns whether that wrote a version.
    #[inline(always)]
    fn write_locked(
        &mut self,
        row: &TableKey,
        change: Change,
        indexes: Indexes,
        guard: &mut Guard,
    ) -> Result<bool, NotWritten> {
        if self.should_write(row, change, indexes, guard).map_err(NotWritten::Failed)? {
            return self.add_version(row, change.value(), guard).map(|()| true);
        }
        self.state.garbage.queue_if_no_row(row.table, self.state.rows.current());
        Ok(false)
    }

    /// Unlocks the row of a write that was not made, because the holders of the predicates that it
    /// matches may want the row before they end. Then waits for them to end, and tries again.
    // Were `change` lent to a real call, the usual path would no longer know which kind it is.
    #[inline(always)]
    fn wait_and_write(
        &mut self,
        row: &TableKey,
        change: Change,
        indexes: Indexes,
        before: LockPoint,
        mut reason: NotWritten,
        guard: &mut Guard,
    ) -> Result<bool> {
        std::hint::cold_path();
        // This lasts for all of the write's waits, or scans could slip in between two of them.
        let value = change.value().filter(|_| matches!(reason, NotWritten::MatchesPredicates(_)));
        let announced = value.map(|it| row.table.locks.announce_write(row.key, self.slot.id, it));
        loop {
            self.give_up_row(row, &before, guard);
            match reason {
                NotWritten::MatchesPredicates(locks) => {
                    if let Err(error) = self.lock_row(row, LockMode::Exclusive, &locks, guard) {
                        // An interrupted call withdraws it when the wait is over.
                        if self.state.rows.held().has_queued_request() {
                            std::mem::forget(announced);
                        }
                        return Err(error);
                    }
                }
                NotWritten::Failed(error) => return Err(error),
            }
            reason = match self.write_locked(row, change, indexes, guard) {
                Ok(is_written) => return Ok(is_written),
                Err(reason) => reason,
            };
        }
    }

    /// Looks at the locked row, if the change or the level needs to. Returns whether to write.
    #[inline(always)]
    fn should_write(
        &mut self,
        row: &TableKey,
        change: Change,
        indexes: Indexes,
        guard: &mut Guard,
    ) -> Result<bool> {
        // Whoever clears the table or builds an index locks this row after flagging the table.
        if !row.table.is_plain() {
            self.check_table_for_lock(row.table)?;
            if indexes == Indexes::NoneExpected && row.table.has_indexes() {
                return Err(errors::moved(row.table));
            }
        }
        let rule = self.state.settings.rule;
        if matches!(change, Change::Put(_)) && !rule.keeps_snapshot() {
            return Ok(true);
        }
        // The caller of a refused insert may go on to read the row.
        let loading =
            if matches!(change, Change::Insert(_)) { Loading::Always } else { Loading::WhileSmall };
        let stored = self.load_locked(row, loading, guard)?;
        let latest = self.state.rows.current().newest();
        let is_present = stored.is_some() || latest.is_some_and(|version| !version.is_tombstone());
        let is_duplicate = is_present && matches!(change, Change::Insert(_));
        if self.has_changed_since_snapshot(stored.as_deref()) {
            if !is_duplicate {
                return Err(errors::write_conflict(self.id(), row));
            } else if rule == ReadRule::TrackedSnapshot {
                // The caller is owed `DuplicateKey`. But it has then seen a row that its snapshot
                // lacks, which no serial order explains, so it must not commit.
                self.state.commit_error = Some(errors::saw_past_snapshot(self.id(), row));
            }
        }
        // An insert or a delete tells its caller whether the key was present, so it is a read too.
        if !matches!(change, Change::Put(_)) {
            self.track(Read::Key(row.table.id, row.key))?;
        }
        Ok(if matches!(change, Change::Delete) { is_present } else { !is_duplicate })
    }

    /// Adds a version to the locked row, unless it matches another transaction's predicate lock.
    #[inline(always)]
    fn add_version(
        &mut self,
        row: &TableKey,
        value: Option<&[u8]>,
        guard: &mut Guard,
    ) -> Result<(), NotWritten> {
        // An earlier write of this transaction is replaced, unless a savepoint can bring it back.
        // An uncommitted version must be our own, as a commit stamps its rows before it unlocks them.
        let writes = self.state.rows.write_count();
        let saved_writes = self.state.savepoints.last().map_or(0, |saved| saved.writes);
        let latest = (writes > 0).then(|| self.state.rows.current().newest()).flatten();
        let replaced = latest.and_then(|version| match version.stamp() {
            Stamp::Uncommitted { write, .. } if write >= saved_writes => {
                Some((write, version.value_bytes()))
            }
            _ => None,
        });
        let bytes = value.map_or(0, <[u8]>::len) + ENTRY_BYTES;
        let refund = replaced.map_or(0, |(_, value_bytes)| value_bytes + ENTRY_BYTES);
        self.check_room(bytes.saturating_sub(refund), row).map_err(NotWritten::Failed)?;

        if latest.is_some_and(|version| version.stamp().commit().is_none()) {
            self.drop_unsaved_versions(guard);
        }
        let write = replaced.map_or(writes, |(position, _)| position);
        let stamp = Stamp::Uncommitted { writer: self.slot.id, write };
        self.state.rows.current_chain(guard).push(stamp, value);
        // The version is visible before this check, so a predicate lock that it misses finds it.
        if let Some(value) = value.filter(|_| row.table.locks.has_predicates()) {
            self.undo_if_matching(row, value, guard)?;
        }
        // In a large transaction, the row's hash bucket will have left the cache by the commit.
        if writes >= MAX_SMALL_WRITES && value.is_some() {
            row.table.rows.hint(self.state.rows.current(), true, guard);
        }
        match replaced {
            Some(_) => self.state.rows.current_chain(guard).drop_second(),
            None => self.state.rows.log_write(),
        }
        // Scans remember spans with no rows (`scan/dead_rows.rs`). Locking a key takes it out of
        // those, but our own scans may have recorded one over it since.
        if value.is_some() && !self.state.tables_with_own_spans.is_empty() {
            row.table.locks.forget_empty(row.key);
        }
        self.state.write_bytes = self.state.write_bytes + bytes - refund;
        self.slot.changes.add(1);
        Ok(())
    }

    /// Drops the locked row's earlier versions that only a savepoint now released could bring back.
    /// Readers would have to pass them all. Their entries stay in the undo log, and undo nothing.
    #[inline(never)]
    fn drop_unsaved_versions(&mut self, guard: &Guard) {
        let TxState { rows, savepoints, .. } = self.state;
        let chain = rows.current_chain(guard);
        loop {
            let mut writes = chain.record().versions().map(|version| version.stamp().write());
            let (Some(Some(newest)), Some(Some(earlier))) = (writes.next(), writes.next()) else {
                return;
            };
            let next = count_earlier(savepoints, |saved| saved.writes <= earlier);
            if savepoints.get(next).is_some_and(|saved| saved.writes <= newest) {
                return;
            }
            chain.drop_second();
        }
    }

    #[inline(never)]
    fn undo_if_matching(
        &mut self,
        row: &TableKey,
        value: &[u8],
        guard: &mut Guard,
    ) -> Result<(), NotWritten> {
        let predicates = row.table.locks.predicates_over(row.key, self.slot.id).into_iter();
        let matching = predicates.filter(|(_, predicate)| predicate.matches(row.key, value));
        // `matches` catches a panic, so the version is always either popped or logged.
        let matched: Vec<_> = guard.unpinned(|| matching.map(|(lock, _)| lock).collect());
        if matched.is_empty() {
            return Ok(());
        }
        self.state.rows.current_chain(guard).pop();
        Err(NotWritten::MatchesPredicates(matched))
    }

    /// Undoes every write but the first `kept`.
    #[inline]
    pub(super) fn undo_to(&mut self, kept: usize, guard: &Guard) {
        for (position, table, chain) in self.state.rows.pop_writes(kept, guard) {
            // A commit that fails has closed up the undo log, so a version's entry may have moved.
            if chain.record().newest().and_then(|it| it.stamp().write()) < Some(position) {
                continue;
            }
            chain.pop();
            if !self.state.tables_with_own_spans.is_empty() {
                table.locks.forget_empty(chain.record().key());
            }
            self.state.garbage.queue_if_no_row(table, chain.record());
        }
        self.slot.changes.add(1);
    }
}
