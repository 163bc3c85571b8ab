//! A running member. Its Raft starts once it belongs to a group: when it founds one, when one first
//! invites it, or at once if its directory says so.

use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use openraft::{Instant, RaftMetrics, ServerState};
use pentimento::Result;
use tokio::sync::{Mutex, MutexGuard, watch};

use crate::errors::{self, blocking};
use crate::local::Local;
use crate::log_store::LogStore;
use crate::peer::Peers;
use crate::protocol::Standing;
use crate::state_machine::StateMachine;
use crate::types::{GroupId, Types};

pub type Raft = openraft::Raft<Types, StateMachine>;
pub type Metrics = RaftMetrics<Types>;

pub struct Node {
    pub local: Arc<Local>,
    pub log: LogStore,
    raft: watch::Sender<Option<Raft>>,
    /// Held while the member enters a group, or changes who is in it.
    changing: Mutex<()>,
}

impl Node {
    pub async fn start(local: Arc<Local>) -> Result<Arc<Self>> {
        let (log, (raft, changing)) = (LogStore::open(&local.records)?, Default::default());
        let node = Arc::new(Self { local, log, raft, changing });
        if let Some(&group) = node.local.group.get() {
            node.start_raft(group).await?;
        }
        Ok(node)
    }

    pub async fn lock_changes(&self) -> MutexGuard<'_, ()> {
        self.changing.lock().await
    }

    /// The caller must have entered the group, and hold the lock on changes.
    pub async fn start_raft(&self, group: GroupId) -> Result<Raft> {
        let (local, config) = (&self.local, Arc::new(self.local.settings.raft_config()?));
        let (peers, machine) = (Peers(Arc::clone(local), group), StateMachine(Arc::clone(local)));
        let raft = Raft::new(local.id, config, peers, self.log.clone(), machine)
            .await
            .map_err(errors::stopped)?;
        // openraft reports its state before it answers any request, and `status` is empty until it has.
        raft.with_raft_state(|_| ()).await.map_err(errors::stopped)?;
        self.raft.send_replace(Some(raft.clone()));
        Ok(raft)
    }

    /// What it is to `group`. Fails if it is in none, and has tables that joining would replace.
    pub fn standing(&self, group: GroupId) -> Result<Standing> {
        match self.local.group.get() {
            Some(&own) if own == group => Ok(Standing::Member),
            Some(_) => Ok(Standing::OfAnotherGroup),
            None if !self.local.member.is_empty() => Err(errors::invalid(
                "it has tables of its own, which joining would replace; start it in an empty directory, \
                 or call `initialize` on it to seed a group with them",
            )),
            None if self.changing.try_lock().is_err() => Ok(Standing::Founding),
            None => Ok(Standing::Empty),
        }
    }

    /// Joins `group`, unless it is in one.
    pub async fn join(&self, group: GroupId) -> Result<()> {
        if self.raft().is_ok() {
            return Ok(());
        }
        let (_changing, local) = (self.lock_changes().await, Arc::clone(&self.local));
        if self.standing(group)? != Standing::OfAnotherGroup && self.raft().is_err() {
            if local.group.get().is_none() {
                blocking(move || local.join(group)).await?;
            }
            self.start_raft(group).await?;
        }
        Ok(())
    }

    pub fn raft(&self) -> Result<Raft> {
        self.raft.borrow().clone().ok_or_else(errors::no_group)
    }

    /// Waits until the member is in a group.
    pub async fn started(&self) -> Raft {
        let mut raft = self.raft.subscribe();
        let started = raft.wait_for(Option::is_some).await.ok().and_then(|raft| raft.clone());
        started.expect("this holds the sender")
    }

    pub fn with_metrics<T>(&self, look: impl FnOnce(&Metrics) -> T) -> Option<T> {
        self.raft.borrow().as_ref().map(|raft| look(&raft.metrics().borrow_watched()))
    }

    /// Whether this leader has heard from a member of late.
    pub fn hears_from(&self, id: u64) -> bool {
        let heard = self.with_metrics(|metrics| *metrics.heartbeat.as_ref()?.get(&id)?).flatten();
        heard.is_some_and(|at| at.into_inner().elapsed() < self.local.settings.request_timeout(0))
    }

    /// Fails if openraft has stopped.
    pub fn check_running(&self) -> Result<()> {
        let state = self.with_metrics(|metrics| metrics.running_state.clone());
        state.unwrap_or(Ok(())).map_err(errors::stopped)
    }

    /// The member that admits writers, as far as this one knows.
    pub fn leader(&self) -> Option<u64> {
        self.with_metrics(|metrics| {
            let is_ready = |leader: &u64| match *leader == self.local.id {
                true => self.local.member.leadership_id().is_some(),
                false => self.local.progress.borrow().ready_term == metrics.current_term,
            };
            let is_running =
                metrics.running_state.is_ok() && metrics.state != ServerState::Shutdown;
            metrics.current_leader.filter(|leader| is_running && is_ready(leader))
        })?
    }
}
