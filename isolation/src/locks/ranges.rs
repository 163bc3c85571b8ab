//! The range and predicate locks of one table, as they are under its mutex.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use pentimento_base::{KeyBuf, Span};

use super::LockerId;
use super::empty_spans::EmptySpans;
use super::interval_tree::{IntervalTree, Label};
use super::read_ahead::ReadAhead;
use crate::{LockMode, Predicate};

/// What a range lock blocks.
#[derive(Clone, Debug)]
pub enum RangeKind {
    /// Every lock, on a row or a range, that conflicts with this mode.
    Keys(LockMode),
    /// Writes whose new value matches.
    Matching(Predicate),
}

pub(super) const SHARED: u8 = 1 << 0;
pub(super) const EXCLUSIVE: u8 = 1 << 1;
pub(super) const MATCHING: u8 = 1 << 2;
/// These two are no kinds of lock, but say what else there is under the mutex.
pub(super) const EMPTY_SPANS: u8 = 1 << 3;
pub(super) const ANNOUNCED_WRITES: u8 = 1 << 4;

impl RangeKind {
    fn bit(&self) -> u8 {
        match self {
            Self::Keys(LockMode::Shared) => SHARED,
            Self::Keys(LockMode::Exclusive) => EXCLUSIVE,
            Self::Matching(_) => MATCHING,
        }
    }
}

/// The kinds of range that conflict with a lock in `mode`.
#[inline]
pub(super) fn conflicting_kinds(mode: LockMode) -> u8 {
    if mode == LockMode::Shared { EXCLUSIVE } else { SHARED | EXCLUSIVE }
}

/// What [`Ranges`] holds, in one word: its locks' sole owner, above a bit for each kind of thing.
#[derive(Clone, Copy)]
pub(super) struct Contents(pub u64);

impl Contents {
    #[inline]
    fn owner_bits(owner: Option<LockerId>) -> u64 {
        owner.map_or(0, |owner| u64::from(owner.0) + 1) << u8::BITS
    }

    #[inline]
    pub fn has(self, kinds: u8) -> bool {
        self.0 as u8 & kinds != 0
    }

    /// Whether every lock is known to be this locker's.
    #[inline]
    pub fn is_owned_by(self, locker: LockerId) -> bool {
        self.0 & !u64::from(u8::MAX) == Self::owner_bits(Some(locker))
    }
}

/// Identifies a range lock within its table. Tree nodes are reused, but serial numbers are not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RangeId {
    serial: u64,
    pub(super) node: u32,
}

/// The addresses of the lock words whose queues a range lock has held back.
pub(super) type BlockedRows = BTreeSet<usize>;

#[derive(Debug)]
pub(super) struct RangeLock {
    pub id: RangeId,
    pub owner: LockerId,
    pub kind: RangeKind,
    /// The manager examines these queues again when the lock shrinks or closes.
    pub blocked: BlockedRows,
    pub read_ahead: Option<Box<ReadAhead>>,
}

#[derive(Debug, Default)]
pub(super) struct Ranges {
    pub tree: IntervalTree<RangeLock>,
    last_serial: u64,
    /// How many locks there are of each kind, by bit position.
    counts: [usize; 3],
    /// The owner of all the locks, unless another has opened one since there last were none.
    sole_owner: Option<LockerId>,
    pub empty_spans: EmptySpans,
    /// The values that writers are to give keys, once the predicate locks that they match have gone.
    pub announced: BTreeMap<KeyBuf, BTreeMap<LockerId, Arc<[u8]>>>,
}

impl Ranges {
    #[inline]
    pub fn contents(&self) -> Contents {
        let bit = |bit: u8, is_present: bool| bit * u8::from(is_present);
        let [shared, exclusive, matching] = self.counts;
        let kinds = bit(SHARED, shared > 0)
            | bit(EXCLUSIVE, exclusive > 0)
            | bit(MATCHING, matching > 0)
            | bit(EMPTY_SPANS, !self.empty_spans.is_empty())
            | bit(ANNOUNCED_WRITES, !self.announced.is_empty());
        Contents(Contents::owner_bits(self.sole_owner) | u64::from(kinds))
    }

    pub fn open(&mut self, owner: LockerId, kind: RangeKind) -> RangeId {
        self.sole_owner =
            (self.counts == [0; 3] || self.sole_owner == Some(owner)).then_some(owner);
        self.counts[kind.bit().trailing_zeros() as usize] += 1;
        self.last_serial += 1;
        let (serial, blocked) = (self.last_serial, BlockedRows::new());
        let node = self.tree.insert(Label::new(owner, kind.bit()), |node| RangeLock {
            id: RangeId { node, serial },
            owner,
            kind,
            blocked,
            read_ahead: None,
        });
        RangeId { node, serial }
    }

    pub fn close(&mut self, range: RangeId) -> RangeLock {
        let lock = self.tree.remove(range.node).expect("a range lock is closed once");
        self.counts[lock.kind.bit().trailing_zeros() as usize] -= 1;
        lock
    }

    /// A lock, if it is still open and covers `key`.
    pub fn over(&mut self, range: RangeId, key: &[u8]) -> Option<&mut RangeLock> {
        let (span, lock) = self.tree.get(range.node)?;
        (lock.id == range && span.contains(key)).then_some(lock)
    }

    /// Cuts a scan's lock back to its caller's position. Returns whether it was ahead of that.
    #[inline]
    pub fn give_back(&mut self, node: u32) -> bool {
        let read_ahead = self.tree.get(node).and_then(|(_, lock)| lock.read_ahead.take());
        let Some(unused) = read_ahead.filter(|it| !it.is_used_up()) else { return false };
        self.tree.change_span(node, |span| unused.give_back(span));
        true
    }

    /// The first lock of another owner that overlaps `first..=last`, conflicts with `mode`, and
    /// `is_wanted`. Scans give back what they have locked ahead, rather than be found.
    #[inline]
    pub fn first_conflict(
        &mut self,
        first: &[u8],
        last: Option<&[u8]>,
        locker: LockerId,
        mode: LockMode,
        is_wanted: impl Fn(&Span) -> bool,
    ) -> Option<(&Span, &mut RangeLock)> {
        let [shared, exclusive, _] = self.counts;
        if exclusive == 0 && (mode == LockMode::Shared || shared == 0) {
            return None;
        }
        let searcher = Label::new(locker, conflicting_kinds(mode));
        loop {
            let node = self.tree.find(first, last, searcher, |span, _| is_wanted(span))?;
            if !self.give_back(node) {
                return self.tree.get(node);
            }
        }
    }

    /// Shows `visit` the locks over `key` that are of these kinds and not `locker`'s, until it
    /// returns true. Returns whether it did.
    pub fn any_over(
        &mut self,
        key: &[u8],
        locker: Option<LockerId>,
        kinds: u8,
        mut visit: impl FnMut(&RangeLock) -> bool,
    ) -> bool {
        const NOBODY: LockerId = LockerId(1 << 28);
        let searcher = Label::new(locker.unwrap_or(NOBODY), kinds);
        let mut ahead = Vec::new();
        let found = self.tree.find(key, Some(key), searcher, |_, lock| match lock.read_ahead {
            Some(_) => {
                ahead.push(lock.id);
                false
            }
            None => visit(lock),
        });
        found.is_some()
            || ahead.into_iter().any(|range| {
                self.give_back(range.node);
                self.over(range, key).is_some_and(|lock| visit(lock))
            })
    }
}
