//! Keeping the heap's waste small, so that the process's memory follows the budget.
//!
//! When rows change size or go, the blocks that they leave can serve only rows of the old size.
//! Each database answers for a share of that waste, in proportion to its records, and has an
//! allowance for it. Beyond that it moves its versions to fuller pages. Keys never move, so what
//! they keep wasted comes out of the budget.
//!
//! Moving versions competes with transactions, whose new rows may yet fill the holes. So a database
//! with room to spare in its budget first waits for a pause, unless another would share the waste.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use pentimento_base::{Debounce, Span};

use super::budget::CACHE_ALL_PERCENT;
use super::{NextRun, Worker};
use crate::memory::heap::{self, Draining, Usage};

/// Less than this is not worth giving back to the system.
pub(crate) const WORTH_TRIMMING_BYTES: usize = 8 << 20;
/// The heap's first chunks are no database's fault.
const UNCOUNTED_BYTES: usize = 4 << 20;
/// How long transactions must pause before a pass that can wait.
const IDLE_TIME: Duration = Duration::from_millis(200);

/// How many databases share the heap.
static OPEN_DATABASES: AtomicUsize = AtomicUsize::new(0);

/// Counts a database among those that share the heap, until it is dropped.
pub(super) struct HeapUser(());

impl HeapUser {
    pub fn new() -> Self {
        OPEN_DATABASES.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for HeapUser {
    fn drop(&mut self) {
        OPEN_DATABASES.fetch_sub(1, Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Defragmenter {
    /// The least waste since the last pass. Another pass would not lessen it.
    unavoidable_bytes: usize,
    postponed: Option<Debounce>,
}

/// The share of the heap's free memory that falls to a database with `record_bytes` in it.
pub(crate) fn wasted_bytes(record_bytes: usize, heap: &Usage) -> usize {
    let all_bytes = (heap.fragmented_bytes + heap.free_page_bytes).saturating_sub(UNCOUNTED_BYTES);
    let share = record_bytes as f64 / heap.block_bytes.max(record_bytes).max(1) as f64;
    (all_bytes as f64 * share) as usize
}

impl Worker<'_> {
    pub(super) fn defragment_if_due(&self, defragmenter: &mut Defragmenter) -> NextRun {
        // A model has no heap, and must not depend on what other threads of the process do.
        if cfg!(loom) {
            return NextRun::WhenWoken;
        }
        let record_bytes = self.record_bytes();
        let allowance_bytes = match self.engine.storage {
            Some(_) => WORTH_TRIMMING_BYTES + self.engine.options.memory_budget / 10,
            None => 2 * WORTH_TRIMMING_BYTES + record_bytes / 4,
        };
        let mut usage = heap::usage();
        if usage.free_page_bytes > allowance_bytes / 2
            || usage.freed_elsewhere_bytes > 4 * allowance_bytes
        {
            heap::trim();
            usage = heap::usage();
        }
        let mut waste_bytes = wasted_bytes(record_bytes, &usage);
        defragmenter.unavoidable_bytes = defragmenter.unavoidable_bytes.min(waste_bytes);
        if waste_bytes <= allowance_bytes.max(defragmenter.unavoidable_bytes + allowance_bytes / 2)
        {
            defragmenter.postponed = None;
        } else if !self.can_afford(record_bytes + waste_bytes) || self.has_paused(defragmenter) {
            self.defragment();
            waste_bytes = wasted_bytes(record_bytes, &heap::usage());
            *defragmenter = Defragmenter { unavoidable_bytes: waste_bytes, postponed: None };
        }
        self.maintenance
            .excess_waste_bytes
            .store(waste_bytes.saturating_sub(allowance_bytes), Relaxed);
        if defragmenter.postponed.is_some() { NextRun::Later } else { NextRun::WhenWoken }
    }

    /// Whether records and waste of this size are too little to make any database evict. A database
    /// with no files has no budget to go by.
    fn can_afford(&self, bytes: usize) -> bool {
        self.engine.storage.is_some()
            && OPEN_DATABASES.load(Relaxed) == 1
            && bytes < self.record_limit_bytes() / 100 * CACHE_ALL_PERCENT
    }

    fn has_paused(&self, defragmenter: &mut Defragmenter) -> bool {
        let changes = self.engine.slots().sum(|slot| slot.changes.get());
        Debounce::is_due(&mut defragmenter.postponed, changes as u64, IDLE_TIME)
    }

    /// Passes over every record, and moves the versions that lie on the sparsest pages.
    pub(super) fn defragment(&self) {
        let draining = Draining::start();
        for table in self.engine.catalog.tables() {
            let mut unread = Span::default();
            while !unread.is_empty() && !self.engine.is_closed() {
                let guard = self.participant.pin();
                for entry in table.rows.next_entries(&mut unread, &guard) {
                    if entry.record().versions().any(|version| version.is_draining(&draining))
                        && let Some(latch) = entry.try_latch()
                    {
                        latch.chain().relocate(&draining);
                        table.rows.hint(entry.record(), true, &guard);
                    }
                }
                drop(guard);
                self.participant.free_retired_if_due();
            }
        }
        self.participant.free_retired();
        drop(draining);
        heap::trim();
    }
}
