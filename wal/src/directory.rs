//! The log's files: their names, and each I/O call with its error put into words.

use std::ffi::OsStr;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Context, Result};
use crate::format::{Header, MARK_OFFSET, Mark};
use crate::fs::{Access, File, FileSystem};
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

/// The directory that holds the segments, perhaps among other files.
#[derive(Debug)]
pub(crate) struct Directory {
    fs: Arc<dyn FileSystem>,
    pub path: PathBuf,
}

impl Directory {
    pub fn new(fs: Arc<dyn FileSystem>, path: &Path) -> Self {
        Self { fs, path: path.to_owned() }
    }

    pub fn path_of(&self, number: u64) -> PathBuf {
        self.path.join(segment_file_name(number))
    }

    /// The segments present, in ascending order.
    pub fn list(&self) -> Result<Vec<u64>> {
        let names = self.fs.list(&self.path).context("list", &self.path)?;
        let mut numbers: Vec<_> = names.iter().filter_map(|name| segment_number(name)).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn sync(&self) -> Result<()> {
        self.fs.sync_dir(&self.path).context("sync", &self.path)
    }

    /// A segment's whole file, or `None` if there is none.
    pub fn read(&self, number: u64) -> Result<Option<Vec<u8>>> {
        let path = self.path_of(number);
        match self.fs.open(&path, Access::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.and_then(|file| read_whole(&*file)).map(Some).context("read", &path),
        }
    }

    /// Creates a segment with no frames. Nothing is synced.
    pub fn create(&self, start: Start) -> Result<SegmentFile> {
        let path = self.path_of(start.segment);
        let file = self.fs.create(&path).context("create", &path)?;
        let salt = RandomState::new().hash_one(start.segment);
        let header = Header { number: start.segment, first_sequence: start.sequence, salt };
        let segment = SegmentFile { file, path, header };
        segment.write_at(&header.encode(), 0)?;
        Ok(segment)
    }

    pub fn open_for_writing(&self, header: Header) -> Result<SegmentFile> {
        let path = self.path_of(header.number);
        let file = self.fs.open(&path, Access::ReadWrite).context("open", &path)?;
        Ok(SegmentFile { file, path, header })
    }

    /// Removes a segment, if it is there.
    pub fn remove(&self, number: u64) -> Result<()> {
        let path = self.path_of(number);
        match self.fs.remove(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.context("remove", &path),
        }
    }
}

fn read_whole(file: &dyn File) -> io::Result<Vec<u8>> {
    let size = usize::try_from(file.size()?).map_err(|_| io::ErrorKind::FileTooLarge)?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(size)?;
    bytes.resize(size, 0);
    file.read_at(&mut bytes, 0)?;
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
        self.file.write_at(data, offset).context("write", &self.path)
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().context("sync", &self.path)
    }

    /// Drops whatever follows the last frame, and syncs the rest.
    pub fn trim_and_sync(&self, bytes: u64) -> Result<()> {
        self.file.set_size(bytes).context("trim", &self.path)?;
        self.sync()
    }

    /// Writes and syncs the mark. What it says must be on disk already.
    pub fn mark(&self, mark: Mark) -> Result<()> {
        self.write_at(&mark.encode(self.header.salt), MARK_OFFSET as u64)?;
        self.sync()
    }
}
