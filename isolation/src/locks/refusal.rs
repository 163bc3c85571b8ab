//! What the lock manager reports of a request that waits, or that it has refused.

use std::sync::Arc;

use pentimento_base::TxId;

use super::TableLocks;
use crate::LockMode;

/// Why a request was not granted.
#[derive(Debug)]
pub enum Refusal {
    /// The deadline passed while these transactions blocked the request.
    TimedOut(Vec<TxId>),
    /// The request was chosen to break this cycle, which starts with its own wait.
    Deadlock {
        /// The wait of each transaction in the cycle.
        cycle: Vec<WaitEdge>,
        /// False if the cycle runs through the victim's own suspended transaction, whose locks a
        /// retry would meet again.
        retry_can_help: bool,
    },
    /// The request is blocked by this transaction, which the requesting thread has suspended.
    SelfDeadlock(TxId),
    /// The manager was closed.
    Closed,
}

/// A waiting request and its blockers: one transaction's edges in the waits-for graph.
#[derive(Clone, Debug)]
pub struct WaitEdge {
    /// The waiting transaction.
    pub waiter: TxId,
    /// The holders, and the earlier requests, that it waits for.
    pub blockers: Vec<TxId>,
    /// The row's table.
    pub table: Arc<TableLocks>,
    /// The row's key.
    pub key: Vec<u8>,
    /// The mode that it asks for.
    pub mode: LockMode,
}
