//! Opens a database: creates it, or checks it and brings its data files level with its log.
//!
//! Nothing is written or removed until the manifest, every file that it lists and the whole log
//! have been found sound.

use std::path::Path;
use std::sync::Arc;

use pentimento_base::{CommitClock, Horizon, Result, Timestamp, events};
use pentimento_wal::fs::{Access, DirLock};
use pentimento_wal::{Log, LogOptions, Recovery, SegmentInfo};

use crate::directory::{Directory, Draft};
use crate::limits::Limits;
use crate::manifest::Manifest;
use crate::store::{Medium, Store};
use crate::{StorageOptions, checkpoint, errors};

/// A database that has been locked and read, and not yet written to.
pub struct Found {
    pub lock: DirLock,
    pub store: Arc<Store>,
    /// `None` for a database that is still to be created.
    pub log: Option<Recovery>,
}

/// Before a database is open, nobody reads anything but the newest versions.
pub fn no_snapshots() -> Horizon {
    Horizon::new(Timestamp::MAX, [])
}

pub fn find(path: &Path, options: &StorageOptions, limits: Limits) -> Result<Found> {
    let read_only = options.read_only;
    let access = if read_only { Access::Read } else { Access::ReadWrite };
    let dir = Directory::open(options.fs.clone(), path, access)?;
    let lock = dir.lock(access)?;
    let listing = dir.list()?;
    let open_store =
        |manifest| Store::open(dir.clone(), manifest, &listing.data_files, limits.cache_bytes);
    let Some(manifest) = dir.find_manifest(&listing)? else {
        return match read_only {
            true => Err(dir.no_database()),
            false => Ok(Found { lock, store: open_store(Manifest::empty())?.into(), log: None }),
        };
    };

    let start = manifest.log_start;
    let store = open_store(manifest)?.into();
    let log = Recovery::scan(dir.handle.clone(), start).map_err(errors::log)?;
    let (dir, last_commit, log_bytes) = (dir.path().to_owned(), log.last_sequence(), bytes(&log));
    let replayed = last_commit + 1 - start.sequence;
    events::defer(move || {
        tracing::info!(?dir, last_commit, replayed, log_bytes, read_only, "recovery");
    });
    if let Some(tail) = log.torn_tail() {
        let verb = if read_only { "ignores" } else { "drops" };
        events::defer(move || tracing::warn!(bytes = tail.bytes, "recovery {verb} {tail}"));
    }
    Ok(Found { lock, store, log: Some(log) })
}

/// The size of the log as it was found.
pub fn bytes(log: &Recovery) -> u64 {
    log.segments().iter().map(|segment| segment.info().bytes).sum()
}

/// Checkpoints the log in memory, and writes nothing.
pub fn for_reading(
    store: &Store,
    log: &Recovery,
    limits: Limits,
    published: &CommitClock,
) -> Result<()> {
    for segment in log.segments() {
        checkpoint::run(store, segment, &no_snapshots(), limits, Medium::Memory)?;
    }
    published.publish(pentimento_base::Timestamp(log.last_sequence()));
    Ok(())
}

/// Creates the database, or repairs its log. Also gives the last segment that was replayed, if any.
pub fn for_writing(
    store: &Store,
    log: Option<Recovery>,
    options: LogOptions,
    published: Arc<CommitClock>,
) -> Result<(Log, Option<SegmentInfo>)> {
    if let Some(log) = log {
        store.remove_orphans()?;
        let last = log.segments().last().map(|segment| segment.info());
        return Ok((log.into_log(options, published).map_err(errors::log)?, last));
    }
    let (dir, manifest) = (&store.dir, Manifest::empty());
    dir.begin(Draft::Creating)?;
    let log = Log::create(dir.handle.clone(), manifest.log_start, options, published);
    let log = log.map_err(errors::log)?;
    dir.write_draft(Draft::Creating, &manifest)?;
    dir.adopt_draft(Draft::Creating)?;
    let dir = dir.path().to_owned();
    events::defer(move || tracing::info!(?dir, "database created"));
    Ok((log, None))
}
