//! Checkpoints: turning log segments into data files, so that the log can be removed.
//!
//! This is the LSM tree's flush, but it reads the log and not a memtable. The log is a series of
//! segments: the *sealed* ones, which have ended, and the current one, its *tail*. A checkpoint
//! takes each sealed segment in turn, oldest first, and:
//!
//! 1. sorts its writes into new data files, without the versions that no snapshot needs (`replay`);
//! 2. swaps the manifest for one that lists those files and starts the log after the segment;
//! 3. removes the segment, or retains it for the change stream.
//!
//! A crash before step 2 leaves unlisted files, and one after it a stale segment. Opening removes
//! both. To checkpoint the tail too, the log is first rotated, which seals it. Opening does step 1
//! for every segment, and then step 2 once.
//!
//! If space or descriptors run short, the files are built in memory. Readers see such a *memory
//! checkpoint* like any other, but the manifest on disk and the segment stay until there is room
//! to save it (`full_disk.rs`).

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pentimento_base::{Horizon, Result, Timestamp, events};
use pentimento_wal::{Segment, SegmentInfo};

use crate::file_set::FileSet;
use crate::maintainer::Maintainer;
use crate::schedule::Job;
use crate::store::{Advance, Change, Medium, Replayed, Store};
use crate::{errors, replay};

/// A checkpoint of a tail below this size may use more space than it frees.
const SMALL_TAIL_BYTES: u64 = 64 << 10;

/// How much of the log a checkpoint must cover.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// The sealed segments. The tail is included only if that is likely to free disk space.
    Sealed,
    /// Every commit so far.
    WholeLog,
}

impl Maintainer {
    /// Asks for a checkpoint of the commit that dropped a table, which frees the table's space.
    pub fn note_dropped(&self, commit: Timestamp) {
        self.last_drop.fetch_max(commit.0, Relaxed);
        self.store.schedule.request_or_retry(Job::Checkpoint, Duration::ZERO);
    }

    fn has_drop_in_log(&self) -> bool {
        Timestamp(self.last_drop.load(Relaxed)) > self.store.checkpointed()
    }

    pub fn checkpoint_is_due(&self) -> bool {
        self.log.sealed_bytes() > 0
            || self.has_drop_in_log()
            || self.store.schedule.wants_room.load(Relaxed)
            || self.store.has_memory_checkpoints()
    }

    /// Checkpoints the log to disk. If the disk is or was full, it also frees what space it can.
    pub fn checkpoint(&self, extent: Extent) -> Result<()> {
        // Clearing the request is safe even if this fails: the next to find the disk full sets it
        // again.
        let wants_room = self.store.schedule.wants_room.swap(false, Relaxed);
        let tail_bytes = self.log.bytes().saturating_sub(self.log.sealed_bytes());
        let seals_tail = extent == Extent::WholeLog
            || self.has_drop_in_log()
            || (wants_room && tail_bytes >= SMALL_TAIL_BYTES);
        let checkpoint = || {
            let _checkpointing = self.checkpointing.lock();
            self.check_cancel()?;
            if seals_tail {
                self.log.rotate()?;
            }
            self.checkpoint_sealed(&*self.horizon)?;
            self.save_memory_checkpoints(&[])
        };
        // `make_room` rewrites files to free their garbage, and then finishes the checkpoint on
        // disk. It is told whether the tail is still to be sealed.
        match checkpoint() {
            Err(error) if errors::is_out_of_space(&error) => self.make_room(seals_tail),
            Ok(()) if wants_room => self.make_room(false),
            outcome => outcome,
        }
    }

    /// Checkpoints each sealed segment: to disk until one meets a shortage of space or file
    /// descriptors, and from then on to memory, as the manifest can only advance in order. The
    /// caller holds `checkpointing`, or is opening the database.
    pub fn checkpoint_sealed(&self, horizon: &dyn Fn() -> Horizon) -> Result<()> {
        for info in self.log.sealed_segments()? {
            // A segment outlives its checkpoint if that is in memory, or if its removal failed. The
            // files' `log_start` has passed such a segment in both cases.
            let is_pending = || info.number >= self.store.files().log_start.segment;
            if is_pending() && !self.store.has_memory_checkpoints() {
                errors::ignore_shortage(self.checkpoint_segment(&info, &horizon(), Medium::Disk))?;
            }
            // If it is still pending, the disk attempt ran short or was skipped.
            if is_pending() {
                self.checkpoint_segment(&info, &horizon(), Medium::Memory)?;
            }
            self.remove_checkpointed_segments()?;
        }
        Ok(())
    }

    /// Does steps 1 and 2 for all the sealed segments with one swap of the manifest, which spares
    /// three syncs for each but the first. It is for opening, before any other checkpoint.
    pub fn checkpoint_together(&self, horizon: &Horizon) -> Result<()> {
        let (store, sealed) = (&*self.store, self.log.sealed_segments()?);
        let Some(last) = sealed.last() else { return Ok(()) };
        let (mut base, mut files, mut buffer) =
            (FileSet::clone(&store.files()), Vec::new(), Vec::new());
        for info in &sealed {
            let (segment, end) =
                (self.log.read_segment_into(info, buffer)?, Timestamp(info.last_sequence));
            let replayed = replay::segment(store, &base, &segment, end, horizon, Medium::Disk)?;
            base.table_list = replayed.table_list;
            // `install` does this for the last segment only. Doing it twice changes nothing.
            base.table_list.history.end_segment(end);
            // A later segment's tombstone is kept only if a file below it may have the key, so
            // `base` must have these files too, or deleted rows would come back.
            base.files.splice(..0, replayed.files.iter().map(|new| new.file.clone()));
            files.splice(..0, replayed.files);
            buffer = segment.into_buffer();
        }
        let log_bytes = sealed.iter().map(|info| info.bytes).sum();
        install(
            store,
            last,
            log_bytes,
            Replayed { table_list: base.table_list, files },
            Medium::Disk,
        )?;
        let checkpoints = sealed.iter().filter(|info| !info.is_empty()).count();
        store.schedule.checkpoints.fetch_add(checkpoints as u64, Relaxed);
        Ok(())
    }

    pub fn checkpoint_segment(
        &self,
        info: &SegmentInfo,
        horizon: &Horizon,
        to: Medium,
    ) -> Result<()> {
        let buffer = std::mem::take(&mut *self.segment_buffer.lock());
        let segment = self.log.read_segment_into(info, buffer)?;
        run(&self.store, &segment, horizon, to)?;
        // After a segment of the usual size, another is likely to follow soon, so its buffer is
        // kept. That of a much larger one would only waste memory.
        let (buffer, usual_bytes) = (segment.into_buffer(), self.store.limits.segment_bytes);
        if (usual_bytes..usual_bytes + usual_bytes / 8).contains(&buffer.len()) {
            *self.segment_buffer.lock() = buffer;
        }
        self.store.schedule.checkpoints.fetch_add((!info.is_empty()).into(), Relaxed);
        Ok(())
    }

    /// Does step 3, for the segments whose checkpoints are on disk and not just in memory. Then
    /// resizes the space reserved for a full disk, and asks for any compaction that is due.
    pub fn remove_checkpointed_segments(&self) -> Result<()> {
        self.log.remove_before(self.store.durable_log_start())?;
        self.store.note_oldest_commit(Timestamp(self.log.first_sequence()));
        self.fit_reserve();
        self.store.schedule.request(Job::Compaction, Duration::ZERO);
        Ok(())
    }
}

/// Does steps 1 and 2 for the oldest segment that the store's files do not cover.
pub fn run(store: &Store, segment: &Segment, horizon: &Horizon, medium: Medium) -> Result<()> {
    let info = segment.info();
    let last = Timestamp(info.last_sequence);
    let replayed = replay::segment(store, &store.files(), segment, last, horizon, medium)?;
    install(store, &info, info.bytes, replayed, medium)
}

/// Does step 2 for `log_bytes` of segments that end with `last`.
fn install(
    store: &Store,
    last: &SegmentInfo,
    log_bytes: u64,
    replayed: Replayed,
    medium: Medium,
) -> Result<()> {
    let data_bytes: u64 = replayed.files.iter().map(|new| new.file.raw.size_bytes).sum();
    let in_memory = medium == Medium::Memory;
    if in_memory {
        store.add_memory_checkpoint(*last, replayed);
    } else {
        let advance = Some(Advance::To(last.next_start(), replayed.table_list));
        store.install(Change { added: replayed.files, replaced: &[], advance })?;
    }
    let commit = last.last_sequence;
    events::defer(move || tracing::debug!(commit, log_bytes, data_bytes, in_memory, "checkpoint"));
    Ok(())
}
