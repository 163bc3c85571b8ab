//! Hooks for Pentimento's own tests: the file system, pause points and maintenance steps. They are
//! outside the compatibility promise.

use std::sync::Arc;

use pentimento_base::Age;
pub use pentimento_base::work::{Work, measure};
use pentimento_engine::Retrying;
pub use pentimento_engine::pause::{PausePoint, pause_at};
use pentimento_storage::Storage;
pub use pentimento_storage::fs::*;
pub use pentimento_storage::{RestorePoint, restore};

use crate::{AsyncDb, AsyncTransaction, Db, DbBuilder, Result, Transaction, TxOptions};

#[doc(hidden)]
impl DbBuilder {
    /// Does all I/O through `file_system`.
    pub fn file_system(mut self, file_system: Arc<dyn FileSystem>) -> Self {
        self.options.file_system = file_system;
        self
    }

    /// Makes scans record every run of this many dead rows, so that small tables have such runs.
    pub fn long_run_rows(mut self, rows: usize) -> Self {
        self.options.long_run_rows = rows.max(1);
        self
    }

    /// Makes a commit that writes this much go to the log straight from its rows.
    pub fn streamed_commit_bytes(mut self, bytes: usize) -> Self {
        self.options.streamed_commit_bytes = bytes;
        self
    }

    /// Starts none of the database's background threads, so that a run can be repeated exactly.
    pub fn manual_maintenance(mut self) -> Self {
        self.options.background_threads = false;
        self
    }
}

fn attempt(is_retry: bool) -> Retrying {
    if is_retry { Retrying::Again(Age::default()) } else { Retrying::FirstAttempt }
}

#[doc(hidden)]
impl AsyncDb {
    /// As [`Db::begin_attempt`].
    pub fn begin_attempt(&self, options: TxOptions, is_retry: bool) -> Result<AsyncTransaction> {
        let database = &self.blocking().manager.database;
        database.begin_for_task(&options, attempt(is_retry)).map(AsyncTransaction::own)
    }
}

#[doc(hidden)]
impl Db {
    /// Begins a transaction as a retrying scope does: its first attempt, or else a later one.
    pub fn begin_attempt(&self, options: TxOptions, is_retry: bool) -> Result<Transaction> {
        self.manager.database.begin(&options, attempt(is_retry)).map(Transaction)
    }

    /// Collects all the garbage that no snapshot or lock keeps.
    pub fn collect_garbage(&self) {
        self.manager.database.collect_garbage();
    }

    /// Moves versions off the heap's sparse pages.
    pub fn defragment(&self) {
        self.manager.database.defragment();
    }

    /// Checkpoints, then evicts every record that is not locked.
    pub fn evict_all(&self) -> Result<()> {
        self.manager.database.evict_all()
    }

    /// Merges all data files, and unlike `compact` leaves the log as it is.
    pub fn merge_files(&self) -> Result<()> {
        self.manager.database.with_storage(Storage::compact)
    }

    /// Loads the tables that fit the budget.
    pub fn warm_up(&self) -> Result<()> {
        self.manager.database.warm_up()
    }
}
