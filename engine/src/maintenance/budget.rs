//! The memory budget: how full memory is, and which rows read from the files are worth caching.
//!
//! Each slot counts its own bytes, and adds them to the total whenever they have changed by a step.

use std::sync::atomic::Ordering::Relaxed;

use pentimento_base::Timestamp;

use super::{Maintenance, Worker};
use crate::memory::TableKey;
use crate::slots::{LocalGarbage, Slot};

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
        let limit_bytes = self.engine.options.memory_budget.saturating_sub(elsewhere).max(1);
        // Eviction itself leaves holes in the heap, so it must not go on for their sake alone.
        limit_bytes - self.maintenance.excess_waste_bytes.load(Relaxed).min(limit_bytes / 4 * 3)
    }

    /// What records and versions take, leaving out what open transactions have added.
    pub(super) fn record_bytes(&self) -> usize {
        self.engine.slots().budgeted_bytes(self.slot)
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
    pub(super) fn is_full_after_growth(&self) -> bool {
        let change_bytes = self.slot.unpublished_bytes();
        change_bytes.unsigned_abs() >= self.maintenance.step_bytes
            && self.is_full_after(change_bytes)
    }

    #[inline(never)]
    fn is_full_after(&self, change_bytes: i64) -> bool {
        let percent = self.update_percent_full();
        if self.engine.storage.is_none() || change_bytes < 0 || percent < EVICT_FROM_PERCENT {
            return false;
        }
        self.maintenance.wake();
        // A large transaction makes room for its own rows, so nobody else need wait for that.
        let excused_bytes = self.maintenance.excused_bytes.load(Relaxed);
        let of_others = excused_bytes.saturating_sub(change_bytes as usize);
        self.record_bytes().saturating_sub(of_others) >= self.record_limit_bytes()
    }

    /// Calls [`cache`](Self::cache) for a row that a transaction has read, if there is room for it.
    pub fn offer_to_cache(
        &self,
        garbage: &mut LocalGarbage,
        files_generation: u64,
        row: &TableKey,
        commit: Timestamp,
        value: &[u8],
    ) {
        garbage.file_reads = garbage.file_reads.wrapping_add(1);
        let is_wanted = match self.maintenance.percent_full.load(Relaxed) {
            // Warming up will soon get to the row, and at a smaller cost.
            ..CACHE_ALL_PERCENT
                if self.maintenance.loading_table.load(Relaxed) != row.table.id.0 =>
            {
                true
            }
            // The count is scrambled, so that a loop over a few keys does not always pick the same.
            ..100 => {
                garbage.file_reads.wrapping_mul(0x9e37_79b1) < u32::MAX / FILE_READS_PER_CACHED
            }
            _ => false,
        };
        if is_wanted && value.len() <= self.engine.options.memory_budget / 32 {
            let bytes_before = self.slot.memory_bytes();
            self.cache(files_generation, row, commit, value);
            self.slot.charge_growth_since(bytes_before, 0);
            self.participant.free_retired_if_due();
            self.is_full_after_growth();
        }
    }

    /// Puts a row's newest version in that generation of the files into memory, unless memory has a
    /// committed version already. Returns whether it has one afterwards.
    pub(super) fn cache(
        &self,
        files_generation: u64,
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
            // Since the files were read, a newer version may have been written and then evicted. That
            // takes a checkpoint, so it cannot have happened if the files are still the same.
            let generation = self.engine.storage.as_ref().map(|storage| storage.files_generation());
            if generation != Some(files_generation) || !table.is_partial() || table.is_dropped() {
                latch.remove();
                return false;
            }
            record.load(commit, Some(value), &guard);
            table.rows.hint(record, true, &guard);
        }
        true
    }
}

/// While this lives, other writers do not count a transaction's rows towards a full memory.
pub(crate) struct Excuse<'a>(&'a Maintenance, usize);

impl Maintenance {
    /// Excuses what the transaction in `slot` has added, just before the budget comes to count it.
    #[cold]
    pub fn excuse_growth_of(&self, slot: &Slot) -> Excuse<'_> {
        let bytes = slot.memory_bytes().saturating_sub(slot.budgeted_bytes_limit.get()).max(0);
        self.excused_bytes.fetch_add(bytes as usize, Relaxed);
        Excuse(self, bytes as usize)
    }
}

impl Drop for Excuse<'_> {
    fn drop(&mut self) {
        self.0.excused_bytes.fetch_sub(self.1, Relaxed);
    }
}
