//! Hooks for this crate's own tests. They are outside the compatibility promise.

use std::time::Duration;

use pentimento::Result;

pub use crate::settings::{Link, Links, Topic};
use crate::{Replica, ReplicaBuilder, errors};

#[doc(hidden)]
impl ReplicaBuilder {
    /// Passes every message that this member sends, and every answer, through `links`.
    pub fn links(mut self, links: Links) -> Self {
        self.settings.links = Some(links);
        self
    }

    /// How long a commit waits for a majority.
    pub fn majority_timeout(mut self, timeout: Duration) -> Self {
        self.settings.majority_timeout = timeout;
        self
    }

    /// Makes it stand for election only when it is told to.
    pub fn manual_elections(mut self) -> Self {
        self.settings.calls_elections = false;
        self
    }
}

#[doc(hidden)]
impl Replica {
    /// Makes it stand for election once, if a majority would vote for it.
    pub async fn stand_for_election(&self) -> Result<()> {
        self.call(|node| async move {
            node.raft()?.trigger().elect(true).await.map_err(errors::stopped)
        })
        .await
    }
}
