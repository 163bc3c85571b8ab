//! The free blocks that a thread keeps, so that most allocations and frees take no lock.
//!
//! A list's limit starts at nothing, and doubles each time that the thread finds it too short. The
//! room for that is granted from one allowance, so many threads together hold little more than few.

use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::free_list::{Block, FreeList};
use super::size_class::SIZE_CLASSES;
use super::{CLASSES, SMALL_CLASS_COUNT, lock};

const MIN_BLOCKS: u32 = 8;
const MAX_BLOCKS: u32 = 256;
/// A quarter of a list's limit moves between it and the pages at a time.
const BATCHES: u32 = 4;
/// Every thread has this much room, and may be granted more, up to the next.
const OWN_BYTES: usize = 8 << 10;
const MAX_BYTES: usize = 1 << 20;
const ALLOWANCE_BYTES: usize = 8 << 20;

static GRANTED_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Every thread of the process has one. The limits lie apart from the lists, which saves padding.
struct Cache {
    lists: [FreeList; CLASSES],
    limits: [Cell<u32>; CLASSES],
    /// What the lists hold if all are at their limits.
    room_bytes: Cell<usize>,
    is_bypassed: Cell<bool>,
}

thread_local! {
    static CACHE: Cache = const {
        let lists = [const { FreeList::new() }; CLASSES];
        let limits = [const { Cell::new(0) }; CLASSES];
        Cache { lists, limits, room_bytes: Cell::new(0), is_bypassed: Cell::new(false) }
    };
}

/// A block of this class, unless the thread is ending.
#[inline]
pub(super) fn take(class: usize, block_bytes: usize) -> Option<NonNull<Block>> {
    let take = |cache: &Cache| {
        let blocks = &cache.lists[class];
        let block = blocks.pop().unwrap_or_else(|| cache.refill(class, block_bytes));
        blocks.prefetch_first(block_bytes);
        block
    };
    CACHE.try_with(take).ok()
}

/// Takes a block back, unless the thread is ending. Returns whether it did.
///
/// # Safety
///
/// The caller gives up `block`, which is of this class, if this returns true.
#[inline]
pub(super) unsafe fn give(class: usize, block_bytes: usize, block: NonNull<Block>) -> bool {
    let give = |cache: &Cache| {
        let (blocks, limit) = (&cache.lists[class], &cache.limits[class]);
        // SAFETY: the caller's promise.
        unsafe { blocks.push(block) };
        if blocks.len() > limit.get() {
            cache.overflow(class, block_bytes);
        }
    };
    CACHE.try_with(give).is_ok()
}

/// Returns all of this thread's blocks to their pages.
pub(super) fn flush() {
    let _ = CACHE.try_with(Cache::flush);
}

/// Makes this thread keep no blocks, or lets it keep them again.
pub(super) fn set_bypassed(is_bypassed: bool) {
    flush();
    let _ = CACHE.try_with(|cache| cache.is_bypassed.set(is_bypassed));
}

impl Cache {
    /// Doubles a list's limit, if there is room for that. Returns whether it did.
    fn raise_limit(&self, class: usize, block_bytes: usize) -> bool {
        let (limit, old_bytes) = (&self.limits[class], self.room_bytes.get());
        let raised = (2 * limit.get()).clamp(MIN_BLOCKS, MAX_BLOCKS);
        let new_bytes = old_bytes + (raised - limit.get()) as usize * block_bytes;
        let grant_bytes = new_bytes.max(OWN_BYTES) - old_bytes.max(OWN_BYTES);
        let add = |granted: usize| Some(granted + grant_bytes).filter(|&it| it <= ALLOWANCE_BYTES);
        // Half of the room is kept for the small classes, which every write needs.
        let max_bytes = if class < SMALL_CLASS_COUNT { MAX_BYTES } else { MAX_BYTES / 2 };
        let is_raised = !self.is_bypassed.get()
            && (old_bytes + 1..=max_bytes).contains(&new_bytes)
            && (grant_bytes == 0 || GRANTED_BYTES.fetch_update(Relaxed, Relaxed, add).is_ok());
        if is_raised {
            limit.set(raised);
            self.room_bytes.set(new_bytes);
        }
        is_raised
    }

    #[cold]
    fn refill(&self, class: usize, block_bytes: usize) -> NonNull<Block> {
        self.raise_limit(class, block_bytes);
        let (blocks, limit) = (&self.lists[class], &self.limits[class]);
        let mut pages = lock(&SIZE_CLASSES[class]);
        let first = pages.take(block_bytes);
        let more: arrayvec::ArrayVec<_, { (MAX_BLOCKS / BATCHES) as usize }> =
            (1..limit.get() / BATCHES).map(|_| pages.take(block_bytes)).collect();
        drop(pages);
        // In reverse, so that they come out in address order.
        for &block in more.iter().rev() {
            // SAFETY: `take` gave us the block.
            unsafe { blocks.push(block) };
        }
        first
    }

    #[cold]
    fn overflow(&self, class: usize, block_bytes: usize) {
        if !self.raise_limit(class, block_bytes) {
            self.give_back(class, (self.limits[class].get() / BATCHES).max(1));
        }
    }

    fn give_back(&self, class: usize, count: u32) {
        let mut pages = lock(&SIZE_CLASSES[class]);
        for block in std::iter::from_fn(|| self.lists[class].pop()).take(count as usize) {
            // SAFETY: the list owned the block, which is of this class.
            unsafe { pages.give(block) };
        }
    }

    fn flush(&self) {
        for (class, blocks) in self.lists.iter().enumerate() {
            self.limits[class].set(0);
            if blocks.len() > 0 {
                self.give_back(class, u32::MAX);
            }
        }
        GRANTED_BYTES.fetch_sub(self.room_bytes.take().saturating_sub(OWN_BYTES), Relaxed);
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.flush();
    }
}

#[cfg(all(test, not(any(pentimento_system_alloc, feature = "system-allocator"))))]
mod tests {
    use std::sync::Barrier;

    use super::super::{LARGEST_SMALL_BYTES, allocate, free};
    use super::*;

    #[test]
    fn many_threads_together_keep_little() {
        const THREADS: usize = 64;
        let (all_done, room_bytes) = (Barrier::new(THREADS), AtomicUsize::new(0));
        let churn = || {
            for bytes in (8..=LARGEST_SMALL_BYTES).step_by(40) {
                let blocks: Vec<_> = (0..MAX_BLOCKS).map(|_| allocate(bytes)).collect();
                // SAFETY: each was just allocated with this size.
                blocks.into_iter().for_each(|block| unsafe { free(block, bytes) });
            }
            CACHE.with(|cache| {
                assert!((0..CLASSES).all(|it| cache.lists[it].len() <= cache.limits[it].get()));
                room_bytes.fetch_add(cache.room_bytes.get(), Relaxed);
            });
            all_done.wait();
        };
        std::thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(churn))));
        assert!(room_bytes.into_inner() <= ALLOWANCE_BYTES + THREADS * OWN_BYTES);
    }
}
