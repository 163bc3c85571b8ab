//! A long value, shared by reference count between its version and its readers.
//!
//! It is an `Arc<[u8]>` on our own heap. With `malloc`, a value that one thread overwrites goes back
//! to the arena of the thread that wrote it, and the new one faults in fresh memory.

use std::fmt;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering, fence};

use super::heap;

/// The bytes follow.
struct Header {
    owners: AtomicUsize,
    length: usize,
}

pub(crate) struct Blob(NonNull<Header>);

// SAFETY: the bytes never change, the count is atomic, and the heap frees on any thread.
unsafe impl Send for Blob {}
// SAFETY: as above.
unsafe impl Sync for Blob {}

impl Blob {
    pub(super) fn new(bytes: &[u8]) -> Self {
        let header = heap::allocate(size_of::<Header>() + bytes.len()).cast::<Header>();
        // SAFETY: the block has room for the header and then the bytes.
        unsafe {
            header.write(Header { owners: AtomicUsize::new(1), length: bytes.len() });
            let body = header.add(1).cast::<u8>().as_ptr();
            body.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
        Self(header)
    }

    /// The memory that a blob of this length takes.
    pub(super) fn block_bytes(length: usize) -> usize {
        heap::block_bytes(size_of::<Header>() + length)
    }

    pub(super) fn is_draining(&self, draining: &heap::Draining) -> bool {
        // SAFETY: `new` allocated this much, and `self` keeps it.
        unsafe { draining.holds(self.0.cast(), size_of::<Header>() + self.header().length) }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: it is freed only by its last owner.
        unsafe { self.0.as_ref() }
    }
}

impl AsRef<[u8]> for Blob {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        // SAFETY: `new` wrote that many bytes after the header.
        unsafe { std::slice::from_raw_parts(self.0.add(1).cast().as_ptr(), self.header().length) }
    }
}

impl Clone for Blob {
    #[inline]
    fn clone(&self) -> Self {
        // Leaked clones could otherwise wrap the count. `Arc` has the same guard.
        if self.header().owners.fetch_add(1, Ordering::Relaxed) > isize::MAX as usize {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Blob {
    #[inline]
    fn drop(&mut self) {
        let length = self.header().length;
        if self.header().owners.fetch_sub(1, Ordering::Release) == 1 {
            fence(Ordering::Acquire);
            // SAFETY: this was the last owner, and the fence orders the others' reads before this.
            unsafe { heap::free(self.0.cast(), size_of::<Header>() + length) };
        }
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Blob({} bytes)", self.header().length)
    }
}
