//! A table: its records, its range locks, and whether all of it is in memory.
//!
//! # Invariants
//!
//! 1. While a table is not [`Partial`](Residency::Partial), memory has every version that any
//!    snapshot can see, and reads never look at the data files.
//! 2. In a partial table, a key with no record, or with no version old enough, may be in the files.
//! 3. A resident table's tombstones may be removed before they are checkpointed, since no read
//!    would find the older values that they hide in the files. So a table becomes partial in two
//!    steps. It starts to spill, which keeps its new tombstones, and then waits for a checkpoint.

use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use arc_swap::{ArcSwap, ArcSwapOption};
use pentimento_base::error::{KeyFormat, Quoted, ShownKey};
use pentimento_base::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use pentimento_base::{DatabaseId, TableId, Timestamp};
use pentimento_isolation::locks::TableLocks;

use super::definition::Definition;
use super::rows::Rows;

// In `Table::flags`.
const DROPPED: u8 = 1;
/// A transaction that has the whole table locked will drop or clear it if it commits.
const DROP_PENDING: u8 = 2;
/// It took the place of one that was dropped or cleared, and an older snapshot may still be open.
const RECENT: u8 = 4;
/// The database is closed, and the table's records are being freed.
const CLOSED: u8 = 8;
/// A commit has put a new generation in its place, or is doing so.
const CLEARED: u8 = 16;
/// It has secondary indexes. Only writes heed this flag.
const INDEXED: u8 = 32;
/// `Table::cleared` is set. Going by this flag puts that hand-over where loom can check it.
const HANDED_OVER: u8 = 64;

/// How much of a table is in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Residency {
    /// All of it is.
    Resident,
    /// All of it still is, between the two steps of invariant 3.
    Spilling,
    /// Its records may be evicted.
    Partial,
}

/// A residency, and how many changes came before it. Equal readings have no change between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ResidencyReading(u64);

impl ResidencyReading {
    #[inline]
    pub fn is(self, residency: Residency) -> bool {
        self.0 % 4 == residency as u64
    }
}

/// One generation of a table of an open database. Each `clear` starts another.
pub struct Table {
    pub(crate) id: TableId,
    /// The id of its first generation, on whichever member of a replicated group made that.
    pub(crate) first_id: TableId,
    pub(crate) rows: Rows,
    pub(crate) locks: Arc<TableLocks>,
    flags: AtomicU8,
    pub(crate) definition: Arc<Definition>,
    /// The tables that hold the entries of its indexes. They change under the catalog's lock.
    indexes: ArcSwapOption<Vec<Arc<Table>>>,
    /// While `RECENT` is set, the commit that dropped or cleared the table before it.
    replaced_at: AtomicU64,
    /// Once it has been cleared: when, and where to find the newest generation.
    cleared: OnceLock<(Timestamp, Arc<ArcSwap<Table>>)>,
    /// Where earlier generations find this one. It is weak, as that place refers to this table.
    found_through: OnceLock<Weak<ArcSwap<Table>>>,
    residency: AtomicU64,
    /// A table with no rows, whose exclusive locks are this table's update locks.
    update_locks: OnceLock<Arc<Table>>,
    /// How many more locking scans are to take an update lock first.
    pub(crate) scans_wanting_update_locks: std::sync::atomic::AtomicU8,
    /// How many threads are pausing before they ask for one of its update locks.
    pub(crate) pausing_threads: std::sync::atomic::AtomicU32,
}

impl Table {
    pub(crate) fn new(
        id: TableId,
        first_id: TableId,
        name: &str,
        database: DatabaseId,
        residency: Residency,
        definition: Arc<Definition>,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            first_id,
            rows: Rows::new(database),
            locks: Arc::new(TableLocks::new(name)),
            flags: AtomicU8::new(0),
            definition,
            indexes: ArcSwapOption::empty(),
            replaced_at: AtomicU64::new(0),
            cleared: OnceLock::new(),
            found_through: OnceLock::new(),
            residency: AtomicU64::new(residency as u64),
            update_locks: OnceLock::new(),
            scans_wanting_update_locks: Default::default(),
            pausing_threads: Default::default(),
        })
    }

    /// The table's name.
    pub fn name(&self) -> Arc<str> {
        self.successor().map_or_else(|| self.locks.name(), |newest| newest.locks.name())
    }

    /// Renames the table in messages, and its indexes with it.
    pub(crate) fn set_name(&self, name: &str) {
        self.locks.set_name(name);
        self.update_locks.get().inspect(|twin| twin.set_name(name));
        for index in self.indexes() {
            index.set_name(&format!("{name}.{}", index.definition.as_index().name));
        }
    }

    /// The recorded shape.
    pub fn shape(&self) -> Option<&str> {
        self.definition.shape.get().map(|shape| &**shape)
    }

    pub(crate) fn indexes(&self) -> Vec<Arc<Table>> {
        self.indexes.load().as_deref().cloned().unwrap_or_default()
    }

    pub(crate) fn add_index(&self, index: Arc<Table>) {
        index.set_name(&format!("{}.{}", self.name(), index.definition.as_index().name));
        self.set_indexes(self.indexes().into_iter().chain([index]).collect());
    }

    pub(crate) fn remove_index(&self, index: &Table) {
        self.set_indexes(self.indexes().into_iter().filter(|it| it.id != index.id).collect());
    }

    fn set_indexes(&self, indexes: Vec<Arc<Table>>) {
        let has_any = !indexes.is_empty();
        self.indexes.store(Some(Arc::new(indexes)));
        self.set_flag(INDEXED, has_any);
    }

    /// Makes `new` the newest generation, for this one's handles and those of all before it.
    pub(crate) fn hand_over(&self, new: &Arc<Table>, commit: Timestamp) {
        let shared = self.found_through.get().and_then(Weak::upgrade);
        let newest = shared.unwrap_or_else(|| Arc::new(ArcSwap::new(Arc::clone(new))));
        new.found_through.get_or_init(|| Arc::downgrade(&newest));
        newest.store(Arc::clone(new));
        self.cleared.get_or_init(|| (commit, newest));
        self.set_flag(HANDED_OVER, true);
    }

    #[inline]
    fn cleared(&self) -> Option<&(Timestamp, Arc<ArcSwap<Table>>)> {
        self.cleared.get().filter(|_| self.flags.load(Ordering::Acquire) & HANDED_OVER != 0)
    }

    /// The commit that cleared this generation.
    pub(crate) fn cleared_at(&self) -> Option<Timestamp> {
        self.cleared().map(|(commit, _)| *commit)
    }

    /// The newest generation, if this one has been cleared.
    #[inline]
    pub(crate) fn successor(&self) -> Option<arc_swap::Guard<Arc<Table>>> {
        self.cleared().map(|(_, newest)| newest.load())
    }

    /// Whether it was cleared, and has then been dropped because no snapshot reads it.
    pub(crate) fn is_reclaimed(&self) -> bool {
        self.is_dropped() && self.cleared().is_some()
    }

    /// Whether a commit is clearing it at this moment.
    pub(crate) fn is_being_cleared(&self) -> bool {
        self.flags.load(Ordering::Acquire) & (CLEARED | HANDED_OVER) == CLEARED
    }

    pub(crate) fn set_cleared(&self, cleared: bool) {
        self.set_flag(CLEARED, cleared);
    }

    /// Says how messages are to show its keys, unless that has been said.
    pub fn show_keys_with(&self, format: KeyFormat) {
        self.locks.set_key_format(format);
        self.successor().inspect(|newest| newest.locks.set_key_format(format));
    }

    /// Shows one of its keys in a message.
    pub fn show_key<'a>(&self, key: &'a [u8]) -> ShownKey<'a> {
        ShownKey(self.locks.key_format(), key)
    }

    pub(crate) fn update_locks(&self) -> &Arc<Table> {
        self.update_locks.get_or_init(|| {
            let (name, database) = (self.name(), self.rows.database());
            let twin = Self::new(
                self.id,
                self.first_id,
                &name,
                database,
                Residency::Resident,
                Arc::default(),
            );
            self.locks.key_format().inspect(|&format| twin.show_keys_with(format));
            twin
        })
    }

    /// Whether every transaction may use it: it is not dropped or cleared, about to be, or too new
    /// for some.
    #[inline]
    pub(crate) fn is_usable_by_all(&self) -> bool {
        self.flags.load(Ordering::Acquire) & !INDEXED == 0
    }

    /// Whether it is [usable by all](Self::is_usable_by_all), and has no index.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        self.flags.load(Ordering::Acquire) == 0
    }

    pub(crate) fn has_indexes(&self) -> bool {
        self.flags.load(Ordering::Acquire) & INDEXED != 0
    }

    #[inline]
    pub(crate) fn is_dropped(&self) -> bool {
        self.flags.load(Ordering::Acquire) & DROPPED != 0
    }

    #[inline]
    pub(crate) fn has_drop_pending(&self) -> bool {
        self.flags.load(Ordering::Acquire) & DROP_PENDING != 0
    }

    pub(crate) fn set_dropped(&self, dropped: bool) {
        self.set_flag(DROPPED, dropped);
    }

    pub(crate) fn set_closed(&self) {
        self.set_flag(CLOSED, true);
    }

    pub(crate) fn set_drop_pending(&self, pending: bool) {
        self.set_flag(DROP_PENDING, pending);
    }

    pub(crate) fn replaced_at(&self) -> Timestamp {
        Timestamp(self.replaced_at.load(Ordering::Relaxed))
    }

    pub(crate) fn set_recent(&self, replaced_at: Option<Timestamp>) {
        self.replaced_at.store(replaced_at.unwrap_or_default().0, Ordering::Relaxed);
        self.set_flag(RECENT, replaced_at.is_some());
    }

    fn set_flag(&self, flag: u8, is_set: bool) {
        match is_set {
            true => self.flags.fetch_or(flag, Ordering::Release),
            false => self.flags.fetch_and(!flag, Ordering::Release),
        };
    }

    #[inline]
    pub(crate) fn residency(&self) -> ResidencyReading {
        ResidencyReading(self.residency.load(Ordering::Acquire))
    }

    #[inline]
    pub(crate) fn is_partial(&self) -> bool {
        self.residency().is(Residency::Partial)
    }

    /// Only the holder of the maintenance mutex calls this.
    pub(crate) fn set_residency(&self, residency: Residency) {
        let changes = self.residency().0 / 4 + 1;
        self.residency.store(changes * 4 + residency as u64, Ordering::Release);
    }
}

/// A key of a table, whether or not it has a row. `Display` names both, for messages.
///
/// The hot paths pass it by reference. Copying one just after it was built stalls the processor.
#[derive(Clone, Copy)]
pub(crate) struct TableKey<'a> {
    pub table: &'a Arc<Table>,
    pub key: &'a [u8],
}

impl fmt::Display for TableKey<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (key, name) = (self.table.show_key(self.key), self.table.name());
        write!(f, "key {key} of table {}", Quoted(name.as_bytes()))
    }
}
