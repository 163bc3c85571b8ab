//! The commit delay: how long a sync waits for more committers to join its group.
//!
//! If a sync began as soon as the last one ended, the threads just woken would miss it, and
//! committers would split into groups that take turns. So a sync waits for as many frames as there
//! were committers last time. If they do not come, perhaps because they wait for row locks that the
//! queued commits hold, the delay is wasted, so it is tried more and more rarely.

use std::time::Duration;

/// The time allowed for waking one thread and running its next transaction.
const TIME_PER_COMMITTER: Duration = Duration::from_micros(25);
const MAX_TIME: Duration = Duration::from_millis(2);
const MAX_SKIPPED_SYNCS: u32 = 64;

#[derive(Debug, Default)]
pub struct CommitDelay {
    /// Whether a committer is already timing the delay for the queued frames.
    pub has_timer: bool,
    expected_frames: u64,
    /// How many more syncs start without a delay.
    skipped_syncs: u32,
    /// How many syncs last skipped the delay. A wasted delay raises it, and a useful one halves it.
    penalty: u32,
}

impl CommitDelay {
    pub fn expects_more(&self, queued_frames: u64) -> bool {
        queued_frames < self.expected_frames && self.skipped_syncs == 0
    }

    /// How long to wait, given how long the last sync took.
    pub fn time_limit(&self, sync_time: Duration) -> Duration {
        let committers = u32::try_from(self.expected_frames).unwrap_or(u32::MAX);
        (sync_time + TIME_PER_COMMITTER * committers).min(MAX_TIME)
    }

    /// Ends the delay as a leader takes the queued frames, and backs off if too few came.
    pub fn end(&mut self, queued_frames: u64) {
        if !std::mem::take(&mut self.has_timer) {
            return;
        }
        if self.expects_more(queued_frames) {
            self.penalty = (self.penalty * 4).clamp(2, MAX_SKIPPED_SYNCS);
            self.skipped_syncs = self.penalty;
        } else {
            self.penalty /= 2;
        }
    }

    /// Records that a sync has ended, with this many frames in it or queued behind it.
    pub fn synced(&mut self, frames: u64) {
        self.expected_frames = frames;
        self.skipped_syncs = self.skipped_syncs.saturating_sub(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 1,000 syncs wait, when each expects four frames and `arriving` come.
    fn waits(commit_delay: &mut CommitDelay, arriving: u64) -> usize {
        let waited = (0..1000).filter(|_| {
            commit_delay.synced(4);
            let waits = commit_delay.expects_more(1);
            commit_delay.has_timer = waits;
            commit_delay.end(arriving);
            waits
        });
        waited.count()
    }

    #[test]
    fn a_lone_committer_never_waits() {
        let mut commit_delay = CommitDelay::default();
        assert!(!commit_delay.expects_more(1));
        commit_delay.synced(1);
        assert!(!commit_delay.expects_more(1));
    }

    #[test]
    fn waiting_becomes_rare_while_it_is_in_vain_and_resumes_when_it_pays() {
        let mut commit_delay = CommitDelay::default();
        assert_eq!(waits(&mut commit_delay, 4), 1000);
        assert!(waits(&mut commit_delay, 3) < 25);
        assert!(waits(&mut commit_delay, 4) > 900);
    }
}
