//! The tables in memory: records, their chains of versions, and the two indexes over them.
//!
//! ```text
//!   hash index ──┐      record              versions, newest first
//!                ├──▶ ┌───────────┐      ┌─────────────┐   ┌───────┐   ┌───────┐
//!   ordered   ───┘    │ lock word │  ┌─▶ │ uncommitted │ ▶ │ at 17 │ ▶ │ at 9  │
//!   index             │ head ─────┼──┘   │ "c"         │   │ "b"   │   │ "a"   │
//!                     │ key       │      └─────────────┘   └───────┘   └───────┘
//!                     └───────────┘
//! ```
//!
//! This is the data of multi-version concurrency control (MVCC). A snapshot at 12 passes the first
//! two versions and reads "a". Once no snapshot lies between 9 and 16, "a" is pruned. Readers take
//! no lock on a record, and do not write to one.
//!
//! # Access rules
//!
//! The engine's `unsafe` code is in this folder, apart from the `fork` handler. It rests on these
//! rules, and the types named in each enforce it, so no code outside the folder can break one.
//!
//! 1. A record, version or index node is read only through a reference that borrows a [`Guard`] of
//!    its own database. [`Rows`](rows::Rows) checks the database, and lifetimes do the rest.
//! 2. Whoever makes such a thing unreachable retires it, once, and it is freed only after every
//!    guard that existed then has gone. The retired lists are private to the collector.
//! 3. A chain is changed only through a [`Chain`], which borrows the row's exclusive lock or its
//!    latch. The exception is the first version of an empty chain, which is swapped in atomically.
//! 4. A record leaves the indexes only through its [`Latch`](rows::Latch), so never while it is
//!    locked or waited for. That lets [`LockedRows`] keep pointers with no guard. It lends them
//!    only for as long as it is borrowed, and so cannot release their locks meanwhile.
//! 5. Keys, values, and the bounds of index nodes never change once published.
#![allow(unsafe_code)]

mod blob;
mod chain;
mod definition;
mod epoch;
mod epoch_mutex;
mod hashed;
pub(crate) mod heap;
mod locked_rows;
mod ordered;
mod os;
mod record;
mod retired;
mod rows;
mod table;
mod table_change;
#[cfg(test)]
mod tests;
mod version;

pub(crate) use blob::Blob;
pub(crate) use chain::Chain;
pub(crate) use definition::Definition;
pub use definition::IndexFunction;
pub(crate) use epoch::{Counter, Guard, Participant};
pub(crate) use epoch_mutex::{EpochMutex, EpochMutexGuard, Pinning};
pub(crate) use locked_rows::{LockTable, LockedRows, TableIndex};
pub(crate) use ordered::Records;
pub(crate) use os::coarse_millis;
pub(crate) use record::Record;
pub(crate) use rows::BatchSize;
pub use table::Table;
pub(crate) use table::{Residency, TableKey};
pub(crate) use table_change::TableChange;
pub(crate) use version::{INLINE_VALUE_BYTES, Payload, Stamp, Version};
