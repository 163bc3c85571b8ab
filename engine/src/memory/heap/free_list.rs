//! A list of free blocks of one size, linked through the blocks themselves.

use std::cell::Cell;
use std::ptr::{self, NonNull};

use super::sanitizer;
use crate::memory::os;

/// A free block, which holds the link to the next.
pub(super) struct Block(*mut Block);

pub(super) struct FreeList {
    first: Cell<*mut Block>,
    length: Cell<u32>,
}

impl FreeList {
    pub const fn new() -> Self {
        Self { first: Cell::new(ptr::null_mut()), length: Cell::new(0) }
    }

    #[inline]
    pub fn pop(&self) -> Option<NonNull<Block>> {
        let block = NonNull::new(self.first.get())?;
        sanitizer::unpoison(block, size_of::<Block>());
        // SAFETY: the list owns its blocks, and `push` wrote each one's link.
        let next = unsafe { block.read().0 };
        sanitizer::poison(block, size_of::<Block>());
        self.first.set(next);
        self.length.set(self.length.get() - 1);
        Some(block)
    }

    /// # Safety
    ///
    /// The caller gives up `block`, which is of the list's size.
    #[inline]
    pub unsafe fn push(&self, block: NonNull<Block>) {
        sanitizer::unpoison(block, size_of::<Block>());
        // SAFETY: every block has the size and alignment of a link.
        unsafe { block.write(Block(self.first.replace(block.as_ptr()))) };
        sanitizer::poison(block, size_of::<Block>());
        self.length.set(self.length.get() + 1);
    }

    /// Gets the block that the next [`pop`](Self::pop) gives ready to be filled: its start, middle
    /// and end, which are all the cache lines of a small one. It was often a version that other
    /// cores have read, and the fence after a write would otherwise wait for them to give it up.
    #[inline(always)]
    pub fn prefetch_first(&self, block_bytes: usize) {
        let at = |offset| self.first.get().cast_const().wrapping_byte_add(offset);
        os::prefetch_for_writing([at(0), at(block_bytes / 2), at(block_bytes - 1)]);
    }

    #[inline]
    pub fn len(&self) -> u32 {
        self.length.get()
    }
}
