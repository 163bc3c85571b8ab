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
//! # Invariants
//!
//! 1. A word's contended bit is set exactly while its row has a queue. While it is, the word
//!    changes only under the manager's mutex, so nobody overtakes the queue.
//! 2. Row lockers and range lockers find each other by a handshake. A row locker takes its word,
//!    fences, and then looks for ranges. A range locker registers its range, fences, and then
//!    grows it under the table's mutex, over rows whose words it sees free. One of the two always
//!    sees the other.
//! 3. A predicate lock blocks only writes whose new value matches. Its holder takes row locks on
//!    the rows that already match.
//! 4. Whoever unblocks a request grants it, so it has left the queue before that call returns.
//! 5. The manager touches a row only while its word is held or contended, or during a call that
//!    was given the row. That is why a [`Row`] handle need not keep its row alive.
//! 6. Mutexes nest in this order: the manager's, a table's, a locker's.

mod deadlock;
mod held;
mod interval_tree;
mod locker;
mod manager;
mod queue;
mod refusal;
mod table;
mod word;

pub use held::{HeldLocks, LockMark};
pub use locker::Locker;
pub use manager::{Attempt, LockManager};
pub use queue::Request;
pub use refusal::{Refusal, WaitEdge};
pub use table::{Growth, RangeId, RangeKind, TableLocks};
pub use word::{LockWord, LockerId};

/// A handle to a row that can be locked.
pub trait Row: Copy + Send {
    /// The row's lock word, whose address identifies the row.
    fn word(&self) -> &LockWord;
    /// The row's key.
    fn key(&self) -> &[u8];
}
