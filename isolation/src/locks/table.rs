//! The range and predicate locks of one table.

use std::sync::OnceLock;

use pentimento_base::error::KeyFormat;
use pentimento_base::sync::atomic::{AtomicU8, Ordering, fence};
use pentimento_base::sync::{CachePadded, Mutex, MutexGuard};
use pentimento_base::{KeyBuf, Span};

use super::interval_tree::IntervalTree;
use super::{LockerId, Row};
use crate::{LockMode, Predicate};

/// What a range lock blocks.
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
fn conflicting_kinds(mode: LockMode) -> u8 {
    if mode == LockMode::Shared { EXCLUSIVE } else { SHARED | EXCLUSIVE }
}

/// Identifies a range lock within its table. Tree nodes are reused, but serial numbers are not.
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

impl RangeLock {
    /// Whether this lock stops `locker` from locking one of its keys in `mode`.
    fn blocks(&self, locker: LockerId, mode: LockMode) -> bool {
        self.owner != locker && self.kind.bit() & conflicting_kinds(mode) != 0
    }
}

#[derive(Debug, Default)]
struct Ranges {
    tree: IntervalTree<RangeLock>,
    last_serial: u64,
    /// How many locks there are of each kind, by bit position.
    counts: [usize; 3],
    /// Whether a range lock has blocked a queued request. If so, the next one to shrink or close
    /// must make the manager examine the table's queues again.
    awaited: bool,
}

/// A table's range and predicate locks, and what error messages need to name its rows.
#[derive(Debug, Default)]
pub struct TableLocks {
    name: Box<str>,
    key_format: OnceLock<KeyFormat>,
    /// One bit for each kind of lock in `ranges`, so that a row lock costs one load if none exists.
    kinds: AtomicU8,
    ranges: CachePadded<Mutex<Ranges>>,
}

impl TableLocks {
    /// A table with no locks.
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// The table's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How messages show the table's keys, if not as bytes.
    pub fn key_format(&self) -> Option<KeyFormat> {
        self.key_format.get().copied()
    }

    /// Sets [`key_format`](Self::key_format), unless it is set already.
    pub fn set_key_format(&self, format: KeyFormat) {
        self.key_format.get_or_init(|| format);
    }

    /// Locks the table's ranges, so that the caller can check that rows are free and extend a range
    /// over them in one step. Row lockers may block meanwhile, so the guard must be short-lived.
    pub fn grow(&self) -> Growth<'_> {
        Growth(self.ranges.lock())
    }

    /// Whether the table has any predicate lock. A writer must publish its write and fence first,
    /// so that either it sees the predicate or the predicate's scan sees the write.
    #[inline]
    pub fn has_predicates(&self) -> bool {
        self.has(MATCHING)
    }

    /// The predicate locks that cover `key`, except those of `writer`.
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

    /// Adds a range lock that covers nothing yet. The fence is the range's half of the handshake
    /// with row lockers (invariant 2 in `manager.rs`).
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

    /// Removes a range lock. Returns whether a queued request may have been waiting for it.
    pub(super) fn close(&self, range: RangeId) -> bool {
        let mut ranges = self.ranges.lock();
        let lock = ranges.tree.remove(range.node).expect("a range lock is closed once");
        self.count(&mut ranges, lock.kind.bit(), -1);
        let awaited = std::mem::take(&mut ranges.awaited);
        // The mutex is released before `lock` is dropped, as dropping a predicate runs user code.
        drop(ranges);
        awaited
    }

    /// Narrows a range lock to `to`. Returns whether a queued request may have been waiting for it.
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

    /// Whether another locker's range stops `locker` from locking `row` in `mode`.
    #[inline(always)]
    pub(super) fn blocks(&self, row: &impl Row, locker: LockerId, mode: LockMode) -> bool {
        self.has(conflicting_kinds(mode))
            && self.any_over(row.key(), |lock| lock.blocks(locker, mode))
    }

    #[inline(never)]
    fn any_over(&self, key: &[u8], test: impl Fn(&RangeLock) -> bool) -> bool {
        let mut found = false;
        self.ranges.lock().tree.visit(key, Some(key), |_, lock| found |= test(lock));
        found
    }

    /// The owners of the range locks, and of the `matched` predicate locks, that block a queued
    /// request for `key`. Sets `awaited` if there are any.
    pub(super) fn blockers(
        &self,
        key: &[u8],
        locker: LockerId,
        mode: LockMode,
        matched: &[RangeId],
    ) -> Vec<LockerId> {
        let mut owners = Vec::new();
        if self.has(conflicting_kinds(mode) | MATCHING) {
            let mut ranges = self.ranges.lock();
            ranges.tree.visit(key, Some(key), |_, lock| {
                if lock.blocks(locker, mode) || (lock.owner != locker && matched.contains(&lock.id))
                {
                    owners.push(lock.owner);
                }
            });
            ranges.awaited |= !owners.is_empty();
        }
        owners
    }

    pub(super) fn is_covered_by(&self, key: &[u8], locker: LockerId) -> bool {
        self.any_over(key, |lock| lock.owner == locker)
    }
}

/// Exclusive access to a table's ranges: see [`TableLocks::grow`].
#[derive(Debug)]
pub struct Growth<'a>(MutexGuard<'a, Ranges>);

impl Growth<'_> {
    /// A key of `part` that another locker's range stops `locker` from locking in `mode`.
    pub fn obstacle(&self, part: &Span, locker: LockerId, mode: LockMode) -> Option<KeyBuf> {
        let [shared, exclusive, _] = self.0.counts;
        let mut obstacle = None;
        if exclusive > 0 || (mode == LockMode::Exclusive && shared > 0) {
            self.0.tree.visit(&part.lo, part.hi.as_deref(), |span, lock| {
                if obstacle.is_none() && lock.blocks(locker, mode) {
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
