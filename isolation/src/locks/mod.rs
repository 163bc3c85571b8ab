//! Row locks, range locks and predicate locks, with fair wait queues and deadlock detection.
//!
//! A row lock is a [`LockWord`] in the row's record, and costs one compare-and-swap. A range or
//! predicate lock is an entry in its table's [`TableLocks`]. Wait queues and the waits-for graph
//! exist only while a transaction waits, under one mutex.
//!
//! **Every wait is a wait for a row.** A writer that meets a range lock waits in its row's queue. A
//! growing range that meets a locked row stops short of it and waits in that row's queue. A range
//! that meets another range asks for the first key that they share. So one kind of queue gives
//! fairness, and one graph finds every deadlock.
//!
//! A predicate lock blocks only writes whose new value matches. Its holder takes row locks on the
//! rows that already match.
//!
//! The same table-wide mutex guards what scans have learned of [long runs of deleted
//! rows](Reader), so that a scan can pass one and lock it in a single step.
//!
//! `manager.rs` and `queue.rs` state the invariants of locking and of waiting, and
//! `interruption.rs` those of waiting as a task.

mod deadlock;
mod empty_spans;
mod growth;
mod held;
mod interruption;
mod interval_tree;
mod locker;
mod manager;
mod queue;
mod ranges;
mod read_ahead;
mod refusal;
mod sharers;
mod table;
mod waits_for;
mod word;

pub use empty_spans::{Finding, Reader};
pub use growth::{Claim, Growth};
pub use held::{HeldLocks, LockMark};
pub use locker::Locker;
pub use manager::{Attempt, LockManager};
pub use queue::Request;
pub use ranges::{RangeId, RangeKind};
pub use read_ahead::{PackedKeys, ScanPosition};
pub use refusal::{Blocker, MAX_NAMED_BLOCKERS, Refusal, WaitEdge};
pub use table::TableLocks;
pub use word::{LockWord, LockerId, Writer};

/// A handle to a row that can be locked. It need not keep the row alive: the manager uses it only
/// while the row's word is held or contended, or during a call that was given the handle.
pub trait Row: Copy + Send {
    /// The row's lock word, whose address identifies the row.
    fn word(&self) -> &LockWord;
    /// The row's key.
    fn key(&self) -> &[u8];
    /// Whether the key has a row. It is asked only while the caller holds the row exclusively.
    fn is_present(&self) -> bool;
}
