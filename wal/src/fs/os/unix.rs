//! Directories and files on Unix, where every name is looked up from the directory's descriptor.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io, process};

use pentimento_base::detached::DirectoryId;
use rustix::fs::{AtFlags, CWD, FlockOperation, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};

use crate::fs::{Access, Dir, DirLock, File};

pub const OUT_OF_DESCRIPTORS: [i32; 2] = [Errno::MFILE.raw_os_error(), Errno::NFILE.raw_os_error()];

fn open_at(dir: impl AsFd, path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
    let mode = Mode::from_raw_mode(0o666);
    Ok(retry_on_intr(|| rustix::fs::openat(&dir, path, flags | OFlags::CLOEXEC, mode))?)
}

#[derive(Debug)]
pub struct OsDir {
    handle: fs::File,
    path: PathBuf,
    id: DirectoryId,
}

impl OsDir {
    pub fn open(path: &Path) -> io::Result<Self> {
        let handle = fs::File::from(open_at(CWD, path, OFlags::RDONLY | OFlags::DIRECTORY)?);
        let id = handle.metadata().map(|it| DirectoryId::of((it.dev(), it.ino())))?;
        Ok(Self { handle, path: path.to_owned(), id })
    }

    /// A descriptor that shares neither its position nor its lock with `handle`.
    fn reopen(&self) -> io::Result<OwnedFd> {
        open_at(&self.handle, Path::new("."), OFlags::RDONLY | OFlags::DIRECTORY)
    }

    fn open_file(&self, name: &str, flags: OFlags) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OsFile(open_at(&self.handle, name.as_ref(), flags)?.into())))
    }
}

impl Dir for OsDir {
    fn path(&self) -> &Path {
        &self.path
    }

    fn id(&self) -> DirectoryId {
        self.id
    }

    /// This calls `flock` itself, because the standard library's locks are missing on Android.
    fn lock(&self, access: Access) -> io::Result<DirLock> {
        let handle = self.reopen()?;
        let operation = match access {
            Access::Read => FlockOperation::NonBlockingLockShared,
            Access::ReadWrite => FlockOperation::NonBlockingLockExclusive,
        };
        retry_on_intr(|| rustix::fs::flock(&handle, operation))?;
        Ok(Box::new(Locked { handle, process: process::id() }))
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::new(self.reopen()?)? {
            names.push(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn sync(&self) -> io::Result<()> {
        or_plain_sync(self.handle.sync_all(), &self.handle)
    }

    fn free_bytes(&self) -> Option<u64> {
        // Some FUSE file systems give zeros for everything.
        let status = rustix::fs::fstatvfs(&self.handle).ok().filter(|it| it.f_blocks > 0)?;
        Some(status.f_bfree.saturating_mul(status.f_frsize))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.open_file(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        self.open_file(name, if access == Access::Read { OFlags::RDONLY } else { OFlags::RDWR })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.handle, from, &self.handle, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.handle, name, AtFlags::empty())?)
    }
}

#[derive(Debug)]
struct Locked {
    handle: OwnedFd,
    process: u32,
}

impl Drop for Locked {
    fn drop(&mut self) {
        // A child process shares the lock through its copy of the descriptor. So the owner must
        // unlock, as closing would not be enough, and a child must only close.
        if process::id() == self.process {
            let _ = rustix::fs::flock(&self.handle, FlockOperation::Unlock);
        }
    }
}

#[derive(Debug)]
struct OsFile(fs::File);

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_all_at(data, offset)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        or_plain_sync(self.0.sync_data(), &self.0)
    }

    fn is_removed(&self) -> bool {
        // Once Linux has been asked for a file's times, the next write must update its inode, which
        // can slow the next sync. So only the count of links is asked for.
        #[cfg(target_os = "linux")]
        if let Ok(status) =
            rustix::fs::statx(&self.0, "", AtFlags::EMPTY_PATH, rustix::fs::StatxFlags::NLINK)
        {
            return status.stx_nlink == 0;
        }
        rustix::fs::fstat(&self.0).is_ok_and(|status| status.st_nlink == 0)
    }

    /// Linux starts to write the range's dirty pages, and drops only those that are clean already.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    fn start_write_back(&self, range: std::ops::Range<u64>) {
        if let bytes @ Some(_) = std::num::NonZeroU64::new(range.end - range.start) {
            let _ = rustix::fs::fadvise(&self.0, range.start, bytes, rustix::fs::Advice::DontNeed);
        }
    }

    #[cfg(any(target_os = "linux", target_os = "android"))]
    fn allocate(&self, range: std::ops::Range<u64>) -> io::Result<()> {
        let (flags, bytes) = (rustix::fs::FallocateFlags::empty(), range.end - range.start);
        match retry_on_intr(|| rustix::fs::fallocate(&self.0, flags, range.start, bytes)) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => {
                crate::fs::write_filler(self, range)
            }
            allocated => Ok(allocated?),
        }
    }

    #[cfg(target_os = "linux")]
    fn mapping(self: Arc<Self>) -> Option<Box<dyn crate::fs::Mapping>> {
        Some(Box::new(super::mapping::OsMapping::new(self)?))
    }
}

impl AsFd for OsFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// On Apple's systems the standard library syncs with `F_FULLFSYNC`, which network and FUSE file
/// systems may refuse. `fsync` is then the most that they offer.
fn or_plain_sync(full_sync: io::Result<()>, file: &fs::File) -> io::Result<()> {
    match full_sync {
        Err(error) if cfg!(target_vendor = "apple") && is_unsupported(&error) => {
            Ok(retry_on_intr(|| rustix::fs::fsync(file))?)
        }
        synced => synced,
    }
}

/// A sync that was tried and failed must not be tried again, as it could then succeed falsely.
fn is_unsupported(error: &io::Error) -> bool {
    let refusals = [Errno::NOTSUP, Errno::OPNOTSUPP, Errno::INVAL, Errno::NOTTY];
    Errno::from_io_error(error).is_some_and(|code| refusals.contains(&code))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_refused_sync_falls_back() {
        assert!(is_unsupported(&Errno::NOTSUP.into()) && is_unsupported(&Errno::NOTTY.into()));
        assert!(!is_unsupported(&Errno::IO.into()) && !is_unsupported(&Errno::NOSPC.into()));
    }
}
