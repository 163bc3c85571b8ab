//! A data file's table of contents: one section for each table that has rows in it.

use pentimento_base::{Span, TableId, Timestamp};

use super::frame::Handle;
use super::pinned::PinCell;
use crate::codec::{self, Reader};
use crate::table_list::ListedTable;

/// Key bounds stay in memory, so they are cut to this length.
const MAX_BOUND_BYTES: usize = 128;
/// No sound index is taller, because nearly every branch has at least two children.
const MAX_HEIGHT: u64 = 64;

pub struct Section {
    pub table: TableId,
    /// A copy of the table's entry in the manifest, for salvage to use if that is lost.
    pub listed: ListedTable,
    /// The section runs from here to the end of its root.
    pub start: u64,
    pub root: Handle,
    /// The number of index levels.
    pub height: usize,
    /// The total length of its keys and values.
    pub row_bytes: u64,
    /// Version 1 does not record these.
    pub keys: Option<KeyCounts>,
    pub oldest_commit: Timestamp,
    pub first_bound: Vec<u8>,
    pub last_bound: Vec<u8>,
    pub pinned_root: PinCell,
}

/// How many of a section's keys have a value as their newest version, and how many a tombstone.
#[derive(Clone, Copy, Debug, Default)]
pub struct KeyCounts {
    pub present: u64,
    pub deleted: u64,
}

/// What a section remembers of its first or last key.
#[inline]
pub fn bound(key: &[u8]) -> &[u8] {
    &key[..key.len().min(MAX_BOUND_BYTES)]
}

impl Section {
    pub fn size_bytes(&self) -> u64 {
        self.root.end() - self.start
    }

    #[inline]
    pub fn may_hold(&self, key: &[u8]) -> bool {
        key >= &self.first_bound[..] && bound(key) <= &self.last_bound[..]
    }

    /// The Bloom filter that covers this version if it is pinned, or else an empty one.
    #[inline]
    pub fn pinned_filter(&self, key: &[u8], snapshot: Timestamp) -> &[u8] {
        let leaf = self.pinned_root.find_leaf(key, snapshot);
        leaf.map_or(&[], |(_, leaf)| leaf.handle.filter_of(&leaf.bytes))
    }

    /// Whether it may hold a key in `span`.
    pub fn may_overlap(&self, span: &Span) -> bool {
        bound(&span.lo) <= &self.last_bound[..] && span.ends_after(&self.first_bound)
    }

    fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            table: TableId(reader.varint()?),
            listed: ListedTable::named(reader.text()?),
            start: reader.varint()?,
            root: Handle::decode(reader)?,
            height: reader.varint().filter(|height| (1..=MAX_HEIGHT).contains(height))? as usize,
            row_bytes: reader.varint()?,
            keys: None,
            oldest_commit: Timestamp(reader.varint()?),
            first_bound: reader.bytes()?.to_vec(),
            last_bound: reader.bytes()?.to_vec(),
            pinned_root: PinCell::default(),
        })
    }
}

pub fn encode_contents(sections: &[Section]) -> Vec<u8> {
    let mut out = Vec::new();
    codec::put_varint(&mut out, sections.len() as u64);
    for section in sections {
        codec::put_varint(&mut out, section.table.0);
        codec::put_bytes(&mut out, section.listed.name.as_bytes());
        codec::put_varint(&mut out, section.start);
        section.root.encode(&mut out);
        codec::put_varints(&mut out, [section.height as u64, section.row_bytes]);
        codec::put_varint(&mut out, section.oldest_commit.0);
        codec::put_bytes(&mut out, &section.first_bound);
        codec::put_bytes(&mut out, &section.last_bound);
    }
    for section in sections {
        let KeyCounts { present, deleted } = section.keys.unwrap_or_default();
        codec::put_varints(&mut out, [present, deleted]);
        section.listed.encode_details(&mut out);
    }
    out
}

/// The sections, if they are in order and lie before `end`.
pub fn decode_contents(bytes: &[u8], end: u64) -> Option<Vec<Section>> {
    let mut reader = Reader::new(bytes);
    let mut sections = reader.list(Section::decode)?;
    // Version 1 ends here.
    if !reader.is_empty() {
        for section in &mut sections {
            section.keys = Some(KeyCounts { present: reader.varint()?, deleted: reader.varint()? });
            section.listed.decode_details(&mut reader)?;
        }
    }
    let sound = reader.is_empty()
        && sections.is_sorted_by(|a, b| a.table < b.table && a.root.end() <= b.start)
        && sections.iter().all(|s| s.start <= s.root.offset && s.root.end() <= end);
    sound.then_some(sections)
}
