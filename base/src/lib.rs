//! What Pentimento's crates share: errors, ids, key ranges, which versions must be kept, one way to
//! wait, the threads that serve tasks, and the primitives that loom replaces.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![forbid(unsafe_code)]

pub mod cancellation;
mod commit;
mod debounce;
pub mod detached;
pub mod error;
pub mod events;
pub mod foreign;
mod horizon;
mod ids;
mod key_buf;
pub mod keys;
pub mod pool;
mod span;
pub mod sync;
pub mod timer;
pub mod wait;
pub mod work;

pub use commit::{CommitClock, Durability};
pub use debounce::Debounce;
pub use error::{Error, ErrorKind, Result};
pub use horizon::{Horizon, Retention};
pub use ids::{Age, DatabaseId, TableId, Timestamp, TxId, tx_id, tx_number};
pub use key_buf::KeyBuf;
pub use span::{Direction, MAX_KEY_BYTES, Span};
