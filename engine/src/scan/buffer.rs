//! Rows that a scan has read ahead, copied out so that no pin is held while the caller has them.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pentimento_isolation::locks::PackedKeys;

use crate::memory::Payload;
use crate::value::{Shared, Value};

/// A scan stops reading ahead once it holds this much.
const FULL_BYTES: usize = 32 << 10;
/// A thread keeps two buffers of up to this size.
const KEPT_BYTES: usize = 40 << 10;
/// The memory budget does not count those, so only this many threads at a time have them. The
/// others read ahead only `SMALL_BYTES`, and keep nothing.
const MAX_KEEPERS: usize = 32;
const SMALL_BYTES: usize = 4 << 10;

/// Where a row's key ends among the keys, and its value among the values. Each starts where the
/// last row's ended.
#[derive(Clone, Copy, Default)]
struct Entry {
    key_end: u32,
    value_end: u32,
    value: Location,
}

#[derive(Clone, Copy, Default)]
enum Location {
    #[default]
    Copied,
    Shared(u32),
    /// A tombstone, which hides the key in the data files.
    Deleted,
}

pub(super) struct Buffer {
    /// The first stands for no row, and only says where the next starts.
    entries: Vec<Entry>,
    keys: Vec<u8>,
    values: Vec<u8>,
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
        let [keys, values] = [SMALL_BYTES / 2; 2].map(Vec::with_capacity);
        let mut entries = Vec::with_capacity(16);
        entries.push(Entry::default());
        Box::new(Self { entries, keys, values, shared: Vec::new(), full_bytes })
    }

    #[inline]
    pub fn recycle(mut self: Box<Self>) {
        self.clear();
        self.values.shrink_to(KEPT_BYTES);
        self.keys.shrink_to(KEPT_BYTES.saturating_sub(self.values.capacity()).max(SMALL_BYTES));
        let _ = SPARES.try_with(|spares| spares.keep(self));
    }

    #[inline]
    pub fn clear(&mut self) {
        self.entries.truncate(1);
        self.keys.clear();
        self.values.clear();
        self.shared.clear();
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len() - 1
    }

    pub fn is_tombstone(&self, index: usize) -> bool {
        matches!(self.entries[index + 1].value, Location::Deleted)
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.keys.len() + self.values.len() >= self.full_bytes
    }

    #[inline(always)]
    fn push_entry(&mut self, key: &[u8], copied: &[u8], value: Location) {
        self.keys.extend_from_slice(key);
        self.values.extend_from_slice(copied);
        // A buffer is full long before its size would overflow.
        let (key_end, value_end) = (self.keys.len() as u32, self.values.len() as u32);
        self.entries.push(Entry { key_end, value_end, value });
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

    #[inline(always)]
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
        match other.entries[index + 1].value {
            Location::Copied => self.push_copy(key, value),
            Location::Shared(index) => self.push_shared(key, other.shared[index as usize].clone()),
            Location::Deleted => {}
        }
    }

    #[inline(always)]
    pub fn row(&self, index: usize) -> Row<'_> {
        let (this, before) = (self.entries[index + 1], self.entries[index]);
        let key_onward = &self.keys[before.key_end as usize..];
        let key = &key_onward[..(this.key_end - before.key_end) as usize];
        if let Location::Shared(index) = this.value {
            let shared = &self.shared[index as usize];
            let (value, shared) = (shared.bytes(), Some(shared));
            return Row { key, value, key_onward, value_onward: value, shared };
        }
        let value_onward = &self.values[before.value_end as usize..];
        let value = &value_onward[..(this.value_end - before.value_end) as usize];
        Row { key, value, key_onward, value_onward, shared: None }
    }

    /// A copy of the keys.
    pub fn keys(&self) -> PackedKeys {
        let ends = self.entries[1..].iter().map(|entry| entry.key_end).collect();
        PackedKeys { bytes: self.keys.to_vec(), ends }
    }
}

/// A row that a buffer lends.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// The key and all the buffer's later keys, and the same for the value.
    pub key_onward: &'a [u8],
    pub value_onward: &'a [u8],
    /// The value, if it was too long to copy.
    pub shared: Option<&'a Shared>,
}
