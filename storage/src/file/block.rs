//! A block: entries sorted by key and then newest first, followed by their offsets.
//!
//! In a data block an entry is a version. In an index block it is a lower bound of a child block,
//! and its value is the child's [`Handle`].
//!
//! A data block's entry may take the start of its key from an *anchor*: an earlier key of the block
//! that is stored whole. Any entry can therefore be decoded alone, in either direction.
//!
//! ```text
//!   "users/ada/mail"    (anchor, 10) "name"    (anchor, 6) "bo/mail"
//! ```

use std::cmp::Ordering;
use std::ops::Range;

use pentimento_base::{Timestamp, keys};

use super::frame::Handle;
use crate::codec::Reader;
use crate::version::StoredRow;

/// Blocks up to this size have two-byte offsets; larger ones, four-byte.
pub const MAX_NARROW_BYTES: usize = u16::MAX as usize;
/// Set in a block's count if its entries may share prefixes, which format version 1 lacks.
pub const SHARES_PREFIXES: u16 = 1 << 15;
/// The flags below the key's length in an entry's first number.
pub const IS_REPLACED: u64 = 1;
pub const HAS_PREFIX: u64 = 2;

/// One entry, as positions in its block.
#[derive(Clone, Default)]
pub struct Entry {
    /// The key is `prefix` and then `suffix`. A key that is stored whole has no prefix.
    pub prefix: Range<usize>,
    pub suffix: Range<usize>,
    /// The commit of the key's next newer version in this file. With it an entry alone says whether
    /// a snapshot sees it, whichever way a cursor is going.
    pub replaced: Option<Timestamp>,
    pub commit: Timestamp,
    pub value: Option<Range<usize>>,
}

impl Entry {
    /// Puts the key together in `buffer`, unless it is stored whole.
    #[inline]
    pub fn join_key(&self, block: &[u8], buffer: &mut Vec<u8>) {
        if !self.prefix.is_empty() {
            buffer.clear();
            buffer.extend_from_slice(&block[self.prefix.clone()]);
            buffer.extend_from_slice(&block[self.suffix.clone()]);
        }
    }

    /// The key, given the buffer of [`join_key`](Self::join_key).
    #[inline]
    pub fn key<'a>(&self, block: &'a [u8], joined: &'a [u8]) -> &'a [u8] {
        if self.prefix.is_empty() { &block[self.suffix.clone()] } else { joined }
    }

    #[inline]
    pub fn row<'a>(&self, block: &'a [u8], joined: &'a [u8]) -> StoredRow<'a> {
        let value = self.value.clone().map(|span| &block[span]);
        StoredRow { key: self.key(block, joined), commit: self.commit, value }
    }

    pub fn has_key(&self, block: &[u8], key: &[u8]) -> bool {
        key.strip_prefix(&block[self.prefix.clone()]) == Some(&block[self.suffix.clone()])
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
    /// How many flags lie below a key's length.
    flag_bits: u32,
}

impl<'a> Block<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (rest, count) = bytes.split_last_chunk()?;
        let count = u16::from_le_bytes(*count);
        let flag_bits = if count & SHARES_PREFIXES == 0 { 1 } else { 2 };
        let count = usize::from(count & !SHARES_PREFIXES);
        let width = if bytes.len() <= MAX_NARROW_BYTES { 2 } else { 4 };
        let (entries, offsets) = rest.split_at(rest.len().checked_sub(count * width)?);
        (count > 0).then_some(Self { entries, offsets, count, flag_bits })
    }

    #[inline]
    fn offset(self, index: usize) -> Option<usize> {
        if self.offsets.len() == 2 * self.count {
            Some(u16::from_le_bytes(*self.offsets.as_chunks().0.get(index)?).into())
        } else {
            Some(u32::from_le_bytes(*self.offsets.as_chunks().0.get(index)?) as usize)
        }
    }

    /// Reads an entry as far as the end of its key. Gives its first number, its prefix and suffix.
    #[inline(always)]
    fn read_key(self, reader: &mut Reader<'_>) -> Option<(u64, Range<usize>, Range<usize>)> {
        let head = reader.varint()?;
        let mut prefix = 0..0;
        if self.flag_bits == 2 && head & HAS_PREFIX != 0 {
            let anchor = usize::try_from(reader.varint()?).ok()?;
            prefix = Reader::at(self.entries, anchor).span(reader.varint()?)?;
        }
        Some((head, prefix, reader.span(head >> self.flag_bits)?))
    }

    #[inline]
    pub fn entry(self, index: usize) -> Option<Entry> {
        let mut reader = Reader::at(self.entries, self.offset(index)?);
        let (head, prefix, suffix) = self.read_key(&mut reader)?;
        let replaced =
            if head & IS_REPLACED != 0 { Some(Timestamp(reader.varint()?)) } else { None };
        let commit =
            Some(Timestamp(reader.varint()?)).filter(|&commit| commit <= Timestamp::MAX)?;
        Some(Entry { prefix, suffix, replaced, commit, value: reader.value_span()? })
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
            let (_, prefix, suffix) = self.read_key(&mut reader)?;
            let order = match key.split_at(prefix.len().min(key.len())) {
                _ if prefix.is_empty() => keys::compare(&self.entries[suffix], key),
                (start, rest) => {
                    self.entries[prefix].cmp(start).then_with(|| self.entries[suffix].cmp(rest))
                }
            };
            Some(match order {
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
