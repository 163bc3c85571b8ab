//! The compression of data blocks. A compressed block is its plain length, and then an LZ4 block.

use bytes::Bytes;

use crate::codec::{self, Reader};
use crate::compression_setting::Compression;

/// A larger block is stored as it is, since a reader would have to hold it twice.
pub const MAX_BLOCK_BYTES: usize = 4 << 20;
/// A block is stored compressed only if that saves one part in this many.
const LEAST_GAIN: usize = 8;
/// One byte of LZ4 stands for at most this many.
const MAX_RATIO: usize = 255;

#[derive(Default)]
pub struct Compressor {
    compression: Compression,
    buffer: Vec<u8>,
}

impl Compressor {
    pub fn new(compression: Compression) -> Self {
        Self { compression, buffer: Vec::new() }
    }

    /// The compressed form of `block`, if it is to be stored that way.
    pub fn compress(&mut self, block: &[u8]) -> Option<&[u8]> {
        if self.compression == Compression::None || block.len() > MAX_BLOCK_BYTES {
            return None;
        }
        self.buffer.clear();
        codec::put_varint(&mut self.buffer, block.len() as u64);
        let start = self.buffer.len();
        self.buffer.resize(start + lz4_flex::block::get_maximum_output_size(block.len()), 0);
        let end = start + lz4_flex::block::compress_into(block, &mut self.buffer[start..]).ok()?;
        (end <= block.len() - block.len() / LEAST_GAIN).then(|| &self.buffer[..end])
    }
}

/// The block that `stored` stands for. `None` means bad bytes.
pub fn decompress(stored: &[u8]) -> Option<Bytes> {
    let mut reader = Reader::new(stored);
    let limit_bytes = MAX_BLOCK_BYTES.min(stored.len().saturating_mul(MAX_RATIO));
    let length = reader.varint().filter(|&length| length <= limit_bytes as u64)? as usize;
    let mut block = vec![0; length];
    let written = lz4_flex::block::decompress_into(&stored[reader.position..], &mut block).ok()?;
    (written == length).then(|| block.into())
}
