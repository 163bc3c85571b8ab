//! Counting records where they lie, with one descent for all the leaves of a parent.
//!
//! A parent's leaves tile its span, even once it has been replaced. So a count that validates each
//! leaf in turn meets every key once.

use pentimento_base::{Direction, Span};

use super::leaf::Leaf;
use super::{OrderedIndex, as_leaf};
use crate::memory::{Guard, Record};

impl OrderedIndex {
    /// Counts the records that `counts` accepts in some leaves at the start of `span`, which has no
    /// end, and takes those leaves' keys out of it. It stops after a leaf with none, and before one
    /// that a writer disturbs. If that is the first, it gives `None`.
    #[inline]
    pub fn count<'g>(
        &'g self,
        span: &mut Span,
        guard: &'g Guard,
        counts: impl Fn(Record<'g>) -> bool,
    ) -> Option<usize> {
        debug_assert!(span.hi.is_none());
        let (mut leaf, (parent, first)) = self.descend(|it| it.child_for(&span.lo, false), guard);
        // SAFETY: it has the same parent as a leaf.
        let sibling = |at| (at < parent.len()).then(|| unsafe { as_leaf(parent.child(at), guard) });
        let (mut total, mut last_counted) = (0, None);
        for index in first.. {
            let next = sibling(index + 1);
            sibling(index + 2).into_iter().for_each(Leaf::prefetch_records);
            let start = || if index == first { leaf.positions(span).start } else { 0 };
            let Some(count) = leaf.read(|| leaf.count(start(), next.unwrap_or(leaf), &counts))
            else {
                break;
            };
            (total, last_counted) = (total + count, Some(leaf));
            let Some(next) = next.filter(|_| count > 0) else { break };
            leaf = next;
        }
        span.skip_past(&last_counted?.span, Direction::Forward);
        Some(total)
    }
}
