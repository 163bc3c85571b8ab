//! What the engine asks of the processor and the operating system, with portable fallbacks.

use std::alloc::{self, Layout};
use std::ptr::NonNull;

/// The size and alignment of a chunk: one huge page.
pub(super) const CHUNK_BYTES: usize = 2 << 20;

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub(super) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    // The intrinsic for this instruction is not stable.
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: a prefetch never faults, whatever the address or its tag, and changes nothing.
    unsafe {
        std::arch::asm!(
            "prfm pldl1keep, [{}]",
            in(reg) address.addr(),
            options(nomem, nostack, preserves_flags),
        );
    }
    let _ = address;
}

const CHUNK_LAYOUT: Layout = match Layout::from_size_align(CHUNK_BYTES, CHUNK_BYTES) {
    Ok(layout) => layout,
    Err(_) => unreachable!(),
};

/// Gets a chunk from the system. With `huge`, asks for it to be backed by one huge page.
#[cfg(any(target_os = "linux", target_os = "android"))]
pub(super) fn map_chunk(huge: bool) -> NonNull<u8> {
    let (access, kind) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: a fresh anonymous mapping of twice the size holds an aligned chunk. Only the parts of
    // that mapping around the chunk are unmapped.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), 2 * CHUNK_BYTES, access, kind, -1, 0);
        if start == libc::MAP_FAILED {
            alloc::handle_alloc_error(CHUNK_LAYOUT);
        }
        let before = start.addr().next_multiple_of(CHUNK_BYTES) - start.addr();
        let chunk = start.byte_add(before);
        if before > 0 {
            libc::munmap(start, before);
        }
        libc::munmap(chunk.byte_add(CHUNK_BYTES), CHUNK_BYTES - before);
        if huge {
            libc::madvise(chunk, CHUNK_BYTES, libc::MADV_HUGEPAGE);
        }
        NonNull::new(chunk.cast()).expect("the system does not map the first page")
    }
}

/// Gets a chunk from the global allocator, where huge pages cannot be asked for.
#[cfg(not(any(target_os = "linux", target_os = "android")))]
pub(super) fn map_chunk(_huge: bool) -> NonNull<u8> {
    // SAFETY: the layout is not empty.
    let chunk = unsafe { alloc::alloc(CHUNK_LAYOUT) };
    NonNull::new(chunk).unwrap_or_else(|| alloc::handle_alloc_error(CHUNK_LAYOUT))
}

/// Gives a chunk back to the system.
///
/// # Safety
///
/// It came from [`map_chunk`], and nothing in it is used again.
pub(super) unsafe fn unmap_chunk(chunk: NonNull<u8>) {
    // SAFETY: the caller's promise, and each system frees it the way that it got it.
    unsafe {
        #[cfg(any(target_os = "linux", target_os = "android"))]
        libc::munmap(chunk.as_ptr().cast(), CHUNK_BYTES);
        #[cfg(not(any(target_os = "linux", target_os = "android")))]
        alloc::dealloc(chunk.as_ptr(), CHUNK_LAYOUT);
    }
}

/// A monotonic clock, good to a few milliseconds and cheap enough to read at every `begin`.
#[cfg(unix)]
#[inline]
pub(crate) fn coarse_millis() -> u64 {
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    use libc::CLOCK_MONOTONIC as CLOCK;
    #[cfg(any(target_os = "linux", target_os = "android"))]
    use libc::CLOCK_MONOTONIC_COARSE as CLOCK;

    let mut now = std::mem::MaybeUninit::<libc::timespec>::zeroed();
    // SAFETY: zeros are a valid `timespec`, and the call writes nothing else.
    let now = unsafe {
        libc::clock_gettime(CLOCK, now.as_mut_ptr());
        now.assume_init()
    };
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}

/// As above. Its start is set under a lock, which is harmless only where there is no `fork`.
#[cfg(not(unix))]
pub(crate) fn coarse_millis() -> u64 {
    use std::sync::LazyLock;
    use std::time::Instant;

    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_millis() as u64
}
