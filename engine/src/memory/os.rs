//! What the engine asks of the processor and the operating system, with portable fallbacks.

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

/// As [`prefetch`], but takes the lines from the other cores, so that writes to them need not wait.
#[inline(always)]
pub(super) fn prefetch_for_writing<T, const N: usize>(addresses: [*const T; N]) {
    // Only assembly gives this instruction without a compiler flag, and `std` cannot detect it. It
    // came to Intel's processors with ADX, and to AMD's before.
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    if std::arch::is_x86_feature_detected!("adx") {
        for address in addresses {
            // SAFETY: the processor has the instruction, which never faults and changes nothing.
            unsafe {
                std::arch::asm!(
                    "prefetchw [{}]",
                    in(reg) address.addr(),
                    options(nomem, nostack, preserves_flags),
                );
            }
        }
        return;
    }
    addresses.into_iter().for_each(prefetch);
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
