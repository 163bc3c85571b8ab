//! Reading data files on a thread that may not block.
//!
//! Inside [`PrefetchBuffer::serve`], a read that misses the block cache is served from the buffer. If
//! that lacks the bytes too, the read fails with the interruption error, and leaves a [`Prefetch`]
//! for another thread to carry out. The caller adds its result to the buffer, and starts over.
//!
//! Data files never change, so the buffer cannot go stale. It keeps all that the last try used, so
//! each try gets further than the one before.

use std::cell::RefCell;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use pentimento_base::{Result, error, pool};
use pentimento_wal::fs::File;

use crate::errors;

/// A scan's first read of a file is this long, and each that follows on is four times the last.
const FIRST_SCAN_BYTES: u64 = 16 << 10;
const MAX_SCAN_BYTES: u64 = 512 << 10;
/// Between two calls, a buffer that is larger than this is emptied.
const MAX_KEPT_BYTES: usize = 8 << 20;

/// Whether a reader is likely to want the bytes next to those that it asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AccessPattern {
    /// It is not.
    Point,
    /// It is, in one direction or the other.
    Scan,
}

/// The parts of data files that were read for one transaction.
#[derive(Default)]
pub struct PrefetchBuffer {
    extents: Vec<Prefetched>,
    missed: Option<Prefetch>,
}

/// A read that has yet to be made.
pub struct Prefetch {
    pub(super) file: Arc<dyn File>,
    pub(super) path: PathBuf,
    pub(super) cache_id: u64,
    pub(super) size_bytes: u64,
    pub(super) needed: Range<u64>,
}

/// The bytes that were read for a miss.
pub struct Prefetched {
    file: u64,
    offset: u64,
    bytes: Vec<u8>,
    /// Whether it has served a read since the last miss.
    is_used: bool,
}

thread_local! {
    static SERVING: RefCell<Option<PrefetchBuffer>> = const { RefCell::new(None) };
}

/// Whether this thread may not block on a file.
pub(crate) fn is_serving() -> bool {
    SERVING.try_with(|serving| serving.borrow().is_some()).unwrap_or(false)
}

/// Fills `out` from this thread's buffer, or gives `None` if the thread may read the file itself.
pub(super) fn try_read(
    cache_id: u64,
    out: &mut [u8],
    offset: u64,
    missed: impl FnOnce() -> Prefetch,
) -> Option<Result<()>> {
    let read = |serving: &RefCell<Option<PrefetchBuffer>>| {
        let mut serving = serving.borrow_mut();
        let buffer = serving.as_mut()?;
        if buffer.copy(cache_id, out, offset) {
            return Some(Ok(()));
        }
        buffer.missed = Some(missed());
        Some(Err(error::interruption()))
    };
    SERVING.try_with(read).ok().flatten()
}

/// Closing a file that compaction has deleted frees its space, which can take long. A reader is
/// seldom the last to hold one, so that gets a thread of its own.
pub(super) fn close_elsewhere(file: Arc<dyn File>) {
    let _ = pool::spawn("pentimento-close", move || drop(file));
}

impl Prefetched {
    fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes.len() as u64
    }
}

impl PrefetchBuffer {
    /// Runs `read`, in which this thread makes no call on a data file.
    pub fn serve<T>(&mut self, read: impl FnOnce() -> T) -> T {
        struct Restore<'a>(&'a mut PrefetchBuffer, Option<PrefetchBuffer>);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                let served = SERVING.try_with(|serving| serving.replace(self.1.take()));
                *self.0 = served.ok().flatten().unwrap_or_default();
            }
        }
        let outer = SERVING.try_with(|serving| serving.replace(Some(std::mem::take(self))));
        let _restore = Restore(self, outer.ok().flatten());
        read()
    }

    fn copy(&mut self, file: u64, mut out: &mut [u8], mut offset: u64) -> bool {
        while !out.is_empty() {
            let has_start = |it: &&mut Prefetched| it.file == file && it.range().contains(&offset);
            let Some(extent) = self.extents.iter_mut().rfind(has_start) else { return false };
            let held = &extent.bytes[(offset - extent.offset) as usize..];
            let (filled, rest) = out.split_at_mut(held.len().min(out.len()));
            filled.copy_from_slice(&held[..filled.len()]);
            (extent.is_used, offset, out) = (true, offset + filled.len() as u64, rest);
        }
        true
    }

    /// Forgets the last miss, for a reader that goes on without those bytes.
    pub fn ignore_miss(&mut self) {
        self.missed = None;
    }

    /// The work that gets the bytes of the last miss, to be run on a thread that may block.
    pub fn take_miss(
        &mut self,
        pattern: AccessPattern,
    ) -> Option<impl FnOnce() -> Result<Prefetched> + Send + use<>> {
        let missed = self.missed.take()?;
        let wanted = match pattern {
            AccessPattern::Point => missed.needed.clone(),
            AccessPattern::Scan => self.widen(&missed),
        };
        // A small extent is kept even so, as the index blocks of a point read pass through the cache.
        let mut spare_bytes = MAX_SCAN_BYTES as usize / 4;
        let mut extents = std::mem::take(&mut self.extents);
        extents.reverse();
        extents.retain_mut(|it| {
            let left = spare_bytes.checked_sub(it.bytes.len());
            std::mem::take(&mut it.is_used) || left.inspect(|&left| spare_bytes = left).is_some()
        });
        extents.reverse();
        self.extents = extents;
        // The bytes that were only wanted may be damaged, which is no concern of this reader's.
        Some(move || missed.read(wanted).or_else(|_| missed.read(missed.needed.clone())))
    }

    /// Reads on in the direction that leads from the nearest extent to the miss.
    fn widen(&self, missed: &Prefetch) -> Range<u64> {
        let Range { start, end } = missed.needed;
        let distance =
            |it: &Range<u64>| it.start.saturating_sub(end) + start.saturating_sub(it.end);
        let of_file = self.extents.iter().filter(|it| it.file == missed.cache_id && it.is_used);
        let near = of_file.map(Prefetched::range).filter(|it| distance(it) <= MAX_SCAN_BYTES);
        let Some(last) = near.max_by_key(|it| it.end - it.start) else {
            return start..end.max(start + FIRST_SCAN_BYTES).min(missed.size_bytes.max(end));
        };
        let bytes = (4 * (last.end - last.start)).min(MAX_SCAN_BYTES);
        match start < last.start {
            true => start.min(end.saturating_sub(bytes))..end,
            false => start..end.max(start + bytes).min(missed.size_bytes.max(end)),
        }
    }

    /// Adds what the work of [`take_miss`](Self::take_miss) has read.
    pub fn add(&mut self, extent: Prefetched) {
        self.extents.push(extent);
    }

    /// Called between calls. A scan's next call wants the extents, but not at any price.
    pub fn trim(&mut self) {
        if self.extents.iter().map(|it| it.bytes.len()).sum::<usize>() > MAX_KEPT_BYTES {
            self.clear();
        }
    }

    /// Frees all of it.
    #[inline]
    pub fn clear(&mut self) {
        if !self.extents.is_empty() {
            self.extents = Vec::new();
        }
    }
}

impl Prefetch {
    fn read(&self, range: Range<u64>) -> Result<Prefetched> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.file.read_at(&mut bytes, range.start).map_err(errors::reading(&self.path))?;
        Ok(Prefetched { file: self.cache_id, offset: range.start, bytes, is_used: true })
    }
}
