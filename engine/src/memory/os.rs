//! What the engine asks of the processor and the operating system, with portable fallbacks.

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

fn chunk_layout() -> std::alloc::Layout {
    std::alloc::Layout::from_size_align(CHUNK_BYTES, CHUNK_BYTES).expect("a power of two")
}

#[cfg(any(target_os = "linux", target_os = "android"))]
mod imp {
    use super::{CHUNK_BYTES, NonNull};

    pub fn map_chunk(huge: bool) -> *mut u8 {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a fresh anonymous mapping of twice the size holds an aligned chunk. Only the
        // parts of that mapping around the chunk are unmapped.
        unsafe {
            let start = libc::mmap(std::ptr::null_mut(), 2 * CHUNK_BYTES, access, kind, -1, 0);
            if start == libc::MAP_FAILED {
                return std::ptr::null_mut();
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
            chunk.cast()
        }
    }

    pub unsafe fn unmap_chunk(chunk: NonNull<u8>) {
        // SAFETY: the caller gives up a whole chunk from `map_chunk`.
        unsafe { libc::munmap(chunk.as_ptr().cast(), CHUNK_BYTES) };
    }
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
mod imp {
    use super::{NonNull, chunk_layout};

    pub fn map_chunk(_huge: bool) -> *mut u8 {
        // SAFETY: the layout is not empty.
        unsafe { std::alloc::alloc(chunk_layout()) }
    }

    pub unsafe fn unmap_chunk(chunk: NonNull<u8>) {
        // SAFETY: the caller gives up a whole chunk from `map_chunk`.
        unsafe { std::alloc::dealloc(chunk.as_ptr(), chunk_layout()) }
    }
}

/// Gets a chunk from the system. With `huge`, asks for it to be backed by one huge page.
pub(super) fn map_chunk(huge: bool) -> NonNull<u8> {
    NonNull::new(imp::map_chunk(huge))
        .unwrap_or_else(|| std::alloc::handle_alloc_error(chunk_layout()))
}

/// Gives a chunk back to the system.
///
/// # Safety
///
/// It came from [`map_chunk`], and nothing in it is used again.
pub(super) unsafe fn unmap_chunk(chunk: NonNull<u8>) {
    // SAFETY: the caller's promise.
    unsafe { imp::unmap_chunk(chunk) }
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
