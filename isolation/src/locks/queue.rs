//! The lock manager's wait queues: one for each row that some transaction is waiting to lock.
//!
//! The queues decide which request is granted next, and say whom each request waits for, which
//! gives the deadlock search the edges of the waits-for graph. A request is blocked by:
//!
//! - a holder of the row in a conflicting mode, as the row's lock word records;
//! - another transaction's conflicting range lock over the key, or a predicate lock that the
//!   request's write matched;
//! - an earlier conflicting request in the queue, unless the request is an upgrade.
//!
//! # Invariants
//!
//! 1. Everything here runs under the lock manager's mutex.
//! 2. A row has a queue exactly while the contended bit of its lock word is set. Nobody changes
//!    such a word without the mutex, so `grant` may compute a new value and store it.
//! 3. A locker has at most one queued request. Upgrades come first, and the rest in arrival order.
//! 4. A request leaves its queue with exactly one answer. If that is a grant, the lock word already
//!    records the new holder. The requester is woken after the mutex is released.
//! 5. Whoever removes a blocker calls `grant`, so no request that could be granted stays queued.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use pentimento_base::Age;
use pentimento_base::wait::WakeList;

use super::{Locker, LockerId, RangeId, Refusal, Row, TableLocks, WaitEdge};
use crate::LockMode;

/// A request for a row lock that may have to wait.
#[derive(Debug)]
pub struct Request {
    /// The mode that it asks for.
    pub mode: LockMode,
    /// The transaction's age. The youngest transaction of a deadlock is the victim.
    pub age: Age,
    /// The predicate locks that the requester's write matched, whose release it also waits for.
    pub matched: Vec<RangeId>,
    /// The transactions that the requesting thread has set aside in order to run this one. They
    /// cannot end while it waits, so they count as waiting for whatever it waits for.
    pub suspended: Vec<LockerId>,
    /// When to give up. A deadline that has passed means "do not wait".
    pub deadline: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct QueuedRequest {
    pub locker: LockerId,
    pub request: Request,
    /// The mode in which the locker already holds the row.
    pub holds: Option<LockMode>,
    /// Whether the locker already holds the row or a range over it. Others in the queue may be
    /// waiting for that lock, so queueing behind them would deadlock: it waits for holders only.
    pub is_upgrade: bool,
}

#[derive(Debug)]
struct Queue<R> {
    table: Arc<TableLocks>,
    row: R,
    waiters: VecDeque<QueuedRequest>,
}

/// All the wait queues of one database.
#[derive(Debug)]
pub(super) struct Queues<R> {
    /// Every locker, indexed by its id.
    pub lockers: Vec<Arc<Locker>>,
    /// Each contended row's queue, by the address of the row's lock word.
    rows: BTreeMap<usize, Queue<R>>,
    /// For each waiting locker, its queue's key in `rows`.
    waiting: BTreeMap<LockerId, usize>,
    /// Whether the database has closed, after which no request may join a queue.
    pub closed: bool,
    /// The answered lockers, which are woken when the mutex is released.
    wake_list: WakeList,
}

impl<R> AsMut<WakeList> for Queues<R> {
    fn as_mut(&mut self) -> &mut WakeList {
        &mut self.wake_list
    }
}

impl<R: Row> Queues<R> {
    pub fn new() -> Self {
        let (lockers, rows, waiting, wake_list) = Default::default();
        Self { lockers, rows, waiting, closed: false, wake_list }
    }

    pub fn locker(&self, id: LockerId) -> &Locker {
        &self.lockers[id.0 as usize]
    }

    pub fn is_waiting(&self, id: LockerId) -> bool {
        self.waiting.contains_key(&id)
    }

    pub fn waiters(&self) -> impl Iterator<Item = &QueuedRequest> {
        self.rows.values().flat_map(|queue| &queue.waiters)
    }

    /// The queue of a waiting locker, and the position of its request there.
    fn find(&self, id: LockerId) -> (&Queue<R>, usize) {
        let queue = &self.rows[&self.waiting[&id]];
        let position = queue.waiters.iter().position(|waiter| waiter.locker == id);
        (queue, position.expect("a waiter is in its row's queue"))
    }

    pub fn request(&self, id: LockerId) -> &Request {
        let (queue, position) = self.find(id);
        &queue.waiters[position].request
    }

    /// Queues a request, and grants it at once if nothing blocks it. The caller has checked
    /// `closed`, and set the contended bit of the row's word.
    pub fn join(&mut self, table: &Arc<TableLocks>, row: R, waiter: QueuedRequest) {
        let address = row.word().address();
        self.waiting.insert(waiter.locker, address);
        let new_queue = || Queue { table: Arc::clone(table), row, waiters: VecDeque::new() };
        let waiters = &mut self.rows.entry(address).or_insert_with(new_queue).waiters;
        // An upgrade goes after the other upgrades, and any other request goes last.
        let ahead = waiters.partition_point(|earlier| earlier.is_upgrade || !waiter.is_upgrade);
        waiters.insert(ahead, waiter);
        self.grant(address);
    }

    /// Removes a locker's request with a refusal, and grants the requests that it was blocking.
    pub fn refuse(&mut self, id: LockerId, refusal: Refusal) {
        let position = self.find(id).1;
        let address = self.waiting.remove(&id).expect("only a waiter is refused");
        self.rows.get_mut(&address).expect("its row has a queue").waiters.remove(position);
        self.grant(address);
        self.lockers[id.0 as usize].answer(Err(refusal), &mut self.wake_list);
    }

    /// Grants the unblocked requests at the front of the queue for the lock word at `address`. If
    /// none is left, removes the queue and clears the word's contended bit.
    pub fn grant(&mut self, address: usize) {
        let Some(queue) = self.rows.get_mut(&address) else { return };
        let row = queue.row;
        let mut state = row.word().load();
        let mut granted = smallvec::SmallVec::<[LockerId; 4]>::new();
        let mut position = 0;
        while let Some(waiter) = queue.waiters.get(position) {
            let QueuedRequest { locker, request: Request { mode, .. }, holds, is_upgrade } =
                *waiter;
            let next = state.after_grant(locker, holds, mode).filter(|_| {
                queue.conflicts_ahead(position).next().is_none()
                    && queue.range_blockers(position).is_empty()
            });
            match next {
                Some(next) => {
                    state = next;
                    if mode == LockMode::Shared && holds.is_none() {
                        self.lockers[locker.0 as usize].shared.lock().insert(address);
                    }
                    queue.waiters.remove(position);
                    self.waiting.remove(&locker);
                    granted.push(locker);
                }
                // A blocked upgrade may be waiting for the locker of a later upgrade, so try those.
                None if is_upgrade => position += 1,
                // No later request can be granted: it conflicts with this one, or both are shared and
                // have the same blocker. It cannot be that blocker's own, as upgrades come first.
                None => break,
            }
        }
        let contended = !queue.waiters.is_empty();
        if !contended {
            self.rows.remove(&address);
        }
        row.word().store(state.with_contended(contended));
        // The answers follow the store, as a spinning requester goes on at once and reads the word.
        for id in granted {
            self.lockers[id.0 as usize].answer(Ok(()), &mut self.wake_list);
        }
    }

    /// Runs `grant` on every queue of a table, after one of its range locks has shrunk or gone.
    pub fn grant_in(&mut self, table: &Arc<TableLocks>) {
        let rows = self.rows.iter().filter(|(_, queue)| Arc::ptr_eq(&queue.table, table));
        for address in rows.map(|(&address, _)| address).collect::<Vec<_>>() {
            self.grant(address);
        }
    }

    /// The lockers that `id` waits for: its edges in the waits-for graph. A lock word counts its
    /// shared holders without naming them, so those are looked for among `candidates` only. The
    /// deadlock search passes the waiting and suspended lockers, as no other can be in a cycle.
    pub fn blockers(
        &self,
        id: LockerId,
        candidates: impl Iterator<Item = LockerId>,
    ) -> Vec<LockerId> {
        let (queue, position) = self.find(id);
        let word = queue.row.word();
        let state = word.load();
        let mut blockers = queue.range_blockers(position);
        blockers.extend(state.owner());
        if queue.waiters[position].request.mode == LockMode::Exclusive && state.shares() > 0 {
            let shares = |id: &LockerId| self.locker(*id).shared.lock().contains(word.address());
            blockers.extend(candidates.filter(shares));
        }
        blockers.extend(queue.conflicts_ahead(position));
        blockers.retain(|&blocker| blocker != id);
        blockers.sort_unstable();
        blockers.dedup();
        blockers
    }

    pub fn all_blockers(&self, id: LockerId) -> Vec<LockerId> {
        self.blockers(id, self.lockers.iter().map(|locker| locker.id))
    }

    /// Describes the wait of `id` for `blockers`, for an error or for monitoring.
    pub fn describe(&self, id: LockerId, blockers: &[LockerId]) -> WaitEdge {
        let (queue, position) = self.find(id);
        let mut blockers: Vec<_> = blockers.iter().map(|&id| self.locker(id).tx()).collect();
        blockers.sort_unstable();
        WaitEdge {
            waiter: self.locker(id).tx(),
            blockers,
            table: Arc::clone(&queue.table),
            key: queue.row.key().to_vec(),
            mode: queue.waiters[position].request.mode,
        }
    }
}

impl<R: Row> Queue<R> {
    /// The lockers whose requests are ahead of the one at `position` and conflict with it. An
    /// upgrade has none, as it waits for holders only.
    fn conflicts_ahead(&self, position: usize) -> impl Iterator<Item = LockerId> {
        let QueuedRequest { request: Request { mode, .. }, is_upgrade, .. } =
            self.waiters[position];
        let ahead = self.waiters.iter().take(if is_upgrade { 0 } else { position });
        ahead.filter(move |other| other.request.mode.conflicts_with(mode)).map(|other| other.locker)
    }

    /// The owners of the range and predicate locks that block the request at `position`.
    fn range_blockers(&self, position: usize) -> Vec<LockerId> {
        let QueuedRequest { locker, request, .. } = &self.waiters[position];
        self.table.blockers(self.row.key(), *locker, request.mode, &request.matched)
    }
}
