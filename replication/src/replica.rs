//! The handle to a member, and the thread that the member runs on.
//!
//! A member has a runtime of its own. A blocking commit on the caller's runtime would otherwise hold
//! up the very tasks that it waits for.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use pentimento::member::caused_by;
use pentimento::{Db, ErrorKind, Result};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};

use crate::barrier::Barriers;
use crate::local::Local;
use crate::node::Node;
use crate::status::Status;
use crate::{errors, founding, leading, membership, server, trimming};

/// One member of a replicated group.
///
/// Its futures work on any runtime, and so does blocking on its [`db`](Self::db). Dropping it stops
/// it and closes the database, blocking until that is done. [`shutdown`](Self::shutdown) is gentler.
#[doc = example!(group)]
/// let error = b.db().table("fruit").unwrap_err();
/// assert_eq!((error.kind(), error.leader()), (pentimento::ErrorKind::NotLeader, Some(1)));
#[doc = example!(end)]
pub struct Replica {
    running: Running,
    barriers: Arc<Barriers>,
    stop: watch::Sender<Option<Stop>>,
    /// `Some` once the databases are closed.
    closed: watch::Receiver<Option<Result<()>>>,
    thread: Option<JoinHandle<()>>,
}

struct Running {
    node: Arc<Node>,
    runtime: Handle,
    address: SocketAddr,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stop {
    AfterHandOver,
    Now,
}

/// The body of a member's thread. It tells `started` if it gets that far.
fn run(
    address: &str,
    open: impl FnOnce() -> Result<Local>,
    started: oneshot::Sender<Running>,
    mut stop: watch::Receiver<Option<Stop>>,
) -> Result<()> {
    let cannot_listen =
        |cause| caused_by(ErrorKind::Io, format!("cannot listen on {address:?}"), cause);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime =
        runtime.enable_all().thread_name("pentimento-apply").build().map_err(cannot_listen)?;
    // This comes first, so that a wrong address leaves the directory as it was.
    let listener = runtime.block_on(TcpListener::bind(address)).map_err(cannot_listen)?;
    let (address, local) = (listener.local_addr().map_err(cannot_listen)?, Arc::new(open()?));
    let served = runtime.block_on(async {
        let (node, (is_stopping, stopping)) =
            (Node::start(Arc::clone(&local)).await?, watch::channel(false));
        let mut leading = tokio::spawn(leading::run(Arc::clone(&node), stopping));
        tokio::spawn(leading::name_leader(Arc::clone(&node)));
        tokio::spawn(membership::run(Arc::clone(&node)));
        tokio::spawn(trimming::run(Arc::clone(&node)));
        tokio::spawn(server::run(Arc::clone(&node), listener));
        let _ =
            started.send(Running { node: Arc::clone(&node), runtime: Handle::current(), address });
        if stop.wait_for(Option::is_some).await.is_ok_and(|how| *how == Some(Stop::AfterHandOver)) {
            is_stopping.send_replace(true);
            let _ = (&mut leading).await;
        }
        leading.abort();
        if let Ok(raft) = node.raft() {
            let _ = tokio::time::timeout(local.settings.call_timeout(), raft.shutdown()).await;
        }
        Ok(())
    });
    // Closing ends whatever the runtime's blocking threads are waiting for, so it goes first.
    served.and(local.close())
}

impl Replica {
    pub(crate) async fn start(
        address: String,
        open: impl FnOnce() -> Result<Local> + Send + 'static,
    ) -> Result<Self> {
        let ((started, running), (stop, stopped)) = (oneshot::channel(), watch::channel(None));
        let (outcome, closed) = watch::channel(None);
        let body = move || drop(outcome.send_replace(Some(run(&address, open, started, stopped))));
        let thread = thread::Builder::new().name("pentimento-raft".into()).spawn(body);
        let thread = thread
            .map_err(|cause| caused_by(ErrorKind::Io, "cannot start a member's thread", cause))?;
        match running.await {
            Ok(running) => {
                Ok(Self { running, barriers: Arc::default(), stop, closed, thread: Some(thread) })
            }
            Err(_) => Self::outcome(closed).await.and(Err(errors::shut_down())),
        }
    }

    async fn outcome(mut closed: watch::Receiver<Option<Result<()>>>) -> Result<()> {
        let outcome =
            closed.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        outcome.unwrap_or_else(|| Err(errors::stopped("its thread panicked")))
    }

    /// Runs a call on the member's own runtime. It goes on if its caller gives up.
    pub(crate) async fn call<F>(&self, call: impl FnOnce(Arc<Node>) -> F) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        if self.stop.borrow().is_some() {
            return Err(errors::shut_down());
        }
        let task = self.running.runtime.spawn(call(Arc::clone(&self.running.node)));
        task.await.map_err(|_| errors::shut_down())?
    }

    /// Founds a group of these members, which must include this one. Call it once, on one member.
    ///
    /// Whatever this member's database holds becomes the group's. The others must have empty ones. An
    /// address is a `SocketAddr` or `host:port`. It returns once the group has a leader, which is this
    /// member unless something failed, and the members that are running have the database.
    #[doc = example!(dir)]
    /// pentimento::Db::open(dir)?.table("fruit")?.put("apple", "red")?;
    /// let alone = Replica::builder(1, dir).listen("127.0.0.1:0").secret(secret).start().await?;
    /// alone.initialize([(1, alone.address())]).await?;
    /// assert!(alone.db().table("fruit")?.delete("apple")?);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `IllegalState` if this member or another is in a group already, or another is founding one. So
    /// every member may make the same call each time that it starts, and ignore that error.
    ///
    /// `InvalidArgument` if the list is wrong or a member refuses, and `Io` if no majority answers within
    /// 10 seconds. None of these changes anything. After 40 seconds with no progress it gives `TimedOut`,
    /// but the group is founded, and goes on trying.
    pub async fn initialize<A: Display>(
        &self,
        members: impl IntoIterator<Item = (u64, A)>,
    ) -> Result<()> {
        let members = members.into_iter().map(|(id, address)| (id, address.to_string())).collect();
        self.call(|node| founding::initialize(node, members)).await
    }

    /// This member's database.
    ///
    /// On the leader everything works, and a commit returns once a majority has it on disk. On any
    /// other member, read-only transactions and a `Table`'s reads see a consistent state that may lag,
    /// and everything else fails with `NotLeader`.
    #[doc = example!(group)]
    /// let fruit = a.db().to_async().table("fruit").await?;
    /// fruit.put("apple", "red").await?;
    #[doc = example!(end)]
    pub fn db(&self) -> &Db {
        &self.running.node.local.db
    }

    /// The id of the member that takes writes, if this one knows of any. It may have been deposed since.
    #[doc = example!(group)]
    /// assert_eq!(a.leader(), Some(1));
    #[doc = example!(end)]
    pub fn leader(&self) -> Option<u64> {
        self.running.node.leader()
    }

    /// Waits until this member has every commit that was acknowledged before the call, on any member.
    #[doc = example!(group)]
    /// a.db().table("fruit")?;
    /// b.read_barrier().await?;
    /// assert_eq!(b.db().table_names()?, ["fruit"]);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `TimedOut` within 10 seconds, if it cannot reach a majority or is too far behind. `IllegalState`
    /// after as long, if it is in no group, or knows that it has been removed.
    pub async fn read_barrier(&self) -> Result<()> {
        let barriers = Arc::clone(&self.barriers);
        self.call(|node| async move { barriers.wait(&node).await }).await
    }

    /// Adds a member that has been started with an empty directory. Call it on the leader.
    ///
    /// It returns once the member has caught up and counts towards a majority. Writes go on meanwhile.
    #[doc = example!(group)]
    /// let d = Replica::builder(4, dir.join("4")).listen("127.0.0.1:0").secret(secret).start().await?;
    /// a.add_member(4, d.address()).await?;
    /// assert_eq!(a.status().members().len(), 4);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `NotLeader`. `Io` if the member does not answer, has another secret or cannot store the database,
    /// `InvalidArgument` if it refuses or its id or address is taken, and `TimedOut` if it stops catching
    /// up. After `OutcomeUnknown`, make the same call on the next leader.
    pub async fn add_member(&self, id: u64, address: impl Display) -> Result<()> {
        let address = address.to_string();
        self.call(|node| membership::add(node, id, address)).await
    }

    /// Removes a member, whether or not it is running. Call it on the leader, which may remove itself.
    #[doc = example!(group)]
    /// a.remove_member(3).await?;
    /// c.shutdown().await?;
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `NotLeader`, and `InvalidArgument` for an unknown member or the last one. After `OutcomeUnknown`,
    /// make the same call on the next leader.
    pub async fn remove_member(&self, id: u64) -> Result<()> {
        self.call(|node| membership::remove(node, id)).await
    }

    /// What this member knows of its group.
    #[doc = example!(group)]
    /// assert_eq!(a.status().members().len(), 3);
    #[doc = example!(end)]
    pub fn status(&self) -> Status {
        Status::of(&self.running.node)
    }

    /// The address that it listens on, which tells the port if 0 was asked for.
    #[doc = example!(group)]
    /// assert_ne!(a.address().port(), 0);
    #[doc = example!(end)]
    pub fn address(&self) -> SocketAddr {
        self.running.address
    }

    /// Stops the member, closes its database for every handle, and frees its directory.
    ///
    /// A leader first finishes the commits that are on their way, and hands the lead to another member.
    #[doc = example!(group)]
    /// a.shutdown().await?;
    /// b.read_barrier().await?;
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// Those of [`Db::close`].
    pub async fn shutdown(&self) -> Result<()> {
        self.stop.send_replace(Some(Stop::AfterHandOver));
        Self::outcome(self.closed.clone()).await
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.stop.send_modify(|stop| _ = stop.get_or_insert(Stop::Now));
        // A `tracing` subscriber may drop the handle on the member's own thread.
        if let Some(thread) =
            self.thread.take().filter(|it| it.thread().id() != thread::current().id())
        {
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Replica {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Replica").field(&self.status()).finish()
    }
}
