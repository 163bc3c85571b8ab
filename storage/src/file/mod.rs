//! Data files, the immutable sorted runs of the LSM tree, and point reads from them.
//!
//! ```text
//! preamble | section of table 1 | section of table 2 | ... | contents | footer
//!
//! section: data data .. leaf  data data .. leaf  ..  branch  ..  root
//! ```
//!
//! A section is a B-tree written bottom up. A leaf indexes about 300 KiB of data blocks and carries
//! the Bloom filter of their keys, so one cache look-up gives both. Opening a file reads only its
//! table of contents.

mod block;
mod block_builder;
mod bloom;
mod compression;
mod cursor;
mod frame;
mod output;
mod pinned;
pub(crate) mod prefetch;
mod raw;
mod scan;
mod section;
mod writer;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use pentimento_base::{Result, TableId, Timestamp};

use self::block::Block;
pub use self::bloom::{KeyHash, may_hold};
pub use self::cursor::SectionCursor;
use self::frame::{Handle, Kind, StoredBlock};
pub use self::output::Output;
use self::pinned::PinCell;
pub use self::raw::RawFile;
pub use self::scan::{LostRows, Piece, Scanner, check_every_byte};
pub use self::section::Section;
pub use self::writer::FileWriter;
use crate::cache::{BlockCache, BlockKey, Class};
use crate::version::StoredVersion;

/// This holds the frame of a data block, unless a row or its first key is very long.
const STACK_FRAME_BYTES: usize = 4608;

pub struct DataFile {
    pub raw: RawFile,
    /// One section for each table, in order of id.
    pub sections: Vec<Section>,
    cache: Arc<BlockCache>,
    /// What the cache has granted to this file's pinned blocks.
    pinned_bytes: AtomicUsize,
}

/// A point read, which seeks the newest version of `key` at `snapshot`.
pub struct Lookup<'a> {
    pub key: &'a [u8],
    pub hash: KeyHash,
    pub snapshot: Timestamp,
}

/// The version that some byte of a file belongs to.
pub struct Sample {
    pub key: Vec<u8>,
    pub commit: Timestamp,
    pub is_tombstone: bool,
    /// The offset in the file at which the version ends.
    pub end: u64,
}

impl DataFile {
    pub fn new(raw: RawFile, sections: Vec<Section>, cache: Arc<BlockCache>) -> Self {
        Self { raw, sections, cache, pinned_bytes: AtomicUsize::new(0) }
    }

    pub fn is_among(&self, files: &[Arc<Self>]) -> bool {
        files.iter().any(|file| file.raw.number == self.raw.number)
    }

    #[inline]
    pub fn section(&self, table: TableId) -> Option<&Section> {
        let found = self.sections.binary_search_by_key(&table, |section| section.table);
        Some(&self.sections[found.ok()?])
    }

    /// The version in this file that `lookup` seeks.
    #[inline]
    pub fn get(&self, section: &Section, lookup: &Lookup<'_>) -> Result<Option<StoredVersion>> {
        let Some(handle) = self.find_data_block(section, lookup)? else { return Ok(None) };
        let look = |block: &Bytes| version_in(block, lookup, |value| detach(block, value));
        let found = if handle.length as usize > STACK_FRAME_BYTES {
            self.with_block(handle, Class::Row, look)?
        } else if let Some(found) = self.cache.with(self.key_of(handle), look) {
            found
        } else {
            return self.get_on_stack(handle, lookup);
        };
        found.ok_or_else(|| self.raw.bad_block(handle.offset))
    }

    /// Reads a short frame of a data block with no allocation, as few of the blocks that are read
    /// for one row get into the cache. A compressed one does need memory of its own.
    #[inline(never)]
    fn get_on_stack(&self, handle: Handle, lookup: &Lookup<'_>) -> Result<Option<StoredVersion>> {
        let frame = &mut [0; STACK_FRAME_BYTES][..self.raw.frame_bytes(handle)?];
        self.raw.read_into(frame, handle.offset)?;
        let (key, bad_block) = (self.key_of(handle), || self.raw.bad_block(handle.offset));
        let found = frame::find_block(frame, Kind::Data, self.raw.number, handle.offset);
        let StoredBlock { place, is_compressed } = found.ok_or_else(bad_block)?;
        let stored = &frame[place];
        if is_compressed {
            let block = compression::decompress(stored).ok_or_else(bad_block)?;
            self.cache.offer(key, Class::Row, &block, || block.clone());
            return version_in(&block, lookup, |value| detach(&block, value)).ok_or_else(bad_block);
        }
        self.cache.offer(key, Class::Row, stored, || Bytes::copy_from_slice(stored));
        version_in(stored, lookup, Bytes::copy_from_slice).ok_or_else(bad_block)
    }

    fn key_of(&self, handle: Handle) -> BlockKey {
        BlockKey { file: self.raw.cache_id, offset: handle.offset }
    }

    /// Goes down the index, reading and pinning blocks. `None` if the filter rules the key out.
    fn find_data_block(&self, section: &Section, lookup: &Lookup<'_>) -> Result<Option<Handle>> {
        let Lookup { key, hash, snapshot } = *lookup;
        let (mut cell, mut handle, height) = match section.pinned_root.find_leaf(key, snapshot) {
            Some((cell, leaf)) => (Some(cell), leaf.handle, 1),
            None => (Some(&section.pinned_root), section.root, section.height),
        };
        for level in (0..height).rev() {
            let child = self.with_index(cell, handle, level == 0, |bytes| {
                let passes = bloom::may_hold(handle.filter_of(bytes), hash);
                passes.then(|| route(bytes, handle, key, snapshot))
            })?;
            let Some(child) = child else { return Ok(None) };
            let (index, child) = child.ok_or_else(|| self.raw.bad_block(handle.offset))?;
            (handle, cell) = (child, cell.and_then(|cell| cell.child(index)));
        }
        Ok(Some(handle))
    }

    /// The version at `offset`, which lies in `section`. Only index blocks enter the cache.
    pub fn sample(&self, section: &Section, offset: u64) -> Result<Sample> {
        let mut handle = section.root;
        for _ in 0..section.height {
            let child = self.with_block(handle, Class::Index, |bytes| {
                Block::parse(bytes.get(handle.filter_bytes as usize..)?)?.child_covering(offset)
            })?;
            handle = child.ok_or_else(|| self.raw.bad_block(handle.offset))?;
        }
        let bytes = self.raw.read_block(handle, Kind::Data)?;
        let start = handle.offset + frame::HEADER_BYTES as u64;
        // A compressed block's entries are taken to have shrunk alike.
        let stored_bytes = (handle.length as usize - frame::OVERHEAD_BYTES).max(1) as u64;
        let block_bytes = bytes.len().max(1) as u64;
        let within = offset.saturating_sub(start).min(stored_bytes) * block_bytes / stored_bytes;
        let within = within as usize;
        let entry = Block::parse(&bytes).and_then(|block| block.entry_covering(within));
        let entry = entry.ok_or_else(|| self.raw.bad_block(handle.offset))?;
        Ok(Sample {
            key: [&bytes[entry.prefix], &bytes[entry.suffix.clone()]].concat(),
            commit: entry.commit,
            is_tombstone: entry.value.is_none(),
            end: start
                + entry.value.unwrap_or(entry.suffix).end as u64 * stored_bytes / block_bytes,
        })
    }

    /// Calls `look` on an index block. The block has a `cell` if its parent is pinned, and is then
    /// pinned there if the cache grants room.
    fn with_index<R>(
        &self,
        cell: Option<&PinCell>,
        handle: Handle,
        is_leaf: bool,
        look: impl Fn(&Bytes) -> R,
    ) -> Result<R> {
        if let Some(pinned) = cell.and_then(PinCell::get) {
            return Ok(look(&pinned.bytes));
        }
        let charge_bytes = pinned::charge_bytes(handle, is_leaf);
        let Some(cell) = cell.filter(|_| self.cache.try_pin(charge_bytes, is_leaf)) else {
            return self.with_block(handle, Class::Index, look);
        };
        let block = self.raw.read_block(handle, Kind::Index);
        if block.as_ref().is_ok_and(|block| cell.fill(block.clone(), handle, is_leaf)) {
            self.pinned_bytes.fetch_add(charge_bytes, Relaxed);
        } else {
            self.cache.unpin(charge_bytes);
        }
        Ok(look(&block?))
    }

    #[inline]
    fn with_block<R>(&self, handle: Handle, class: Class, look: impl Fn(&Bytes) -> R) -> Result<R> {
        let key = self.key_of(handle);
        if let Some(seen) = self.cache.with(key, &look) {
            return Ok(seen);
        }
        let kind = if class == Class::Index { Kind::Index } else { Kind::Data };
        let block = self.raw.read_block(handle, kind)?;
        self.cache.offer(key, class, &block, || block.clone());
        Ok(look(&block))
    }
}

/// The place and the handle of an index block's child for this version. `None` means bad bytes.
fn route(bytes: &[u8], at: Handle, key: &[u8], snapshot: Timestamp) -> Option<(usize, Handle)> {
    let block = Block::parse(bytes.get(at.filter_bytes as usize..)?)?;
    let index = block.find_child(key, snapshot)?;
    Some((index, block.child(index)?))
}

/// Searches a data block. The outer `None` means bad bytes.
fn version_in(
    bytes: &[u8],
    lookup: &Lookup<'_>,
    to_owned: impl FnOnce(&[u8]) -> Bytes,
) -> Option<Option<StoredVersion>> {
    let block = Block::parse(bytes)?;
    let index = block.find_version(lookup.key, lookup.snapshot)?;
    if index == block.count {
        return Some(None);
    }
    let entry = block.entry(index)?;
    let value = entry.value.clone().map(|span| &bytes[span]);
    let version = || StoredVersion { commit: entry.commit, value: value.map(to_owned) };
    Some(entry.has_key(bytes, lookup.key).then(version))
}

/// A small value is copied, or whoever keeps it would keep its whole block alive.
fn detach(block: &Bytes, value: &[u8]) -> Bytes {
    let fills_block = value.len() > block.len() - block.len() / 8;
    if fills_block { block.slice_ref(value) } else { Bytes::copy_from_slice(value) }
}

impl Drop for DataFile {
    fn drop(&mut self) {
        self.cache.unpin(*self.pinned_bytes.get_mut());
        self.cache.forget(self.raw.cache_id);
    }
}
