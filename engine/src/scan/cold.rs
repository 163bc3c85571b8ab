//! A scan's place in the data files.

use pentimento_base::{Direction, Result, Span, Timestamp};
use pentimento_storage::{Cursor, StoredRow};

use crate::table::Table;
use crate::transaction::Call;

/// A cursor that is kept from one step of a scan to the next, while the files stay the same.
pub(super) struct ColdCursor {
    cursor: Cursor,
    generation: u64,
    direction: Direction,
}

impl ColdCursor {
    /// Puts `place` at the first stored row of `span`, in the present files. Since the last call,
    /// `span` may only have lost keys at the end that `direction` starts from.
    pub fn seek<'a>(
        place: &'a mut Option<Box<Self>>,
        (call, table): (&Call, &Table),
        (span, direction): (&Span, Direction),
        snapshot: Timestamp,
    ) -> Result<&'a mut Self> {
        let kept = place.take().filter(|kept| kept.direction == direction && kept.is_current(call));
        let cold = match kept {
            Some(kept) => place.insert(kept),
            None => {
                let files = call.files();
                let mut cursor = files.cursor(table.id, span, direction, snapshot);
                cursor.advance()?;
                place.insert(Box::new(Self { cursor, generation: files.generation(), direction }))
            }
        };
        let is_behind = |key: &[u8]| match direction {
            Direction::Forward => *key < *span.lo,
            Direction::Backward => !span.ends_after(key),
        };
        while cold.row().is_some_and(|row| is_behind(row.key)) {
            cold.advance()?;
        }
        Ok(cold)
    }

    /// Whether the files are still those that it reads. If so, nothing that it lacks was evicted.
    pub fn is_current(&self, call: &Call) -> bool {
        call.engine
            .storage
            .as_ref()
            .is_some_and(|storage| storage.files_generation() == self.generation)
    }

    #[inline]
    pub fn row(&self) -> Option<StoredRow<'_>> {
        self.cursor.current()
    }

    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        self.cursor.advance()
    }
}
