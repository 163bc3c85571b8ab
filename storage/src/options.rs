//! What the engine tells storage when it opens it.

use std::sync::Arc;

use pentimento_base::Horizon;
use pentimento_wal::fs::FileSystem;

use crate::compression_setting::Compression;

/// How to open a [`Storage`](super::Storage).
#[derive(Clone, Debug)]
pub struct StorageOptions {
    /// What all I/O goes through.
    pub fs: Arc<dyn FileSystem>,
    /// Create, repair and write nothing. The log's tail is then held in memory.
    pub read_only: bool,
    /// The whole database's budget in bytes, of which storage takes at most half.
    pub memory_budget: usize,
    /// How new data files are written.
    pub compression: Option<Compression>,
    /// If false there are no threads, and a writer does the overdue work itself.
    pub background: bool,
    /// A clock that moves every few milliseconds, and is cheap enough to read at each commit.
    pub tick: fn() -> u64,
}

/// Gives the snapshots that are live now.
pub type HorizonSource = Box<dyn Fn() -> Horizon + Send + Sync>;
