//! An open database, as its users' handles own it.

use std::path::Path;
use std::sync::Arc;
use std::thread::{
    JoinHandle, {self},
};

use pentimento_base::error::{self};
use pentimento_base::sync::CachePadded;
use pentimento_base::{Age, ErrorKind, Result, events};
use pentimento_storage::Storage;

use crate::engine::Engine;
use crate::lock_wait::LockWait;
use crate::options::{DbOptions, TxOptions};
use crate::stats::Stats;
use crate::table::Table;
use crate::transaction::Transaction;

/// Keeps the engine's memory alive for a transaction, without keeping the database open. There are
/// several, so that transactions on different threads count references on different cache lines.
pub(crate) type Lease = Arc<CachePadded<Arc<Engine>>>;

const LEASES: usize = 32;

/// An open database. Dropping it closes it.
pub struct Database {
    engine: Arc<Engine>,
    leases: [Lease; LEASES],
    /// Held throughout `close`, so that no caller returns before the directory is free.
    janitor: std::sync::Mutex<Option<JoinHandle<()>>>,
    janitor_id: Option<thread::ThreadId>,
}

impl Database {
    /// Opens the database in `dir`, creating it unless `options` say read-only.
    pub fn open(dir: &Path, options: DbOptions) -> Result<Self> {
        events::flushing(|| Engine::open(dir, options).map(Self::start))
    }

    /// An empty database with no files.
    pub fn in_memory(options: DbOptions) -> Self {
        Self::start(Engine::in_memory(options))
    }

    fn start(engine: Engine) -> Self {
        let engine = Arc::new(engine);
        let maintained = Arc::clone(&engine);
        let spawn = || {
            thread::Builder::new().name("pentimento-gc".into()).spawn(move || maintained.maintain())
        };
        // Without the thread, transactions do its work whenever too much has gathered.
        let janitor = engine.options.background_threads.then(spawn).and_then(|spawned| {
            let warn = |error| events::emit(|| tracing::warn!(%error, "no maintenance thread"));
            spawned.map_err(warn).ok()
        });
        Self {
            leases: std::array::from_fn(|_| Arc::new(Arc::clone(&engine).into())),
            janitor_id: janitor.as_ref().map(|handle| handle.thread().id()),
            janitor: janitor.into(),
            engine,
        }
    }

    /// Tells this database from every other of the process.
    #[inline]
    pub fn id(&self) -> pentimento_base::DatabaseId {
        self.engine.id
    }

    /// The settings that it was opened with.
    #[inline]
    pub fn options(&self) -> &DbOptions {
        &self.engine.options
    }

    /// Begins a transaction. A retry passes the age of its first attempt.
    #[inline(always)]
    pub fn begin(&self, options: &TxOptions, first_age: Option<Age>) -> Result<Transaction> {
        self.engine.check_usable()?;
        let slot = self.engine.snapshots.slots.claim(&self.engine.locks);
        Ok(Transaction::begin(&self.leases[slot.id.0 as usize % LEASES], slot, options, first_age))
    }

    /// The table of this name, created if it is missing.
    pub fn table(&self, name: &str) -> Result<Arc<Table>> {
        events::flushing(|| self.engine.find_or_create_table(name))
    }

    /// The table of this name, if there is one.
    pub fn open_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        self.engine.find_table(name)
    }

    /// The names of the tables, sorted.
    pub fn table_names(&self) -> Result<Vec<String>> {
        self.engine.table_names()
    }

    /// Drops a table at once. Returns whether it existed.
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        events::flushing(|| self.engine.drop_table(name))
    }

    fn on_storage(&self, work: impl FnOnce(&Storage) -> Result<()>) -> Result<()> {
        self.engine.check_usable()?;
        events::flushing(|| self.engine.storage.as_ref().map_or(Ok(()), work))
    }

    /// Puts every commit so far on disk.
    pub fn flush(&self) -> Result<()> {
        self.on_storage(Storage::flush)
    }

    /// Moves every commit so far from the log to the data files.
    pub fn checkpoint(&self) -> Result<()> {
        self.on_storage(Storage::checkpoint)
    }

    /// Copies the database into an empty or missing directory.
    pub fn backup(&self, dir: &Path) -> Result<()> {
        self.engine.check_usable()?;
        match &self.engine.storage {
            Some(storage) => events::flushing(|| storage.backup(dir)),
            None => Err(error::new(
                ErrorKind::InvalidArgument,
                "an in-memory database has no files to back up; open one in a directory instead",
            )),
        }
    }

    /// The counters and sizes, now.
    pub fn stats(&self) -> Stats {
        if self.engine.process.is_current() { Stats::of(&self.engine) } else { Stats::none() }
    }

    /// Every request that waits for a lock, at one moment.
    pub fn lock_waits(&self) -> Vec<LockWait> {
        let waiting = self.engine.process.is_current().then(|| self.engine.locks.waiting());
        waiting.into_iter().flatten().map(LockWait).collect()
    }

    /// Fails where no call may be made: inside a predicate, and in a forked child.
    #[inline]
    pub fn check_caller(&self) -> Result<()> {
        self.engine.check_caller()
    }

    /// Closes the database for every handle. Closing again does nothing.
    pub fn close(&self) -> Result<()> {
        self.check_caller()?;
        if events::is_in_subscriber() {
            let message = "a `tracing` subscriber cannot close the database, which may be waiting \
                           for it; close it from another thread";
            return Err(error::new(ErrorKind::IllegalState, message));
        }
        events::flushing(|| self.shut_down())
    }

    fn shut_down(&self) -> Result<()> {
        self.engine.mark_closed();
        self.engine.maintenance.wake();
        // The thread itself gets here if it drops a predicate that held the last handle.
        let on_janitor = self.janitor_id.is_some_and(|id| id == thread::current().id());
        let mut janitor = self.janitor.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        if let Some(handle) = janitor.take().filter(|_| !on_janitor)
            && handle.join().is_err()
        {
            events::defer(|| tracing::error!("the maintenance thread panicked"));
        }
        let closed = self.engine.storage.as_ref().map_or(Ok(()), Storage::close);
        drop(janitor);
        self.engine.forget_history_if_closed();
        closed
    }

    /// For a forked child, whose copy of the engine may be in any state, and so is never freed.
    fn abandon(&mut self) {
        std::mem::forget((Arc::clone(&self.engine), std::mem::take(&mut self.janitor)));
        self.engine.storage.iter().for_each(Storage::abandon);
    }
}

/// Maintenance steps, for tests that want them at a chosen moment.
#[cfg(any(feature = "testing", loom))]
impl Database {
    /// Collects all the garbage that no snapshot or lock keeps.
    pub fn collect_garbage(&self) {
        self.engine.collect_all_garbage();
    }

    /// Checkpoints, then evicts every record that is not locked.
    pub fn evict_all(&self) -> Result<()> {
        self.on_storage(|storage| self.engine.evict_all(storage))
    }

    /// Merges all data files.
    pub fn compact(&self) -> Result<()> {
        self.on_storage(Storage::compact)
    }

    /// Loads the tables that fit the budget.
    pub fn warm_up(&self) -> Result<()> {
        self.on_storage(|storage| self.engine.warm_all(storage))
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if !self.engine.process.is_current() {
            return self.abandon();
        }
        if let Err(error) = self.shut_down() {
            events::defer(move || tracing::error!(?error, "closing the database failed"));
        }
        events::flush();
    }
}
