//! What is on disk: a log-structured merge tree (LSM tree) of versions, and its write-ahead log.
//!
//! ```text
//! commit --> log segment --checkpoint--> data file --compaction--> fewer, larger files
//!                  \                          \______________________/
//!                   `--- MANIFEST says where the log starts, and which files hold the rest
//! ```
//!
//! Each data file is an immutable sorted run with Bloom filters, and compaction is size-tiered.
//! Unlike most LSM trees this one has no memtable: the engine keeps recent versions in memory, and
//! a checkpoint sorts a log segment into a file. Opening does the same to the log's tail, so the
//! engine never replays anything. Storage knows no locks or transactions, and learns which versions
//! the live snapshots need from a `Horizon`.
//!
//! Start at [`Storage`] for writing, at [`FileSet`] for reading, and at [`ChangeStream`] for following
//! the log. `docs/format.md` has the byte layouts.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![forbid(unsafe_code)]

mod admission;
mod background;
mod backup;
mod batch;
mod cache;
mod change;
mod change_stream;
mod checkpoint;
mod close;
mod codec;
mod compaction;
mod compaction_filter;
mod compression_setting;
mod directory;
mod errors;
mod export;
mod file;
mod file_set;
mod follower;
mod full_disk;
mod history;
mod incremental;
mod limits;
mod live;
mod log_writer;
mod maintainer;
mod manifest;
mod merge;
mod note;
mod opening;
mod options;
mod position;
mod progress;
mod recovery;
mod replay;
mod reserve;
mod salvage;
mod schedule;
mod sorter;
mod space_amplification;
mod stats;
mod storage;
mod store;
mod stream_syncer;
mod table_list;
mod verify;
mod version;

pub use batch::{Batch, Intent, RowWrite, is_internal};
pub use change::{Change, ChangeKind, Commit};
pub use change_stream::ChangeStream;
pub use compression_setting::Compression;
pub use directory::RAFT_FOLDER;
pub use export::{Export, Operation, TableImage, for_each_operation};
pub use file::prefetch::{AccessPattern, PrefetchBuffer, Prefetched};
pub use file_set::{Cursor, FileSet};
pub use history::History;
pub use incremental::{RestorePoint, ends_before, restore};
pub use live::NewView;
pub use note::Applied;
pub use options::StorageOptions;
pub use pentimento_wal::errors::Damage;
pub use pentimento_wal::{MappedWrite, TornTail, fs};
pub use position::{Position, UnloggedHistory, commit_of};
pub use progress::Progress;
pub use salvage::{Loss, Salvage, salvage, salvage_with_progress};
pub use stats::StorageStats;
pub use storage::Storage;
pub use table_list::{ListChange, ListedTable, ListedTables, TableKind};
pub use verify::{Verification, verify, verify_with_progress};
pub use version::{StoredRow, StoredVersion};
