//! Pentimento's isolation levels: their rules, row and predicate locks, deadlocks, and the
//! conflict detector. It knows no files and no version chains.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![forbid(unsafe_code)]

pub mod detector;
pub mod foreign;
mod horizon;
mod ids;
mod level;
pub mod locks;
pub mod predicate;
mod span;

pub use horizon::Horizon;
pub use ids::{Age, TableId, Timestamp, TxId, tx_id};
pub use level::{Isolation, LockMode, ReadRule, SerializableMode};
pub use predicate::Predicate;
pub use span::{Direction, KeyBuf, MAX_KEY_BYTES, Span};
