//! Opens a database: creates it, or checks it and brings its data files level with its log.
//!
//! Nothing is written or removed until the manifest, every file that it lists and the whole log
//! have been found sound.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pentimento_base::{CommitClock, Result, Timestamp, events};
use pentimento_wal::fs::{Access, DirLock};
use pentimento_wal::{Log, LogOptions, Recovery, SegmentInfo};

use crate::directory::{CREATING_DRAFT, Directory, RAFT_FOLDER};
use crate::limits::Limits;
use crate::live::Live;
use crate::maintainer::Maintainer;
use crate::manifest::Manifest;
use crate::note::Epoch;
use crate::options::{HorizonSource, StorageOptions};
use crate::replay::no_snapshots;
use crate::reserve::Reserve;
use crate::schedule::Job;
use crate::store::{Change, Medium, Store};
use crate::{batch, checkpoint, errors};

/// Merging more than this would hold up the opening for seconds, so it is left to the background.
const MAX_COMPACTED_ON_OPENING_BYTES: u64 = 1 << 30;

/// Locks the directory, checks what is in it, and brings the data files level with the log. There
/// is no maintainer if the database is read-only.
pub fn open(
    path: &Path,
    options: &StorageOptions,
    clock: &Arc<CommitClock>,
    horizon: HorizonSource,
) -> Result<(DirLock, Arc<Store>, Option<Maintainer>)> {
    let access = if options.read_only { Access::Read } else { Access::ReadWrite };
    let dir = Directory::open(options.fs.clone(), path, access)?;
    let lock = dir.lock(access)?;
    let listing = dir.list()?;
    if listing.has(RAFT_FOLDER) && !options.read_only && !options.is_member {
        let why = "belongs to a member of a replicated group, which a write from outside would make \
                   diverge; start it as a `Replica`, open it read-only, or open a backup of it";
        return Err(errors::unusable(dir.path(), why));
    }
    let found = dir.find_manifest(&listing)?;
    let is_new = found.is_none();
    let mut manifest = found.unwrap_or_else(Manifest::empty);
    let is_version_1 = !manifest.table_list.history.has_identity();
    dir.identify(&mut manifest)?;
    let stored_settings = (manifest.compression, manifest.retained_bytes);
    manifest.compression = manifest.compression.changed_to(options.compression);
    let retained_bytes = options.retained_bytes.filter(|_| !options.read_only);
    manifest.retained_bytes = retained_bytes.unwrap_or(manifest.retained_bytes);
    let limits = Limits::new(options.memory_budget).retaining(manifest.retained_bytes);
    let store = Arc::new(Store::open(dir, manifest, &listing.data_files(), limits)?);
    let log = if is_new { None } else { Some(scan_log(&store, options.read_only)?) };
    if !options.read_only {
        let maintainer = for_writing(store.clone(), log, options, clock.clone(), horizon)?;
        // A release that knows only version 1 must not take the frames of version 2 for a torn tail.
        if is_version_1 || !is_new && (store.compression, store.retained_bytes) != stored_settings {
            // Without room, this waits for the next manifest.
            errors::ignore_shortage(store.install(Change::default()))?;
        }
        return Ok((lock, store, Some(maintainer)));
    }
    // A read-only database checkpoints its log in memory, and writes nothing.
    let log = log.ok_or_else(|| store.dir.no_database())?;
    log.for_each_segment(|it| checkpoint::run(&store, it, &no_snapshots(), Medium::Memory))?;
    clock.publish(Timestamp(log.last_sequence()));
    Ok((lock, store, None))
}

/// Opens a database with no lock, for a live reader.
pub fn open_live(
    path: &Path,
    options: &StorageOptions,
    clock: &Arc<CommitClock>,
) -> Result<(Arc<Store>, Live)> {
    let dir = Directory::open(options.fs.clone(), path, Access::Read)?;
    // The writer may remove its files at any time, so it is the first refresh that opens them.
    let manifest = Manifest { files: Vec::new(), ..dir.present_manifest()? };
    let store = Store::open(dir, manifest, &[], Limits::new(options.memory_budget))?;
    let live = Live::open(&store, clock.clone())?;
    Ok((Arc::new(store), live))
}

/// Reads and checks the log, and reports what it holds.
fn scan_log(store: &Store, read_only: bool) -> Result<Recovery> {
    let start = store.files().log_start;
    let log = Recovery::scan(store.dir.handle.clone(), start)?;
    let (dir, last_commit) = (store.dir.path().to_owned(), log.last_sequence());
    let log_bytes: u64 = log.extents().map(|extent| extent.bytes).sum();
    let replayed = last_commit + 1 - start.sequence;
    events::defer(move || {
        tracing::info!(?dir, last_commit, replayed, log_bytes, read_only, "recovery");
    });
    if let Some(tail) = log.torn_tail() {
        let verb = if read_only { "ignores" } else { "drops" };
        events::defer(move || tracing::warn!(bytes = tail.bytes, "recovery {verb} {tail}"));
    }
    Ok(log)
}

/// Creates the database or repairs its log, and checkpoints that log, in memory if need be.
fn for_writing(
    store: Arc<Store>,
    log: Option<Recovery>,
    options: &StorageOptions,
    clock: Arc<CommitClock>,
    horizon: HorizonSource,
) -> Result<Maintainer> {
    let reserve = Arc::new(Reserve::open(store.clone())?);
    let segment_bytes = store.limits.segment_bytes as u64;
    let (retained_bytes, listener) = (store.retained_bytes, reserve.clone());
    let epoch = Epoch::after(Timestamp(log.as_ref().map_or(0, Recovery::last_sequence)));
    let (filler, tick) = (batch::filler(epoch), options.tick);
    let maps_segments = options.maps_log;
    let log_options =
        LogOptions { segment_bytes, retained_bytes, filler, listener, tick, maps_segments };
    let last_replayed = log.as_ref().and_then(|log| log.extents().next_back());
    let log = match log {
        Some(log) => store.remove_orphans().and_then(|()| log.into_log(log_options, clock))?,
        None => create(&store, log_options, clock)?,
    };
    let maintainer = Maintainer {
        store,
        log,
        epoch,
        horizon,
        reserve,
        has_threads: options.background,
        checkpointing: Default::default(),
        compacting: Default::default(),
        segment_buffer: Default::default(),
        last_drop: Default::default(),
        closing_thread: Default::default(),
    };
    let checkpointed = maintainer.store.checkpointed();
    checkpoint_replayed(&maintainer, last_replayed)?;
    // A program that never closes its database may never run long enough to compact it either.
    let was_left_open = maintainer.store.checkpointed() > checkpointed;
    if was_left_open
        && maintainer.store.disk_bytes() <= MAX_COMPACTED_ON_OPENING_BYTES
        && maintainer.may_be_overdue()
    {
        maintainer.compact_if_overdue();
    }
    errors::ignore_shortage(maintainer.reserve.refill(maintainer.reserve.loan.lock()))?;
    maintainer.fit_reserve();
    maintainer.store.schedule.request(Job::Compaction, Duration::ZERO);
    Ok(maintainer)
}

fn create(store: &Store, options: LogOptions, clock: Arc<CommitClock>) -> Result<Log> {
    let (dir, manifest) = (&store.dir, store.manifest_of(&store.files()));
    dir.begin(CREATING_DRAFT)?;
    let log = Log::create(dir.handle.clone(), manifest.log_start, options, clock)?;
    dir.write_draft(CREATING_DRAFT, &manifest)?;
    dir.adopt_draft(CREATING_DRAFT)?;
    let dir = dir.path().to_owned();
    events::defer(move || tracing::info!(?dir, "database created"));
    Ok(log)
}

/// Makes the files cover the whole log, even if there is no room to seal its `last` segment.
fn checkpoint_replayed(maintainer: &Maintainer, last: Option<SegmentInfo>) -> Result<()> {
    let rotated = errors::ignore_shortage(maintainer.log.rotate())?;
    errors::ignore_shortage(maintainer.checkpoint_together(&no_snapshots()))?;
    // This removes the segments. If there was a shortage, it first checkpoints them one by one.
    maintainer.checkpoint_sealed(&no_snapshots)?;
    if let (None, Some(last)) = (rotated, last) {
        maintainer.checkpoint_segment(&last, &no_snapshots(), Medium::Memory)?;
    }
    if maintainer.store.has_memory_checkpoints() {
        maintainer.store.schedule.request_room();
    }
    Ok(())
}
