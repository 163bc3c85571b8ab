//! Taking, waiting for and releasing locks.

use std::sync::Arc;
use std::time::Instant;

use pentimento_base::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use pentimento_base::sync::{CachePadded, Mutex, MutexGuard, fence_after_rmw, spin_until};
use pentimento_base::{Age, Span};

use super::held::{Held, covers};
use super::queue::{Queues, Waiter};
use super::word::State;
use super::{
    HeldLocks, LockMark, Locker, LockerId, RangeId, Refusal, Row, TableLocks, WaitEdge, deadlock,
};
use crate::LockMode;

/// How long a request watches a held word before it queues. Most holders finish in less.
const SPINS_BEFORE_QUEUEING: u32 = 64;
/// How often it starts again, when the word changes but somebody is still in the way.
const WATCHES_BEFORE_QUEUEING: u32 = 4;
/// How long a queued request watches its signal before it sleeps.
const SPINS_BEFORE_SLEEPING: u32 = 128;
/// How many rows are released before others get a look at the list of shared ones.
const RELEASES_PER_TURN: usize = 256;
/// How often a new transaction gives way to sleeping waiters.
const ADMISSION_YIELDS: u32 = 16;

/// The locks of one database.
#[derive(Debug)]
pub struct LockManager<R> {
    queues: CachePadded<Mutex<Queues<R>>>,
    sleepers: CachePadded<Sleepers>,
    waits: AtomicU64,
}

#[derive(Debug, Default)]
struct Sleepers {
    count: AtomicU32,
    /// How many more yields new transactions owe them. Each new sleeper refills it, so one that
    /// sleeps for seconds does not slow everybody for that long.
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
    /// Somebody is in the way.
    Blocked,
    /// Maintenance has the row or has removed it: look the key up again.
    Unavailable,
}

/// A request that is prepared to wait.
#[derive(Debug)]
pub struct Request {
    /// How it wants the row.
    pub mode: LockMode,
    /// Decides the victim of a deadlock.
    pub age: Age,
    /// Predicate locks that must be gone too.
    pub matched: Vec<RangeId>,
    /// The transactions that this thread has suspended.
    pub suspended: Vec<LockerId>,
    /// When to give up. One that has passed means "do not wait".
    pub deadline: Option<Instant>,
}

/// A request that has joined a queue. However its thread leaves the wait, even by unwinding, the
/// request leaves the queue, and a lock that it was granted is on its holder's list.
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
        Self {
            queues: Mutex::new(Queues::new()).into(),
            sleepers: CachePadded::default(),
            waits: AtomicU64::new(0),
        }
    }
}

impl<R: Row> LockManager<R> {
    /// Adds a locker. Ids count up from zero.
    pub fn add_locker(&self) -> Arc<Locker> {
        let lockers = &mut self.queues.lock().lockers;
        let locker = Arc::new(Locker::new(LockerId(lockers.len() as u32)));
        lockers.push(Arc::clone(&locker));
        locker
    }

    /// Whether a transaction should [yield](Self::yield_to_sleepers) before its first lock.
    #[inline]
    pub fn has_sleepers(&self) -> bool {
        !cfg!(loom) && self.sleepers.count.load(Ordering::Relaxed) != 0
    }

    /// With more threads than cores, a lock handed to a sleeping waiter is idle until that thread
    /// runs, and newcomers would only queue behind it.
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

    /// The common case of [`try_lock`](Self::try_lock): nobody has the row, and no range is in the way.
    #[inline(always)]
    pub fn try_lock_free(
        &self,
        held: &mut HeldLocks<R>,
        table: &TableLocks,
        row: R,
        mode: LockMode,
    ) -> bool {
        State::FREE
            .granted(held.id(), None, mode)
            .is_some_and(|next| held.take(row.word(), (State::FREE, next), mode))
            && self.keep_unless_opposed(held, table, (row, None), mode)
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
        let mut watches_left = WATCHES_BEFORE_QUEUEING;
        let before = loop {
            let state = word.load();
            let holds = if state == State::FREE { None } else { held.holds(word, state) };
            if covers(holds, mode) {
                return Attempt::AlreadyHeld;
            } else if state.is_unavailable() {
                return Attempt::Unavailable;
            } else if state.is_contended() {
                return Attempt::Blocked;
            }
            match state.granted(held.id(), holds, mode) {
                Some(next) if held.take(word, (state, next), mode) => break holds,
                Some(_) => {}
                None if watches_left == 0 => return Attempt::Blocked,
                None if spin_until(SPINS_BEFORE_QUEUEING, || word.load() != state) => {
                    watches_left -= 1
                }
                None => watches_left = 0,
            }
        };
        match self.keep_unless_opposed(held, table, (row, before), mode) {
            true => Attempt::Granted,
            false => Attempt::Blocked,
        }
    }

    /// The row locker's half of invariant 2, once it has taken a word that it held as `before`.
    #[inline(always)]
    fn keep_unless_opposed(
        &self,
        held: &mut HeldLocks<R>,
        table: &TableLocks,
        (row, before): (R, Option<LockMode>),
        mode: LockMode,
    ) -> bool {
        let opposed = table.opposes(&row, held.id(), mode);
        match opposed {
            true => self.release_row(&held.locker, row, before),
            false => held.stack.push(Held::Row { row, before }),
        }
        !opposed
    }

    /// Queues for a row and waits. `sleep` is given the wait to run, and may let go of whatever
    /// keeps `row` alive meanwhile. Returns false if the row was unavailable.
    #[cold]
    pub fn wait_for(
        &self,
        held: &mut HeldLocks<R>,
        table: &Arc<TableLocks>,
        row: R,
        request: Request,
        sleep: impl FnOnce(&mut dyn FnMut()),
    ) -> Result<bool, Refusal> {
        let Request { mode, age, matched, suspended, deadline } = request;
        let (word, locker) = (row.word(), held.id());
        let mut queues = self.queues.lock();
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
        let upgrades =
            holds.is_some() || (!held.ranges.is_empty() && table.is_covered_by(row.key(), locker));
        let can_be_awaited = !held.is_empty() || !suspended.is_empty();
        queues.join(table, row, Waiter { locker, age, mode, holds, upgrades, matched, suspended });

        if queues.is_waiting(locker) {
            deadlock::refuse_if_self_blocked(&mut queues, locker);
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                // It never waits, so it must not cost another member of a cycle its work.
                Self::time_out(&mut queues, locker);
            } else if can_be_awaited {
                deadlock::resolve(&mut queues, locker);
            }
        }
        if queues.is_waiting(locker) {
            self.waits.fetch_add(1, Ordering::Relaxed);
        }
        drop(queues);

        let mut wait = Wait { manager: self, held, row, mode, holds, answer: None };
        sleep(&mut || wait.receive(deadline));
        wait.answer.replace(Ok(())).expect("`sleep` runs the wait").map(|()| true)
    }

    fn receive(&self, locker: &Locker, deadline: Option<Instant>) -> Result<(), Refusal> {
        let sleeps =
            !cfg!(loom) && !spin_until(SPINS_BEFORE_SLEEPING, || locker.signal.is_answered());
        if sleeps {
            self.sleepers.yields_owed.store(64 * ADMISSION_YIELDS, Ordering::Relaxed);
            self.sleepers.count.fetch_add(1, Ordering::Relaxed);
        }
        let answer = locker.signal.receive(deadline);
        if sleeps {
            self.sleepers.count.fetch_sub(1, Ordering::Relaxed);
        }
        answer.unwrap_or_else(|| {
            // A grant that came first stands.
            Self::time_out(&mut self.queues.lock(), locker.id);
            locker.signal.receive(None).expect("a request that left its queue was answered")
        })
    }

    fn time_out(queues: &mut Queues<R>, id: LockerId) {
        if queues.is_waiting(id) {
            let blockers = queues.describe(id, &queues.all_blockers(id)).blockers;
            queues.refuse(id, Refusal::TimedOut(blockers));
        }
    }

    /// Releases the locks taken since `mark`, newest first, and undoes upgrades.
    #[inline]
    pub fn release_to(&self, held: &mut HeldLocks<R>, mark: LockMark) {
        let HeldLocks { locker, stack, ranges } = held;
        // Kept from one uncontended row to the next.
        let mut shared = None;
        while stack.len() > mark.0 {
            if stack.len() % RELEASES_PER_TURN == 0 {
                shared.take().into_iter().for_each(MutexGuard::unlock_fair);
            }
            let Some(Held::Row { row, before }) = stack.pop() else {
                shared = None;
                self.release_range(ranges.pop().expect("each range is on both lists"));
                continue;
            };
            let (word, state) = (row.word(), row.word().load());
            // An upgraded row stays listed until its shared lock goes too.
            let list = (state.owner().is_none())
                .then(|| shared.get_or_insert_with(|| locker.shared.lock()));
            if state.is_contended() || !word.replace(state, state.released(before)) {
                shared = None;
                self.release_row(locker, row, before);
            } else if let Some(list) = list {
                list.remove(word.address());
            }
        }
        drop(shared);
        if held.stack.capacity() > 4096 && held.is_empty() {
            (held.stack, held.ranges) = Default::default();
        }
    }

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

    fn release_range(&self, (table, range): (Arc<TableLocks>, RangeId)) {
        if table.close(range) {
            self.queues.lock().grant_in(&table);
        }
    }

    /// Gives up the part of a range lock that lies outside `to`.
    pub fn shrink(&self, table: &Arc<TableLocks>, range: RangeId, to: Span) {
        if table.shrink(range, to) {
            self.queues.lock().grant_in(table);
        }
    }

    /// Every waiting request, at one moment.
    pub fn waiting(&self) -> Vec<WaitEdge> {
        let queues = self.queues.lock();
        let describe = |id| queues.describe(id, &queues.all_blockers(id));
        queues.waiters().map(|waiter| describe(waiter.locker)).collect()
    }

    /// How many requests have had to wait.
    pub fn wait_count(&self) -> u64 {
        self.waits.load(Ordering::Relaxed)
    }

    /// Refuses every waiter, now and later.
    pub fn close(&self) {
        let mut queues = self.queues.lock();
        queues.closed = true;
        // From the back, so that a refusal grants nobody.
        let waiters: Vec<_> = queues.waiters().map(|waiter| waiter.locker).collect();
        for id in waiters.into_iter().rev() {
            if queues.is_waiting(id) {
                queues.refuse(id, Refusal::Closed);
            }
        }
    }
}
