//! Merges the cursors of several files into one order: by key, and then newest first.

use std::cmp::Ordering;
use std::sync::Arc;

use pentimento_base::{Direction, Result, TableId, keys};

use crate::file::{DataFile, SectionCursor};

#[derive(Default)]
pub struct Merge {
    /// Sorted by their current versions. Files are few and one is usually far the largest, so
    /// sinking a cursor into place takes fewer comparisons than a heap would.
    inputs: Vec<Input>,
    direction: Direction,
}

struct Input {
    /// The start of the cursor's key, inverted if it goes backward. It settles most comparisons.
    prefix: u128,
    cursor: Box<SectionCursor>,
}

impl Input {
    #[inline]
    fn prefix_of(cursor: &SectionCursor, direction: Direction) -> u128 {
        let prefix = keys::long_prefix(cursor.key());
        if direction == Direction::Backward { !prefix } else { prefix }
    }

    #[inline]
    fn order(&self, other: &Self, direction: Direction) -> Ordering {
        self.prefix.cmp(&other.prefix).then_with(|| {
            let (a, b) = (&self.cursor, &other.cursor);
            let keys = keys::compare(a.key(), b.key());
            (if direction == Direction::Backward { keys.reverse() } else { keys })
                .then_with(|| b.commit().cmp(&a.commit()))
        })
    }

    #[inline]
    fn has_same_key(&self, other: &Self) -> bool {
        self.prefix == other.prefix && keys::equal(self.cursor.key(), other.cursor.key())
    }
}

impl Merge {
    pub fn new(
        cursors: impl Iterator<Item = Result<Option<Box<SectionCursor>>>>,
        direction: Direction,
    ) -> Result<Self> {
        let input = |cursor: Box<_>| Input { prefix: Input::prefix_of(&cursor, direction), cursor };
        let inputs = cursors.filter_map(Result::transpose).map(|cursor| cursor.map(input));
        let mut inputs = inputs.collect::<Result<Vec<_>>>()?;
        inputs.sort_unstable_by(|a, b| a.order(b, direction));
        Ok(Self { inputs, direction })
    }

    /// Every version of `table` in `files`, read forward without going through the block cache.
    pub fn all_versions(files: &[Arc<DataFile>], table: TableId) -> Result<Self> {
        Self::new(files.iter().map(|file| SectionCursor::stream(file, table)), Direction::Forward)
    }

    #[inline]
    pub fn first(&self) -> Option<&SectionCursor> {
        self.inputs.first().map(|input| &*input.cursor)
    }

    /// Moves past the first version.
    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        self.advance_cursor(0)
    }

    /// Moves past the first version, and all that other files have left of its key.
    #[inline]
    pub fn advance_all_files(&mut self) -> Result<()> {
        while matches!(&self.inputs[..], [first, second, ..] if first.has_same_key(second)) {
            self.advance_cursor(1)?;
        }
        self.advance_cursor(0)
    }

    #[inline]
    fn advance_cursor(&mut self, place: usize) -> Result<()> {
        let [this, later @ ..] = &mut self.inputs[place..] else { return Ok(()) };
        if !this.cursor.advance()? {
            self.inputs.remove(place);
            return Ok(());
        }
        this.prefix = Input::prefix_of(&this.cursor, self.direction);
        let mut this = this;
        for next in later {
            if this.order(next, self.direction).is_le() {
                break;
            }
            std::mem::swap(this, next);
            this = next;
        }
        Ok(())
    }
}
