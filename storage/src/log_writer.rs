//! The thread that puts deferred commits on disk. The first such commit starts it, and it keeps no
//! timer while there is none to write.
//!
//! # Invariants
//!
//! 1. The thread clears `has_commits` before it flushes, and a committer reads it after appending.
//!    Both take the log's lock in between, so the flush covers the commit or is repeated, or the
//!    committer finds the flag clear and wakes the thread.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pentimento_base::events;
use pentimento_base::wait::Waiter;

use crate::maintainer::Maintainer;

/// How long a deferred commit waits for others to share its sync. `Durability::Deferred` states it.
const DELAY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct LogWriter {
    signals: Arc<Signals>,
    /// Whether commits can be deferred, once one has asked.
    is_available: OnceLock<bool>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
struct Signals {
    has_commits: AtomicBool,
    on_commit: Waiter,
    on_close: Waiter,
}

impl LogWriter {
    /// Starts the thread if this is the first call. Returns whether commits can be deferred.
    #[inline]
    pub fn start(&self, maintainer: &Arc<Maintainer>) -> bool {
        // A test that has turned the threads off flushes when it chooses.
        *self.is_available.get_or_init(|| !maintainer.has_threads || self.spawn(maintainer))
    }

    #[cold]
    fn spawn(&self, maintainer: &Arc<Maintainer>) -> bool {
        let (signals, maintainer) = (Arc::clone(&self.signals), Arc::clone(maintainer));
        let builder = thread::Builder::new().name("pentimento-log".into());
        let warn = |error| events::defer(move || tracing::warn!(%error, "no commit is deferred"));
        let mut thread = self.thread.lock();
        *thread = builder.spawn(move || signals.run(&maintainer)).map_err(warn).ok();
        thread.is_some()
    }

    /// Called after each deferred commit. It nearly always costs one atomic load.
    #[inline]
    pub fn note_commit(&self) {
        let Signals { has_commits, on_commit, .. } = &*self.signals;
        if !has_commits.load(Relaxed) && !has_commits.swap(true, Relaxed) {
            on_commit.wake();
        }
    }

    /// Ends the thread's waits, and gives it to be joined. The schedule must be closed.
    pub fn stop(&self) -> Option<JoinHandle<()>> {
        self.is_available.get_or_init(|| false);
        self.signals.on_commit.wake();
        self.signals.on_close.wake();
        self.thread.lock().take()
    }
}

impl Signals {
    fn run(&self, maintainer: &Maintainer) {
        let is_open = || !maintainer.store.schedule.is_closing();
        let mut next_flush = None;
        while is_open() {
            // A commit made during the last flush has been waiting since that began.
            let due = next_flush.unwrap_or_else(|| {
                self.on_commit.wait(None);
                Instant::now() + DELAY
            });
            if self.on_close.wait(Some(due)) {
                return;
            }
            let began = Instant::now();
            self.has_commits.store(false, Relaxed);
            let flushed = maintainer.log.flush_published();
            if let Some(error) = flushed.clone().err().filter(|_| is_open()) {
                events::defer(move || tracing::warn!(?error, "deferred commits are not on disk"));
            }
            // A shortage may pass, but a log that has stopped stays so.
            let is_done = flushed.unwrap_or_else(|_| maintainer.log.failure().is_some());
            let has_more = self.on_commit.wait(Some(began));
            next_flush = (has_more || !is_done).then_some(began + DELAY);
            events::flush();
        }
    }
}
