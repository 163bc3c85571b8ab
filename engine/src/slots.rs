//! Slots: one for each open transaction, holding all that other threads need to know of it.
//!
//! A slot belongs to a transaction, not to a thread, since a thread may hold several transactions
//! and pass them on. A thread tends to get the slot that it had last, so the slot's cache lines and
//! buffers stay its own, and a short transaction allocates nothing.
//!
//! # Invariants
//!
//! 1. Slots are only ever added, and never move.
//! 2. `state` is entered for the length of each call on the slot's transaction, and the slot's
//!    participant is used only under it. The janitor's slot is guarded by its mutex instead.

use std::cell::Cell;
use std::sync::{Arc, OnceLock};

use pentimento_base::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use pentimento_base::sync::{CachePadded, Mutex};
use pentimento_isolation::locks::{HeldLocks, LockManager, Locker, LockerId};

use crate::memory::{Gate, RowHandle, Tally};
use crate::transaction::TxState;

pub(crate) struct Slot {
    pub id: LockerId,
    pub locker: Arc<Locker>,
    /// Every committer reads this, so it has a line of its own. See `snapshots`.
    pub snapshot: CachePadded<AtomicU64>,
    /// When the snapshot was taken, on the coarse clock.
    pub snapshot_millis: Tally,
    /// The transaction's commit timestamp while its versions are being stamped. See `snapshots`.
    pub commit: AtomicU64,
    pub commits: Tally,
    /// Steps whenever what the transaction's scans have read ahead may no longer be right.
    pub changes: Tally,
    /// What the participant's `bytes` was at the open transaction's first lock, or `i64::MAX`. Growth
    /// since then is outside the memory budget.
    pub bytes_before_locks: Tally,
    /// The thread on which its last read-write transaction was begun.
    pub begun_on: Tally,
    /// How many tables the open transaction has dropped, counting drops that were undone.
    pub tables_dropped: Tally,
    /// Its state holds garbage. Changed only under `state`.
    pub has_leftovers: AtomicBool,
    claimed: AtomicBool,
    pub state: Gate<TxState>,
}

impl Slot {
    #[inline]
    fn try_claim(&self) -> bool {
        !self.claimed.load(Ordering::Relaxed) && !self.claimed.swap(true, Ordering::Acquire)
    }

    /// Its share of the memory count.
    #[inline]
    pub fn memory_bytes(&self) -> i64 {
        self.state.participant.bytes.get()
    }

    /// Brings what the slot has added since it had `bytes` under the budget, as no lock keeps it, but
    /// leaves at least `held_bytes` of its transaction's growth outside.
    pub fn count_growth_since(&self, bytes: i64, held_bytes: usize) {
        let (now, before) = (self.memory_bytes(), self.bytes_before_locks.get());
        let counted = before.saturating_add(now - bytes).min(now - held_bytes as i64);
        self.bytes_before_locks.set(counted.max(before));
    }

    /// Lets another transaction have the slot.
    #[inline]
    pub fn vacate(&self) {
        self.claimed.store(false, Ordering::Release);
    }
}

type Shelf = Box<[OnceLock<Box<Slot>>]>;

const FIRST_SLOTS: usize = 32;

pub(crate) struct Slots {
    /// Most databases need no more than these, which are the quickest to reach.
    first: [OnceLock<Box<Slot>>; FIRST_SLOTS],
    /// Each holds as many as all before it.
    shelves: [OnceLock<Shelf>; 23],
    count: AtomicUsize,
    adding: Mutex<()>,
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
        let (first, shelves) = Default::default();
        Self { first, shelves, count: AtomicUsize::new(0), adding: Mutex::new(()) }
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count.load(Ordering::Acquire)
    }

    #[inline]
    pub fn get(&self, id: LockerId) -> &Slot {
        self.place(id.0 as usize).get().expect("a slot that was added")
    }

    #[inline]
    fn place(&self, index: usize) -> &OnceLock<Box<Slot>> {
        self.first.get(index).unwrap_or_else(|| self.place_on_shelf(index))
    }

    #[inline(never)]
    fn place_on_shelf(&self, index: usize) -> &OnceLock<Box<Slot>> {
        let shelf = (index / FIRST_SLOTS).ilog2() as usize;
        let size = FIRST_SLOTS << shelf;
        &self.shelves[shelf].get_or_init(|| (0..size).map(|_| OnceLock::new()).collect())
            [index - size]
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &Slot> {
        (0..self.count() as u32).map(|index| self.get(LockerId(index)))
    }

    /// Finds a free slot, or adds one.
    #[inline]
    pub fn claim(&self, locks: &LockManager<RowHandle>) -> &Slot {
        let last = LAST_CLAIMED.with(Cell::get);
        let usual = (last < self.count()).then(|| self.get(LockerId(last as u32)));
        usual.filter(|slot| slot.try_claim()).unwrap_or_else(|| self.claim_another(last, locks))
    }

    #[inline(never)]
    fn claim_another(&self, last: usize, locks: &LockManager<RowHandle>) -> &Slot {
        let count = self.count();
        let mut others = (1..=count).map(|step| self.get(LockerId(((last + step) % count) as u32)));
        let slot = others.find(|slot| slot.try_claim()).unwrap_or_else(|| self.add(locks));
        LAST_CLAIMED.with(|last| last.set(slot.id.0 as usize));
        slot
    }

    fn add(&self, locks: &LockManager<RowHandle>) -> &Slot {
        let _adding = self.adding.lock();
        let locker = locks.add_locker();
        let held = HeldLocks::new(Arc::clone(&locker));
        let (id, index) = (held.id(), held.id().0 as usize);
        let slot = Slot {
            id,
            locker,
            snapshot: CachePadded::default(),
            snapshot_millis: Tally::default(),
            commit: AtomicU64::new(0),
            commits: Tally::default(),
            changes: Tally::default(),
            bytes_before_locks: Tally::default(),
            begun_on: Tally::default(),
            tables_dropped: Tally::default(),
            has_leftovers: AtomicBool::new(false),
            claimed: AtomicBool::new(true),
            state: Gate::new(TxState::new(held)),
        };
        slot.bytes_before_locks.set(i64::MAX);
        let slot = self.place(index).get_or_init(|| Box::new(slot));
        self.count.store(index + 1, Ordering::Release);
        slot
    }
}

/// A number that no other thread has had. The standard library's takes longer to ask for.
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
