//! What the handles, the transactions and the background thread of one open database share.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use pentimento_base::detached::DirectoryId;
use pentimento_base::error::{self, Quoted};
use pentimento_base::sync::CachePadded;
use pentimento_base::sync::atomic::{AtomicU64, Ordering};
use pentimento_base::{DatabaseId, Error, ErrorKind, Result, Timestamp, foreign};
use pentimento_isolation::SerializableMode;
use pentimento_isolation::detector::Detector;
use pentimento_storage::{Storage, StorageOptions};

use crate::catalog::{self, Catalog, Locking};
use crate::fork::{self, Process};
use crate::leadership::Leadership;
use crate::memory::{LockTable, Table, coarse_millis};
use crate::options::{DbOptions, MAX_TABLE_NAME_BYTES};
use crate::slots::Slots;
use crate::snapshots::Snapshots;
use crate::workers::Workers;

/// The lowest bit of [`Engine::status`].
const CLOSED: u64 = 1;

/// The errors that abort a transaction.
pub(crate) const ABORT_KINDS: [ErrorKind; 4] = {
    use ErrorKind::{Deadlock, SerializationFailure, TimedOut, WriteConflict};
    [WriteConflict, SerializationFailure, Deadlock, TimedOut]
};

pub(crate) struct Engine {
    pub id: DatabaseId,
    pub options: DbOptions,
    pub snapshots: Arc<Snapshots>,
    pub locks: Arc<LockTable>,
    pub detector: Option<Detector>,
    pub storage: Option<Storage>,
    pub catalog: Catalog,
    pub last_tx_number: CachePadded<AtomicU64>,
    /// How many transactions each of [`ABORT_KINDS`] has ended.
    pub aborts: CachePadded<[std::sync::atomic::AtomicU64; ABORT_KINDS.len()]>,
    status: AtomicU64,
    /// The process that opened the database.
    pub process: Process,
    workers: OnceLock<Box<Workers>>,
    leadership: Option<Box<Leadership>>,
}

impl Engine {
    pub fn in_memory(options: DbOptions) -> Self {
        Self::new(options, Arc::new(Snapshots::new()), None)
    }

    pub fn open(dir: &Path, mut options: DbOptions) -> Result<Self> {
        if options.live_reader {
            // The detector could know nothing of the writer's transactions.
            options.serializable = SerializableMode::Locks;
        }
        let snapshots = Arc::new(Snapshots::new());
        let storage_options = StorageOptions {
            fs: Arc::clone(&options.file_system),
            read_only: options.read_only,
            live: options.live_reader,
            is_member: options.is_member,
            retained_bytes: options.retained_bytes,
            maps_log: options.maps_log,
            memory_budget: options.memory_budget,
            compression: options.compression,
            background: options.background_threads,
            tick: coarse_millis,
        };
        let (clock, shared) = (Arc::clone(&snapshots.clock), Arc::clone(&snapshots));
        let storage =
            Storage::open(dir, storage_options, clock, Box::new(move || shared.horizon()))?;
        Ok(Self::new(options, snapshots, Some(storage)))
    }

    fn new(options: DbOptions, snapshots: Arc<Snapshots>, storage: Option<Storage>) -> Self {
        let detector = (options.serializable == SerializableMode::Detector)
            .then(|| Detector::new((options.memory_budget / 16).clamp(64 << 10, 32 << 20)));
        let locks = Arc::clone(&snapshots.slots.lock_table);
        Self {
            id: locks.database(),
            catalog: Catalog::new(locks.database(), storage.as_ref()),
            leadership: options.is_member.then(|| Box::new(Leadership::new(&snapshots))),
            options,
            snapshots,
            locks,
            detector,
            storage,
            last_tx_number: CachePadded::default(),
            aborts: CachePadded::default(),
            status: AtomicU64::new(0),
            process: Process::current(),
            workers: OnceLock::new(),
        }
    }

    #[inline]
    pub fn slots(&self) -> &Slots {
        &self.snapshots.slots
    }

    /// Whether this is a live reader. Its rows change with no commit of its own, so it keeps none in
    /// memory, and remembers nothing about them.
    #[inline]
    pub fn is_live(&self) -> bool {
        self.storage.as_ref().is_some_and(Storage::is_live)
    }

    /// `Some` in a member of a replicated group. Without that feature, no call pays for asking.
    #[inline(always)]
    pub fn leadership(&self) -> Option<&Leadership> {
        self.leadership.as_deref().filter(|_| cfg!(feature = "replication"))
    }

    /// Whether a task has needed the [`workers`](Self::workers), as its commits to a log do.
    #[inline]
    pub fn has_workers(&self) -> bool {
        self.workers.get().is_some()
    }

    /// Every commit up to this one is in the data files.
    pub fn checkpointed(&self) -> Timestamp {
        self.storage.as_ref().map_or(Timestamp::ZERO, Storage::checkpointed)
    }

    pub fn workers(&self) -> &Workers {
        self.workers.get_or_init(|| Box::new(Workers::new(self.directory_id())))
    }

    pub fn directory_id(&self) -> DirectoryId {
        self.storage.as_ref().map(Storage::directory_id).unwrap_or_default()
    }

    pub fn find_table<'a>(&self, name: &str, lock: impl Locking<'a>) -> Result<Option<Arc<Table>>> {
        self.check_usable()?;
        check_name("table", name).and_then(|()| self.catalog.find(name, lock))
    }

    /// The generation of `table` that the last commit left.
    pub fn newest_generation<'a>(
        &self,
        table: &Arc<Table>,
        lock: impl Locking<'a>,
    ) -> Result<Arc<Table>> {
        let mut table = Arc::clone(table);
        loop {
            catalog::wait_if(table.is_being_cleared(), &lock)?;
            let Some(successor) = table.successor() else { return Ok(table) };
            table = Arc::clone(&successor);
        }
    }

    /// A word that changes when a table is dropped or the database is closed. One load of it tells
    /// a scan that neither has happened since it read ahead.
    #[inline]
    pub fn status(&self) -> u64 {
        self.status.load(Ordering::Acquire)
    }

    pub fn note_table_dropped(&self) {
        self.status.fetch_add(CLOSED << 1, Ordering::AcqRel);
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.status() & CLOSED != 0
    }

    /// Refuses new calls, and wakes every lock waiter.
    pub fn mark_closed(&self) {
        self.status.fetch_or(CLOSED, Ordering::AcqRel);
        self.locks.close();
        self.leadership().inspect(|leadership| leadership.close());
        self.workers.get().inspect(|workers| workers.stop());
    }

    /// Empties the detector's history after closing. A predicate in it may hold a handle to the
    /// database, and that cycle of references would never be freed.
    #[inline]
    pub fn forget_history_if_closed(&self) {
        if let Some(detector) = self.detector.as_ref().filter(|_| self.is_closed()) {
            detector.expire(Timestamp::MAX);
        }
    }

    /// Fails as [`check_caller`](Self::check_caller) does, and once the database is closed.
    #[inline]
    pub fn check_usable(&self) -> Result<()> {
        self.check_caller()?;
        if self.is_closed() { Err(closed()) } else { Ok(()) }
    }

    /// Fails inside a `range_where` predicate, and in a forked child.
    #[inline]
    pub fn check_caller(&self) -> Result<()> {
        if foreign::is_in_predicate() {
            let message =
                "a `range_where` predicate must not call the database; capture what it needs";
            return Err(error::new(ErrorKind::IllegalState, message));
        }
        if self.process.is_current() { Ok(()) } else { Err(fork::in_child()) }
    }
}

/// Checks the name of a table, an index or a sequence, which `what` says.
pub(crate) fn check_name(what: &str, name: &str) -> Result<()> {
    if name.len() <= MAX_TABLE_NAME_BYTES {
        return Ok(());
    }
    let (name, limit) = (Quoted(name.as_bytes()), MAX_TABLE_NAME_BYTES);
    let message = format!("the {what} name {name} is longer than the limit of {limit} bytes");
    Err(error::new(ErrorKind::TooLarge, message))
}

pub(crate) fn closed() -> Error {
    error::new(ErrorKind::Closed, "the database was closed, or its last handle was dropped")
}
