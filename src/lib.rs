//! An embedded, ordered, multi-version key-value engine.
#![forbid(unsafe_code)]

mod builder;
mod db;
mod range;
mod scan;
mod table;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;
mod transaction;

pub use builder::DbBuilder;
pub use bytes::Bytes;
pub use db::Db;
pub use pentimento_engine::{
    Durability, Error, ErrorKind, Isolation, LockMode, LockWait, Result, Savepoint,
    SerializableMode, Stats, TxId, TxOptions,
};
pub use range::KeyRange;
pub use scan::Scan;
pub use table::Table;
pub use transaction::Transaction;
