//! Deadlock detection: finds the cycles that a new wait closes in the waits-for graph, and breaks
//! each by refusing one request.
//!
//! A cycle can close only when a transaction starts to wait, so the search starts there. A thread
//! may suspend a transaction to run another. The suspended one cannot end until the running one
//! does, so it counts as waiting for whatever that one waits for.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::queue::Queues;
use super::{LockerId, Refusal, Row};

/// An edge of a cycle. `blocker` is the next edge's waiter, or a transaction that it has suspended.
#[derive(Clone, Copy)]
struct Edge {
    waiter: LockerId,
    blocker: LockerId,
}

/// Refuses a waiter that waits for a transaction which its own thread has suspended.
pub(super) fn refuse_if_self_blocked<R: Row>(queues: &mut Queues<R>, id: LockerId) {
    let suspended = &queues.request(id).suspended;
    if !suspended.is_empty() {
        let blockers = queues.edges_of(id);
        if let Some(&own) = blockers.iter().find(|blocker| suspended.contains(blocker)) {
            let refusal = Refusal::SelfDeadlock(queues.locker(own).tx());
            queues.refuse(id, refusal);
        }
    }
}

/// Refuses waiters until `newcomer` is in no cycle.
pub(super) fn resolve<R: Row>(queues: &mut Queues<R>, newcomer: LockerId) {
    while queues.is_waiting(newcomer)
        && let Some(cycle) = shortest_cycle(queues, newcomer)
    {
        refuse_victim(queues, cycle);
    }
}

/// Refuses one waiter of a cycle. Most searches find none, and this keeps their stack shallow.
#[inline(never)]
fn refuse_victim<R: Row>(queues: &mut Queues<R>, mut cycle: Vec<Edge>) {
    // A request that its transaction can do without gives way first. Otherwise the victim is the
    // youngest waiter whose abort frees a lock of the cycle. An abort frees only the waiter's own
    // locks, not those of a transaction that it has suspended.
    let blockers: BTreeSet<_> = cycle.iter().map(|edge| edge.blocker).collect();
    let (victim, retry_can_help) = (cycle.iter().enumerate())
        .map(|(index, edge)| (index, blockers.contains(&edge.waiter)))
        .max_by_key(|&(index, frees)| {
            let request = queues.request(cycle[index].waiter);
            (request.is_optional, frees, request.age)
        })
        .expect("a cycle is not empty");
    cycle.rotate_left(victim);
    let edges: Vec<_> =
        cycle.iter().map(|edge| queues.describe(edge.waiter, edge.blocker)).collect();
    let (victim, is_upgrade) = (cycle[0].waiter, queues.is_upgrade(cycle[0].waiter));
    queues.refuse(victim, Refusal::Deadlock { cycle: edges, retry_can_help, is_upgrade });
}

/// Finds a cycle through `start`. The search is breadth first, so that a request which is merely
/// queued between two deadlocked ones is never taken into the cycle and aborted in vain.
fn shortest_cycle<R: Row>(queues: &Queues<R>, start: LockerId) -> Option<Vec<Edge>> {
    let mut reached_by = BTreeMap::<LockerId, Edge>::new();
    let mut frontier = VecDeque::from([start]);
    while let Some(waiter) = frontier.pop_front() {
        let blockers = queues.edges_of(waiter).into_iter();
        for (blocker, next) in blockers.flat_map(|it| queues.held_up_by(it).map(move |by| (it, by)))
        {
            if next == start {
                let last = Edge { waiter, blocker };
                let earlier = |edge: &Edge| reached_by.get(&edge.waiter).copied();
                let mut cycle: Vec<_> = std::iter::successors(Some(last), earlier).collect();
                cycle.reverse();
                return Some(cycle);
            }
            reached_by.entry(next).or_insert_with(|| {
                frontier.push_back(next);
                Edge { waiter, blocker }
            });
        }
    }
    None
}
