//! Pentimento's engine: multi-version concurrency control (MVCC) over the rows in memory, with an
//! LSM tree from `pentimento-storage` below it.
//!
//! Each module imports only those to its right:
//!
//! ```text
//! database -> scan -> transaction -> index, maintenance -> engine -> leadership -> catalog
//!          -> snapshots -> slots -> memory
//! ```
//!
//! Start at `memory` for the data, `snapshots` for time, and `transaction` for the verbs.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![deny(unsafe_code)]

mod append_only;
mod bit_set;
mod catalog;
mod database;
mod engine;
mod fork;
mod index;
mod leadership;
mod lock_wait;
mod maintenance;
mod memory;
pub mod options;
pub mod pause;
mod scan;
mod slots;
mod snapshots;
mod stats;
mod transaction;
mod value;
mod workers;

pub use database::{Database, IndexInfo, Member, NewIndex, NextCommits, Sequence, StagedSnapshot};
pub use index::Index;
pub use leadership::Proposal;
pub use lock_wait::LockWait;
pub use memory::{IndexFunction, Table};
pub use options::{DbOptions, Retrying, TxOptions};
pub use pentimento_isolation::{Isolation, LockMode, Predicate, SerializableMode};
pub use scan::{LentRow, RowLock, Scan};
pub use slots::{CallId, LeadershipId};
pub use stats::Stats;
pub use transaction::{Savepoint, Suspension, TaskCall, TaskCommit, Transaction};
pub use value::Value;
pub use workers::Sleep;
