//! A list that only grows, and whose items never move, so that readers need no lock.

use std::sync::OnceLock;

use pentimento_base::sync::Mutex;
use pentimento_base::sync::atomic::{AtomicUsize, Ordering};

const INLINE_ITEMS: usize = 32;

pub(crate) struct AppendOnly<T> {
    /// The first items, which are the quickest to reach. Most lists have no others.
    inline: [OnceLock<T>; INLINE_ITEMS],
    /// The other items. Each bucket has room for as many as come before it.
    buckets: [OnceLock<Box<[OnceLock<T>]>>; 23],
    length: AtomicUsize,
    pushing: Mutex<()>,
}

impl<T> AppendOnly<T> {
    pub fn new() -> Self {
        let (inline, buckets) = Default::default();
        Self { inline, buckets, length: AtomicUsize::new(0), pushing: Mutex::new(()) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.length.load(Ordering::Acquire)
    }

    #[inline]
    pub fn get(&self, index: usize) -> &T {
        self.cell(index).get().expect("the item was pushed")
    }

    #[inline(always)]
    pub fn try_get(&self, index: usize) -> Option<&T> {
        // Loom does not see into a `OnceLock`, so a model goes by the length.
        match self.inline.get(index).filter(|_| !cfg!(loom)) {
            Some(cell) => cell.get(),
            None => (index < self.len()).then(|| self.cell(index).get())?,
        }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Adds an item. Calls of `make` run one at a time, in the order of the items.
    pub fn push(&self, make: impl FnOnce() -> T) -> &T {
        let _pushing = self.pushing.lock();
        let (index, item) = (self.len(), make());
        let item = self.cell(index).get_or_init(|| item);
        self.length.store(index + 1, Ordering::Release);
        item
    }

    #[inline]
    fn cell(&self, index: usize) -> &OnceLock<T> {
        self.inline.get(index).unwrap_or_else(|| self.cell_in_bucket(index))
    }

    #[inline(never)]
    fn cell_in_bucket(&self, index: usize) -> &OnceLock<T> {
        let bucket = (index / INLINE_ITEMS).ilog2() as usize;
        let size = INLINE_ITEMS << bucket;
        let cells = || (0..size).map(|_| OnceLock::new()).collect();
        &self.buckets[bucket].get_or_init(cells)[index - size]
    }
}
