//! Transaction slots: one for each open transaction, holding its private state and all that other
//! threads need to know of it.
//!
//! A slot belongs to a transaction, not to a thread, since a thread may hold several transactions
//! and pass them on. A thread tends to get the slot that it had last, so the slot's cache lines and
//! buffers stay its own, and a short transaction allocates nothing.
//!
//! # Invariants
//!
//! 1. Slots are only ever added, and never move. A slot's index is the id of its locker.
//! 2. `state` is locked for the length of each call on the slot's transaction.

mod garbage;
mod state;

use std::cell::Cell;
use std::sync::Arc;

use pentimento_base::sync::CachePadded;
use pentimento_base::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use pentimento_isolation::locks::{Locker, LockerId};

pub(crate) use self::garbage::{GarbageList, LocalGarbage};
pub(crate) use self::state::{LockPoint, SavedState, Settings, TxState};
use crate::append_only::AppendOnly;
use crate::memory::{Counter, EpochMutex, LockTable};

pub(crate) struct Slot {
    pub id: LockerId,
    pub locker: Arc<Locker>,
    /// The transaction's snapshot, as `snapshots` encodes it. Every committer reads this word, so
    /// it has a cache line of its own.
    pub snapshot: CachePadded<AtomicU64>,
    /// When the snapshot was taken, on the coarse clock.
    pub snapshot_millis: Counter,
    /// The transaction's commit timestamp, while its versions are being stamped. See `snapshots`.
    pub commit: AtomicU64,
    pub commits: Counter,
    /// Counts the transaction's writes, rollbacks and its end. A scan throws away the rows that it
    /// has read ahead when this moves.
    pub changes: Counter,
    /// The memory budget does not cover open transactions, so it counts the slot's usage only up to
    /// this. It is the usage at the transaction's first lock, or `i64::MAX` before then.
    pub budgeted_bytes_limit: Counter,
    /// The thread on which the slot's last read-write transaction was begun.
    pub begun_on: Counter,
    /// How many tables the open transaction has dropped, counting drops that were undone.
    pub tables_dropped: Counter,
    /// Whether the background thread must visit the slot for garbage. It changes only under
    /// `state`.
    pub has_garbage: AtomicBool,
    is_claimed: AtomicBool,
    pub state: EpochMutex<TxState>,
}

impl Slot {
    #[inline]
    fn try_claim(&self) -> bool {
        !self.is_claimed.load(Ordering::Relaxed) && !self.is_claimed.swap(true, Ordering::Acquire)
    }

    /// Lets another transaction have the slot.
    #[inline]
    pub fn vacate(&self) {
        self.is_claimed.store(false, Ordering::Release);
    }

    /// The slot's share of the memory in use.
    #[inline]
    pub fn memory_bytes(&self) -> i64 {
        self.state.usage().bytes.get()
    }

    /// Makes the budget count what the slot has allocated since its usage was `earlier_bytes`. That
    /// is for rows that the transaction does not hold, which can therefore be evicted. The
    /// `held_bytes` of those that it does hold stay outside the budget.
    pub fn charge_growth_since(&self, earlier_bytes: i64, held_bytes: usize) {
        let (now, limit) = (self.memory_bytes(), self.budgeted_bytes_limit.get());
        let raised = limit.saturating_add(now - earlier_bytes).min(now - held_bytes as i64);
        self.budgeted_bytes_limit.set(raised.max(limit));
    }
}

pub(crate) struct Slots {
    slots: AppendOnly<Box<Slot>>,
    pub lock_table: Arc<LockTable>,
}

#[cfg(not(loom))]
thread_local! {
    static LAST_CLAIMED: Cell<usize> = const { Cell::new(0) };
}
#[cfg(loom)]
pentimento_base::sync::thread_local! {
    static LAST_CLAIMED: Cell<usize> = Cell::new(0);
}

impl Slots {
    pub fn new() -> Self {
        Self { slots: AppendOnly::new(), lock_table: LockTable::new() }
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn get(&self, id: LockerId) -> &Slot {
        self.slots.get(id.0 as usize)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().map(|slot| &**slot)
    }

    /// Adds up a number that each slot has a share of.
    pub fn sum(&self, share: impl Fn(&Slot) -> i64) -> usize {
        self.iter().map(share).sum::<i64>().max(0) as usize
    }

    /// Finds a free slot, or adds one.
    #[inline]
    pub fn claim(&self) -> &Slot {
        let last = LAST_CLAIMED.with(Cell::get);
        let usual = (last < self.count()).then(|| &**self.slots.get(last));
        usual.filter(|slot| slot.try_claim()).unwrap_or_else(|| self.claim_another(last))
    }

    #[inline(never)]
    fn claim_another(&self, last: usize) -> &Slot {
        let count = self.count();
        let mut others = (1..=count).map(|step| self.slots.get((last + step) % count));
        let free = others.find(|slot| slot.try_claim());
        let slot = free.unwrap_or_else(|| self.slots.push(|| self.new_claimed_slot()));
        LAST_CLAIMED.with(|last| last.set(slot.id.0 as usize));
        slot
    }

    fn new_claimed_slot(&self) -> Box<Slot> {
        let (locker, state) = self.lock_table.add_locker(TxState::new);
        let slot = Box::new(Slot {
            id: LockerId(self.count() as u32),
            locker,
            snapshot: CachePadded::default(),
            snapshot_millis: Counter::default(),
            commit: AtomicU64::new(0),
            commits: Counter::default(),
            changes: Counter::default(),
            budgeted_bytes_limit: Counter::default(),
            begun_on: Counter::default(),
            tables_dropped: Counter::default(),
            has_garbage: AtomicBool::new(false),
            is_claimed: AtomicBool::new(true),
            state,
        });
        slot.budgeted_bytes_limit.set(i64::MAX);
        slot
    }
}

/// A number that no other thread has had. The standard library's `ThreadId` takes longer to get.
#[inline]
pub(crate) fn this_thread() -> i64 {
    use std::sync::atomic::AtomicI64;
    static LAST: AtomicI64 = AtomicI64::new(0);
    thread_local!(static NUMBER: Cell<i64> = const { Cell::new(0) });
    if NUMBER.get() == 0 {
        NUMBER.set(LAST.fetch_add(1, Ordering::Relaxed) + 1);
    }
    NUMBER.get()
}
