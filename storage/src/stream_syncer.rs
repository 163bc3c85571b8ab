//! The thread that syncs the log for consumers of the change stream. The first to wait starts it, and
//! it sleeps with no timer while there is nothing to sync.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pentimento_base::wait::Waiter;
use pentimento_base::{Result, Timestamp, events};
use pentimento_wal::SyncWaiters;

use crate::errors;
use crate::maintainer::Maintainer;

/// Under a steady load, syncs are this far apart, so that they take little from the writers.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct StreamSyncer {
    pub waiters: Arc<SyncWaiters>,
    on_close: Arc<Waiter>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl StreamSyncer {
    /// Has `consumer` woken once the commit after `last` is on disk, or the database closes.
    pub fn wake_after(
        &self,
        maintainer: &Arc<Maintainer>,
        last: Timestamp,
        consumer: &Arc<Waiter>,
    ) -> Result<()> {
        self.waiters.add(&maintainer.log, last.0 + 1, consumer)?;
        let mut thread = self.thread.lock();
        maintainer.store.check_open()?;
        if thread.is_none() {
            let (waiters, on_close) = (Arc::clone(&self.waiters), Arc::clone(&self.on_close));
            let shared = Arc::clone(maintainer);
            let builder = thread::Builder::new().name("pentimento-stream".into());
            let spawned = builder.spawn(move || run(&shared, &waiters, &on_close));
            let dir = maintainer.store.dir.path();
            *thread = Some(spawned.map_err(errors::io("start a thread for", dir))?);
        }
        Ok(())
    }

    /// Ends every wait, and gives the thread to be joined. The schedule must be closed.
    pub fn stop(&self) -> Option<JoinHandle<()>> {
        self.waiters.wake_up_to(u64::MAX);
        self.waiters.syncing_thread.wake();
        self.on_close.wake();
        self.thread.lock().take()
    }
}

fn run(maintainer: &Maintainer, waiters: &SyncWaiters, on_close: &Waiter) {
    let mut next_sync = Instant::now();
    while !maintainer.store.schedule.is_closing() {
        waiters.syncing_thread.wait(None);
        if waiters.serve(&maintainer.log, || _ = on_close.wait(Some(next_sync))) {
            next_sync = Instant::now() + PAUSE;
        }
        events::flush();
    }
}
