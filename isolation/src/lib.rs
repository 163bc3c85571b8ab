//! Pentimento's isolation levels: their rules, row and predicate locks, deadlocks, and the
//! conflict detector. It knows no files and no version chains.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![forbid(unsafe_code)]

pub mod detector;
mod level;
pub mod locks;
mod predicate;

pub use level::{Isolation, LockMode, ReadRule, SerializableMode};
pub use predicate::Predicate;
