//! A member's settings, and the time limits that follow from them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use openraft::{Config, SnapshotPolicy};
use pentimento::Result;

use crate::errors;

/// How long a commit or a barrier waits for a majority. A commit may be queued behind one other
/// proposal, so twice this must stay under the ten seconds that the manual promises.
const MAJORITY_TIMEOUT: Duration = Duration::from_secs(4);

/// What a test makes of one message.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// Where the receiver listens now.
    pub address: SocketAddr,
    pub delay: Duration,
}

/// What a message is about.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Entries,
    Heartbeat,
    Snapshot,
    Other,
    Answer,
}

/// Given the ids of a message's sender and receiver, gives `None` if it is to be lost.
pub type Links = Arc<dyn Fn(u64, u64, Topic) -> Option<Link> + Send + Sync>;

#[derive(Clone)]
pub struct Settings {
    pub election_timeout: Duration,
    pub majority_timeout: Duration,
    pub max_log_bytes: u64,
    pub links: Option<Links>,
    /// False if a test says who stands for election, and when.
    pub calls_elections: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            election_timeout: Duration::from_millis(400),
            majority_timeout: MAJORITY_TIMEOUT,
            max_log_bytes: 64 << 20,
            links: None,
            calls_elections: true,
        }
    }
}

impl Settings {
    pub fn heartbeat(&self) -> Duration {
        self.election_timeout / 4
    }

    /// How long to wait for the answer to a request, allowing for a link of 1 MB/s.
    pub fn request_timeout(&self, bytes: u64) -> Duration {
        5 * self.election_timeout + Duration::from_micros(bytes)
    }

    /// How long a call on a `Replica` waits for the group.
    pub fn call_timeout(&self) -> Duration {
        2 * self.majority_timeout
    }

    pub fn raft_config(&self) -> Result<Config> {
        let allowed = Duration::from_millis(20)..=Duration::from_secs(60);
        if !allowed.contains(&self.election_timeout) {
            return Err(errors::invalid("the election time-out must be between 20 ms and 60 s"));
        }
        let millis = self.election_timeout.as_millis() as u64;
        let config = Config {
            election_timeout_min: millis,
            election_timeout_max: 2 * millis,
            heartbeat_interval: self.heartbeat().as_millis() as u64,
            enable_elect: self.calls_elections,
            // A member that was cut off must not depose a healthy leader when it comes back.
            enable_pre_vote: Some(true),
            backoff: Some(format!("{0}ms {0}ms {0}ms", millis / 4)),
            // A member that has lost its disk comes back under its id, once it no longer votes.
            allow_log_reversion: Some(true),
            // `trimming.rs` goes by the log's bytes, where openraft would count entries.
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            ..Config::default()
        };
        config.validate().map_err(|cause| errors::invalid(cause.to_string()))
    }
}
