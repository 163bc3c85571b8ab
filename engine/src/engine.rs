//! What the handles, transactions and background thread of one open database share.

use std::path::Path;
use std::sync::Arc;

use pentimento_base::error::{self};
use pentimento_base::sync::CachePadded;
use pentimento_base::sync::atomic::{AtomicU64, Ordering};
use pentimento_base::{ErrorKind, Result, Timestamp, foreign};
use pentimento_isolation::SerializableMode;
use pentimento_isolation::detector::Detector;
use pentimento_isolation::locks::LockManager;
use pentimento_storage::{Storage, StorageOptions};

use crate::catalog::Catalog;
use crate::fork::{
    Process, {self},
};
use crate::maintenance::Maintenance;
use crate::memory::{Epoch, RowHandle, coarse_millis};
use crate::options::DbOptions;
use crate::snapshots::Snapshots;
use crate::stats::Aborts;

/// In `Engine::disruptions`.
const CLOSED: u64 = 1;

pub(crate) struct Engine {
    /// Tells this database's tables and savepoints from another's.
    pub id: pentimento_base::DatabaseId,
    pub options: DbOptions,
    pub snapshots: Arc<Snapshots>,
    pub epoch: Epoch,
    pub locks: LockManager<RowHandle>,
    pub detector: Option<Detector>,
    pub storage: Option<Storage>,
    pub maintenance: Maintenance,
    pub last_tx_number: CachePadded<AtomicU64>,
    pub aborts: CachePadded<Aborts>,
    /// The `CLOSED` bit, under a count of the tables dropped: one load tells a scan that the rows it
    /// read ahead still stand.
    disruptions: AtomicU64,
    /// The process that opened the database.
    pub process: Process,
    pub catalog: Catalog,
}

impl Engine {
    pub fn in_memory(options: DbOptions) -> Self {
        Self::new(options, Arc::new(Snapshots::new()), None)
    }

    pub fn open(dir: &Path, options: DbOptions) -> Result<Self> {
        let snapshots = Arc::new(Snapshots::new());
        let storage_options = StorageOptions {
            fs: Arc::clone(&options.file_system),
            read_only: options.read_only,
            memory_budget: options.memory_budget,
            background: options.background_threads,
            tick: coarse_millis,
        };
        let (clock, surveyed) = (Arc::clone(&snapshots.clock), Arc::clone(&snapshots));
        let storage =
            Storage::open(dir, storage_options, clock, Box::new(move || surveyed.horizon()))?;
        Ok(Self::new(options, snapshots, Some(storage)))
    }

    fn new(options: DbOptions, snapshots: Arc<Snapshots>, storage: Option<Storage>) -> Self {
        let id = pentimento_base::DatabaseId::unique();
        let detector = (options.serializable == SerializableMode::Detector)
            .then(|| Detector::new((options.memory_budget / 16).clamp(64 << 10, 32 << 20)));
        let locks = LockManager::default();
        Self {
            id,
            maintenance: Maintenance::new(snapshots.slots.claim(&locks).id),
            catalog: Catalog::new(id, storage.as_ref()),
            options,
            snapshots,
            epoch: Epoch::default(),
            locks,
            detector,
            storage,
            last_tx_number: CachePadded::default(),
            aborts: CachePadded::default(),
            disruptions: AtomicU64::new(0),
            process: Process::current(),
        }
    }

    #[inline]
    pub fn disruptions(&self) -> u64 {
        self.disruptions.load(Ordering::Acquire)
    }

    /// Makes every scan look again at its table.
    pub fn note_table_dropped(&self) {
        self.disruptions.fetch_add(CLOSED << 1, Ordering::AcqRel);
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.disruptions() & CLOSED != 0
    }

    /// Refuses new calls, and wakes every lock waiter.
    pub fn mark_closed(&self) {
        self.disruptions.fetch_or(CLOSED, Ordering::AcqRel);
        self.locks.close();
    }

    /// A predicate in the detector's history may hold a handle, which would keep the memory for ever.
    #[inline]
    pub fn forget_history_if_closed(&self) {
        if let Some(detector) = self.detector.as_ref().filter(|_| self.is_closed()) {
            detector.expire(Timestamp::MAX);
        }
    }

    /// What every call checks first.
    #[inline]
    pub fn check_usable(&self) -> Result<()> {
        self.check_caller()?;
        if self.is_closed() { Err(closed()) } else { Ok(()) }
    }

    /// Fails inside a predicate, and in a forked child.
    #[inline]
    pub fn check_caller(&self) -> Result<()> {
        check_outside_predicate()?;
        if self.process.is_current() { Ok(()) } else { Err(fork::in_child()) }
    }

    /// Every commit up to this one is in the data files.
    pub fn checkpointed(&self) -> Timestamp {
        self.storage.as_ref().map_or(Timestamp::ZERO, Storage::checkpointed)
    }
}

/// Fails inside a `range_where` predicate.
#[inline]
pub(crate) fn check_outside_predicate() -> Result<()> {
    if !foreign::is_in_predicate() {
        return Ok(());
    }
    let message = "a `range_where` predicate must not call the database; capture what it needs";
    Err(error::new(ErrorKind::IllegalState, message))
}

pub(crate) fn closed() -> error::Error {
    error::new(ErrorKind::Closed, "the database was closed, or its last handle was dropped")
}
