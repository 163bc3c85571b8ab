//! Turning a buffer's rows into owned [`Bytes`], with one allocation for many of them.

use bytes::{Bytes, BytesMut};

use super::buffer::Row;

/// Whoever keeps one slice of a chunk keeps all of it alive, so it is small.
const CHUNK_BYTES: usize = 1 << 10;

/// A row that a scan lends until its next step.
pub struct LentRow<'a> {
    /// Its key.
    pub key: &'a [u8],
    /// Its value.
    pub value: &'a [u8],
    row: Row<'a>,
    chunks: &'a mut Chunks,
}

impl LentRow<'_> {
    /// Its key, owned.
    #[inline(always)]
    pub fn key_to_bytes(&mut self) -> Bytes {
        self.chunks.keys.slice(self.row.key_onward, self.row.key.len())
    }

    /// Its value, owned. A long one is not copied.
    #[inline(always)]
    pub fn value_to_bytes(&mut self) -> Bytes {
        match self.row.shared {
            Some(shared) => shared.to_bytes(),
            None => self.chunks.values.slice(self.row.value_onward, self.row.value.len()),
        }
    }
}

/// The chunks of one buffer. Keys have their own, so that keeping them keeps no value alive.
#[derive(Default)]
pub(super) struct Chunks {
    keys: Chunk,
    values: Chunk,
}

impl Chunks {
    /// Must be called whenever the buffer is emptied.
    #[inline]
    pub fn clear(&mut self) {
        (self.keys.onward_bytes, self.values.onward_bytes) = (0, 0);
    }

    #[inline(always)]
    pub fn lend<'a>(&'a mut self, row: Row<'a>) -> LentRow<'a> {
        LentRow { key: row.key, value: row.value, row, chunks: self }
    }
}

/// An owned copy of some neighbouring keys, or values, of a buffer.
#[derive(Default)]
struct Chunk {
    bytes: Bytes,
    /// The allocation that `bytes` was cut from.
    memory: Option<BytesMut>,
    /// How far from the end of the buffer's bytes it starts.
    onward_bytes: usize,
}

impl Chunk {
    /// The first `length` bytes of `onward`, owned. `onward` is a suffix of the buffer's bytes.
    #[inline(always)]
    fn slice(&mut self, onward: &[u8], length: usize) -> Bytes {
        match self.onward_bytes.checked_sub(onward.len()) {
            Some(start) if start + length <= self.bytes.len() => {
                self.bytes.slice(start..start + length)
            }
            _ => self.copy(onward, length),
        }
    }

    #[inline(never)]
    fn copy(&mut self, onward: &[u8], length: usize) -> Bytes {
        // Sharing takes a second allocation, which one item would not repay.
        if (length == onward.len() && self.memory.is_none()) || length > CHUNK_BYTES / 2 {
            return Bytes::copy_from_slice(&onward[..length]);
        }
        let copied = &onward[..onward.len().min(CHUNK_BYTES)];
        self.bytes = Bytes::new();
        // A loop has usually dropped every slice of the last chunk, whose memory then serves again.
        let memory = self.memory.get_or_insert_with(|| BytesMut::with_capacity(copied.len()));
        if !memory.try_reclaim(copied.len()) {
            *memory = BytesMut::with_capacity(CHUNK_BYTES);
        }
        memory.extend_from_slice(copied);
        self.bytes = memory.split().freeze();
        self.onward_bytes = onward.len();
        self.bytes.slice(..length)
    }
}
