//! Pentimento's engine: records and version chains, indexes, snapshots, commit, garbage
//! collection, checkpoints, data files and recovery.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![deny(unsafe_code)]

pub mod error;
mod options;
pub mod storage;

pub use error::{Error, ErrorKind, Result};
pub use options::Durability;
pub use pentimento_isolation::{Isolation, LockMode, SerializableMode, TxId};
