//! How many rows a scan reads ahead. Each one that is never asked for wastes three cache lines, and
//! each batch costs as much as several rows.
//!
//! A scan does not know where its caller will stop, but a thread's scans tend to resemble each
//! other. So it looks at the recent scans that got at least this far. Its batch ends where the
//! shortest third of those had stopped, and it prefetches as far as their median. If none got this
//! far, each batch adds a third to the total.

use std::cell::Cell;

use crate::memory::BatchSize;

const FIRST_BATCH_ROWS: usize = 16;
pub(super) const MAX_BATCH_ROWS: usize = 128;
/// The longest batch, unless the recent scans agree.
const MAX_UNSURE_ROWS: usize = 40;
const REMEMBERED_SCANS: usize = 8;

thread_local! {
    /// How many rows each of the last scans gave, of those that their callers stopped. Newest first.
    static STOPPED_AFTER: Cell<[u16; REMEMBERED_SCANS]> = const { Cell::new([0; REMEMBERED_SCANS]) };
}

#[derive(Default)]
pub(super) struct ReadAhead {
    /// The rows looked at in earlier batches.
    passed_rows: usize,
    /// The same, since a batch was last thrown away. `None` before the first batch from then on.
    passed_unwasted: Option<usize>,
}

impl ReadAhead {
    /// The size of the next batch, after `used_rows` of the last.
    #[inline]
    pub fn next_batch(&mut self, used_rows: usize) -> BatchSize {
        self.passed_rows += used_rows;
        // A batch with no rows met only deleted ones, and there may be many more.
        let met_nothing = self.passed_unwasted.is_some() && used_rows == 0;
        let progress = if met_nothing { FIRST_BATCH_ROWS } else { used_rows };
        let unwasted = self.passed_unwasted.map_or(0, |earlier| earlier + progress);
        self.passed_unwasted = Some(unwasted);
        let goes_by_others = !met_nothing && unwasted >= self.passed_rows && !cfg!(loom);
        let (to_read, to_prefetch) = (goes_by_others.then(|| self.expected_rows()).flatten())
            .unwrap_or(((unwasted / 3).max(FIRST_BATCH_ROWS), unwasted));
        let rows = to_read.min(MAX_BATCH_ROWS);
        BatchSize { rows, lookahead: to_prefetch.saturating_sub(rows) }
    }

    /// How many more rows to read, and how many to prefetch, going by the recent scans.
    #[inline]
    fn expected_rows(&self) -> Option<(usize, usize)> {
        let mut stops = STOPPED_AFTER.get();
        stops.sort_unstable();
        let later = &stops[stops.partition_point(|&stop| usize::from(stop) <= self.passed_rows)..];
        let beyond = |index: usize| Some(usize::from(*later.get(index)?) - self.passed_rows);
        let middle = beyond(later.len() / 2)?;
        // A scan that goes on has shown that it wants more, so it gets fewer tiny batches.
        let least = if self.passed_rows == 0 { middle } else { beyond(later.len() - 1)? };
        let most = if later.len() > 2 && beyond(0)? == middle { middle } else { MAX_UNSURE_ROWS };
        Some((beyond(later.len() / 3)?.min(most).max(least.min(FIRST_BATCH_ROWS)), middle))
    }

    /// Starts small again, after a batch was thrown away.
    pub fn restart(&mut self) {
        self.passed_unwasted = None;
    }

    /// Notes that the caller stopped the scan, after `used_rows` of the last batch.
    #[inline]
    pub fn stop(&self, used_rows: usize) {
        let mut stops = STOPPED_AFTER.get();
        stops.copy_within(..REMEMBERED_SCANS - 1, 1);
        stops[0] = u16::try_from(self.passed_rows + used_rows).unwrap_or(u16::MAX);
        STOPPED_AFTER.set(stops);
    }
}
