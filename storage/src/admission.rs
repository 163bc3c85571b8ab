//! Admission control: whether a commit may go ahead while storage is behind, or short of space.
//!
//! A commit that only deletes or drops is let through a shortage, since it may be what ends it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pentimento_base::Result;

use crate::batch::Intent;
use crate::checkpoint::Extent;
use crate::errors;
use crate::limits::{Limits, MAX_FILES};
use crate::maintainer::Maintainer;
use crate::schedule::Job;

/// Deletes come in runs, so the checkpoint that frees their space waits this long for the rest.
const ROOM_DELAY: Duration = Duration::from_millis(100);

impl Maintainer {
    /// Returns once the commit may be appended, or its deadline has passed. The caller holds no
    /// mutex. With no background threads, the overdue work is done here.
    pub fn admit(&self, intent: Intent, deadline: Option<Instant>) -> Result<()> {
        if !self.has_threads
            && let Err(error) = self.catch_up()
            && (intent == Intent::Add || !errors::is_shortage(&error))
        {
            return Err(error);
        }
        self.pass_shortage(intent, deadline)?;
        if self.has_threads {
            self.store.schedule.stall_writer(intent != Intent::Add, deadline, || self.overdue())?;
        }
        Ok(())
    }

    /// The job that writers must wait for, if any.
    fn overdue(&self) -> Option<Job> {
        // One large commit makes a segment of any size. Making others wait for it would not lessen
        // the log that it has written already, so the largest segment counts as two at most.
        let Limits { segment_bytes, .. } = self.store.limits;
        let excess_bytes = self.log.largest_sealed_bytes().saturating_sub(2 * segment_bytes as u64);
        if self.log.sealed_bytes().saturating_sub(excess_bytes) >= self.store.limits.backlog_bytes()
        {
            return Some(Job::Checkpoint);
        }
        let job = if self.store.memory_bytes() > 0 { Job::Checkpoint } else { Job::Compaction };
        (self.store.files().files.len() >= MAX_FILES).then_some(job)
    }

    /// Does on this thread what the background threads would have done by now.
    fn catch_up(&self) -> Result<()> {
        while self.store.schedule.recheck(|| self.checkpoint_is_due() || self.overdue().is_some()) {
            self.checkpoint(Extent::Sealed)?;
            while self.compact_once()? {}
            self.compact_if_amplified()?;
        }
        Ok(())
    }

    /// During a shortage, lets a commit that adds data go on only once the reserve is whole again.
    /// Any other commit may draw on the reserve, and is followed by a checkpoint that frees space.
    pub fn pass_shortage(&self, intent: Intent, deadline: Option<Instant>) -> Result<()> {
        let Some(noted) = self.store.schedule.shortages() else { return Ok(()) };
        let Some(loan) = self.reserve.loan.lock_until(deadline) else { return Ok(()) };
        if intent == Intent::Add {
            self.reserve.refill(loan)?;
            self.fill_refused()?;
            self.store.schedule.end_shortages(noted);
            return Ok(());
        }
        drop(loan);
        self.store.schedule.wants_room.store(true, Relaxed);
        self.store.schedule.request_or_retry(Job::Checkpoint, ROOM_DELAY);
        self.fill_refused().or_else(|error| match self.reserve.release(intent, 0) {
            true => Ok(()),
            false => Err(error),
        })
    }

    /// Writes the empty frames that stand for refused commits. If new commits went ahead without
    /// this, each further refusal would leave the log one more such frame to write.
    fn fill_refused(&self) -> Result<()> {
        if !self.store.schedule.log_has_refused.swap(false, Relaxed) {
            return Ok(());
        }
        self.log.fill_refused()
    }
}
