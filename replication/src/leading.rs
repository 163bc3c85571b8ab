//! What a member does when openraft makes it the leader: it admits writers, and proposes their commits.
//!
//! One proposal is on its way at a time, and the commits that come meanwhile make up the next. So a
//! round of syncs and messages serves many of them, as in group commit.
//!
//! # Invariants
//!
//! 1. A leadership begins only after a barrier of its own term has been applied. So the member has every
//!    earlier commit, and no proposal of an earlier leadership can still be committed.
//! 2. Its proposals enter the log only in that term.
//! 3. It ends as soon as the fate of a proposal is in doubt, or this task ends.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use openraft::{Instant as _, ServerState};
use pentimento::member::{LeadershipId, Member, Proposal};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::errors::{self, blocking};
use crate::node::{Metrics, Node, Raft};
use crate::types::Command;

/// After a round with fewer committers than this, the next begins at once.
const MIN_AWAITED_COMMITTERS: usize = 4;
/// After a larger one it waits at most this long for them, looking this often.
const MAX_COMMIT_DELAY: Duration = Duration::from_millis(1);
const COMMIT_DELAY_STEP: Duration = Duration::from_micros(20);

/// Ends the leadership when it is dropped.
struct Leading<'a>(&'a Member);

impl Drop for Leading<'_> {
    fn drop(&mut self) {
        self.0.end_leadership();
    }
}

fn term_as_leader(metrics: &Metrics) -> Option<u64> {
    let is_leader = metrics.state == ServerState::Leader && metrics.running_state.is_ok();
    is_leader.then_some(metrics.current_term)
}

/// Waits until `look` finds something in the metrics, or openraft stops.
async fn watch_for<T>(raft: &Raft, look: impl Fn(&Metrics) -> Option<T>) -> Option<T> {
    // These change only with the member's role, where the full metrics change with each entry.
    // openraft updates both in one step, on this thread.
    let mut changes = raft.server_metrics();
    loop {
        if let Some(found) = look(&raft.metrics().borrow_watched()) {
            return Some(found);
        }
        changes.changed().await.ok()?;
    }
}

/// Leads whenever the member is elected. Once `is_stopping`, it lets the proposal that is on its way
/// finish, hands the lead to another member, and returns.
pub async fn run(node: Arc<Node>, mut is_stopping: watch::Receiver<bool>) {
    loop {
        let elected = async {
            let raft = node.started().await;
            watch_for(&raft, term_as_leader).await.map(|term| (raft, term))
        };
        let elected = tokio::select! {
            elected = elected => elected,
            _ = is_stopping.wait_for(|it| *it) => None,
        };
        let Some((raft, term)) = elected else { return };
        let leader = Leader { node: &node, raft: &raft, term };
        leader.lead(&mut is_stopping).await;
        if *is_stopping.borrow() {
            return leader.hand_over().await;
        }
        let member = Arc::clone(&node.local.member);
        tokio::task::spawn_blocking(move || member.abort_deposed_writers());
        sleep(node.local.settings.heartbeat()).await;
    }
}

/// Keeps the leader that the database's errors name up to date.
pub async fn name_leader(node: Arc<Node>) {
    let mut changes = node.started().await.server_metrics();
    loop {
        let leader = changes.borrow_watched().current_leader;
        node.local.member.set_leader(leader.filter(|&leader| leader != node.local.id));
        if changes.changed().await.is_err() {
            return node.local.member.set_leader(None);
        }
    }
}

struct Leader<'a> {
    node: &'a Node,
    raft: &'a Raft,
    term: u64,
}

impl Leader<'_> {
    /// One leadership, from its barrier to its end.
    async fn lead(&self, is_stopping: &mut watch::Receiver<bool>) -> Option<()> {
        let (local, id) = (&self.node.local, LeadershipId(errors::random().ok()?));
        // This has no time limit, as each new attempt would add an entry to a log that cannot be purged.
        tokio::select! {
            applied = self.propose(Command::Barrier) => applied?,
            _ = is_stopping.wait_for(|it| *it) => return None,
        }
        let (member, _leading) = (Arc::clone(&local.member), Leading(&local.member));
        blocking(move || member.begin_leadership(id)).await.ok()?;
        tracing::info!(id = local.id, term = self.term, "leading");
        // The first proposal is empty. It tells the others that they may send writers here.
        let mut proposal = Proposal { leadership: id, first: 0, commits: Vec::new() };
        let mut doubts = std::pin::pin!(self.until_in_doubt(id));
        loop {
            let (began, committers) = (Instant::now(), proposal.commits.len());
            let proposed =
                timeout(local.settings.majority_timeout, self.propose(Command::of(proposal)));
            tokio::select! {
                biased;
                applied = proposed => applied.ok()??,
                () = &mut doubts => return None,
            }
            self.await_committers(committers, began.elapsed()).await;
            proposal = tokio::select! {
                biased;
                _ = is_stopping.wait_for(|it| *it) => return None,
                () = &mut doubts => return None,
                next = poll_fn(|context| local.member.poll_proposal(context)) => next,
            };
        }
    }

    /// Gives the committers of a round that has just ended a moment to come back with more. Otherwise
    /// the first would get the next round to itself, and all the rest would wait for two.
    async fn await_committers(&self, committers: usize, round: Duration) {
        if committers < MIN_AWAITED_COMMITTERS {
            return;
        }
        let member = Arc::clone(&self.node.local.member);
        let wanted = (member.unproposed() + committers) * 3 / 4;
        let deadline = Instant::now() + MAX_COMMIT_DELAY.min(round / 2);
        // The runtime's timers count whole milliseconds, which is too coarse.
        let wait = move || {
            while member.unproposed() < wanted && Instant::now() < deadline {
                std::thread::sleep(COMMIT_DELAY_STEP);
            }
        };
        let _ = tokio::task::spawn_blocking(wait).await;
    }

    fn is_leader(&self) -> bool {
        self.node.with_metrics(term_as_leader).flatten() == Some(self.term)
    }

    /// Returns once the entry is applied here, or gives `None` if it may never be.
    async fn propose(&self, command: Command) -> Option<()> {
        while self.is_leader() {
            let (responder, applied) = ProgressResponder::complete_only();
            self.raft
                .write(command.clone())
                .with_leader(self.term)
                .responder(responder)
                .await
                .ok()?;
            match applied.await.ok()? {
                // openraft logs nothing while it has not heard from a majority of late.
                Err(ClientWriteError::ForwardToLeader(_)) => {
                    sleep(self.node.local.settings.heartbeat() / 4).await
                }
                outcome => return outcome.ok().map(drop),
            }
        }
        None
    }

    /// Returns once the member is deposed, cannot write, or has not heard from a majority for too long.
    async fn until_in_doubt(&self, id: LeadershipId) {
        let local = &self.node.local;
        let is_heard = |metrics: &Metrics| {
            let is_alone = metrics.membership_config.voter_ids().eq([local.id]);
            is_alone
                || metrics
                    .last_quorum_acked
                    .is_none_or(|at| at.into_inner().elapsed() < local.settings.majority_timeout)
        };
        while self.is_leader()
            && local.member.leadership_id() == Some(id)
            && self.node.with_metrics(is_heard) == Some(true)
            && let member = Arc::clone(&local.member)
            && blocking(move || member.check_takes_commits()).await.is_ok()
        {
            sleep(local.settings.heartbeat() / 2).await;
        }
    }

    /// Lets the voter that has most of the log take over, so that the group need not wait for an election.
    async fn hand_over(&self) {
        let successor = self.node.with_metrics(|metrics| {
            let others = metrics.membership_config.voter_ids().filter(|&id| id != metrics.id);
            let progress = (metrics.replication.as_ref()?, metrics.heartbeat.as_ref()?);
            others.max_by_key(|id| (progress.0.get(id).copied(), progress.1.get(id).copied()))
        });
        if let Some(successor) = successor.flatten()
            && self.raft.trigger().transfer_leader(successor).await.is_ok()
        {
            let succeeded =
                watch_for(self.raft, |it| it.current_leader.filter(|&leader| leader != it.id));
            let _ = timeout(2 * self.node.local.settings.election_timeout, succeeded).await;
        }
    }
}
