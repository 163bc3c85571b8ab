//! Memory that has left the shared structures, and waits until no reader can be looking at it.

use std::collections::VecDeque;
use std::ptr::NonNull;

/// How many emptied lists are kept for later batches, if they have room for no more than the next.
const SPARE_LISTS: usize = 4;
const SPARE_ITEMS: usize = 256;

pub(super) struct Retired {
    pub item: NonNull<u8>,
    pub free: unsafe fn(NonNull<u8>),
}

// SAFETY: a retired item has no other owner, and every kind of item may be freed on any thread.
unsafe impl Send for Retired {}

/// Retired items, oldest first, in batches. It frees nothing when dropped.
#[derive(Default)]
pub(super) struct RetiredList {
    sealed: VecDeque<Batch>,
    /// The newest items, which have no epoch yet.
    open: Batch,
    spare: Vec<Vec<Retired>>,
}

#[derive(Default)]
struct Batch {
    /// The last epoch in which a reader could reach the items.
    epoch: u64,
    items: Vec<Retired>,
    /// What the items add to the memory usage.
    bytes: usize,
}

impl RetiredList {
    #[inline]
    pub fn push(&mut self, item: Retired, bytes: usize) {
        self.open.items.push(item);
        self.open.bytes += bytes;
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.open.items.is_empty() && self.sealed.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.sealed.iter().map(|batch| batch.bytes).sum::<usize>() + self.open.bytes
    }

    /// Whether the open batch is large enough to pay for reading that many pins.
    #[inline]
    pub fn is_due(&self, pins: usize) -> bool {
        self.open.items.len() >= pins.max(64) || self.open.bytes >= pins.max(512) * 256
    }

    /// Gives the open batch its epoch, unless it is empty. Returns whether it did.
    pub fn seal(&mut self, epoch: impl FnOnce() -> u64) -> bool {
        let has_items = !self.open.items.is_empty();
        if has_items {
            let next = Batch { items: self.spare.pop().unwrap_or_default(), ..Batch::default() };
            let batch = std::mem::replace(&mut self.open, next);
            self.sealed.push_back(Batch { epoch: epoch(), ..batch });
        }
        has_items
    }

    /// Frees the batches of epochs before `epoch`, and returns their bytes.
    ///
    /// # Safety
    ///
    /// Each item's `free` frees it, and nobody can be looking at the items of those batches.
    pub unsafe fn free_before(&mut self, epoch: u64) -> usize {
        let mut bytes = 0;
        while let Some(mut batch) = self.sealed.pop_front_if(|batch| batch.epoch < epoch) {
            // SAFETY: the caller's promise.
            batch.items.iter().for_each(|it| unsafe { (it.free)(it.item) });
            bytes += batch.bytes;
            if self.spare.len() < SPARE_LISTS && batch.items.capacity() <= SPARE_ITEMS {
                batch.items.clear();
                self.spare.push(batch.items);
            }
        }
        bytes
    }
}
