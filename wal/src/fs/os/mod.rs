//! The operating system's file system.

#[cfg(target_os = "linux")]
mod mapping;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::io;
use std::path::Path;
use std::sync::Arc;

pub(super) use platform::OUT_OF_DESCRIPTORS;

#[cfg(unix)]
use self::unix as platform;
#[cfg(windows)]
use self::windows as platform;
use super::{Dir, FileSystem};

/// The file that stands for a directory's lock on Windows. It may travel to any other system.
pub const LOCK_FILE_NAME: &str = "pentimento.lock";

/// The real file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsFileSystem;

impl FileSystem for OsFileSystem {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        std::fs::create_dir(path)
    }

    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn Dir>> {
        Ok(Arc::new(platform::OsDir::open(path)?))
    }
}
