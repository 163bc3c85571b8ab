//! An embedded, ordered, transactional key-value engine, with every SQL isolation level and
//! Spring-style transaction propagation.
//!
//! ```
//! use pentimento::{Db, Result};
//!
//! # let dir = tempfile::tempdir().unwrap();
//! let db = Db::open(dir.path())?;
//! let colours = db.table("colours")?;
//!
//! // Commits on `Ok`, rolls back on `Err` or a panic, and retries after a conflict.
//! db.transaction(|tx| -> Result<()> {
//!     tx.put(&colours, "sky", "blue")?;
//!     tx.put(&colours, "grass", "green")
//! })?;
//!
//! assert_eq!(colours.get("sky")?.unwrap(), "blue");
//! # Ok::<(), pentimento::Error>(())
//! ```
//!
//! | To | see |
//! |---|---|
//! | open a database | [`Db`], [`DbBuilder`] |
//! | read and write | [`Transaction`], [`Table`], [`Scan`] |
//! | store Rust types and not bytes (feature `serde`, on by default) | [`Db::typed_table`], [`typed`] |
//! | find rows by their values, and number them | [`Index`], [`Sequence`] |
//! | choose what a transaction sees, and survives | [`TxOptions`], [`Isolation`], [`Durability`] |
//! | let functions declare the transaction that they need | [`macro@transactional`], [`Db::scope`], [`Propagation`] |
//! | do all of this from async code, on any runtime | [`AsyncDb`] |
//! | follow every commit, back up, restore, and read from another process | [`Changes`], [`Db::backup_incremental`], [`DbBuilder::live_reader`] |
//! | survive the loss of a machine | the crate `pentimento-replication` |
//! | handle failure | [`Error`], [`ErrorKind`] |
//!
//! The manual is in the repository's `docs` folder. Its README says where the tests have run.
#![forbid(unsafe_code)]

#[macro_use]
mod examples;

// Rustdoc lists the methods of `Db` and `Table` in the order of these modules.
mod builder;
mod changes;
mod db;
mod db_changes;
mod db_scopes;
mod db_tables;
mod definition;
mod enter;
mod expansion;
mod index;
#[cfg(feature = "replication")]
#[doc(hidden)]
pub mod member;
mod range;
pub mod repair;
mod scan;
mod scope;
mod sequence;
mod table;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;
#[doc(hidden)]
pub mod tools;
mod transaction;
pub mod typed;
mod verbs;

// This comes last, so that `Db` and `Table` list their own methods first.
mod asynchronous;

pub use asynchronous::{
    AsyncChanges, AsyncDb, AsyncIndex, AsyncScan, AsyncScope, AsyncSequence, AsyncTable,
    AsyncTransaction,
};
pub use builder::DbBuilder;
pub use bytes::Bytes;
pub use changes::Changes;
pub use db::Db;
pub use definition::Definition;
pub use index::Index;
pub use pentimento_base::error::BoxError;
pub use pentimento_base::{Durability, Error, ErrorKind, Result, TxId};
pub use pentimento_engine::{
    Isolation, LockMode, LockWait, Savepoint, SerializableMode, Stats, TxOptions,
};
/// Makes a newtype, a struct or an enum with no fields into a key that sorts as its derived `Ord`.
///
/// A newtype is stored as its field is, and a struct as a tuple of its fields, whose first fields are
/// a [prefix](Table::prefix) of it. An enum is stored as its discriminant, so once it has rows, add
/// variants only at the end, or number them.
///
/// ```
/// #[derive(pentimento::Key, Clone, Copy, Debug, PartialEq)]
/// struct UserId(u64);
///
/// #[derive(pentimento::Key, Debug, PartialEq)]
/// enum Priority { Urgent, Normal }
///
/// #[derive(pentimento::Key)]
/// struct TaskKey { owner: UserId, priority: Priority, number: u32 }
///
/// let tasks = pentimento::Db::in_memory().typed_table::<TaskKey, String>("tasks")?;
/// let owner = UserId(7);
/// tasks.put(TaskKey { owner, priority: Priority::Normal, number: 1 }, "tidy up")?;
/// tasks.put(TaskKey { owner, priority: Priority::Urgent, number: 2 }, "put out the fire")?;
/// assert_eq!(tasks.prefix((owner,)).next().unwrap()?.0.number, 2);
/// # Ok::<(), pentimento::Error>(())
/// ```
///
#[cfg(feature = "serde")]
pub use pentimento_macros::Key;
/// Runs a function in a scope, as [`Db::scope`] would.
///
#[doc = include_str!("transactional.md")]
pub use pentimento_macros::transactional;
pub use pentimento_propagation::{Completion, Propagation};
pub use pentimento_storage::{Change, ChangeKind, Commit, Compression, Position};
pub use range::KeyRange;
pub use scan::Scan;
pub use scope::Scope;
pub use sequence::Sequence;
pub use table::Table;
pub use transaction::Transaction;

/// What the macros expand to. It is no part of the public API.
#[doc(hidden)]
pub mod __private {
    pub use crate::asynchronous::enter::*;
    pub use crate::enter::*;
    pub use crate::expansion::*;
    #[cfg(feature = "serde")]
    pub use crate::typed::keys::{AsField, Field, starting_with};
    pub use crate::typed::sealed::Prefix;
    pub use pentimento_base::Span;
}
