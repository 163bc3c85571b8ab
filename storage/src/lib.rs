//! Everything durable: the log, the data files, and the work that turns one into the other.
//! It knows no records, locks or transactions.
//!
//! ```text
//! commit --> log segment --checkpoint--> data file --compaction--> fewer, larger files
//!                  \                          \______________________/
//!                   `--- MANIFEST says where the log starts, and which files hold the rest
//! ```
//!
//! A checkpoint is made from the log, not from memory: it sorts a sealed segment, drops the
//! versions that no snapshot sees, and writes a file. Opening does the same to the log's tail, so
//! the engine never replays anything. A checkpoint that the disk has no room for is held in memory,
//! and its segment stays, until there is room. `docs/format.md` has the byte layouts.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![forbid(unsafe_code)]

mod admission;
mod background;
mod backup;
mod batch;
mod cache;
mod checkpoint;
mod codec;
mod compaction;
mod compaction_filter;
mod directory;
mod errors;
mod file;
mod file_set;
mod full_disk;
mod handle;
mod limits;
mod maintainer;
mod manifest;
mod merge;
mod options;
mod recovery;
mod reserve;
mod salvage;
mod schedule;
mod sorter;
mod store;
mod verify;
mod waste;

pub use batch::{Batch, Intent};
pub use file_set::{Cursor, FileSet, StoredRow, StoredVersion};
pub use handle::{Storage, StorageStats};
pub use manifest::ListedTables;
pub use options::StorageOptions;
pub use pentimento_wal::{TornTail, fs};
pub use salvage::{Loss, Salvage, salvage};
pub use verify::{Damage, Verification, verify};

/// Gives the snapshots that are live now.
type HorizonSource = Box<dyn Fn() -> pentimento_base::Horizon + Send + Sync>;
