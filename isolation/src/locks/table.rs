//! The range and predicate locks of one table.

use std::sync::OnceLock;

use pentimento_base::error::KeyFormat;
use pentimento_base::sync::atomic::{AtomicU8, Ordering, fence};
use pentimento_base::sync::{CachePadded, Mutex, MutexGuard};
use pentimento_base::{KeyBuf, Span};

use super::interval_tree::IntervalTree;
use super::{LockerId, Row};
use crate::{LockMode, Predicate};

/// What a range lock keeps out.
#[derive(Clone, Debug)]
pub enum RangeKind {
    /// Every lock, on a row or a range, that conflicts with this mode.
    Keys(LockMode),
    /// Writes whose new value matches.
    Matching(Predicate),
}

const SHARED: u8 = 1 << 0;
const EXCLUSIVE: u8 = 1 << 1;
const MATCHING: u8 = 1 << 2;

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
fn opposing(mode: LockMode) -> u8 {
    if mode == LockMode::Shared { EXCLUSIVE } else { SHARED | EXCLUSIVE }
}

/// Names a range lock within its table, for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RangeId {
    node: u32,
    serial: u64,
}

#[derive(Debug)]
struct RangeLock {
    id: RangeId,
    owner: LockerId,
    kind: RangeKind,
}

#[derive(Debug)]
struct Ranges {
    tree: IntervalTree<RangeLock>,
    last_serial: u64,
    /// How many locks there are of each kind, by bit position.
    counts: [usize; 3],
    /// A queued request was held back by a range, so the next to shrink must look at the queues.
    awaited: bool,
}

/// A table, as the lock manager knows it.
#[derive(Debug)]
pub struct TableLocks {
    name: Box<str>,
    key_format: OnceLock<KeyFormat>,
    /// The kinds in `ranges`, so that a row locker needs one load when there are none.
    kinds: AtomicU8,
    ranges: CachePadded<Mutex<Ranges>>,
}

impl TableLocks {
    /// A table with no locks.
    pub fn new(name: &str) -> Self {
        let ranges =
            Ranges { tree: IntervalTree::new(), last_serial: 0, counts: [0; 3], awaited: false };
        Self {
            name: name.into(),
            key_format: OnceLock::new(),
            kinds: AtomicU8::new(0),
            ranges: Mutex::new(ranges).into(),
        }
    }

    /// The table's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How messages show its keys, if not as bytes.
    pub fn key_format(&self) -> Option<KeyFormat> {
        self.key_format.get().copied()
    }

    /// Sets [`key_format`](Self::key_format), unless it has one.
    pub fn set_key_format(&self, format: KeyFormat) {
        self.key_format.get_or_init(|| format);
    }

    /// Holds off every row locker's look at the ranges, so that the caller can inspect rows and
    /// cover them in one step. Keep it short.
    pub fn grow(&self) -> Growth<'_> {
        Growth(self.ranges.lock())
    }

    /// Whether it has any predicate lock. The caller has made its write visible and then fenced.
    #[inline]
    pub fn has_predicates(&self) -> bool {
        self.has(MATCHING)
    }

    /// The predicate locks of others that cover `key`.
    pub fn predicates_over(&self, key: &[u8], writer: LockerId) -> Vec<(RangeId, Predicate)> {
        let mut found = Vec::new();
        self.ranges.lock().tree.visit(key, Some(key), |_, lock| match &lock.kind {
            RangeKind::Matching(predicate) if lock.owner != writer => {
                found.push((lock.id, predicate.clone()));
            }
            _ => {}
        });
        found
    }

    /// Any one predicate lock that is not `locker`'s, with a key that it covers.
    pub fn any_predicate(&self, locker: LockerId) -> Option<(RangeId, KeyBuf)> {
        let mut found = None;
        self.ranges.lock().tree.visit(&[], None, |span, lock| {
            if lock.owner != locker && lock.kind.bit() == MATCHING && !span.is_empty() {
                found.get_or_insert_with(|| (lock.id, span.lo.clone()));
            }
        });
        found
    }

    #[inline]
    fn has(&self, kinds: u8) -> bool {
        self.kinds.load(Ordering::Acquire) & kinds != 0
    }

    pub(super) fn open(&self, owner: LockerId, kind: RangeKind) -> RangeId {
        let mut ranges = self.ranges.lock();
        self.count(&mut ranges, kind.bit(), 1);
        ranges.last_serial += 1;
        let serial = ranges.last_serial;
        let node =
            ranges.tree.insert(|node| RangeLock { id: RangeId { node, serial }, owner, kind });
        drop(ranges);
        fence(Ordering::SeqCst);
        RangeId { node, serial }
    }

    /// Returns whether a request may have been waiting for it.
    pub(super) fn close(&self, range: RangeId) -> bool {
        let mut ranges = self.ranges.lock();
        let lock = ranges.tree.remove(range.node).expect("a range lock is closed once");
        self.count(&mut ranges, lock.kind.bit(), -1);
        let awaited = std::mem::take(&mut ranges.awaited);
        // Before `lock`, whose predicate may run user code as it goes.
        drop(ranges);
        awaited
    }

    /// Returns whether a request may have been waiting for the part that goes.
    pub(super) fn shrink(&self, range: RangeId, to: Span) -> bool {
        let mut ranges = self.ranges.lock();
        ranges.tree.change_span(range.node, |span| *span = to);
        std::mem::take(&mut ranges.awaited)
    }

    fn count(&self, ranges: &mut Ranges, bit: u8, change: isize) {
        let count = &mut ranges.counts[bit.trailing_zeros() as usize];
        *count = count.wrapping_add_signed(change);
        let others = self.kinds.load(Ordering::Relaxed) & !bit;
        self.kinds.store(if *count == 0 { others } else { others | bit }, Ordering::Release);
    }

    /// Whether another's range stops `locker` from having `row` in `mode`.
    #[inline]
    pub(super) fn opposes(&self, row: &impl Row, locker: LockerId, mode: LockMode) -> bool {
        self.has(opposing(mode)) && self.has_opponent(row.key(), locker, mode)
    }

    fn has_opponent(&self, key: &[u8], locker: LockerId, mode: LockMode) -> bool {
        let mut found = false;
        self.ranges.lock().tree.visit(key, Some(key), |_, lock| {
            found |= lock.owner != locker && lock.kind.bit() & opposing(mode) != 0;
        });
        found
    }

    /// The owners of the ranges, and of the listed predicates, that hold back a queued request.
    pub(super) fn opponents(
        &self,
        key: &[u8],
        (locker, mode): (LockerId, LockMode),
        matched: &[RangeId],
    ) -> Vec<LockerId> {
        let mut owners = Vec::new();
        if self.has(opposing(mode) | MATCHING) {
            let mut ranges = self.ranges.lock();
            ranges.tree.visit(key, Some(key), |_, lock| {
                let opposed = lock.kind.bit() & opposing(mode) != 0 || matched.contains(&lock.id);
                if opposed && lock.owner != locker {
                    owners.push(lock.owner);
                }
            });
            ranges.awaited |= !owners.is_empty();
        }
        owners
    }

    pub(super) fn is_covered_by(&self, key: &[u8], locker: LockerId) -> bool {
        let mut found = false;
        self.ranges.lock().tree.visit(key, Some(key), |_, lock| found |= lock.owner == locker);
        found
    }
}

/// Exclusive access to a table's ranges: see [`TableLocks::grow`].
#[derive(Debug)]
pub struct Growth<'a>(MutexGuard<'a, Ranges>);

impl Growth<'_> {
    /// A key of `part` that another's range stops `locker` from having in `mode`.
    pub fn obstacle(&self, part: &Span, locker: LockerId, mode: LockMode) -> Option<KeyBuf> {
        let [shared, exclusive, _] = self.0.counts;
        let mut obstacle = None;
        if exclusive > 0 || (mode == LockMode::Exclusive && shared > 0) {
            self.0.tree.visit(&part.lo, part.hi.as_deref(), |span, lock| {
                if obstacle.is_none()
                    && lock.owner != locker
                    && lock.kind.bit() & opposing(mode) != 0
                {
                    obstacle = span.first_shared(part).map(KeyBuf::from_slice);
                }
            });
        }
        obstacle
    }

    /// Grows a range lock over `part`, which adjoins it.
    pub fn cover(&mut self, range: RangeId, part: &Span) {
        self.0.tree.change_span(range.node, |span| span.cover(part));
    }
}
