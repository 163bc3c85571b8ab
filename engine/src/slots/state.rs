//! The private state of a transaction. It outlives the transaction, whose successor in the slot
//! reuses its buffers.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pentimento_base::sync::atomic::{AtomicU64, Ordering};
use pentimento_base::{Age, Durability, Error, TableId, Timestamp, TxId, tx_id};
use pentimento_isolation::ReadRule;
use pentimento_isolation::detector::{ReadOnlyTx, ReadWriteSet};
use pentimento_isolation::locks::LockMark;
use pentimento_storage::Batch;

use super::table_changes::TableChanges;
use super::{LocalGarbage, Outcome, Role, TaskState};
use crate::memory::{LockedRows, Table, TableIndex};
use crate::options::Retrying;
use crate::value::LastLength;

/// What is fixed when a transaction begins.
#[derive(Default)]
pub(crate) struct Settings {
    pub age: Age,
    pub rule: ReadRule,
    pub read_only: bool,
    /// `Timestamp::MAX` if the rule keeps no snapshot.
    pub snapshot: Timestamp,
    pub deadline: Option<Instant>,
    pub lock_timeout: Duration,
    pub durability: Durability,
}

impl Settings {
    #[inline]
    pub fn is_overdue(&self) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= Instant::now())
    }
}

/// What decides whether a transaction's reads take update locks.
#[derive(Clone, Copy, Default)]
pub(crate) struct UpdateLocks {
    /// How many more it may take.
    pub left: u8,
    pub is_retry: bool,
    /// Whether it has found one taken.
    pub has_met_another: bool,
    pub has_scanned: bool,
    /// Whether it has taken any.
    pub has_taken: bool,
}

/// When the slot's transactions last held update locks.
#[derive(Clone, Copy)]
pub(crate) struct Turn {
    pub began: Instant,
    pub ended: Instant,
}

impl UpdateLocks {
    /// A transaction that reads very many rows writes few of them, and would only hold others up.
    const MAX: u8 = 64;

    #[inline]
    pub fn new(retrying: Retrying) -> Self {
        let left = if retrying == Retrying::No { 0 } else { Self::MAX };
        Self { left, is_retry: matches!(retrying, Retrying::Again(_)), ..Self::default() }
    }
}

/// A point in a transaction's list of locks, to release back to. The default is the start.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LockPoint {
    pub mark: LockMark,
    pub lock_bytes: usize,
    /// The slot's share of the memory in use.
    pub memory_bytes: i64,
}

/// What a rollback to a savepoint restores: the length of each list, and the sizes.
#[derive(Clone, Copy)]
pub(crate) struct SavedState {
    pub serial: u64,
    pub writes: usize,
    pub write_bytes: usize,
    pub table_changes: usize,
    pub locks: LockPoint,
}

pub(crate) struct TxState {
    pub settings: Settings,
    /// Why calls are refused. If the transaction was aborted, each repeats this. It is the
    /// interruption error while a task's call is open, and only that call is then admitted.
    pub failure: Option<Error>,
    /// Whether `failure` is a deadlock that a retry would only meet again.
    pub retry_is_futile: bool,
    /// An error that lets the transaction go on, but that its commit must return.
    pub commit_error: Option<Error>,
    pub rows: LockedRows,
    /// The table of the slot's last locking scan.
    pub scanned_table: Option<Arc<Table>>,
    pub update_locks: UpdateLocks,
    pub last_turn: Option<Turn>,
    /// By table id, modulo their number.
    last_lengths: [LastLength; 8],
    /// The tables in which its scans have recorded spans that are empty to it alone.
    pub tables_with_own_spans: Vec<TableIndex>,
    /// What the locks and the writes count for against `max_transaction_bytes`.
    pub lock_bytes: usize,
    pub write_bytes: usize,
    pub table_changes: TableChanges,
    pub savepoints: Vec<SavedState>,
    pub savepoints_made: u64,
    /// What the conflict detector knows of a read-write transaction.
    pub read_write_set: Option<Box<ReadWriteSet>>,
    /// What the conflict detector knows of a read-only transaction.
    pub tracked_reader: Option<Arc<ReadOnlyTx>>,
    /// The log record of the commit.
    pub batch: RefCell<Batch>,
    /// Whether the commit has filled that and the write set, and was cut short after it.
    pub is_prepared: bool,
    pub garbage: LocalGarbage,
    /// `None` until a task's call needs it.
    pub task: RefCell<Option<Box<TaskState>>>,
    /// What a read-write transaction is to a replicated group.
    pub role: Role,
    /// How its commit ends, once that is queued for the group.
    pub outcome: RefCell<Option<Arc<Outcome>>>,
    /// Id numbers set aside for read-only transactions.
    spare_ids: Range<u64>,
}

impl TxState {
    pub fn new(rows: LockedRows) -> Self {
        Self {
            settings: Settings::default(),
            failure: None,
            retry_is_futile: false,
            commit_error: None,
            rows,
            update_locks: UpdateLocks::default(),
            scanned_table: None,
            last_turn: None,
            last_lengths: Default::default(),
            tables_with_own_spans: Vec::new(),
            lock_bytes: 0,
            write_bytes: 0,
            table_changes: TableChanges::default(),
            savepoints: Vec::new(),
            savepoints_made: 0,
            read_write_set: None,
            tracked_reader: None,
            batch: RefCell::default(),
            is_prepared: false,
            garbage: LocalGarbage::default(),
            task: RefCell::default(),
            role: Role::Applier,
            outcome: RefCell::default(),
            spare_ids: 0..0,
        }
    }

    #[inline(always)]
    pub fn last_length_in(&self, table: TableId) -> &LastLength {
        &self.last_lengths[table.0 as usize % self.last_lengths.len()]
    }

    /// Gives back the buffers that the next transaction would have reused.
    #[cold]
    pub fn shrink_to_fit(&mut self) {
        self.batch.take();
        self.rows.shrink_to_fit();
        self.garbage.unswept.shrink_to_fit();
        self.garbage.swept_once.shrink_to_fit();
    }

    /// Ids tell the age of transactions, which decides who loses a deadlock. Read-only transactions
    /// cannot deadlock, so they take ids a block at a time, and seldom write the shared counter.
    #[inline]
    pub fn next_id(&mut self, last: &AtomicU64, read_only: bool) -> TxId {
        const BLOCK: u64 = 1024;
        if !read_only {
            return tx_id(last.fetch_add(1, Ordering::Relaxed) + 1);
        }
        tx_id(self.spare_ids.next().unwrap_or_else(|| {
            let first = last.fetch_add(BLOCK, Ordering::Relaxed) + 1;
            self.spare_ids = first + 1..first + BLOCK;
            first
        }))
    }
}
