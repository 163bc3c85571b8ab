//! An embedded, ordered, multi-version key-value engine.
#![forbid(unsafe_code)]

mod builder;
mod db;
mod db_scopes;
mod definition;
mod expansion;
mod range;
pub mod repair;
mod scan;
mod scope;
mod scoped;
mod table;
mod table_verbs;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;
mod transaction;

pub use builder::DbBuilder;
pub use bytes::Bytes;
pub use db::Db;
pub use definition::Definition;
pub use pentimento_engine::error::BoxError;
pub use pentimento_engine::{
    Durability, Error, ErrorKind, Isolation, LockMode, LockWait, Result, Savepoint,
    SerializableMode, Stats, TxId, TxOptions,
};
/// Runs a function in a scope, as [`Db::scope`] would.
///
#[doc = include_str!("transactional.md")]
pub use pentimento_macros::transactional;
pub use pentimento_propagation::{Completion, Propagation};
pub use range::KeyRange;
pub use scan::Scan;
pub use scope::Scope;
pub use table::Table;
pub use transaction::Transaction;

/// What `#[transactional]` expands to. It is no part of the public API.
#[doc(hidden)]
pub mod __private {
    pub use crate::expansion::*;
}

#[cfg(doctest)]
#[doc = include_str!("../docs/propagation.md")]
mod propagation_manual {}
