//! Counting a table's rows, with the protection of a scan of them all, and without copying a value.

use std::sync::Arc;

use pentimento_base::{Direction, KeyBuf, Result, Span};
use pentimento_isolation::detector::Read;
use pentimento_isolation::{LockMode, ReadRule};
use pentimento_storage::AccessPattern;

use super::file_cursor::FileCursor;
use crate::memory::{BatchSize, Table};
use crate::snapshots::View;
use crate::transaction::{Call, Lookup, Transaction, errors};

impl Transaction {
    /// How many rows the table has.
    pub fn count(&self, table: &Arc<Table>) -> Result<u64> {
        let count = |table: &_| self.handle.call(|call| call.count(table));
        if let Some(rows) = self.handle.on_generation(table, count)? {
            return Ok(rows);
        }
        self.count_by_scan(table)
    }

    fn count_by_scan(&self, table: &Arc<Table>) -> Result<u64> {
        self.with_scan(
            |tx| tx.scan(table, Span::default(), None),
            |scan, rows| {
                while scan.next_row(Direction::Forward)?.is_some() {
                    *rows += 1;
                }
                Ok(*rows)
            },
        )
    }
}

impl Call<'_> {
    /// `None` if it takes a scan: to lock each row by itself, or for a task to go on after each of
    /// many reads of the files.
    fn count(&mut self, table: &Arc<Table>) -> Result<Option<u64>> {
        self.check_table(table)?;
        let counted = match self.state.settings.rule {
            ReadRule::LockRows => return Ok(None),
            _ if self.is_tasks() && table.is_partial() => return Ok(None),
            ReadRule::Dirty => self.count_at(table, View::Newest),
            ReadRule::LockPredicates => {
                self.lock_range(table, Span::default(), LockMode::Shared)?;
                self.count_at(table, View::Newest)
            }
            ReadRule::Snapshot | ReadRule::TrackedSnapshot => {
                self.track(Read::Span(table.id, &Span::default()))?;
                self.count_at(table, self.own_view())
            }
            ReadRule::FreshSnapshot => {
                let snapshot = self.engine.snapshots.register(self.slot, false);
                let counted = self.count_at(table, View::At(snapshot, self.slot.id));
                self.slot.end_snapshot();
                counted
            }
        };
        counted.map(Some)
    }

    /// Counts the rows in some leaves at the start of `unread`, and takes those keys out of it. It
    /// seldom looks at a version, which would be a second cache miss for each row. That works only
    /// while the view sees every commit, so it gives `None` once there is a later one, and if a
    /// writer is in the way.
    fn count_records(&self, table: &Table, unread: &mut Span, view: View) -> Option<u64> {
        let (snapshots, guard) = (&self.engine.snapshots, self.pin());
        let sees_every_commit = || (snapshots.now() <= view.snapshot()).then_some(());
        sees_every_commit()?;
        let rows = table.rows.count(unread, &guard, |record| {
            record.has_committed_value()
                || snapshots.visible(record, view).is_some_and(|it| !it.is_tombstone())
        })?;
        sees_every_commit().map(|()| rows as u64)
    }

    fn count_at(&mut self, table: &Arc<Table>, view: View) -> Result<u64> {
        let (mut unread, mut rows, mut cursor) = (Span::default(), 0, None);
        while !unread.is_empty() {
            let count = || self.count_some(table, &mut unread, view, &mut cursor);
            let present = self.with_files(AccessPattern::Scan, count)?;
            if present == 0 && !unread.is_empty() {
                self.pass_dead_run(table, &mut unread, view.snapshot())?;
                cursor = None;
            }
            rows += present;
            self.check_table_at(table, view.snapshot())?;
            if self.state.settings.is_overdue() {
                return Err(errors::timed_out(self.id()));
            }
        }
        Ok(rows)
    }

    /// Counts the rows at the start of `unread`, and takes their keys out of it. It stops soon in a
    /// long run of dead rows.
    fn count_some(
        &self,
        table: &Table,
        unread: &mut Span,
        view: View,
        cursor: &mut Option<Box<FileCursor>>,
    ) -> Result<u64> {
        let (start, mut present) = (unread.clone(), 0);
        // If the table is partial: the keys of one leaf that memory has a version of, and whether
        // that is a value.
        let mut in_memory = Vec::<(KeyBuf, bool)>::new();
        let search = |is_partial: bool| -> Option<()> {
            (*unread, present) = (start.clone(), 0);
            if !is_partial && let Some(rows) = self.count_records(table, unread, view) {
                present = rows;
                return None;
            }
            unread.clone_from(&start);
            in_memory.clear();
            let (size, guard) = (BatchSize::WHOLE_LEAF, self.pin());
            table.rows.read(unread, Direction::Forward, size, 0, &guard, |record| {
                if let Some(version) = self.engine.snapshots.visible(record, view) {
                    let is_value = !version.is_tombstone();
                    present += u64::from(is_value);
                    let key = is_partial.then(|| KeyBuf::from_slice(record.key()));
                    in_memory.extend(key.map(|key| (key, is_value)));
                }
            });
            None
        };
        let Lookup::TryFiles(storage) = self.search_memory(table, search) else {
            return Ok(present);
        };
        let (id, forward, at) = (table.id, Direction::Forward, view.snapshot());
        let files = &mut FileCursor::seek(cursor, storage, id, &start, forward, at)?.rows;
        let (mut later, mut dead_rows) = (in_memory.iter().peekable(), 0);
        while let Some(row) = files.current().filter(|row| !unread.contains(row.key)) {
            while later.next_if(|(key, _)| key[..] < *row.key).is_some() {}
            let is_hidden = later.next_if(|(key, _)| key[..] == *row.key).is_some();
            present += u64::from(row.value.is_some() && !is_hidden);
            dead_rows = if row.value.is_some() { 0 } else { dead_rows + 1 };
            if dead_rows >= 2 * self.engine.options.long_run_rows {
                unread.clone_from(&start);
                unread.skip_through(row.key, forward);
                return Ok(present - later.filter(|(_, is_value)| *is_value).count() as u64);
            }
            files.advance()?;
        }
        Ok(present)
    }
}
