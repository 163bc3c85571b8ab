//! Immutable sorted data files, and point reads from them.
//!
//! ```text
//! preamble | section of table 1 | section of table 2 | ... | contents | footer
//!
//! section: data data .. leaf  data data .. leaf  ..  branch  ..  root
//! ```
//!
//! A section is a tree written bottom up. A leaf indexes about 300 KiB of data blocks and carries
//! the filter of their keys, so one cache look-up gives both. Opening reads only the contents.

mod block;
mod cursor;
mod filter;
mod frame;
mod output;
mod raw;
mod scan;
mod section;
mod writer;

use std::sync::Arc;

use bytes::Bytes;
use pentimento_isolation::{TableId, Timestamp};

use self::block::Block;
pub use self::cursor::SectionCursor;
pub use self::filter::KeyHash;
use self::frame::{Handle, Kind};
pub use self::output::Output;
pub use self::raw::RawFile;
pub use self::scan::check_every_byte;
pub use self::section::Section;
pub use self::writer::FileWriter;
use super::StoredVersion;
use super::cache::{BlockCache, BlockKey, Class};
use crate::Result;

pub struct DataFile {
    pub raw: RawFile,
    /// In order of table.
    pub sections: Vec<Section>,
    cache: Arc<BlockCache>,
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
        Self { raw, sections, cache }
    }

    pub fn is_among(&self, files: &[Arc<Self>]) -> bool {
        files.iter().any(|file| file.raw.number == self.raw.number)
    }

    #[inline]
    pub fn section(&self, table: TableId) -> Option<&Section> {
        let found = self.sections.binary_search_by_key(&table, |section| section.table);
        Some(&self.sections[found.ok()?])
    }

    /// The newest version of `key` at `snapshot` in this file.
    pub fn get(
        &self,
        section: &Section,
        key: &[u8],
        hash: KeyHash,
        snapshot: Timestamp,
    ) -> Result<Option<StoredVersion>> {
        let mut handle = section.root;
        for _ in 0..section.height {
            let child = self.with_index(section, handle, |bytes| {
                let (filter, entries) = bytes.split_at_checked(handle.filter_bytes as usize)?;
                if !filter::may_hold(filter, hash) {
                    return Some(None);
                }
                let block = Block::parse(entries)?;
                block.child(block.find_child(key, snapshot)?).map(Some)
            })?;
            match child.ok_or_else(|| self.raw.bad_block(handle.offset))? {
                Some(child) => handle = child,
                None => return Ok(None),
            }
        }
        let found =
            self.with_block(handle, Class::Data, |bytes| version_in(bytes, key, snapshot))?;
        found.ok_or_else(|| self.raw.bad_block(handle.offset))
    }

    /// The version at `offset`, which lies in `section`. Leaves the cache alone.
    pub fn sample(&self, section: &Section, offset: u64) -> Result<Sample> {
        let mut handle = section.root;
        for _ in 0..section.height {
            let bytes = self.raw.read_block(handle, Kind::Index)?;
            let block = bytes.get(handle.filter_bytes as usize..).and_then(Block::parse);
            let child = block.and_then(|block| block.child_covering(offset));
            handle = child.ok_or_else(|| self.raw.bad_block(handle.offset))?;
        }
        let bytes = self.raw.read_block(handle, Kind::Data)?;
        let start = handle.offset + frame::HEADER_BYTES as u64;
        let within = offset.saturating_sub(start) as usize;
        let entry = Block::parse(&bytes).and_then(|block| block.entry_covering(within));
        let entry = entry.ok_or_else(|| self.raw.bad_block(handle.offset))?;
        Ok(Sample {
            key: entry.row(&bytes).key.to_vec(),
            commit: entry.commit,
            is_tombstone: entry.value.is_none(),
            end: start + entry.value.unwrap_or(entry.key).end as u64,
        })
    }

    #[inline]
    fn with_index<R>(
        &self,
        section: &Section,
        handle: Handle,
        look: impl Fn(&Bytes) -> R,
    ) -> Result<R> {
        if handle.offset != section.root.offset {
            return self.with_block(handle, Class::Index, look);
        }
        if let Some(root) = section.pinned_root.get() {
            return Ok(look(root));
        }
        let root = self.with_block(handle, Class::Index, Bytes::clone)?;
        if self.cache.try_pin(&root) && section.pinned_root.set(root.clone()).is_err() {
            self.cache.unpin(&root);
        }
        Ok(look(&root))
    }

    #[inline]
    fn with_block<R>(&self, handle: Handle, class: Class, look: impl Fn(&Bytes) -> R) -> Result<R> {
        let key = BlockKey { file: self.raw.number, offset: handle.offset };
        if let Some(seen) = self.cache.with(key, &look) {
            return Ok(seen);
        }
        let kind = if class == Class::Data { Kind::Data } else { Kind::Index };
        let block = self.raw.read_block(handle, kind)?;
        self.cache.offer(key, class, &block);
        Ok(look(&block))
    }
}

/// Searches a data block. The outer `None` means bad bytes.
fn version_in(bytes: &Bytes, key: &[u8], snapshot: Timestamp) -> Option<Option<StoredVersion>> {
    let block = Block::parse(bytes)?;
    let index = block.find_version(key, snapshot)?;
    if index == block.count() {
        return Some(None);
    }
    let row = block.entry(index)?.row(bytes);
    // A small value is copied, or whoever keeps it would keep its whole block alive.
    let detach = |value: &[u8]| match value.len() > bytes.len() - bytes.len() / 8 {
        true => bytes.slice_ref(value),
        false => Bytes::copy_from_slice(value),
    };
    Some(
        (row.key == key)
            .then(|| StoredVersion { commit: row.commit, value: row.value.map(detach) }),
    )
}

impl Drop for DataFile {
    fn drop(&mut self) {
        for root in self.sections.iter().filter_map(|section| section.pinned_root.get()) {
            self.cache.unpin(root);
        }
        self.cache.forget(self.raw.number);
    }
}
