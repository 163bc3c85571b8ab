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
    /// As `read_only`, but with no lock, so that a writer may have the directory too.
    pub live: bool,
    /// Whether a member of a replicated group opens it. Nobody else may write a member's directory.
    pub is_member: bool,
    /// A new cap on the log that is kept after its checkpoint.
    pub retained_bytes: Option<u64>,
    /// The whole database's budget in bytes, of which storage takes at most half.
    pub memory_budget: usize,
    /// How new data files are written.
    pub compression: Option<Compression>,
    /// Whether buffered commits may be stored through a mapping of the log.
    pub maps_log: bool,
    /// If false there are no threads, and a writer does the overdue work itself.
    pub background: bool,
    /// A clock that moves every few milliseconds, and is cheap enough to read at each commit.
    pub tick: fn() -> u64,
}

impl StorageOptions {
    /// For writing, with no threads, no change to the stored settings, and a clock that stands still.
    pub fn new(fs: Arc<dyn FileSystem>, memory_budget: usize) -> Self {
        let (read_only, live, is_member, retained_bytes, compression, background) =
            Default::default();
        let tick = || 0;
        Self {
            fs,
            read_only,
            live,
            is_member,
            retained_bytes,
            memory_budget,
            compression,
            maps_log: true,
            background,
            tick,
        }
    }
}

/// Gives the snapshots that are live now.
pub type HorizonSource = Box<dyn Fn() -> Horizon + Send + Sync>;
