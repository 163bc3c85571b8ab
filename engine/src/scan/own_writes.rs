//! Keeping the rows that a scan has read ahead while its caller writes others.

use std::sync::Arc;

use pentimento_base::{Direction, Result};

use super::ScanState;
use super::buffer::Buffer;
use crate::memory::{Record, Table};
use crate::transaction::Handle;

/// How many rows ahead of a caller that writes them the hash index is prefetched.
const KEYS_AHEAD: usize = 12;

impl ScanState {
    /// Whether the buffer is still good, because all that has happened since it was filled is that
    /// the transaction has written other keys: most often the row that it was just given.
    pub(super) fn outlasts_own_writes(
        &mut self,
        handle: &Handle,
        direction: Direction,
        rows: &Buffer,
    ) -> Result<bool> {
        let filled_at = self.filled_at.filter(|_| direction == self.direction);
        let (Some((changes, status)), Some(last)) = (filled_at, self.position.checked_sub(1))
        else {
            return Ok(false);
        };
        handle.call(|call| {
            let (locked, earlier) = (&call.state.rows, self.filled_after_writes);
            let (table, last) = (locked.table(self.table), rows.row(last).key);
            // A write that replaces another, and a rollback, each count as a change and add no entry.
            let added = locked.write_count() as i64 - earlier as i64;
            let is_elsewhere = |(of, record): (&Arc<Table>, Record)| {
                !Arc::ptr_eq(of, table)
                    || !direction.precedes(last, record.key())
                    || self.unread.contains(record.key())
            };
            let outlasts = (changes + added, status)
                == (call.slot.changes.get(), call.engine.status())
                && call.state.table_changes.is_empty()
                && locked.writes_after(earlier).all(is_elsewhere);
            if outlasts {
                self.filled_at = Some((changes + added, status));
                self.filled_after_writes = locked.write_count();
                // The caller will probably write the next rows too.
                let (end, guard) = (rows.len().min(self.position + KEYS_AHEAD), call.pin());
                for next in self.position.max(self.prefetched_keys)..end {
                    table.rows.prefetch_key(rows.row(next).key, &guard);
                }
                self.prefetched_keys = end;
            }
            Ok(outlasts)
        })
    }
}
