//! What the handles, transactions and background thread of one open database share.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use pentimento_isolation::detector::Detector;
use pentimento_isolation::locks::LockManager;
use pentimento_isolation::{SerializableMode, TableId, Timestamp, predicate};
use pentimento_sync::atomic::{AtomicU64, Ordering};
use pentimento_sync::{CachePadded, Mutex};

use crate::error::{self, ErrorKind, Quoted, Result};
use crate::maintenance::Maintenance;
use crate::memory::{Epoch, RowHandle};
use crate::options::{DbOptions, MAX_TABLE_NAME_BYTES};
use crate::snapshots::Snapshots;
use crate::stats::Aborts;
use crate::storage::{Storage, StorageOptions};
use crate::table::{Phase, Table};

/// In `Engine::disruptions`.
const CLOSED: u64 = 1;

pub(crate) struct Engine {
    /// Tells this database's tables and savepoints from another's.
    pub id: u64,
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
    tables: Mutex<BTreeMap<Box<str>, Arc<Table>>>,
    /// Held while a table is created or dropped, which waits for the log. Counts the tables made.
    changing_tables: Mutex<u64>,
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
        };
        let (clock, surveyed) = (Arc::clone(&snapshots.clock), Arc::clone(&snapshots));
        let storage =
            Storage::open(dir, storage_options, clock, Box::new(move || surveyed.horizon()))?;
        Ok(Self::new(options, snapshots, Some(storage)))
    }

    fn new(options: DbOptions, snapshots: Arc<Snapshots>, storage: Option<Storage>) -> Self {
        static OPENED: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        let id = OPENED.fetch_add(1, Ordering::Relaxed);
        let mut tables = BTreeMap::new();
        if let Some(storage) = &storage {
            let files = storage.files();
            for (table, name) in storage.tables() {
                let phase = if files.has_table(table) { Phase::Partial } else { Phase::Whole };
                tables.insert(name.as_str().into(), Table::new(table, &name, id, phase));
            }
        }
        let detector = (options.serializable == SerializableMode::Detector)
            .then(|| Detector::new((options.memory_budget / 16).clamp(64 << 10, 32 << 20)));
        let locks = LockManager::default();
        Self {
            id,
            maintenance: Maintenance::new(snapshots.slots.claim(&locks).id),
            options,
            snapshots,
            epoch: Epoch::default(),
            locks,
            detector,
            storage,
            last_tx_number: CachePadded::default(),
            aborts: CachePadded::default(),
            disruptions: AtomicU64::new(0),
            tables: Mutex::new(tables),
            changing_tables: Mutex::new(0),
        }
    }

    #[inline]
    pub fn disruptions(&self) -> u64 {
        self.disruptions.load(Ordering::Acquire)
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
        check_outside_predicate()?;
        if self.is_closed() { Err(closed()) } else { Ok(()) }
    }

    /// Every commit up to this one is in the data files.
    pub fn checkpointed(&self) -> Timestamp {
        self.storage.as_ref().map_or(Timestamp::ZERO, Storage::checkpointed)
    }

    pub fn find_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        match self.listed_table(name)? {
            Some(table) if table.is_dropped() => {
                // Its drop is waiting for the log, and may yet fail.
                let _changing = self.changing_tables.lock();
                self.listed_table(name)
            }
            found => Ok(found),
        }
    }

    fn listed_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        self.check_usable()?;
        if name.len() > MAX_TABLE_NAME_BYTES {
            let (name, limit) = (Quoted(name.as_bytes()), MAX_TABLE_NAME_BYTES);
            let message =
                format!("the table name {name} is longer than the limit of {limit} bytes");
            return Err(error::new(ErrorKind::TooLarge, message));
        }
        Ok(self.tables.lock().get(name).cloned())
    }

    /// In the order of their names.
    pub fn tables(&self) -> Vec<Arc<Table>> {
        self.tables.lock().values().cloned().collect()
    }

    pub fn table_with_id(&self, id: TableId) -> Option<Arc<Table>> {
        self.tables.lock().values().find(|table| table.id == id).cloned()
    }

    pub fn find_or_create_table(&self, name: &str) -> Result<Arc<Table>> {
        if let Some(table) = self.find_table(name)? {
            return Ok(table);
        }
        self.check_writable("create", name)?;
        let mut created = self.changing_tables.lock();
        if let Some(table) = self.listed_table(name)? {
            return Ok(table);
        }
        *created += 1;
        let id = match &self.storage {
            Some(storage) => storage.create_table(name, self.options.durability)?,
            None => TableId(*created),
        };
        let table = Table::new(id, name, self.id, Phase::Whole);
        self.tables.lock().insert(name.into(), Arc::clone(&table));
        Ok(table)
    }

    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.check_usable()?;
        self.check_writable("drop", name)?;
        let changing = self.changing_tables.lock();
        let Some(table) = self.listed_table(name)? else { return Ok(false) };
        // First, so that nobody reads the table as empty once its files have gone.
        table.set_dropped(true);
        if let Some(storage) = &self.storage {
            let logged = storage.drop_table(table.id, self.options.durability);
            logged.inspect_err(|_| table.set_dropped(false))?;
        }
        self.tables.lock().remove(name);
        self.disruptions.fetch_add(CLOSED << 1, Ordering::AcqRel);
        drop(changing);
        self.discard_table(table);
        Ok(true)
    }

    fn check_writable(&self, verb: &str, name: &str) -> Result<()> {
        if !self.options.read_only {
            return Ok(());
        }
        let name = Quoted(name.as_bytes());
        let message = format!("cannot {verb} table {name}: the database was opened read-only");
        Err(error::new(ErrorKind::ReadOnly, message))
    }
}

/// Fails inside a `range_where` predicate.
#[inline]
pub fn check_outside_predicate() -> Result<()> {
    if !predicate::is_running() {
        return Ok(());
    }
    let message = "a `range_where` predicate must not call the database; capture what it needs";
    Err(error::new(ErrorKind::IllegalState, message))
}

pub(crate) fn closed() -> error::Error {
    error::new(ErrorKind::Closed, "the database was closed, or its last handle was dropped")
}
