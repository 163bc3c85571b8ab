//! How many rows a scan reads ahead. Each one that is never asked for wastes three cache lines.
//!
//! Programs tend to stop after the same number of rows each time: the first, or a page. So once two
//! scans in a row on a thread have, the next reads just that far.

use std::cell::Cell;

/// Many scans want only a few rows, so with nothing to go by, reading ahead starts small.
const FIRST_BATCH_ROWS: usize = 16;
const BATCH_ROWS: usize = 64;

thread_local! {
    /// How many rows each of the last two scans gave, of those that their callers stopped.
    static STOPPED_AFTER: Cell<[usize; 2]> = const { Cell::new([0; 2]) };
}

#[derive(Default)]
pub(super) struct ReadAhead {
    /// The rows looked at in earlier batches.
    passed_rows: usize,
    has_batch: bool,
}

impl ReadAhead {
    /// The size of the next batch, after `used_rows` of the last.
    #[inline]
    pub fn next_batch(&mut self, used_rows: usize) -> usize {
        self.passed_rows += used_rows;
        let had_batch = std::mem::replace(&mut self.has_batch, true);
        let [last, earlier] = STOPPED_AFTER.get();
        // A batch with no rows met only deleted ones, and there may be many more.
        let met_nothing = had_batch && used_rows == 0;
        if last == earlier && last > self.passed_rows && !met_nothing && !cfg!(loom) {
            (last - self.passed_rows).min(BATCH_ROWS)
        } else if had_batch {
            BATCH_ROWS
        } else {
            FIRST_BATCH_ROWS
        }
    }

    /// Starts small again, after a batch was thrown away.
    pub fn restart(&mut self) {
        self.has_batch = false;
    }

    /// Notes that the caller stopped the scan, after `used_rows` of the last batch.
    #[inline]
    pub fn stop(&self, used_rows: usize) {
        STOPPED_AFTER.set([self.passed_rows + used_rows, STOPPED_AFTER.get()[0]]);
    }
}
