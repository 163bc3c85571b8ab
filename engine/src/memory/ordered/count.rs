//! Counting records where they lie, with one descent for all the leaves of a parent.
//!
//! A parent's leaves tile its span, even once it has been replaced. So a count that validates each
//! leaf in turn meets every key once.

use pentimento_base::{Direction, Span};

use super::OrderedIndex;
use super::leaf::Leaf;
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
        let (mut leaf, place) = self.descend(|it| it.child_for(&span.lo, false), guard);
        let sibling = |steps| place.sibling(steps, Direction::Forward, guard);
        let (mut total, mut last_counted) = (0, None);
        for steps in 0.. {
            let next = sibling(steps + 1);
            sibling(steps + 2).into_iter().for_each(Leaf::prefetch_records);
            let start = || if steps == 0 { leaf.positions(span).start } else { 0 };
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
