//! What a member knows of its group at one moment.

use openraft::LogIdOptionExt;
use pentimento::Error;

use crate::node::{Metrics, Node};

/// What a member knows of its group at one moment, from [`Replica::status`](crate::Replica::status).
#[doc = example!(group)]
/// let status = a.status();
/// assert_eq!((status.id(), status.leader(), status.members().len()), (1, Some(1), 3));
/// assert!(status.term() > 0 && status.applied() > 0 && status.log_bytes() > 0);
/// assert!(status.failure().is_none());
#[doc = example!(end)]
#[derive(Clone, Debug, Default)]
pub struct Status {
    id: u64,
    leader: Option<u64>,
    term: u64,
    applied: u64,
    log_bytes: u64,
    members: Vec<MemberStatus>,
    failure: Option<Error>,
}

/// One member of a group, in a [`Status`].
#[doc = example!(group)]
/// let second = a.status().members()[1].clone();
/// assert_eq!((second.id(), second.address()), (2, &*b.address().to_string()));
/// assert!(second.is_voter() && second.lag().is_some());
#[doc = example!(end)]
#[derive(Clone, Debug)]
pub struct MemberStatus {
    id: u64,
    address: String,
    is_voter: bool,
    lag: Option<u64>,
}

fn members(metrics: &Metrics) -> Vec<MemberStatus> {
    let (membership, entries) =
        (&metrics.membership_config, metrics.last_log_index.map_or(0, |it| it + 1));
    let status = |(&id, node): (&u64, &openraft::BasicNode)| {
        let matched = metrics.replication.as_ref().and_then(|all| all.get(&id));
        let lag = matched.map(|matched| entries.saturating_sub(matched.next_index()));
        let is_voter = membership.voter_ids().any(|voter| voter == id);
        MemberStatus { id, address: node.addr.clone(), is_voter, lag }
    };
    membership.nodes().map(status).collect()
}

impl Status {
    pub(crate) fn of(node: &Node) -> Self {
        let of_raft = node.with_metrics(|metrics| Self {
            term: metrics.current_term,
            members: members(metrics),
            ..Self::default()
        });
        let applied = node.local.progress.borrow().applied.entries;
        let (leader, log_bytes) = (node.leader(), node.log.bytes_of(0..u64::MAX));
        let failure = node.check_running().err();
        Self {
            id: node.local.id,
            leader,
            applied,
            log_bytes,
            failure,
            ..of_raft.unwrap_or_default()
        }
    }

    /// This member's id.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// As [`Replica::leader`](crate::Replica::leader).
    pub fn leader(&self) -> Option<u64> {
        self.leader
    }

    /// The Raft term, which grows with each election.
    pub fn term(&self) -> u64 {
        self.term
    }

    /// How many entries of the group's log this member has applied. An entry may hold many commits.
    pub fn applied(&self) -> u64 {
        self.applied
    }

    /// The size of this member's Raft log.
    pub fn log_bytes(&self) -> u64 {
        self.log_bytes
    }

    /// The group's members, by id. It is empty until this one has founded a group, or been sent its database.
    pub fn members(&self) -> &[MemberStatus] {
        &self.members
    }

    /// Why this member has stopped taking part, such as a failed or full disk. Its reads go on.
    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }
}

impl MemberStatus {
    /// Its id.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Where the others call it.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Whether it counts towards a majority, which a new member does once it has caught up.
    pub fn is_voter(&self) -> bool {
        self.is_voter
    }

    /// How many of the leader's entries it is not known to have. Only the leader knows.
    pub fn lag(&self) -> Option<u64> {
        self.lag
    }
}
