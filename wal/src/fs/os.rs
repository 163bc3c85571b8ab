//! The operating system's file system.

use std::ffi::OsString;
use std::fs::{self, OpenOptions};
use std::io;
use std::path::Path;
use std::sync::Arc;

use super::{Access, DirLock, File, FileSystem};

/// The real file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsFileSystem;

impl FileSystem for OsFileSystem {
    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        fs::create_dir(dir)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        // The parent of a bare relative name is the empty path.
        platform::sync_dir(if dir.as_os_str().is_empty() { Path::new(".") } else { dir })
    }

    fn lock_dir(&self, dir: &Path, access: Access) -> io::Result<DirLock> {
        if !fs::metadata(dir)?.is_dir() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        platform::lock_dir(dir, access)
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OsFile(fs::File::create_new(path)?)))
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let file = OpenOptions::new().read(true).write(access == Access::ReadWrite).open(path)?;
        Ok(Arc::new(OsFile(file)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }
}

#[derive(Debug)]
struct OsFile(fs::File);

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        platform::read_at(&self.0, buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        platform::write_at(&self.0, data, offset)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

#[cfg(unix)]
mod platform {
    use std::os::unix::fs::FileExt;
    use std::{fs::File, io, path::Path};

    use super::{Access, DirLock};

    #[derive(Debug)]
    struct Locked(File);

    impl Drop for Locked {
        fn drop(&mut self) {
            // Closing is not enough: a child that another thread is spawning shares the descriptor
            // until it execs. Should unlocking fail, closing is all that is left.
            let _ = self.0.unlock();
        }
    }

    pub fn lock_dir(dir: &Path, access: Access) -> io::Result<DirLock> {
        let handle = File::open(dir)?;
        match access {
            Access::Read => handle.try_lock_shared()?,
            Access::ReadWrite => handle.try_lock()?,
        }
        Ok(Box::new(Locked(handle)))
    }

    pub fn sync_dir(dir: &Path) -> io::Result<()> {
        File::open(dir)?.sync_all()
    }

    pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        file.read_exact_at(buffer, offset)
    }

    pub fn write_at(file: &File, data: &[u8], offset: u64) -> io::Result<()> {
        file.write_all_at(data, offset)
    }
}

#[cfg(windows)]
mod platform {
    use std::fs::{File, OpenOptions};
    use std::os::windows::fs::{FileExt, OpenOptionsExt};
    use std::{io, path::Path};

    use super::{Access, DirLock};

    const FILE_FLAG_BACKUP_SEMANTICS: u32 = 0x0200_0000;
    const FILE_SHARE_READ: u32 = 1;
    const FILE_SHARE_WRITE: u32 = 2;
    const GENERIC_READ: u32 = 0x8000_0000;
    const DELETE: u32 = 0x0001_0000;
    const ERROR_SHARING_VIOLATION: i32 = 32;

    /// A directory takes no byte-range lock, so sharing modes stand in: a writer asks for the right
    /// to delete it, which no holder shares.
    pub fn lock_dir(dir: &Path, access: Access) -> io::Result<DirLock> {
        let rights = if access == Access::Read { GENERIC_READ } else { GENERIC_READ | DELETE };
        let opened = OpenOptions::new()
            .access_mode(rights)
            .share_mode(FILE_SHARE_READ | FILE_SHARE_WRITE)
            .custom_flags(FILE_FLAG_BACKUP_SEMANTICS)
            .open(dir);
        match opened {
            Err(error) if error.raw_os_error() == Some(ERROR_SHARING_VIOLATION) => {
                Err(io::ErrorKind::WouldBlock.into())
            }
            opened => Ok(Box::new(opened?)),
        }
    }

    pub fn sync_dir(dir: &Path) -> io::Result<()> {
        let mut options = OpenOptions::new();
        options.write(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(dir)?.sync_all()
    }

    pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        transfer(buffer.len(), io::ErrorKind::UnexpectedEof, |done| {
            file.seek_read(&mut buffer[done..], offset + done as u64)
        })
    }

    pub fn write_at(file: &File, data: &[u8], offset: u64) -> io::Result<()> {
        transfer(data.len(), io::ErrorKind::WriteZero, |done| {
            file.seek_write(&data[done..], offset + done as u64)
        })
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
}
