//! The catalog: the tables of an open database, by name and by id.
//!
//! # Invariants
//!
//! 1. The [`CatalogLock`] is held from before a change is logged until the maps show it.
//! 2. A table is marked as dropped or cleared before that is logged, so that nobody reads it as it
//!    should no longer be. The mark is taken back if the commit fails.
//! 3. So whoever finds a marked table waits for the lock, and looks again. That also makes a
//!    commit's several changes appear at once. A rename has no table to mark under its new name, so
//!    it marks the whole catalog.
//! 4. While a snapshot is older than a transaction's drop of a name, that name is in
//!    `Recent::drops`, and any table created with it since is hidden from such snapshots. They would
//!    see it as empty, and the rows that the transaction moved nowhere at all.
//! 5. While a snapshot reads a generation that has been cleared, that stays in `by_id` and in the
//!    files, like any other table.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use dashmap::DashMap;
use pentimento_base::sync::Mutex;
use pentimento_base::wait::{QueuedGuard, QueuedMutex, Waiter};
use pentimento_base::{DatabaseId, Horizon, Result, Retention, TableId, Timestamp};
use pentimento_storage::{Batch, ListChange, ListedTable, Storage, TableKind};

use crate::memory::{Definition, Residency, Table, TableChange};

/// By default a map asks the system how many cores there are, which slows the first opening.
const SHARDS: usize = 8;
/// What messages call the table of sequences.
pub(crate) const SEQUENCES_NAME: &str = "(sequences)";

pub(crate) struct Catalog {
    database: DatabaseId,
    /// The newest generation of each table of rows.
    by_name: DashMap<Box<str>, Arc<Table>>,
    /// Every table: indexes, sequences and cleared generations too.
    by_id: DashMap<TableId, Arc<Table>>,
    sequences: OnceLock<Arc<Table>>,
    last_id: AtomicU64,
    changing: QueuedMutex<()>,
    is_renaming: AtomicBool,
    recent: Mutex<Recent>,
}

/// The changes that some snapshot may be too old to see.
#[derive(Default)]
struct Recent {
    drops: BTreeMap<Box<str>, Timestamp>,
    /// The tables that such snapshots must not read.
    tables: Vec<Arc<Table>>,
    /// The cleared generations, each by the id of the next that is kept.
    cleared: BTreeMap<TableId, Arc<Table>>,
}

/// The right to change the catalog.
pub(crate) type CatalogLock<'a> = QueuedGuard<'a, ()>;

/// A way to get that right. A thread's blocks, and a task's fails if it would have to.
pub(crate) trait Locking<'a>: Fn() -> Result<CatalogLock<'a>> {}
impl<'a, F: Fn() -> Result<CatalogLock<'a>>> Locking<'a> for F {}

/// If something `is_marked`, waits until the commit that marked it has been applied or has failed.
/// A snapshot can see that commit just before the catalog shows it.
pub(crate) fn wait_if<'a>(is_marked: bool, lock: impl Locking<'a>) -> Result<()> {
    if is_marked { lock().map(drop) } else { Ok(()) }
}

impl Catalog {
    pub fn new(database: DatabaseId, storage: Option<&Storage>) -> Self {
        let (by_name, by_id) =
            (DashMap::with_shard_amount(SHARDS), DashMap::with_shard_amount(SHARDS));
        let (sequences, last_id, changing, is_renaming, recent) = Default::default();
        let catalog =
            Self { database, by_name, by_id, sequences, last_id, changing, is_renaming, recent };
        storage.inspect(|storage| catalog.load(storage));
        catalog
    }

    fn load(&self, storage: &Storage) {
        let (listed, files) = (storage.tables(), storage.files());
        self.last_id.store(listed.last_id, Ordering::Relaxed);
        let mut tables = Vec::from_iter(&listed.tables);
        tables.sort_by_key(|(_, listed)| listed.kind != TableKind::Rows);
        for (&id, table) in tables {
            let open = || {
                let is_partial = files.has_table(id) || storage.is_live();
                let residency = if is_partial { Residency::Partial } else { Residency::Resident };
                let table = self.open_listed(id, table, residency);
                self.by_id.insert(id, Arc::clone(&table));
                table
            };
            match table.kind {
                TableKind::Rows => _ = self.by_name.insert((*table.name).into(), open()),
                TableKind::Sequences => _ = self.sequences.set(open()),
                TableKind::Index { of, is_built, .. } => {
                    let holds_rows =
                        listed.tables.get(&of).is_some_and(|it| it.kind == TableKind::Rows);
                    let Some(of) = self.find_by_id(of).filter(|_| holds_rows) else { continue };
                    let index = open();
                    is_built.then(|| index.definition.as_index().set_built(Timestamp::ZERO));
                    of.add_index(index);
                }
                TableKind::Cleared => {}
            }
        }
    }

    /// A table that the files list, and that is not in the catalog yet. An index is not built.
    pub fn open_listed(
        &self,
        id: TableId,
        listed: &ListedTable,
        residency: Residency,
    ) -> Arc<Table> {
        let (name, definition) = match listed.kind {
            TableKind::Sequences => (SEQUENCES_NAME, Arc::default()),
            TableKind::Index { is_unique, .. } => {
                (&*listed.name, Definition::of_index(&listed.name, is_unique))
            }
            TableKind::Rows | TableKind::Cleared => (&*listed.name, Arc::default()),
        };
        listed.shape.as_deref().inspect(|&shape| _ = definition.shape.set(shape.into()));
        Table::new(id, listed.first_id.unwrap_or(id), name, self.database, residency, definition)
    }

    pub fn lock(&self) -> CatalogLock<'_> {
        self.changing.lock()
    }

    /// The lock if it is free, or else a waiter that is woken when its holder is done.
    pub fn try_lock(&self) -> Result<CatalogLock<'_>, Arc<Waiter>> {
        self.changing.try_lock()
    }

    /// A thread's way to lock.
    pub fn blocking(&self) -> impl Locking<'_> {
        || Ok(self.lock())
    }

    /// Marks what these changes affect, just before they are logged, or takes the marks back.
    #[cold]
    pub fn set_marked(&self, changes: &[TableChange], is_marked: bool) {
        for change in changes {
            match change {
                TableChange::Clear { old, .. } => old.set_cleared(is_marked),
                TableChange::Rename { .. } => self.is_renaming.store(is_marked, Ordering::Release),
                _ => change.dropped().into_iter().for_each(|table| table.set_dropped(is_marked)),
            }
        }
    }

    /// The table of this name. The caller must not hold the lock.
    pub fn find<'a>(&self, name: &str, lock: impl Locking<'a>) -> Result<Option<Arc<Table>>> {
        wait_if(self.is_renaming.load(Ordering::Acquire), &lock)?;
        match self.by_name.get(name).map(|table| Arc::clone(&table)) {
            Some(table) if table.is_dropped() => Ok(self.find_locked(name, &lock()?)),
            found => Ok(found),
        }
    }

    pub fn find_locked(&self, name: &str, _: &CatalogLock) -> Option<Arc<Table>> {
        self.by_name.get(name).map(|table| Arc::clone(&table))
    }

    pub fn find_by_id(&self, id: TableId) -> Option<Arc<Table>> {
        self.by_id.get(&id).map(|table| Arc::clone(&table))
    }

    pub fn first_id_of(&self, id: TableId) -> Option<TableId> {
        self.by_id.get(&id).map(|table| table.first_id)
    }

    /// The latest generation before this one that a snapshot may need.
    pub fn generation_before(&self, table: &Table) -> Option<Arc<Table>> {
        self.recent.lock().cleared.get(&table.id).cloned()
    }

    /// The table of sequences, once any has reserved a number.
    pub fn sequences(&self) -> Option<&Arc<Table>> {
        self.sequences.get()
    }

    pub fn add_sequences(&self, table: Arc<Table>, _: CatalogLock) -> &Arc<Table> {
        self.by_id.insert(table.id, Arc::clone(&table));
        self.sequences.get_or_init(|| table)
    }

    /// The tables of every kind, oldest first. Some may be in the middle of being dropped.
    pub fn tables(&self) -> Vec<Arc<Table>> {
        let mut tables: Vec<_> = self.by_id.iter().map(|it| (*it.key(), Arc::clone(&it))).collect();
        tables.sort_unstable_by_key(|&(id, _)| id);
        tables.into_iter().map(|(_, table)| table).collect()
    }

    /// The newest generation of each table of rows.
    pub fn named_tables(&self, _: &CatalogLock) -> Vec<Arc<Table>> {
        self.by_name.iter().map(|table| Arc::clone(&table)).collect()
    }

    /// The tables' names at one moment, sorted.
    pub fn names<'a>(&self, lock: impl Locking<'a>) -> Result<Vec<String>> {
        let list = || -> Vec<_> {
            // `apply` holds this mutex throughout, so the map stands still.
            let _no_changes = self.recent.lock();
            self.by_name.iter().map(|it| (it.key().to_string(), it.is_dropped())).collect()
        };
        wait_if(self.is_renaming.load(Ordering::Acquire), &lock)?;
        let mut names = list();
        if names.iter().any(|&(_, is_dropped)| is_dropped) {
            let _lock = lock()?;
            names = list();
        }
        names.sort_unstable();
        Ok(names.into_iter().map(|(name, _)| name).collect())
    }

    /// An empty table that is not in the catalog yet. Its id is spent, even if it never is.
    pub fn new_table(&self, name: &str, definition: Arc<Definition>) -> Arc<Table> {
        let id = self.next_id();
        Table::new(id, id, name, self.database, Residency::Resident, definition)
    }

    /// As [`new_table`](Self::new_table), for one that has had the id `first_id`, here or on another
    /// member. It gets that id too if it can.
    pub fn new_table_as(
        &self,
        first_id: TableId,
        name: &str,
        definition: Arc<Definition>,
    ) -> Arc<Table> {
        self.spend_ids_up_to(first_id.0.saturating_sub(1));
        Table::new(self.next_id(), first_id, name, self.database, Residency::Resident, definition)
    }

    /// An empty table that can take the place of `old`.
    pub fn next_generation(&self, old: &Table) -> Arc<Table> {
        let new = self.new_table_as(old.first_id, &old.name(), Arc::clone(&old.definition));
        old.locks.key_format().inspect(|&format| new.show_keys_with(format));
        new
    }

    pub fn next_id(&self) -> TableId {
        TableId(self.last_id.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub fn spend_ids_up_to(&self, last: u64) {
        self.last_id.fetch_max(last, Ordering::Relaxed);
    }

    /// Lets maintenance find a table that is being filled before it is created, or no longer is.
    pub fn set_staged(&self, table: &Arc<Table>, is_staged: bool) {
        match is_staged {
            true => _ = self.by_id.insert(table.id, Arc::clone(table)),
            false => _ = self.by_id.remove(&table.id),
        }
    }

    /// Shows the changes of a published commit, giving each dropped table to `discard` just before
    /// it leaves. A transaction passes its `commit`, for invariants 4 and 5.
    pub fn apply(
        &self,
        _: CatalogLock,
        changes: &[TableChange],
        commit: Option<Timestamp>,
        discard: impl Fn(&Arc<Table>),
    ) {
        let mut recent = self.recent.lock();
        let vacated = changes.iter().filter_map(TableChange::vacated_name);
        recent.drops.extend(vacated.filter_map(|name| Some((name.into(), commit?))));
        // Each name changes once, at the end, so that one which is reused is never missing.
        let mut names = BTreeMap::<Arc<str>, Option<&Arc<Table>>>::new();
        for change in changes {
            names.extend(change.vacated_name().map(|name| (name.into(), None)));
            match change {
                TableChange::Create(table) => {
                    // A staged table's rows are older than this commit, but must appear with it.
                    let staged_until = commit.filter(|_| self.by_id.contains_key(&table.id));
                    let dropped_at = recent.drops.get(&*table.name()).copied();
                    self.add(&mut recent, table, staged_until.or(dropped_at));
                    names.insert(table.name(), Some(table));
                }
                TableChange::Rename { table, to, .. } => {
                    table.set_name(to);
                    names.insert(table.name(), Some(table));
                }
                TableChange::Clear { old, new } => {
                    new.set_name(&old.name());
                    self.add(&mut recent, new, commit);
                    recent.cleared.insert(new.id, Arc::clone(old));
                    old.hand_over(new, commit.expect("only a transaction clears"));
                    names.extend(new.definition.index.is_none().then(|| (new.name(), Some(new))));
                }
                TableChange::CreateIndex { of, index } => {
                    self.add(&mut recent, index, None);
                    of.add_index(Arc::clone(index));
                }
                TableChange::DropIndex { of, index } => of.remove_index(index),
                TableChange::Drop { .. } => {}
            }
        }
        for (name, table) in names.iter().filter_map(|(name, table)| Some((name, (*table)?))) {
            self.by_name.insert((**name).into(), Arc::clone(table));
        }
        for table in changes.iter().filter_map(TableChange::dropped) {
            discard(table);
            self.by_id.remove(&table.id);
        }
        for (name, _) in names.iter().filter(|(_, table)| table.is_none()) {
            self.by_name.remove(&**name);
        }
        self.is_renaming.store(false, Ordering::Release);
    }

    /// Adds a table, which snapshots older than `replaced_at` must not read.
    fn add(&self, recent: &mut Recent, table: &Arc<Table>, replaced_at: Option<Timestamp>) {
        table.set_recent(replaced_at);
        recent.tables.extend(replaced_at.map(|_| Arc::clone(table)));
        self.by_id.insert(table.id, Arc::clone(table));
    }

    /// When a transaction last left this name without a table, if a snapshot may be older.
    pub fn dropped_at(&self, name: &str) -> Option<Timestamp> {
        self.recent.lock().drops.get(name).copied()
    }

    /// Whether [`forget_changes`](Self::forget_changes) has any left to forget.
    pub fn has_recent_changes(&self) -> bool {
        let recent = self.recent.lock();
        !(recent.drops.is_empty() && recent.tables.is_empty() && recent.cleared.is_empty())
    }

    /// Forgets the changes that every snapshot sees. Returns the cleared generations that no snapshot
    /// reads any more, marked as dropped.
    pub fn forget_changes(&self, horizon: &Horizon) -> Vec<Arc<Table>> {
        let (Recent { drops, tables, cleared }, oldest) =
            (&mut *self.recent.lock(), horizon.oldest());
        drops.retain(|_, commit| *commit > oldest);
        // A generation is kept by the same rule as a version of a row.
        let is_unread = |old: &Table| {
            old.cleared_at().map(|at| horizon.retain_replaced(old.replaced_at(), at))
                == Some(Retention::Obsolete)
        };
        let (mut unread, mut in_order) = (Vec::new(), Vec::from_iter(std::mem::take(cleared)));
        in_order.sort_by_key(|(_, old)| old.cleared_at());
        for (successor, old) in in_order {
            if !is_unread(&old) {
                cleared.insert(successor, old);
                continue;
            }
            // The generation before this one has had its turn.
            cleared.remove(&old.id).map(|older| cleared.insert(successor, older));
            old.set_dropped(true);
            self.by_id.remove(&old.id);
            unread.push(old);
        }
        for table in tables.extract_if(.., |it| it.replaced_at() <= oldest || it.is_reclaimed()) {
            table.set_recent(None);
        }
        unread
    }
}

/// Adds a change to the log record of its commit.
pub(crate) fn log_change(change: &TableChange, batch: &mut Batch) {
    let table = change.table();
    match change {
        TableChange::Create(_) => batch.change(table.id, ListChange::Create(&table.name())),
        TableChange::CreateIndex { of, .. } => {
            let index = table.definition.as_index();
            let (of, name, is_unique) = (of.id, &*index.name, index.is_unique);
            batch.change(table.id, ListChange::CreateIndex { of, name, is_unique });
        }
        TableChange::Drop { .. } | TableChange::DropIndex { .. } => {
            return batch.change(table.id, ListChange::Drop);
        }
        TableChange::Rename { to, .. } => return batch.change(table.id, ListChange::Rename(to)),
        TableChange::Clear { new, .. } => return batch.change(table.id, ListChange::Clear(new.id)),
    }
    if table.first_id != table.id {
        batch.change(table.id, ListChange::SetFirstId(table.first_id));
    }
    if let Some(shape) = table.definition.shape.get() {
        batch.change(table.id, ListChange::SetShape(shape));
    }
}

impl Drop for Catalog {
    /// Frees the tables in the order in which they were made, which misses the caches far less.
    fn drop(&mut self) {
        let tables = self.tables();
        self.by_name.clear();
        self.by_id.clear();
        drop(tables);
    }
}
