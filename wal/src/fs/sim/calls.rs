//! The simulator's side of the [`FileSystem`], [`Dir`] and [`File`] traits.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::MutexGuard;

use pentimento_base::detached::DirectoryId;

use super::inode::SECTOR_BYTES;
use super::tree::{Node, SharedInode};
use super::{Call, CallKind, Fault, SimFileSystem, State};
use crate::fs::os::OUT_OF_DESCRIPTORS;
use crate::fs::{Access, Dir, DirLock, File, FileSystem, Mapping};

/// What becomes of a call.
enum Outcome {
    Succeeds,
    /// A sync that does nothing, and reports success.
    Ignored,
    Fails(Fault),
    /// The machine stops during this call.
    Interrupted,
}

fn halted() -> io::Error {
    io::Error::other("the simulated machine has stopped")
}

impl Outcome {
    fn result(&self) -> io::Result<()> {
        match self {
            Self::Succeeds | Self::Ignored => Ok(()),
            Self::Fails(Fault::Io) => Err(io::Error::other("simulated I/O error")),
            Self::Fails(Fault::DiskFull | Fault::NoSpace) => Err(ErrorKind::StorageFull.into()),
            Self::Fails(Fault::NoDescriptors) => {
                Err(io::Error::from_raw_os_error(OUT_OF_DESCRIPTORS[0]))
            }
            Self::Interrupted => Err(halted()),
        }
    }
}

impl SimFileSystem {
    /// Counts a call, runs the hook, and decides whether the call fails.
    fn begin(&self, kind: CallKind, path: &Path) -> io::Result<(MutexGuard<'_, State>, Outcome)> {
        let mut state = self.state();
        let call = Call { index: state.calls, kind, path };
        state.calls += 1;
        let (hook, ignored) = (state.hook.clone(), state.ignored.clone());
        drop(state);
        if let Some(hook) = hook {
            hook(&call);
        }
        let is_sync = matches!(kind, CallKind::Sync | CallKind::SyncDir);
        let ignored = is_sync && ignored.is_some_and(|ignored| ignored(&call));

        let mut state = self.state();
        if state.halted {
            return Err(halted());
        }
        let outcome = if state.halt_at.is_some_and(|index| call.index >= index) {
            state.halted = true;
            Outcome::Interrupted
        } else if let Some((calls, fault)) = state.fault.clone()
            && calls.contains(&call.index)
            && fault.strikes(kind)
        {
            state.faults += 1;
            Outcome::Fails(fault)
        } else if ignored {
            Outcome::Ignored
        } else {
            Outcome::Succeeds
        };
        Ok((state, outcome))
    }

    /// Begins a call that has no effect if it fails.
    fn atomic(&self, kind: CallKind, path: &Path) -> io::Result<MutexGuard<'_, State>> {
        let (state, outcome) = self.begin(kind, path)?;
        outcome.result().map(|()| state)
    }

    /// The root directory. Opening it counts as no call, and cannot fail.
    pub fn root(&self) -> Arc<dyn Dir> {
        Arc::new(SimDir { fs: self.clone(), path: "/".into() })
    }
}

impl State {
    /// How many more bytes fit on the disk.
    fn free_bytes(&self) -> usize {
        self.capacity.map_or(usize::MAX, |bytes| bytes.saturating_sub(self.tree.used_bytes()))
    }

    fn out_of_space(&mut self) -> io::Error {
        self.faults += 1;
        ErrorKind::StorageFull.into()
    }
}

impl FileSystem for SimFileSystem {
    /// The simulator has one root and no drives, even on Windows.
    fn absolute(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(Path::new("/").join(path))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.atomic(CallKind::CreateDir, path)?.tree.create(path, Node::Dir)
    }

    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn Dir>> {
        self.atomic(CallKind::OpenDir, path)?.tree.check_dir(path)?;
        Ok(Arc::new(SimDir { fs: self.clone(), path: path.to_owned() }))
    }
}

/// A simulated directory never moves, so its path names it for good.
#[derive(Debug)]
struct SimDir {
    fs: SimFileSystem,
    path: PathBuf,
}

impl Dir for SimDir {
    fn path(&self) -> &Path {
        &self.path
    }

    fn id(&self) -> DirectoryId {
        DirectoryId::of((Arc::as_ptr(&self.fs.0), &self.path))
    }

    fn lock(&self, access: Access) -> io::Result<DirLock> {
        let dir = &self.path;
        let mut state = self.fs.atomic(CallKind::LockDir, dir)?;
        state.locks.retain(|holder| holder.strong_count() > 0);
        let mut holders = state.locks.iter().filter_map(|holder| holder.upgrade());
        if holders.any(|held| held.0 == *dir && (held.1, access) != (Access::Read, Access::Read)) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let holder = Arc::new((dir.clone(), access));
        state.locks.push(Arc::downgrade(&holder));
        Ok(Box::new(holder))
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        let state = &mut *self.fs.atomic(CallKind::List, &self.path)?;
        let mut names = state.tree.list(&self.path)?;
        state.rng.shuffle(&mut names);
        Ok(names)
    }

    fn sync(&self) -> io::Result<()> {
        let (mut state, outcome) = self.fs.begin(CallKind::SyncDir, &self.path)?;
        if let Outcome::Succeeds = outcome {
            state.tree.sync(&self.path);
        }
        outcome.result()
    }

    fn free_bytes(&self) -> Option<u64> {
        Some(self.fs.state().free_bytes() as u64)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let (path, inode) = (self.path.join(name), SharedInode::default());
        self.fs.atomic(CallKind::Create, &path)?.tree.create(&path, Node::File(inode.clone()))?;
        Ok(Arc::new(SimFile { fs: self.fs.clone(), path, inode, access: Access::ReadWrite }))
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let path = self.path.join(name);
        let inode = self.fs.atomic(CallKind::Open, &path)?.tree.file(&path)?;
        Ok(Arc::new(SimFile { fs: self.fs.clone(), path, inode, access }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (&self.path.join(from), &self.path.join(to));
        self.fs.atomic(CallKind::Rename, to)?.tree.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = &self.path.join(name);
        self.fs.atomic(CallKind::Remove, path)?.tree.remove(path)
    }
}

#[derive(Debug)]
struct SimFile {
    fs: SimFileSystem,
    path: PathBuf,
    inode: SharedInode,
    access: Access,
}

impl SimFile {
    fn check_writable(&self) -> io::Result<()> {
        match self.access {
            Access::Read => Err(ErrorKind::PermissionDenied.into()),
            Access::ReadWrite => Ok(()),
        }
    }

    fn write(&self, kind: CallKind, data: &[u8], offset: u64) -> io::Result<()> {
        self.check_writable()?;
        let (mut state, outcome) = self.fs.begin(kind, &self.path)?;
        let offset = offset as usize;
        let written = match outcome {
            Outcome::Succeeds | Outcome::Ignored => data.len(),
            Outcome::Fails(_) => state.rng.usize(..=data.len()),
            Outcome::Interrupted => {
                let end = offset + state.rng.usize(..=data.len());
                (end - end % SECTOR_BYTES).saturating_sub(offset)
            }
        };
        let free_bytes = state.free_bytes();
        let mut inode = self.inode.lock();
        let fitting = inode.taken_bytes().saturating_add(free_bytes).saturating_sub(offset);
        inode.write(&data[..written.min(fitting)], offset);
        if fitting < written { Err(state.out_of_space()) } else { outcome.result() }
    }
}

impl File for SimFile {
    fn size(&self) -> io::Result<u64> {
        let _state = self.fs.atomic(CallKind::Size, &self.path)?;
        Ok(self.inode.lock().bytes().len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let _state = self.fs.atomic(CallKind::Read, &self.path)?;
        let inode = self.inode.lock();
        let rest = inode.bytes().get(offset as usize..).unwrap_or_default();
        buffer.copy_from_slice(rest.get(..buffer.len()).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.write(CallKind::Write, data, offset)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.check_writable()?;
        let _state = self.fs.atomic(CallKind::SetSize, &self.path)?;
        self.inode.lock().resize(size as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let (mut state, outcome) = self.fs.begin(CallKind::Sync, &self.path)?;
        match outcome {
            Outcome::Succeeds => self.inode.lock().sync(),
            Outcome::Fails(_) => self.inode.lock().fail_sync(&mut state.rng),
            Outcome::Ignored | Outcome::Interrupted => {}
        }
        outcome.result()
    }

    /// This counts as no call, because the log asks it by the clock, and runs must repeat exactly.
    fn is_removed(&self) -> bool {
        !self.fs.state().tree.files().any(|(_, inode)| Arc::ptr_eq(inode, &self.inode))
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        self.check_writable()?;
        let mut state = self.fs.atomic(CallKind::Allocate, &self.path)?;
        let free_bytes = state.free_bytes();
        let mut inode = self.inode.lock();
        let size = inode.bytes().len().max(range.end as usize);
        if size > inode.taken_bytes().saturating_add(free_bytes) {
            return Err(state.out_of_space());
        }
        inode.resize(size);
        Ok(())
    }

    /// Short tests then store too.
    fn writes_before_mapping(&self) -> u32 {
        1
    }

    fn mapping(self: Arc<Self>) -> Option<Box<dyn Mapping>> {
        let is_allowed = self.fs.state().allows_mappings;
        is_allowed.then(|| Box::new(SimMapping { file: self, range: 0..0 }) as _)
    }
}

#[derive(Debug)]
struct SimMapping {
    file: Arc<SimFile>,
    range: Range<u64>,
}

impl Mapping for SimMapping {
    fn cover(&mut self, range: Range<u64>) -> bool {
        self.range = range;
        true
    }

    fn store(&mut self, parts: [&[u8]; 2], offset: u64) -> bool {
        let data = parts.concat();
        if offset < self.range.start || offset + data.len() as u64 > self.range.end {
            return false;
        }
        let size = self.file.inode.lock().bytes().len() as u64;
        assert!(self.range.end <= size, "the file was cut short under its mapping");
        self.file.write(CallKind::Store, &data, offset).is_ok()
    }
}
