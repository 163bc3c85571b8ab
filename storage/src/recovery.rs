//! Opens a database: creates it, or checks it and brings its data files level with its log.
//!
//! Nothing is written or removed until the manifest, every file that it lists and the whole log
//! have been found sound.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pentimento_base::{CommitClock, Horizon, Result, Timestamp, events};
use pentimento_wal::fs::{Access, DirLock};
use pentimento_wal::{Frames, Log, LogListener, LogOptions, Recovery, SegmentInfo};

use crate::batch::Intent;
use crate::directory::{Directory, Draft};
use crate::limits::Limits;
use crate::maintainer::Maintainer;
use crate::manifest::Manifest;
use crate::options::{HorizonSource, StorageOptions};
use crate::reserve::Reserve;
use crate::schedule::{Job, Schedule};
use crate::store::{Medium, Store};
use crate::{checkpoint, errors};

/// A database that has been locked and read, and not yet written to.
pub struct Found {
    pub lock: DirLock,
    pub store: Arc<Store>,
    /// `None` for a database that is still to be created.
    pub log: Option<Recovery>,
}

/// The horizon while a database is being opened, when only the newest versions are needed.
pub fn no_snapshots() -> Horizon {
    Horizon::new(Timestamp::MAX, [])
}

/// Locks the directory, and reads and checks its manifest, data files and log.
pub fn find(path: &Path, options: &StorageOptions) -> Result<Found> {
    let limits = Limits::new(options.memory_budget);
    let read_only = options.read_only;
    let access = if read_only { Access::Read } else { Access::ReadWrite };
    let dir = Directory::open(options.fs.clone(), path, access)?;
    let lock = dir.lock(access)?;
    let listing = dir.list()?;
    let open_store = |manifest| Store::open(dir.clone(), manifest, &listing.data_files, limits);
    let Some(manifest) = dir.find_manifest(&listing)? else {
        return match read_only {
            true => Err(dir.no_database()),
            false => Ok(Found { lock, store: open_store(Manifest::empty())?.into(), log: None }),
        };
    };

    let start = manifest.log_start;
    let store = open_store(manifest)?.into();
    let log = Recovery::scan(dir.handle.clone(), start)?;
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
pub fn for_reading(store: &Store, log: &Recovery, clock: &CommitClock) -> Result<()> {
    for segment in log.segments() {
        checkpoint::run(store, segment, &no_snapshots(), Medium::Memory)?;
    }
    clock.publish(Timestamp(log.last_sequence()));
    Ok(())
}

/// Creates the database or repairs its log, and checkpoints that log, in memory if need be.
pub fn for_writing(
    store: Arc<Store>,
    log: Option<Recovery>,
    options: &StorageOptions,
    schedule: Arc<Schedule>,
    clock: Arc<CommitClock>,
    horizon: HorizonSource,
) -> Result<Maintainer> {
    let reserve = Arc::new(Reserve::open(store.clone(), schedule.clone())?);
    let log_options = LogOptions {
        segment_bytes: store.limits.segment_bytes as u64,
        listener: Box::new(Listener { schedule: schedule.clone(), reserve: reserve.clone() }),
        tick: options.tick,
    };
    let last_replayed = log.as_ref().and_then(|log| Some(log.segments().last()?.info()));
    let log = match log {
        Some(log) => store.remove_orphans().and_then(|()| log.into_log(log_options, clock))?,
        None => create(&store.dir, log_options, clock)?,
    };
    let maintainer = Maintainer {
        store,
        log,
        schedule,
        horizon,
        reserve,
        has_threads: options.background,
        checkpointing: Default::default(),
        compacting: Default::default(),
        last_drop: Default::default(),
        checkpoints: Default::default(),
        compactions: Default::default(),
    };
    checkpoint_replayed(&maintainer, last_replayed)?;
    errors::unless_shortage(maintainer.reserve.take_loan(None).map_or(Ok(()), |it| it.refill()))?;
    maintainer.fit_reserve();
    maintainer.schedule.request(Job::Compaction, Duration::ZERO);
    Ok(maintainer)
}

fn create(dir: &Directory, options: LogOptions, clock: Arc<CommitClock>) -> Result<Log> {
    let manifest = Manifest::empty();
    dir.begin(Draft::Creating)?;
    let log = Log::create(dir.handle.clone(), manifest.log_start, options, clock)?;
    dir.write_draft(Draft::Creating, &manifest)?;
    dir.adopt_draft(Draft::Creating)?;
    let dir = dir.path().to_owned();
    events::defer(move || tracing::info!(?dir, "database created"));
    Ok(log)
}

/// Makes the files cover the whole log, even if there is no room to seal its `last` segment.
fn checkpoint_replayed(maintainer: &Maintainer, last: Option<SegmentInfo>) -> Result<()> {
    let rotated = errors::unless_shortage(maintainer.log.rotate())?;
    maintainer.checkpoint_sealed(&no_snapshots)?;
    if let (None, Some(last)) = (rotated, last) {
        maintainer.checkpoint_segment(&last, &no_snapshots(), Medium::Memory)?;
    }
    if maintainer.store.has_memory_checkpoints() {
        maintainer.schedule.request_room();
    }
    Ok(())
}

/// Passes the log's events on to the schedule and the reserve.
struct Listener {
    schedule: Arc<Schedule>,
    reserve: Arc<Reserve>,
}

impl LogListener for Listener {
    fn on_segment_end(&self) {
        self.schedule.request(Job::Checkpoint, Duration::ZERO);
    }

    fn on_growth(&self, log_bytes: u64) {
        self.reserve.fit(log_bytes);
    }

    fn on_refusal(&self) {
        self.schedule.log_has_refused.store(true, Relaxed);
        self.schedule.request_room();
    }

    fn make_room(&self, frames: Frames<'_>) -> bool {
        let intent = frames.clone().filter_map(|frame| Intent::of(frame.payload)).max();
        intent.is_some_and(|intent| self.reserve.release(intent, frames.bytes()))
    }
}
