//! The types that openraft is given, and how its log ids map to the engine's.

use std::fmt;

use bytes::Bytes;
use openraft::impls::leader_id_std;
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf};
use openraft::{BasicNode, EntryPayload};
use pentimento::member::{Applied, LeadershipId, Proposal};
use serde::{Deserialize, Serialize};

openraft::declare_raft_types!(
    pub Types:
        D = Command,
        R = (),
        LeaderId = leader_id_std::LeaderId<u64, u64>,
);

pub type Entry = EntryOf<Types>;
pub type LogId = LogIdOf<Types>;
pub type Vote = VoteOf<Types>;
pub type SnapshotMeta = SnapshotMetaOf<Types>;
pub type StoredMembership = StoredMembershipOf<Types>;
pub type Membership = openraft::Membership<u64, BasicNode>;

/// What an entry counts for in the log's size, besides its commits.
const ENTRY_BYTES: u64 = 256;

/// Tells one group from every other. Its founder draws it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupId(pub u64);

/// What an entry of the log says, unless it is openraft's own.
#[derive(Clone, Serialize, Deserialize)]
pub enum Command {
    /// Changes nothing. Once a leader has applied it, no earlier entry can still be committed.
    Barrier,
    /// A [`Proposal`].
    Commits { leadership: u64, first: u64, commits: Vec<Bytes> },
}

impl Command {
    pub fn of(Proposal { leadership, first, commits }: Proposal) -> Self {
        Self::Commits { leadership: leadership.0, first, commits }
    }

    pub fn into_proposal(self) -> Option<Proposal> {
        let Self::Commits { leadership, first, commits } = self else { return None };
        Some(Proposal { leadership: LeadershipId(leadership), first, commits })
    }
}

// openraft shows entries in its events, which users' rows must stay out of.
impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Barrier => f.write_str("barrier"),
            Self::Commits { commits, .. } => write!(f, "{} commits", commits.len()),
        }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// At least what the entry takes when it is stored or sent.
pub fn entry_bytes(entry: &Entry) -> u64 {
    let EntryPayload::Normal(Command::Commits { commits, .. }) = &entry.payload else {
        return ENTRY_BYTES;
    };
    commits.iter().map(|commit| commit.len() as u64 + 4).sum::<u64>() + ENTRY_BYTES
}

/// The point just after an entry.
pub fn end_of(id: LogId) -> Applied {
    Applied { entries: id.index + 1, commits: 0, term: id.leader_id.term }
}

/// The last entry that is applied in full.
pub fn last_entry(applied: Applied) -> Option<LogId> {
    let index = applied.entries.checked_sub(1)?;
    Some(LogId::new(applied.term.into(), index))
}
