//! Pentimento's engine: records and version chains, indexes, snapshots, commit, garbage
//! collection, checkpoints, data files and recovery.
//!
//! To read it, start at `memory` for the data, `snapshots` for time, and `transaction` for the
//! verbs. `storage` is everything durable, and knows nothing of the rest.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![deny(unsafe_code)]

mod catalog;
mod database;
mod engine;
mod fork;
mod lock_wait;
mod maintenance;
mod memory;
pub mod options;
pub mod pause;
mod scan;
mod slots;
mod snapshots;
mod stats;
mod table;
mod transaction;
mod value;

pub use database::Database;
pub use lock_wait::LockWait;
pub use options::{DbOptions, TxOptions};
pub use pentimento_isolation::{Isolation, LockMode, Predicate, SerializableMode};
pub use scan::{Row, Scan};
pub use stats::Stats;
pub use table::Table;
pub use transaction::{Savepoint, Suspension, Transaction};
pub use value::Value;
