//! The allocator of records, versions, values and index nodes, shared by every database of the process.
//!
//! It is here for what `malloc` does not give: huge pages, no header on each block, and frees on
//! another thread that cost no more than local ones. Chunks from the system are cut into pages, and
//! each page into blocks of one size. Threads keep a few free blocks of each small size. An empty page can
//! serve any size, and an empty chunk goes back to the system.
//!
//! With `--cfg pentimento_system_alloc` every block comes from the global allocator instead, where
//! valgrind can see it. With `--cfg pentimento_asan` this heap stays, and informs AddressSanitizer.
//!
//! # Invariants
//!
//! 1. A page's header and free list are touched only under the mutex of its size class.
//! 2. A block in a thread's cache counts as in use, so its page stays.
//! 3. A class's mutex is taken before the pool's. Only a `fork` holds those of several classes, which
//!    it takes in order.

#[cfg(unix)]
mod fork;
mod sanitizer;

use std::alloc::Layout;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ptr::{self, NonNull};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::os::{self, CHUNK_BYTES};

const PAGE_BYTES: usize = 64 << 10;
const HEADER_BYTES: usize = 64;
/// The size of the one block that fills a page.
pub(super) const WHOLE_PAGE_BYTES: usize = PAGE_BYTES - HEADER_BYTES;
const LARGEST_SMALL_BYTES: usize = 1280;
const SMALLEST_MEDIUM_BYTES: usize = LARGEST_SMALL_BYTES + 1;
/// Above this, sharing a page would waste more than a fifth of it.
const LARGEST_MEDIUM_BYTES: usize = WHOLE_PAGE_BYTES / 4;
/// Threads cache blocks of these classes. After them comes one for each number of blocks in a page.
const CACHED_CLASSES: usize = 49;
const CLASSES: usize = CACHED_CLASSES + WHOLE_PAGE_BYTES / LARGEST_SMALL_BYTES + 1;
/// How many blocks move between a thread and the pages at a time.
const BATCH: u32 = 64;

/// The class and block size that serve a request, unless the global allocator does.
#[inline]
fn class_of(bytes: usize) -> Option<(usize, usize)> {
    if cfg!(any(loom, miri, pentimento_system_alloc)) {
        return None;
    }
    match bytes {
        1..=LARGEST_SMALL_BYTES => {
            let (class, block_bytes) = SMALL_CLASSES[(bytes - 1) / 8];
            Some((usize::from(class), usize::from(block_bytes)))
        }
        SMALLEST_MEDIUM_BYTES..=LARGEST_MEDIUM_BYTES | WHOLE_PAGE_BYTES => {
            let blocks = WHOLE_PAGE_BYTES / bytes.next_multiple_of(8);
            Some((CACHED_CLASSES + blocks, WHOLE_PAGE_BYTES / blocks / 8 * 8))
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
#[inline]
pub(super) fn allocate(bytes: usize) -> NonNull<u8> {
    let Some((class, block_bytes)) = class_of(bytes) else {
        // SAFETY: the layout is not empty.
        let block = unsafe { std::alloc::alloc(layout(bytes)) };
        return NonNull::new(block)
            .unwrap_or_else(|| std::alloc::handle_alloc_error(layout(bytes)));
    };
    let cached = |cache: &Cache| {
        let list = &cache.0[class];
        list.pop().unwrap_or_else(|| list.refill(class, block_bytes))
    };
    let block = (class < CACHED_CLASSES).then(|| CACHE.try_with(cached).ok()).flatten();
    let block = block.unwrap_or_else(|| lock(&SIZE_CLASSES[class]).take(block_bytes));
    sanitizer::unpoison(block, bytes);
    block.cast()
}

/// Frees a block.
///
/// # Safety
///
/// It came from `allocate(bytes)`, and is not used again.
#[inline]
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
#[inline]
unsafe fn recycle(block: NonNull<u8>, bytes: usize) {
    let Some((class, _)) = class_of(bytes) else {
        // A model keeps freed memory, so that its canaries can report a late use.
        if !cfg!(loom) {
            // SAFETY: `allocate` took it from the global allocator with this layout.
            unsafe { std::alloc::dealloc(block.as_ptr(), layout(bytes)) };
        }
        return;
    };
    let cached = |cache: &Cache| {
        let list = &cache.0[class];
        // SAFETY: the caller gives up the block, which is of this class.
        unsafe { list.push(block.cast()) };
        if list.length.get() > 4 * BATCH {
            list.give_back(class, BATCH);
        }
    };
    if class >= CACHED_CLASSES || CACHE.try_with(cached).is_err() {
        // SAFETY: as above.
        unsafe { lock(&SIZE_CLASSES[class]).give(block.cast()) };
    }
}

/// A free block, which holds the link to the next.
struct Block(*mut Block);

struct FreeList {
    first: Cell<*mut Block>,
    length: Cell<u32>,
}

impl FreeList {
    const fn new() -> Self {
        Self { first: Cell::new(ptr::null_mut()), length: Cell::new(0) }
    }

    #[inline]
    fn pop(&self) -> Option<NonNull<Block>> {
        let block = NonNull::new(self.first.get())?;
        sanitizer::unpoison(block, size_of::<Block>());
        // SAFETY: the list owns its blocks, and `push` wrote each one's link.
        let next = unsafe { block.read().0 };
        sanitizer::poison(block, size_of::<Block>());
        os::prefetch(next);
        self.first.set(next);
        self.length.set(self.length.get() - 1);
        Some(block)
    }

    /// # Safety
    ///
    /// The caller gives up `block`, which is of the list's size.
    #[inline]
    unsafe fn push(&self, block: NonNull<Block>) {
        sanitizer::unpoison(block, size_of::<Block>());
        // SAFETY: every block has the size and alignment of a link.
        unsafe { block.write(Block(self.first.replace(block.as_ptr()))) };
        sanitizer::poison(block, size_of::<Block>());
        self.length.set(self.length.get() + 1);
    }

    #[cold]
    fn refill(&self, class: usize, block_bytes: usize) -> NonNull<Block> {
        let mut pages = lock(&SIZE_CLASSES[class]);
        let blocks: [_; BATCH as usize] = std::array::from_fn(|_| pages.take(block_bytes));
        drop(pages);
        // In reverse, so that they come out in address order.
        for &block in blocks[1..].iter().rev() {
            // SAFETY: `take` gave us the block.
            unsafe { self.push(block) };
        }
        blocks[0]
    }

    #[cold]
    fn give_back(&self, class: usize, count: u32) {
        let mut pages = lock(&SIZE_CLASSES[class]);
        for block in std::iter::from_fn(|| self.pop()).take(count as usize) {
            // SAFETY: the list owned the block, which is of this class.
            unsafe { pages.give(block) };
        }
    }
}

struct Cache([FreeList; CACHED_CLASSES]);

impl Drop for Cache {
    fn drop(&mut self) {
        let filled = self.0.iter().enumerate().filter(|(_, list)| list.length.get() > 0);
        filled.for_each(|(class, list)| list.give_back(class, u32::MAX));
    }
}

thread_local! {
    static CACHE: Cache = const { Cache([const { FreeList::new() }; CACHED_CLASSES]) };
}

/// The header of a page.
struct Page {
    free: FreeList,
    /// The offset of the first block that was never handed out.
    fresh: usize,
    in_use: usize,
    /// Its place in `SizeClass::open`, if it has a block to give.
    place: Option<usize>,
}

struct SizeClass {
    open: Vec<NonNull<Page>>,
}

// SAFETY: invariant 1.
unsafe impl Send for SizeClass {}

static SIZE_CLASSES: [Mutex<SizeClass>; CLASSES] =
    [const { Mutex::new(SizeClass { open: Vec::new() }) }; CLASSES];

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    #[cfg(unix)]
    fork::install_handlers();
    lock_ignoring_poison(mutex)
}

fn lock_ignoring_poison<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl SizeClass {
    fn take(&mut self, block_bytes: usize) -> NonNull<Block> {
        let start = self.open.last().copied().unwrap_or_else(|| {
            let start = lock(&POOL).take().cast();
            let page =
                Page { free: FreeList::new(), fresh: HEADER_BYTES, in_use: 0, place: Some(0) };
            sanitizer::unpoison(start, size_of::<Page>());
            // SAFETY: the pool gave us the whole page.
            unsafe { start.write(page) };
            self.open.push(start);
            start
        });
        // SAFETY: invariant 1.
        let page = unsafe { &mut *start.as_ptr() };
        let block = page.free.pop().unwrap_or_else(|| {
            page.fresh += block_bytes;
            // SAFETY: an open page with no free block has room for a fresh one.
            unsafe { start.byte_add(page.fresh - block_bytes).cast() }
        });
        page.in_use += 1;
        if page.free.length.get() == 0 && page.fresh + block_bytes > PAGE_BYTES {
            page.place = None;
            self.open.pop();
        }
        block
    }

    /// # Safety
    ///
    /// The caller gives up `block`, which came from this class.
    unsafe fn give(&mut self, block: NonNull<Block>) {
        // SAFETY: pages are aligned to their size, and invariant 1 covers every header used here.
        unsafe {
            let start = block.byte_sub(block.addr().get() % PAGE_BYTES).cast::<Page>();
            let page = &mut *start.as_ptr();
            page.free.push(block);
            page.in_use -= 1;
            let place = *page.place.get_or_insert_with(|| {
                self.open.push(start);
                self.open.len() - 1
            });
            if page.in_use == 0 {
                self.open.swap_remove(place);
                if let Some(moved) = self.open.get(place) {
                    (*moved.as_ptr()).place = Some(place);
                }
                sanitizer::poison(start, size_of::<Page>());
                lock(&POOL).give(start.cast());
            }
        }
    }
}

/// The chunks that have a free page, each with a bit for every such page.
struct Pool {
    chunks: BTreeMap<NonNull<u8>, u32>,
    mapped: usize,
}

// SAFETY: it holds only addresses of memory that nobody uses.
unsafe impl Send for Pool {}

static POOL: Mutex<Pool> = Mutex::new(Pool { chunks: BTreeMap::new(), mapped: 0 });

const _: () = assert!(CHUNK_BYTES / PAGE_BYTES == u32::BITS as usize);
const _: () = assert!(size_of::<Page>() <= HEADER_BYTES);

impl Pool {
    /// Always from the same end, so that the chunks at the other can empty.
    fn take(&mut self) -> NonNull<u8> {
        if self.chunks.is_empty() {
            // A small database should not cost a whole huge page.
            let chunk = os::map_chunk(self.mapped > 0);
            sanitizer::poison(chunk, CHUNK_BYTES);
            self.chunks.insert(chunk, u32::MAX);
            self.mapped += 1;
        }
        let mut chunk = self.chunks.last_entry().expect("one was just added");
        let (start, page) = (*chunk.key(), chunk.get().trailing_zeros());
        *chunk.get_mut() &= !(1 << page);
        if *chunk.get() == 0 {
            chunk.remove();
        }
        // SAFETY: the page lies within its chunk.
        unsafe { start.add(page as usize * PAGE_BYTES) }
    }

    /// # Safety
    ///
    /// The caller gives up `page`, which came from `take`.
    unsafe fn give(&mut self, page: NonNull<u8>) {
        let offset = page.addr().get() % CHUNK_BYTES;
        // SAFETY: chunks are aligned to their size.
        let start = unsafe { page.sub(offset) };
        let free_pages = self.chunks.entry(start).or_default();
        *free_pages |= 1 << (offset / PAGE_BYTES);
        // The last is kept, so that use hovering at a chunk's edge does not call the system.
        if *free_pages == u32::MAX && self.chunks.len() > 1 {
            self.chunks.remove(&start);
            self.mapped -= 1;
            // The system may give these addresses to someone else.
            sanitizer::unpoison(start, CHUNK_BYTES);
            // SAFETY: all of its pages are free, and the pool has forgotten it.
            unsafe { os::unmap_chunk(start) };
        }
    }
}

#[cfg(all(test, not(pentimento_system_alloc)))]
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
