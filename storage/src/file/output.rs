//! Buffered writing of a new data file.

use pentimento_base::{Result, TableId};

use super::frame::{self, Handle, Header, Kind};
use super::raw::RawFile;
use crate::errors;

const BUFFER_BYTES: usize = 256 << 10;
/// A file is synced as it grows, because one huge sync at the end would hold up the syncs of the
/// log, and `close`.
const SYNC_INTERVAL_BYTES: u64 = 16 << 20;

pub struct Output {
    raw: RawFile,
    buffer: Vec<u8>,
    synced_bytes: u64,
}

impl Output {
    pub fn new(raw: RawFile) -> Self {
        Self { raw, buffer: Vec::new(), synced_bytes: 0 }
    }

    pub fn offset(&self) -> u64 {
        self.raw.size_bytes + self.buffer.len() as u64
    }

    pub fn frame(
        &mut self,
        table: TableId,
        kind: Kind,
        filter: &[u8],
        block: &[u8],
    ) -> Result<Handle> {
        let length = frame::OVERHEAD_BYTES + filter.len() + block.len();
        if length > frame::MAX_FRAME_BYTES {
            return Err(errors::unusable(&self.raw.path, "cannot hold a block this large"));
        }
        let (offset, length) = (self.offset(), length as u32);
        let header = Header { table, length, kind }.encode(self.raw.number, offset);
        let mut checksum = crc32fast::Hasher::new();
        for part in [&header, filter, block] {
            checksum.update(part);
            self.write(part)?;
        }
        self.write(&checksum.finalize().to_le_bytes())?;
        Ok(Handle { offset, length, filter_bytes: filter.len() as u32 })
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
