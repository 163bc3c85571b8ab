//! Reading ahead for a scan that takes no locks: a leaf's worth of rows at a time, merged with the
//! data files if the table is partial.

use pentimento_base::{Result, TableId};
use pentimento_storage::Storage;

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
        // The files may have rows between those in memory, so this search never counts as a find.
        let search = |is_partial| -> Option<()> {
            self.read_memory(call, table, view, is_partial, rows);
            None
        };
        if let Lookup::TryFiles(storage) = call.search_memory(table, search) {
            let mut in_memory = Buffer::reuse();
            std::mem::swap(rows, &mut in_memory);
            self.merge_with_files(storage, table.id, view, &in_memory, rows)?;
            in_memory.recycle();
        }
        // A dirty read must also see what is written after the row by the time it gets there.
        if matches!(view, View::Newest) && rows.len() > 0 {
            self.leave_unread_after(rows);
        }
        call.check_table(table)
    }

    /// A partial table's tombstones are read too, because they hide rows of the files.
    #[inline]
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
        table.rows.read(&mut self.unread, self.direction, self.batch_rows, &call.pin(), |record| {
            if let Some(version) = call.engine.snapshots.visible(record, view)
                && (is_partial || !version.is_tombstone())
            {
                rows.push(record.key(), version.value());
            }
        });
    }

    /// `in_memory` is all that memory shows of `remaining`, short of `unread`. Its rows win over
    /// those of the files with the same key.
    fn merge_with_files(
        &mut self,
        storage: &Storage,
        table: TableId,
        view: View,
        in_memory: &Buffer,
        rows: &mut Buffer,
    ) -> Result<()> {
        let (kept, direction, mut next) = (&mut self.file_cursor, self.direction, 0);
        let (span, snapshot) = (&self.remaining, view.snapshot());
        let files = &mut FileCursor::seek(kept, storage, table, span, direction, snapshot)?.rows;
        while rows.len() < self.batch_rows && !rows.is_full() {
            let memory_key = (next < in_memory.len()).then(|| in_memory.row(next).key);
            match (memory_key, files.current().filter(|row| !self.unread.contains(row.key))) {
                (None, None) => return Ok(()),
                (_, Some(row)) if memory_key.is_none_or(|key| direction.precedes(row.key, key)) => {
                    row.value.inspect(|value| rows.push_copy(row.key, value));
                    files.advance()?;
                }
                (_, stored) => {
                    rows.push_from(in_memory, next);
                    next += 1;
                    if stored.map(|row| row.key) == memory_key {
                        files.advance()?;
                    }
                }
            }
        }
        self.leave_unread_after(rows);
        Ok(())
    }

    fn leave_unread_after(&mut self, rows: &Buffer) {
        self.unread.clone_from(&self.remaining);
        self.unread.skip_through(rows.row(rows.len() - 1).key, self.direction);
    }
}
