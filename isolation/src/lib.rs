//! Pentimento's isolation levels: their rules, row and predicate locks, deadlocks, and the
//! conflict detector. It knows no files and no version chains.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![forbid(unsafe_code)]

mod horizon;
mod ids;
mod level;

pub use horizon::Horizon;
pub use ids::{TableId, Timestamp, TxId};
pub use level::{Isolation, LockMode, ReadRule, SerializableMode};
