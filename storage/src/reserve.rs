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
//! Each kind of work may use its own part and those to its right. A rewrite borrows the whole
//! reserve, and holds the [`Loan`] meanwhile, so that no writer refills it.
//!
//! Invariants:
//! 1. Whoever cuts the file tells the schedule first, under `file`, so that writers come to refill
//!    it.
//! 2. The loan is taken before `file`. The log's leader never waits for the loan, because its
//!    holder may be waiting for the log.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use pentimento_base::wait::Waiter;
use pentimento_base::{ErrorKind, Result, sync};
use pentimento_wal::fs::{Access, File, Shortage};

use crate::batch::Intent;
use crate::directory::{Directory, RESERVE};
use crate::errors;
use crate::schedule::Schedule;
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
    schedule: Arc<Schedule>,
    /// The holder of the loan, and behind it those who wait for it.
    loan_queue: sync::Mutex<VecDeque<Arc<Waiter>>>,
    file: Mutex<ReserveFile>,
}

struct ReserveFile {
    /// `None` until the file has been made.
    handle: Option<Arc<dyn File>>,
    bytes: u64,
    /// The size that the file should have.
    whole_bytes: u64,
    /// The largest that the log has been since opening.
    peak_log_bytes: u64,
    /// Set by `close`, after which another opener may own the directory, so the file is left alone.
    is_closed: bool,
}

impl Reserve {
    /// Takes over the file, if there is one. Creates nothing.
    pub fn open(store: Arc<Store>, schedule: Arc<Schedule>) -> Result<Self> {
        let dir = &store.dir;
        let opened = match dir.handle.open(RESERVE, Access::ReadWrite) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok((0, None)),
            opened => opened.and_then(|handle| Ok((handle.size()?, Some(handle)))),
        };
        let (bytes, handle) = opened.map_err(errors::io("open", &dir.path_of(RESERVE)))?;
        let file = ReserveFile {
            handle,
            bytes,
            whole_bytes: bytes.max(MIN_BYTES),
            peak_log_bytes: 0,
            is_closed: false,
        };
        if bytes < MIN_BYTES {
            schedule.note_shortage();
        }
        Ok(Self { store, schedule, loan_queue: Default::default(), file: Mutex::new(file) })
    }

    /// Resizes the reserve to suit the size of the database. It stays as it is while on loan, or if
    /// it has no room to grow.
    pub fn fit(&self, log_bytes: u64) {
        let Some(_loan) = self.take_loan(Some(Instant::now())) else { return };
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

    /// Frees room for `bytes` of log, as far as commits of this intent may. Says whether it freed
    /// any.
    pub fn release(&self, intent: Intent, bytes: u64) -> bool {
        let file = &mut *self.file.lock();
        let kept_bytes = match intent {
            Intent::Add => return false,
            Intent::Delete => (file.whole_bytes / 4).max(MIN_BYTES / 2),
            Intent::Drop => (file.whole_bytes / 8).max(MIN_REWRITING_BYTES),
        };
        let wanted = (bytes + BLOCK_BYTES).next_multiple_of(BLOCK_BYTES).max(STEP_BYTES);
        let target = file.bytes.saturating_sub(wanted).max(kept_bytes);
        if target >= file.bytes {
            return false;
        }
        self.schedule.note_shortage();
        file.cut_to(target).is_ok()
    }

    /// Runs `work` with all the room, and takes back what is left. Writers wait meanwhile.
    pub fn lend<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _loan = self.take_loan(None);
        let mut file = self.file.lock();
        self.schedule.note_shortage();
        file.cut_to(0).map_err(errors::io("shorten", &self.store.dir.path_of(RESERVE)))?;
        let outcome = MutexGuard::unlocked(&mut file, work);
        // If the refill fails, the next writer tries again and reports the failure.
        let _ = file.refill(&self.store.dir);
        outcome
    }

    /// Fits the file to the database at rest, and then leaves it alone, whatever a late writer
    /// asks.
    pub fn close(&self, log_bytes: u64) {
        self.file.lock().peak_log_bytes = 0;
        self.fit(log_bytes);
        self.file.lock().is_closed = true;
    }

    /// Waits for the loan, in order of arrival. Returns `None` if `deadline` passes first.
    pub fn take_loan(&self, deadline: Option<Instant>) -> Option<Loan<'_>> {
        let loan = Loan { reserve: self, waiter: Arc::default() };
        let mut queue = self.loan_queue.lock();
        let is_free = queue.is_empty();
        queue.push_back(loan.waiter.clone());
        drop(queue);
        let may_wait = deadline.is_none_or(|at| Instant::now() < at);
        (is_free || may_wait && loan.waiter.wait(deadline)).then_some(loan)
    }
}

/// The sole right to lend, refill or resize the reserve.
pub struct Loan<'a> {
    reserve: &'a Reserve,
    waiter: Arc<Waiter>,
}

impl Loan<'_> {
    /// Makes the reserve whole, or takes what room there is and fails.
    pub fn refill(self) -> Result<()> {
        const ADVICE: &str = "nothing was committed: until there is room, a commit may only \
                              delete rows or drop tables";
        let dir = &self.reserve.store.dir;
        let refilled = self.reserve.file.lock().refill(dir);
        (refilled.map_err(errors::io("fill the reserve", &dir.path_of(RESERVE))))
            .map_err(|failure| errors::with_advice(&failure, ErrorKind::Io, ADVICE))
    }
}

impl Drop for Loan<'_> {
    /// Leaves the queue. If this was at its front, the loan passes to the next.
    fn drop(&mut self) {
        let mut queue = self.reserve.loan_queue.lock();
        let was_first = Arc::ptr_eq(&queue[0], &self.waiter);
        queue.retain(|other| !Arc::ptr_eq(other, &self.waiter));
        let next = queue.front().filter(|_| was_first).cloned();
        drop(queue);
        next.inspect(|next| next.wake());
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
