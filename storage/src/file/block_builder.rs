//! Builds a block, and chooses which of its keys share a prefix with an anchor.

use std::ops::Range;

use pentimento_base::{Timestamp, keys};

use super::block::{HAS_PREFIX, IS_REPLACED, MAX_NARROW_BYTES, SHARES_PREFIXES};
use crate::codec;
use crate::version::StoredRow;

const COUNT_BYTES: usize = 2;
/// Naming a prefix takes two or three bytes, and joining a key takes a reader time.
const MIN_PREFIX_BYTES: usize = 6;
/// A block's first key fills it by at most this much, so that very long keys share blocks too.
const COUNTED_FIRST_KEY_BYTES: usize = 256;

#[derive(Default)]
pub struct BlockBuilder {
    bytes: Vec<u8>,
    offsets: Vec<u32>,
    shares_prefixes: bool,
    first_key_bytes: usize,
    /// The last key that was stored whole.
    anchor: Range<usize>,
    /// What the keys since the anchor had in common with their neighbours, but not with it.
    missed_bytes: usize,
}

impl BlockBuilder {
    /// A builder of data blocks. Index blocks keep their keys whole, as they are searched in place.
    pub fn sharing_prefixes() -> Self {
        Self { shares_prefixes: true, ..Self::default() }
    }

    pub fn count(&self) -> usize {
        self.offsets.len()
    }

    /// The size so far, with narrow offsets.
    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + 2 * self.offsets.len() + COUNT_BYTES
    }

    /// The size by which the block counts as full.
    #[inline]
    pub fn fill_bytes(&self) -> usize {
        self.size_bytes() - self.first_key_bytes.saturating_sub(COUNTED_FIRST_KEY_BYTES)
    }

    /// How much of the next key to take from the anchor. With none it becomes the anchor, which is
    /// worth its cost once the old one has missed as many bytes as that takes.
    #[inline]
    pub fn shared_bytes(&mut self, key: &[u8], last_key: &[u8]) -> usize {
        let shared = keys::shared_bytes(&self.bytes[self.anchor.clone()], key);
        if shared < MIN_PREFIX_BYTES {
            return 0;
        }
        // Keys are sorted, so the last one has at least as much in common with this one.
        let last_rest = last_key.get(shared..).unwrap_or_default();
        self.missed_bytes += keys::shared_bytes(last_rest, &key[shared..]);
        if self.missed_bytes > shared { 0 } else { shared }
    }

    /// Adds an entry, but for the bytes of its value. `shared` is zero, or what
    /// [`shared_bytes`](Self::shared_bytes) gave.
    #[inline]
    pub fn push_up_to_value(
        &mut self,
        row: StoredRow<'_>,
        replaced: Option<Timestamp>,
        shared: usize,
    ) {
        let (out, suffix) = (&mut self.bytes, &row.key[shared..]);
        if self.offsets.is_empty() {
            self.first_key_bytes = suffix.len();
        }
        self.offsets.push(out.len() as u32);
        let length = (suffix.len() as u64) << if self.shares_prefixes { 2 } else { 1 };
        let head = length | replaced.map_or(0, |_| IS_REPLACED);
        if shared > 0 {
            codec::put_varints(out, [head | HAS_PREFIX, self.anchor.start as u64, shared as u64]);
        } else {
            codec::put_varint(out, head);
            (self.anchor, self.missed_bytes) = (out.len()..out.len() + suffix.len(), 0);
        }
        out.extend_from_slice(suffix);
        if let Some(replaced) = replaced {
            codec::put_varint(out, replaced.0);
        }
        codec::put_varint(out, row.commit.0);
        codec::put_value_length(out, row.value);
    }

    /// Adds the bytes of the last entry's value.
    #[inline]
    pub fn extend(&mut self, value: &[u8]) {
        self.bytes.extend_from_slice(value);
    }

    /// Completes a block that lacks the `uncopied_bytes` of its last value. Returns where they
    /// belong, and the block. Call [`clear`](Self::clear) before starting the next.
    pub fn finish(&mut self, uncopied_bytes: usize) -> (usize, &[u8]) {
        let width = if self.size_bytes() + uncopied_bytes <= MAX_NARROW_BYTES { 2 } else { 4 };
        let entries_bytes = self.bytes.len();
        for offset in &self.offsets {
            self.bytes.extend_from_slice(&offset.to_le_bytes()[..width]);
        }
        let flag = if self.shares_prefixes { SHARES_PREFIXES } else { 0 };
        self.bytes.extend_from_slice(&(self.offsets.len() as u16 | flag).to_le_bytes());
        (entries_bytes, &self.bytes)
    }

    pub fn clear(&mut self) {
        self.offsets.clear();
        self.bytes.clear();
        self.bytes.shrink_to(1 << 20);
        (self.anchor, self.first_key_bytes) = (0..0, 0);
    }
}
