//! A table's range and predicate locks, as row lockers and the wait queues see them.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use pentimento_base::error::KeyFormat;
use pentimento_base::sync::atomic::{AtomicU64, Ordering, fence};
use pentimento_base::sync::{CachePadded, Mutex, MutexGuard};
use pentimento_base::{KeyBuf, Span};

use super::interval_tree::Label;
use super::ranges::{
    ANNOUNCED_WRITES, BlockedRows, Contents, EMPTY_SPANS, EXCLUSIVE, MATCHING, Ranges, SHARED,
    conflicting_kinds,
};
use super::{LockerId, RangeId, RangeKind, Row};
use crate::{LockMode, Predicate};

/// A table's range and predicate locks, and what error messages need to name its rows.
#[derive(Debug, Default)]
pub struct TableLocks {
    name: RwLock<Arc<str>>,
    key_format: OnceLock<KeyFormat>,
    /// What `ranges` holds, so that a row lock costs one load if nothing there concerns it.
    contents: AtomicU64,
    ranges: CachePadded<Mutex<Ranges>>,
}

/// Holds a table's mutex, and updates its `contents` before it unlocks.
pub(super) struct Changing<'a>(MutexGuard<'a, Ranges>, &'a AtomicU64);

impl Deref for Changing<'_> {
    type Target = Ranges;

    fn deref(&self) -> &Ranges {
        &self.0
    }
}

impl DerefMut for Changing<'_> {
    fn deref_mut(&mut self) -> &mut Ranges {
        &mut self.0
    }
}

impl Drop for Changing<'_> {
    #[inline]
    fn drop(&mut self) {
        let Contents(contents) = self.0.contents();
        if self.1.load(Ordering::Relaxed) != contents {
            self.1.store(contents, Ordering::Release);
        }
    }
}

/// While this lives, new predicate scans that match a waiting write queue behind it.
struct Announcement<'a>(&'a TableLocks, &'a [u8], LockerId);

impl Drop for Announcement<'_> {
    fn drop(&mut self) {
        self.0.withdraw_announcement(self.1, self.2);
    }
}

impl TableLocks {
    /// A table with no locks.
    pub fn new(name: &str) -> Self {
        Self { name: RwLock::new(name.into()), ..Self::default() }
    }

    /// The table's name.
    pub fn name(&self) -> Arc<str> {
        Arc::clone(&self.name.read().unwrap_or_else(PoisonError::into_inner))
    }

    /// Follows a change of the table's name.
    pub fn set_name(&self, name: &str) {
        *self.name.write().unwrap_or_else(PoisonError::into_inner) = name.into();
    }

    /// How messages show the table's keys, if not as bytes.
    pub fn key_format(&self) -> Option<KeyFormat> {
        self.key_format.get().copied()
    }

    /// Sets [`key_format`](Self::key_format), unless it is set already.
    pub fn set_key_format(&self, format: KeyFormat) {
        self.key_format.get_or_init(|| format);
    }

    #[inline]
    pub(super) fn change(&self) -> Changing<'_> {
        Changing(self.ranges.lock(), &self.contents)
    }

    #[inline]
    fn contents(&self) -> Contents {
        Contents(self.contents.load(Ordering::Acquire))
    }

    #[inline]
    pub(super) fn has(&self, kinds: u8) -> bool {
        self.contents().has(kinds)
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
        self.ranges.lock().any_over(key, Some(writer), MATCHING, |lock| {
            if let RangeKind::Matching(predicate) = &lock.kind {
                found.push((lock.id, predicate.clone()));
            }
            false
        });
        found
    }

    /// Any one predicate lock that is not `locker`'s, with a key that it covers.
    pub fn any_predicate(&self, locker: LockerId) -> Option<(RangeId, KeyBuf)> {
        let tree = &mut self.ranges.lock().tree;
        let node = tree.find(&[], None, Label::new(locker, MATCHING), |_, _| true)?;
        tree.get(node).map(|(span, lock)| (lock.id, span.lo.clone()))
    }

    /// Says that `writer` waits for predicate locks in order to give `key` this value, until the
    /// result is dropped.
    #[cold]
    pub fn announce_write<'a>(
        &'a self,
        key: &'a [u8],
        writer: LockerId,
        value: &[u8],
    ) -> impl Sized + use<'a> {
        let value = value.into();
        self.change().announced.entry(KeyBuf::from_slice(key)).or_default().insert(writer, value);
        Announcement(self, key, writer)
    }

    /// Ends the announcement of `writer` for `key`, if there is one.
    pub fn withdraw_announcement(&self, key: &[u8], writer: LockerId) {
        if self.has(ANNOUNCED_WRITES) {
            let announced = &mut self.change().announced;
            if announced
                .get_mut(key)
                .is_some_and(|it| it.remove(&writer).is_some() && it.is_empty())
            {
                announced.remove(key);
            }
        }
    }

    /// Whether a write to `key` has been announced whose value matches `predicate`.
    #[inline]
    pub fn has_announced_match(&self, key: &[u8], predicate: &Predicate) -> bool {
        let values = || self.ranges.lock().announced.get(key).cloned().unwrap_or_default();
        self.has(ANNOUNCED_WRITES) && values().values().any(|value| predicate.matches(key, value))
    }

    /// Adds a range lock that covers nothing yet. The fence is the range's half of the handshake
    /// with row lockers (invariant 2 in `manager.rs`).
    pub(super) fn open(&self, owner: LockerId, kind: RangeKind) -> RangeId {
        let range = self.change().open(owner, kind);
        fence(Ordering::SeqCst);
        range
    }

    /// Removes a range lock, and returns the queues that it was holding back.
    pub(super) fn close(&self, range: RangeId) -> BlockedRows {
        // The mutex is released before the lock is dropped, as dropping a predicate runs user code.
        let lock = self.change().close(range);
        lock.blocked
    }

    /// Narrows a range lock to `to`, and returns the queues that it was holding back.
    pub(super) fn shrink(&self, range: RangeId, to: Span) -> BlockedRows {
        let tree = &mut self.ranges.lock().tree;
        tree.change_span(range.node, |span| *span = to);
        tree.get(range.node).map(|(_, lock)| std::mem::take(&mut lock.blocked)).unwrap_or_default()
    }

    /// Whether another locker's range stops `locker` from keeping `row`, which it has just taken.
    #[inline(always)]
    pub(super) fn blocks(&self, row: &impl Row, locker: LockerId, mode: LockMode) -> bool {
        let also = if mode == LockMode::Exclusive { EMPTY_SPANS } else { 0 };
        self.has(conflicting_kinds(mode) | also) && self.blocks_slowly(row, locker, mode)
    }

    #[inline(never)]
    fn blocks_slowly(&self, row: &impl Row, locker: LockerId, mode: LockMode) -> bool {
        // The key leaves the empty spans first. A scan that has just passed it there has locked it.
        if mode == LockMode::Exclusive && self.has(EMPTY_SPANS) && !row.is_present() {
            self.forget_empty(row.key());
        }
        let (key, contents) = (row.key(), self.contents());
        contents.has(conflicting_kinds(mode))
            && !contents.is_owned_by(locker)
            && self.ranges.lock().first_conflict(key, Some(key), locker, mode, |_| true).is_some()
    }

    /// Whether a range lock, or one of the `matched` predicate locks, blocks a queued request. If
    /// so, that lock remembers the queue.
    pub(super) fn blocks_request(
        &self,
        row: &impl Row,
        locker: LockerId,
        mode: LockMode,
        matched: &[RangeId],
    ) -> bool {
        if !self.has(conflicting_kinds(mode) | MATCHING) {
            return false;
        }
        let (mut ranges, key) = (self.ranges.lock(), row.key());
        let lock = match matched.iter().find(|&&range| ranges.over(range, key).is_some()) {
            Some(&range) => ranges.over(range, key),
            None => ranges.first_conflict(key, Some(key), locker, mode, |_| true).map(|it| it.1),
        };
        lock.map(|lock| lock.blocked.insert(row.word().address())).is_some()
    }

    /// The owners of up to `limit` range locks that stop `locker` from locking `key` in `mode`.
    pub(super) fn range_blockers(
        &self,
        key: &[u8],
        locker: LockerId,
        mode: LockMode,
        limit: usize,
    ) -> Vec<LockerId> {
        let mut owners = Vec::new();
        if self.has(conflicting_kinds(mode)) {
            self.ranges.lock().any_over(key, Some(locker), conflicting_kinds(mode), |lock| {
                owners.push(lock.owner);
                owners.len() == limit
            });
        }
        owners
    }

    /// The owner and the mode of each range lock over `key`.
    pub(super) fn range_holders(&self, key: &[u8]) -> Vec<(LockerId, LockMode)> {
        let mut holders = Vec::new();
        self.ranges.lock().any_over(key, None, SHARED | EXCLUSIVE, |lock| {
            if let RangeKind::Keys(mode) = lock.kind {
                holders.push((lock.owner, mode));
            }
            false
        });
        holders
    }

    /// The owners of those of `locks` that cover `key`.
    pub(super) fn owners_over(&self, key: &[u8], locks: &[RangeId]) -> Vec<LockerId> {
        let owner = |&range: &RangeId| Some(self.ranges.lock().over(range, key)?.owner);
        locks.iter().filter_map(owner).collect()
    }

    pub(super) fn any_covers(&self, mut locks: impl Iterator<Item = RangeId>, key: &[u8]) -> bool {
        let mut ranges = self.ranges.lock();
        locks.any(|range| {
            ranges.give_back(range.node);
            ranges.over(range, key).is_some()
        })
    }

    pub(super) fn is_covered_by(&self, key: &[u8], locker: LockerId) -> bool {
        let kinds = SHARED | EXCLUSIVE | MATCHING;
        self.ranges.lock().any_over(key, None, kinds, |lock| lock.owner == locker)
    }

    /// Takes a key out of the spans that are known to be empty.
    pub fn forget_empty(&self, key: &[u8]) {
        if self.has(EMPTY_SPANS) {
            self.change().empty_spans.forget_key(key);
        }
    }

    /// Forgets the spans that were empty to one transaction alone.
    pub fn forget_own_spans(&self, locker: LockerId) {
        self.change().empty_spans.forget_own(locker);
    }
}
