//! Counting a table's rows, with the protection of a scan of them all, and without copying a value.

use std::sync::Arc;

use pentimento_base::{Direction, KeyBuf, Result, Span};
use pentimento_isolation::detector::Read;
use pentimento_isolation::{LockMode, ReadRule};

use super::file_cursor::FileCursor;
use crate::memory::{BatchSize, Records, Table};
use crate::snapshots::View;
use crate::transaction::{Call, Lookup, Transaction, errors};

const LEAVES_PER_PIN: usize = if cfg!(loom) { 1 } else { 64 };

impl Transaction {
    /// How many rows the table has.
    pub fn count(&self, table: &Arc<Table>) -> Result<u64> {
        let count = |table: &_| self.handle.call(|call| call.count(table));
        if let Some(rows) = self.handle.on_generation(table, count)? {
            return Ok(rows);
        }
        let (mut scan, mut rows) = (self.scan(table, Span::default(), None), 0);
        while scan.next_row(Direction::Forward)?.is_some() {
            rows += 1;
        }
        Ok(rows)
    }
}

impl Call<'_> {
    /// `None` at a level that locks each row by itself, which only a scan does.
    fn count(&mut self, table: &Arc<Table>) -> Result<Option<u64>> {
        self.check_table(table)?;
        let counted = match self.state.settings.rule {
            ReadRule::LockRows => return Ok(None),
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
    /// while the view sees every commit, so it gives `None` once there is a later one.
    fn count_records(&self, table: &Table, unread: &mut Span, view: View) -> Option<u64> {
        let (snapshots, guard, mut rows) = (&self.engine.snapshots, self.pin(), 0);
        let sees_every_commit = || (snapshots.now() <= view.snapshot()).then_some(());
        sees_every_commit()?;
        let (mut arrived, mut arriving) = (&mut Records::new(), &mut Records::new());
        for leaf in 0..=LEAVES_PER_PIN {
            arriving.clear();
            if leaf < LEAVES_PER_PIN && !unread.is_empty() {
                table.rows.take_leaf(unread, arriving, &guard);
            }
            let mut to_prefetch = arriving.iter();
            for &record in arrived.iter() {
                to_prefetch.next().inspect(|it| it.prefetch_header());
                let is_present = record.has_committed_value()
                    || snapshots.visible(record, view).is_some_and(|it| !it.is_tombstone());
                rows += u64::from(is_present);
            }
            to_prefetch.for_each(|it| it.prefetch_header());
            std::mem::swap(&mut arrived, &mut arriving);
        }
        sees_every_commit().map(|()| rows)
    }

    fn count_at(&self, table: &Table, view: View) -> Result<u64> {
        let (mut unread, mut rows, mut cursor) = (Span::default(), 0, None);
        // The keys of one leaf that memory has a version of, if the table is partial.
        let mut in_memory = Vec::<KeyBuf>::new();
        while !unread.is_empty() {
            let (start, mut present) = (unread.clone(), 0);
            let search = |is_partial: bool| -> Option<()> {
                (unread, present) = (start.clone(), 0);
                if !is_partial && let Some(rows) = self.count_records(table, &mut unread, view) {
                    present = rows;
                    return None;
                }
                unread.clone_from(&start);
                in_memory.clear();
                let (size, guard) = (BatchSize::WHOLE_LEAF, self.pin());
                table.rows.read(&mut unread, Direction::Forward, size, 0, &guard, |record| {
                    if let Some(version) = self.engine.snapshots.visible(record, view) {
                        present += u64::from(!version.is_tombstone());
                        in_memory.extend(is_partial.then(|| KeyBuf::from_slice(record.key())));
                    }
                });
                None
            };
            if let Lookup::TryFiles(storage) = self.search_memory(table, search) {
                let (id, forward, at) = (table.id, Direction::Forward, view.snapshot());
                let files =
                    &mut FileCursor::seek(&mut cursor, storage, id, &start, forward, at)?.rows;
                let mut hidden = in_memory.iter().peekable();
                while let Some(row) = files.current().filter(|row| !unread.contains(row.key)) {
                    while hidden.next_if(|key| key[..] < *row.key).is_some() {}
                    let is_hidden = hidden.peek().is_some_and(|key| key[..] == *row.key);
                    present += u64::from(row.value.is_some() && !is_hidden);
                    files.advance()?;
                }
            }
            rows += present;
            self.check_table_at(table, view.snapshot())?;
            if self.state.settings.is_overdue() {
                return Err(errors::timed_out(self.id()));
            }
        }
        Ok(rows)
    }
}
