//! The queues of contended rows: who waits, for whom, and who goes next.
//!
//! Everything here runs under the manager's mutex.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use pentimento_base::Age;

use super::{Locker, LockerId, RangeId, Refusal, Row, TableLocks, WaitEdge};
use crate::LockMode;

#[derive(Debug)]
pub(super) struct Waiter {
    pub locker: LockerId,
    pub age: Age,
    pub mode: LockMode,
    pub holds: Option<LockMode>,
    /// It already holds the row, or a range over it, so the others in the queue may be waiting for
    /// it. It waits for holders only.
    pub upgrades: bool,
    /// The predicate locks that its write matched.
    pub matched: Vec<RangeId>,
    /// The transactions that its thread has suspended, which cannot end while it waits.
    pub suspended: Vec<LockerId>,
}

#[derive(Debug)]
struct Queue<R> {
    table: Arc<TableLocks>,
    row: R,
    /// Upgrades first, then in order of arrival.
    waiters: VecDeque<Waiter>,
}

#[derive(Debug)]
pub(super) struct Queues<R> {
    /// Every locker, by id.
    pub lockers: Vec<Arc<Locker>>,
    /// By the address of the row's word.
    rows: BTreeMap<usize, Queue<R>>,
    /// The row that each waiter waits for.
    waiting: BTreeMap<LockerId, usize>,
    pub closed: bool,
}

impl<R: Row> Queues<R> {
    pub fn new() -> Self {
        Self { lockers: Vec::new(), rows: BTreeMap::new(), waiting: BTreeMap::new(), closed: false }
    }

    pub fn locker(&self, id: LockerId) -> &Locker {
        &self.lockers[id.0 as usize]
    }

    pub fn is_waiting(&self, id: LockerId) -> bool {
        self.waiting.contains_key(&id)
    }

    pub fn waiters(&self) -> impl Iterator<Item = &Waiter> {
        self.rows.values().flat_map(|queue| &queue.waiters)
    }

    fn find(&self, id: LockerId) -> (&Queue<R>, usize) {
        let queue = &self.rows[&self.waiting[&id]];
        let position = queue.waiters.iter().position(|waiter| waiter.locker == id);
        (queue, position.expect("a waiter is in its row's queue"))
    }

    pub fn waiter(&self, id: LockerId) -> &Waiter {
        let (queue, position) = self.find(id);
        &queue.waiters[position]
    }

    /// Queues a request for a row whose word is marked contended, and grants what can be granted.
    pub fn join(&mut self, table: &Arc<TableLocks>, row: R, waiter: Waiter) {
        let address = row.word().address();
        self.waiting.insert(waiter.locker, address);
        let new_queue = || Queue { table: Arc::clone(table), row, waiters: VecDeque::new() };
        let waiters = &mut self.rows.entry(address).or_insert_with(new_queue).waiters;
        let ahead = waiters.partition_point(|earlier| earlier.upgrades || !waiter.upgrades);
        waiters.insert(ahead, waiter);
        self.grant(address);
    }

    /// Takes a waiter out of its queue with a refusal, and grants whoever it held back.
    pub fn refuse(&mut self, id: LockerId, refusal: Refusal) {
        let position = self.find(id).1;
        let address = self.waiting.remove(&id).expect("only a waiter is refused");
        self.rows.get_mut(&address).expect("its row has a queue").waiters.remove(position);
        self.grant(address);
        self.locker(id).signal.send(Err(refusal));
    }

    /// Grants, in order, each request for this row that nothing holds back.
    pub fn grant(&mut self, address: usize) {
        let Some(queue) = self.rows.get_mut(&address) else { return };
        let row = queue.row;
        let mut state = row.word().load();
        let mut granted = smallvec::SmallVec::<[LockerId; 4]>::new();
        let mut position = 0;
        while let Some(waiter) = queue.waiters.get(position) {
            let Waiter { locker, mode, holds, upgrades, .. } = *waiter;
            let next = state.granted(locker, holds, mode).filter(|_| {
                queue.earlier_rivals(position).next().is_none()
                    && queue.range_opponents(position).is_empty()
            });
            match next {
                Some(next) => {
                    state = next;
                    if mode == LockMode::Shared {
                        self.lockers[locker.0 as usize].shared.lock().insert(address);
                    }
                    queue.waiters.remove(position);
                    self.waiting.remove(&locker);
                    granted.push(locker);
                }
                None if upgrades => position += 1,
                None => break,
            }
        }
        let contended = !queue.waiters.is_empty();
        if !contended {
            self.rows.remove(&address);
        }
        row.word().store(state.with_contended(contended));
        // Only now, since a woken waiter reads the word.
        granted.into_iter().for_each(|id| self.locker(id).signal.send(Ok(())));
    }

    /// Looks again at every queue of a table, one of whose ranges has shrunk or gone.
    pub fn grant_in(&mut self, table: &Arc<TableLocks>) {
        let rows = self.rows.iter().filter(|(_, queue)| Arc::ptr_eq(&queue.table, table));
        for address in rows.map(|(&address, _)| address).collect::<Vec<_>>() {
            self.grant(address);
        }
    }

    /// Whom a waiter waits for. Sharers of its row are looked for only among `suspects`.
    pub fn blockers(
        &self,
        id: LockerId,
        suspects: impl Iterator<Item = LockerId>,
    ) -> Vec<LockerId> {
        let (queue, position) = self.find(id);
        let word = queue.row.word();
        let state = word.load();
        let mut blockers = queue.range_opponents(position);
        blockers.extend(state.owner());
        if queue.waiters[position].mode == LockMode::Exclusive && state.shares() > 0 {
            let shares = |id: &LockerId| self.locker(*id).shared.lock().contains(word.address());
            blockers.extend(suspects.filter(shares));
        }
        blockers.extend(queue.earlier_rivals(position));
        blockers.retain(|&blocker| blocker != id);
        blockers.sort_unstable();
        blockers.dedup();
        blockers
    }

    pub fn all_blockers(&self, id: LockerId) -> Vec<LockerId> {
        self.blockers(id, self.lockers.iter().map(|locker| locker.id))
    }

    pub fn describe(&self, id: LockerId, blockers: &[LockerId]) -> WaitEdge {
        let (queue, position) = self.find(id);
        let mut blockers: Vec<_> = blockers.iter().map(|&id| self.locker(id).tx()).collect();
        blockers.sort_unstable();
        WaitEdge {
            waiter: self.locker(id).tx(),
            blockers,
            table: Arc::clone(&queue.table),
            key: queue.row.key().to_vec(),
            mode: queue.waiters[position].mode,
        }
    }
}

impl<R: Row> Queue<R> {
    /// The requests ahead of this one that it may not overtake.
    fn earlier_rivals(&self, position: usize) -> impl Iterator<Item = LockerId> {
        let Waiter { mode, upgrades, .. } = self.waiters[position];
        let earlier = self.waiters.iter().take(if upgrades { 0 } else { position });
        earlier.filter(move |rival| rival.mode.conflicts_with(mode)).map(|rival| rival.locker)
    }

    fn range_opponents(&self, position: usize) -> Vec<LockerId> {
        let waiter = &self.waiters[position];
        self.table.opponents(self.row.key(), (waiter.locker, waiter.mode), &waiter.matched)
    }
}
