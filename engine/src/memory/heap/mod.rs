//! The allocator of records, versions, values and index nodes, shared by every database of the process.
//!
//! It is here for what `malloc` does not give: huge pages, no header on each block, and frees on
//! another thread that cost no more than local ones.
//!
//! ```text
//!   thread_cache  <->  size_class          <->  pool                 <->  system
//!   a few blocks       pages of one size        chunks of 32 pages        regions of chunks
//! ```
//!
//! An empty page can serve any size, and an empty chunk goes back to the system. A page that is
//! nearly empty can do neither, so maintenance [drains](Draining) such pages by moving versions.
//!
//! With the feature `system-allocator`, or `--cfg pentimento_system_alloc`, every block comes from
//! the global allocator instead. With `--cfg pentimento_asan` this heap informs AddressSanitizer.
//!
//! # Invariants
//!
//! 1. A page's header and free list are touched only under the mutex of its size class, except that
//!    whoever has a block of the page may read whether it is draining.
//! 2. A block in a thread's cache counts as in use, so its page stays.
//! 3. A class's mutex is taken before the pool's. Only a `fork` holds those of several classes, which
//!    it takes in order.

#[cfg(unix)]
mod fork;
mod free_list;
mod pool;
mod prefault;
mod sanitizer;
mod size_class;
mod system;
mod thread_cache;

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use self::pool::POOL;
use self::size_class::SIZE_CLASSES;

/// Whether every block comes from the global allocator.
const IS_BYPASSED: bool =
    cfg!(any(loom, miri, pentimento_system_alloc, feature = "system-allocator"));

const PAGE_BYTES: usize = 64 << 10;
const HEADER_BYTES: usize = 64;
/// The size of the one block that fills a page.
pub(super) const WHOLE_PAGE_BYTES: usize = PAGE_BYTES - HEADER_BYTES;
const LARGEST_SMALL_BYTES: usize = 1280;
const SMALLEST_MEDIUM_BYTES: usize = LARGEST_SMALL_BYTES + 1;
/// Above this, sharing a page would waste more than a fifth of it.
const LARGEST_MEDIUM_BYTES: usize = WHOLE_PAGE_BYTES / 4;
/// After the small classes comes one for each number of blocks in a page.
const SMALL_CLASS_COUNT: usize = 49;
const CLASSES: usize = SMALL_CLASS_COUNT + WHOLE_PAGE_BYTES / LARGEST_SMALL_BYTES + 1;

/// How much has gone back to the global allocator since the last [`trim`].
static FREED_ELSEWHERE_BYTES: AtomicUsize = AtomicUsize::new(0);

/// The class and block size that serve a request, unless the global allocator does.
#[inline]
fn class_of(bytes: usize) -> Option<(usize, usize)> {
    if IS_BYPASSED {
        return None;
    }
    match bytes {
        1..=LARGEST_SMALL_BYTES => {
            let (class, block_bytes) = SMALL_CLASSES[(bytes - 1) / 8];
            Some((usize::from(class), usize::from(block_bytes)))
        }
        SMALLEST_MEDIUM_BYTES..=LARGEST_MEDIUM_BYTES | WHOLE_PAGE_BYTES => {
            let blocks = WHOLE_PAGE_BYTES / bytes.next_multiple_of(8);
            Some((SMALL_CLASS_COUNT + blocks, WHOLE_PAGE_BYTES / blocks / 8 * 8))
        }
        _ => None,
    }
}

/// The class and block size for each number of words, less one.
static SMALL_CLASSES: [(u8, u16); LARGEST_SMALL_BYTES / 8] = {
    let (mut classes, mut index) = ([(0, 0); LARGEST_SMALL_BYTES / 8], 0);
    while index < classes.len() {
        let bytes = (index + 1) * 8;
        let (step, first_class) = match bytes {
            ..=64 => (8, 0),
            65..=512 => (16, 4),
            _ => (64, 28),
        };
        classes[index] =
            ((first_class + bytes.div_ceil(step)) as u8, bytes.next_multiple_of(step) as u16);
        index += 1;
    }
    classes
};

fn layout(bytes: usize) -> Layout {
    Layout::from_size_align(bytes.max(1), 8).expect("sizes are bounded by the key and value limits")
}

/// The memory that a request really takes.
#[inline]
pub(super) fn block_bytes(bytes: usize) -> usize {
    class_of(bytes).map_or(bytes, |(_, block_bytes)| block_bytes)
}

/// Uninitialised memory, aligned to 8.
#[inline(always)]
pub(super) fn allocate(bytes: usize) -> NonNull<u8> {
    let cached = class_of(bytes).filter(|_| bytes != WHOLE_PAGE_BYTES);
    let Some(block) = cached.and_then(|(class, bytes)| thread_cache::take(class, bytes)) else {
        return allocate_uncached(bytes);
    };
    sanitizer::unpoison(block, bytes);
    block.cast()
}

#[inline(never)]
fn allocate_uncached(bytes: usize) -> NonNull<u8> {
    let Some((class, block_bytes)) = class_of(bytes) else {
        // SAFETY: the layout is not empty.
        let block = unsafe { std::alloc::alloc(layout(bytes)) };
        return NonNull::new(block)
            .unwrap_or_else(|| std::alloc::handle_alloc_error(layout(bytes)));
    };
    let block = lock(&SIZE_CLASSES[class]).take(block_bytes);
    sanitizer::unpoison(block, bytes);
    block.cast()
}

/// Frees a block.
///
/// # Safety
///
/// It came from `allocate(bytes)`, and is not used again.
#[inline(always)]
pub(super) unsafe fn free(block: NonNull<u8>, bytes: usize) {
    if cfg!(pentimento_asan) && class_of(bytes).is_some() {
        // SAFETY: the caller's promise, and a block that has a class lies in a chunk.
        unsafe { sanitizer::quarantine(block, bytes) }
    } else {
        // SAFETY: the caller's promise.
        unsafe { recycle(block, bytes) }
    }
}

/// Lets a freed block be handed out again.
///
/// # Safety
///
/// As for [`free`].
#[inline(always)]
unsafe fn recycle(block: NonNull<u8>, bytes: usize) {
    let cached = class_of(bytes).filter(|_| bytes != WHOLE_PAGE_BYTES);
    // SAFETY: the caller gives up the block, which is of this class.
    unsafe {
        if !cached.is_some_and(|(class, bytes)| thread_cache::give(class, bytes, block.cast())) {
            recycle_uncached(block, bytes);
        }
    }
}

/// # Safety
///
/// As for [`free`].
#[inline(never)]
unsafe fn recycle_uncached(block: NonNull<u8>, bytes: usize) {
    let Some((class, _)) = class_of(bytes) else {
        if bytes > LARGEST_MEDIUM_BYTES {
            FREED_ELSEWHERE_BYTES.fetch_add(bytes, Relaxed);
        }
        // A model keeps freed memory, so that its canaries can report a late use.
        if !cfg!(loom) {
            // SAFETY: `allocate` took it from the global allocator with this layout.
            unsafe { std::alloc::dealloc(block.as_ptr(), layout(bytes)) };
        }
        return;
    };
    // SAFETY: the caller gives up the block, which is of this class.
    unsafe { lock(&SIZE_CLASSES[class]).give(block.cast()) };
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    #[cfg(unix)]
    fork::install_handlers();
    lock_ignoring_poison(mutex)
}

fn lock_ignoring_poison<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the heap holds, for all the databases of the process.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    /// The blocks that are in use.
    pub block_bytes: usize,
    /// The free blocks of pages that are in use. Only [`Draining`] gets these back.
    pub fragmented_bytes: usize,
    /// The free pages that [`trim`] would give back.
    pub free_page_bytes: usize,
    /// The large blocks freed since the last [`trim`], which the global allocator may have kept.
    pub freed_elsewhere_bytes: usize,
}

pub(crate) fn usage() -> Usage {
    let mut usage = Usage::default();
    for class in SIZE_CLASSES.iter().filter(|_| !IS_BYPASSED) {
        let class = lock(class);
        usage.block_bytes += class.used_bytes();
        usage.fragmented_bytes += class.free_bytes();
    }
    let free_page_bytes = lock(&POOL).releasable_bytes();
    Usage { free_page_bytes, freed_elsewhere_bytes: FREED_ELSEWHERE_BYTES.load(Relaxed), ..usage }
}

/// Gives free memory back to the system: this thread's cache, free pages, and what `malloc` keeps.
pub(crate) fn trim() {
    thread_cache::flush();
    lock(&POOL).release_free_pages();
    FREED_ELSEWHERE_BYTES.store(0, Relaxed);
    system::trim_global_allocator();
}

/// While this lives, nothing is allocated on the sparsest pages. So a block that is copied and
/// freed on this thread moves to a fuller page.
pub(crate) struct Draining(PhantomData<*const ()>);

impl Draining {
    pub fn start() -> Self {
        // The thread's cache would hand the freed blocks straight out again.
        thread_cache::set_bypassed(true);
        SIZE_CLASSES.iter().for_each(|class| lock(class).start_draining());
        Self(PhantomData)
    }

    /// Whether a block is worth moving.
    ///
    /// # Safety
    ///
    /// It came from `allocate(bytes)`, and is not freed during this call.
    #[inline]
    pub(super) unsafe fn holds(&self, block: NonNull<u8>, bytes: usize) -> bool {
        // SAFETY: the caller's promise, and a block that has a class lies on a page.
        class_of(bytes).is_some() && unsafe { size_class::is_draining(block) }
    }
}

impl Drop for Draining {
    fn drop(&mut self) {
        SIZE_CLASSES.iter().for_each(|class| lock(class).stop_draining());
        thread_cache::set_bypassed(false);
    }
}

#[cfg(all(test, not(any(pentimento_system_alloc, feature = "system-allocator"))))]
mod tests {
    use super::*;

    #[test]
    fn each_class_has_one_size_that_fits_its_requests() {
        let mut sizes = [None; CLASSES];
        for bytes in (1..=LARGEST_MEDIUM_BYTES).chain([WHOLE_PAGE_BYTES]) {
            let (class, block_bytes) = class_of(bytes).unwrap();
            assert!(block_bytes >= bytes);
            assert_eq!(*sizes[class].get_or_insert(block_bytes), block_bytes);
        }
    }

    #[test]
    fn live_blocks_never_overlap() {
        let seed = 7;
        let mut random = fastrand::Rng::with_seed(seed);
        let mut live = Vec::<(NonNull<u8>, usize, u8)>::new();
        for step in 0..100_000 {
            if step < 40_000 && random.u8(..4) > 0 {
                let bytes = if step % 997 == 0 {
                    WHOLE_PAGE_BYTES
                } else {
                    random.usize(1..if step % 16 == 0 { 20_000 } else { 1400 })
                };
                let block = allocate(bytes);
                // SAFETY: the block is ours, and `bytes` long.
                unsafe { block.write_bytes(step as u8, bytes) };
                live.push((block, bytes, step as u8));
            } else if !live.is_empty() {
                let (block, bytes, fill) = live.swap_remove(random.usize(..live.len()));
                // SAFETY: as above, and it was filled.
                let contents = unsafe { std::slice::from_raw_parts(block.as_ptr(), bytes) };
                assert!(contents.iter().all(|&byte| byte == fill), "seed {seed}");
                // SAFETY: it has left the list.
                unsafe { free(block, bytes) };
            }
        }
    }
}
