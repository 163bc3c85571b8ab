//! A leaf of the ordered index: a sorted array of records, behind a sequence lock.
//!
//! # Invariants
//!
//! 1. A leaf's span never changes. Splits and merges make new leaves and mark the old replaced.
//! 2. Every pointer in the array is null or a record that has not been retired before the leaf was
//!    replaced. So a reader that races with a writer reads nonsense at worst, and then retries.

use std::ops::Range;
use std::ptr::{self, NonNull};

use pentimento_base::keys::{less, shared_bytes};
use pentimento_base::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, Ordering};
use pentimento_base::work::{self, Work};
use pentimento_base::{Direction, Span};

use super::{CAPACITY, Records, head};
use crate::memory::{Record, heap, os, record};

const LOCKED: u64 = 1;

#[repr(C)]
pub(super) struct Leaf {
    /// Odd while a writer has the leaf, and for ever once it is replaced.
    sequence: AtomicU64,
    length: AtomicU32,
    /// How many leading bytes every key of `span` shares. Heads start after them.
    skip: u32,
    pub span: Span,
    /// Eight bytes of each key, so that a search seldom visits a record.
    heads: [AtomicU64; CAPACITY],
    records: [AtomicPtr<record::Header>; CAPACITY],
}

/// A record, with its head as of some `skip`.
#[derive(Clone, Copy)]
pub(super) struct Entry<'g> {
    pub record: Record<'g>,
    head: u64,
    skip: u32,
}

impl Leaf {
    pub fn new(span: Span, entries: &[Entry]) -> NonNull<Self> {
        let shared = span.hi.as_deref().map_or(0, |hi| shared_bytes(&span.lo, hi)) as u32;
        // New heads cost a visit to every record, so keep the old while they tell keys apart.
        let distinct =
            |pair: &[Entry]| pair[0].skip == pair[1].skip && pair[0].head != pair[1].head;
        let skip = match entries.first() {
            Some(first) if first.skip <= shared && entries.windows(2).all(distinct) => first.skip,
            _ => shared,
        };
        entries.iter().filter(|entry| entry.skip != skip).for_each(|entry| entry.record.prefetch());
        let head_at = |index| match entries.get(index) {
            Some(&Entry { head, skip: old, .. }) if old == skip => head,
            Some(entry) => head(entry.record.key(), skip as usize),
            None => 0,
        };
        let record_at =
            |index| entries.get(index).map_or(ptr::null_mut(), |e: &Entry| e.record.0.as_ptr());
        let leaf = heap::allocate(size_of::<Self>()).cast();
        // SAFETY: the block has a leaf's size and alignment.
        unsafe {
            leaf.write(Self {
                sequence: AtomicU64::new(0),
                length: AtomicU32::new(entries.len() as u32),
                skip,
                span,
                heads: std::array::from_fn(|index| AtomicU64::new(head_at(index))),
                records: std::array::from_fn(|index| AtomicPtr::new(record_at(index))),
            });
        }
        leaf
    }

    /// Frees a leaf, but not its records.
    ///
    /// # Safety
    ///
    /// `leaf` came from `new`, and nobody can be looking at it.
    pub unsafe fn free(leaf: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe {
            leaf.cast::<Self>().drop_in_place();
            heap::free(leaf, size_of::<Self>());
        }
    }

    #[inline]
    pub fn prefetch(leaf: *const Self) {
        (0..size_of::<Self>()).step_by(64).for_each(|at| os::prefetch(leaf.wrapping_byte_add(at)));
    }

    /// Starts loading what a scan needs of a leaf that it enters from one end.
    #[inline]
    pub fn prefetch_records(&self) {
        let lines = |range: Range<usize>| range.step_by(64).for_each(|at| self.prefetch_at(at));
        lines(0..std::mem::offset_of!(Self, heads) + 63);
        lines(std::mem::offset_of!(Self, records)..size_of::<Self>());
    }

    #[inline(always)]
    fn prefetch_at(&self, offset: usize) {
        os::prefetch(ptr::from_ref(self).wrapping_byte_add(offset));
    }

    /// Adds to `out` the first `limit` records that a scan meets at `positions`, or all of them.
    /// Returns how many positions that was.
    #[inline(always)]
    pub fn copy_records<'g>(
        &'g self,
        positions: &Range<usize>,
        direction: Direction,
        limit: usize,
        out: &mut Records<'g>,
    ) -> usize {
        let slots = self.records[positions.clone()].iter();
        let load = |slot: &AtomicPtr<_>| {
            // SAFETY: as in `record`.
            NonNull::new(slot.load(Ordering::Acquire)).map(|it| unsafe { Record::from_raw(it) })
        };
        let count = slots.len().min(limit);
        match direction {
            Direction::Forward => out.extend(slots.take(count).map_while(load)),
            Direction::Backward => out.extend(slots.rev().take(count).map_while(load)),
        }
        count
    }

    /// How many records from position `start` on `counts` accepts. It meanwhile starts loading those
    /// of `next`.
    #[inline(always)]
    pub fn count<'g>(
        &'g self,
        start: usize,
        next: &Self,
        counts: impl Fn(Record<'g>) -> bool,
    ) -> usize {
        let prefetch = |slot: &AtomicPtr<_>| os::prefetch(slot.load(Ordering::Relaxed));
        // The length never exceeds the capacity, but saying so spares the loop its bounds checks.
        let (length, mut count) = (self.len().min(CAPACITY), 0);
        work::count(Work::Rows, || length.saturating_sub(start));
        for index in start..length {
            (!cfg!(loom)).then(|| prefetch(&next.records[index]));
            count += usize::from(self.record(index).is_some_and(&counts));
        }
        (!cfg!(loom)).then(|| next.records[..next.len()].iter().skip(length).for_each(prefetch));
        count
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.length.load(Ordering::Acquire) as usize
    }

    #[inline]
    pub fn record(&self, index: usize) -> Option<Record<'_>> {
        // SAFETY: invariant 2, and a leaf is only ever borrowed for its guard's lifetime.
        NonNull::new(self.records[index].load(Ordering::Acquire))
            .map(|r| unsafe { Record::from_raw(r) })
    }

    /// How many of its keys are before `key`, which lies in its span.
    #[inline]
    pub fn rank(&self, key: &[u8]) -> usize {
        let wanted = head(key, self.skip as usize);
        let heads = &self.heads[..self.len()];
        let mut low = heads.partition_point(|head| head.load(Ordering::Acquire) < wanted);
        if heads.get(low).is_none_or(|head| head.load(Ordering::Acquire) != wanted) {
            return low;
        }
        let is_tie = |head: &AtomicU64| head.load(Ordering::Acquire) == wanted;
        let mut high = match heads.get(low + 1).is_some_and(is_tie) {
            true => low + 2 + heads[low + 2..].partition_point(is_tie),
            false => low + 1,
        };
        // The last is tried first, because that is where ascending keys go.
        let mut middle = high - 1;
        while low < high {
            if self.record(middle).is_some_and(|record| less(record.key(), key)) {
                low = middle + 1;
            } else {
                high = middle;
            }
            middle = low.midpoint(high);
        }
        low
    }

    /// The positions of its keys that lie in `span`, which overlaps its own.
    #[inline]
    pub fn positions(&self, span: &Span) -> Range<usize> {
        let start = if span.lo > self.span.lo { self.rank(&span.lo) } else { 0 };
        let inside = span.hi.as_deref().filter(|hi| self.span.ends_after(hi));
        start..inside.map_or_else(|| self.len(), |hi| self.rank(hi)).max(start)
    }

    /// Runs `read`, and returns its result if no writer interfered.
    #[inline(always)]
    pub fn read<T>(&self, read: impl FnOnce() -> T) -> Option<T> {
        let before = self.sequence.load(Ordering::Acquire);
        // Every load that the result depends on acquires, so one that saw a writer's store makes
        // that writer's lock visible.
        if before & LOCKED != 0 {
            return None;
        }
        Some(read()).filter(|_| self.sequence.load(Ordering::Relaxed) == before)
    }

    /// Fails if a writer has the leaf or it was replaced: start again from the root.
    #[inline]
    pub fn try_lock(&self) -> Option<LockedLeaf<'_>> {
        let free = self.sequence.load(Ordering::Relaxed) & !LOCKED;
        let locked =
            self.sequence.compare_exchange(free, free + 1, Ordering::Acquire, Ordering::Relaxed);
        locked.is_ok().then(|| LockedLeaf { leaf: self, unlocked: free + 2 })
    }
}

pub(super) struct LockedLeaf<'g> {
    pub leaf: &'g Leaf,
    unlocked: u64,
}

impl<'g> LockedLeaf<'g> {
    #[inline]
    fn set(&self, index: usize, head: u64, record: *mut record::Header) {
        self.leaf.heads[index].store(head, Ordering::Release);
        self.leaf.records[index].store(record, Ordering::Release);
    }

    #[inline]
    fn copy(&self, from: usize, to: usize) {
        let Leaf { heads, records, .. } = self.leaf;
        self.set(to, heads[from].load(Ordering::Relaxed), records[from].load(Ordering::Relaxed));
    }

    /// Adds a record whose key is absent, to a leaf that has room.
    pub fn insert(&self, record: Record) {
        let (length, rank) = (self.leaf.len(), self.leaf.rank(record.key()));
        (rank..length).rev().for_each(|index| self.copy(index, index + 1));
        self.set(rank, head(record.key(), self.leaf.skip as usize), record.0.as_ptr());
        self.leaf.length.store(length as u32 + 1, Ordering::Release);
    }

    pub fn remove(&self, record: Record) {
        let length = self.leaf.len();
        let holds = |slot: &AtomicPtr<_>| slot.load(Ordering::Relaxed) == record.0.as_ptr();
        let rank = self.leaf.records.iter().position(holds).expect("a latched record is indexed");
        (rank + 1..length).for_each(|index| self.copy(index, index - 1));
        self.set(length - 1, 0, ptr::null_mut());
        self.leaf.length.store(length as u32 - 1, Ordering::Release);
    }

    /// Takes its entries for the leaves that replace it, and leaves it locked for ever.
    pub fn replace(self, entries: &mut Vec<Entry<'g>>) {
        let leaf = self.leaf;
        entries.extend((0..leaf.len()).filter_map(|index| {
            let head = leaf.heads[index].load(Ordering::Relaxed);
            Some(Entry { record: leaf.record(index)?, head, skip: leaf.skip })
        }));
        std::mem::forget(self);
    }
}

impl Drop for LockedLeaf<'_> {
    #[inline]
    fn drop(&mut self) {
        self.leaf.sequence.store(self.unlocked, Ordering::Release);
    }
}
