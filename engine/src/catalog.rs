//! The catalog: the tables of an open database, by name and by id.
//!
//! # Invariants
//!
//! 1. The [`CatalogLock`] is held from before a change is logged until the maps show it.
//! 2. A table is marked as dropped before its drop is logged, so that nobody reads it as empty once
//!    its files have gone. The mark is taken back if the drop fails.
//! 3. So whoever finds a marked table waits for the lock, and looks again. That also makes a
//!    commit's several changes appear at once.
//! 4. While a snapshot is older than a transaction's drop of a name, that name is in
//!    `recent_drops`, and any table that has it since is hidden from such snapshots. They would see
//!    it as empty, and the rows that the transaction moved nowhere at all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::DashMap;
use pentimento_base::sync::Mutex;
use pentimento_base::wait::{QueuedGuard, QueuedMutex};
use pentimento_base::{DatabaseId, TableId, Timestamp};
use pentimento_storage::{Batch, Storage};

use crate::memory::{Residency, Table, TableChange};

/// By default a map asks the system how many cores there are, which slows the first opening.
const SHARDS: usize = 8;

pub(crate) struct Catalog {
    database: DatabaseId,
    by_name: DashMap<Box<str>, Arc<Table>>,
    by_id: DashMap<TableId, Arc<Table>>,
    last_id: AtomicU64,
    changing: QueuedMutex<()>,
    recent_drops: Mutex<BTreeMap<Box<str>, Timestamp>>,
}

/// The right to change the catalog.
pub(crate) type CatalogLock<'a> = QueuedGuard<'a, ()>;

impl Catalog {
    pub fn new(database: DatabaseId, storage: Option<&Storage>) -> Self {
        let (by_name, by_id) =
            (DashMap::with_shard_amount(SHARDS), DashMap::with_shard_amount(SHARDS));
        let (last_id, changing, recent_drops) = Default::default();
        let catalog = Self { database, by_name, by_id, last_id, changing, recent_drops };
        if let Some(storage) = storage {
            let (listed, files) = (storage.tables(), storage.files());
            catalog.last_id.store(listed.last_id, Ordering::Relaxed);
            for (id, name) in listed.tables {
                let residency =
                    if files.has_table(id) { Residency::Partial } else { Residency::Resident };
                catalog.insert(&Table::new(id, &name, database, residency));
            }
        }
        catalog
    }

    pub fn lock(&self) -> CatalogLock<'_> {
        self.changing.lock()
    }

    /// The table of this name. The caller must not hold the lock.
    pub fn find(&self, name: &str) -> Option<Arc<Table>> {
        match self.by_name.get(name).map(|table| Arc::clone(&table)) {
            Some(table) if table.is_dropped() => self.find_locked(name, &self.lock()),
            found => found,
        }
    }

    pub fn find_locked(&self, name: &str, _: &CatalogLock) -> Option<Arc<Table>> {
        self.by_name.get(name).map(|table| Arc::clone(&table))
    }

    pub fn find_by_id(&self, id: TableId) -> Option<Arc<Table>> {
        self.by_id.get(&id).map(|table| Arc::clone(&table))
    }

    /// The tables, oldest first. Some may be in the middle of being dropped.
    pub fn tables(&self) -> Vec<Arc<Table>> {
        let mut tables: Vec<_> = self.by_id.iter().map(|table| Arc::clone(&table)).collect();
        tables.sort_unstable_by_key(|table| table.id);
        tables
    }

    /// The tables' names at one moment, sorted.
    pub fn names(&self) -> Vec<String> {
        let list = || {
            // `apply` holds this mutex throughout, so the maps stand still.
            let _no_changes = self.recent_drops.lock();
            self.tables()
        };
        let mut tables = list();
        if tables.iter().any(|table| table.is_dropped()) {
            let _lock = self.lock();
            tables = list();
        }
        tables.sort_unstable_by(|a, b| a.name().cmp(b.name()));
        tables.iter().map(|table| table.name().to_owned()).collect()
    }

    /// An empty table that is not in the catalog yet. Its id is spent, even if it never is.
    pub fn new_table(&self, name: &str) -> Arc<Table> {
        let id = TableId(self.last_id.fetch_add(1, Ordering::Relaxed) + 1);
        Table::new(id, name, self.database, Residency::Resident)
    }

    fn insert(&self, table: &Arc<Table>) {
        self.by_id.insert(table.id, Arc::clone(table));
        self.by_name.insert(table.name().into(), Arc::clone(table));
    }

    /// Shows the changes of a published commit, giving each dropped table to `discard` just before
    /// it leaves. A transaction passes its `commit`, for invariant 4.
    pub fn apply(
        &self,
        _: CatalogLock,
        changes: &[TableChange],
        commit: Option<Timestamp>,
        discard: impl Fn(&Arc<Table>),
    ) {
        let mut recent_drops = self.recent_drops.lock();
        // A transaction creates a table only after it has dropped one of that name.
        let names = changes.iter().map(|change| change.table().name());
        recent_drops.extend(names.filter_map(|name| Some((name.into(), commit?))));
        // The new tables go in first, so that a name which is reused is never missing.
        for table in changes.iter().filter_map(TableChange::created) {
            table.set_recent(recent_drops.get(table.name()).copied());
            self.insert(table);
        }
        for table in changes.iter().filter(|it| it.created().is_none()).map(TableChange::table) {
            discard(table);
            self.by_id.remove(&table.id);
            self.by_name.remove_if(table.name(), |_, listed| listed.id == table.id);
        }
    }

    /// When a transaction last dropped a table of this name, if a snapshot may be older.
    pub fn dropped_at(&self, name: &str) -> Option<Timestamp> {
        self.recent_drops.lock().get(name).copied()
    }

    /// Forgets the drops that the `oldest` snapshot sees. Returns whether any are left.
    pub fn forget_drops_through(&self, oldest: Timestamp) -> bool {
        let mut drops = self.recent_drops.lock();
        for (name, _) in drops.extract_if(.., |_, commit| *commit <= oldest) {
            let table = self.by_name.get(&name).map(|table| Arc::clone(&table));
            table.inspect(|table| table.set_recent(None));
        }
        !drops.is_empty()
    }
}

/// Adds a change to the log record of its commit.
pub(crate) fn log_change(change: &TableChange, batch: &mut Batch) {
    match change {
        TableChange::Create(table) => batch.create_table(table.id, table.name()),
        TableChange::Drop(table) => batch.drop_table(table.id),
    }
}
