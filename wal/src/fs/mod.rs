//! The file-system trait. All I/O goes through it, so that tests can lose or fail any call.

mod os;
#[cfg(feature = "testing")]
mod sim;

use std::ffi::OsString;
use std::fmt::Debug;
use std::io;
use std::path::Path;
use std::sync::Arc;

pub use os::OsFileSystem;
#[cfg(feature = "testing")]
pub use sim::{Call, CallKind, Fault, SimFileSystem};

/// Directories and the files in them.
///
/// Creating, renaming or removing an entry is durable only after [`sync_dir`](Self::sync_dir) on
/// the directory that holds it.
pub trait FileSystem: Debug + Send + Sync + 'static {
    /// Creates one directory. Fails with `AlreadyExists` if the path is taken.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    /// The names in a directory, in no order. Fails with `NotFound` or `NotADirectory`.
    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>>;
    /// Makes the directory's entries durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Takes the exclusive or shared lock on a directory, creating nothing, until the result is
    /// dropped or the process dies. Fails with `WouldBlock` if it is held, even by this process.
    fn lock_dir(&self, dir: &Path, access: Access) -> io::Result<DirLock>;
    /// Creates an empty file for reading and writing. Fails with `AlreadyExists`.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    /// Opens an existing file.
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>>;
    /// Renames a file atomically within a directory, replacing `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file. Those who have it open can still read it.
    fn remove(&self, path: &Path) -> io::Result<()>;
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
