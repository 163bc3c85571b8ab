//! The simulator's side of the [`FileSystem`] and [`File`] traits.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, MutexGuard};

use super::inode::SECTOR_BYTES;
use super::tree::{Node, SharedInode};
use super::{Call, CallKind, Fault, SimFileSystem, State, lock};
use crate::fs::{Access, DirLock, File, FileSystem};

/// What becomes of a call.
enum Fate {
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

impl Fate {
    fn outcome(&self) -> io::Result<()> {
        match self {
            Self::Succeeds | Self::Ignored => Ok(()),
            Self::Fails(Fault::Io) => Err(io::Error::other("simulated I/O error")),
            Self::Fails(Fault::DiskFull) => Err(ErrorKind::StorageFull.into()),
            Self::Interrupted => Err(halted()),
        }
    }
}

impl SimFileSystem {
    /// Counts a call, runs the hook, and decides the call's fate.
    fn begin(&self, kind: CallKind, path: &Path) -> io::Result<(MutexGuard<'_, State>, Fate)> {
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
        let fate = if state.halt_at.is_some_and(|index| call.index >= index) {
            state.halted = true;
            Fate::Interrupted
        } else if let Some((calls, fault)) = state.fault.clone()
            && calls.contains(&call.index)
            && (fault == Fault::Io || kind.needs_space())
        {
            state.faults += 1;
            Fate::Fails(fault)
        } else if ignored {
            Fate::Ignored
        } else {
            Fate::Succeeds
        };
        Ok((state, fate))
    }

    /// Begins a call that has no effect if it fails.
    fn atomic(&self, kind: CallKind, path: &Path) -> io::Result<MutexGuard<'_, State>> {
        let (state, fate) = self.begin(kind, path)?;
        fate.outcome().map(|()| state)
    }

    fn handle(&self, path: &Path, inode: SharedInode, access: Access) -> Arc<dyn File> {
        Arc::new(SimFile { fs: self.clone(), path: path.to_owned(), inode, access })
    }
}

impl FileSystem for SimFileSystem {
    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.atomic(CallKind::CreateDir, dir)?.tree.create(dir, Node::Dir)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        let state = &mut *self.atomic(CallKind::List, dir)?;
        let children = state.tree.children(dir)?;
        let mut names: Vec<_> =
            children.iter().filter_map(|path| Some(path.file_name()?.to_owned())).collect();
        state.rng.shuffle(&mut names);
        Ok(names)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let (mut state, fate) = self.begin(CallKind::SyncDir, dir)?;
        state.tree.check_dir(dir)?;
        if let Fate::Succeeds = fate {
            state.tree.sync(dir);
        }
        fate.outcome()
    }

    fn lock_dir(&self, dir: &Path, access: Access) -> io::Result<DirLock> {
        let mut state = self.atomic(CallKind::LockDir, dir)?;
        state.tree.check_dir(dir)?;
        state.locks.retain(|holder| holder.strong_count() > 0);
        let mut holders = state.locks.iter().filter_map(|holder| holder.upgrade());
        if holders.any(|held| held.0 == dir && (held.1, access) != (Access::Read, Access::Read)) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let holder = Arc::new((dir.to_owned(), access));
        state.locks.push(Arc::downgrade(&holder));
        Ok(Box::new(holder))
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let inode = SharedInode::default();
        self.atomic(CallKind::Create, path)?.tree.create(path, Node::File(inode.clone()))?;
        Ok(self.handle(path, inode, Access::ReadWrite))
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let inode = self.atomic(CallKind::Open, path)?.tree.file(path)?;
        Ok(self.handle(path, inode, access))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.atomic(CallKind::Rename, to)?.tree.rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.atomic(CallKind::Remove, path)?.tree.remove(path)
    }
}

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
}

impl File for SimFile {
    fn size(&self) -> io::Result<u64> {
        let _state = self.fs.atomic(CallKind::Size, &self.path)?;
        Ok(lock(&self.inode).bytes().len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let _state = self.fs.atomic(CallKind::Read, &self.path)?;
        let inode = lock(&self.inode);
        let rest = inode.bytes().get(offset as usize..).unwrap_or_default();
        buffer.copy_from_slice(rest.get(..buffer.len()).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.check_writable()?;
        let (mut state, fate) = self.fs.begin(CallKind::Write, &self.path)?;
        let offset = offset as usize;
        let written = match fate {
            Fate::Succeeds | Fate::Ignored => data.len(),
            Fate::Fails(_) => state.rng.usize(..=data.len()),
            Fate::Interrupted => {
                let end = offset + state.rng.usize(..=data.len());
                (end - end % SECTOR_BYTES).saturating_sub(offset)
            }
        };
        lock(&self.inode).write(&data[..written], offset);
        fate.outcome()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.check_writable()?;
        let _state = self.fs.atomic(CallKind::SetSize, &self.path)?;
        lock(&self.inode).resize(size as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let (mut state, fate) = self.fs.begin(CallKind::Sync, &self.path)?;
        match fate {
            Fate::Succeeds => lock(&self.inode).sync(),
            Fate::Fails(_) => lock(&self.inode).fail_sync(&mut state.rng),
            Fate::Ignored | Fate::Interrupted => {}
        }
        fate.outcome()
    }
}

impl std::fmt::Debug for SimFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("SimFile").field(&self.path).finish()
    }
}
