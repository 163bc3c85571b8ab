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
pub mod error;
pub mod events;
mod fork;
mod keys;
mod lock_wait;
mod maintenance;
mod memory;
pub mod options;
pub mod pause;
mod scan;
mod slots;
mod snapshots;
mod stats;
pub mod storage;
mod table;
mod transaction;
mod value;

pub use database::Database;
pub use error::{Error, ErrorKind, Result};
pub use lock_wait::LockWait;
pub use options::{DbOptions, Durability, TxOptions};
pub use pentimento_isolation::foreign;
pub use pentimento_isolation::locks::KeyFormat;
pub use pentimento_isolation::{
    Age, Direction, Isolation, LockMode, Predicate, SerializableMode, Span, TxId,
};
pub use pentimento_wal::fs;
pub use scan::{Row, Scan};
pub use stats::Stats;
pub use table::Table;
pub use transaction::{Savepoint, Suspension, Transaction};
pub use value::Value;
