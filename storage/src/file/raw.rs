//! A data file as bytes and frames, with no knowledge of its index.

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use pentimento_base::{Error, Result};
use pentimento_wal::fs::{Access, Dir, File};

use super::bloom::LINE_BYTES;
use super::frame::{self, HEADER_BYTES, Handle, Kind, MAX_FRAME_BYTES};
use super::prefetch::{self, Prefetch};
use super::section::{self, Section};
use crate::codec::{self, CHECKSUM_BYTES, PREAMBLE_BYTES};
use crate::errors;

pub const MAGIC: &[u8; 8] = b"PENTDATA";
/// The offset of the table of contents, and its checksum.
pub const FOOTER_BYTES: usize = 8 + CHECKSUM_BYTES;

pub struct RawFile {
    backing: Backing,
    pub path: PathBuf,
    pub number: u64,
    pub size_bytes: u64,
    /// What caches know it by. A live reader's own files may have the numbers of the writer's next.
    pub cache_id: u64,
}

enum Backing {
    Disk(Arc<dyn File>),
    Memory(Vec<u8>),
}

impl RawFile {
    pub fn open(dir: &dyn Dir, name: &str, number: u64) -> Result<Self> {
        let path = dir.path().join(name);
        let file = dir.open(name, Access::Read).map_err(errors::reading(&path))?;
        let size_bytes = file.size().map_err(errors::reading(&path))?;
        Ok(Self::new(Backing::Disk(file), path, number, size_bytes))
    }

    /// An empty file, to be written.
    pub fn create(dir: &dyn Dir, name: &str, number: u64) -> Result<Self> {
        let path = dir.path().join(name);
        let file = dir.create(name).map_err(errors::io("create", &path))?;
        Ok(Self::new(Backing::Disk(file), path, number, 0))
    }

    /// An empty file that lives in memory, for a database that may not write or has no room.
    pub fn in_memory(path: PathBuf, number: u64) -> Self {
        Self::new(Backing::Memory(Vec::new()), path, number, 0)
    }

    fn new(backing: Backing, path: PathBuf, number: u64, size_bytes: u64) -> Self {
        static NEXT_CACHE_ID: AtomicU64 = AtomicU64::new(1);
        Self { backing, path, number, size_bytes, cache_id: NEXT_CACHE_ID.fetch_add(1, Relaxed) }
    }

    pub fn is_in_memory(&self) -> bool {
        matches!(self.backing, Backing::Memory(_))
    }

    /// Whether the file has been deleted from the disk.
    pub fn is_removed(&self) -> bool {
        matches!(&self.backing, Backing::Disk(file) if file.is_removed())
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        match &mut self.backing {
            Backing::Disk(file) => {
                file.write_at(bytes, self.size_bytes).map_err(errors::io("write", &self.path))?;
            }
            Backing::Memory(held) => held.extend_from_slice(bytes),
        }
        self.size_bytes += bytes.len() as u64;
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        let Backing::Disk(file) = &self.backing else { return Ok(()) };
        file.sync().map_err(errors::io("sync", &self.path))
    }

    pub fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.read_into(&mut bytes, offset)?;
        Ok(bytes)
    }

    pub fn read_into(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let read = match &self.backing {
            Backing::Disk(file) => {
                let (needed, Self { path, cache_id, size_bytes, .. }) =
                    (offset..offset + buffer.len() as u64, self);
                let missed = || {
                    let (file, path) = (Arc::clone(file), path.clone());
                    Prefetch { file, path, cache_id: *cache_id, size_bytes: *size_bytes, needed }
                };
                if let Some(served) = prefetch::try_read(*cache_id, buffer, offset, missed) {
                    return served;
                }
                file.read_at(buffer, offset)
            }
            Backing::Memory(held) => held.get(offset as usize..).unwrap_or(&[]).read_exact(buffer),
        };
        read.map_err(errors::reading(&self.path))
    }

    pub fn bad_block(&self, offset: u64) -> Error {
        errors::damaged(&self.path, format_args!("the block at byte {offset} is not valid"))
    }

    /// The frame's length, if a frame could lie there.
    pub fn frame_bytes(&self, handle: Handle) -> Result<usize> {
        let fits = handle.end() <= self.size_bytes && handle.length as usize <= MAX_FRAME_BYTES;
        if fits { Ok(handle.length as usize) } else { Err(self.bad_block(handle.offset)) }
    }

    /// Checks a frame, and gives its block, decompressed.
    pub fn unframe(&self, frame: Bytes, kind: Kind, offset: u64) -> Result<Bytes> {
        frame::unframe(frame, kind, self.number, offset).ok_or_else(|| self.bad_block(offset))
    }

    /// Reads and checks one block. A filter comes back aligned to its cache lines.
    pub fn read_block(&self, handle: Handle, kind: Kind) -> Result<Bytes> {
        let length = self.frame_bytes(handle)?;
        let slack = if handle.filter_bytes > 0 { LINE_BYTES } else { 0 };
        let mut buffer = vec![0; length + slack];
        let skip = (buffer.as_ptr().addr() + HEADER_BYTES).wrapping_neg() % slack.max(1);
        buffer.truncate(skip + length);
        self.read_into(&mut buffer[skip..], handle.offset)?;
        let mut frame = Bytes::from(buffer);
        bytes::Buf::advance(&mut frame, skip);
        self.unframe(frame, kind, handle.offset)
    }

    /// Checks the preamble, and that the file has the size that a manifest gives it.
    pub fn check_preamble_and_size(&self, size_bytes: u64) -> Result<()> {
        codec::check_preamble(&self.read(0, PREAMBLE_BYTES)?, MAGIC, &self.path)?;
        if self.size_bytes != size_bytes {
            let how = format!("it has {} bytes and should have {size_bytes}", self.size_bytes);
            return Err(errors::damaged(&self.path, how));
        }
        Ok(())
    }

    pub fn read_contents(&self) -> Result<Vec<Section>> {
        let end = self.size_bytes.saturating_sub(FOOTER_BYTES as u64);
        let footer = self.read(end, FOOTER_BYTES)?;
        let handle = codec::checked(&footer).and_then(|offset| {
            let offset = u64::from_le_bytes(offset.try_into().ok()?);
            let length = end.checked_sub(offset)?.try_into().ok()?;
            Some(Handle { offset, length, filter_bytes: 0 })
        });
        let handle =
            handle.ok_or_else(|| errors::damaged(&self.path, "its footer is not valid"))?;
        let contents = self.read_block(handle, Kind::Contents)?;
        section::decode_contents(&contents, handle.offset)
            .ok_or_else(|| self.bad_block(handle.offset))
    }
}

impl Drop for RawFile {
    fn drop(&mut self) {
        if prefetch::is_serving()
            && let Backing::Disk(file) =
                std::mem::replace(&mut self.backing, Backing::Memory(Vec::new()))
        {
            prefetch::close_elsewhere(file);
        }
    }
}
