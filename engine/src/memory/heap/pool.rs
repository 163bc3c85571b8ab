//! The free pages, and the chunks that they lie in.

use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::Mutex;
use std::thread::Thread;

use super::system::{self, CHUNK_BYTES};
use super::{PAGE_BYTES, sanitizer};

/// Each region that is mapped adds a quarter to the heap, up to this many chunks. A process may have
/// only about 65,000 mappings.
const MAX_REGION_CHUNKS: usize = 512;
/// A chunk with released pages is a mapping of its own, and splits its region in two.
const MAX_CHUNKS_WITH_HOLES: usize = 8192;

/// A growing heap of this many chunks has the next few faulted in, which adds under 5% to it.
const MIN_CHUNKS_TO_PREFAULT: usize = 64;
const PREFAULTED_CHUNKS: usize = 3;

const _: () = assert!(CHUNK_BYTES / PAGE_BYTES == u32::BITS as usize);

/// A bit for each of a chunk's pages.
#[derive(Default)]
struct FreePages {
    free: u32,
    /// Those of the free pages whose memory the system has back.
    released: u32,
}

pub(super) struct Pool {
    /// The chunks that have a free page.
    chunks: BTreeMap<NonNull<u8>, FreePages>,
    /// Chunks that are mapped, but take no memory.
    unused: Vec<NonNull<u8>>,
    /// Unused chunks that have their memory already.
    prefaulted: Vec<NonNull<u8>>,
    /// Whether the heap is large, and has grown since `prefaulted` was last filled or released.
    pub wants_prefaulting: bool,
    /// The thread that fills `prefaulted`, while there is one.
    pub prefaulter: Option<Thread>,
    used_chunks: usize,
    chunks_with_holes: usize,
    /// How many pages are free and not released.
    releasable_pages: usize,
}

// SAFETY: it holds only addresses of memory that nobody uses.
unsafe impl Send for Pool {}

pub(super) static POOL: Mutex<Pool> = Mutex::new(Pool::new());

impl Pool {
    const fn new() -> Self {
        Self {
            chunks: BTreeMap::new(),
            unused: Vec::new(),
            prefaulted: Vec::new(),
            wants_prefaulting: false,
            prefaulter: None,
            used_chunks: 0,
            chunks_with_holes: 0,
            releasable_pages: 0,
        }
    }

    pub fn releasable_bytes(&self) -> usize {
        self.releasable_pages * PAGE_BYTES
    }

    /// Always from the same end, so that the chunks at the other can empty.
    pub fn take(&mut self) -> NonNull<u8> {
        if self.chunks.is_empty() {
            self.add_chunk();
        }
        let mut entry = self.chunks.last_entry().expect("one was just added");
        let (chunk, pages) = (*entry.key(), entry.get_mut());
        let in_memory = pages.free & !pages.released;
        let page = if in_memory != 0 { in_memory } else { pages.free }.trailing_zeros();
        if pages.released == 1 << page {
            system::allow_huge_page(chunk, true);
            self.chunks_with_holes -= 1;
        }
        self.releasable_pages -= usize::from(in_memory != 0);
        pages.free &= !(1 << page);
        pages.released &= pages.free;
        if pages.free == 0 {
            entry.remove();
        }
        // SAFETY: the page lies within its chunk.
        unsafe { chunk.add(page as usize * PAGE_BYTES) }
    }

    /// An unused chunk for the caller to fault in and [give back](Self::give_prefaulted), if one is
    /// wanted.
    pub fn take_to_prefault(&mut self) -> Option<NonNull<u8>> {
        self.wants_prefaulting &= self.prefaulted.len() < PREFAULTED_CHUNKS;
        // No region is mapped for it, because a refusal would end the process before its time.
        self.unused.pop_if(|_| self.wants_prefaulting)
    }

    /// # Safety
    ///
    /// The caller gives up `chunk`, which came from `take_to_prefault`.
    pub unsafe fn give_prefaulted(&mut self, chunk: NonNull<u8>) {
        self.prefaulted.push(chunk);
    }

    fn add_chunk(&mut self) {
        if self.unused.is_empty() && self.prefaulted.is_empty() {
            let wanted = (self.used_chunks / 4).clamp(1, MAX_REGION_CHUNKS);
            // A small database should not cost a whole huge page.
            self.unused.extend(system::map_chunks(wanted, self.used_chunks > 0).rev());
        }
        let chunk =
            self.prefaulted.pop().or_else(|| self.unused.pop()).expect("a region has a chunk");
        self.wants_prefaulting = self.used_chunks >= MIN_CHUNKS_TO_PREFAULT;
        sanitizer::poison(chunk, CHUNK_BYTES);
        self.chunks.insert(chunk, FreePages { free: u32::MAX, released: 0 });
        self.used_chunks += 1;
        self.releasable_pages += u32::BITS as usize;
    }

    /// # Safety
    ///
    /// The caller gives up `page`, which came from `take`.
    pub unsafe fn give(&mut self, page: NonNull<u8>) {
        let offset = page.addr().get() % CHUNK_BYTES;
        // SAFETY: chunks are aligned to their size.
        let chunk = unsafe { page.sub(offset) };
        let pages = self.chunks.entry(chunk).or_default();
        pages.free |= 1 << (offset / PAGE_BYTES);
        self.releasable_pages += 1;
        let FreePages { free, released } = *pages;
        // The last is kept, so that use hovering at a chunk's edge does not call the system.
        if free == u32::MAX && self.chunks.len() > 1 {
            self.chunks.remove(&chunk);
            self.used_chunks -= 1;
            self.releasable_pages -= released.count_zeros() as usize;
            if released != 0 {
                system::allow_huge_page(chunk, true);
                self.chunks_with_holes -= 1;
            }
            // The system may give these addresses to someone else.
            sanitizer::unpoison(chunk, CHUNK_BYTES);
            // SAFETY: all of its pages are free, and the pool has forgotten them.
            self.unused.extend(unsafe { system::release_chunk(chunk) });
        }
    }

    /// Gives the system the memory of the prefaulted chunks and, if it takes less than a chunk, of
    /// the free pages.
    pub fn release_free_pages(&mut self) {
        // SAFETY: no page of these has been given out.
        let release = |chunk| unsafe { system::release_chunk(chunk) };
        self.unused.extend(self.prefaulted.drain(..).filter_map(release));
        self.wants_prefaulting = false;
        for (&chunk, pages) in self.chunks.iter_mut().filter(|_| system::RELEASES_PAGES) {
            if pages.released == 0 {
                if self.chunks_with_holes == MAX_CHUNKS_WITH_HOLES {
                    continue;
                }
                // Otherwise the system would fill the holes again, to make one huge page.
                system::allow_huge_page(chunk, false);
                self.chunks_with_holes += 1;
            }
            let mut rest = pages.free & !pages.released;
            self.releasable_pages -= rest.count_ones() as usize;
            pages.released = pages.free;
            while rest != 0 {
                let first = rest.trailing_zeros();
                let count = (rest >> first).trailing_ones();
                rest &= u32::MAX.unbounded_shl(first + count);
                let (offset, bytes) = (first as usize * PAGE_BYTES, count as usize * PAGE_BYTES);
                // SAFETY: these pages lie within the chunk, and are free.
                unsafe { system::release_pages(chunk.add(offset), bytes) };
            }
        }
    }
}

#[cfg(all(test, target_os = "linux", not(any(loom, miri, pentimento_asan))))]
mod tests {
    use super::*;

    #[test]
    fn a_large_heap_takes_few_mappings() {
        let mut pool = Pool::new();
        // Nothing is written, so these 2 GiB take no memory.
        let mut pages: Vec<_> = (0..32 << 10).map(|_| pool.take().addr().get()).collect();
        pages.sort_unstable();
        let gaps = pages.windows(2).filter(|pair| pair[1] - pair[0] != PAGE_BYTES).count();
        assert!(gaps < 40, "{gaps} gaps");
    }

    #[test]
    fn only_a_large_heap_prefaults_and_it_uses_those_chunks_next() {
        let (mut pool, mut ready, mut used) = (Pool::new(), Vec::new(), 0);
        for chunks in 0..2 * MIN_CHUNKS_TO_PREFAULT {
            let first_page = pool.take();
            if let Some(chunk) = ready.pop() {
                assert!(chunk == first_page && chunks > MIN_CHUNKS_TO_PREFAULT);
                used += 1;
            }
            while let Some(chunk) = pool.take_to_prefault() {
                // SAFETY: it has just come from there.
                unsafe { pool.give_prefaulted(*ready.push_mut(chunk)) };
            }
            assert!(ready.len() <= PREFAULTED_CHUNKS);
            (1..u32::BITS).for_each(|_| _ = pool.take());
        }
        assert!(used > MIN_CHUNKS_TO_PREFAULT * 7 / 8 && !ready.is_empty(), "{used}");
        pool.release_free_pages();
        assert!(ready.iter().all(|chunk| pool.unused.contains(chunk)));
        assert_eq!((pool.prefaulted.len(), pool.take_to_prefault()), (0, None));
    }

    #[test]
    fn released_pages_are_counted_and_used_again_and_spare_the_others() {
        let seed = 5;
        let (mut random, mut pool) = (fastrand::Rng::with_seed(seed), Pool::new());
        let mut taken = Vec::<NonNull<u8>>::new();
        for step in 0..4000 {
            if taken.is_empty() || random.usize(..100) < [70, 30][step / 500 % 2] {
                let page = *taken.push_mut(pool.take());
                // SAFETY: the page is ours, and aligned.
                unsafe { page.cast().write(page.addr()) };
            } else {
                let page = taken.swap_remove(random.usize(..taken.len()));
                // SAFETY: as above, and it has left the list.
                unsafe {
                    assert_eq!(page.cast::<usize>().read(), page.addr().get(), "seed {seed}");
                    pool.give(page);
                }
            }
            if step % 97 == 0 {
                pool.release_free_pages();
                assert_eq!(pool.releasable_bytes(), 0, "seed {seed}");
            }
            let holes = pool.chunks.values().filter(|pages| pages.released != 0).count();
            let free =
                pool.chunks.values().map(|it| (it.free & !it.released).count_ones() as usize);
            assert_eq!((holes, free.sum()), (pool.chunks_with_holes, pool.releasable_pages));
        }
    }
}
