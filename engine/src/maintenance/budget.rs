//! The memory budget: how full memory is, and which rows read from the files are worth caching.
//!
//! Each slot counts its own bytes, and adds up everybody's only after it has grown by a step.

use std::sync::atomic::Ordering::Relaxed;

use pentimento_base::Timestamp;
use pentimento_storage::FileSet;

use super::Worker;
use crate::memory::TableKey;
use crate::slots::LocalGarbage;

// These are percentages of what the budget leaves for records. At 100, writers must help to evict.
pub(super) const EVICT_FROM_PERCENT: usize = 94;
pub(super) const EVICT_TO_PERCENT: usize = 90;
/// Up to here, every row that is read is cached, and tables warm up.
pub(super) const CACHE_ALL_PERCENT: usize = 85;
/// Beyond it, one read of the files in this many is cached. A row that is read often soon gets in,
/// and one that is read once seldom pushes another out.
const FILE_READS_PER_CACHED: u32 = 16;

impl Worker<'_> {
    /// What the budget leaves for records and versions.
    pub(super) fn record_limit_bytes(&self) -> usize {
        let elsewhere = self.engine.storage.as_ref().map_or(0, |storage| storage.reserved_bytes());
        self.engine.options.memory_budget.saturating_sub(elsewhere).max(1)
    }

    /// What records and versions take, leaving out what open transactions have added.
    pub(super) fn record_bytes(&self) -> usize {
        self.engine.slots().sum(|slot| slot.memory_bytes().min(slot.budgeted_bytes_limit.get()))
    }

    /// Measures how full memory is, in percent, and publishes that for readers.
    pub(super) fn update_percent_full(&self) -> usize {
        let percent =
            (self.record_bytes() as f64 * 100.0 / self.record_limit_bytes() as f64) as usize;
        if self.maintenance.percent_full.load(Relaxed) != percent {
            self.maintenance.percent_full.store(percent, Relaxed);
        }
        percent
    }

    /// If the slot has grown by a step, measures memory and starts eviction if that is due. Returns
    /// true if it found memory full.
    #[inline]
    pub(super) fn is_full_after_growth(&self, garbage: &mut LocalGarbage) -> bool {
        if self.engine.storage.is_none() {
            return false;
        }
        let step_bytes = (self.engine.options.memory_budget / 512).clamp(1 << 10, 256 << 10) as i64;
        let bytes = self.slot.memory_bytes();
        if bytes - garbage.bytes_when_measured < step_bytes {
            garbage.bytes_when_measured = garbage.bytes_when_measured.min(bytes);
            return false;
        }
        garbage.bytes_when_measured = bytes;
        let percent = self.update_percent_full();
        if percent >= EVICT_FROM_PERCENT {
            self.maintenance.wake();
        }
        percent >= 100
    }

    /// Calls [`cache`](Self::cache) for a row that a transaction has read, if there is room for it.
    pub fn offer_to_cache(
        &self,
        garbage: &mut LocalGarbage,
        files: &FileSet,
        row: &TableKey,
        commit: Timestamp,
        value: &[u8],
    ) {
        garbage.file_reads = garbage.file_reads.wrapping_add(1);
        let is_wanted = match self.maintenance.percent_full.load(Relaxed) {
            ..CACHE_ALL_PERCENT => true,
            // The count is scrambled, so that a loop over a few keys does not always pick the same.
            CACHE_ALL_PERCENT..100 => {
                garbage.file_reads.wrapping_mul(0x9e37_79b1) < u32::MAX / FILE_READS_PER_CACHED
            }
            _ => false,
        };
        if is_wanted && value.len() <= self.engine.options.memory_budget / 32 {
            let bytes_before = self.slot.memory_bytes();
            self.cache(files, row, commit, value);
            self.slot.charge_growth_since(bytes_before, 0);
            self.participant.free_retired_if_due();
            self.is_full_after_growth(garbage);
        }
    }

    /// Puts a row's newest version in `files` into memory, unless memory has a committed version
    /// already. Returns whether it has one afterwards.
    pub(super) fn cache(
        &self,
        files: &FileSet,
        row: &TableKey,
        commit: Timestamp,
        value: &[u8],
    ) -> bool {
        let (table, guard) = (row.table, self.participant.pin());
        let entry = table.rows.entry_or_add(row.key, &guard);
        let record = entry.record();
        // If a transaction has locked the record that this just added, it is that transaction that
        // queues it for garbage collection should it stay empty.
        let Some(latch) = entry.try_latch() else {
            return record.versions().any(|version| version.stamp().commit().is_some());
        };
        if record.newest().is_none() {
            // Since `files` was read, a newer version may have been written and then evicted. That
            // takes a checkpoint, so it cannot have happened if the files are still the same.
            let generation = self.engine.storage.as_ref().map(|storage| storage.files_generation());
            if generation != Some(files.generation()) || !table.is_partial() || table.is_dropped() {
                latch.remove();
                return false;
            }
            record.load(commit, Some(value), &guard);
            table.rows.hint(record, true, &guard);
        }
        true
    }
}
