//! The locks that one transaction holds, in the order it took them.

use std::sync::Arc;

use pentimento_base::sync::fence_after_rmw;

use super::word::State;
use super::{LockWord, Locker, LockerId, RangeId, RangeKind, Row, TableLocks};
use crate::LockMode;

/// A transaction's own list of its locks. Only [`LockManager`](super::LockManager) releases them.
#[derive(Debug)]
pub struct HeldLocks<R> {
    pub(super) locker: Arc<Locker>,
    pub(super) stack: Vec<Held<R>>,
    /// The tables and names of the `Held::Range` entries, kept apart so that the stack stays small.
    pub(super) ranges: Vec<(Arc<TableLocks>, RangeId)>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Held<R> {
    /// `before` is how the row was held until then.
    Row {
        row: R,
        before: Option<LockMode>,
    },
    Range,
}

/// A point in a transaction's list of locks, to release back to. The default is the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LockMark(pub(super) usize);

impl<R: Row> HeldLocks<R> {
    /// An empty list for `locker`.
    pub fn new(locker: Arc<Locker>) -> Self {
        Self { locker, stack: Vec::new(), ranges: Vec::new() }
    }

    /// Whose locks these are.
    #[inline]
    pub fn id(&self) -> LockerId {
        self.locker.id
    }

    /// Whether it holds nothing.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.stack.is_empty()
    }

    /// How many locks it has taken, upgrades included.
    pub fn count(&self) -> usize {
        self.stack.len()
    }

    /// The present point.
    #[inline]
    pub fn mark(&self) -> LockMark {
        LockMark(self.stack.len())
    }

    /// Starts a range lock that covers nothing, to be grown by [`TableLocks::grow`].
    pub fn open_range(&mut self, table: &Arc<TableLocks>, kind: RangeKind) -> RangeId {
        let range = table.open(self.id(), kind);
        self.ranges.push((Arc::clone(table), range));
        self.stack.push(Held::Range);
        range
    }

    /// Whether a range held in `mode` may grow over this row: nobody else holds it in a way that
    /// conflicts, and nobody would be overtaken.
    #[inline]
    pub fn may_cover(&self, word: &LockWord, mode: LockMode) -> bool {
        let state = word.load();
        let unopposed = state.owner().is_none()
            && !state.is_contended()
            && (mode == LockMode::Shared || state.shares() == 0);
        unopposed || covers(self.holds(word, state), mode)
    }

    /// Changes a word to a state that gives this transaction `mode`, and fences. Fails if it has moved.
    #[inline(always)]
    pub(super) fn take(&self, word: &LockWord, (from, to): (State, State), mode: LockMode) -> bool {
        // The list and the count change together, as a waiter that reads both sees them.
        let mut shared = (mode == LockMode::Shared).then(|| self.locker.shared.lock());
        let taken = word.replace(from, to);
        if taken {
            fence_after_rmw();
            if let Some(shared) = &mut shared {
                shared.insert(word.address());
            }
        }
        taken
    }

    #[inline]
    pub(super) fn holds(&self, word: &LockWord, state: State) -> Option<LockMode> {
        if state.owner() == Some(self.id()) {
            Some(LockMode::Exclusive)
        } else if state.shares() > 0 && self.locker.shared.lock().contains(word.address()) {
            Some(LockMode::Shared)
        } else {
            None
        }
    }
}

/// Whether holding a row as `holds` already gives `mode`.
#[inline]
pub(super) fn covers(holds: Option<LockMode>, mode: LockMode) -> bool {
    holds == Some(LockMode::Exclusive) || holds == Some(mode)
}
