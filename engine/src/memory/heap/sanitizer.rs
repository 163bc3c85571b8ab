//! Tells AddressSanitizer which bytes of the heap may be used, when built with `--cfg pentimento_asan`.
//! Otherwise all of this compiles to nothing.
//!
//! Everything in a chunk is poisoned, but for the headers of pages and the bytes that callers asked for.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ptr::NonNull;

#[cfg(pentimento_asan)]
unsafe extern "C" {
    // They change only the sanitizer's own records.
    safe fn __asan_poison_memory_region(start: *const u8, bytes: usize);
    safe fn __asan_unpoison_memory_region(start: *const u8, bytes: usize);
}

/// Makes any use of these bytes an error.
#[inline(always)]
pub(super) fn poison<T>(_start: NonNull<T>, _bytes: usize) {
    #[cfg(pentimento_asan)]
    __asan_poison_memory_region(_start.as_ptr().cast(), _bytes);
}

/// Allows the use of these bytes.
#[inline(always)]
pub(super) fn unpoison<T>(_start: NonNull<T>, _bytes: usize) {
    #[cfg(pentimento_asan)]
    __asan_unpoison_memory_region(_start.as_ptr().cast(), _bytes);
}

/// How many bytes of freed blocks a thread keeps from being used again.
const QUARANTINE_BYTES: usize = 1 << 20;

/// Freed blocks with their sizes, oldest first. The heap hands out the last freed block first, so
/// without this delay a late use would mostly meet a live block and go unreported.
struct Quarantine {
    blocks: VecDeque<(NonNull<u8>, usize)>,
    bytes: usize,
}

thread_local! {
    static QUARANTINE: RefCell<Quarantine> =
        const { RefCell::new(Quarantine { blocks: VecDeque::new(), bytes: 0 }) };
}

impl Quarantine {
    fn shrink_to(&mut self, limit_bytes: usize) {
        while let Some((block, bytes)) = self.blocks.pop_front_if(|_| self.bytes > limit_bytes) {
            self.bytes -= bytes;
            // SAFETY: `quarantine`'s caller gave up the block, and it has left the queue.
            unsafe { super::recycle(block, bytes) };
        }
    }
}

impl Drop for Quarantine {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// Poisons a freed block, and recycles it once enough others have been freed.
///
/// # Safety
///
/// As for [`free`](super::free), and the block lies in a chunk.
pub(super) unsafe fn quarantine(block: NonNull<u8>, bytes: usize) {
    // SAFETY: the caller gives up the block. If it was freed before, this write reports that.
    unsafe { block.write_volatile(0) };
    poison(block, bytes);
    let keep = |quarantine: &RefCell<Quarantine>| {
        let mut quarantine = quarantine.borrow_mut();
        quarantine.blocks.push_back((block, bytes));
        quarantine.bytes += bytes;
        quarantine.shrink_to(QUARANTINE_BYTES);
    };
    if QUARANTINE.try_with(keep).is_err() {
        // SAFETY: the caller gives up the block, and the ending thread could not keep it.
        unsafe { super::recycle(block, bytes) };
    }
}

#[cfg(all(test, pentimento_asan, not(any(pentimento_system_alloc, feature = "system-allocator"))))]
mod tests {
    use std::process::Command;

    use super::super::{WHOLE_PAGE_BYTES, allocate, free};
    use super::*;

    const CHILD_BYTES: &str = "PENTIMENTO_TEST_CHILD_BYTES";

    /// For a block of each kind, runs the calling test again in a child, which the sanitizer must
    /// stop in `misuse`. That is given a live block and its size.
    fn assert_reported(misuse: impl Fn(NonNull<u8>, usize)) {
        if let Ok(bytes) = std::env::var(CHILD_BYTES) {
            let bytes = bytes.parse().unwrap();
            let block = allocate(bytes);
            // SAFETY: the block is ours, and `bytes` long.
            unsafe { block.write_bytes(1, bytes) };
            eprintln!("the proper use passed");
            return misuse(block, bytes);
        }
        for bytes in [21, 5000, WHOLE_PAGE_BYTES] {
            let child = Command::new(std::env::current_exe().unwrap())
                .args(["--exact", std::thread::current().name().unwrap(), "--nocapture"])
                .env(CHILD_BYTES, bytes.to_string())
                .env("ASAN_OPTIONS", "symbolize=0:detect_leaks=0")
                .output()
                .unwrap();
            let said = String::from_utf8_lossy(&child.stderr);
            let (_, report) = said.split_once("the proper use passed").expect(&said);
            assert!(report.contains("AddressSanitizer: use-after-poison"), "{bytes} bytes: {said}");
            assert!(!child.status.success());
        }
    }

    #[test]
    fn a_use_after_free_is_reported_though_more_was_allocated_since() {
        // SAFETY: there is none. The sanitizer ends the child before the read.
        assert_reported(|block, bytes| unsafe {
            free(block, bytes);
            for _ in 0..100 {
                allocate(bytes);
            }
            block.add(bytes - 1).read_volatile();
        });
    }

    #[test]
    fn a_use_of_a_block_on_a_free_list_is_reported() {
        // SAFETY: there is none. The sanitizer ends the child before the read.
        assert_reported(|block, bytes| unsafe {
            free(block, bytes);
            QUARANTINE.with_borrow_mut(|quarantine| quarantine.shrink_to(0));
            block.read_volatile();
        });
    }

    #[test]
    fn a_double_free_is_reported() {
        // SAFETY: there is none. The sanitizer ends the child in the second call.
        assert_reported(|block, bytes| unsafe {
            free(block, bytes);
            free(block, bytes);
        });
    }

    #[test]
    fn a_read_past_the_end_is_reported() {
        // SAFETY: there is none. The sanitizer ends the child before the read.
        assert_reported(|block, bytes| unsafe {
            block.add(bytes).read_volatile();
        });
    }
}
