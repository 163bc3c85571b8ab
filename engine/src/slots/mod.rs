//! Transaction slots: one for each open transaction, holding its private state and all that other
//! threads need to know of it.
//!
//! A slot belongs to a transaction, not to a thread, since a thread may hold several transactions
//! and pass them on. A thread tends to get the slot that it had last, so the slot's cache lines and
//! buffers stay its own, and a short transaction allocates nothing.
//!
//! A burst of transactions leaves many slots. One that is not needed is *spare*: it waits in a set
//! to be claimed, and once it has no garbage it is *parked*, so that commits no longer look at it.
//!
//! # Invariants
//!
//! 1. Slots are only ever added, and never move. A slot's index is the id of its locker.
//! 2. `state` is locked for the length of each call on the slot's transaction.
//! 3. A spare slot counts as claimed, by the set. Only a spare slot is parked, and it is unparked
//!    before it shows a snapshot.

mod garbage;
mod member_state;
mod state;
mod table_changes;
mod task_state;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use pentimento_base::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use pentimento_base::sync::{CachePadded, Mutex};
use pentimento_base::work::{self, Work};
use pentimento_isolation::locks::{Locker, LockerId};

pub(crate) use self::garbage::{GarbageList, LocalGarbage};
pub use self::member_state::LeadershipId;
pub(crate) use self::member_state::{Outcome, Role};
pub(crate) use self::state::{LockPoint, SavedState, Settings, Turn, TxState, UpdateLocks};
pub use self::task_state::CallId;
pub(crate) use self::task_state::{Awaited, LaterCall, OpenCall, TaskState, Wait};
use crate::append_only::AppendOnly;
use crate::memory::{Counter, EpochMutex, LockTable};

/// This many slots are claimed with no lock. The others are spare whenever they are not in use.
const QUICK_SLOTS: usize = if cfg!(loom) { 4 } else { 64 };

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
    /// The slot's part of [`Slots::budgeted_bytes`].
    published_bytes: AtomicI64,
    /// The thread on which the slot's last read-write transaction was begun.
    pub begun_on: Counter,
    /// How many tables the open transaction has dropped or renamed, even if that was undone.
    pub names_vacated: Counter,
    /// The number of the last transaction whose task left its commit to a background thread.
    pub handed_over: Counter,
    /// The number of the last transaction that a group's leader admitted as a writer.
    pub admitted_writer: Counter,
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

    /// The slot's share of the memory in use.
    #[inline]
    pub fn memory_bytes(&self) -> i64 {
        self.state.usage().bytes.get()
    }

    #[inline]
    fn budgeted_bytes(&self) -> i64 {
        self.memory_bytes().min(self.budgeted_bytes_limit.get())
    }

    /// What the open transaction has added to the memory in use, outside the budget.
    pub fn unbudgeted_bytes(&self) -> usize {
        (self.memory_bytes() - self.budgeted_bytes()) as usize
    }

    /// By how much the slot's budgeted bytes have changed since they were published.
    #[inline]
    pub fn unpublished_bytes(&self) -> i64 {
        self.budgeted_bytes() - self.published_bytes.load(Ordering::Relaxed)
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
    spare: CachePadded<Mutex<BTreeSet<LockerId>>>,
    budgeted_bytes: CachePadded<AtomicI64>,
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
        let (spare, budgeted_bytes) = Default::default();
        Self { slots: AppendOnly::new(), spare, budgeted_bytes, lock_table: LockTable::new() }
    }

    /// Roughly how many cache lines it takes to visit the [`awake`](Self::awake) slots.
    #[inline]
    pub fn cost_of_visit(&self) -> usize {
        self.lock_table.awake().cost()
    }

    /// The slots that are not parked. One that is still being added shows nothing yet.
    #[inline(always)]
    pub fn awake(&self) -> impl Iterator<Item = &Slot> {
        work::count(Work::Slots, || self.cost_of_visit());
        let mut ids = self.lock_table.awake().iter();
        std::iter::from_fn(
            #[inline(always)]
            move || self.slots.try_get(ids.next()?.0 as usize).map(|slot| &**slot),
        )
    }

    #[inline]
    pub fn get(&self, id: LockerId) -> &Slot {
        self.slots.get(id.0 as usize)
    }

    /// Adds up a number that each slot has a share of, parked or not.
    pub fn sum(&self, share: impl Fn(&Slot) -> i64) -> usize {
        work::count(Work::Slots, || self.slots.len());
        self.slots.iter().map(|slot| share(slot)).sum::<i64>().max(0) as usize
    }

    /// What records and versions take, leaving out what open transactions have added. It first
    /// publishes the share of `slot`, and has the others' as they last published them.
    pub fn budgeted_bytes(&self, slot: &Slot) -> usize {
        let bytes = slot.budgeted_bytes();
        let change = bytes - slot.published_bytes.swap(bytes, Ordering::Relaxed);
        (self.budgeted_bytes.fetch_add(change, Ordering::Relaxed) + change).max(0) as usize
    }

    /// Finds a free slot, or adds one.
    #[inline(always)]
    pub fn claim(&self) -> &Slot {
        let last = last_claimed();
        let usual = self.slots.try_get(last).map(|slot| &**slot);
        usual.filter(|slot| slot.try_claim()).unwrap_or_else(|| self.claim_another(last))
    }

    #[inline(never)]
    fn claim_another(&self, last: usize) -> &Slot {
        let count = self.slots.len().min(QUICK_SLOTS);
        // While far more slots are awake, the quick ones are probably all in use. So only a few
        // are tried, and the next few next time.
        let is_crowded = self.cost_of_visit() > 2 * QUICK_SLOTS;
        let tried = if is_crowded { QUICK_SLOTS.div_ceil(16) } else { count };
        let others = (1..=tried).map(|step| &**self.slots.get((last + step) % count));
        let mut others = others.inspect(|_| work::count(Work::Slots, || 1));
        let free = others.find(|slot| slot.try_claim()).or_else(|| self.claim_spare());
        let slot = free.unwrap_or_else(|| self.slots.push(|| self.new_claimed_slot()));
        let next = Some(slot.id.0 as usize).filter(|&index| index < QUICK_SLOTS);
        LAST_CLAIMED.with(|first| first.set(next.unwrap_or((last + tried) % QUICK_SLOTS)));
        slot
    }

    /// Takes the first, so that the set of awake slots stays short.
    fn claim_spare(&self) -> Option<&Slot> {
        let slot = self.get(self.spare.lock().pop_first()?);
        slot.state.unpark();
        Some(slot)
    }

    /// Lets another transaction have a claimed slot.
    #[inline]
    pub fn vacate(&self, slot: &Slot) {
        match slot.id.0 as usize {
            ..QUICK_SLOTS => slot.is_claimed.store(false, Ordering::Release),
            _ => self.park(slot, true),
        }
    }

    /// Makes a slot spare unless it is in use, and parks it if it can.
    pub fn park_if_unused(&self, slot: &Slot) {
        self.park(slot, slot.try_claim());
    }

    #[cold]
    fn park(&self, slot: &Slot, is_callers: bool) {
        let mut spare = self.spare.lock();
        spare.extend(is_callers.then_some(slot.id));
        if spare.contains(&slot.id) && !slot.has_garbage.load(Ordering::Relaxed) {
            self.budgeted_bytes(slot);
            slot.state.park();
        }
    }

    fn new_claimed_slot(&self) -> Box<Slot> {
        let (locker, state) = self.lock_table.add_locker(TxState::new);
        let slot = Box::new(Slot {
            id: LockerId(self.slots.len() as u32),
            locker,
            snapshot: CachePadded::default(),
            snapshot_millis: Counter::default(),
            commit: AtomicU64::new(0),
            commits: Counter::default(),
            changes: Counter::default(),
            budgeted_bytes_limit: Counter::default(),
            published_bytes: AtomicI64::new(0),
            begun_on: Counter::default(),
            names_vacated: Counter::default(),
            handed_over: Counter::default(),
            admitted_writer: Counter::default(),
            has_garbage: AtomicBool::new(false),
            is_claimed: AtomicBool::new(true),
            state,
        });
        slot.budgeted_bytes_limit.set(i64::MAX);
        slot
    }
}

/// The index of the slot that this thread tries first. Threads that run at once soon differ in it.
#[inline]
pub(crate) fn last_claimed() -> usize {
    LAST_CLAIMED.with(Cell::get)
}

/// A number that no other thread has had. The standard library's `ThreadId` takes longer to get.
#[inline]
pub(crate) fn this_thread() -> i64 {
    static LAST: AtomicI64 = AtomicI64::new(0);
    thread_local!(static NUMBER: Cell<i64> = const { Cell::new(0) });
    if NUMBER.get() == 0 {
        NUMBER.set(LAST.fetch_add(1, Ordering::Relaxed) + 1);
    }
    NUMBER.get()
}
