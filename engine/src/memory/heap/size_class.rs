//! The pages that are cut into blocks of one size.

use std::cell::Cell;
use std::cmp::Reverse;
use std::ptr::NonNull;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pentimento_base::sync::CachePadded;

use super::free_list::{Block, FreeList};
use super::pool::POOL;
use super::{CLASSES, HEADER_BYTES, PAGE_BYTES, WHOLE_PAGE_BYTES, lock, prefault, sanitizer};

/// A page that is fuller than this is not worth draining.
const MAX_DRAINED_PERCENT: usize = 75;

/// The header of a page.
struct Page {
    free: FreeList,
    /// The offset of the first block that was never handed out.
    fresh: Cell<usize>,
    in_use: Cell<usize>,
    /// Its place in its class's `open` or `draining`, if it has a free block.
    place: Cell<Option<usize>>,
    is_draining: AtomicBool,
}

const _: () = assert!(size_of::<Page>() <= HEADER_BYTES);

/// A page that is in use.
#[derive(Clone, Copy)]
struct PagePointer(NonNull<Page>);

impl PagePointer {
    /// # Safety
    ///
    /// `block` lies on a page, which stays in use for as long as the result is used.
    unsafe fn of<T>(block: NonNull<T>) -> Self {
        // SAFETY: pages are aligned to their size.
        Self(unsafe { block.byte_sub(block.addr().get() % PAGE_BYTES).cast() })
    }

    fn header(&self) -> &Page {
        // SAFETY: the page is in use, and invariant 1 covers the header's fields.
        unsafe { self.0.as_ref() }
    }
}

/// The fields that every call uses come first, so that they share the cache line of the mutex.
#[repr(C)]
pub(super) struct SizeClass {
    /// The pages that blocks are taken from, the last first.
    open: Vec<PagePointer>,
    blocks_in_use: usize,
    pages: usize,
    block_bytes: usize,
    /// The other pages that have a free block.
    draining: Vec<PagePointer>,
}

// SAFETY: invariant 1.
unsafe impl Send for SizeClass {}

pub(super) static SIZE_CLASSES: [CachePadded<Mutex<SizeClass>>; CLASSES] =
    [const { CachePadded::new(Mutex::new(SizeClass::new())) }; CLASSES];

/// Whether the page of `block` is draining.
///
/// # Safety
///
/// `block` lies on a page, and is in use.
#[inline]
pub(super) unsafe fn is_draining(block: NonNull<u8>) -> bool {
    // SAFETY: the caller's promise.
    unsafe { PagePointer::of(block) }.header().is_draining.load(Relaxed)
}

impl SizeClass {
    const fn new() -> Self {
        Self { open: Vec::new(), draining: Vec::new(), block_bytes: 8, pages: 0, blocks_in_use: 0 }
    }

    fn blocks_per_page(&self) -> usize {
        WHOLE_PAGE_BYTES / self.block_bytes
    }

    pub fn used_bytes(&self) -> usize {
        self.blocks_in_use * self.block_bytes
    }

    pub fn free_bytes(&self) -> usize {
        self.pages * PAGE_BYTES - self.used_bytes()
    }

    pub fn take(&mut self, block_bytes: usize) -> NonNull<Block> {
        let page = self.open.last().copied().unwrap_or_else(|| self.add_page(block_bytes));
        let header = page.header();
        let block = header.free.pop().unwrap_or_else(|| {
            let offset = header.fresh.replace(header.fresh.get() + block_bytes);
            // SAFETY: an open page with no free block has room for a fresh one.
            unsafe { page.0.byte_add(offset).cast() }
        });
        header.in_use.update(|blocks| blocks + 1);
        self.blocks_in_use += 1;
        if header.free.len() == 0 && header.fresh.get() + block_bytes > PAGE_BYTES {
            header.place.set(None);
            self.open.pop();
        }
        block
    }

    #[cold]
    fn add_page(&mut self, block_bytes: usize) -> PagePointer {
        let mut pool = lock(&POOL);
        let start = pool.take().cast();
        prefault::start_if_wanted(&mut pool);
        drop(pool);
        let (fresh, place) = (HEADER_BYTES.into(), Some(self.open.len()).into());
        let (in_use, is_draining) = Default::default();
        sanitizer::unpoison(start, size_of::<Page>());
        // SAFETY: the pool gave us the whole page.
        unsafe { start.write(Page { free: FreeList::new(), fresh, in_use, place, is_draining }) };
        (self.block_bytes, self.pages) = (block_bytes, self.pages + 1);
        *self.open.push_mut(PagePointer(start))
    }

    /// # Safety
    ///
    /// The caller gives up `block`, which came from this class.
    pub unsafe fn give(&mut self, block: NonNull<Block>) {
        // SAFETY: the caller's promise, and the page is not used after it has gone to the pool.
        let page = unsafe { PagePointer::of(block) };
        let header = page.header();
        // SAFETY: the caller's promise.
        unsafe { header.free.push(block) };
        header.in_use.update(|blocks| blocks - 1);
        self.blocks_in_use -= 1;
        let list =
            if header.is_draining.load(Relaxed) { &mut self.draining } else { &mut self.open };
        let place = header.place.get().unwrap_or_else(|| {
            list.push(page);
            list.len() - 1
        });
        header.place.set(Some(place));
        if header.in_use.get() == 0 {
            list.swap_remove(place);
            list.get(place).inspect(|moved| moved.header().place.set(Some(place)));
            self.pages -= 1;
            sanitizer::poison(page.0, size_of::<Page>());
            // SAFETY: the page has no block in use, and is on no list.
            unsafe { lock(&POOL).give(page.0.cast()) };
        }
    }

    /// Sets aside the sparsest pages, as many as the others have room to take over.
    pub fn start_draining(&mut self) {
        let capacity = self.blocks_per_page();
        let spare_pages = self.pages - self.blocks_in_use.div_ceil(capacity);
        self.open.append(&mut self.draining);
        self.open.sort_unstable_by_key(|page| page.header().in_use.get());
        let is_sparse =
            |page: &PagePointer| page.header().in_use.get() * 100 <= capacity * MAX_DRAINED_PERCENT;
        let count = self.open.partition_point(is_sparse).min(spare_pages);
        self.draining.extend(self.open.drain(..count));
        self.relabel();
    }

    pub fn stop_draining(&mut self) {
        // Pages that could not be emptied are filled first, since they have to stay.
        self.draining.sort_unstable_by_key(|page| Reverse(page.header().in_use.get()));
        self.open.append(&mut self.draining);
        self.relabel();
    }

    /// Tells each page which list it is on, and where.
    fn relabel(&self) {
        for (list, is_draining) in [(&self.open, false), (&self.draining, true)] {
            for (place, page) in list.iter().enumerate() {
                page.header().place.set(Some(place));
                page.header().is_draining.store(is_draining, Relaxed);
            }
        }
    }
}
