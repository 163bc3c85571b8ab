//! What members say to each other. A caller sends a [`Hello`] and gets a [`Welcome`]. After that each
//! [`Request`] gets one [`Reply`].

use bytes::Bytes;
use openraft::raft::{
    AppendEntriesRequest, StreamAppendResult, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use pentimento::member::{Applied, TableImage};
use serde::{Deserialize, Serialize};

use crate::settings::Topic;
use crate::types::{GroupId, StoredMembership, Types, Vote, entry_bytes};

/// The limit on a `Hello` and on every answer.
pub const MAX_SHORT_BYTES: usize = 4 << 10;
/// The limit on a request. The longest has a transaction of 16 MiB, behind 2 MiB of others.
pub const MAX_REQUEST_BYTES: usize = 32 << 20;
/// The limit within a snapshot, as a database that seeded its group may have values of 256 MiB.
pub const MAX_ROWS_BYTES: usize = 257 << 20;

#[derive(Serialize, Deserialize)]
pub struct Hello {
    /// This comes first in every release.
    pub format_version: u32,
    pub group: GroupId,
    pub to: u64,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// To learn whether the receiver is in the group, or could be. This changes nothing.
    Inquiry,
    /// To make requests, of a receiver that joins the group if it is in none. `membership.rs` says when
    /// that is safe.
    Invitation,
    /// To make requests, of a receiver that is in the group.
    Requests,
}

/// What the receiver is to the caller's group.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Member,
    /// It is in no group, and has no tables.
    Empty,
    /// The same, but `initialize` is running on it.
    Founding,
    OfAnotherGroup,
}

/// The receiver's standing, or why the caller is refused.
pub type Welcome = Result<Standing, String>;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    TransferLeader(TransferLeaderRequest<Types>),
    /// Asks the leader how many entries a read must wait for.
    ReadIndex,
    /// Begins a snapshot. `Rows` follow on the same connection, and then `Install`.
    Snapshot(SnapshotHeader),
    Rows(Bytes),
    Install,
}

impl Request {
    /// About how long it is.
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Append(request) => request.entries.iter().map(entry_bytes).sum(),
            Self::Rows(rows) => rows.len() as u64,
            _ => 0,
        }
    }

    pub fn topic(&self) -> Topic {
        match self {
            Self::Append(request) if request.entries.is_empty() => Topic::Heartbeat,
            Self::Append(_) => Topic::Entries,
            Self::Snapshot(_) | Self::Rows(_) | Self::Install => Topic::Snapshot,
            _ => Topic::Other,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Append(StreamAppendResult<Types>),
    Vote(VoteResponse<Types>),
    TransferLeader(TransferLeaderResponse<Types>),
    ReadIndex(u64),
    /// Asks for more of a snapshot.
    Continue,
    /// The snapshot is installed, is not needed, or is from a leader older than this vote.
    SnapshotEnded(Vote),
    Failed(String),
    /// Another reply follows. A piece of a snapshot may have to wait long for a checkpoint.
    Working,
}

#[derive(Serialize, Deserialize)]
pub struct SnapshotHeader {
    pub vote: Vote,
    pub membership: StoredMembership,
    entries: u64,
    commits: u64,
    term: u64,
    last_table_id: u64,
    tables: Bytes,
}

impl SnapshotHeader {
    pub fn new(vote: Vote, membership: StoredMembership, image: TableImage) -> Self {
        let Applied { entries, commits, term } = image.applied;
        let (last_table_id, tables) = (image.last_id, image.tables.into());
        Self { vote, membership, entries, commits, term, last_table_id, tables }
    }

    pub fn image(&self) -> TableImage {
        let applied = Applied { entries: self.entries, commits: self.commits, term: self.term };
        TableImage { applied, last_id: self.last_table_id, tables: self.tables.to_vec() }
    }
}
