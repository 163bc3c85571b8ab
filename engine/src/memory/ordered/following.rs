//! Where a scan stands after it has taken some records, and which it will probably meet next.

use std::ops::Range;

use pentimento_base::{Direction, Span};

use super::leaf::Leaf;
use super::{LOOKAHEAD, Place, Records};
use crate::memory::{Guard, Record};

/// A place in a leaf. The records beyond it are read without heeding writers, so they may be wrong,
/// and are good only for prefetching.
pub(in crate::memory) struct Following<'g> {
    pub(super) leaf: &'g Leaf,
    /// The positions in the leaf that the scan wants, and has not taken.
    pub(super) positions: Range<usize>,
    /// The leaf's place, if the scan may go on beyond the leaf.
    pub(super) place: Option<Place<'g>>,
    pub(super) direction: Direction,
    pub(super) guard: &'g Guard<'g>,
}

impl<'g> Following<'g> {
    /// Takes out of `span` the keys that the scan passed to get the records `taken`. There may be
    /// such keys even if there is no record.
    #[inline(always)]
    pub fn advance(&self, span: &mut Span, taken: &[Record]) {
        match taken.last().filter(|_| !self.positions.is_empty()) {
            Some(last) => span.skip_through(last.key(), self.direction),
            None => span.skip_past(&self.leaf.span, self.direction),
        }
    }

    /// The leaf that is this many steps further on, if it has the same parent.
    #[inline]
    fn neighbour(&self, steps: usize) -> Option<&'g Leaf> {
        self.place?.sibling(steps, self.direction, self.guard)
    }

    /// Adds the first few of the next `wanted` records to `out`, and starts loading the leaves that
    /// have the others.
    #[inline]
    pub fn add_to(&self, out: &mut Records<'g>, wanted: usize) {
        let (count, direction) = (wanted.min(LOOKAHEAD), self.direction);
        let missing = count - self.leaf.copy_records(&self.positions, direction, count, out);
        let Some(next) = self.neighbour(1).filter(|_| self.positions.len() < wanted) else {
            return;
        };
        next.prefetch_records();
        if missing > 0 {
            next.copy_records(&(0..next.len()), direction, missing, out);
            let further = self.neighbour(2).filter(|_| self.positions.len() + next.len() < wanted);
            further.into_iter().for_each(Leaf::prefetch_records);
        }
    }
}
