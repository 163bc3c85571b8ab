//! An open database, as its users' handles own it.

mod changes;
mod indexes;
mod member;
mod refresh;
mod sequences;
mod staged_snapshot;
mod tables;
mod tasks;

use std::path::Path;
use std::sync::{Arc, PoisonError};
use std::thread::{self, JoinHandle};

use pentimento_base::{DatabaseId, ErrorKind, Horizon, Result, Timestamp, error, events};
use pentimento_storage::{Progress, Storage, TableKind, UnloggedHistory};

pub use self::changes::NextCommits;
pub use self::indexes::{IndexInfo, NewIndex};
pub use self::member::Member;
pub use self::sequences::Sequence;
use self::sequences::Sequences;
pub use self::staged_snapshot::StagedSnapshot;
use crate::engine::Engine;
use crate::lock_wait::LockWait;
use crate::maintenance::{Maintenance, WORTH_TRIMMING_BYTES};
use crate::memory::heap;
use crate::options::{DbOptions, Retrying, TxOptions};
use crate::slots;
use crate::stats::Stats;
use crate::transaction::{Caller, EngineRef, Transaction};

const ENGINE_REFS: usize = 32;

/// An open database. Dropping it closes it, whereas the engine lives on while transactions do.
pub struct Database {
    engine: Arc<Engine>,
    maintenance: Arc<Maintenance>,
    engine_refs: [Arc<EngineRef>; ENGINE_REFS],
    sequences: Sequences,
    /// What names its commits if it has no files.
    unlogged: UnloggedHistory,
    /// This is locked throughout `close`, so that no caller returns before the directory is free.
    background_thread: std::sync::Mutex<Option<JoinHandle<()>>>,
    /// This is the last field, so it is dropped after the engine.
    trim: TrimOnDrop,
}

/// Gives free memory back to the system when it is dropped, if it was set.
#[derive(Default)]
struct TrimOnDrop(bool);

impl Drop for TrimOnDrop {
    fn drop(&mut self) {
        if self.0 {
            heap::trim();
        }
    }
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
        let shared = EngineRef { maintenance: Arc::new(Maintenance::new(&engine)), engine };
        let maintenance = Arc::clone(&shared.maintenance);
        if let Some(storage) =
            shared.engine.storage.as_ref().filter(|_| !shared.engine.options.read_only)
        {
            let tables = storage.tables().tables.into_iter();
            maintenance
                .log_drops(tables.filter(|(_, it)| it.kind == TableKind::Cleared).map(|it| it.0));
        }
        let spawn =
            || thread::Builder::new().name("pentimento-gc".into()).spawn(move || maintenance.run());
        // Without the thread, transactions do its work whenever too much has gathered.
        let thread = shared.engine.options.background_threads.then(spawn).and_then(|spawned| {
            let warn = |error| events::emit(|| tracing::warn!(%error, "no maintenance thread"));
            spawned.map_err(warn).ok()
        });
        Self {
            engine_refs: std::array::from_fn(|_| Arc::new(shared.clone())),
            background_thread: thread.into(),
            trim: TrimOnDrop::default(),
            sequences: Sequences::default(),
            unlogged: UnloggedHistory::unique(),
            engine: shared.engine,
            maintenance: shared.maintenance,
        }
    }

    /// Tells this database from every other of the process.
    #[inline]
    pub fn id(&self) -> DatabaseId {
        self.engine.id
    }

    /// The settings that it was opened with.
    #[inline]
    pub fn options(&self) -> &DbOptions {
        &self.engine.options
    }

    /// Begins a transaction.
    #[inline(always)]
    pub fn begin(&self, options: &TxOptions, retrying: Retrying) -> Result<Transaction> {
        self.begin_for(Caller::Thread, options, retrying)
    }

    #[inline(always)]
    fn begin_for(
        &self,
        caller: Caller,
        options: &TxOptions,
        retrying: Retrying,
    ) -> Result<Transaction> {
        self.engine.check_usable()?;
        let engine = &self.engine_refs[slots::last_claimed() % ENGINE_REFS];
        Ok(Transaction::begin(engine, caller, options, retrying))
    }

    /// Runs `work` on the storage. In a database with no files it does nothing.
    pub fn with_storage(&self, work: impl FnOnce(&Storage) -> Result<()>) -> Result<()> {
        self.engine.check_usable()?;
        events::flushing(|| self.engine.storage.as_ref().map_or(Ok(()), work))
    }

    /// Checkpoints, and merges all data files into one.
    pub fn compact(&self) -> Result<()> {
        self.engine.check_usable()?;
        if self.engine.options.read_only {
            let message = "cannot compact: the database was opened read-only";
            return Err(error::new(ErrorKind::ReadOnly, message));
        }
        self.maintenance.drop_cleared_tables(&self.engine.snapshots.horizon());
        self.with_storage(|storage| storage.checkpoint().and_then(|()| storage.compact()))
    }

    /// Copies the database into an empty or missing directory.
    pub fn backup(&self, dir: &Path, progress: &Progress) -> Result<()> {
        let storage = self.files("files to back up")?;
        self.refresh()?;
        events::flushing(|| storage.backup_with_progress(dir, progress))
    }

    /// The storage, for a call that is refused without it because there is no such `thing`.
    fn files(&self, thing: &str) -> Result<&Storage> {
        self.engine.check_usable()?;
        self.engine.storage.as_ref().ok_or_else(|| {
            let message =
                format!("an in-memory database has no {thing}; open one in a directory instead");
            error::new(ErrorKind::InvalidArgument, message)
        })
    }

    /// The counters and sizes, now.
    pub fn stats(&self) -> Stats {
        if self.engine.process.is_current() { Stats::of(&self.engine) } else { Stats::none() }
    }

    /// Every request that waits for a lock, at one moment.
    pub fn lock_waits(&self) -> Vec<LockWait> {
        let waiting = self.engine.process.is_current().then(|| self.engine.locks.waiting());
        waiting.into_iter().flatten().map(LockWait::new).collect()
    }

    /// Fails where no call may be made: inside a predicate, and in a forked child.
    #[inline]
    pub fn check_caller(&self) -> Result<()> {
        self.engine.check_caller()
    }

    /// Fails as [`check_caller`](Self::check_caller) does, and once the database is closed.
    #[inline]
    pub fn check_usable(&self) -> Result<()> {
        self.engine.check_usable()
    }

    /// Closes the database for every handle. Closing again does nothing.
    pub fn close(self: Arc<Self>) -> Result<()> {
        self.check_caller()?;
        if events::is_in_subscriber() {
            let message = "a `tracing` subscriber cannot close the database, which may be waiting \
                           for it; close it from another thread";
            return Err(error::new(ErrorKind::IllegalState, message));
        }
        let closed = events::flushing(|| self.shut_down());
        // With no other handle, dropping this one frees everything, and sooner.
        let has_transactions = self.engine_refs.iter().any(|it| Arc::strong_count(it) > 1);
        if (Arc::strong_count(&self) > 1 || has_transactions) && self.is_worth_trimming() {
            self.maintenance.clear_tables();
            self.engine.storage.iter().for_each(Storage::release_files);
            heap::trim();
        }
        closed
    }

    fn is_worth_trimming(&self) -> bool {
        let stats = self.stats();
        stats.memory_bytes().max(stats.compacted_bytes()) >= WORTH_TRIMMING_BYTES as u64
    }

    fn shut_down(&self) -> Result<()> {
        self.engine.mark_closed();
        self.maintenance.wake();
        let mut background = self.background_thread.lock().unwrap_or_else(PoisonError::into_inner);
        // The thread itself gets here if it drops a predicate that held the last handle.
        let is_another = |it: &JoinHandle<()>| it.thread().id() != thread::current().id();
        if background.take().filter(is_another).is_some_and(|it| it.join().is_err()) {
            events::defer(|| tracing::error!("the maintenance thread panicked"));
        }
        self.maintenance.drop_cleared_tables(&Horizon::new(Timestamp::MAX, []));
        let closed = self.engine.storage.as_ref().map_or(Ok(()), Storage::close);
        drop(background);
        self.engine.forget_history_if_closed();
        self.forget_index_functions();
        closed
    }

    /// Leaks the engine in a forked child, whose copy of it may be in any state.
    fn abandon(&mut self) {
        std::mem::forget(Arc::clone(&self.maintenance));
        std::mem::forget(std::mem::take(&mut self.background_thread));
        self.engine.storage.iter().for_each(Storage::abandon);
    }
}

/// Maintenance steps, for tests that want them at a chosen moment.
#[cfg(any(feature = "testing", loom))]
impl Database {
    /// Collects all the garbage that no snapshot or lock keeps.
    pub fn collect_garbage(&self) {
        self.maintenance.collect_all_garbage();
    }

    /// Moves versions off the heap's sparse pages.
    pub fn defragment(&self) {
        self.maintenance.defragment();
    }

    /// Checkpoints, then evicts every record that is not locked.
    pub fn evict_all(&self) -> Result<()> {
        self.with_storage(|files| self.maintenance.with_jobs(|it, jobs| it.evict_all(files, jobs)))
    }

    /// Loads the tables that fit the budget.
    pub fn warm_up(&self) -> Result<()> {
        self.with_storage(|files| {
            self.maintenance.with_jobs(|it, jobs| it.warm_up_all(files, jobs))
        })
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
        self.trim.0 = self.is_worth_trimming();
        events::flush();
    }
}
