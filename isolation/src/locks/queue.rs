//! The lock manager's wait queues: one for each row that some transaction is waiting to lock.
//!
//! A *locker* stands for a transaction. A row's *lock word* holds its exclusive holder or a count of
//! its sharers, and a bit that says that it is contended. An *upgrade* is a request, in either
//! mode, whose locker already has a lock on the row or a range lock over it. Others in the queue
//! may be waiting for that lock, so an upgrade that queued behind them would deadlock.
//!
//! The queues decide which request is granted next, and `waits_for` reads the edges of the
//! waits-for graph from them. A request is blocked by:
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

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use pentimento_base::Age;
use pentimento_base::wait::{Waiter, WakeList};
use pentimento_base::work::{self, Work};

use super::sharers::Sharers;
use super::{Locker, LockerId, RangeId, Refusal, Row, TableLocks};
use crate::LockMode;

/// A request for a row lock that may have to wait.
#[derive(Debug)]
pub struct Request {
    /// The mode that it asks for.
    pub mode: LockMode,
    /// The transaction's age. The youngest transaction of a deadlock is the victim.
    pub age: Age,
    /// The predicate locks that the requester's write matched, whose release it also waits for.
    /// Only an exclusive request has any.
    pub matched: Vec<RangeId>,
    /// The transactions that the requesting thread has suspended to run this one, as `RequiresNew`
    /// does. They cannot end while it waits, so they count as waiting for whatever it waits for.
    pub suspended: Vec<LockerId>,
    /// When to give up. A deadline that has passed means "do not wait".
    pub deadline: Option<Instant>,
    /// Whether the transaction can do without this lock, as when a read locks for a write that may
    /// follow. Such a request is the first choice of victim in a deadlock.
    pub is_optional: bool,
    /// `Some` if the requester is a task, which does not sleep. The answer wakes this.
    pub task: Option<Arc<Waiter>>,
}

impl Request {
    /// A thread's request that waits for as long as it takes.
    pub fn new(mode: LockMode) -> Self {
        let (age, matched, suspended, deadline, is_optional, task) = Default::default();
        Self { mode, age, matched, suspended, deadline, is_optional, task }
    }
}

/// A request's place in its queue, which is sorted by these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket {
    /// False for an upgrade, so that upgrades sort first.
    pub is_ordinary: bool,
    arrival: u64,
}

#[derive(Debug)]
pub(super) struct QueuedRequest {
    pub locker: LockerId,
    pub request: Request,
    /// The mode in which the locker already holds the row.
    pub holds: Option<LockMode>,
    pub ticket: Ticket,
}

#[derive(Debug)]
pub(super) struct Queue<R> {
    pub table: Arc<TableLocks>,
    pub row: R,
    pub waiters: VecDeque<QueuedRequest>,
    // The next three fields are caches, so that `waits_for.rs` need not walk the whole queue.
    /// The first exclusive request that is no upgrade.
    pub first_writer: Option<Ticket>,
    /// For each predicate lock, the requests that matched it.
    pub by_predicate: BTreeMap<RangeId, BTreeSet<Ticket>>,
    /// A cache of the row's shared holders, from the last time-out, whose error names its blockers.
    /// The next time-out checks that they still hold the row.
    pub known_sharers: Vec<LockerId>,
}

/// All the wait queues of one database.
#[derive(Debug)]
pub(super) struct Queues<R> {
    /// Every locker, indexed by its id.
    pub lockers: Vec<Arc<Locker>>,
    /// Each contended row's queue, by the address of the row's lock word.
    pub rows: BTreeMap<usize, Queue<R>>,
    /// For each waiting locker, its queue's key in `rows`, and its place there.
    pub waiting: BTreeMap<LockerId, (usize, Ticket)>,
    /// Pairs of a suspended locker, and the waiting locker whose thread has suspended it.
    pub suspended: BTreeSet<(LockerId, LockerId)>,
    /// Who holds which rows shared, for the deadlock search. A lock word only counts its sharers, and
    /// each locker lists its own rows. This maps a row to those of its sharers that are waiting.
    pub sharers: Sharers,
    arrivals: u64,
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
        let (lockers, rows, waiting, suspended, sharers, wake_list) = Default::default();
        Self { lockers, rows, waiting, suspended, sharers, arrivals: 0, closed: false, wake_list }
    }

    pub fn locker(&self, id: LockerId) -> &Locker {
        &self.lockers[id.0 as usize]
    }

    pub fn is_waiting(&self, id: LockerId) -> bool {
        self.waiting.contains_key(&id)
    }

    pub fn is_upgrade(&self, id: LockerId) -> bool {
        !self.waiting[&id].1.is_ordinary
    }

    /// Queue by queue, from the front.
    pub fn waiters(&self) -> impl Iterator<Item = LockerId> {
        self.rows.values().flat_map(|queue| &queue.waiters).map(|waiter| waiter.locker)
    }

    /// The queue of a waiting locker, and the position of its request there.
    pub fn find(&self, id: LockerId) -> (&Queue<R>, usize) {
        let (address, ticket) = self.waiting[&id];
        (&self.rows[&address], self.rows[&address].position_of(ticket))
    }

    pub fn request(&self, id: LockerId) -> &Request {
        let (queue, position) = self.find(id);
        &queue.waiters[position].request
    }

    /// Queues a request, and grants it at once if nothing blocks it. The caller has checked
    /// `closed`, and set the contended bit of the row's word.
    pub fn join(
        &mut self,
        table: &Arc<TableLocks>,
        row: R,
        locker: LockerId,
        request: Request,
        holds: Option<LockMode>,
        is_upgrade: bool,
    ) {
        self.arrivals += 1;
        let ticket = Ticket { is_ordinary: !is_upgrade, arrival: self.arrivals };
        let address = row.word().address();
        debug_assert!(request.matched.is_empty() || request.mode == LockMode::Exclusive);
        let earlier = self.waiting.insert(locker, (address, ticket));
        debug_assert!(earlier.is_none(), "a locker has at most one queued request");
        self.suspended.extend(request.suspended.iter().map(|&suspended| (suspended, locker)));
        self.sharers.add(&self.lockers[locker.0 as usize]);
        let queue = self.rows.entry(address).or_insert_with(|| {
            let (waiters, first_writer, by_predicate, known_sharers) = Default::default();
            Queue {
                table: Arc::clone(table),
                row,
                waiters,
                first_writer,
                by_predicate,
                known_sharers,
            }
        });
        for &predicate in &request.matched {
            queue.by_predicate.entry(predicate).or_default().insert(ticket);
        }
        if !is_upgrade && request.mode == LockMode::Exclusive {
            queue.first_writer.get_or_insert(ticket);
        }
        let waiter = QueuedRequest { locker, request, holds, ticket };
        queue.waiters.insert(queue.position_of(ticket), waiter);
        self.grant(address);
    }

    /// Takes a request out of its queue. The caller must answer it before it unlocks the mutex,
    /// which wakes the request's task. Any caller but `grant` must also run `grant` on that queue.
    fn leave(&mut self, id: LockerId) -> usize {
        let (address, ticket) = self.waiting.remove(&id).expect("only a waiter leaves");
        let queue = self.rows.get_mut(&address).expect("its row has a queue");
        let position = queue.position_of(ticket);
        let waiter = queue.waiters.remove(position).expect("it is in that queue");
        if queue.first_writer == Some(ticket) {
            let mut later = queue.waiters.range(position..);
            let next = later.find(|it| it.request.mode == LockMode::Exclusive);
            queue.first_writer = next.map(|it| it.ticket);
        }
        for predicate in &waiter.request.matched {
            if queue
                .by_predicate
                .get_mut(predicate)
                .is_some_and(|it| it.remove(&ticket) && it.is_empty())
            {
                queue.by_predicate.remove(predicate);
            }
        }
        waiter.request.suspended.iter().for_each(|&it| _ = self.suspended.remove(&(it, id)));
        self.sharers.remove(id);
        self.wake_list.extend(waiter.request.task);
        address
    }

    /// Removes a locker's request with a refusal, and grants the requests that it was blocking.
    pub fn refuse(&mut self, id: LockerId, refusal: Refusal) {
        // A writer that waits for predicate locks has announced its value, and matching scans wait
        // behind it. The writer withdraws that when it runs again, but a task may not run soon.
        let (queue, position) = self.find(id);
        if !queue.waiters[position].request.matched.is_empty() {
            queue.table.withdraw_announcement(queue.row.key(), id);
        }
        let address = self.leave(id);
        self.grant(address);
        self.lockers[id.0 as usize].answer(Err(refusal), &mut self.wake_list);
    }

    /// Grants every request that can be granted in the queue for the lock word at `address`. If the
    /// queue is then empty, removes it and clears the word's contended bit.
    pub fn grant(&mut self, address: usize) {
        let Some(queue) = self.rows.get(&address) else { return };
        let row = queue.row;
        let mut state = row.word().load();
        let mut granted = smallvec::SmallVec::<[LockerId; 4]>::new();
        // The modes asked for by the blocked upgrades that the walk has passed.
        let (mut is_shared_ahead, mut is_exclusive_ahead) = (false, false);
        for waiter in &queue.waiters {
            work::count(Work::Edges, || 1);
            let QueuedRequest { locker, ref request, holds, ticket } = *waiter;
            let is_exclusive = request.mode == LockMode::Exclusive;
            let must_queue =
                ticket.is_ordinary && (is_exclusive_ahead || (is_shared_ahead && is_exclusive));
            let next = state.after_grant(locker, holds, request.mode).filter(|_| {
                !must_queue
                    && !queue.table.blocks_request(&row, locker, request.mode, &request.matched)
            });
            match next {
                Some(next) => {
                    state = next;
                    // The word only counts sharers. The locker's list names them until it releases.
                    if !is_exclusive && holds.is_none() {
                        self.locker(locker).shared.lock().insert(address);
                    }
                    granted.push(locker);
                }
                // No later request can be granted. If it conflicts with this one, it must wait.
                // Otherwise both are shared, and the lock that blocks this one blocks both. The
                // later requester cannot own that lock, or its request would be an upgrade, and so
                // would stand earlier in the queue.
                None if ticket.is_ordinary => break,
                // A blocked upgrade may be waiting for the locker of a later upgrade, so try those.
                None if is_exclusive => is_exclusive_ahead = true,
                None => is_shared_ahead = true,
            }
        }
        let contended = queue.waiters.len() > granted.len();
        granted.iter().for_each(|&id| _ = self.leave(id));
        if !contended {
            self.rows.remove(&address);
        }
        row.word().store(state.with_contended(contended));
        // The answers follow the store, as a spinning requester goes on at once and reads the word.
        for id in granted {
            self.lockers[id.0 as usize].answer(Ok(()), &mut self.wake_list);
        }
    }
}

impl<R> Queue<R> {
    /// Where the request with this ticket is, or belongs.
    pub fn position_of(&self, ticket: Ticket) -> usize {
        self.waiters.partition_point(|waiter| waiter.ticket < ticket)
    }
}
