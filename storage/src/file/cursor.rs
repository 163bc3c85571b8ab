//! Walks every version in one section, in one direction.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use pentimento_base::{Direction, Result, TableId, Timestamp};

use super::DataFile;
use super::block::{Block, Entry};
use super::frame::{Handle, Kind};
use crate::cache::Class;
use crate::version::StoredRow;

/// A cursor reads this many data blocks through the cache. Then it counts as a long scan, which
/// reads ahead and leaves the cache alone.
const CACHED_BLOCKS: usize = 6;
const MAX_READ_AHEAD_BYTES: usize = 64 << 10;

pub struct SectionCursor {
    file: Arc<DataFile>,
    table: TableId,
    direction: Direction,
    /// The index blocks from the root down to `data`.
    path: Vec<Node>,
    data: Node,
    entry: Entry,
    /// The key of `entry`, if that shares a prefix.
    joined_key: Vec<u8>,
    blocks_read: usize,
    ahead: Bytes,
    ahead_offset: u64,
}

/// A block without its filter, and a place in it.
#[derive(Default)]
struct Node {
    bytes: Bytes,
    offset: u64,
    index: usize,
    count: usize,
}

impl Node {
    #[inline]
    fn step(&mut self, direction: Direction) -> bool {
        self.index = match direction {
            Direction::Forward => self.index + 1,
            Direction::Backward => self.index.wrapping_sub(1),
        };
        self.index < self.count
    }
}

impl SectionCursor {
    /// A cursor that is at no version until it is given to [`seek`](Self::seek).
    pub fn new(file: &Arc<DataFile>, table: TableId, direction: Direction) -> Box<Self> {
        Box::new(Self {
            file: file.clone(),
            table,
            direction,
            path: Vec::new(),
            data: Node::default(),
            entry: Entry::default(),
            joined_key: Vec::new(),
            blocks_read: 0,
            ahead: Bytes::new(),
            ahead_offset: 0,
        })
    }

    /// Goes to the first version whose key is at or after `from` or, going backward, to the last
    /// whose key is before it. With no `from` it goes to the very first or last. `None` if there is
    /// no such version.
    pub fn seek(mut self: Box<Self>, from: Option<&[u8]>) -> Result<Option<Box<Self>>> {
        if !self.descend(from)? {
            return Ok(None);
        }
        let is_past_bound = from.is_some() && self.direction == Direction::Backward;
        let must_move = is_past_bound || self.data.index == self.data.count;
        let found = if must_move { self.advance()? } else { self.decode()? };
        Ok(found.then_some(self))
    }

    /// A cursor at the first version, for a pass over them all that bypasses the cache.
    pub fn stream(file: &Arc<DataFile>, table: TableId) -> Result<Option<Box<Self>>> {
        let mut cursor = Self::new(file, table, Direction::Forward);
        cursor.blocks_read = CACHED_BLOCKS;
        cursor.seek(None)
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        self.entry.key(&self.data.bytes, &self.joined_key)
    }

    #[inline]
    pub fn commit(&self) -> Timestamp {
        self.entry.commit
    }

    #[inline]
    pub fn row(&self) -> StoredRow<'_> {
        self.entry.row(&self.data.bytes, &self.joined_key)
    }

    /// Whether this is the file's newest version of its key at `snapshot`.
    #[inline]
    pub fn is_seen_at(&self, snapshot: Timestamp) -> bool {
        self.entry.commit <= snapshot && self.entry.outlives(snapshot)
    }

    /// Moves on, and says whether there was a version to move to.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        if self.data.step(self.direction) || self.next_block()? { self.decode() } else { Ok(false) }
    }

    #[inline]
    fn decode(&mut self) -> Result<bool> {
        let entry = Block::parse(&self.data.bytes).and_then(|block| block.entry(self.data.index));
        self.entry = entry.ok_or_else(|| self.file.raw.bad_block(self.data.offset))?;
        self.entry.join_key(&self.data.bytes, &mut self.joined_key);
        Ok(true)
    }

    fn next_block(&mut self) -> Result<bool> {
        while self.path.last_mut().is_some_and(|node| !node.step(self.direction)) {
            self.path.pop();
        }
        let left = self.data.offset;
        if self.path.is_empty() || !self.descend(None)? {
            return Ok(false);
        }
        // An index that led back to a block could keep a scan going for ever.
        let onward = match self.direction {
            Direction::Forward => self.data.offset > left,
            Direction::Backward => self.data.offset < left,
        };
        if onward { Ok(true) } else { Err(self.file.raw.bad_block(self.data.offset)) }
    }

    /// Goes down from the end of `path` to a data block: towards `key`, or along the near edge.
    /// False if the file has no such table.
    fn descend(&mut self, key: Option<&[u8]>) -> Result<bool> {
        let file = self.file.clone();
        let Some(section) = file.section(self.table) else { return Ok(false) };
        let streaming = self.blocks_read >= CACHED_BLOCKS;
        loop {
            let handle = match self.path.last() {
                None => section.root,
                Some(node) => Block::parse(&node.bytes)
                    .and_then(|block| block.child(node.index))
                    .ok_or_else(|| file.raw.bad_block(node.offset))?,
            };
            let kind = if self.path.len() == section.height { Kind::Data } else { Kind::Index };
            let bytes = match (kind == Kind::Data, streaming) {
                (true, true) => self.read_ahead(handle, section.start..section.root.offset)?,
                (true, false) => file.with_block(handle, Class::Data, Bytes::clone)?,
                (false, true) => file.raw.read_block(handle, Kind::Index)?,
                (false, false) => {
                    let root = &section.pinned_root;
                    let cell = self.path.iter().try_fold(root, |cell, node| cell.child(node.index));
                    let is_leaf = self.path.len() + 1 == section.height;
                    file.with_index(cell, handle, is_leaf, Bytes::clone)?
                }
            };
            let node = self.enter(bytes, handle, kind, key);
            let node = node.ok_or_else(|| file.raw.bad_block(handle.offset))?;
            if kind == Kind::Data {
                self.data = node;
                self.blocks_read += 1;
                return Ok(true);
            }
            self.path.push(node);
        }
    }

    /// Finds the place for `key`, or the near edge, in a block. `None` means bad bytes.
    fn enter(&self, mut bytes: Bytes, at: Handle, kind: Kind, key: Option<&[u8]>) -> Option<Node> {
        let block = Block::parse(bytes.get(at.filter_bytes as usize..)?)?;
        let count = block.count;
        let index = match key {
            Some(key) if kind == Kind::Data => block.find_version(key, Timestamp::MAX)?,
            Some(key) => block.find_child(key, Timestamp::MAX)?,
            None if self.direction == Direction::Backward => count - 1,
            None => 0,
        };
        bytes::Buf::advance(&mut bytes, at.filter_bytes as usize);
        Some(Node { bytes, offset: at.offset, index, count })
    }

    /// Reads a data block along with those that follow it `within` the section, more each time.
    fn read_ahead(&mut self, handle: Handle, within: Range<u64>) -> Result<Bytes> {
        let Range { start, end } = within;
        let raw = &self.file.raw;
        let length = raw.frame_bytes(handle)?;
        let held = self.ahead_offset..self.ahead_offset + self.ahead.len() as u64;
        if handle.offset < held.start || handle.end() > held.end {
            let wanted = (2 * self.ahead.len()).clamp(16 << 10, MAX_READ_AHEAD_BYTES);
            // The read covers whole blocks of this size, so that large ones are not read twice.
            let extra = (wanted / length.max(1)).saturating_sub(1) as u64 * length as u64;
            let span = match self.direction {
                Direction::Backward => {
                    handle.offset - extra.min(handle.offset.saturating_sub(start))..handle.end()
                }
                Direction::Forward => {
                    handle.offset..handle.end() + extra.min(end.saturating_sub(handle.end()))
                }
            };
            // Without the block that the cursor is leaving, the buffer is free to be filled again.
            self.data.bytes = Bytes::new();
            let mut buffer = std::mem::take(&mut self.ahead).try_into_mut().unwrap_or_default();
            let bytes = (span.end - span.start) as usize;
            if !(bytes..=2 * bytes).contains(&buffer.capacity()) {
                buffer = BytesMut::zeroed(bytes + bytes / 16);
            }
            buffer.resize(bytes, 0);
            raw.read_into(&mut buffer, span.start)?;
            (self.ahead, self.ahead_offset) = (buffer.freeze(), span.start);
        }
        let skip = (handle.offset - self.ahead_offset) as usize;
        raw.unframe(self.ahead.slice(skip..skip + length), Kind::Data, handle.offset)
    }
}
