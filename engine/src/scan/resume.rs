//! Going on with a task's scan after its call was interrupted.
//!
//! The scan throws away its buffer and its cursor, and keeps only `remaining` and its locks. Its next
//! step starts from there, as a new scan's would, whether or not the wait was seen to its end.

use std::sync::Arc;

use pentimento_base::{Direction, Result, Span};

use super::buffer::Buffer;
use super::{Method, RowLock, Scan, ScanState};
use crate::memory::Table;
use crate::transaction::Transaction;

impl ScanState {
    /// Leaves `remaining` as the keys after the last row that was returned.
    #[cold]
    pub(super) fn rewind(&mut self) {
        let (rows, position) = (self.buffer.take(), std::mem::take(&mut self.position));
        // A tracked scan keeps `remaining` exact, as the keys that the detector has yet to hear of.
        let is_exact = matches!(self.method, Method::Tracked(..));
        if let (Some(rows), Some(last), false) = (&rows, position.checked_sub(1), is_exact) {
            self.remaining.skip_through(rows.row(last).key, self.direction);
        }
        rows.into_iter().for_each(Buffer::recycle);
        self.plain_rows = 0;
        (self.filled_at, self.file_cursor, self.locked_ahead) = Default::default();
    }

    /// Makes the row that was looked at last the first of `remaining`. The scan must be rewound
    /// next.
    #[cold]
    pub(super) fn put_back_row(&mut self, rows: &Buffer) {
        if let Some(last) = std::mem::take(&mut self.position).checked_sub(1) {
            self.remaining.resume_at(rows.row(last).key, self.direction);
        }
    }
}

impl Transaction {
    /// Runs a verb that scans. `work` is given the scan and a counter, which starts at zero.
    ///
    /// If a task's call is interrupted, its next run gets both as they were. If that happened after
    /// the scan had given a row, it gives that row again.
    #[inline]
    pub fn with_scan<'tx, T>(
        &'tx self,
        start: impl FnOnce(&'tx Self) -> Scan<'tx>,
        work: impl FnOnce(&mut Scan, &mut u64) -> Result<T>,
    ) -> Result<T> {
        let kept = self.handle.take_progress::<(Scan<'static>, u64)>();
        let (mut scan, mut count) = kept.map_or_else(|| (start(self), 0), |kept| *kept);
        let result = work(&mut scan, &mut count);
        if result.as_ref().is_err_and(|error| self.handle.is_interrupted_by(error)) {
            if let Some(rows) = scan.state.buffer.take() {
                scan.state.put_back_row(&rows);
            }
            scan.state.rewind();
            self.handle.keep_progress(Box::new((scan.detach(), count)));
        }
        result
    }

    /// Deletes the rows of `span`, all or none. Returns how many there were.
    pub fn delete_range(&self, table: &Arc<Table>, span: &Span) -> Result<u64> {
        let start = |tx| {
            let mut scan = Self::scan(tx, table, span.clone(), None);
            scan.lock_rows(RowLock::FOR_UPDATE);
            scan
        };
        self.atomically(|| {
            self.with_scan(start, |scan, deleted| {
                while let Some(row) = scan.next_row(Direction::Forward)? {
                    *deleted += u64::from(self.delete(table, row.key)?);
                }
                Ok(*deleted)
            })
        })
    }
}
