//! What the lock manager reports of a request that waits, or that it has refused.

use std::sync::{Arc, OnceLock};

use pentimento_base::TxId;

use super::{LockerId, TableLocks};
use crate::LockMode;

/// A time-out names at most this many of its blockers, as thousands may be queued ahead of it.
pub const MAX_NAMED_BLOCKERS: usize = 32;

/// A transaction that was in a request's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Blocker {
    /// The transaction.
    pub tx: TxId,
    /// Its locker at the time.
    pub locker: LockerId,
}

/// Why a request was not granted.
#[derive(Debug)]
pub enum Refusal {
    /// The deadline passed while these transactions blocked the request.
    TimedOut(Vec<Blocker>),
    /// The request was chosen to break this cycle, which starts with its own wait.
    Deadlock {
        /// The wait of each transaction in the cycle.
        cycle: Vec<WaitEdge>,
        /// False if the cycle runs through the victim's own suspended transaction, whose locks a
        /// retry would meet again.
        retry_can_help: bool,
        /// Whether the transaction held the row already, or a range over it.
        is_upgrade: bool,
    },
    /// The request is blocked by this transaction, which the requesting thread has suspended.
    SelfDeadlock(TxId),
    /// The manager was closed.
    Closed,
    /// The request is a task's, and is still in its queue. See
    /// [`take_answer`](super::LockManager::take_answer).
    Queued,
}

/// A waiting request and its blockers: one transaction's edges in the waits-for graph.
#[derive(Clone, Debug)]
pub struct WaitEdge {
    /// The waiting transaction.
    pub waiter: TxId,
    /// The blockers that are its alone.
    pub(super) own_blockers: Vec<TxId>,
    /// The row's holders and then its requests, of which the first `ahead` may block this one. The
    /// waiters share this list, because each one's own would take quadratic time and memory.
    pub(super) queue: Arc<[(TxId, LockMode)]>,
    pub(super) ahead: usize,
    pub(super) blockers: OnceLock<Vec<TxId>>,
    /// The row's table.
    pub table: Arc<TableLocks>,
    /// The row's key.
    pub key: Vec<u8>,
    /// The mode that it asks for.
    pub mode: LockMode,
}

impl WaitEdge {
    /// The holders, and the earlier requests, that it waits for, sorted.
    pub fn blockers(&self) -> &[TxId] {
        self.blockers.get_or_init(|| {
            let ahead = self.queue[..self.ahead].iter();
            let conflicting = ahead.filter(|(_, mode)| mode.conflicts_with(self.mode));
            let mut all: Vec<_> = conflicting.map(|(tx, _)| *tx).collect();
            all.extend(&self.own_blockers);
            all.retain(|&tx| tx != self.waiter);
            all.sort_unstable();
            all.dedup();
            all
        })
    }
}
