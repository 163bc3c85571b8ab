//! Background work that nobody awaits, and that may keep a directory locked: closing a database
//! whose last async handle has gone, or a job whose future was dropped.
//!
//! The program believes that such a directory is free. So an opener that finds it locked waits for
//! this work before it gives up. It waits for all of it, as a path does not identify a directory.

use std::collections::BTreeMap;
use std::process;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::wait::Waiter;
use crate::{ErrorKind, Result, cancellation};

/// A dropped job may in its turn drop the last handle, so one wait is not always enough.
const MAX_WAITS: usize = 3;

struct Registry {
    begun: u64,
    /// The process of each piece of work that is running, by its number. A forked child inherits
    /// the entries, but not their threads.
    running: BTreeMap<u64, u32>,
    openers: Vec<Arc<Waiter>>,
}

static REGISTRY: Mutex<Registry> =
    Mutex::new(Registry { begun: 0, running: BTreeMap::new(), openers: Vec::new() });

/// Counts a piece of work as running, until dropped.
#[derive(Debug)]
pub struct Detached(u64);

impl Detached {
    /// Call this before the program can learn that the work was left to the background.
    pub fn begin() -> Self {
        let registry = &mut *REGISTRY.lock();
        registry.begun += 1;
        registry.running.insert(registry.begun, process::id());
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
fn wait_for_running() {
    let (last, waiter) = (REGISTRY.lock().begun, Arc::<Waiter>::default());
    loop {
        let mut registry = REGISTRY.lock();
        if !registry.running.range(..=last).any(|(_, &owner)| owner == process::id()) {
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
pub fn open_after<T>(mut open: impl FnMut() -> Result<T>) -> Result<T> {
    let mut waits = 0..MAX_WAITS;
    loop {
        let ended_before = ended();
        let opened = open();
        let is_locked = opened.as_ref().is_err_and(|it| it.kind() == ErrorKind::AlreadyOpen);
        if !is_locked || waits.next().is_none() {
            return opened;
        }
        wait_for_running();
        if ended() == ended_before {
            return opened;
        }
    }
}
