//! Checkpoints and compactions, on whichever thread asks for them.
//!
//! Invariants:
//! 1. One checkpoint and one compaction run at a time, and neither waits for the other but to swap
//!    the manifest. A checkpoint only adds files on top, so a compaction's inputs stay neighbours.
//! 2. Each checks for closing after taking its lock, and `close` takes both. So nothing touches the
//!    directory after `close`.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pentimento_isolation::{Horizon, Timestamp};
use pentimento_wal::Log;

use super::file::DataFile;
use super::limits::{Limits, MAX_FILES};
use super::schedule::{Job, Schedule};
use super::sieve::Sieve;
use super::store::{Change, Store};
use super::waste::{self, Waste};
use super::{HorizonSource, checkpoint, compaction, errors};
use crate::Result;

pub struct Maintainer {
    pub store: Arc<Store>,
    pub log: Log,
    pub schedule: Arc<Schedule>,
    pub horizon: HorizonSource,
    limits: Limits,
    checkpointing: Mutex<()>,
    compacting: Mutex<()>,
    /// The last commit that dropped a table, whose space waits for a checkpoint.
    last_drop: AtomicU64,
    pub checkpoints: AtomicU64,
    pub compactions: AtomicU64,
}

impl Maintainer {
    pub fn new(
        store: &Arc<Store>,
        log: Log,
        schedule: &Arc<Schedule>,
        horizon: HorizonSource,
        limits: Limits,
    ) -> Self {
        Self {
            store: store.clone(),
            log,
            schedule: schedule.clone(),
            horizon,
            limits,
            checkpointing: Mutex::default(),
            compacting: Mutex::default(),
            last_drop: AtomicU64::default(),
            checkpoints: AtomicU64::default(),
            compactions: AtomicU64::default(),
        }
    }

    fn check_open(&self) -> Result<()> {
        self.schedule.check_open(&self.store.dir.path)
    }

    pub fn table_dropped(&self, commit: Timestamp) {
        self.last_drop.fetch_max(commit.0, Relaxed);
        self.schedule.request(Job::Checkpoint, Duration::ZERO);
    }

    /// The job that writers must wait for, if any.
    pub fn overdue(&self) -> Option<Job> {
        if self.log.sealed_bytes() >= self.limits.backlog_bytes() {
            return Some(Job::Checkpoint);
        }
        (self.store.files().files.len() >= MAX_FILES).then_some(Job::Compaction)
    }

    pub fn awaits_drop(&self) -> bool {
        Timestamp(self.last_drop.load(Relaxed)) > self.store.checkpointed()
    }

    /// Checkpoints the sealed segments, and with `whole_log` the current one too.
    pub fn checkpoint(&self, whole_log: bool) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        self.check_open()?;
        if whole_log {
            self.log.rotate().map_err(errors::log)?;
        }
        self.checkpoint_sealed(&*self.horizon)
    }

    /// For a caller that holds `checkpointing`, or is alone.
    pub fn checkpoint_sealed(&self, horizon: &dyn Fn() -> Horizon) -> Result<()> {
        for info in self.log.sealed_segments().map_err(errors::log)? {
            // A segment is still here after its checkpoint if removing it failed.
            if info.number >= self.store.log_start().segment {
                let segment = self.log.read_segment(&info).map_err(errors::log)?;
                checkpoint::run(&self.store, &segment, &horizon(), self.limits)?;
                let had_commits = info.last_sequence >= info.first_sequence;
                self.checkpoints.fetch_add(had_commits.into(), Relaxed);
            }
            self.log.remove_before(info.next_start()).map_err(errors::log)?;
            self.schedule.request(Job::Compaction, Duration::ZERO);
        }
        Ok(())
    }

    /// Merges the files that `pick` chooses, and says whether it chose any.
    fn compact(&self, pick: impl FnOnce(&[Arc<DataFile>]) -> Option<Range<usize>>) -> Result<bool> {
        let _compacting = self.compacting.lock();
        self.check_open()?;
        self.store.tidy()?;
        self.merge_picked(pick)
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
        let Some(picked) = pick(&files.files) else { return Ok(false) };
        // Only these are held, so that newer files can go meanwhile.
        let held = files.files[picked.start..].to_vec();
        let (inputs, below) = held.split_at(picked.len());
        let mut generation = files.generation;
        drop(files);

        let began = Instant::now();
        let input_bytes: u64 = inputs.iter().map(|file| file.raw.size_bytes).sum();
        let horizon = (self.horizon)();
        let mut sieve = Sieve::new(&self.store, &horizon, below);
        // A long merge breaks off for much shorter ones, or checkpoints would pile up above it.
        compaction::merge(inputs, &manifest.catalog, &mut sieve, || {
            self.check_open()?;
            if std::mem::replace(&mut generation, self.store.generation()) != generation {
                self.merge_above(&held, input_bytes / 4)?;
            }
            Ok(())
        })?;
        let added = Vec::from_iter(sieve.finish(&manifest.catalog)?);
        let output_bytes: u64 = added.iter().map(|new| new.file.raw.size_bytes).sum();
        self.store.install(Change { added, replaced: inputs, progress: None })?;
        self.compactions.fetch_add(1, Relaxed);
        self.schedule.request(Job::Compaction, Duration::ZERO);
        let (files, took) = (inputs.len(), began.elapsed());
        tracing::debug!(files, input_bytes, output_bytes, ?took, "compaction");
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
        let is_behind =
            || self.log.sealed_bytes() > 0 || self.awaits_drop() || self.overdue().is_some();
        while self.schedule.recheck(is_behind) {
            self.checkpoint(self.awaits_drop())?;
            while self.compact_once()? {}
            self.reclaim()?;
        }
        Ok(())
    }

    /// Waits for work in progress, checkpoints the log's tail, and closes the log even if that
    /// fails.
    pub fn close(&self) -> Result<()> {
        let _compacting = self.compacting.lock();
        let _checkpointing = self.checkpointing.lock();
        let rotated = self.log.rotate().map_err(errors::log);
        let checkpointed = rotated.and_then(|()| self.checkpoint_sealed(&*self.horizon));
        self.log.close().map_err(errors::log).and(checkpointed)
    }
}
