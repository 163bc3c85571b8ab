//! Checkpoints and compactions, on whichever thread asks for them.
//!
//! Invariants:
//! 1. One checkpoint and one compaction run at a time, and neither waits for the other but to swap
//!    the manifest. A checkpoint only adds files on top, so a compaction's inputs stay neighbours.
//! 2. Each checks for closing after taking its lock, and `close` takes both. So nothing touches the
//!    directory after `close`.
//! 3. Compactions leave alone the files that are held in memory.
//! 4. `compacting` is taken before `checkpointing`, and that before the reserve's loan.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pentimento_base::{CommitClock, Horizon, Result, Timestamp, events};
use pentimento_wal::{Frames, Log, LogOptions, Recovery, SegmentInfo};

use crate::batch::Intent;
use crate::compaction_filter::CompactionFilter;
use crate::file::DataFile;
use crate::file_set::FileSet;
use crate::limits::{Limits, MAX_FILES};
use crate::manifest::Manifest;
use crate::reserve::Reserve;
use crate::schedule::{Job, Schedule};
use crate::store::{Change, Medium, Store};
use crate::waste::{
    Waste, {self},
};
use crate::{HorizonSource, StorageOptions, checkpoint, compaction, errors, recovery};

/// While room is short, a smaller tail stays in its segment, as each new file takes a whole block.
const SMALL_TAIL_BYTES: u64 = 64 << 10;

/// Called often during long work, which it may cancel.
pub(super) type Pause<'a> = &'a dyn Fn() -> Result<()>;

pub struct Maintainer {
    pub store: Arc<Store>,
    pub log: Log,
    pub schedule: Arc<Schedule>,
    pub horizon: HorizonSource,
    pub(super) reserve: Arc<Reserve>,
    pub(super) signals: Arc<Signals>,
    pub(super) limits: Limits,
    pub(super) checkpointing: Mutex<()>,
    pub(super) compacting: Mutex<()>,
    /// The last commit that dropped a table, whose space waits for a checkpoint.
    last_drop: AtomicU64,
    pub checkpoints: AtomicU64,
    pub compactions: AtomicU64,
}

/// What committers leave word of during a shortage.
#[derive(Default)]
pub(super) struct Signals {
    /// The log has refused a commit.
    pub has_refused: AtomicBool,
    /// Room is short, and the latest commits may have made garbage.
    pub wants_room: AtomicBool,
}

/// Has the log report to the schedule, and draw on the reserve.
fn log_options(
    store: &Arc<Store>,
    schedule: &Arc<Schedule>,
    reserve: &Arc<Reserve>,
    signals: &Arc<Signals>,
    options: &StorageOptions,
) -> LogOptions {
    let on_sealed = {
        let schedule = schedule.clone();
        Box::new(move || schedule.request(Job::Checkpoint, Duration::ZERO))
    };
    let on_growth = {
        let (store, reserve) = (store.clone(), reserve.clone());
        Box::new(move |log_bytes| reserve.fit(store.disk_bytes(), log_bytes))
    };
    let on_refusal = {
        let (schedule, signals) = (schedule.clone(), signals.clone());
        Box::new(move || {
            signals.has_refused.store(true, Relaxed);
            signals.wants_room.store(true, Relaxed);
            schedule.note_shortage();
            schedule.request(Job::Checkpoint, Duration::ZERO);
        })
    };
    let reserve = reserve.clone();
    let make_room = Box::new(move |frames: Frames<'_>| {
        let intent = frames.clone().filter_map(|frame| Intent::of(frame.payload)).max();
        intent.is_some_and(|intent| reserve.release(intent, frames.bytes()))
    });
    let segment_bytes = Limits::new(options.memory_budget).segment_bytes as u64;
    LogOptions { segment_bytes, on_sealed, on_growth, on_refusal, make_room, tick: options.tick }
}

impl Maintainer {
    /// Opens the log for writing, and makes the store's files cover it, in memory if need be.
    pub fn open(
        store: &Arc<Store>,
        log: Option<Recovery>,
        published: Arc<CommitClock>,
        schedule: &Arc<Schedule>,
        horizon: HorizonSource,
        options: &StorageOptions,
    ) -> Result<Self> {
        let limits = Limits::new(options.memory_budget);
        let reserve = Arc::new(Reserve::open(&store.dir, schedule, limits.segment_bytes as u64)?);
        let signals = Arc::default();
        let options = log_options(store, schedule, &reserve, &signals, options);
        let (log, last_replayed) = recovery::for_writing(store, log, options, published)?;
        let maintainer = Self {
            store: store.clone(),
            log,
            schedule: schedule.clone(),
            horizon,
            reserve,
            signals,
            limits,
            checkpointing: Mutex::default(),
            compacting: Mutex::default(),
            last_drop: AtomicU64::default(),
            checkpoints: AtomicU64::default(),
            compactions: AtomicU64::default(),
        };
        maintainer.checkpoint_replayed(last_replayed)?;
        let refilled = maintainer.reserve.wait_for_loan(None).map_or(Ok(()), |it| it.refill());
        errors::unless_shortage(refilled)?;
        maintainer.fit_reserve();
        schedule.request(Job::Compaction, Duration::ZERO);
        Ok(maintainer)
    }

    fn checkpoint_replayed(&self, last: Option<SegmentInfo>) -> Result<()> {
        let rotated = errors::unless_shortage(self.log.rotate().map_err(errors::log))?;
        self.checkpoint_sealed(&recovery::no_snapshots)?;
        if let (None, Some(last)) = (rotated, last) {
            self.checkpoint_segment(&last, &recovery::no_snapshots(), Medium::Memory)?;
        }
        if self.store.held_count() > 0 {
            self.signals.wants_room.store(true, Relaxed);
            self.schedule.note_shortage();
            self.schedule.request(Job::Checkpoint, Duration::ZERO);
        }
        Ok(())
    }

    fn check_open(&self) -> Result<()> {
        self.schedule.check_open(self.store.dir.path())
    }

    pub fn table_dropped(&self, commit: Timestamp) {
        self.last_drop.fetch_max(commit.0, Relaxed);
        self.schedule.hasten(Job::Checkpoint, Duration::ZERO);
    }

    /// The job that writers must wait for, if any.
    pub fn overdue(&self) -> Option<Job> {
        if self.log.sealed_bytes() >= self.limits.backlog_bytes() {
            return Some(Job::Checkpoint);
        }
        let job = if self.store.held_bytes() > 0 { Job::Checkpoint } else { Job::Compaction };
        (self.store.files().files.len() >= MAX_FILES).then_some(job)
    }

    fn awaits_drop(&self) -> bool {
        Timestamp(self.last_drop.load(Relaxed)) > self.store.checkpointed()
    }

    pub fn checkpoint_is_due(&self) -> bool {
        self.log.sealed_bytes() > 0
            || self.awaits_drop()
            || self.signals.wants_room.load(Relaxed)
            || self.store.held_count() > 0
    }

    /// Checkpoints the sealed segments, and the current one too with `whole_log` or for the room that
    /// this frees.
    pub fn checkpoint(&self, whole_log: bool) -> Result<()> {
        self.checkpoint_pausing(whole_log, &|| self.check_open())
    }

    fn checkpoint_pausing(&self, whole_log: bool, pause: Pause) -> Result<()> {
        let wants_room = self.signals.wants_room.swap(false, Relaxed);
        let tail_bytes = self.log.bytes().saturating_sub(self.log.sealed_bytes());
        let ends_tail =
            whole_log || self.awaits_drop() || (wants_room && tail_bytes >= SMALL_TAIL_BYTES);
        let checkpoint = || {
            let _checkpointing = self.checkpointing.lock();
            pause()?;
            if ends_tail {
                self.log.rotate().map_err(errors::log)?;
            }
            self.checkpoint_sealed(&*self.horizon)?;
            self.save_held(&[], pause)
        };
        match checkpoint() {
            Err(error) if errors::is_out_of_space(&error) => self.make_room(ends_tail, pause),
            Ok(()) if wants_room => self.make_room(false, pause),
            outcome => outcome,
        }
    }

    /// A manifest and files that hold every commit so far, partly in memory if the disk is full.
    pub fn whole_state(&self) -> Result<(Manifest, Arc<FileSet>)> {
        let _checkpointing = self.checkpointing.lock();
        self.check_open()?;
        self.borrowing(true, || self.log.rotate().map_err(errors::log))?;
        self.checkpoint_sealed(&*self.horizon)?;
        Ok(self.store.state())
    }

    /// Makes the store's files cover the sealed segments, in memory from the first that meets a
    /// shortage. For a caller that holds `checkpointing`, or is alone.
    pub(super) fn checkpoint_sealed(&self, horizon: &dyn Fn() -> Horizon) -> Result<()> {
        for info in self.log.sealed_segments().map_err(errors::log)? {
            // A segment is still here after its checkpoint if that is held, or removing it failed.
            let is_pending = || info.number >= self.store.log_start().segment;
            if is_pending() && self.store.held_count() == 0 {
                errors::unless_shortage(self.checkpoint_segment(&info, &horizon(), Medium::Disk))?;
            }
            if is_pending() {
                self.checkpoint_segment(&info, &horizon(), Medium::Memory)?;
            }
            self.remove_checkpointed_segments()?;
        }
        Ok(())
    }

    fn checkpoint_segment(&self, info: &SegmentInfo, horizon: &Horizon, on: Medium) -> Result<()> {
        let segment = self.log.read_segment(info).map_err(errors::log)?;
        checkpoint::run(&self.store, &segment, horizon, self.limits, on)?;
        self.checkpoints.fetch_add((!info.is_empty()).into(), Relaxed);
        Ok(())
    }

    pub(super) fn remove_checkpointed_segments(&self) -> Result<()> {
        self.log.remove_before(self.store.durable_log_start()).map_err(errors::log)?;
        self.fit_reserve();
        self.schedule.request(Job::Compaction, Duration::ZERO);
        Ok(())
    }

    /// Applies the outcome of a merge.
    pub(super) fn install(&self, change: Change<'_>) -> Result<()> {
        self.store.install(change)?;
        self.fit_reserve();
        self.schedule.hasten(Job::Compaction, Duration::ZERO);
        Ok(())
    }

    pub(super) fn fit_reserve(&self) {
        self.reserve.fit(self.store.disk_bytes(), self.log.bytes());
    }

    /// Merges the files that `pick` chooses, and says whether it merged any. If they do not fit, it
    /// does what there is room for.
    fn compact(&self, pick: impl FnOnce(&[Arc<DataFile>]) -> Option<Range<usize>>) -> Result<bool> {
        let _compacting = self.compacting.lock();
        self.check_open()?;
        self.store.tidy()?;
        match self.merge_picked(pick) {
            Err(error) if errors::is_out_of_space(&error) => {
                let has_helped =
                    self.shrink_files(&|| self.check_open())? || self.merge_smaller()?;
                if has_helped { Ok(true) } else { Err(error) }
            }
            outcome => outcome,
        }
    }

    /// Keeps the files few, with the largest merge that there is room for.
    fn merge_smaller(&self) -> Result<bool> {
        let mut max_bytes = self.store.files().size_bytes();
        loop {
            max_bytes /= 4;
            let merged = self.merge_picked(|files| compaction::pick_by_size(files, max_bytes));
            if let Some(has_merged) = errors::unless_shortage(merged)? {
                return Ok(has_merged);
            }
        }
    }

    pub fn compact_all(&self) -> Result<()> {
        self.compact(|files| (!files.is_empty()).then_some(0..files.len())).map(drop)
    }

    /// Does one merge that the files' sizes or dropped tables call for, and says whether there was
    /// one.
    pub fn compact_once(&self) -> Result<bool> {
        self.compact(|files| {
            compaction::pick_by_size(files, u64::MAX).or_else(|| {
                compaction::pick_by_dropped_tables(files, &self.store.state().0.catalog)
            })
        })
    }

    /// Merges all files if they waste too much. Returns the snapshots whose end may make it so.
    pub fn reclaim(&self) -> Result<Vec<Timestamp>> {
        let (manifest, files) = self.store.state();
        let waste =
            waste::estimate(&files, &manifest.catalog, &(self.horizon)(), || self.check_open())?;
        drop(files);
        match waste {
            Waste::Tolerable => Ok(Vec::new()),
            Waste::Excessive => self.compact_all().map(|()| Vec::new()),
            Waste::Pinned(readers) => Ok(readers),
        }
    }

    fn merge_picked(
        &self,
        pick: impl FnOnce(&[Arc<DataFile>]) -> Option<Range<usize>>,
    ) -> Result<bool> {
        let (manifest, files) = self.store.state();
        let on_disk = &files.files[files.files.partition_point(|file| file.raw.is_in_memory)..];
        let Some(picked) = pick(on_disk) else { return Ok(false) };
        // Only these are kept open, so that newer files can go meanwhile.
        let kept = on_disk[picked.start..].to_vec();
        let (inputs, below) = kept.split_at(picked.len());
        let mut generation = files.generation;
        drop(files);

        self.check_room_to_merge(inputs, &|| self.check_open())?;
        let began = Instant::now();
        let input_bytes: u64 = inputs.iter().map(|file| file.raw.size_bytes).sum();
        let horizon = (self.horizon)();
        let mut filter = CompactionFilter::new(&self.store, &horizon, below);
        // A long merge breaks off for much shorter ones, or checkpoints would pile up above it.
        compaction::merge(inputs, &manifest.catalog, &mut filter, || {
            self.check_open()?;
            if std::mem::replace(&mut generation, self.store.generation()) != generation {
                self.merge_above(&kept, input_bytes / 4)?;
            }
            Ok(())
        })?;
        let added = Vec::from_iter(filter.finish(&manifest.catalog)?);
        let output_bytes: u64 = added.iter().map(|new| new.file.raw.size_bytes).sum();
        self.install(Change { added, replaced: inputs, advance: None })?;
        self.compactions.fetch_add(1, Relaxed);
        let (files, took) = (inputs.len(), began.elapsed());
        events::defer(move || {
            tracing::debug!(files, input_bytes, output_bytes, ?took, "compaction")
        });
        Ok(true)
    }

    fn merge_above(&self, busy: &[Arc<DataFile>], max_bytes: u64) -> Result<bool> {
        self.merge_picked(|files| {
            let free = files.iter().take_while(|file| !file.is_among(busy)).count();
            compaction::pick_by_size(&files[..free], max_bytes)
        })
    }

    /// Does on this thread what the background threads would have done by now.
    pub fn catch_up(&self) -> Result<()> {
        while self.schedule.recheck(|| self.checkpoint_is_due() || self.overdue().is_some()) {
            self.checkpoint(false)?;
            while self.compact_once()? {}
            self.reclaim()?;
        }
        Ok(())
    }

    /// Waits for work in progress, checkpoints the log's tail, and closes the log even if that
    /// fails. The caller has told the schedule.
    pub fn close(&self) -> Result<()> {
        drop(self.compacting.lock());
        let mut checkpointed = self.checkpoint_pausing(true, &|| Ok(()));
        if let Some(error) = checkpointed.as_ref().err().filter(|e| errors::shortage(e).is_some()) {
            let error = error.clone();
            events::defer(move || tracing::warn!(?error, "the last commits stay in the log"));
            checkpointed = Ok(());
        }
        let closed = self.log.close().map_err(errors::log).and(checkpointed);
        let closed = closed.and_then(|()| self.restore_deleted_files());
        self.reserve.close(self.store.disk_bytes(), self.log.bytes());
        closed
    }

    /// A file that somebody has deleted can still be read through its handle, and so written again.
    fn restore_deleted_files(&self) -> Result<()> {
        for file in self.store.files().files.iter().filter(|file| file.raw.file.is_removed()) {
            self.rewrite(std::slice::from_ref(file), &[], None, &|| Ok(()))?;
        }
        if self.store.dir.has_lost_manifest() {
            self.store.install(Change::default())
        } else {
            Ok(())
        }
    }
}
