//! The lock manager: takes row locks, waits for them, and releases row and range locks.
//!
//! A row's lock is one atomic word in the row, so locking and releasing an uncontended row are one
//! compare-and-swap each, and never take the manager's mutex. A transaction tries three steps:
//!
//! 1. `try_lock_free` takes a row that nobody holds.
//! 2. `try_lock` also shares or upgrades a lock, and spins briefly for a holder to finish.
//! 3. `wait_for` joins the row's wait queue, checks for a deadlock, and sleeps until answered. A task
//!    does not sleep, but comes back for its answer (`interruption.rs`).
//!
//! # Invariants
//!
//! 1. A word's contended bit is set while its row has a wait queue. Such a word changes only under
//!    the manager's mutex: steps 1 and 2 fail on it, so nobody overtakes the queue, and whoever
//!    releases it grants the next requests before returning.
//! 2. A row locker takes the word, fences, and then looks for a conflicting range lock. A range
//!    locker registers its range, fences, and then grows it under the table's mutex, over rows
//!    whose words it sees free. So one of the two always sees the other.
//! 3. Each lock taken is pushed on the transaction's [`HeldLocks`], and released in reverse order.
//! 4. Mutexes nest in this order: the manager's, a table's, a locker's. An answered request is
//!    woken only after the manager's is released.

use std::sync::Arc;
use std::time::Instant;

use pentimento_base::Span;
use pentimento_base::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use pentimento_base::sync::{CachePadded, MutexGuard, fence_after_rmw, spin_until};
use pentimento_base::wait::Monitor;

use super::held::{Held, QueuedRow};
use super::queue::{Queues, Request};
use super::ranges::BlockedRows;
use super::word::{State, covers};
use super::{
    HeldLocks, LockMark, Locker, LockerId, RangeId, Refusal, Row, TableLocks, WaitEdge, deadlock,
};
use crate::LockMode;

/// How long `try_lock` spins for a held word to change. Most holders finish in less.
const SPINS_PER_ROUND: u32 = 64;
/// How many times `try_lock` spins, if the word keeps changing but the row stays held.
const SPIN_ROUNDS: u32 = 4;
/// How long a queued request spins for its answer before it sleeps.
const SPINS_BEFORE_SLEEPING: u32 = 128;
/// How many locks `release_to` releases before it lets others read the locker's shared rows.
const RELEASES_PER_TURN: usize = 256;
/// How many times, at most, a new transaction yields its core to sleeping waiters.
const ADMISSION_YIELDS: u32 = 16;

/// The locks of one database.
#[derive(Debug)]
pub struct LockManager<R> {
    pub(super) queues: CachePadded<Monitor<Queues<R>>>,
    sleepers: CachePadded<Sleepers>,
    /// How many requests have had to wait.
    waits: AtomicU64,
}

/// The threads that are asleep in a wait queue. See [`LockManager::yield_to_sleepers`].
#[derive(Debug, Default)]
struct Sleepers {
    count: AtomicU32,
    /// How many more yields new transactions will make in all. Only a new sleeper refills this, so
    /// one that sleeps for seconds does not slow everybody for that long.
    yields_owed: AtomicU32,
}

/// The result of asking for a row without waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Attempt {
    /// The lock is new, or was upgraded.
    Granted,
    /// The transaction had it already.
    AlreadyHeld,
    /// Another transaction's lock or queued request is in the way.
    Blocked,
    /// Maintenance has latched or removed the row, so the caller must look the key up again.
    Unavailable,
}

/// Guards a request that has joined a queue. Even if the thread unwinds, the request leaves the
/// queue, and a lock that it was granted is put on the transaction's list to be released.
struct Wait<'a, R: Row> {
    manager: &'a LockManager<R>,
    held: &'a mut HeldLocks<R>,
    row: R,
    mode: LockMode,
    holds: Option<LockMode>,
    answer: Option<Result<(), Refusal>>,
}

impl<R: Row> Wait<'_, R> {
    fn receive(&mut self, deadline: Option<Instant>) {
        let answer = self.manager.receive(&self.held.locker, deadline);
        if answer.is_ok() && !covers(self.holds, self.mode) {
            self.held.stack.push(Held::Row { row: self.row, before: self.holds });
        }
        self.answer = Some(answer);
    }
}

impl<R: Row> Drop for Wait<'_, R> {
    fn drop(&mut self) {
        if self.answer.is_none() {
            self.receive(Some(Instant::now()));
        }
    }
}

impl<R: Row> Default for LockManager<R> {
    fn default() -> Self {
        let queues = Monitor::new(Queues::new()).into();
        Self { queues, sleepers: CachePadded::default(), waits: AtomicU64::new(0) }
    }
}

impl<R: Row> LockManager<R> {
    /// Adds a locker, and returns the one list of its locks. Ids count up from zero.
    pub fn add_locker(&self) -> HeldLocks<R> {
        let lockers = &mut self.queues.lock().lockers;
        let locker = Arc::new(Locker::new(LockerId(lockers.len() as u32)));
        lockers.push(Arc::clone(&locker));
        HeldLocks::new(locker)
    }

    /// Whether a transaction should [yield](Self::yield_to_sleepers) before its first lock.
    #[inline]
    pub fn has_sleepers(&self) -> bool {
        !cfg!(loom) && self.sleepers.count.load(Ordering::Relaxed) != 0
    }

    /// Yields the core while waiters are asleep. With more threads than cores, a lock granted to a
    /// sleeping thread is idle until that thread runs, and new transactions would only queue up.
    #[cold]
    pub fn yield_to_sleepers(&self) {
        let Sleepers { count, yields_owed } = &*self.sleepers;
        for _ in 0..ADMISSION_YIELDS {
            let pay = |owed: u32| owed.checked_sub(1);
            if count.load(Ordering::Relaxed) == 0
                || yields_owed.fetch_update(Ordering::Relaxed, Ordering::Relaxed, pay).is_err()
            {
                return;
            }
            std::thread::yield_now();
        }
    }

    /// Locks a row that nobody holds and no range lock blocks, which is the common case of
    /// [`try_lock`](Self::try_lock). Returns whether it did.
    #[inline(always)]
    pub fn try_lock_free(
        &self,
        held: &mut HeldLocks<R>,
        table: &TableLocks,
        row: R,
        mode: LockMode,
    ) -> bool {
        let Some(next) = State::FREE.after_grant(held.id(), None, mode) else { return false };
        held.take(row.word(), State::FREE, next, mode)
            && self.keep_unless_range_blocks(held, table, row, None, mode)
    }

    /// Locks a row if that takes no more than a short spin.
    pub fn try_lock(
        &self,
        held: &mut HeldLocks<R>,
        table: &TableLocks,
        row: R,
        mode: LockMode,
    ) -> Attempt {
        let word = row.word();
        let (mut rounds_left, is_adopted) = (SPIN_ROUNDS, held.adopt(word));
        let before = loop {
            let state = word.load();
            let holds = if state == State::FREE { None } else { held.holds(word, state) };
            if covers(holds, mode) {
                return if is_adopted { Attempt::Granted } else { Attempt::AlreadyHeld };
            } else if state.is_unavailable() {
                return Attempt::Unavailable;
            } else if state.is_contended() {
                return Attempt::Blocked;
            }
            match state.after_grant(held.id(), holds, mode) {
                Some(next) if held.take(word, state, next, mode) => break holds,
                Some(_) => {}
                None if rounds_left == 0 => return Attempt::Blocked,
                None if spin_until(SPINS_PER_ROUND, || word.load() != state) => rounds_left -= 1,
                None => rounds_left = 0,
            }
        };
        match self.keep_unless_range_blocks(held, table, row, before, mode) {
            true => Attempt::Granted,
            false => Attempt::Blocked,
        }
    }

    /// Finishes locking a row whose word was just taken (invariant 2). If a range lock conflicts,
    /// puts the row back to the mode held `before` and returns false.
    #[inline(always)]
    fn keep_unless_range_blocks(
        &self,
        held: &mut HeldLocks<R>,
        table: &TableLocks,
        row: R,
        before: Option<LockMode>,
        mode: LockMode,
    ) -> bool {
        let blocked = table.blocks(&row, held.id(), mode);
        match blocked {
            true => self.release_row(&held.locker, row, before),
            false => held.stack.push(Held::Row { row, before }),
        }
        !blocked
    }

    /// Queues for a row and waits. Returns true once it is locked, and false if maintenance has
    /// latched or removed it. `sleep` must call the function that it is given, which blocks. Around
    /// that call it may drop the guard that keeps `row` alive, as an awaited row is never removed.
    #[cold]
    pub fn wait_for(
        &self,
        held: &mut HeldLocks<R>,
        table: &Arc<TableLocks>,
        row: R,
        request: Request,
        sleep: impl FnOnce(&mut dyn FnMut()),
    ) -> Result<bool, Refusal> {
        let (Request { mode, deadline, .. }, is_task) = (&request, request.task.is_some());
        let (word, locker, mode, deadline) = (row.word(), held.id(), *mode, *deadline);
        held.adopt(word);
        let queues = self.queues.lock();
        if queues.closed {
            return Err(Refusal::Closed);
        }
        let holds = loop {
            let state = word.load();
            if state.is_unavailable() {
                return Ok(false);
            }
            if word.replace(state, state.with_contended(true)) {
                fence_after_rmw();
                break held.holds(word, state);
            }
        };
        if mode == LockMode::Exclusive {
            table.forget_empty(row.key());
        }
        let is_upgrade = holds.is_some() || held.covers_key(table, row.key());
        // A transaction is in a cycle only if another waits for it, or for one that it has suspended.
        let can_be_awaited = is_upgrade || held.may_be_awaited() || !request.suspended.is_empty();
        let mut wait = Wait { manager: self, held, row, mode, holds, answer: None };
        // Rebinding makes an unwind release the mutex before it drops `wait`, which locks it again.
        let mut queues = queues;
        queues.join(table, row, locker, request, holds, is_upgrade);
        if queues.is_waiting(locker) {
            deadlock::refuse_if_self_blocked(&mut queues, locker);
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                // This request will not wait, so no other transaction may be aborted for its sake.
                queues.time_out(locker);
            } else if can_be_awaited {
                deadlock::resolve(&mut queues, locker);
            }
        }
        let must_wait = queues.is_waiting(locker);
        if must_wait {
            self.waits.fetch_add(1, Ordering::Relaxed);
        }
        drop(queues);
        if must_wait && is_task {
            wait.answer = Some(Ok(()));
            wait.held.queued = Some(QueuedRow { row, mode, holds });
            wait.held.interrupt();
            self.release_carried(wait.held);
            return Err(Refusal::Queued);
        }
        sleep(&mut || wait.receive(deadline));
        wait.answer.replace(Ok(())).expect("`sleep` runs the wait").map(|()| true)
    }

    /// Waits for the answer to the locker's queued request: first spinning, and then asleep.
    fn receive(&self, locker: &Locker, deadline: Option<Instant>) -> Result<(), Refusal> {
        let sleeps = !cfg!(loom) && !spin_until(SPINS_BEFORE_SLEEPING, || locker.is_answered());
        if sleeps {
            self.sleepers.yields_owed.store(64 * ADMISSION_YIELDS, Ordering::Relaxed);
            self.sleepers.count.fetch_add(1, Ordering::Relaxed);
        }
        let timed_out = !locker.wait_for_answer(deadline);
        if sleeps {
            self.sleepers.count.fetch_sub(1, Ordering::Relaxed);
        }
        if timed_out {
            self.queues.lock().time_out(locker.id);
        }
        locker.take_answer()
    }

    /// Releases the locks taken since `mark`, newest first, and undoes upgrades.
    #[inline(always)]
    pub fn release_to(&self, held: &mut HeldLocks<R>, mark: LockMark) {
        if held.is_interrupted() {
            return self.release_or_carry(held, mark);
        }
        // Most are exclusive row locks that nobody waits for.
        let own = State::owned_by(held.id());
        while held.stack.len() > mark.0 {
            match held.stack.last() {
                Some(Held::Row { row, before: None })
                    if row.word().load() == own && row.word().replace(own, State::FREE) =>
                {
                    held.stack.pop();
                }
                _ => self.release_any_to(held, mark),
            }
        }
        if held.stack.capacity() > 4096 && held.is_empty() {
            (held.stack, held.ranges) = Default::default();
        }
    }

    /// The rest of [`release_to`](Self::release_to), for locks of every kind.
    #[inline(never)]
    pub(super) fn release_any_to(&self, held: &mut HeldLocks<R>, mark: LockMark) {
        let HeldLocks { locker, stack, ranges, spare_table, .. } = held;
        // The guard of the locker's list of shared rows, kept across rows to save locking it anew.
        // It is dropped before any call that may take the manager's mutex (invariant 4).
        let mut shared = None;
        while stack.len() > mark.0 {
            if stack.len() % RELEASES_PER_TURN == 0 {
                shared.take().into_iter().for_each(MutexGuard::unlock_fair);
            }
            let Some(Held::Row { row, before }) = stack.pop() else {
                shared = None;
                let (table, range) = ranges.pop().expect("each range is on both lists");
                self.grant_all(table.close(range));
                *spare_table = Some(table);
                continue;
            };
            let (word, state) = (row.word(), row.word().load());
            // Undoing an upgrade leaves the row shared, so only a shared release unlists it.
            let list = (state.owner().is_none())
                .then(|| shared.get_or_insert_with(|| locker.shared.lock()));
            if state.is_contended() || !word.replace(state, state.released(before)) {
                shared = None;
                self.release_row(locker, row, before);
            } else if let Some(list) = list {
                list.remove(word.address());
            }
        }
    }

    /// Releases a row down to the mode `keeps`, and grants its queued requests if it has any.
    fn release_row(&self, locker: &Locker, row: R, keeps: Option<LockMode>) {
        let word = row.word();
        let mut queues = None;
        loop {
            let state = word.load();
            if state.is_contended() && queues.is_none() {
                queues = Some(self.queues.lock());
                continue;
            }
            let mut shared = state.owner().is_none().then(|| locker.shared.lock());
            if word.replace(state, state.released(keeps)) {
                if let Some(shared) = &mut shared {
                    shared.remove(word.address());
                }
                break;
            }
        }
        if let Some(mut queues) = queues {
            queues.grant(word.address());
        }
    }

    /// Gives up the part of a range lock that lies outside `to`.
    pub fn shrink(&self, table: &TableLocks, range: RangeId, to: Span) {
        self.grant_all(table.shrink(range, to));
    }

    /// Examines again the queues that a range lock was blocking.
    #[inline]
    fn grant_all(&self, blocked: BlockedRows) {
        if !blocked.is_empty() {
            let mut queues = self.queues.lock();
            blocked.into_iter().for_each(|address| queues.grant(address));
        }
    }

    /// Every waiting request with its blockers, as one consistent picture.
    pub fn waiting(&self) -> Vec<WaitEdge> {
        self.queues.lock().describe_all()
    }

    /// How many requests have had to wait.
    pub fn wait_count(&self) -> u64 {
        self.waits.load(Ordering::Relaxed)
    }

    /// Refuses every waiting request, and every later one that would wait.
    pub fn close(&self) {
        let mut queues = self.queues.lock();
        queues.closed = true;
        // Each queue is emptied from the back, so that no refusal unblocks a request behind it.
        let waiters: Vec<_> = queues.waiters().collect();
        for id in waiters.into_iter().rev() {
            if queues.is_waiting(id) {
                queues.refuse(id, Refusal::Closed);
            }
        }
    }
}
