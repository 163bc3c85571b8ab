//! Buffered writing of a new data file.

use pentimento_base::{Result, TableId};

use super::compression::Compressor;
use super::frame::{self, Handle, Header, Kind};
use super::raw::RawFile;
use crate::compression_setting::Compression;
use crate::errors;

const BUFFER_BYTES: usize = 256 << 10;
/// A file is synced as it grows, because one huge sync at the end would hold up the syncs of the
/// log, and `close`.
const SYNC_INTERVAL_BYTES: u64 = 16 << 20;

pub struct Output {
    raw: RawFile,
    buffer: Vec<u8>,
    synced_bytes: u64,
    compressor: Compressor,
}

impl Output {
    pub fn new(raw: RawFile, compression: Compression) -> Self {
        Self { raw, buffer: Vec::new(), synced_bytes: 0, compressor: Compressor::new(compression) }
    }

    pub fn offset(&self) -> u64 {
        self.raw.size_bytes + self.buffer.len() as u64
    }

    /// Writes the block that `parts` make up, of which the first `filter_bytes` are a filter.
    pub fn frame(
        &mut self,
        table: TableId,
        kind: Kind,
        parts: &[&[u8]],
        filter_bytes: usize,
    ) -> Result<Handle> {
        let mut compressor = std::mem::take(&mut self.compressor);
        let compressed = match parts {
            [block] if kind == Kind::Data => compressor.compress(block),
            _ => None,
        };
        let parts = compressed.as_ref().map_or(parts, std::slice::from_ref);
        let length = frame::OVERHEAD_BYTES + parts.iter().map(|part| part.len()).sum::<usize>();
        if length > frame::MAX_FRAME_BYTES {
            return Err(errors::unusable(&self.raw.path, "cannot hold a block this large"));
        }
        let (offset, length, is_compressed) = (self.offset(), length as u32, compressed.is_some());
        let header = Header { table, length, kind, is_compressed }.encode(self.raw.number, offset);
        let mut checksum = crc32fast::Hasher::new();
        for part in [&header[..]].iter().chain(parts) {
            checksum.update(part);
            self.write(part)?;
        }
        self.write(&checksum.finalize().to_le_bytes())?;
        self.compressor = compressor;
        Ok(Handle { offset, length, filter_bytes: filter_bytes as u32 })
    }

    /// Writes in whole buffers, so that every write but the last covers whole pages.
    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while let Some((head, rest)) = bytes.split_at_checked(BUFFER_BYTES - self.buffer.len()) {
            self.buffer.extend_from_slice(head);
            self.raw.append(&self.buffer)?;
            self.buffer.clear();
            if self.raw.size_bytes - self.synced_bytes >= SYNC_INTERVAL_BYTES {
                self.raw.sync()?;
                self.synced_bytes = self.raw.size_bytes;
            }
            bytes = rest;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// Writes what is left, and syncs the file.
    pub fn finish(mut self) -> Result<RawFile> {
        self.raw.append(&self.buffer)?;
        self.raw.sync()?;
        Ok(self.raw)
    }
}
