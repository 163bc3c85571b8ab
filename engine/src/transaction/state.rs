//! The private state of a transaction. It outlives the transaction, whose successor reuses its
//! buffers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pentimento_base::sync::atomic::{AtomicU64, Ordering};
use pentimento_base::{Age, Durability, Error, TableId, Timestamp};
use pentimento_isolation::ReadRule;
use pentimento_isolation::detector::{ReadOnlyTx, ReadWriteSet};
use pentimento_isolation::locks::HeldLocks;
use pentimento_storage::Batch;

use super::savepoint::SavedPoint;
use crate::maintenance::Leftovers;
use crate::memory::RowHandle;
use crate::table::{Table, TableChange};

/// What is settled at `begin`.
#[derive(Default)]
pub(crate) struct Terms {
    pub number: u64,
    pub age: Age,
    pub rule: ReadRule,
    pub read_only: bool,
    /// `Timestamp::MAX` if the rule keeps none.
    pub snapshot: Timestamp,
    pub deadline: Option<Instant>,
    pub lock_timeout: Duration,
    pub durability: Durability,
}

impl Terms {
    #[inline]
    pub fn is_overdue(&self) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= Instant::now())
    }
}

/// A place in [`TxState::tables`], good until the transaction ends.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TableIndex(pub usize);

/// One uncommitted version. Undoing it pops the row's chain.
#[derive(Clone, Copy)]
pub(super) struct Write {
    pub row: RowHandle,
    pub table: TableIndex,
}

pub(crate) struct TxState {
    pub terms: Terms,
    /// Why the transaction was aborted. Every later call repeats it.
    pub(super) failure: Option<Error>,
    pub(super) retry_is_futile: bool,
    /// Why it may go on but not commit.
    pub(super) doom: Option<Error>,
    pub locks: HeldLocks<RowHandle>,
    /// The row that it last locked exclusively, by its table. A write often follows a locking read.
    pub(super) last_owned: Option<(TableId, RowHandle)>,
    /// A bit for each table, by id modulo 64, in which the last key that it locked had no record. The
    /// next is then likely to be new too.
    pub(super) growing_tables: u64,
    /// Its locks and its writes, as counted against `max_transaction_bytes`.
    pub(super) lock_bytes: usize,
    pub(super) write_bytes: usize,
    pub(super) writes: Vec<Write>,
    /// The tables that it has dropped and replaced, in order.
    pub(super) table_changes: Vec<TableChange>,
    pub(super) savepoints: Vec<SavedPoint>,
    pub(super) savepoints_made: u64,
    /// Keeps alive the tables that it locks or scans. The next transaction inherits the list, so that
    /// it seldom touches a table's shared reference count.
    pub tables: Vec<Arc<Table>>,
    /// A read-write transaction's marks for the detector.
    pub(super) footprint: Option<Box<ReadWriteSet>>,
    /// A read-only transaction's.
    pub(super) reader: Option<Arc<ReadOnlyTx>>,
    pub(super) batch: Batch,
    pub leftovers: Leftovers,
    /// Numbers set aside for read-only transactions.
    spare_numbers: std::ops::Range<u64>,
}

impl TxState {
    pub fn new(locks: HeldLocks<RowHandle>) -> Self {
        Self {
            terms: Terms::default(),
            failure: None,
            retry_is_futile: false,
            doom: None,
            locks,
            last_owned: None,
            growing_tables: 0,
            lock_bytes: 0,
            write_bytes: 0,
            writes: Vec::new(),
            table_changes: Vec::new(),
            savepoints: Vec::new(),
            savepoints_made: 0,
            tables: Vec::new(),
            footprint: None,
            reader: None,
            batch: Batch::default(),
            leftovers: Leftovers::default(),
            spare_numbers: 0..0,
        }
    }

    /// Numbers tell the age of those who can deadlock. Read-only transactions cannot, so they take
    /// theirs a block at a time and leave the shared counter alone.
    #[inline]
    pub(super) fn next_number(&mut self, last: &AtomicU64, read_only: bool) -> u64 {
        const BLOCK: u64 = 1024;
        if !read_only {
            return last.fetch_add(1, Ordering::Relaxed) + 1;
        }
        self.spare_numbers.next().unwrap_or_else(|| {
            let first = last.fetch_add(BLOCK, Ordering::Relaxed) + 1;
            self.spare_numbers = first + 1..first + BLOCK;
            first
        })
    }

    /// Keeps `table` alive until the transaction ends.
    #[inline(always)]
    pub fn enlist(&mut self, table: &Arc<Table>) -> TableIndex {
        let known = self.tables.iter().rposition(|known| Arc::ptr_eq(known, table));
        TableIndex(known.unwrap_or_else(|| {
            self.tables.push(Arc::clone(table));
            self.tables.len() - 1
        }))
    }
}
