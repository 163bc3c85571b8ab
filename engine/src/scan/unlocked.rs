//! Reading ahead for a scan that takes no locks: a batch of rows at a time, merged with the data
//! files if the table is partial.

use pentimento_base::{Result, TableId, Timestamp};
use pentimento_storage::{AccessPattern, Storage};

use super::ScanState;
use super::buffer::Buffer;
use super::file_cursor::FileCursor;
use crate::memory::Table;
use crate::snapshots::View;
use crate::transaction::{Call, Lookup};

impl ScanState {
    /// Fills `rows`, perhaps with none, from the start of `remaining`, and sets `unread`.
    pub(super) fn read_batch(
        &mut self,
        call: &Call,
        table: &Table,
        view: View,
        rows: &mut Buffer,
    ) -> Result<()> {
        self.read_memory_and_files(call, table, view, view.snapshot(), rows)?;
        // A dirty read must also see what is written after the row by the time it gets there.
        if matches!(view, View::Newest) && rows.len() > 0 {
            self.leave_unread_after(rows);
        }
        call.check_table_at(table, view.snapshot())
    }

    /// Reads memory as `view` sees it, and merges that with the files as of `files_at`.
    #[inline]
    pub(super) fn read_memory_and_files(
        &mut self,
        call: &Call,
        table: &Table,
        view: View,
        files_at: Timestamp,
        rows: &mut Buffer,
    ) -> Result<()> {
        // The files may have rows between those in memory, so this search never counts as a find.
        let search = |is_partial| -> Option<()> {
            self.read_memory(call, table, view, is_partial, rows);
            None
        };
        if let Lookup::TryFiles(storage) = call.search_memory(table, search) {
            let mut in_memory = Buffer::reuse();
            std::mem::swap(rows, &mut in_memory);
            // Records with no version for this reader are dead only if the files have none either.
            let unseen = call.dead_rows.take();
            let merge =
                || self.merge_with_files(call, storage, table.id, files_at, &in_memory, rows);
            call.with_files(AccessPattern::Scan, merge)?;
            call.dead_rows.update(|dead| dead + if rows.len() == 0 { unseen } else { 0 });
            in_memory.recycle();
        }
        Ok(())
    }

    /// A partial table's tombstones are read too, because they hide rows of the files.
    #[inline(never)]
    fn read_memory(
        &mut self,
        call: &Call,
        table: &Table,
        view: View,
        is_partial: bool,
        rows: &mut Buffer,
    ) {
        rows.clear();
        self.unread.clone_from(&self.remaining);
        let (snapshots, guard, mut size) = (&call.engine.snapshots, call.pin(), self.batch);
        let value_bytes = call.state.last_length_in(table.id).get();
        loop {
            size.rows -= table.rows.read(
                &mut self.unread,
                self.direction,
                size,
                value_bytes,
                &guard,
                |record| match snapshots.visible(record, view) {
                    Some(it) if is_partial || !it.is_tombstone() => {
                        rows.push(record.key(), it.value())
                    }
                    _ => {
                        std::hint::cold_path();
                        call.dead_rows.update(|dead| dead + usize::from(rows.len() == 0));
                    }
                },
            );
            if size.rows == 0 || rows.len() == 0 || rows.is_full() || self.unread.is_empty() {
                break;
            }
        }
        if let Some(last) = rows.len().checked_sub(1).map(|last| rows.row(last)) {
            let copied_bytes = if last.shared.is_none() { last.value.len() } else { 0 };
            call.state.last_length_in(table.id).set(copied_bytes);
        }
    }

    /// `in_memory` is all that memory shows of `remaining`, short of `unread`. Its rows win over
    /// those of the files with the same key.
    fn merge_with_files(
        &mut self,
        call: &Call,
        storage: &Storage,
        table: TableId,
        snapshot: Timestamp,
        in_memory: &Buffer,
        rows: &mut Buffer,
    ) -> Result<()> {
        let (kept, direction, mut next) = (&mut self.file_cursor, self.direction, 0);
        let span = &self.remaining;
        let files = &mut FileCursor::seek(kept, storage, table, span, direction, snapshot)?.rows;
        let mut run = 0;
        while rows.len() < self.batch.rows && !rows.is_full() {
            let memory_key = (next < in_memory.len()).then(|| in_memory.row(next).key);
            let stored = files.current().filter(|row| !self.unread.contains(row.key));
            let (key, is_in_memory) = match (memory_key, stored) {
                (_, Some(row)) if memory_key.is_none_or(|key| direction.precedes(row.key, key)) => {
                    // This is the common case: a live row of the files, after the batch's first.
                    if let Some(value) = row.value.filter(|_| rows.len() > 0) {
                        rows.push_copy(row.key, value);
                        files.take_unseen();
                        files.advance()?;
                        continue;
                    }
                    (row.key, false)
                }
                (Some(key), _) => (key, true),
                (None, _) => break,
            };
            let (is_first, is_stored) =
                (rows.len() == 0, stored.is_some_and(|row| !is_in_memory || row.key == key));
            match stored.and_then(|row| row.value) {
                _ if is_in_memory && !in_memory.is_tombstone(next) => {
                    rows.push_from(in_memory, next)
                }
                Some(value) if !is_in_memory => rows.push_copy(key, value),
                _ => {
                    run += 1;
                    call.dead_rows.update(|dead| dead + usize::from(is_first));
                    if run >= 2 * call.engine.options.long_run_rows {
                        self.unread.clone_from(&self.remaining);
                        self.unread.skip_through(key, direction);
                        return Ok(());
                    }
                }
            }
            next += usize::from(is_in_memory);
            let unseen = files.take_unseen();
            if is_first {
                call.dead_rows.update(|dead| dead + unseen);
            }
            if is_stored {
                files.advance()?;
            }
        }
        if rows.len() == 0 {
            call.dead_rows.update(|dead| dead + files.take_unseen());
        } else if rows.len() >= self.batch.rows || rows.is_full() {
            self.leave_unread_after(rows);
        }
        Ok(())
    }

    pub(super) fn leave_unread_after(&mut self, rows: &Buffer) {
        self.unread.clone_from(&self.remaining);
        self.unread.skip_through(rows.row(rows.len() - 1).key, self.direction);
    }
}
