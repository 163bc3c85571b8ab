//! The file-system traits. All I/O goes through them, so that tests can lose or fail any call.

mod os;
#[cfg(feature = "testing")]
mod sim;

use std::ffi::OsString;
use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pentimento_base::detached::DirectoryId;

pub use os::{LOCK_FILE_NAME, OsFileSystem};
#[cfg(feature = "testing")]
pub use sim::{Call, CallKind, Fault, SimFileSystem};

/// The calls that take a path. Files are reached only through a [`Dir`].
pub trait FileSystem: Debug + Send + Sync + 'static {
    /// The same path, made independent of the working directory.
    fn absolute(&self, path: &Path) -> io::Result<PathBuf> {
        std::path::absolute(path)
    }
    /// Creates one directory. Fails with `AlreadyExists` if the path is taken.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// Opens a directory. Fails with `NotFound` or `NotADirectory`.
    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn Dir>>;
}

/// An open directory. It stays the same directory if it is moved, or its path leads elsewhere.
///
/// Creating, renaming or removing an entry is durable only after [`sync`](Self::sync).
pub trait Dir: Debug + Send + Sync {
    /// The path that it was opened by, for messages.
    fn path(&self) -> &Path;
    /// What is the same for every handle to it.
    fn id(&self) -> DirectoryId {
        DirectoryId::of(self.path())
    }
    /// Takes the exclusive or shared lock, until the result is dropped or the process dies. Fails
    /// with `WouldBlock` if it is held, even by this process. The shared lock creates nothing.
    fn lock(&self, access: Access) -> io::Result<DirLock>;
    /// The names of its entries, in no order.
    fn list(&self) -> io::Result<Vec<OsString>>;
    /// Makes its entries durable.
    fn sync(&self) -> io::Result<()>;
    /// The most that its file system has room for, if that is known.
    fn free_bytes(&self) -> Option<u64> {
        None
    }
    /// Creates an empty file for reading and writing. Fails with `AlreadyExists`.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Opens an existing file.
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;
    /// Renames a file atomically, replacing `to`.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file. Those who have it open can still read it.
    fn remove(&self, name: &str) -> io::Result<()>;
}

/// An open file. Its contents and size are durable only after [`sync`](Self::sync).
pub trait File: Debug + Send + Sync {
    /// The size in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Fills `buffer`, or fails with `UnexpectedEof`.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// Writes all of `data`. After an error, any part of it may have been written.
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    /// Cuts the file, or extends it with zeros.
    fn set_size(&self, size: u64) -> io::Result<()>;
    /// Makes the contents and the size durable.
    fn sync(&self) -> io::Result<()>;
    /// Whether the file is known to have been removed, so that what it holds ends with its handle.
    fn is_removed(&self) -> bool;

    /// Hints that `range` will soon be synced. It promises nothing, and a later sync reports errors.
    fn start_write_back(&self, _range: Range<u64>) {}

    /// Takes space on the disk for `range`, whose bytes are then arbitrary. After an error, any
    /// part of it may have been taken.
    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        write_filler(self, range)
    }

    /// How many small writes in a row show that a mapping is likely to repay its cost.
    fn writes_before_mapping(&self) -> u32 {
        32
    }

    /// A mapping of the file that covers nothing yet, if the system has one to offer.
    fn mapping(self: Arc<Self>) -> Option<Box<dyn Mapping>> {
        None
    }
}

/// A range of a file that can be written with no system call. It must not be stored to once the
/// file has been cut short of that range.
pub trait Mapping: Debug + Send {
    /// Moves it to a range that has been written before. After false, it covers nothing.
    fn cover(&mut self, range: Range<u64>) -> bool;

    /// Does what [`File::write_at`] would with the two parts end to end, and returns true. After
    /// false, any of it may have been written, and only `write_at` can tell what is wrong.
    fn store(&mut self, parts: [&[u8]; 2], offset: u64) -> bool;
}

/// Allocates by writing noise, because zeros would take no space on a file system that compresses.
fn write_filler(file: &(impl File + ?Sized), range: Range<u64>) -> io::Result<()> {
    const CHUNK_BYTES: u64 = 64 << 10;
    let word = |offset: u64| twox_hash::XxHash3_64::oneshot(&offset.to_le_bytes()).to_le_bytes();
    range.clone().step_by(CHUNK_BYTES as usize).try_for_each(|start| {
        let end = range.end.min(start + CHUNK_BYTES);
        let filler: Vec<u8> = (start..end).step_by(8).flat_map(word).collect();
        file.write_at(&filler[..(end - start) as usize], start)
    })
}

/// What an opener may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Read. Any number of readers can share a directory.
    Read,
    /// Read and write. A writer has a directory to itself.
    ReadWrite,
}

/// Holds a directory's lock until dropped.
pub type DirLock = Box<dyn Debug + Send + Sync>;

/// Something that the system has run out of. Unlike a fault of the disk, a shortage passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// Blocks or inodes, on the disk or under a quota or a limit on the size of files.
    Space,
    /// File descriptors, in the process or the system.
    Descriptors,
    /// Memory.
    Memory,
}

impl Shortage {
    /// The shortage that made a call fail, if one did.
    pub fn of(error: &io::Error) -> Option<Self> {
        use io::ErrorKind::{FileTooLarge, OutOfMemory, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Some(Self::Space),
            OutOfMemory => Some(Self::Memory),
            _ => (error.raw_os_error())
                .filter(|code| os::OUT_OF_DESCRIPTORS.contains(code))
                .map(|_| Self::Descriptors),
        }
    }
}
