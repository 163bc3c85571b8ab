//! A block: entries sorted by key and then newest first, followed by their offsets.
//!
//! In a data block an entry is a version. In an index block it is a lower bound of a child block,
//! and its value is the child's [`Handle`].

use std::cmp::Ordering;
use std::ops::Range;

use pentimento_base::Timestamp;

use super::frame::Handle;
use crate::codec::{self, Reader};
use crate::version::StoredRow;

/// Blocks up to this size have two-byte offsets; larger ones, four-byte.
const MAX_NARROW_BYTES: usize = u16::MAX as usize;
const COUNT_BYTES: usize = 2;

/// One entry, as positions in its block.
#[derive(Clone, Default)]
pub struct Entry {
    pub key: Range<usize>,
    /// The commit of the key's next newer version in this file. With it an entry alone says whether
    /// a snapshot sees it, whichever way a cursor is going.
    pub replaced: Option<Timestamp>,
    pub commit: Timestamp,
    pub value: Option<Range<usize>>,
}

impl Entry {
    #[inline]
    pub fn row<'a>(&self, block: &'a [u8]) -> StoredRow<'a> {
        let value = self.value.clone().map(|span| &block[span]);
        StoredRow { key: &block[self.key.clone()], commit: self.commit, value }
    }

    /// Whether no newer version in this file hides it from `snapshot`.
    #[inline]
    pub fn outlives(&self, snapshot: Timestamp) -> bool {
        self.replaced.is_none_or(|replaced| snapshot < replaced)
    }
}

/// A view of an encoded block, which is never empty. `None` from any method means bad bytes.
#[derive(Clone, Copy)]
pub struct Block<'a> {
    entries: &'a [u8],
    offsets: &'a [u8],
    pub count: usize,
}

impl<'a> Block<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (rest, count) = bytes.split_last_chunk()?;
        let count = usize::from(u16::from_le_bytes(*count));
        let width = if bytes.len() <= MAX_NARROW_BYTES { 2 } else { 4 };
        let (entries, offsets) = rest.split_at(rest.len().checked_sub(count * width)?);
        (count > 0).then_some(Self { entries, offsets, count })
    }

    #[inline]
    fn offset(self, index: usize) -> Option<usize> {
        if self.offsets.len() == 2 * self.count {
            Some(u16::from_le_bytes(*self.offsets.as_chunks().0.get(index)?).into())
        } else {
            Some(u32::from_le_bytes(*self.offsets.as_chunks().0.get(index)?) as usize)
        }
    }

    #[inline]
    pub fn entry(self, index: usize) -> Option<Entry> {
        let mut reader = Reader::at(self.entries, self.offset(index)?);
        let head = reader.varint()?;
        let key = reader.span(head >> 1)?;
        let replaced = if head & 1 == 1 { Some(Timestamp(reader.varint()?)) } else { None };
        let commit =
            Some(Timestamp(reader.varint()?)).filter(|&commit| commit <= Timestamp::MAX)?;
        Some(Entry { key, replaced, commit, value: reader.value_span()? })
    }

    /// How many entries, from the first, satisfy `holds`.
    #[inline]
    fn count_while(self, mut holds: impl FnMut(usize) -> Option<bool>) -> Option<usize> {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = low + (high - low) / 2;
            if holds(middle)? {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Some(low)
    }

    /// How many entries have a smaller key, or the same key and satisfy `tie`.
    #[inline]
    fn count_before(self, key: &[u8], tie: impl Fn(&Entry) -> bool) -> Option<usize> {
        self.count_while(|index| {
            let mut reader = Reader::at(self.entries, self.offset(index)?);
            let length = reader.varint()? >> 1;
            Some(match self.entries[reader.span(length)?].cmp(key) {
                Ordering::Equal => tie(&self.entry(index)?),
                order => order.is_lt(),
            })
        })
    }

    /// In a data block: the place of the version of `key` that `snapshot` sees, were it here.
    pub fn find_version(self, key: &[u8], snapshot: Timestamp) -> Option<usize> {
        self.count_before(key, |entry| entry.commit > snapshot)
    }

    /// In an index block: the only child that can hold that version.
    pub fn find_child(self, key: &[u8], snapshot: Timestamp) -> Option<usize> {
        Some(self.count_before(key, |entry| entry.outlives(snapshot))?.saturating_sub(1))
    }

    pub fn child(self, index: usize) -> Option<Handle> {
        Handle::decode(&mut Reader::new(&self.entries[self.entry(index)?.value?]))
    }

    /// In an index block: the child under which this byte of the file lies.
    pub fn child_covering(self, offset: u64) -> Option<Handle> {
        let before = self.count_while(|index| Some(self.child(index)?.end() <= offset))?;
        self.child(before.min(self.count - 1))
    }

    /// The entry that holds this byte of the block.
    pub fn entry_covering(self, offset: usize) -> Option<Entry> {
        self.entry(self.count_while(|index| Some(self.offset(index)? <= offset))?.saturating_sub(1))
    }
}

#[derive(Default)]
pub struct BlockBuilder {
    bytes: Vec<u8>,
    offsets: Vec<u32>,
}

impl BlockBuilder {
    pub fn count(&self) -> usize {
        self.offsets.len()
    }

    /// The size so far, with narrow offsets.
    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + 2 * self.offsets.len() + COUNT_BYTES
    }

    #[inline]
    pub fn push(&mut self, row: StoredRow<'_>, replaced: Option<Timestamp>) {
        let out = &mut self.bytes;
        self.offsets.push(out.len() as u32);
        codec::put_varint(out, (row.key.len() as u64) << 1 | u64::from(replaced.is_some()));
        out.extend_from_slice(row.key);
        if let Some(replaced) = replaced {
            codec::put_varint(out, replaced.0);
        }
        codec::put_varint(out, row.commit.0);
        codec::put_value(out, row.value);
    }

    /// Completes the block. Call [`clear`](Self::clear) before starting the next.
    pub fn finish(&mut self) -> &[u8] {
        let width = if self.size_bytes() <= MAX_NARROW_BYTES { 2 } else { 4 };
        for offset in &self.offsets {
            self.bytes.extend_from_slice(&offset.to_le_bytes()[..width]);
        }
        self.bytes.extend_from_slice(&(self.offsets.len() as u16).to_le_bytes());
        &self.bytes
    }

    pub fn clear(&mut self) {
        self.offsets.clear();
        self.bytes.clear();
        self.bytes.shrink_to(1 << 20);
    }
}
