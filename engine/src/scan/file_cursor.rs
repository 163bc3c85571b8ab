//! A scan's place in the data files.

use std::cell::Cell;

use pentimento_base::{Direction, KeyBuf, Result, Span, TableId, Timestamp};
use pentimento_storage::{Cursor, Storage};

/// A cursor that is kept from one step of a scan to the next, while the files stay the same.
pub(super) struct FileCursor {
    pub rows: Cursor,
    generation: u64,
    direction: Direction,
}

impl FileCursor {
    /// Puts `kept` at the first stored row of `span`, in the present files. Since the last call,
    /// `span` may only have lost keys at the end that `direction` starts from.
    pub fn seek<'a>(
        kept: &'a mut Option<Box<Self>>,
        storage: &Storage,
        table: TableId,
        span: &Span,
        direction: Direction,
        snapshot: Timestamp,
    ) -> Result<&'a mut Self> {
        let cursor =
            match kept.take().filter(|it| it.direction == direction && it.is_current(storage)) {
                Some(cursor) => kept.insert(cursor),
                None => {
                    let files = storage.files_at(snapshot);
                    let mut rows = files.cursor(table, span, direction, snapshot);
                    rows.advance()?;
                    kept.insert(Box::new(Self { rows, generation: files.generation(), direction }))
                }
            };
        let is_behind = |key: &[u8]| match direction {
            Direction::Forward => *key < *span.lo,
            Direction::Backward => !span.ends_after(key),
        };
        while cursor.rows.current().is_some_and(|row| is_behind(row.key)) {
            cursor.rows.advance()?;
        }
        Ok(cursor)
    }

    /// Whether the files are still those that it reads. If so, nothing that it lacks was evicted.
    pub fn is_current(&self, storage: &Storage) -> bool {
        storage.files_generation() == self.generation || storage.is_live()
    }

    /// Passes over tombstones until `dead_rows` reaches `limit`, and gives the key that it stops at.
    pub fn next_candidate(
        &mut self,
        dead_rows: &Cell<usize>,
        limit: usize,
    ) -> Result<Option<KeyBuf>> {
        while self.rows.current().is_some_and(|row| row.value.is_none()) && dead_rows.get() < limit
        {
            dead_rows.update(|rows| rows + 1);
            self.rows.advance()?;
        }
        Ok(self.rows.current().map(|row| KeyBuf::from_slice(row.key)))
    }
}
