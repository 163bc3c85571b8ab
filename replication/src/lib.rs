//! A group of three or five embedded [`pentimento`] databases that survives the loss of a minority of its
//! machines, with the same transactions, scopes and isolation levels.
//!
//! ```
//! use pentimento_replication::Replica;
//!
//! # futures_lite::future::block_on(async {
//! # let dir = tempfile::tempdir().unwrap();
//! // Each member would be a process on a machine of its own.
//! let start = |id: u64| {
//!     let dir = dir.path().join(id.to_string());
//!     Replica::builder(id, dir).listen("127.0.0.1:0").secret("use 32 random bytes").start()
//! };
//! let (a, b, c) = (start(1).await?, start(2).await?, start(3).await?);
//! a.initialize([(1, a.address()), (2, b.address()), (3, c.address())]).await?;
//!
//! a.db().table("fruit")?.put("apple", "red")?; // A majority has it on disk.
//!
//! c.read_barrier().await?;
//! assert_eq!(c.db().table("fruit")?.get("apple")?.unwrap(), "red");
//! # Ok::<(), pentimento::Error>(()) })?;
//! # Ok::<(), pentimento::Error>(())
//! ```
//!
//! Consensus is [openraft](https://docs.rs/openraft)'s. `docs/replication.md` in the repository says what
//! is promised, and how to run a group.
#![forbid(unsafe_code)]

#[macro_use]
mod examples;

// Each module imports only those in the groups below it.
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;

mod builder;

mod replica;

mod server;

mod barrier;
mod founding;
mod leading;
mod leaving;
mod membership;
mod status;
mod trimming;

mod newcomer;

mod node;

mod log_store;
mod peer;
mod state_machine;

mod local;
mod log_writer;
mod protocol;

mod channel;
mod errors;
mod records;
mod settings;
mod types;

#[cfg(test)]
mod format_tests;
#[cfg(test)]
mod storage_suite;

pub use builder::ReplicaBuilder;
pub use leaving::LogEnd;
pub use replica::Replica;
pub use status::{MemberStatus, Status};
