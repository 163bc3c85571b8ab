//! The read barrier, which is Raft's read index. The leader confirms with a majority that it still
//! leads, and says how much is committed. The reader then waits until it has applied that much.
//!
//! One question is on its way at a time. Its answer serves every barrier that began before it was asked.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use openraft::ReadPolicy;
use pentimento::member::error;
use pentimento::{ErrorKind, Result};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::errors;
use crate::node::{Metrics, Node, Raft};
use crate::peer::Peer;

#[derive(Default)]
pub struct Barriers {
    /// How many questions have been asked.
    asked: AtomicU64,
    asker: Mutex<Asker>,
}

#[derive(Default)]
struct Asker {
    /// The number of the last question that was answered, and how many entries a read must wait for.
    answered: u64,
    entries: u64,
    /// Who gave that answer.
    leader: Option<Peer>,
}

/// How many entries a read must wait for.
pub async fn read_index_as_leader(raft: &Raft) -> Result<u64> {
    let confirmed = raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
    let unconfirmed = |_| error(ErrorKind::NotLeader, "it cannot confirm that it leads");
    confirmed.map(|read| read.read_log_id().index() + 1).map_err(unconfirmed)
}

impl Asker {
    /// Asks whoever seems to lead, once.
    async fn ask(&mut self, node: &Node) -> Option<u64> {
        let (raft, group) = (node.raft().ok()?, *node.local.group.get()?);
        let leader = node.with_metrics(|metrics| metrics.current_leader)??;
        if leader == node.local.id {
            return read_index_as_leader(&raft).await.ok();
        }
        let known = self.leader.take().filter(|peer| peer.id == leader);
        let mut peer = known.or_else(|| {
            let member =
                node.with_metrics(|it| it.membership_config.get_node(&leader).cloned())??;
            Some(Peer::new(&node.local, group, leader, &member.addr))
        })?;
        let entries = peer.read_index().await.ok()?;
        self.leader = Some(peer);
        Some(entries)
    }
}

impl Barriers {
    async fn read_index(&self, node: &Node) -> Result<u64> {
        let asked_before = self.asked.load(SeqCst);
        let mut asker = self.asker.lock().await;
        while asker.answered <= asked_before {
            node.check_running()?;
            let question = self.asked.fetch_add(1, SeqCst) + 1;
            match asker.ask(node).await {
                Some(entries) => (asker.answered, asker.entries) = (question, entries),
                None => sleep(node.local.settings.heartbeat() / 4).await,
            }
        }
        Ok(asker.entries)
    }

    pub async fn wait(&self, node: &Node) -> Result<()> {
        let passed = timeout(node.local.settings.call_timeout(), async {
            let (entries, mut progress) =
                (self.read_index(node).await?, node.local.progress.subscribe());
            progress
                .wait_for(|it| it.applied.entries >= entries)
                .await
                .map(drop)
                .map_err(errors::stopped)
        });
        passed.await.unwrap_or_else(|_| {
            node.raft()?;
            let is_removed = |metrics: &Metrics| {
                let members = &metrics.membership_config;
                members.log_id().is_some() && members.get_node(&metrics.id).is_none()
            };
            if node.with_metrics(is_removed) == Some(true) {
                return Err(error(ErrorKind::IllegalState, "this member has been removed from its group"));
            }
            let message = "this member could not reach a majority of its group, or catch up with it, \
                           in time; try again, or read what it has without a barrier";
            Err(error(ErrorKind::TimedOut, message))
        })
    }
}
