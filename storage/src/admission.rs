//! Decides whether a commit may go ahead while storage is behind, or short of room.
//!
//! A commit that only deletes or drops is let through a shortage, since it may be what ends it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pentimento_base::Result;

use crate::batch::Intent;
use crate::errors;
use crate::maintainer::Maintainer;
use crate::schedule::Job;

/// Deletes come in runs, so making room waits this long for the rest.
const ROOM_DELAY: Duration = Duration::from_millis(100);

impl Maintainer {
    /// Returns once the commit may be appended, or its deadline has passed. The caller holds no
    /// mutex. With no `background` threads, the overdue work is done here.
    pub(super) fn admit(
        &self,
        intent: Intent,
        deadline: Option<Instant>,
        background: bool,
    ) -> Result<()> {
        if !background {
            let caught_up = self.catch_up();
            if intent == Intent::Add {
                caught_up
            } else {
                errors::unless_shortage(caught_up).map(drop)
            }?;
        }
        self.pass_shortage(intent, deadline)?;
        match background {
            true => self.schedule.admit(intent != Intent::Add, deadline, || self.overdue()),
            false => Ok(()),
        }
    }

    fn pass_shortage(&self, intent: Intent, deadline: Option<Instant>) -> Result<()> {
        let Some(noted) = self.schedule.shortages() else { return Ok(()) };
        let Some(reserve) = self.reserve.wait_for_loan(deadline) else { return Ok(()) };
        if intent == Intent::Add {
            reserve.refill()?;
            self.fill_refused()?;
            self.schedule.end_shortages(noted);
            return Ok(());
        }
        drop(reserve);
        self.signals.wants_room.store(true, Relaxed);
        self.schedule.hasten(Job::Checkpoint, ROOM_DELAY);
        self.fill_refused().or_else(|error| match self.reserve.release(intent, 0) {
            true => Ok(()),
            false => Err(error),
        })
    }

    /// Otherwise each further commit that is refused would leave the log one more frame to write.
    fn fill_refused(&self) -> Result<()> {
        if !self.signals.has_refused.swap(false, Relaxed) {
            return Ok(());
        }
        self.log.fill_refused().map_err(errors::log)
    }
}
