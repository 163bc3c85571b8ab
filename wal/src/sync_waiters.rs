//! Readers that wait for the log to have another commit on disk, and the thread that syncs for them.
//!
//! A committer never syncs for a reader, and takes no lock for one. It reads one flag, and the first
//! to find it set wakes the syncing thread.
//!
//! # Invariants
//!
//! 1. Whoever sets `wants_commits` takes the log's lock afterwards, to learn what has been appended. A
//!    committer reads the flag after it has appended. So one of the two sees the other.
//! 2. A reader may be woken early. It then reads, and waits again.

use std::sync::Arc;

use pentimento_base::Result;
use pentimento_base::sync::Mutex;
use pentimento_base::sync::atomic::AtomicBool;
use pentimento_base::sync::atomic::Ordering::Relaxed;
use pentimento_base::wait::Waiter;

use crate::log::Log;

/// The readers that wait on one log.
#[derive(Debug, Default)]
pub struct SyncWaiters {
    wants_commits: AtomicBool,
    /// Each reader, and the sequence that it wants to be durable.
    readers: Mutex<Vec<(u64, Arc<Waiter>)>>,
    /// Woken when there may be work for [`serve`](Self::serve).
    pub syncing_thread: Waiter,
}

impl SyncWaiters {
    /// Has `reader` woken once the frame `sequence` is durable. Fails if the log has stopped.
    pub fn add(&self, log: &Log, sequence: u64, reader: &Arc<Waiter>) -> Result<()> {
        self.add_for_close(sequence, reader);
        self.wants_commits.store(true, Relaxed);
        if log.last_appended()? >= sequence {
            self.wake_up_to(log.durable());
            self.syncing_thread.wake();
        }
        Ok(())
    }

    /// As [`add`](Self::add) where there is no writer, so that only closing wakes `reader`.
    pub fn add_for_close(&self, sequence: u64, reader: &Arc<Waiter>) {
        let mut readers = self.readers.lock();
        // One that has gone away has left only this reference.
        readers.retain(|(_, other)| !Arc::ptr_eq(other, reader) && Arc::strong_count(other) > 1);
        readers.push((sequence, Arc::clone(reader)));
    }

    /// Called after each commit. It nearly always costs one atomic load.
    #[inline]
    pub fn note_commit(&self) {
        if self.wants_commits.load(Relaxed) && self.wants_commits.swap(false, Relaxed) {
            self.syncing_thread.wake();
        }
    }

    /// Does one round of the syncing thread's work. If that takes a sync, it calls `pause` first.
    /// Returns whether it did.
    pub fn serve(&self, log: &Log, pause: impl FnOnce()) -> bool {
        self.wake_up_to(log.durable());
        if self.readers.lock().is_empty() {
            return false;
        }
        self.wants_commits.store(true, Relaxed);
        let needs_sync = log.last_appended().map_or(true, |last| last > log.durable());
        let flushed = needs_sync.then(pause).map_or(Ok(()), |()| log.flush());
        // After a failure, each reader finds out for itself whether the log has stopped.
        self.wake_up_to(if flushed.is_ok() { log.durable() } else { u64::MAX });
        needs_sync
    }

    /// Wakes the readers that wait for `sequence` or an earlier one.
    pub fn wake_up_to(&self, sequence: u64) {
        let mut readers = self.readers.lock();
        let woken: Vec<_> = readers.extract_if(.., |(wanted, _)| *wanted <= sequence).collect();
        drop(readers);
        woken.iter().for_each(|(_, reader)| reader.wake());
    }
}
