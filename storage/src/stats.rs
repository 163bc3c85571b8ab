//! The sizes and counts that storage reports.

use std::sync::atomic::Ordering::Relaxed;

use pentimento_base::Error;

use crate::live::Live;
use crate::maintainer::Maintainer;
use crate::store::Store;

/// Sizes as they are now, and counts since opening.
#[derive(Clone, Debug, Default)]
pub struct StorageStats {
    /// The size of the log.
    pub log_bytes: u64,
    /// What the segments that are kept for the change stream take of the disk.
    pub retained_bytes: u64,
    /// The size of the data files.
    pub data_bytes: u64,
    /// How many data files there are.
    pub data_files: u64,
    /// Log segments turned into data files.
    pub checkpoints: u64,
    /// Merges of data files.
    pub compactions: u64,
    /// How much data compactions have read, counted as they go.
    pub compacted_bytes: u64,
    /// What the block cache and the memory checkpoints hold.
    pub memory_bytes: u64,
    /// Blocks found in the cache.
    pub cache_hits: u64,
    /// Blocks looked for in the cache and then read.
    pub cache_misses: u64,
    /// Commits that had to wait for a checkpoint or a compaction.
    pub write_stalls: u64,
    /// Why the log has stopped, or else why background work last failed, until it succeeds.
    pub background_error: Option<Error>,
}

impl StorageStats {
    pub(crate) fn of(store: &Store, maintainer: Option<&Maintainer>, live: Option<&Live>) -> Self {
        let files = store.files();
        let Store { cache, schedule, .. } = store;
        let (cache_hits, cache_misses) = cache.hits_and_misses();
        let log_failure = maintainer.and_then(|maintainer| maintainer.log.failure());
        // A read-only database has a memory checkpoint of each segment.
        let replayed_bytes = || match live {
            Some(live) => live.log_bytes.load(Relaxed),
            None => store.memory_checkpoints().iter().map(|it| it.log_bytes).sum(),
        };
        Self {
            log_bytes: maintainer.map_or_else(replayed_bytes, |maintainer| maintainer.log.bytes()),
            retained_bytes: maintainer.map_or(0, |maintainer| maintainer.log.retained_bytes()),
            data_bytes: files.size_bytes(),
            data_files: files.files.len() as u64,
            checkpoints: schedule.checkpoints.load(Relaxed),
            compactions: schedule.compactions.load(Relaxed),
            compacted_bytes: schedule.compacted_bytes.load(Relaxed),
            memory_bytes: (cache.used_bytes() + store.memory_bytes()) as u64,
            cache_hits,
            cache_misses,
            write_stalls: schedule.stalls.load(Relaxed),
            background_error: log_failure.or_else(|| schedule.failure()),
        }
    }
}
