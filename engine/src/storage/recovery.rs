//! Opens a database: creates it, or checks it and brings its data files level with its log.
//!
//! Nothing is written or removed until the manifest, every file that it lists and the whole log
//! have been found sound.

use std::path::Path;
use std::sync::Arc;

use pentimento_isolation::{Horizon, Timestamp};
use pentimento_sync::CachePadded;
use pentimento_sync::atomic::{AtomicU64, Ordering};
use pentimento_wal::fs::{Access, DirLock};
use pentimento_wal::{Log, LogOptions, Recovery};

use super::directory::{Directory, Draft};
use super::limits::Limits;
use super::manifest::Manifest;
use super::store::Store;
use super::{StorageOptions, checkpoint, errors};
use crate::Result;

pub struct Recovered {
    pub lock: DirLock,
    pub store: Store,
    /// `None` if read-only. Otherwise its sealed segments still await their checkpoint.
    pub log: Option<Log>,
    /// The size of the log as it was found.
    pub log_bytes: u64,
}

/// Before a database is open, nobody reads anything but the newest versions.
pub fn no_snapshots() -> Horizon {
    Horizon::new(Timestamp::MAX, [])
}

pub fn open(
    path: &Path,
    options: &StorageOptions,
    published: Arc<CachePadded<AtomicU64>>,
    on_sealed: Box<dyn Fn() + Send + Sync>,
) -> Result<Recovered> {
    let (read_only, limits) = (options.read_only, Limits::new(options.memory_budget));
    let log_options = LogOptions { segment_bytes: limits.segment_bytes as u64, on_sealed };
    let dir = Directory::new(options.fs.clone(), path)?;
    let lock = dir.lock(if read_only { Access::Read } else { Access::ReadWrite })?;
    let listing = dir.list()?;
    let open_store = |manifest| {
        Store::open(dir.clone(), manifest, &listing.data_files, limits.cache_bytes, read_only)
    };

    let Some(manifest) = dir.find_manifest(&listing)? else {
        if read_only {
            return Err(dir.no_database());
        }
        let manifest = Manifest::empty();
        dir.begin(Draft::Creating)?;
        let log =
            Log::create(dir.fs.clone(), &dir.path, manifest.log_start, log_options, published);
        let log = Some(log.map_err(errors::log)?);
        dir.write_draft(Draft::Creating, &manifest)?;
        dir.adopt_draft(Draft::Creating)?;
        tracing::info!(dir = ?dir.path, "database created");
        return Ok(Recovered { lock, store: open_store(manifest)?, log, log_bytes: 0 });
    };

    let start = manifest.log_start;
    let store = open_store(manifest)?;
    let recovery = Recovery::scan(dir.fs.clone(), &dir.path, start).map_err(errors::log)?;
    let last_commit = recovery.last_sequence();
    let log_bytes = recovery.segments().iter().map(|segment| segment.info().bytes).sum();
    let replayed = last_commit + 1 - start.sequence;
    tracing::info!(dir = ?dir.path, last_commit, replayed, log_bytes, read_only, "recovery");
    if !read_only {
        let log = Some(recovery.into_log(log_options, published).map_err(errors::log)?);
        return Ok(Recovered { lock, store, log, log_bytes });
    }
    for segment in recovery.segments() {
        checkpoint::run(&store, segment, &no_snapshots(), limits)?;
    }
    published.store(last_commit, Ordering::Release);
    Ok(Recovered { lock, store, log: None, log_bytes })
}
