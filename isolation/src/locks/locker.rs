//! The part of a transaction's lock state that other threads use: its id, the rows that it holds
//! shared, and the answer to the request that it is waiting on.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashSet;
use pentimento_base::sync::Mutex;
use pentimento_base::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use pentimento_base::wait::{Waiter, WakeList};
use pentimento_base::{TableId, TxId, cancellation, tx_id};

use super::{LockerId, Refusal};

const UNANSWERED: u8 = 0;
const GRANTED: u8 = 1;
const REFUSED: u8 = 2;
/// Still unanswered, and the requester has stopped spinning, so the answer must wake it.
const AWAITED: u8 = 3;

/// The owner of locks. A locker is reused, and serves one transaction at a time.
#[derive(Debug)]
#[repr(align(128))]
pub struct Locker {
    pub(super) id: LockerId,
    tx: AtomicU64,
    /// A bit for each table, by id modulo 64, in which it may hold or want a row.
    tables: AtomicU64,
    /// The rows that it holds shared. A lock word only counts its shared holders, so the search for
    /// a waiter's blockers identifies them from these lists.
    pub(super) shared: Mutex<SharedRows>,
    /// The outcome of its queued request. It is atomic so that the requester can spin on it.
    answer: AtomicU8,
    refusal: Mutex<Option<Refusal>>,
    /// Where the requester sleeps. A wake-up may be left over from an earlier request.
    waiter: Arc<Waiter>,
}

impl Locker {
    pub(super) fn new(id: LockerId) -> Self {
        let (tx, tables, shared, refusal, waiter) = Default::default();
        Self { id, tx, tables, shared, answer: AtomicU8::new(UNANSWERED), refusal, waiter }
    }

    /// Says which transaction its next locks belong to.
    #[inline]
    pub fn assign(&self, tx: Option<TxId>) {
        self.tx.store(tx.map_or(0, pentimento_base::tx_number), Ordering::Relaxed);
    }

    /// The transaction that it was last assigned.
    #[inline]
    pub fn tx(&self) -> TxId {
        tx_id(self.tx.load(Ordering::Relaxed))
    }

    /// Says in which tables it may hold rows, as the union of their [`TableId::bit`]s. A table is
    /// added before its first row is locked, and taken out after its last is released.
    #[inline]
    pub fn set_tables(&self, bits: u64) {
        self.tables.store(bits, Ordering::Release);
    }

    /// False only if it holds no row of the table.
    pub fn may_hold_rows_of(&self, table: TableId) -> bool {
        self.tables.load(Ordering::Acquire) & table.bit() != 0
    }

    /// Answers its queued request. If it sleeps, it is woken once the manager's mutex is released.
    pub(super) fn answer(&self, answer: Result<(), Refusal>, wake_list: &mut WakeList) {
        let code = if answer.is_ok() { GRANTED } else { REFUSED };
        if let Err(refusal) = answer {
            *self.refusal.lock() = Some(refusal);
        }
        if self.answer.swap(code, Ordering::Release) == AWAITED {
            wake_list.push(Arc::clone(&self.waiter));
        }
    }

    /// Sleeps until the answer comes. Returns false if `deadline` passes first.
    pub(super) fn wait_for_answer(&self, deadline: Option<Instant>) -> bool {
        let _ =
            self.answer.compare_exchange(UNANSWERED, AWAITED, Ordering::Relaxed, Ordering::Relaxed);
        // A wake-up may belong to an earlier request, so only the answer ends the wait.
        while !self.is_answered() {
            if !cancellation::wait(&self.waiter, deadline) {
                return false;
            }
        }
        true
    }

    pub(super) fn is_answered(&self) -> bool {
        matches!(self.answer.load(Ordering::Acquire), GRANTED | REFUSED)
    }

    /// Takes the answer, which must have come, and makes the locker ready for its next request.
    pub(super) fn take_answer(&self) -> Result<(), Refusal> {
        let code = self.answer.load(Ordering::Acquire);
        self.answer.store(UNANSWERED, Ordering::Relaxed);
        match code {
            GRANTED => Ok(()),
            _ => Err(self.refusal.lock().take().expect("a request leaves its queue answered")),
        }
    }
}

/// A set of lock-word addresses. The first few are in a list, so a short transaction never hashes.
#[derive(Debug, Default)]
pub(super) struct SharedRows {
    first: Vec<usize>,
    rest: HashSet<usize>,
}

impl SharedRows {
    const LISTED: usize = 32;

    pub fn len(&self) -> usize {
        self.first.len() + self.rest.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.first.iter().chain(&self.rest).copied()
    }

    #[inline]
    pub fn contains(&self, word: usize) -> bool {
        self.first.contains(&word) || (!self.rest.is_empty() && self.rest.contains(&word))
    }

    #[inline]
    pub fn insert(&mut self, word: usize) {
        if self.first.len() < Self::LISTED {
            self.first.push(word);
        } else {
            self.rest.insert(word);
        }
    }

    #[inline]
    pub fn remove(&mut self, word: usize) {
        if let Some(index) = self.first.iter().rposition(|&listed| listed == word) {
            self.first.swap_remove(index);
        } else if self.rest.remove(&word) && self.rest.is_empty() {
            self.rest.shrink_to(1024);
        }
    }
}
