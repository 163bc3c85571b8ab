//! Reading ahead for a scan that takes no locks: a leaf's worth of rows at a time, merged with the
//! data files if the table is not wholly in memory.

use pentimento_base::{Direction, Result, Span};

use super::Progress;
use super::buffer::Buffer;
use super::cold::ColdCursor;
use crate::snapshots::View;
use crate::table::{Phase, Table};
use crate::transaction::Call;

impl Progress {
    /// Fills `rows`, perhaps with none, from the start of `remaining`, and sets `unread`.
    pub(super) fn read_ahead(
        &mut self,
        (call, table): (&Call, &Table),
        view: View,
        rows: &mut Buffer,
    ) -> Result<()> {
        let residency = table.residency();
        self.unread.clone_from(&self.remaining);
        if !residency.is(Phase::Partial) {
            self.read_memory((call, table), view, false, rows);
        } else {
            let mut warm = Buffer::reuse();
            self.read_memory((call, table), view, true, &mut warm);
            // Only now, so that the files hold whatever was evicted before memory was read.
            self.merge_with_files((call, table), view, &warm, rows)?;
            warm.recycle();
        }
        if matches!(view, View::Newest) && rows.len() > 0 {
            // A dirty read must also see what is written after the row by the time it gets there.
            self.unread.clone_from(&self.remaining);
            self.unread.skip_through(rows.row(rows.len() - 1).key, self.direction);
        }
        if table.residency() != residency {
            rows.clear();
            self.cold = None;
            self.unread.clone_from(&self.remaining);
        }
        call.check_table(table)
    }

    #[inline]
    fn read_memory(
        &mut self,
        (call, table): (&Call, &Table),
        view: View,
        tombstones: bool,
        rows: &mut Buffer,
    ) {
        let guard = call.pin();
        table.rows.read((&mut self.unread, self.direction), self.batch_rows, &guard, |record| {
            if let Some(version) = call.engine.snapshots.visible(record, view)
                && (tombstones || !version.is_tombstone())
            {
                rows.push(record.key(), version.value());
            }
        });
    }

    /// `warm` is all that memory shows of `remaining`, short of `unread`.
    fn merge_with_files(
        &mut self,
        at: (&Call, &Table),
        view: View,
        warm: &Buffer,
        rows: &mut Buffer,
    ) -> Result<()> {
        let direction: Direction = self.direction;
        let cold =
            ColdCursor::seek(&mut self.cold, at, (&self.remaining, direction), view.snapshot())?;
        let mut next_warm = 0;
        while rows.len() < self.batch_rows && !rows.is_full() {
            let warm_key = (next_warm < warm.len()).then(|| warm.row(next_warm).key);
            let stored = cold.row().filter(|row| !self.unread.contains(row.key));
            match (warm_key, stored) {
                (None, None) => return Ok(()),
                (_, Some(row)) if warm_key.is_none_or(|key| direction.precedes(row.key, key)) => {
                    row.value.inspect(|value| rows.push_copy(row.key, value));
                    cold.advance()?;
                }
                (_, stored) => {
                    rows.push_from(warm, next_warm);
                    next_warm += 1;
                    if stored.map(|row| row.key) == warm_key {
                        cold.advance()?;
                    }
                }
            }
        }
        self.unread = Span::clone(&self.remaining);
        self.unread.skip_through(rows.row(rows.len() - 1).key, direction);
        Ok(())
    }
}
