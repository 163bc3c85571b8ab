//! Deadlock detection: finds the cycles that a new wait closes in the waits-for graph, and breaks
//! each by refusing one request.
//!
//! A cycle can close only when a transaction starts to wait, so the search starts there. A thread
//! may suspend a transaction to run another. The suspended one cannot end until the running one
//! does, so it counts as waiting for whatever that one waits for.

use std::collections::{BTreeMap, VecDeque};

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
        let blockers = queues.blockers(id, suspended.iter().copied());
        if let Some(&own) = blockers.iter().find(|blocker| suspended.contains(blocker)) {
            let refusal = Refusal::SelfDeadlock(queues.locker(own).tx());
            queues.refuse(id, refusal);
        }
    }
}

/// Refuses waiters until `newcomer` is in no cycle.
pub(super) fn resolve<R: Row>(queues: &mut Queues<R>, newcomer: LockerId) {
    while queues.is_waiting(newcomer)
        && let Some(mut cycle) = shortest_cycle(queues, newcomer)
    {
        // The victim is the youngest waiter whose abort frees a lock of the cycle. An abort frees
        // only the waiter's own locks, not those of a transaction that it has suspended.
        let frees_a_lock = |id| cycle.iter().any(|edge| edge.blocker == id);
        let (victim, retry_can_help) = (cycle.iter().enumerate())
            .map(|(index, edge)| (index, frees_a_lock(edge.waiter)))
            .max_by_key(|&(index, frees)| (frees, queues.request(cycle[index].waiter).age))
            .expect("a cycle is not empty");
        cycle.rotate_left(victim);
        let edges: Vec<_> =
            cycle.iter().map(|edge| queues.describe(edge.waiter, &[edge.blocker])).collect();
        queues.refuse(cycle[0].waiter, Refusal::Deadlock { cycle: edges, retry_can_help });
    }
}

/// Finds a cycle through `start`. The search is breadth first, so that a request which is merely
/// queued between two deadlocked ones is never taken into the cycle and aborted in vain.
fn shortest_cycle<R: Row>(queues: &Queues<R>, start: LockerId) -> Option<Vec<Edge>> {
    // Maps each waiting or suspended transaction to the waiter whose request holds it up.
    let stuck: BTreeMap<LockerId, LockerId> = (queues.waiters())
        .flat_map(|waiter| {
            let stuck = waiter.request.suspended.iter().chain([&waiter.locker]);
            stuck.map(|&id| (id, waiter.locker))
        })
        .collect();
    let mut reached_by = BTreeMap::<LockerId, Edge>::new();
    let mut frontier = VecDeque::from([start]);
    while let Some(waiter) = frontier.pop_front() {
        for blocker in queues.blockers(waiter, stuck.keys().copied()) {
            let Some(&next) = stuck.get(&blocker) else { continue };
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
