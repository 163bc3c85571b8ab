//! Whom each queued request waits for: the edges of the waits-for graph, for the deadlock search,
//! for errors and for monitoring.
//!
//! In a queue of n requests each waits for all those ahead of it, which makes n² edges. But a
//! request ahead leads on only to what blocks it at this same row. So the search needs only the
//! upgrades, the first ordinary request, the first exclusive one, and the first to have matched each
//! predicate.

use std::sync::{Arc, OnceLock};

use pentimento_base::TxId;
use pentimento_base::work::{self, Work};

use super::queue::{Queue, QueuedRequest, Queues};
use super::{Blocker, LockerId, MAX_NAMED_BLOCKERS, Refusal, Row, WaitEdge};
use crate::LockMode;

impl<R: Row> Queues<R> {
    /// The waiters whose requests keep `id` from ending: itself, or one that has suspended it.
    pub fn held_up_by(&self, id: LockerId) -> impl Iterator<Item = LockerId> {
        let suspenders = self.suspended.range((id, LockerId(0))..=(id, LockerId(u32::MAX)));
        self.is_waiting(id).then_some(id).into_iter().chain(suspenders.map(|&(_, waiter)| waiter))
    }

    /// Enough of the lockers that `id` waits for to find any cycle that it is in.
    pub fn edges_of(&self, id: LockerId) -> Vec<LockerId> {
        let (queue, position) = self.find(id);
        let QueuedRequest { ref request, ticket, .. } = queue.waiters[position];
        let (word, state) = (queue.row.word(), queue.row.word().load());
        let mut edges = queue.range_blockers(position, usize::MAX);
        edges.extend(state.owner());
        if request.mode == LockMode::Exclusive && state.shares() > 0 {
            let suspended = self.suspended.iter().map(|&(suspended, _)| suspended);
            let candidates = self.sharers.candidates(word.address()).chain(suspended);
            edges.extend(candidates.filter(|&it| self.is_sharer(it, word.address())));
        }
        if ticket.is_ordinary {
            let upgrades = queue.waiters.partition_point(|it| !it.ticket.is_ordinary);
            let matching = queue.by_predicate.values().filter_map(|tickets| tickets.first());
            let firsts = matching.chain(&queue.first_writer).map(|&first| queue.position_of(first));
            let leaders = (0..=upgrades).chain(firsts);
            let ahead = leaders.filter(|&at| at < position).map(|at| &queue.waiters[at]);
            let conflicting = ahead.filter(|it| it.request.mode.conflicts_with(request.mode));
            edges.extend(conflicting.map(|it| it.locker));
        }
        work::count(Work::Edges, || edges.len());
        edges.retain(|&blocker| blocker != id);
        edges.sort_unstable();
        edges.dedup();
        edges
    }

    fn is_sharer(&self, id: LockerId, address: usize) -> bool {
        work::count(Work::Edges, || 1);
        self.locker(id).shared.lock().contains(address)
    }

    /// The shared holders of a queue's row. Finding them may take a look at every locker.
    fn sharers_of(&self, queue: &Queue<R>) -> impl Iterator<Item = LockerId> {
        let (address, state) = (queue.row.word().address(), queue.row.word().load());
        let lockers = self.lockers.iter().map(|locker| locker.id);
        lockers.filter(move |&id| self.is_sharer(id, address)).take(state.shares() as usize)
    }

    /// Refuses a request as timed out, unless it has been answered meanwhile.
    pub fn time_out(&mut self, id: LockerId) {
        if self.is_waiting(id) {
            let blockers = self.some_blockers(id);
            self.refuse(id, Refusal::TimedOut(blockers));
        }
    }

    /// Up to [`MAX_NAMED_BLOCKERS`] of those that `id` waits for, holders first, and then sorted.
    fn some_blockers(&mut self, id: LockerId) -> Vec<Blocker> {
        let (queue, position) = self.find(id);
        let QueuedRequest { ref request, ticket, .. } = queue.waiters[position];
        let (address, state) = (queue.row.word().address(), queue.row.word().load());
        let mut sharers = queue.known_sharers.clone();
        sharers.retain(|&it| self.is_sharer(it, address));
        let wanted = (state.shares() as usize).min(MAX_NAMED_BLOCKERS);
        if request.mode == LockMode::Exclusive && sharers.len() < wanted {
            sharers = self.sharers_of(queue).take(wanted).collect();
        }

        let conflicts = |mode: LockMode| mode.conflicts_with(request.mode);
        let looked_at = if ticket.is_ordinary { 4 * MAX_NAMED_BLOCKERS } else { 0 };
        let ahead = queue.waiters.iter().take(position.min(looked_at));
        let ids = (state.owner().into_iter())
            .chain(sharers.iter().copied().filter(|_| conflicts(LockMode::Shared)))
            .chain(queue.range_blockers(position, MAX_NAMED_BLOCKERS))
            .chain(ahead.filter(|it| conflicts(it.request.mode)).map(|it| it.locker));
        let mut blockers = Vec::new();
        for locker in ids.filter(|&locker| locker != id) {
            let blocker = Blocker { tx: self.locker(locker).tx(), locker };
            if blockers.len() < MAX_NAMED_BLOCKERS && !blockers.contains(&blocker) {
                blockers.push(blocker);
            }
        }
        blockers.sort_unstable();
        self.rows.entry(address).and_modify(|queue| queue.known_sharers = sharers);
        blockers
    }

    /// Describes the wait of `id` for one blocker, for an error.
    pub fn describe(&self, id: LockerId, blocker: LockerId) -> WaitEdge {
        let (queue, position) = self.find(id);
        self.wait_edge(queue, position, [blocker], &Arc::default(), 0)
    }

    /// Describes every wait, with all its blockers.
    pub fn describe_all(&self) -> Vec<WaitEdge> {
        let mut edges = Vec::with_capacity(self.waiting.len());
        for queue in self.rows.values() {
            let key = queue.row.key();
            let mut all = queue.table.range_holders(key);
            all.extend(queue.row.word().load().owner().map(|it| (it, LockMode::Exclusive)));
            all.extend(self.sharers_of(queue).map(|it| (it, LockMode::Shared)));
            let holders = all.len();
            all.extend(queue.waiters.iter().map(|it| (it.locker, it.request.mode)));
            let all = all.into_iter().map(|(id, mode)| (self.locker(id).tx(), mode)).collect();
            edges.extend(queue.waiters.iter().enumerate().map(|(position, waiter)| {
                let ahead = holders + if waiter.ticket.is_ordinary { position } else { 0 };
                let matched = queue.table.owners_over(key, &waiter.request.matched);
                self.wait_edge(queue, position, matched, &all, ahead)
            }));
        }
        edges
    }

    fn wait_edge(
        &self,
        queue: &Queue<R>,
        position: usize,
        own_blockers: impl IntoIterator<Item = LockerId>,
        all: &Arc<[(TxId, LockMode)]>,
        ahead: usize,
    ) -> WaitEdge {
        let waiter = &queue.waiters[position];
        WaitEdge {
            waiter: self.locker(waiter.locker).tx(),
            own_blockers: own_blockers.into_iter().map(|id| self.locker(id).tx()).collect(),
            queue: Arc::clone(all),
            ahead,
            blockers: OnceLock::new(),
            table: Arc::clone(&queue.table),
            key: queue.row.key().to_vec(),
            mode: waiter.request.mode,
        }
    }
}

impl<R: Row> Queue<R> {
    /// The owners of the predicate locks that block the request at `position`, and of up to `limit`
    /// range locks that do.
    fn range_blockers(&self, position: usize, limit: usize) -> Vec<LockerId> {
        let QueuedRequest { locker, request, .. } = &self.waiters[position];
        let mut owners = self.table.owners_over(self.row.key(), &request.matched);
        owners.extend(self.table.range_blockers(self.row.key(), *locker, request.mode, limit));
        owners
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::LockMode::{Exclusive, Shared};
    use crate::locks::{LockManager, LockWord, Request, TableLocks};

    #[derive(Clone, Copy)]
    struct Word(&'static LockWord);

    impl Row for Word {
        fn word(&self) -> &LockWord {
            self.0
        }

        fn key(&self) -> &[u8] {
            b"key"
        }

        fn is_present(&self) -> bool {
            true
        }
    }

    /// The owner may be a writer that is about to back off from a shared range. The reader then
    /// waits for that range too, but only by way of the writer ahead of it.
    #[test]
    fn a_reader_waits_for_the_first_writer_though_readers_lead_the_queue() {
        let (manager, table) = (LockManager::default(), Arc::new(TableLocks::new("table")));
        let (row, mut queues) = (Word(Box::leak(Box::default())), Queues::new());
        let mut all: Vec<_> = (0..6).map(|_| manager.add_locker()).collect();
        queues.lockers.extend(all.iter().map(|held| Arc::clone(held.locker())));
        let _ = manager.try_lock(&mut all[0], &table, row, Exclusive);
        for (id, mode) in (1..).zip([Shared, Exclusive, Shared, Exclusive, Shared]) {
            queues.join(&table, row, LockerId(id), Request::new(mode), None, false);
        }
        for (writer, edges) in [(2, [0, 2]), (4, [0, 4])] {
            assert_eq!(queues.edges_of(LockerId(5)), edges.map(LockerId));
            queues.refuse(LockerId(writer), Refusal::Closed);
        }
        assert_eq!(queues.edges_of(LockerId(5)), [LockerId(0)]);
    }
}
