//! [`Maintainer`], the state of a database that is open for writing. Its work is in `checkpoint`,
//! `compaction`, `full_disk` and `admission`, and runs on whichever thread asks for it.
//!
//! Invariants:
//! 1. One checkpoint and one compaction run at a time, and neither waits for the other except to
//!    swap the manifest. Checkpoints add only newer files, so a compaction's inputs stay adjacent.
//! 2. Each checks whether the database is closing after taking its lock, and closing takes both
//!    locks. So nothing touches the directory once it is closed.
//! 3. Compactions leave alone the files that are in memory.
//! 4. `compacting` is taken before `checkpointing`, and that before the reserve's loan.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread::{self, ThreadId};

use parking_lot::Mutex;
use pentimento_base::Result;
use pentimento_base::wait::QueuedMutex;
use pentimento_wal::Log;

use crate::errors;
use crate::note::Epoch;
use crate::options::HorizonSource;
use crate::reserve::Reserve;
use crate::store::Store;

pub struct Maintainer {
    /// The data files and the manifest.
    pub store: Arc<Store>,
    pub log: Log,
    /// The epoch of this opening's commits.
    pub epoch: Epoch,
    pub horizon: HorizonSource,
    /// The disk space that is set aside for cleaning up a full disk.
    pub reserve: Arc<Reserve>,
    /// Whether there are background threads. If not, writers do the overdue work.
    pub has_threads: bool,
    /// Held for the whole of a checkpoint.
    pub checkpointing: QueuedMutex<()>,
    /// The memory of the last checkpoint, kept while the log is busy. Fresh memory would cost a
    /// checkpoint a fifth of its time.
    pub segment_buffer: Mutex<Vec<u8>>,
    /// Held for the whole of a compaction.
    pub compacting: QueuedMutex<()>,
    /// The last commit that dropped a table. The table's space is freed only by a checkpoint of it.
    pub last_drop: AtomicU64,
    /// The thread that is doing the last checkpoint, which closing must not cancel.
    pub closing_thread: Mutex<Option<ThreadId>>,
}

impl Maintainer {
    /// Called often during long work, to cancel it with `Closed` once closing has begun.
    pub fn check_cancel(&self) -> Result<()> {
        let is_last_work = *self.closing_thread.lock() == Some(thread::current().id());
        if is_last_work { Ok(()) } else { self.store.check_open() }
    }

    /// Resizes the reserve after the database has grown or shrunk.
    pub fn fit_reserve(&self) {
        self.reserve.fit(self.log.bytes());
    }

    /// Runs `step`. If it runs out of disk space and `may_borrow`, frees the reserve and retries.
    pub fn with_reserve(&self, may_borrow: bool, step: impl Fn() -> Result<()>) -> Result<()> {
        match step() {
            Err(error) if may_borrow && errors::is_out_of_space(&error) => {
                let outcome = self.reserve.lend(step);
                self.fit_reserve();
                outcome
            }
            outcome => outcome,
        }
    }
}
