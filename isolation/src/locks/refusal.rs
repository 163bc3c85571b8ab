//! What the lock manager reports of a request that waits, or that it has refused.

use std::sync::Arc;

use pentimento_base::TxId;

use super::TableLocks;
use crate::LockMode;

/// Why a request was not granted.
#[derive(Debug)]
pub enum Refusal {
    /// Time ran out while these transactions were in the way.
    TimedOut(Vec<TxId>),
    /// The request was chosen to break this cycle, which starts with its own wait.
    Deadlock {
        /// Each member's wait.
        cycle: Vec<WaitEdge>,
        /// False if the cycle runs through the victim's own suspended transaction, whose locks a
        /// retry would meet again.
        retry_can_help: bool,
    },
    /// This transaction, which the requesting thread has suspended, is in the way.
    SelfDeadlock(TxId),
    /// The manager was closed.
    Closed,
}

/// A waiting request, and who is in its way.
#[derive(Clone, Debug)]
pub struct WaitEdge {
    /// Who waits.
    pub waiter: TxId,
    /// The holders, and the earlier requests, that it waits for.
    pub blockers: Vec<TxId>,
    /// The row's table.
    pub table: Arc<TableLocks>,
    /// The row's key.
    pub key: Vec<u8>,
    /// How it wants the row.
    pub mode: LockMode,
}
