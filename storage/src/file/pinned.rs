//! Pinned index blocks: those that a file keeps outside the block cache, in a lock-free tree.
//!
//! A read asks each file's filter in turn, and nearly all its time goes on cache misses. Through
//! this tree a file costs one miss, which overlaps with the other files'; through the
//! block cache it costs several, with a lock between them. Blocks are pinned as they are first
//! read, for as long as the cache grants room.

use std::sync::OnceLock;

use bytes::Bytes;
use pentimento_base::Timestamp;
use pentimento_base::keys::{prefix, shared_bytes};

use super::block::Block;
use super::bloom::LINE_BYTES;
use super::frame::Handle;

/// The place in which an index block is pinned once it has been read.
#[derive(Default)]
pub struct PinCell(OnceLock<Pinned>);

pub struct Pinned {
    pub bytes: Bytes,
    pub handle: Handle,
    /// `None` in a leaf.
    branch: Option<Box<Branch>>,
}

struct Branch {
    /// What the bounds of all children but the first begin with.
    shared: Vec<u8>,
    /// The next eight bytes of each of those bounds.
    prefixes: Vec<u64>,
    children: Vec<PinCell>,
}

/// The most memory that a pinned block takes.
pub fn charge_bytes(handle: Handle, is_leaf: bool) -> usize {
    const MIN_ENTRY_BYTES: usize = 9;
    let children = if is_leaf { 0 } else { handle.length as usize / MIN_ENTRY_BYTES };
    handle.length as usize + LINE_BYTES + children * (size_of::<PinCell>() + size_of::<u64>())
}

impl PinCell {
    #[inline]
    pub fn get(&self) -> Option<&Pinned> {
        self.0.get()
    }

    /// Pins a block here. Returns false if it is malformed, or another thread was first.
    pub fn fill(&self, bytes: Bytes, handle: Handle, is_leaf: bool) -> bool {
        let branch = if is_leaf { None } else { Branch::of(&bytes).map(Box::new) };
        (is_leaf || branch.is_some()) && self.0.set(Pinned { bytes, handle, branch }).is_ok()
    }

    /// The cell of a child of the block pinned here.
    pub fn child(&self, index: usize) -> Option<&Self> {
        self.get()?.branch.as_ref()?.children.get(index)
    }

    /// The only leaf that can index this version, if the whole way to it is pinned.
    #[inline]
    pub fn find_leaf(&self, key: &[u8], snapshot: Timestamp) -> Option<(&Self, &Pinned)> {
        let mut cell = self;
        loop {
            let pinned = cell.get()?;
            let Some(branch) = &pinned.branch else { return Some((cell, pinned)) };
            let search = || Block::parse(&pinned.bytes)?.find_child(key, snapshot);
            cell = branch.children.get(branch.find_by_prefix(key).or_else(search)?)?;
        }
    }
}

impl Branch {
    fn of(bytes: &[u8]) -> Option<Self> {
        let block = Block::parse(bytes)?;
        let bound = |index| Some(&bytes[block.entry(index)?.suffix]);
        let last = bound(block.count - 1)?;
        let shared = &last[..shared_bytes(bound(1).unwrap_or_default(), last)];
        let prefixes = (1..block.count).map(|index| bound(index)?.strip_prefix(shared).map(prefix));
        Some(Self {
            shared: shared.to_vec(),
            prefixes: prefixes.collect::<Option<_>>()?,
            children: (0..block.count).map(|_| PinCell::default()).collect(),
        })
    }

    /// The child for `key`, unless it takes more than prefixes to tell.
    #[inline]
    fn find_by_prefix(&self, key: &[u8]) -> Option<usize> {
        let rest = if self.shared.is_empty() { key } else { key.strip_prefix(&self.shared[..])? };
        let sought = prefix(rest);
        let before = self.prefixes.partition_point(|&prefix| prefix < sought);
        (self.prefixes.get(before) != Some(&sought)).then_some(before)
    }
}
