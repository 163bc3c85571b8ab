//! Merges the cursors of several files into one order: by key, and then newest first.

use std::cmp::Ordering;
use std::sync::Arc;

use pentimento_base::keys::compare;
use pentimento_base::{Direction, Result, TableId};

use crate::file::{DataFile, SectionCursor};

#[derive(Default)]
pub struct Merge {
    /// Sorted by their current versions. Files are few and one is usually far the largest, so
    /// sinking a cursor into place takes fewer comparisons than a heap would.
    #[expect(clippy::vec_box, reason = "the cursors are large, and swapped for every row")]
    cursors: Vec<Box<SectionCursor>>,
    direction: Direction,
}

#[inline]
fn order(a: &SectionCursor, b: &SectionCursor, direction: Direction) -> Ordering {
    let keys = compare(a.key(), b.key());
    (if direction == Direction::Backward { keys.reverse() } else { keys })
        .then_with(|| b.commit().cmp(&a.commit()))
}

impl Merge {
    pub fn new(
        cursors: impl Iterator<Item = Result<Option<Box<SectionCursor>>>>,
        direction: Direction,
    ) -> Result<Self> {
        let mut cursors = cursors.filter_map(Result::transpose).collect::<Result<Vec<_>>>()?;
        cursors.sort_unstable_by(|a, b| order(a, b, direction));
        Ok(Self { cursors, direction })
    }

    /// Every version of `table` in `files`, read forward without going through the block cache.
    pub fn all_versions(files: &[Arc<DataFile>], table: TableId) -> Result<Self> {
        Self::new(files.iter().map(|file| SectionCursor::stream(file, table)), Direction::Forward)
    }

    #[inline]
    pub fn first(&self) -> Option<&SectionCursor> {
        self.cursors.first().map(|cursor| &**cursor)
    }

    /// Moves past the first version.
    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        self.advance_cursor(0)
    }

    /// Moves past the first version, and all that other files have left of its key.
    #[inline]
    pub fn advance_all_files(&mut self) -> Result<()> {
        while matches!(&self.cursors[..], [first, second, ..] if compare(first.key(), second.key()).is_eq())
        {
            self.advance_cursor(1)?;
        }
        self.advance_cursor(0)
    }

    #[inline]
    fn advance_cursor(&mut self, mut place: usize) -> Result<()> {
        let Some(cursor) = self.cursors.get_mut(place) else { return Ok(()) };
        if !cursor.advance()? {
            self.cursors.remove(place);
            return Ok(());
        }
        while let [this, next, ..] = &mut self.cursors[place..]
            && order(this, next, self.direction).is_gt()
        {
            std::mem::swap(this, next);
            place += 1;
        }
        Ok(())
    }
}
