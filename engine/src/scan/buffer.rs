//! Rows that a scan has read ahead, copied out so that no pin is held while the caller has them.

use std::cell::Cell;
use std::sync::Arc;

use bytes::Bytes;

use crate::memory::Payload;
use crate::value::Shared;

/// A scan stops reading ahead once it holds this much.
const FULL_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
struct Entry {
    start: usize,
    key_end: usize,
    value: Place,
}

#[derive(Clone, Copy)]
enum Place {
    /// After the key, up to this offset.
    Copied(usize),
    Shared(usize),
    /// A tombstone, which hides the key in the data files.
    Deleted,
}

#[derive(Default)]
pub(super) struct Buffer {
    entries: Vec<Entry>,
    bytes: Vec<u8>,
    shared: Vec<Shared>,
}

thread_local! {
    /// A scan needs two to merge memory with files.
    static SPARES: [Cell<Option<Box<Buffer>>>; 2] = const { [Cell::new(None), Cell::new(None)] };
}

impl Buffer {
    /// An empty buffer, which has its memory already if this thread has scanned before.
    #[inline]
    pub fn reuse() -> Box<Self> {
        SPARES
            .try_with(|spares| spares.iter().find_map(Cell::take))
            .ok()
            .flatten()
            .unwrap_or_default()
    }

    #[inline]
    pub fn recycle(mut self: Box<Self>) {
        self.clear();
        self.bytes.shrink_to(2 * FULL_BYTES);
        let _ = SPARES
            .try_with(|[first, second]| first.replace(Some(self)).map(|old| second.set(Some(old))));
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

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= FULL_BYTES
    }

    #[inline]
    fn push_with(&mut self, key: &[u8], value: impl FnOnce(&mut Self) -> Place) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key);
        let entry = Entry { start, key_end: self.bytes.len(), value: value(self) };
        self.entries.push(entry);
    }

    #[inline]
    pub fn push_copy(&mut self, key: &[u8], value: &[u8]) {
        self.push_with(key, |buffer| {
            buffer.bytes.extend_from_slice(value);
            Place::Copied(buffer.bytes.len())
        });
    }

    pub fn push_shared(&mut self, key: &[u8], value: Shared) {
        self.push_with(key, |buffer| {
            buffer.shared.push(value);
            Place::Shared(buffer.shared.len() - 1)
        });
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], value: Option<Payload>) {
        match value {
            Some(Payload::Inline(value)) => self.push_copy(key, value),
            Some(Payload::Shared(value)) => {
                self.push_shared(key, Shared::InMemory(Arc::clone(value)))
            }
            None => self.push_with(key, |_| Place::Deleted),
        }
    }

    /// Adds another buffer's row, unless it is a tombstone.
    pub fn push_from(&mut self, other: &Self, index: usize) {
        let Row { key, value, .. } = other.row(index);
        match other.entries[index].value {
            Place::Copied(_) => self.push_copy(key, value),
            Place::Shared(index) => self.push_shared(key, other.shared[index].clone()),
            Place::Deleted => {}
        }
    }

    #[inline]
    pub fn row(&self, index: usize) -> Row<'_> {
        let Entry { start, key_end, value } = self.entries[index];
        let (value, shared) = match value {
            Place::Copied(end) => (&self.bytes[key_end..end], None),
            Place::Shared(index) => (self.shared[index].bytes(), Some(&self.shared[index])),
            Place::Deleted => (&[][..], None),
        };
        Row { key: &self.bytes[start..key_end], value, shared }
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
