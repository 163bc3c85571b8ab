//! The memory budget: how full memory is, and which rows read from the files are worth keeping.
//!
//! Each slot counts its own bytes, and adds up everybody's only after it has grown by a step.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use pentimento_base::Timestamp;
use pentimento_storage::FileSet;

use super::Leftovers;
use crate::engine::Engine;
use crate::memory::{Bag, Guard};
use crate::slots::Slot;
use crate::table::Table;

// Percentages of what the budget leaves for records. At 100, writers must help to evict.
pub(super) const EVICT_FROM_PERCENT: usize = 94;
pub(super) const EVICT_TO_PERCENT: usize = 90;
/// Up to here, every row that is read is kept, and tables warm up.
pub(super) const ROOMY_PERCENT: usize = 85;
/// Beyond it, one cold read in this many is kept. A row that is read often soon gets in, and one that
/// is read once seldom pushes another out.
const COLD_READS_PER_KEPT: u32 = 16;

/// How full memory was when last weighed, in percent.
#[derive(Default)]
pub(super) struct Gauge(AtomicUsize);

impl Engine {
    /// What the budget leaves for records and versions.
    pub(super) fn record_limit_bytes(&self) -> usize {
        let elsewhere = self.storage.as_ref().map_or(0, |storage| storage.reserved_bytes());
        self.options.memory_budget.saturating_sub(elsewhere).max(1)
    }

    /// What records and versions take, leaving out what open transactions have added.
    pub(super) fn record_bytes(&self) -> usize {
        let counted = |slot: &Slot| slot.memory_bytes().min(slot.bytes_before_locks.get());
        self.snapshots.slots.iter().map(counted).sum::<i64>().max(0) as usize
    }

    /// How full memory is, in percent.
    pub(super) fn weigh(&self) -> usize {
        let percent =
            (self.record_bytes() as f64 * 100.0 / self.record_limit_bytes() as f64) as usize;
        if self.maintenance.gauge.0.load(Ordering::Relaxed) != percent {
            self.maintenance.gauge.0.store(percent, Ordering::Relaxed);
        }
        percent
    }

    /// Returns true if memory is full.
    #[inline]
    pub(super) fn weigh_if_grown(&self, slot: &Slot, leftovers: &mut Leftovers) -> bool {
        if self.storage.is_none() {
            return false;
        }
        let step_bytes = (self.options.memory_budget / 512).clamp(1 << 10, 256 << 10) as i64;
        let bytes = slot.memory_bytes();
        if bytes - leftovers.weighed_at_bytes < step_bytes {
            leftovers.weighed_at_bytes = leftovers.weighed_at_bytes.min(bytes);
            return false;
        }
        leftovers.weighed_at_bytes = bytes;
        let percent = self.weigh();
        if percent >= EVICT_FROM_PERCENT {
            self.maintenance.wake();
        }
        percent >= 100
    }

    /// Keeps a row that was read from `files`, if there is room for it.
    pub fn offer_to_cache(
        &self,
        (slot, leftovers): (&Slot, &mut Leftovers),
        files: &FileSet,
        row: (&Arc<Table>, &[u8]),
        version: (Timestamp, &[u8]),
    ) {
        leftovers.cold_reads = leftovers.cold_reads.wrapping_add(1);
        let wanted = match self.maintenance.gauge.0.load(Ordering::Relaxed) {
            ..ROOMY_PERCENT => true,
            // Scrambled, so that a loop over a few keys does not always keep the same one.
            ROOMY_PERCENT..100 => {
                leftovers.cold_reads.wrapping_mul(0x9e37_79b1) < u32::MAX / COLD_READS_PER_KEPT
            }
            _ => false,
        };
        if wanted && version.1.len() <= self.options.memory_budget / 32 {
            let (before, guard) = (slot.memory_bytes(), slot.state.participant.pin(&self.epoch));
            self.cache(files, (row.0, row.1), version, &guard, &mut leftovers.bag);
            drop(guard);
            slot.count_growth_since(before, 0);
            leftovers.free_if_due(self, slot);
            self.weigh_if_grown(slot, leftovers);
        }
    }

    /// Puts a key's newest version in `files` into memory, unless that has a committed one. Returns
    /// whether it now has.
    pub(super) fn cache(
        &self,
        files: &FileSet,
        (table, key): (&Table, &[u8]),
        (commit, value): (Timestamp, &[u8]),
        guard: &Guard,
        bag: &mut Bag,
    ) -> bool {
        let record = table.rows.find_or_add(key, guard, bag);
        // Whoever holds it will list it, if it stays empty.
        let Some(latch) = record.try_latch(guard) else {
            return record.versions().any(|version| version.stamp().commit().is_some());
        };
        if record.newest().is_none() {
            // A newer version can have been evicted, or deleted, only if the files have changed.
            let current = self.storage.as_ref().map(|storage| storage.files_generation());
            if current != Some(files.generation()) || !table.is_partial() || table.is_dropped() {
                table.rows.remove(latch, guard, bag);
                return false;
            }
            record.load(commit, Some(value), guard, bag);
            table.rows.hint(record, true, guard);
        }
        true
    }
}
