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

use pentimento_isolation::TableId;
use pentimento_isolation::locks::TableLocks;
use pentimento_sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crate::memory::Rows;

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
    pub(crate) engine_id: u64,
    pub(crate) rows: Rows,
    pub(crate) locks: Arc<TableLocks>,
    dropped: AtomicBool,
    residency: AtomicU64,
}

impl Table {
    pub(crate) fn new(id: TableId, name: &str, engine_id: u64, phase: Phase) -> Arc<Self> {
        Arc::new(Self {
            id,
            engine_id,
            rows: Rows::new(),
            locks: Arc::new(TableLocks::new(name)),
            dropped: AtomicBool::new(false),
            residency: AtomicU64::new(phase as u64),
        })
    }

    /// The table's name.
    pub fn name(&self) -> &str {
        self.locks.name()
    }

    #[inline]
    pub(crate) fn is_dropped(&self) -> bool {
        self.dropped.load(Ordering::Acquire)
    }

    pub(crate) fn set_dropped(&self, dropped: bool) {
        self.dropped.store(dropped, Ordering::Release);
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
