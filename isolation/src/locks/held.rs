//! The locks that one transaction holds, in the order it took them.

use std::cell::Cell;
use std::sync::Arc;

use pentimento_base::sync::fence_after_rmw;

use super::word::{State, covers};
use super::{LockWord, Locker, LockerId, RangeId, RangeKind, Row, TableLocks};
use crate::LockMode;

/// This many locks are quicker to go through than to search for.
const FEW_LOCKS: usize = 32;

/// A transaction's own list of its locks. Only [`LockManager`](super::LockManager) releases them.
#[derive(Debug)]
pub struct HeldLocks<R> {
    pub(super) locker: Arc<Locker>,
    pub(super) stack: Vec<Held<R>>,
    /// The table and id of each `Held::Range`, kept apart so that stack entries stay small.
    pub(super) ranges: Vec<(Arc<TableLocks>, RangeId)>,
    /// The table of the range that was closed last. The next range most likely reuses this clone, and
    /// so does not write a reference count that all threads share.
    pub(super) spare_table: Option<Arc<TableLocks>>,
    // The rest is for a task's call that has been interrupted, which `interruption.rs` explains.
    pub(super) phase: Cell<Phase>,
    pub(super) queued: Option<QueuedRow<R>>,
    pub(super) carried: Vec<Held<R>>,
    pub(super) carried_ranges: Vec<(Arc<TableLocks>, RangeId)>,
}

/// How far an interrupted call has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    None,
    Unwinding,
    Rerunning,
}

/// A request that stays in its queue between two runs of a call.
#[derive(Clone, Copy, Debug)]
pub(super) struct QueuedRow<R> {
    pub row: R,
    pub mode: LockMode,
    pub holds: Option<LockMode>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Held<R> {
    /// A row lock. `before` is the mode held until then, which a release goes back to.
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
    pub(super) fn new(locker: Arc<Locker>) -> Self {
        let (stack, ranges, spare_table, phase, queued, carried, carried_ranges) =
            Default::default();
        Self { locker, stack, ranges, spare_table, phase, queued, carried, carried_ranges }
    }

    /// Whether a call has been interrupted and has not ended. Locks may then be off the list.
    #[inline(always)]
    pub fn is_interrupted(&self) -> bool {
        self.phase.get() != Phase::None
    }

    /// Whether a task's request is in a queue, or its answer has not been taken.
    pub fn has_queued_request(&self) -> bool {
        self.queued.is_some()
    }

    /// Puts the carried locks of a row on the list. Returns whether there were any.
    #[inline(always)]
    pub fn adopt(&mut self, word: &LockWord) -> bool {
        self.is_interrupted() && self.adopt_carried(word.address())
    }

    #[cold]
    fn adopt_carried(&mut self, address: usize) -> bool {
        assert!(self.queued.is_none(), "a call that is unwinding takes no more locks");
        let is_of_row = |it: &mut Held<R>| matches!(it, Held::Row { row, .. } if row.word().address() == address);
        let count = self.stack.len();
        self.stack.extend(self.carried.extract_if(.., is_of_row));
        self.stack.len() > count
    }

    /// The locker that holds these locks.
    #[inline]
    pub fn locker(&self) -> &Arc<Locker> {
        &self.locker
    }

    /// That locker's id.
    #[inline]
    pub fn id(&self) -> LockerId {
        self.locker.id
    }

    /// Whether the transaction holds no lock.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.stack.is_empty()
    }

    /// How many locks the transaction has taken, upgrades included.
    pub fn count(&self) -> usize {
        self.stack.len()
    }

    /// Gives back the room that the list has to spare.
    pub fn shrink_to_fit(&mut self) {
        self.stack.shrink_to_fit();
    }

    /// The current end of the list, to release back to later.
    #[inline]
    pub fn mark(&self) -> LockMark {
        LockMark(self.stack.len())
    }

    /// Starts a range lock that covers nothing, to be grown by [`TableLocks::grow`].
    pub fn open_range(&mut self, table: &Arc<TableLocks>, kind: RangeKind) -> RangeId {
        let range = table.open(self.id(), kind);
        let spare = self.spare_table.take().filter(|spare| Arc::ptr_eq(spare, table));
        self.ranges.push((spare.unwrap_or_else(|| Arc::clone(table)), range));
        self.stack.push(Held::Range);
        range
    }

    /// Whether this transaction's range lock in `mode` may grow over a row. It may if it holds the
    /// row already, or if the row has no conflicting holder and no queue to overtake.
    #[inline]
    pub fn may_cover(&self, word: &LockWord, mode: LockMode) -> bool {
        let state = word.load();
        let is_free = state.owner().is_none()
            && !state.is_contended()
            && (mode == LockMode::Shared || state.shares() == 0);
        is_free || covers(self.holds(word, state), mode)
    }

    /// Whether the transaction holds the row, in either mode.
    pub fn holds_row(&self, word: &LockWord) -> bool {
        self.holds(word, word.load()).is_some()
    }

    /// Whether one of the transaction's range or predicate locks covers `key`.
    pub fn covers_key(&self, table: &Arc<TableLocks>, key: &[u8]) -> bool {
        match self.ranges.len() + self.carried_ranges.len() {
            0 => false,
            1..=FEW_LOCKS => {
                let all = self.ranges.iter().chain(&self.carried_ranges);
                let own = all.filter(|(of, _)| Arc::ptr_eq(of, table));
                table.any_covers(own.map(|(_, range)| *range), key)
            }
            _ => table.is_covered_by(key, self.id()),
        }
    }

    /// Whether another transaction may be waiting for one of these locks.
    pub(super) fn may_be_awaited(&self) -> bool {
        let is_awaited = |held: &Held<R>| match held {
            Held::Row { row, .. } => row.word().load().is_contended(),
            Held::Range => true,
        };
        self.stack.len() > FEW_LOCKS || self.stack.iter().chain(&self.carried).any(is_awaited)
    }

    /// Takes a row in `mode` by changing its word from `from` to `to`, and then fences. Returns
    /// false if the word was no longer `from`.
    #[inline(always)]
    pub(super) fn take(&self, word: &LockWord, from: State, to: State, mode: LockMode) -> bool {
        // The list stays locked across the change, so a waiter that sees the word's count rise also
        // finds the row in the list.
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

    /// The mode in which this transaction holds a row whose word reads `state`.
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
