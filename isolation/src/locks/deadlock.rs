//! Finds the cycles that a new wait closes, and breaks each by refusing one member.
//!
//! A cycle can close only when a transaction starts to wait, so the search starts there. A
//! suspended transaction counts as waiting for the request that its thread is stuck in.

use std::collections::{BTreeMap, VecDeque};

use super::queue::Queues;
use super::{LockerId, Refusal, Row};

/// `waiter` waits for `blocker`, which is the next member of the cycle or is suspended by it.
#[derive(Clone, Copy)]
struct Link {
    waiter: LockerId,
    blocker: LockerId,
}

/// Refuses a waiter that waits for a transaction which its own thread has suspended.
pub(super) fn refuse_if_self_blocked<R: Row>(queues: &mut Queues<R>, id: LockerId) {
    let suspended = &queues.waiter(id).suspended;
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
        // Failing a member frees only its own locks, not those of a transaction it has suspended.
        let frees_a_lock = |id| cycle.iter().any(|link| link.blocker == id);
        let (victim, retry_can_help) = (cycle.iter().enumerate())
            .map(|(index, link)| (index, frees_a_lock(link.waiter)))
            .max_by_key(|&(index, frees)| (frees, queues.waiter(cycle[index].waiter).age))
            .expect("a cycle has members");
        cycle.rotate_left(victim);
        let edges: Vec<_> =
            cycle.iter().map(|link| queues.describe(link.waiter, &[link.blocker])).collect();
        queues.refuse(cycle[0].waiter, Refusal::Deadlock { cycle: edges, retry_can_help });
    }
}

/// Breadth first, so that a bystander queued between two members is never taken for one.
fn shortest_cycle<R: Row>(queues: &Queues<R>, start: LockerId) -> Option<Vec<Link>> {
    // Each transaction that cannot go on, and the waiter whose request that depends on.
    let stuck: BTreeMap<LockerId, LockerId> = (queues.waiters())
        .flat_map(|waiter| {
            let stuck = waiter.suspended.iter().chain([&waiter.locker]);
            stuck.map(|&id| (id, waiter.locker))
        })
        .collect();
    let mut reached_by = BTreeMap::<LockerId, Link>::new();
    let mut frontier = VecDeque::from([start]);
    while let Some(waiter) = frontier.pop_front() {
        for blocker in queues.blockers(waiter, stuck.keys().copied()) {
            let Some(&next) = stuck.get(&blocker) else { continue };
            if next == start {
                let last = Link { waiter, blocker };
                let earlier = |link: &Link| reached_by.get(&link.waiter).copied();
                let mut cycle: Vec<_> = std::iter::successors(Some(last), earlier).collect();
                cycle.reverse();
                return Some(cycle);
            }
            reached_by.entry(next).or_insert_with(|| {
                frontier.push_back(next);
                Link { waiter, blocker }
            });
        }
    }
    None
}
