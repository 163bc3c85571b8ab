//! The log's files: their names, and each I/O call with its error put into words.

use std::ffi::OsStr;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Context, Error, Result};
use crate::format::{Header, MARK_OFFSET, Mark};
use crate::fs::{Access, Dir, File, Shortage};
use crate::segment::Start;

/// The name of a segment's file. Recovery removes such files, so the name must not be one that
/// people use, as a bare `20240131.log` is.
pub fn segment_file_name(number: u64) -> String {
    format!("segment-{number:08}.log")
}

/// The number of the segment with this file name, if it is a segment's.
pub fn segment_number(file_name: &OsStr) -> Option<u64> {
    let number =
        file_name.to_str()?.strip_prefix("segment-")?.strip_suffix(".log")?.parse().ok()?;
    (number < 1 << 63 && *file_name == *segment_file_name(number)).then_some(number)
}

/// The unit in which a file that fails to be read whole is read again.
const SECTOR_BYTES: usize = 4096;

/// The directory that holds the segments, perhaps among other files.
#[derive(Debug)]
pub(crate) struct Directory(pub Arc<dyn Dir>);

/// What could be read of a file.
pub(crate) struct Contents {
    pub bytes: Vec<u8>,
    /// Why some sectors could not be read. They are zeros in `bytes`.
    pub fault: Option<Error>,
}

impl Directory {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn path_of(&self, number: u64) -> PathBuf {
        self.path().join(segment_file_name(number))
    }

    /// The segments present, in ascending order.
    pub fn list(&self) -> Result<Vec<u64>> {
        let names = self.0.list().context("list", self.path())?;
        let mut numbers: Vec<_> = names.iter().filter_map(|name| segment_number(name)).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn sync(&self) -> Result<()> {
        self.0.sync().context("sync", self.path())
    }

    /// A segment's whole file, or `None` if there is none.
    pub fn read(&self, number: u64) -> Result<Option<Vec<u8>>> {
        self.read_with(number, |file, bytes| file.read_at(bytes, 0).map(|()| None))
            .map(|contents| contents.map(|contents| contents.bytes))
    }

    /// As [`read`](Self::read), but carries on past sectors that the disk will not give.
    pub fn read_past_faults(&self, number: u64) -> Result<Option<Contents>> {
        self.read_with(number, |file, bytes| match file.read_at(bytes, 0) {
            Err(error) if Shortage::of(&error).is_none() => {
                let mut fault = None;
                for (index, sector) in bytes.chunks_mut(SECTOR_BYTES).enumerate() {
                    if let Err(error) = file.read_at(sector, (index * SECTOR_BYTES) as u64) {
                        sector.fill(0);
                        fault.get_or_insert(error);
                    }
                }
                Ok(fault)
            }
            read => read.map(|()| None),
        })
    }

    fn read_with(
        &self,
        number: u64,
        fill: impl FnOnce(&dyn File, &mut [u8]) -> io::Result<Option<io::Error>>,
    ) -> Result<Option<Contents>> {
        let path = self.path_of(number);
        let file = match self.0.open(&segment_file_name(number), Access::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened.context("open", &path)?,
        };
        let mut bytes = buffer_for(&*file).context("read", &path)?;
        let fault = fill(&*file, &mut bytes).context("read", &path)?;
        let fault = fault.map_or(Ok(()), Err).context("read", &path).err();
        Ok(Some(Contents { bytes, fault }))
    }

    /// Creates a segment with no frames, in place of any that a failed attempt left. Nothing is
    /// synced.
    pub fn create(&self, start: Start) -> Result<SegmentFile> {
        let (name, path) = (segment_file_name(start.segment), self.path_of(start.segment));
        let file = match self.0.create(&name) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                self.0.remove(&name).and_then(|()| self.0.create(&name))
            }
            created => created,
        };
        let file = file.context_passing("create", &path)?;
        let salt = RandomState::new().hash_one(start.segment);
        let header = Header { number: start.segment, first_sequence: start.sequence, salt };
        let segment = SegmentFile { file, path, header };
        if let Err(error) = segment.write_at(&header.encode(), 0) {
            drop(segment);
            // Should this fail too, recovery takes the file for a torn tail.
            let _ = self.0.remove(&name);
            return Err(error);
        }
        Ok(segment)
    }

    pub fn open_for_writing(&self, header: Header) -> Result<SegmentFile> {
        let (name, path) = (segment_file_name(header.number), self.path_of(header.number));
        let file = self.0.open(&name, Access::ReadWrite).context("open", &path)?;
        Ok(SegmentFile { file, path, header })
    }

    /// Removes a segment, if it is there.
    pub fn remove(&self, number: u64) -> Result<()> {
        match self.0.remove(&segment_file_name(number)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.context("remove", &self.path_of(number)),
        }
    }
}

fn buffer_for(file: &dyn File) -> io::Result<Vec<u8>> {
    let size = usize::try_from(file.size()?).map_err(|_| io::ErrorKind::OutOfMemory)?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(size)?;
    bytes.resize(size, 0);
    Ok(bytes)
}

/// A segment open for writing.
#[derive(Debug)]
pub(crate) struct SegmentFile {
    file: Arc<dyn File>,
    path: PathBuf,
    pub header: Header,
}

impl SegmentFile {
    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<()> {
        self.file.write_at(data, offset).context_passing("write", &self.path)
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().context("sync", &self.path)?;
        self.check_present()
    }

    /// Writes and syncs succeed on a deleted file, though nobody will ever read them.
    pub fn check_present(&self) -> Result<()> {
        if self.file.is_removed() { Err(Error::removed(&self.path)) } else { Ok(()) }
    }

    /// Drops whatever follows the last frame.
    pub fn trim(&self, bytes: u64) -> Result<()> {
        self.file.set_size(bytes).context("trim", &self.path)
    }

    pub fn trim_and_sync(&self, bytes: u64) -> Result<()> {
        self.trim(bytes)?;
        self.sync()
    }

    /// Writes and syncs the mark. What it says must be on disk already.
    pub fn mark(&self, mark: Mark) -> Result<()> {
        self.write_at(&mark.encode(self.header.salt), MARK_OFFSET as u64)?;
        self.sync()
    }
}
