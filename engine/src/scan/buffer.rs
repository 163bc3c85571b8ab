//! Rows that a scan has read ahead, copied out so that no pin is held while the caller has them.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use crate::memory::Payload;
use crate::value::{Shared, Value};

/// A scan stops reading ahead once it holds this much.
const FULL_BYTES: usize = 32 << 10;
/// A thread keeps two buffers of up to this size.
const KEPT_BYTES: usize = 40 << 10;
/// The memory budget does not count those, so only this many threads at a time have them. The
/// others read ahead only `SMALL_BYTES`, and keep nothing.
const MAX_KEEPERS: usize = 64;
const SMALL_BYTES: usize = 4 << 10;

/// Where a row's key lies in the bytes, and its value if that was copied.
#[derive(Clone, Copy)]
struct Entry {
    start: usize,
    key_end: usize,
    end: usize,
    value: Location,
}

#[derive(Clone, Copy)]
enum Location {
    Copied,
    Shared(u32),
    /// A tombstone, which hides the key in the data files.
    Deleted,
}

pub(super) struct Buffer {
    entries: Vec<Entry>,
    bytes: Vec<u8>,
    shared: Vec<Shared>,
    full_bytes: usize,
}

/// A thread's spare buffers. A scan needs two to merge memory with files.
struct Spares {
    buffers: [Cell<Option<Box<Buffer>>>; 2],
    /// Whether the thread is counted in `KEEPERS`.
    is_keeper: Cell<bool>,
}

static KEEPERS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static SPARES: Spares =
        const { Spares { buffers: [Cell::new(None), Cell::new(None)], is_keeper: Cell::new(false) } };
}

impl Spares {
    #[cold]
    fn new_buffer(&self) -> Box<Buffer> {
        let one_more = |count| (count < MAX_KEEPERS).then_some(count + 1);
        let is_keeper =
            self.is_keeper.get() || KEEPERS.fetch_update(Relaxed, Relaxed, one_more).is_ok();
        self.is_keeper.set(is_keeper);
        Buffer::new(if is_keeper { FULL_BYTES } else { SMALL_BYTES })
    }

    #[inline]
    fn keep(&self, buffer: Box<Buffer>) {
        if self.is_keeper.get() && buffer.full_bytes == FULL_BYTES {
            let [first, second] = &self.buffers;
            first.replace(Some(buffer)).into_iter().for_each(|old| second.set(Some(old)));
        }
    }
}

impl Drop for Spares {
    fn drop(&mut self) {
        KEEPERS.fetch_sub(usize::from(self.is_keeper.get()), Relaxed);
    }
}

impl Buffer {
    /// An empty buffer, which has its memory already if this thread has scanned before.
    #[inline]
    pub fn reuse() -> Box<Self> {
        let take = |spares: &Spares| {
            spares.buffers.iter().find_map(Cell::take).unwrap_or_else(|| spares.new_buffer())
        };
        SPARES.try_with(take).unwrap_or_else(|_| Self::new(SMALL_BYTES))
    }

    fn new(full_bytes: usize) -> Box<Self> {
        // Growing from nothing would leave blocks of every small size in the allocator's cache for
        // this thread.
        let (entries, bytes) = (Vec::with_capacity(16), Vec::with_capacity(SMALL_BYTES));
        Box::new(Self { entries, bytes, shared: Vec::new(), full_bytes })
    }

    #[inline]
    pub fn recycle(mut self: Box<Self>) {
        self.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        let _ = SPARES.try_with(|spares| spares.keep(self));
    }

    #[inline]
    pub fn clear(&mut self) {
        self.entries.clear();
        self.bytes.clear();
        self.shared.clear();
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_tombstone(&self, index: usize) -> bool {
        matches!(self.entries[index].value, Location::Deleted)
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= self.full_bytes
    }

    #[inline(always)]
    fn push_entry(&mut self, key: &[u8], copied: &[u8], value: Location) {
        let start = self.bytes.len();
        let key_end = start + key.len();
        self.entries.push(Entry { start, key_end, end: key_end + copied.len(), value });
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(copied);
    }

    #[inline(always)]
    pub fn push_copy(&mut self, key: &[u8], value: &[u8]) {
        self.push_entry(key, value, Location::Copied);
    }

    #[inline(never)]
    pub fn push_shared(&mut self, key: &[u8], value: Shared) {
        self.push_entry(key, &[], Location::Shared(self.shared.len() as u32));
        self.shared.push(value);
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], value: Option<Payload>) {
        match value {
            Some(Payload::Inline(value)) => self.push_copy(key, value),
            Some(Payload::Shared(value)) => self.push_shared(key, Shared::InMemory(value.clone())),
            None => self.push_entry(key, &[], Location::Deleted),
        }
    }

    #[inline]
    pub fn push_value(&mut self, key: &[u8], value: &Value) {
        match value.shared() {
            Some(shared) => self.push_shared(key, shared.clone()),
            None => self.push_copy(key, value),
        }
    }

    /// Adds another buffer's row, unless it is a tombstone.
    pub fn push_from(&mut self, other: &Self, index: usize) {
        let Row { key, value, .. } = other.row(index);
        match other.entries[index].value {
            Location::Copied => self.push_copy(key, value),
            Location::Shared(index) => self.push_shared(key, other.shared[index as usize].clone()),
            Location::Deleted => {}
        }
    }

    #[inline]
    pub fn row(&self, index: usize) -> Row<'_> {
        let Entry { start, key_end, end, value } = self.entries[index];
        let (key, copied) = self.bytes[start..end].split_at(key_end - start);
        match value {
            Location::Shared(index) => {
                let shared = &self.shared[index as usize];
                Row { key, value: shared.bytes(), shared: Some(shared) }
            }
            _ => Row { key, value: copied, shared: None },
        }
    }
}

/// A row that a scan lends until its next step.
#[derive(Clone, Copy, Debug)]
pub struct Row<'a> {
    /// Its key.
    pub key: &'a [u8],
    /// Its value.
    pub value: &'a [u8],
    shared: Option<&'a Shared>,
}

impl Row<'_> {
    /// Its value, owned. A long one is not copied.
    #[inline]
    pub fn value_to_bytes(&self) -> Bytes {
        self.shared.map_or_else(|| Bytes::copy_from_slice(self.value), Shared::to_bytes)
    }
}
