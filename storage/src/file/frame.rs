//! The header and checksum that frame every block of a data file.
//!
//! A frame's header holds a hash of its file and offset, so a block that lands in the wrong place
//! is rejected, and salvage can find the next good block with no index.

use std::ops::Range;

use bytes::{Buf, Bytes};
use pentimento_base::TableId;
use twox_hash::XxHash3_64;

use super::compression;
use crate::codec::{self, CHECKSUM_BYTES, Reader};

pub const HEADER_BYTES: usize = FIELD_BYTES + 4;
const FIELD_BYTES: usize = 8 + 4 + 1;
pub const OVERHEAD_BYTES: usize = HEADER_BYTES + CHECKSUM_BYTES;
/// Room for the longest key with the longest value.
pub const MAX_FRAME_BYTES: usize = 257 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Data = 1,
    Index = 2,
    Contents = 3,
}

/// In a header, this stands for [`Kind::Data`] in a frame that is compressed.
const COMPRESSED_DATA: u8 = 4;

/// Where a block is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Handle {
    pub offset: u64,
    /// The size of the block with its frame.
    pub length: u32,
    /// How much of the block is a filter. Only the lowest index blocks have one.
    pub filter_bytes: u32,
}

impl Handle {
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.length.into())
    }

    /// The filter with which this handle's block begins.
    #[inline]
    pub fn filter_of(self, block: &[u8]) -> &[u8] {
        block.get(..self.filter_bytes as usize).unwrap_or_default()
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        codec::put_varints(out, [self.offset, self.length.into(), self.filter_bytes.into()]);
    }

    #[inline]
    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            offset: reader.varint()?,
            length: reader.varint()?.try_into().ok()?,
            filter_bytes: reader.varint()?.try_into().ok()?,
        })
    }
}

#[derive(Clone, Copy)]
pub struct Header {
    pub table: TableId,
    /// The size of the whole frame.
    pub length: u32,
    pub kind: Kind,
    /// Only a data block can be.
    pub is_compressed: bool,
}

impl Header {
    pub fn encode(self, file: u64, offset: u64) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        bytes[..8].copy_from_slice(&self.table.0.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.length.to_le_bytes());
        bytes[12] = if self.is_compressed { COMPRESSED_DATA } else { self.kind as u8 };

        let mut stamped = [0; 16 + FIELD_BYTES];
        stamped[..8].copy_from_slice(&file.to_le_bytes());
        stamped[8..16].copy_from_slice(&offset.to_le_bytes());
        stamped[16..].copy_from_slice(&bytes[..FIELD_BYTES]);
        bytes[FIELD_BYTES..].copy_from_slice(&(XxHash3_64::oneshot(&stamped) as u32).to_le_bytes());
        bytes
    }

    /// The header that `bytes` start with, if it was written at this very place.
    pub fn decode(bytes: &[u8], file: u64, offset: u64) -> Option<Self> {
        let (table, rest) = bytes.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let kinds = [Kind::Data, Kind::Index, Kind::Contents];
        let is_compressed = rest.first() == Some(&COMPRESSED_DATA);
        let is_it = |&kind: &Kind| rest.first() == Some(&(kind as u8));
        let header = Self {
            table: TableId(u64::from_le_bytes(*table)),
            length: u32::from_le_bytes(*length),
            kind: kinds.into_iter().find(is_it).or(is_compressed.then_some(Kind::Data))?,
            is_compressed,
        };
        let sound = (OVERHEAD_BYTES..=MAX_FRAME_BYTES).contains(&(header.length as usize))
            && bytes.starts_with(&header.encode(file, offset));
        sound.then_some(header)
    }
}

/// How a frame holds its block.
pub struct StoredBlock {
    pub place: Range<usize>,
    pub is_compressed: bool,
}

/// The block in `frame`, if that is one whole, sound frame of this kind and place.
#[inline]
pub fn find_block(frame: &[u8], kind: Kind, file: u64, offset: u64) -> Option<StoredBlock> {
    let header = Header::decode(frame, file, offset)?;
    let end = codec::checked(frame)?.len();
    let is_sound = header.kind == kind && header.length as usize == frame.len();
    is_sound
        .then_some(StoredBlock { place: HEADER_BYTES..end, is_compressed: header.is_compressed })
}

/// The block that [`find_block`] finds, decompressed.
pub fn unframe(mut frame: Bytes, kind: Kind, file: u64, offset: u64) -> Option<Bytes> {
    let StoredBlock { place, is_compressed } = find_block(&frame, kind, file, offset)?;
    frame.truncate(place.end);
    frame.advance(place.start);
    if is_compressed { compression::decompress(&frame) } else { Some(frame) }
}
