//! A table: its records, its range locks, and whether all of it is in memory.
//!
//! # Invariants
//!
//! 1. While a table is whole, memory has every version that any snapshot can see, and reads never
//!    look at the data files. Its tombstones may then go before they are checkpointed.
//! 2. Otherwise a chain that runs out, or a key with no record, means "ask the files".
//! 3. So a table stops being whole in two steps: tombstones are kept from then on, and once the
//!    earlier ones are checkpointed, eviction may begin.
//! 4. A miss in memory is trusted only if the residency was the same before and after it.

use std::sync::Arc;

use pentimento_base::error::{KeyFormat, ShownKey};
use pentimento_base::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use pentimento_base::{TableId, Timestamp};
use pentimento_isolation::locks::TableLocks;
use pentimento_storage::Batch;

use crate::memory::Rows;

// In `Table::flags`.
const DROPPED: u8 = 1;
/// A transaction that has the whole table locked will drop it if it commits.
const DROP_PENDING: u8 = 2;
/// A transaction dropped a table of its name, and a snapshot from before that may still be open.
const RECENT: u8 = 4;

/// How much of a table is in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Whole,
    /// Still whole, between the two steps of invariant 3.
    Spilling,
    Partial,
}

/// A phase, and how many changes of phase came before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Residency(u64);

impl Residency {
    #[inline]
    pub fn is(self, phase: Phase) -> bool {
        self.0 % 4 == phase as u64
    }
}

/// A table of an open database.
pub struct Table {
    pub(crate) id: TableId,
    /// Which open database it belongs to.
    pub(crate) engine_id: pentimento_base::DatabaseId,
    pub(crate) rows: Rows,
    pub(crate) locks: Arc<TableLocks>,
    flags: AtomicU8,
    /// The commit that dropped that table, or zero.
    replaced_at: AtomicU64,
    residency: AtomicU64,
}

impl Table {
    pub(crate) fn new(
        id: TableId,
        name: &str,
        engine_id: pentimento_base::DatabaseId,
        phase: Phase,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            engine_id,
            rows: Rows::new(),
            locks: Arc::new(TableLocks::new(name)),
            flags: AtomicU8::new(0),
            replaced_at: AtomicU64::new(0),
            residency: AtomicU64::new(phase as u64),
        })
    }

    /// The table's name.
    pub fn name(&self) -> &str {
        self.locks.name()
    }

    /// Says how messages are to show its keys, unless that has been said.
    pub fn show_keys_with(&self, format: KeyFormat) {
        self.locks.set_key_format(format);
    }

    /// Shows one of its keys in a message.
    pub fn show_key<'a>(&self, key: &'a [u8]) -> ShownKey<'a> {
        ShownKey(self.locks.key_format(), key)
    }

    /// Whether it is there for every transaction: not dropped, about to be, or too new for some.
    #[inline]
    pub(crate) fn is_settled(&self) -> bool {
        self.flags.load(Ordering::Acquire) == 0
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
    pub(crate) fn residency(&self) -> Residency {
        Residency(self.residency.load(Ordering::Acquire))
    }

    #[inline]
    pub(crate) fn is_partial(&self) -> bool {
        self.residency().is(Phase::Partial)
    }

    /// Only for the holder of the maintenance mutex.
    pub(crate) fn enter(&self, phase: Phase) {
        let changes = self.residency().0 / 4 + 1;
        self.residency.store(changes * 4 + phase as u64, Ordering::Release);
    }
}

/// A change to the catalog that is still to be committed.
pub(crate) enum TableChange {
    Create(Arc<Table>),
    Drop(Arc<Table>),
}

impl TableChange {
    pub fn table(&self) -> &Arc<Table> {
        let (Self::Create(table) | Self::Drop(table)) = self;
        table
    }

    pub fn created(&self) -> Option<&Arc<Table>> {
        matches!(self, Self::Create(_)).then(|| self.table())
    }

    pub fn log_in(&self, batch: &mut Batch) {
        match self {
            Self::Create(table) => batch.create_table(table.id, table.name()),
            Self::Drop(table) => batch.drop_table(table.id),
        }
    }

    /// For a drop: marks the table, or takes the mark back.
    pub fn set_dropped(&self, dropped: bool) {
        if let Self::Drop(table) = self {
            table.set_dropped(dropped);
        }
    }
}
