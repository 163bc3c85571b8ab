//! Calling another member.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetworkFactory, RaftNetworkV2};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use crate::channel::{Channel, Side};
use crate::errors::{blocking, for_raft};
use crate::local::Local;
use crate::protocol::{
    Hello, MAX_SHORT_BYTES, Purpose, Reply, Request, SnapshotHeader, Standing, Welcome,
};
use crate::records::FORMAT_VERSION;
use crate::settings::Topic;
use crate::state_machine::{Snapshot, SnapshotData};
use crate::types::{GroupId, Types, Vote};

/// After a member could not store a snapshot, for lack of room say, the next waits this many times as
/// long as that attempt took, within a limit.
const PAUSE_PER_FAILED_SNAPSHOT: u32 = 10;
const MAX_SNAPSHOT_PAUSE: Duration = Duration::from_secs(60);

/// What gives openraft its peers.
pub struct Peers(pub Arc<Local>, pub GroupId);

pub struct Peer {
    local: Arc<Local>,
    group: GroupId,
    pub id: u64,
    address: String,
    /// A call takes this out, so one that fails or is dropped leaves no connection in mid-message.
    channel: Option<Channel>,
}

/// The kind of error by which a member that has answered refuses the caller.
pub const REFUSED: io::ErrorKind = io::ErrorKind::InvalidInput;

fn unexpected(reply: Reply) -> io::Error {
    match reply {
        Reply::Failed(why) => io::Error::other(why.escape_debug().to_string()),
        _ => io::Error::other("it answered another question"),
    }
}

fn unreachable(error: io::Error) -> RPCError<Types> {
    Unreachable::new(&error).into()
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

impl Peer {
    pub fn new(local: &Arc<Local>, group: GroupId, id: u64, address: &str) -> Self {
        Self { local: Arc::clone(local), group, id, address: address.into(), channel: None }
    }

    /// Lets a test delay a message, or lose it.
    async fn travel(&mut self, from: u64, to: u64, topic: Topic) {
        let Some(links) = &self.local.settings.links else { return };
        let Some(link) = links(from, to, topic) else { return std::future::pending().await };
        if to == self.id {
            self.address = link.address.to_string();
        }
        if !link.delay.is_zero() {
            sleep(link.delay).await;
        }
    }

    /// A new connection, and the peer's standing.
    async fn connect(&self, purpose: Purpose) -> io::Result<(Channel, Standing)> {
        let stream = TcpStream::connect(&self.address).await?;
        let mut channel =
            Channel::open(stream, &self.local.key, Side::Caller).await.map_err(|cause| {
                io::Error::other(format!("it is no member, or has another secret: {cause}"))
            })?;
        let (group, to) = (self.group, self.id);
        channel.send(&Hello { format_version: FORMAT_VERSION, group, to, purpose }).await?;
        let welcome: Welcome = channel.receive(MAX_SHORT_BYTES).await?;
        let refused = |why: String| {
            let why = why.replace(char::is_control, " ");
            tracing::debug!(id = to, why, "a member refused a call");
            io::Error::new(REFUSED, why)
        };
        Ok((channel, welcome.map_err(refused)?))
    }

    /// Says hello, and no more.
    pub async fn greet(&mut self, purpose: Purpose) -> io::Result<Standing> {
        within(self.local.settings.request_timeout(0), async {
            self.travel(self.local.id, self.id, Topic::Other).await;
            self.connect(purpose).await.map(|(_, standing)| standing)
        })
        .await
    }

    async fn call(&mut self, request: Request) -> io::Result<Reply> {
        let (limit, channel) =
            (self.local.settings.request_timeout(request.bytes()), self.channel.take());
        let send = async {
            self.travel(self.local.id, self.id, request.topic()).await;
            let mut channel = match channel {
                Some(channel) => channel,
                None if self.local.is_founding() => self.connect(Purpose::Invitation).await?.0,
                None => self.connect(Purpose::Requests).await?.0,
            };
            channel.send(&request).await.map(|()| channel)
        };
        let mut channel = within(limit, send).await?;
        loop {
            let receive = async {
                let reply = channel.receive(MAX_SHORT_BYTES).await?;
                self.travel(self.id, self.local.id, Topic::Answer).await;
                Ok(reply)
            };
            let reply = within(limit, receive).await?;
            if matches!(reply, Reply::Working | Reply::Continue | Reply::SnapshotEnded(_)) {
                self.local.sent_snapshots.lock().answered = Some(Instant::now());
            }
            if !matches!(reply, Reply::Working) {
                self.channel = Some(channel);
                return Ok(reply);
            }
        }
    }

    /// How many entries a read must wait for, if this peer is the leader.
    pub async fn read_index(&mut self) -> io::Result<u64> {
        match self.call(Request::ReadIndex).await? {
            Reply::ReadIndex(entries) => Ok(entries),
            other => Err(unexpected(other)),
        }
    }

    async fn ask_for_vote(&mut self, request: Request) -> io::Result<VoteResponse<Types>> {
        match self.call(request).await? {
            Reply::Vote(response) => Ok(response),
            other => Err(unexpected(other)),
        }
    }

    async fn send_snapshot(&mut self, vote: Vote) -> io::Result<Vote> {
        // An export costs a checkpoint, which a member that is down must not cause at each attempt.
        self.greet(Purpose::Requests).await?;
        let began = Instant::now();
        let local = Arc::clone(&self.local);
        let (mut export, membership) = blocking(move || local.export()).await.map_err(for_raft)?;
        let mut request =
            Request::Snapshot(SnapshotHeader::new(vote, membership, export.image.clone()));
        loop {
            let next = tokio::task::spawn_blocking(move || (export.next_rows(), export));
            match self.call(request).await? {
                Reply::Continue => {}
                Reply::SnapshotEnded(vote) => return Ok(vote),
                other => {
                    let error = unexpected(other);
                    tracing::warn!(id = self.id, %error, "a member could not store a snapshot");
                    self.local.sent_snapshots.lock().note_failure(self.id, error.to_string());
                    let took = began.elapsed().max(self.local.settings.heartbeat());
                    sleep(MAX_SNAPSHOT_PAUSE.min(took * PAUSE_PER_FAILED_SNAPSHOT)).await;
                    return Err(error);
                }
            }
            let rows;
            (rows, export) = next.await?;
            request =
                rows.map_err(for_raft)?.map_or(Request::Install, |it| Request::Rows(it.into()));
        }
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, target: u64, node: &BasicNode) -> Peer {
        Peer::new(&self.0, self.1, target, &node.addr)
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendResult<Types>, RPCError<Types>> {
        match self.call(Request::Append(request)).await.map_err(unreachable)? {
            Reply::Append(result) => Ok(result.map_err(Into::into)),
            other => Err(unreachable(unexpected(other))),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(Request::Vote(request)).await.map_err(unreachable)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(Request::PreVote(request)).await.map_err(unreachable)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        match self.call(Request::TransferLeader(request)).await.map_err(unreachable)? {
            Reply::TransferLeader(response) => Ok(response),
            other => Err(unreachable(unexpected(other))),
        }
    }

    /// What is sent may be newer than `_snapshot` says. openraft then takes the peer to have less than
    /// it has, and sends some entries that it ignores.
    async fn full_snapshot(
        &mut self,
        vote: Vote,
        _snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            sent = self.send_snapshot(vote) => Ok(SnapshotResponse::new(sent.map_err(unreachable)?)),
            closed = cancel => Err(closed.into()),
        }
    }
}
