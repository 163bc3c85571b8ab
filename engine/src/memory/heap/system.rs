//! Gets the heap's chunks from the system, and gives their memory back.

use std::alloc::{self, Layout};
use std::ptr::NonNull;

pub(super) use platform::{RELEASES_PAGES, allow_huge_page, release_chunk, release_pages};

/// The size and alignment of a chunk: one huge page.
pub(super) const CHUNK_BYTES: usize = 2 << 20;

const CHUNK_LAYOUT: Layout = match Layout::from_size_align(CHUNK_BYTES, CHUNK_BYTES) {
    Ok(layout) => layout,
    Err(_) => unreachable!(),
};

/// Gets `wanted` adjacent chunks, or else one. With `huge`, asks for huge pages to back them.
pub(super) fn map_chunks(
    wanted: usize,
    huge: bool,
) -> impl DoubleEndedIterator<Item = NonNull<u8>> {
    let mapped = [wanted, 1].into_iter().find_map(|it| Some((platform::map(it, huge)?, it)));
    let (start, count) = mapped.unwrap_or_else(|| alloc::handle_alloc_error(CHUNK_LAYOUT));
    // SAFETY: that many chunks were mapped.
    (0..count).map(move |index| unsafe { start.add(index * CHUNK_BYTES) })
}

/// Has `malloc` give back its free memory, where it would not do so by itself.
pub(super) fn trim_global_allocator() {
    #[cfg(all(target_os = "linux", target_env = "gnu", not(miri)))]
    // SAFETY: it touches only memory that `malloc` holds as free.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Regions stay mapped for good, and only their memory goes back.
#[cfg(any(target_os = "linux", target_os = "android"))]
mod platform {
    use super::{CHUNK_BYTES, NonNull};

    pub const RELEASES_PAGES: bool = true;

    pub fn map(chunks: usize, huge: bool) -> Option<NonNull<u8>> {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        let bytes = chunks * CHUNK_BYTES;
        // SAFETY: a fresh anonymous mapping that is one chunk larger holds the aligned chunks. Only
        // the parts of that mapping around them are unmapped.
        unsafe {
            let start = libc::mmap(std::ptr::null_mut(), bytes + CHUNK_BYTES, access, kind, -1, 0);
            if start == libc::MAP_FAILED {
                return None;
            }
            let before = start.addr().next_multiple_of(CHUNK_BYTES) - start.addr();
            let region = start.byte_add(before);
            if before > 0 {
                libc::munmap(start, before);
            }
            libc::munmap(region.byte_add(bytes), CHUNK_BYTES - before);
            if huge {
                libc::madvise(region, bytes, libc::MADV_HUGEPAGE);
            }
            NonNull::new(region.cast())
        }
    }

    pub fn allow_huge_page(chunk: NonNull<u8>, huge: bool) {
        let advice = if huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        // SAFETY: this advice changes no contents. If it fails, that costs only memory or speed.
        unsafe { libc::madvise(chunk.as_ptr().cast(), CHUNK_BYTES, advice) };
    }

    /// # Safety
    ///
    /// These are whole pages of a chunk, and nobody needs their contents.
    pub unsafe fn release_pages(start: NonNull<u8>, bytes: usize) {
        // SAFETY: the caller's promise. They stay mapped, and read as zeros.
        unsafe { libc::madvise(start.as_ptr().cast(), bytes, libc::MADV_DONTNEED) };
    }

    /// Gives a chunk's memory back. Returns the chunk if it may be used again.
    ///
    /// # Safety
    ///
    /// It came from [`map`], and nothing in it is in use.
    pub unsafe fn release_chunk(chunk: NonNull<u8>) -> Option<NonNull<u8>> {
        // SAFETY: the caller's promise.
        unsafe { release_pages(chunk, CHUNK_BYTES) };
        Some(chunk)
    }
}

/// Chunks come from the global allocator one at a time, and go back to it whole.
#[cfg(not(any(target_os = "linux", target_os = "android")))]
mod platform {
    use super::{CHUNK_LAYOUT, NonNull, alloc};

    pub const RELEASES_PAGES: bool = false;

    pub fn map(chunks: usize, _huge: bool) -> Option<NonNull<u8>> {
        // SAFETY: the layout is not empty.
        (chunks == 1).then(|| NonNull::new(unsafe { alloc::alloc(CHUNK_LAYOUT) }))?
    }

    pub fn allow_huge_page(_chunk: NonNull<u8>, _huge: bool) {}

    /// # Safety
    ///
    /// As on Linux, though here it does nothing.
    pub unsafe fn release_pages(_start: NonNull<u8>, _bytes: usize) {}

    /// # Safety
    ///
    /// `chunk` came from [`map`], and nothing in it is used again.
    pub unsafe fn release_chunk(chunk: NonNull<u8>) -> Option<NonNull<u8>> {
        // SAFETY: the caller's promise.
        unsafe { alloc::dealloc(chunk.as_ptr(), CHUNK_LAYOUT) };
        None
    }
}
