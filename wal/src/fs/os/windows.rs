//! Directories and files on Windows, where names are looked up by path.
//!
//! The path is resolved once, so switching a link changes nothing, and Windows refuses to move a
//! directory while a file under it is open.

use std::ffi::OsString;
use std::fs::{self, OpenOptions};
use std::io;
use std::os::windows::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use pentimento_base::detached::DirectoryId;
use pentimento_base::wait::back_off;

use super::LOCK_FILE_NAME;
use crate::fs::{Access, Dir, DirLock, File};

/// `ERROR_TOO_MANY_OPEN_FILES` and `ERROR_NO_SYSTEM_RESOURCES`.
pub const OUT_OF_DESCRIPTORS: [i32; 2] = [4, 1450];
const ERROR_SHARING_VIOLATION: i32 = 32;
const FILE_FLAG_BACKUP_SEMANTICS: u32 = 0x0200_0000;
const FILE_SHARE_READ: u32 = 1;

#[derive(Debug)]
pub struct OsDir {
    path: PathBuf,
    resolved: PathBuf,
}

impl OsDir {
    pub fn open(path: &Path) -> io::Result<Self> {
        let metadata = fs::metadata(path).map_err(|error| {
            // Windows says that a path under a file is merely missing.
            let is_under_a_file = path.ancestors().any(Path::is_file);
            if is_under_a_file { io::ErrorKind::NotADirectory.into() } else { error }
        })?;
        if !metadata.is_dir() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        // Some virtual drives cannot give a canonical path.
        let resolved = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        Ok(Self { path: path.to_owned(), resolved })
    }

    fn open_file(&self, name: &str, options: &OpenOptions) -> io::Result<Arc<dyn File>> {
        let path = self.resolved.join(name);
        Ok(Arc::new(OsFile { file: options.open(&path)?, path }))
    }
}

impl Dir for OsDir {
    fn path(&self) -> &Path {
        &self.path
    }

    fn id(&self) -> DirectoryId {
        DirectoryId::of(&self.resolved)
    }

    /// A directory takes no lock, so the sharing modes of a file in it stand in. The first writer
    /// creates that file, and until then a reader has nothing to hold.
    fn lock(&self, access: Access) -> io::Result<DirLock> {
        let is_writer = access == Access::ReadWrite;
        let opened = OpenOptions::new()
            .read(true)
            .write(is_writer)
            .create(is_writer)
            .share_mode(FILE_SHARE_READ)
            .open(self.resolved.join(LOCK_FILE_NAME));
        match opened {
            Err(error) if error.raw_os_error() == Some(ERROR_SHARING_VIOLATION) => {
                Err(io::ErrorKind::WouldBlock.into())
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound && !is_writer => Ok(Box::new(())),
            opened => Ok(Box::new(opened?)),
        }
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        fs::read_dir(&self.resolved)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn sync(&self) -> io::Result<()> {
        let mut options = OpenOptions::new();
        options.write(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS);
        options.open(&self.resolved)?.sync_all()
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.open_file(name, OpenOptions::new().read(true).write(true).create_new(true))
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        self.open_file(name, OpenOptions::new().read(true).write(access == Access::ReadWrite))
    }

    /// Some file systems refuse to replace a file that is open, as a live reader has the manifest for
    /// a moment. So this tries again for about two seconds.
    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut attempts = 1..2000;
        loop {
            match fs::rename(self.resolved.join(from), self.resolved.join(to)) {
                Err(error) if is_in_use(&error) && attempts.next().is_some() => {
                    back_off(Duration::from_millis(1));
                }
                renamed => return renamed,
            }
        }
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.resolved.join(name))
    }
}

fn is_in_use(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::PermissionDenied
        || error.raw_os_error() == Some(ERROR_SHARING_VIOLATION)
}

#[derive(Debug)]
struct OsFile {
    file: fs::File,
    path: PathBuf,
}

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        transfer(buffer.len(), io::ErrorKind::UnexpectedEof, |done| {
            self.file.seek_read(&mut buffer[done..], offset + done as u64)
        })
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        transfer(data.len(), io::ErrorKind::WriteZero, |done| {
            self.file.seek_write(&data[done..], offset + done as u64)
        })
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn is_removed(&self) -> bool {
        matches!(fs::exists(&self.path), Ok(false))
    }
}

fn transfer(
    bytes: usize,
    stalled: io::ErrorKind,
    mut step: impl FnMut(usize) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < bytes {
        match step(done)? {
            0 => return Err(stalled.into()),
            moved => done += moved,
        }
    }
    Ok(())
}
