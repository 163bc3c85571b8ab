//! The log's files: their names, and each I/O call with its error put into words.

use std::ffi::OsStr;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pentimento_base::error::caused_by;
use pentimento_base::{ErrorKind, Result};

use crate::errors::{self, Damage, WriteError};
use crate::format::{Header, MARK_OFFSET, Mark};
use crate::fs::{Access, Dir, File, Mapping, Shortage};
use crate::segment::{Segment, SegmentInfo, Start};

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

/// What a read does about sectors that cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnFault {
    Fail,
    /// They become zeros, and the segment keeps the first error as its `fault`.
    CarryOn,
}

/// The directory that holds the segments, perhaps among other files.
#[derive(Debug)]
pub(crate) struct Directory(pub Arc<dyn Dir>);

impl Directory {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn path_of(&self, number: u64) -> PathBuf {
        self.path().join(segment_file_name(number))
    }

    /// The segments present, in ascending order.
    pub fn list(&self) -> Result<Vec<u64>> {
        let names = self.0.list().map_err(errors::io("list", self.path()))?;
        let mut numbers: Vec<_> = names.iter().filter_map(|name| segment_number(name)).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn sync(&self) -> Result<()> {
        self.0.sync().map_err(errors::io("sync", self.path()))
    }

    /// Opens a segment's file, or gives `None` if there is none.
    pub fn open(&self, number: u64, access: Access) -> Result<Option<Arc<dyn File>>> {
        match self.0.open(&segment_file_name(number), access) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some).map_err(errors::io("open", &self.path_of(number))),
        }
    }

    /// Reads and parses a segment, or gives `None` if there is no such file.
    pub fn read(&self, number: u64, on_fault: OnFault) -> Result<Option<Segment>> {
        self.read_into(number, on_fault, Vec::new())
    }

    fn read_into(
        &self,
        number: u64,
        on_fault: OnFault,
        mut bytes: Vec<u8>,
    ) -> Result<Option<Segment>> {
        let path = self.path_of(number);
        let Some(file) = self.open(number, Access::Read)? else { return Ok(None) };
        fit_to(&mut bytes, &*file).map_err(errors::io("read", &path))?;
        let mut fault = None;
        if let Err(error) = file.read_at(&mut bytes, 0) {
            if on_fault == OnFault::Fail || Shortage::of(&error).is_some() {
                return Err(errors::io("read", &path)(error));
            }
            for (index, sector) in bytes.chunks_mut(SECTOR_BYTES).enumerate() {
                if let Err(error) = file.read_at(sector, (index * SECTOR_BYTES) as u64) {
                    sector.fill(0);
                    fault.get_or_insert(errors::io("read", &path)(error));
                }
            }
        }
        let mut segment = Segment::parse(path, number, bytes)?;
        segment.fault = fault;
        Ok(Some(segment))
    }

    /// Reads a segment that is known to hold `info`. Any damaged frame is `Corruption`.
    pub fn read_again(&self, info: &SegmentInfo, buffer: Vec<u8>) -> Result<Segment> {
        match self.read_into(info.number, OnFault::Fail, buffer)? {
            Some(segment) if segment.info() == *info => Ok(segment),
            Some(segment) => Err(segment.ends_early().error),
            None => Err(Damage::new(&self.path_of(info.number), "is missing").error),
        }
    }

    /// The size of a segment's file.
    pub fn size_of(&self, number: u64) -> Result<u64> {
        let (name, path) = (segment_file_name(number), self.path_of(number));
        let file = self.0.open(&name, Access::Read).map_err(errors::io("open", &path))?;
        file.size().map_err(errors::io("read", &path))
    }

    /// Creates an empty segment, in place of any that a failed attempt left. Nothing is synced.
    pub fn create(&self, start: Start) -> Result<SegmentFile, WriteError> {
        let (name, path) = (segment_file_name(start.segment), self.path_of(start.segment));
        let file = match self.0.create(&name) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                self.0.remove(&name).and_then(|()| self.0.create(&name))
            }
            created => created,
        };
        let file = file.map_err(errors::io("create", &path)).map_err(WriteError::of)?;
        let salt = RandomState::new().hash_one(start.segment);
        let header = Header { number: start.segment, first_sequence: start.sequence, salt };
        let segment = SegmentFile { file, path, header };
        if let Err(error) = segment.write_at(&header.encode(), 0) {
            drop(segment);
            // If the removal fails too, recovery takes the file for a torn tail.
            let _ = self.0.remove(&name);
            return Err(error);
        }
        Ok(segment)
    }

    pub fn open_for_writing(&self, header: Header) -> Result<SegmentFile> {
        let (name, path) = (segment_file_name(header.number), self.path_of(header.number));
        let file = self.0.open(&name, Access::ReadWrite).map_err(errors::io("open", &path))?;
        Ok(SegmentFile { file, path, header })
    }

    /// Removes a segment, if it is there.
    pub fn remove(&self, number: u64) -> Result<()> {
        remove_if_present(&*self.0, &segment_file_name(number))
    }
}

/// Of these ascending numbers, the run without gaps that ends just before `next`.
pub(crate) fn run_before(numbers: &[u64], next: u64) -> &[u64] {
    let earlier = &numbers[..numbers.partition_point(|&number| number < next)];
    let length = earlier.iter().rev().zip((0..next).rev()).take_while(|(a, b)| *a == b).count();
    &earlier[earlier.len() - length..]
}

/// Removes a file, if it is there.
pub fn remove_if_present(dir: &dyn Dir, name: &str) -> Result<()> {
    match dir.remove(name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(errors::io("remove", &dir.path().join(name))),
    }
}

fn fit_to(bytes: &mut Vec<u8>, file: &dyn File) -> io::Result<()> {
    let size = usize::try_from(file.size()?).map_err(|_| io::ErrorKind::OutOfMemory)?;
    bytes.try_reserve_exact(size.saturating_sub(bytes.len()))?;
    bytes.resize(size, 0);
    Ok(())
}

/// A segment open for writing.
#[derive(Debug)]
pub(crate) struct SegmentFile {
    file: Arc<dyn File>,
    path: PathBuf,
    pub header: Header,
}

impl SegmentFile {
    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<(), WriteError> {
        let written = self.file.write_at(data, offset);
        written.map_err(errors::io("write", &self.path)).map_err(WriteError::of)
    }

    pub fn writes_before_mapping(&self) -> u32 {
        self.file.writes_before_mapping()
    }

    pub fn mapping(&self) -> Option<Box<dyn Mapping>> {
        Arc::clone(&self.file).mapping()
    }

    pub fn start_write_back(&self, range: Range<u64>) {
        self.file.start_write_back(range);
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(errors::io("sync", &self.path))?;
        self.check_present()
    }

    /// Fails if the file was deleted. Writes and syncs would succeed, but nobody could read them.
    pub fn check_present(&self) -> Result<()> {
        if !self.file.is_removed() {
            return Ok(());
        }
        let message = format!("log file {:?} was deleted while the database was open", self.path);
        Err(caused_by(ErrorKind::Io, message, io::Error::from(io::ErrorKind::NotFound)))
    }

    pub fn size(&self) -> Result<u64> {
        self.file.size().map_err(errors::io("read", &self.path))
    }

    /// Drops whatever follows the last frame.
    pub fn trim(&self, bytes: u64) -> Result<()> {
        self.file.set_size(bytes).map_err(errors::io("trim", &self.path))
    }

    pub fn trim_and_sync(&self, bytes: u64) -> Result<()> {
        self.trim(bytes)?;
        self.sync()
    }

    /// Writes and syncs the mark. The frames that it vouches for must be on disk already.
    pub fn mark(&self, mark: Mark) -> Result<(), WriteError> {
        self.write_at(&mark.encode(self.header.salt), MARK_OFFSET as u64)?;
        Ok(self.sync()?)
    }
}
