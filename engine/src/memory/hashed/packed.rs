//! Packs a block's address and a small tag into one word.
//!
//! ```text
//!               63       56 55       48 47                    0
//!   64-bit ARM  │ pointer's │    tag    │        address        │
//!   elsewhere   │          tag          │        address        │
//! ```
//!
//! On 64-bit ARM an allocator may put a tag of its own in a pointer's top byte, as Android's does.
//! With memory tagging, a pointer that has lost that byte faults, so it is kept.

use std::ptr::{self, NonNull};

pub(super) const TAG_SHIFT: u32 = 48;
pub(super) const TAG_MASK: u64 =
    if cfg!(target_arch = "aarch64") { 0xff } else { 0xffff } << TAG_SHIFT;

/// Takes the bits of `tag` that are in [`TAG_MASK`].
pub(super) fn pack<T>(tag: u64, block: NonNull<T>) -> u64 {
    let address = block.as_ptr().expose_provenance() as u64;
    assert!(address & TAG_MASK == 0, "heap addresses must fit in 48 bits");
    tag & TAG_MASK | address
}

/// Blocks are aligned, so the lowest bit is ignored: the words 0 and 1 both give null.
#[inline]
pub(super) fn unpack<T>(word: u64) -> *mut T {
    ptr::with_exposed_provenance_mut((word & !TAG_MASK & !1) as usize)
}
