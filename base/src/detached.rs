//! Background work that nobody awaits, and that may keep a directory locked: closing a database
//! whose last async handle has gone, or a job whose future was dropped.
//!
//! The program believes that such a directory is free. So an opener that finds it locked waits for
//! the work that may hold it before it gives up.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::process;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::wait::Waiter;
use crate::{ErrorKind, Result, cancellation};

/// A dropped job may in its turn drop the last handle, so one wait is not always enough.
const MAX_WAITS: usize = 3;

/// Tells directories apart, whatever their paths. If two are alike, an opener only waits in vain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DirectoryId(u64);

impl DirectoryId {
    /// The id of the directory that the file system knows by `identity`.
    pub fn of(identity: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        identity.hash(&mut hasher);
        Self(hasher.finish())
    }
}

struct Work {
    /// A forked child inherits the entries, but not their threads.
    process: u32,
    directory: Option<DirectoryId>,
}

struct Registry {
    begun: u64,
    /// The work that is running, by its number.
    running: BTreeMap<u64, Work>,
    openers: Vec<Arc<Waiter>>,
}

static REGISTRY: Mutex<Registry> =
    Mutex::new(Registry { begun: 0, running: BTreeMap::new(), openers: Vec::new() });

/// Counts a piece of work as running, until dropped.
#[derive(Debug)]
pub struct Detached(u64);

impl Detached {
    /// Call this before the program can learn that the work was left to the background. With no
    /// `directory`, it may hold any.
    pub fn begin(directory: Option<DirectoryId>) -> Self {
        let registry = &mut *REGISTRY.lock();
        registry.begun += 1;
        registry.running.insert(registry.begun, Work { process: process::id(), directory });
        Self(registry.begun)
    }
}

impl Drop for Detached {
    fn drop(&mut self) {
        let mut registry = REGISTRY.lock();
        registry.running.remove(&self.0);
        let openers = std::mem::take(&mut registry.openers);
        drop(registry);
        openers.iter().for_each(|opener| opener.wake());
    }
}

fn ended() -> u64 {
    let registry = REGISTRY.lock();
    registry.begun - registry.running.len() as u64
}

/// Waits for the work that is running now, and not for any that begins later.
fn wait_for_running(directory: DirectoryId) {
    let may_hold_it = |work: &Work| {
        work.process == process::id() && work.directory.is_none_or(|it| it == directory)
    };
    let (last, waiter) = (REGISTRY.lock().begun, Arc::<Waiter>::default());
    loop {
        let mut registry = REGISTRY.lock();
        if !registry.running.range(..=last).any(|(_, work)| may_hold_it(work)) {
            return;
        }
        registry.openers.push(Arc::clone(&waiter));
        drop(registry);
        // An opener that is cancelled becomes such work itself.
        if !cancellation::wait(&waiter, None) {
            return;
        }
    }
}

/// Runs `open`, and again if it gave `AlreadyOpen` and detached work may have been the reason.
pub fn open_after<T>(directory: DirectoryId, mut open: impl FnMut() -> Result<T>) -> Result<T> {
    let mut waits = 0..MAX_WAITS;
    loop {
        let ended_before = ended();
        let opened = open();
        let is_locked = opened.as_ref().is_err_and(|it| it.kind() == ErrorKind::AlreadyOpen);
        if !is_locked || waits.next().is_none() {
            return opened;
        }
        wait_for_running(directory);
        if ended() == ended_before {
            return opened;
        }
    }
}
