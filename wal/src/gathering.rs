//! Decides how long a sync waits for more frames.
//!
//! If a sync began as soon as the last one ended, the threads just woken would miss it, and
//! committers would split into groups that take turns. So a sync waits for as many frames as there
//! were committers last time. Where they do not come back, perhaps because they wait for the locks
//! of those who did, waiting is a loss, so it is tried more and more rarely.

use std::time::Duration;

/// What waking one thread and running its next transaction is allowed to take.
const TIME_PER_COMMITTER: Duration = Duration::from_micros(25);
const MAX_TIME: Duration = Duration::from_millis(2);
const MAX_SKIPPED_SYNCS: u32 = 64;

#[derive(Debug, Default)]
pub struct Gathering {
    /// Whether a sleeper keeps the timer for the queued frames.
    pub timed: bool,
    expected_frames: u64,
    /// How many more syncs start at once.
    skipped_syncs: u32,
    /// What `skipped_syncs` was last set to, less what has been forgiven since.
    penalty: u32,
}

impl Gathering {
    pub fn expects_more(&self, queued_frames: u64) -> bool {
        queued_frames < self.expected_frames && self.skipped_syncs == 0
    }

    /// How long to wait, given how long the last sync took.
    pub fn time_limit(&self, sync_time: Duration) -> Duration {
        let committers = u32::try_from(self.expected_frames).unwrap_or(u32::MAX);
        (sync_time + TIME_PER_COMMITTER * committers).min(MAX_TIME)
    }

    /// A leader takes the queued frames.
    pub fn end(&mut self, queued_frames: u64) {
        if !std::mem::take(&mut self.timed) {
            return;
        }
        if self.expects_more(queued_frames) {
            self.penalty = (self.penalty * 4).clamp(2, MAX_SKIPPED_SYNCS);
            self.skipped_syncs = self.penalty;
        } else {
            self.penalty /= 2;
        }
    }

    /// A sync has ended, with this many frames in it or queued behind it.
    pub fn synced(&mut self, frames: u64) {
        self.expected_frames = frames;
        self.skipped_syncs = self.skipped_syncs.saturating_sub(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 1,000 syncs wait, when each expects four frames and `arriving` come.
    fn waits(gathering: &mut Gathering, arriving: u64) -> usize {
        let waited = (0..1000).filter(|_| {
            gathering.synced(4);
            let waits = gathering.expects_more(1);
            gathering.timed = waits;
            gathering.end(arriving);
            waits
        });
        waited.count()
    }

    #[test]
    fn a_lone_committer_never_waits() {
        let mut gathering = Gathering::default();
        assert!(!gathering.expects_more(1));
        gathering.synced(1);
        assert!(!gathering.expects_more(1));
    }

    #[test]
    fn waiting_becomes_rare_while_it_is_in_vain_and_resumes_when_it_pays() {
        let mut gathering = Gathering::default();
        assert_eq!(waits(&mut gathering, 4), 1000);
        assert!(waits(&mut gathering, 3) < 25);
        assert!(waits(&mut gathering, 4) > 900);
    }
}
