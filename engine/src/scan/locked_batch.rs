//! A serializable scan's batch: many rows, locked by extending its range lock once.
//!
//! The rows are first read with no lock, as of the latest commit. Then, under the mutex of the
//! table's range locks, the scan checks that nobody is writing those keys or has written them
//! since, and covers them. If anything has changed, or is in the way, it takes single steps
//! instead.
//!
//! A scan with a predicate skips the rows that do not match in the same way. It ends its batch
//! before the first that does, which a single step then locks.
//!
//! A writer that meets the range first cuts it back to the rows that the scan's caller has received
//! (`isolation/src/locks/read_ahead.rs`). So a half-read scan blocks no more than if it had locked
//! a row at a time.

use std::ops::Bound;
use std::sync::Arc;

use pentimento_base::{Result, Span, Timestamp};
use pentimento_isolation::{LockMode, ReadRule};
use pentimento_storage::Storage;

use super::buffer::Buffer;
use super::read_ahead::MAX_BATCH_ROWS;
use super::{SINGLE_STEPS_AFTER_WASTE, ScanState};
use crate::memory::{BatchSize, Records, Residency, Stamp, Table};
use crate::pause::{self, PausePoint};
use crate::snapshots::View;
use crate::transaction::Call;

impl ScanState {
    /// Takes the keys in `self.remaining`, puts none or more of their first rows in `rows`, and
    /// gives back the keys after those in `self.unread`.
    pub(super) fn read_with_locks(
        &mut self,
        call: &mut Call,
        table: &Arc<Table>,
        rows: &mut Buffer,
    ) -> Result<()> {
        call.prepare_to_lock();
        let locks_ranges = call.state.settings.rule == ReadRule::LockPredicates;
        // A batch pays if many rows are expected, or if each single step would search the files.
        // With a predicate, it pays once a good many rows in a row have not matched.
        let wants_many = match self.predicate {
            None => self.batch.rows > 1 || table.is_partial(),
            Some(_) => self.rows_since_match >= call.engine.options.long_run_rows.div_ceil(8),
        };
        if locks_ranges
            && wants_many
            && self.lock_mode() == LockMode::Shared
            && self.single_steps <= 1
        {
            self.single_steps = 0;
            if self.try_batch(call, table, rows)? {
                return call.check_table(table);
            }
            rows.clear();
            // The deleted rows that the batch counted will be counted again.
            call.dead_rows.set(0);
            (self.file_cursor, self.single_steps) = (None, SINGLE_STEPS_AFTER_WASTE + 1);
        }
        self.single_steps = self.single_steps.saturating_sub(1).max(1);
        self.step_with_locks(call, table, rows)?;
        self.rows_since_match = if rows.len() == 0 { self.rows_since_match + 1 } else { 0 };
        Ok(())
    }

    /// Returns false, with nothing more locked, if a row has changed or is locked by another. A
    /// scan with a predicate waits for a drop of the table before and after, for the reason in
    /// `locked.rs`.
    fn try_batch(
        &mut self,
        call: &mut Call,
        table: &Arc<Table>,
        rows: &mut Buffer,
    ) -> Result<bool> {
        if self.predicate.is_some() {
            call.wait_for_pending_drop(table)?;
            // The next match is probably about as far off as the last one is behind.
            let rows = (2 * self.rows_since_match).min(MAX_BATCH_ROWS);
            self.batch = BatchSize { rows, lookahead: rows };
        }
        let range = self.scan_lock(call, table)?.range;
        let files = || call.engine.storage.as_ref().map(Storage::files_generation);
        let (residency, generation, latest) =
            (table.residency(), files(), call.engine.snapshots.now());
        // No snapshot is registered, so a version may be pruned meanwhile. But only a later commit
        // can bring that about, and the checks below notice one.
        self.read_memory_and_files(
            call,
            table,
            View::At(latest, call.slot.id),
            Timestamp::MAX,
            rows,
        )?;
        if rows.len() > 0 {
            self.leave_unread_after(rows);
        }
        let (mut part, mut rows_in_part) = (self.passed_by_batch(), rows.len());
        let matches = |&index: &usize| {
            let row = rows.row(index);
            self.predicate.as_ref().is_some_and(|it| it.matches(row.key, row.value))
        };
        let first_match = self.predicate.as_ref().and_then(|_| (0..rows.len()).find(matches));
        if let Some(index) = first_match {
            part = part.up_to(Bound::Excluded(rows.row(index).key), self.direction);
            rows_in_part = index;
        }

        pause::reach(PausePoint::ScanBeforeProtecting);
        let mut ranges = table.locks.grow();
        let Some(rows_in_memory) = self.count_unchanged_rows(call, table, &part, latest) else {
            return Ok(false);
        };
        // The count cannot see a write whose record has already been removed from memory. In a
        // resident table that is a delete, which leaves fewer rows: an insert cannot hide it, as
        // the count refuses new versions. In a partial table, the removal follows a checkpoint.
        let has_lost_write = match residency.is(Residency::Partial) {
            true => files() != generation,
            false => rows_in_memory != rows_in_part,
        };
        // A predicate lock conflicts with no other range lock, but must not overtake a waiting
        // writer.
        let must_wait = match self.predicate {
            None => ranges.obstacle(&part, call.slot.id, LockMode::Shared).is_some(),
            Some(_) => ranges.first_announced(&part, self.direction).is_some(),
        };
        if has_lost_write || must_wait || table.residency() != residency {
            return Ok(false);
        }
        if rows.len() > 1 && self.predicate.is_none() {
            self.locked_ahead = Some(ranges.cover_ahead(range, &part, self.direction, rows.keys()));
        } else {
            ranges.cover(range, &part);
        }
        drop(ranges);
        pause::reach(PausePoint::ScanAfterProtecting);
        if self.predicate.is_some() {
            rows.clear();
            self.rows_since_match += rows_in_part;
            if first_match.is_some() {
                self.unread.clone_from(&self.remaining);
                self.unread.skip_past(&part, self.direction);
                (self.file_cursor, self.rows_since_match) = (None, 0);
            }
            self.scan_lock(call, table)?.passed.cover(&part);
            call.wait_for_pending_drop(table)?;
        }
        Ok(true)
    }

    /// How many rows memory has in `part`. `None` if another transaction is in the way of a shared
    /// lock on any key there, or has written one after `latest`.
    fn count_unchanged_rows(
        &self,
        call: &Call,
        table: &Table,
        part: &Span,
        latest: Timestamp,
    ) -> Option<usize> {
        let (guard, mut unchecked, mut count) = (call.pin(), part.clone(), 0);
        let mut records = Records::new();
        while table.rows.take(&mut unchecked, self.direction, usize::MAX, &mut records, &guard) {
            for &record in &records {
                // The lock is looked at first: a writer that has let go of it has added its
                // version.
                call.state.rows.may_cover(record, LockMode::Shared).then_some(())?;
                let Some(newest) = record.newest() else { continue };
                match newest.stamp() {
                    Stamp::Committed(commit) if commit <= latest => {}
                    Stamp::Uncommitted { writer, .. } if writer == call.slot.id => {}
                    _ => return None,
                }
                count += usize::from(!newest.is_tombstone());
            }
        }
        Some(count)
    }
}
