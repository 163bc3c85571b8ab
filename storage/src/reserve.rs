//! The reserve: disk space that is set aside so that a full disk can still be cleaned up.
//!
//! Freeing space takes space: a delete must be logged, and a file must be rewritten before the old
//! one can go. So one file holds a share of the database's size and nothing else. It is cut short
//! when the disk is full and the work at hand will free room, and commits that add data are refused
//! until it is whole again.
//!
//! ```text
//!   0          1/8          1/4                                   whole
//!   | rewriting |   drops    |               deletes                |
//! ```
//!
//! Each kind of work may use its own part and those to its right. A rewrite borrows nearly the whole
//! reserve, and holds the *loan* meanwhile, so that no writer refills it.
//!
//! Invariants:
//! 1. Whoever cuts the file tells the schedule first, under `file`, so that writers refill it.
//! 2. The loan is taken before `file`. The log's leader never waits for the loan, because its
//!    holder may be waiting for the log.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use pentimento_base::wait::{QueuedGuard, QueuedMutex};
use pentimento_base::{ErrorKind, Result};
use pentimento_wal::fs::{Access, File, Shortage};
use pentimento_wal::{Frames, LogListener};

use crate::batch::Intent;
use crate::directory::{Directory, RESERVE};
use crate::errors;
use crate::schedule::Job;
use crate::store::Store;

const MIN_BYTES: u64 = 64 << 10;
/// Enough for a segment, a manifest and a small data file.
const MIN_REWRITING_BYTES: u64 = 24 << 10;
const MAX_BYTES: u64 = 64 << 20;
/// The size moves in whole blocks, and by at least `STEP_BYTES` for a commit.
const BLOCK_BYTES: u64 = 4 << 10;
const STEP_BYTES: u64 = 16 << 10;

pub struct Reserve {
    store: Arc<Store>,
    /// The sole right to lend, refill or resize the reserve.
    pub loan: QueuedMutex<()>,
    file: Mutex<ReserveFile>,
}

#[derive(Default)]
struct ReserveFile {
    /// `None` until the file has been made.
    handle: Option<Arc<dyn File>>,
    bytes: u64,
    /// The size that the file should have.
    whole_bytes: u64,
    /// The largest that the log has been since opening.
    peak_log_bytes: u64,
    /// Whether a rewrite has borrowed its room.
    is_lent: bool,
    /// Set by `close`, after which another opener may own the directory, so the file is left alone.
    is_closed: bool,
}

impl Reserve {
    /// Takes over the file, if there is one. Creates nothing.
    pub fn open(store: Arc<Store>) -> Result<Self> {
        let dir = &store.dir;
        let opened = match dir.handle.open(RESERVE, Access::ReadWrite) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok((0, None)),
            opened => opened.and_then(|handle| Ok((handle.size()?, Some(handle)))),
        };
        let (bytes, handle) = opened.map_err(errors::io("open", &dir.path_of(RESERVE)))?;
        let whole_bytes = bytes.max(MIN_BYTES);
        if bytes < whole_bytes {
            store.schedule.note_shortage();
        }
        let file = ReserveFile { handle, bytes, whole_bytes, ..Default::default() };
        Ok(Self { store, loan: QueuedMutex::default(), file: Mutex::new(file) })
    }

    /// Resizes the reserve to suit the size of the database. It stays as it is while on loan, or if
    /// it has no room to grow.
    pub fn fit(&self, log_bytes: u64) {
        let Some(_loan) = self.loan.lock_until(Some(Instant::now())) else { return };
        let database_bytes = self.store.disk_bytes() + log_bytes;
        let file = &mut *self.file.lock();
        file.peak_log_bytes = file.peak_log_bytes.max(log_bytes);
        // A segment is rewritten whole, so a database of few segments needs a larger share.
        let full_segment_bytes = self.store.limits.segment_bytes as u64;
        let segment_bytes = file.peak_log_bytes.min(full_segment_bytes).min(database_bytes);
        let share = (database_bytes / 4).max(segment_bytes / 4 * 3);
        let target = share.next_multiple_of(BLOCK_BYTES).clamp(MIN_BYTES, MAX_BYTES);
        // The size of the log swings with each checkpoint, and the reserve need not swing with it.
        let is_oversized = target < file.whole_bytes - file.whole_bytes / 4;
        if is_oversized && file.cut_to(target).is_ok()
            || target > file.whole_bytes
                && file.bytes == file.whole_bytes
                && file.extend_to(&self.store.dir, target).is_ok()
        {
            file.whole_bytes = target;
        }
    }

    /// Frees room for `bytes` of log, as far as commits of this intent may. Says whether it did.
    pub fn release(&self, intent: Intent, bytes: u64) -> bool {
        let file = &mut *self.file.lock();
        let kept_bytes = match intent {
            Intent::Add => return false,
            _ if file.is_lent => 0,
            Intent::Delete => (file.whole_bytes / 4).max(MIN_BYTES / 2),
            Intent::Drop => (file.whole_bytes / 8).max(MIN_REWRITING_BYTES),
        };
        let wanted = (bytes + BLOCK_BYTES).next_multiple_of(BLOCK_BYTES).max(STEP_BYTES);
        let target = file.bytes.saturating_sub(wanted).max(kept_bytes);
        if target >= file.bytes {
            return false;
        }
        self.store.schedule.note_shortage();
        file.cut_to(target).is_ok()
    }

    /// Runs `work` with nearly all the room, and takes back what is left. Writers wait meanwhile, and
    /// the rest is for the deletes that were admitted just before.
    pub fn lend<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _loan = self.loan.lock();
        let mut file = self.file.lock();
        self.store.schedule.note_shortage();
        let kept_bytes = (file.bytes / 32 / BLOCK_BYTES * BLOCK_BYTES).min(MIN_BYTES);
        file.cut_to(kept_bytes).map_err(errors::io("shorten", &self.store.dir.path_of(RESERVE)))?;
        file.is_lent = true;
        let outcome = MutexGuard::unlocked(&mut file, work);
        file.is_lent = false;
        // If the refill fails, the next writer tries again and reports the failure.
        let _ = file.refill(&self.store.dir);
        outcome
    }

    /// Fits the file to the database at rest, and then leaves it alone, even for a late writer.
    pub fn close(&self, log_bytes: u64) {
        self.file.lock().peak_log_bytes = 0;
        self.fit(log_bytes);
        self.file.lock().is_closed = true;
    }

    /// Makes the reserve whole, or takes what room there is and fails.
    pub fn refill(&self, _loan: QueuedGuard<'_, ()>) -> Result<()> {
        const ADVICE: &str = "nothing was committed: until there is room, a commit may only \
                              delete rows or drop tables";
        let dir = &self.store.dir;
        let refilled = self.file.lock().refill(dir);
        (refilled.map_err(errors::io("fill the reserve", &dir.path_of(RESERVE))))
            .map_err(|failure| errors::with_advice(&failure, ErrorKind::Io, ADVICE))
    }
}

/// The reserve follows the log's size and makes room for it. Other events go on to the schedule.
impl LogListener for Reserve {
    fn on_segment_end(&self) {
        self.store.schedule.request(Job::Checkpoint, Duration::ZERO);
    }

    fn on_growth(&self, log_bytes: u64) {
        self.fit(log_bytes);
    }

    fn on_refusal(&self) {
        self.store.schedule.log_has_refused.store(true, Relaxed);
        self.store.schedule.request_room();
    }

    fn make_room(&self, frames: Frames<'_>) -> bool {
        let intent = frames.clone().filter_map(|frame| Intent::of(frame.payload)).max();
        intent.is_some_and(|intent| self.release(intent, frames.bytes()))
    }

    /// These commits have succeeded already, so they get room whatever they do.
    fn make_room_for_published(&self, bytes: u64) -> bool {
        self.release(Intent::Delete, bytes)
    }
}

impl ReserveFile {
    fn cut_to(&mut self, bytes: u64) -> io::Result<()> {
        if let Some(handle) = self.handle.as_ref().filter(|_| bytes < self.bytes && !self.is_closed)
        {
            handle.set_size(bytes)?;
            self.bytes = bytes;
        }
        Ok(())
    }

    /// Grows the file to `bytes`, or leaves it as it was.
    fn extend_to(&mut self, dir: &Directory, bytes: u64) -> io::Result<()> {
        if self.is_closed {
            self.bytes = bytes;
            return Ok(());
        }
        let handle = match &self.handle {
            Some(handle) => handle,
            None => self.handle.insert(dir.handle.create(RESERVE)?),
        };
        handle.allocate(self.bytes..bytes).inspect_err(|_| {
            // A failure to undo is ignored in favour of the first error.
            let _ = handle.set_size(self.bytes);
        })?;
        self.bytes = bytes;
        Ok(())
    }

    fn refill(&mut self, dir: &Directory) -> io::Result<()> {
        let mut step_bytes = u64::MAX;
        while self.bytes < self.whole_bytes {
            step_bytes = step_bytes.min(self.whole_bytes - self.bytes);
            match self.extend_to(dir, self.bytes + step_bytes) {
                Err(cause)
                    if step_bytes > BLOCK_BYTES
                        && Shortage::of(&cause) == Some(Shortage::Space) =>
                {
                    step_bytes = (step_bytes / 2).next_multiple_of(BLOCK_BYTES);
                }
                extended => extended?,
            }
        }
        Ok(())
    }
}
