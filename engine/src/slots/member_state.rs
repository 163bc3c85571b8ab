//! What a transaction keeps in a member of a replicated group. `leadership.rs` explains how it commits.

use std::sync::OnceLock;

use pentimento_base::Result;
use pentimento_base::wait::Waiter;

/// Names one unbroken stretch of time in which a member admits writers. It lies within one Raft term.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeadershipId(pub u64);

/// On whose behalf a transaction writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// A user's, who began it during this leadership.
    Writer(LeadershipId),
    /// The group's. It repeats what the group has committed, so nothing limits or refuses it.
    Applier,
}

/// How a queued commit ends.
#[derive(Default)]
pub(crate) struct Outcome {
    result: OnceLock<Result<()>>,
    committer: Waiter,
}

impl Outcome {
    pub fn settle(&self, result: Result<()>) {
        let _ = self.result.set(result);
        self.committer.wake();
    }

    pub fn wait(&self) -> Result<()> {
        loop {
            match self.result.get() {
                Some(result) => return result.clone(),
                None => self.committer.wait(None),
            };
        }
    }
}
