//! A file system in memory that crashes and fails on request.
//!
//! Every call runs under one lock, which is taken before any file's and is not held during a hook.

mod calls;
mod inode;
mod tree;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use fastrand::Rng;
use inode::SurvivalRate;
use parking_lot::{Mutex, MutexGuard};
use tree::Tree;

use super::{Access, FileSystem};

/// A seeded, simulated file system. Clones share it. It starts with only the root directory.
///
/// Calls on it and on its files are numbered from zero, so a test can count a run's
/// [`calls`](Self::calls), then repeat the run with a crash or a fault at each:
///
/// ```
/// use pentimento_wal::fs::SimFileSystem;
///
/// let fs = SimFileSystem::new(7);
/// fs.halt_at(2);
/// let file = fs.root().create("a")?;
/// file.write_at(b"unsynced", 0)?;
/// assert!(file.sync().is_err());
///
/// assert_eq!(fs.kill().read_file("/a").unwrap(), b"unsynced");
/// assert_eq!(fs.power_cut_keeping(|_| false).read_file("/a"), None);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct SimFileSystem(Arc<Mutex<State>>);

type Observer<T> = Arc<dyn Fn(&Call<'_>) -> T + Send + Sync>;

#[derive(Default)]
struct State {
    tree: Tree,
    rng: Rng,
    locks: Vec<Weak<(PathBuf, Access)>>,
    calls: u64,
    halt_at: Option<u64>,
    halted: bool,
    fault: Option<(Range<u64>, Fault)>,
    faults: u64,
    capacity: Option<usize>,
    allows_mappings: bool,
    hook: Option<Observer<()>>,
    ignored: Option<Observer<bool>>,
}

/// A call that is about to be made.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    /// How many calls came before it.
    pub index: u64,
    /// Which method it is.
    pub kind: CallKind,
    /// The directory, the name that the file was opened by, or a rename's new name.
    pub path: &'a Path,
}

/// The methods of [`FileSystem`], [`Dir`](super::Dir), [`File`](super::File) and
/// [`Mapping`](super::Mapping).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[expect(missing_docs, reason = "each is named after its method")]
pub enum CallKind {
    CreateDir,
    OpenDir,
    List,
    SyncDir,
    LockDir,
    Create,
    Open,
    Rename,
    Remove,
    Size,
    Read,
    Write,
    Store,
    SetSize,
    Allocate,
    Sync,
}

impl CallKind {
    /// Whether such a call can change anything, in the cache or on disk.
    pub fn writes(self) -> bool {
        use CallKind::*;
        !matches!(self, OpenDir | List | LockDir | Open | Size | Read)
    }
}

/// How a call fails. A failed write stores some prefix of its data. A failed sync writes some
/// sectors and leaves the others in the cache alone, where no later sync finds them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// An I/O error, from any call.
    Io,
    /// `StorageFull`, even from a sync, as on a network or copy-on-write file system. Calls that
    /// only read or remove still succeed.
    DiskFull,
    /// `StorageFull`, from calls that create or write. Cutting a file and syncing still succeed.
    NoSpace,
    /// "Too many open files", from calls that need a descriptor.
    NoDescriptors,
}

impl Fault {
    /// Whether a call of this kind can fail in this way.
    pub fn strikes(self, kind: CallKind) -> bool {
        use CallKind::*;
        match self {
            Self::Io => true,
            Self::DiskFull => kind.writes() && kind != Remove,
            Self::NoSpace => matches!(kind, CreateDir | Create | Write | Store | Allocate),
            Self::NoDescriptors => matches!(kind, OpenDir | LockDir | List | Create | Open),
        }
    }
}

impl SimFileSystem {
    /// An empty file system. The seed decides what each crash and fault leaves.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State { rng: Rng::with_seed(seed), ..State::default() })))
    }

    /// Lets files be mapped, here and after each restart. A store is then a call like any other,
    /// but its hook may run under the log's lock.
    #[must_use]
    pub fn with_mappings(self) -> Self {
        self.state().allows_mappings = true;
        self
    }

    /// This file system, as a trait object.
    pub fn shared(&self) -> Arc<dyn FileSystem> {
        Arc::new(self.clone())
    }

    /// How many calls have been made, which is the next one's index.
    pub fn calls(&self) -> u64 {
        self.state().calls
    }

    /// Stops the machine during the call with this index: it and all later calls fail. Then
    /// [`power_cut`](Self::power_cut) or [`kill`](Self::kill) says why, and gives what is left.
    pub fn halt_at(&self, index: u64) {
        self.state().halt_at = Some(index);
    }

    /// Whether the machine has stopped.
    pub fn is_halted(&self) -> bool {
        self.state().halted
    }

    /// Stops this file system, and returns a new one holding what a power cut leaves.
    ///
    /// Each unsynced 512-byte sector and each size is in any state that it has had since its last
    /// sync, and any subset of the unsynced changes to directories is lost. Calling it again draws
    /// another outcome of the same cut. The new file system has no locks, faults, hooks or
    /// capacity, and counts calls from zero.
    pub fn power_cut(&self) -> Self {
        self.restart(|tree, rng| tree.after_power_cut(rng, |_, rng| SurvivalRate::draw(rng)))
    }

    /// A [`power_cut`](Self::power_cut) in which the chosen paths keep everything, and the others
    /// only what was synced.
    pub fn power_cut_keeping(&self, keep: impl Fn(&Path) -> bool) -> Self {
        self.restart(|tree, rng| {
            tree.after_power_cut(rng, |path, _| SurvivalRate::certain(keep(path)))
        })
    }

    /// Stops this file system, and returns a new one as the next process would find it: the cache
    /// survives, and what was unsynced still is.
    pub fn kill(&self) -> Self {
        self.restart(|tree, _| tree.copy())
    }

    /// What [`kill`](Self::kill) would return, leaving this file system running.
    pub fn copy(&self) -> Self {
        let mut state = self.state();
        Self::holding(state.tree.copy(), &mut state)
    }

    /// Fails the call with this index, in place of any fault asked for before.
    pub fn fail_at(&self, index: u64, fault: Fault) {
        self.state().fault = Some((index..index + 1, fault));
    }

    /// Fails every call from this index until [`heal`](Self::heal).
    pub fn fail_from(&self, index: u64, fault: Fault) {
        self.state().fault = Some((index..u64::MAX, fault));
    }

    /// Fails no more calls.
    pub fn heal(&self) {
        self.state().fault = None;
    }

    /// Lets files grow only while they take at most `bytes` in all, in blocks of 4 KiB. A write
    /// that does not fit stores what does, and fails with `StorageFull`.
    pub fn set_capacity(&self, bytes: usize) {
        self.state().capacity = Some(bytes);
    }

    /// What the files take of the capacity.
    pub fn used_bytes(&self) -> usize {
        self.state().tree.used_bytes()
    }

    /// How many calls have failed with a [`Fault`], or for lack of capacity.
    pub fn faults(&self) -> u64 {
        self.state().faults
    }

    /// Makes the chosen syncs do nothing, to show that a test notices a missing one.
    pub fn ignore_syncs(&self, chosen: impl Fn(&Call<'_>) -> bool + Send + Sync + 'static) {
        self.state().ignored = Some(Arc::new(chosen));
    }

    /// Runs `hook` before each call, on the caller's thread, in place of any earlier hook. It may
    /// block, or use this file system: `fail_at(call.index, ..)` fails the call that it precedes.
    pub fn before_call(&self, hook: impl Fn(&Call<'_>) + Send + Sync + 'static) {
        let replaced = self.state().hook.replace(Arc::new(hook));
        // The old hook is dropped outside the lock, since dropping what it owns may do I/O.
        drop(replaced);
    }

    /// Every file's bytes. Like the next three methods, this counts as no call and cannot fail.
    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let tree = &self.state().tree;
        tree.files().map(|(path, inode)| (path.clone(), inode.lock().bytes().into())).collect()
    }

    /// One file's bytes.
    pub fn read_file(&self, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        let inode = self.state().tree.file(path.as_ref()).ok()?;
        Some(inode.lock().bytes().to_vec())
    }

    /// Creates a file or replaces its bytes, durably. Those who have it open see the change.
    pub fn write_file(&self, path: impl AsRef<Path>, bytes: impl Into<Vec<u8>>) {
        let mut state = self.state();
        match state.tree.file(path.as_ref()) {
            Ok(inode) => *inode.lock() = inode::Inode::durable(bytes.into()),
            Err(_) => state.tree.overwrite(path.as_ref(), Some(bytes.into())),
        }
    }

    /// Removes a file, durably.
    pub fn remove_file(&self, path: impl AsRef<Path>) {
        self.state().tree.overwrite(path.as_ref(), None);
    }

    fn holding(tree: Tree, earlier: &mut State) -> Self {
        let (rng, allows_mappings) = (earlier.rng.fork(), earlier.allows_mappings);
        Self(Arc::new(Mutex::new(State { tree, rng, allows_mappings, ..State::default() })))
    }

    fn restart(&self, survivor: impl FnOnce(&Tree, &mut Rng) -> Tree) -> Self {
        let state = &mut *self.state();
        state.halted = true;
        Self::holding(survivor(&state.tree, &mut state.rng), state)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }
}

impl fmt::Debug for SimFileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimFileSystem").finish_non_exhaustive()
    }
}
