//! Answering the other members, and refusing everybody else in bounded time and memory.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use openraft::LogIdOptionExt;
use openraft::raft::AppendEntriesRequest;
use pentimento::member::StagedSnapshot;
use pentimento::{Error, ErrorKind, Result};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use crate::barrier;
use crate::channel::{Channel, Side};
use crate::errors::{self, blocking, stopped};
use crate::node::{Node, Raft};
use crate::protocol::{
    Hello, MAX_REQUEST_BYTES, MAX_ROWS_BYTES, MAX_SHORT_BYTES, Purpose, Reply, Request,
    SnapshotHeader, Standing, Welcome,
};
use crate::records::FORMAT_VERSION;
use crate::settings::Topic;
use crate::state_machine::{Snapshot, SnapshotData};
use crate::types::{SnapshotMeta, Types, Vote, last_entry};

/// How long a caller has to show that it knows the secret.
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
/// Of the callers that have not shown that, and of those that have, each beyond this many displaces the oldest.
const MAX_CONNECTIONS: usize = 128;
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
/// A snapshot gives its space back if its sender is silent for this long, or a piece takes as long to store.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(300);
/// The pause after `accept` fails, as it does while the process has no descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// A follower takes no more entries while this much is committed and not applied.
const MAX_UNAPPLIED_BYTES: u64 = 16 << 20;

/// Tasks, of which there are at most `MAX_CONNECTIONS`.
#[derive(Default)]
struct Connections(VecDeque<AbortHandle>);

impl Connections {
    fn spawn(&mut self, task: impl Future<Output = io::Result<()>> + Send + 'static) {
        self.0.retain(|task| !task.is_finished());
        if self.0.len() == MAX_CONNECTIONS {
            self.0.pop_front().inspect(|oldest| oldest.abort());
        }
        self.0.push_back(tokio::spawn(task).abort_handle());
    }
}

pub async fn run(node: Arc<Node>, listener: TcpListener) {
    let (mut strangers, members) =
        (Connections::default(), Arc::<parking_lot::Mutex<Connections>>::default());
    loop {
        let Ok((stream, caller)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (node, members) = (Arc::clone(&node), Arc::clone(&members));
        strangers.spawn(async move {
            let greeted = timeout(GREETING_TIMEOUT, greet(&node, stream)).await?;
            let (channel, hello) = greeted
                .inspect_err(|error| tracing::debug!(%caller, %error, "refused a caller"))?;
            members.lock().spawn(serve(node, channel, hello));
            Ok(())
        });
        // Otherwise a flood could displace a member's greeting before it had been read.
        tokio::task::yield_now().await;
    }
}

async fn greet(node: &Node, stream: TcpStream) -> io::Result<(Channel, Hello)> {
    let mut channel = Channel::open(stream, &node.local.key, Side::Listener).await?;
    channel.receive(MAX_SHORT_BYTES).await.map(|hello| (channel, hello))
}

async fn admit(node: &Arc<Node>, hello: Hello) -> Result<Standing> {
    let (Hello { format_version, group, to, purpose }, id) = (hello, node.local.id);
    if format_version != FORMAT_VERSION {
        let why =
            format!("it speaks format {FORMAT_VERSION}, not {format_version}; upgrade the older");
        return Err(errors::invalid(why));
    } else if to != id {
        return Err(errors::invalid(format!("it is member {id}, not {to}; check the addresses")));
    }
    if purpose == Purpose::Invitation {
        // Joining must not stop half way if this connection is displaced.
        let node = Arc::clone(node);
        tokio::spawn(async move { node.join(group).await }).await.map_err(stopped)??;
    }
    match (node.standing(group)?, purpose) {
        (Standing::OfAnotherGroup, Purpose::Inquiry) => Ok(Standing::OfAnotherGroup),
        (Standing::OfAnotherGroup, _) => Err(errors::invalid("it is a member of another group")),
        (standing, Purpose::Inquiry) => node.check_running().map(|()| standing),
        (standing, _) => node.raft().and(node.check_running()).map(|()| standing),
    }
}

/// An error, in few enough words for an answer.
fn describe(error: &Error) -> String {
    format!("{error:#}").chars().take(MAX_SHORT_BYTES / 8).collect()
}

async fn serve(node: Arc<Node>, mut channel: Channel, hello: Hello) -> io::Result<()> {
    let welcome: Welcome = admit(&node, hello).await.map_err(|error| describe(&error));
    channel.send(&welcome).await?;
    let (Ok(Standing::Member), Ok(raft)) = (welcome, node.raft()) else { return Ok(()) };
    let pause = node.local.settings.election_timeout;
    let mut connection = Connection { node, raft, arriving: None };
    loop {
        let (max_bytes, patience) = match connection.arriving {
            Some(_) => (MAX_ROWS_BYTES, SNAPSHOT_TIMEOUT),
            None => (MAX_REQUEST_BYTES, IDLE_TIMEOUT),
        };
        let request: Request = timeout(patience, channel.receive(max_bytes)).await??;
        let may_take_long = request.topic() == Topic::Snapshot;
        let mut answer = std::pin::pin!(timeout(SNAPSHOT_TIMEOUT, connection.answer(request)));
        let answer = loop {
            tokio::select! {
                answer = &mut answer => break answer?,
                () = sleep(pause), if may_take_long => timeout(patience, channel.send(&Reply::Working)).await??,
            }
        };
        let reply = answer.unwrap_or_else(|error| Reply::Failed(describe(&error)));
        timeout(patience, channel.send(&reply)).await??;
    }
}

struct Connection {
    node: Arc<Node>,
    raft: Raft,
    arriving: Option<Arriving>,
}

/// A snapshot of which some part has come.
struct Arriving {
    vote: Vote,
    meta: SnapshotMeta,
    staged: StagedSnapshot,
}

impl Connection {
    async fn answer(&mut self, request: Request) -> Result<Reply> {
        match request {
            Request::Append(request) => self.append(request).await,
            Request::Vote(request) => {
                self.raft.vote(request).await.map(Reply::Vote).map_err(stopped)
            }
            Request::PreVote(request) => {
                self.raft.pre_vote(request).await.map(Reply::Vote).map_err(stopped)
            }
            Request::TransferLeader(request) => self
                .raft
                .handle_transfer_leader(request)
                .await
                .map(Reply::TransferLeader)
                .map_err(stopped),
            Request::ReadIndex => {
                barrier::read_index_as_leader(&self.raft).await.map(Reply::ReadIndex)
            }
            Request::Snapshot(header) => self.begin_snapshot(header).await,
            Request::Rows(rows) => self.continue_snapshot(Some(rows)).await,
            Request::Install => self.continue_snapshot(None).await,
        }
    }

    async fn append(&self, request: AppendEntriesRequest<Types>) -> Result<Reply> {
        let committed = self.node.with_metrics(|it| it.local_committed.next_index()).unwrap_or(0);
        let unapplied = |applied| self.node.log.bytes_of(applied..committed);
        if !request.entries.is_empty() {
            let mut progress = self.node.local.progress.subscribe();
            let caught_up =
                progress.wait_for(|it| unapplied(it.applied.entries) <= MAX_UNAPPLIED_BYTES);
            timeout(self.node.local.settings.request_timeout(0), caught_up)
                .await
                .map_err(|_| {
                    pentimento::member::error(
                        ErrorKind::TimedOut,
                        "it is still applying earlier entries",
                    )
                })?
                .ok();
        }
        let result = self.raft.append_entries(request).await.map_err(stopped)?;
        Ok(Reply::Append(result.map_err(Into::into)))
    }

    /// This member's vote, if it shows that the sender of `vote` has been deposed.
    fn newer_vote(&self, vote: Vote) -> Option<Vote> {
        self.node.with_metrics(|metrics| metrics.vote).filter(|own| *own > vote)
    }

    async fn begin_snapshot(&mut self, header: SnapshotHeader) -> Result<Reply> {
        let (image, vote, member) =
            (header.image(), header.vote, Arc::clone(&self.node.local.member));
        let is_needed = self.node.local.progress.borrow().applied.entries < image.applied.entries;
        if let Some(own) = self.newer_vote(vote).or((!is_needed).then_some(vote)) {
            return Ok(Reply::SnapshotEnded(own));
        }
        let meta = SnapshotMeta {
            last_log_id: last_entry(image.applied),
            last_membership: header.membership,
        };
        let staged = blocking(move || StagedSnapshot::begin(member, &image)).await?;
        self.arriving = Some(Arriving { vote, meta, staged });
        Ok(Reply::Continue)
    }

    /// Adds rows to the snapshot, or installs it if there are no more.
    async fn continue_snapshot(&mut self, rows: Option<bytes::Bytes>) -> Result<Reply> {
        let arriving =
            self.arriving.take().ok_or_else(|| errors::invalid("no snapshot was begun"))?;
        let Arriving { vote, meta, mut staged } = arriving;
        if let Some(own) = self.newer_vote(vote) {
            return Ok(Reply::SnapshotEnded(own));
        } else if let Some(rows) = rows {
            let staged = blocking(move || staged.add_rows(&rows).map(|()| staged)).await?;
            self.arriving = Some(Arriving { vote, meta, staged });
            return Ok(Reply::Continue);
        }
        let staged = blocking(move || Ok((!staged.is_outdated()).then_some(staged))).await?;
        let staged =
            staged.ok_or_else(|| errors::invalid("its tables changed while the snapshot came"))?;
        let snapshot = Snapshot { meta, snapshot: SnapshotData::Staged(staged) };
        let response = self.raft.install_full_snapshot(vote, snapshot).await.map_err(stopped)?;
        Ok(Reply::SnapshotEnded(response.vote))
    }
}
