//! Founding a group, and changing who is in it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use openraft::errors::{ClientWriteError, RaftError};
use openraft::{BasicNode, ChangeMembers, LogIdOptionExt};
use pentimento::member::{caused_by, error, not_leader};
use pentimento::{Error, ErrorKind, Result};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::errors::{self, blocking, invalid};
use crate::node::{Node, Raft};
use crate::peer::{self, Peer};
use crate::types::{GroupId, Membership};

/// A new member that makes no progress for this many call time-outs is given up.
const CATCH_UP_PATIENCE: u32 = 5;

pub fn check_address(address: &str) -> Result<()> {
    let is_host = |host: &str| {
        (1..256).contains(&host.len()) && host.bytes().all(|it| it.is_ascii_graphic() && it != b'/')
    };
    match address.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok_and(|it| it > 0) => Ok(()),
        _ => Err(invalid(format!("{address:?} is not a member's address; write it as host:port"))),
    }
}

fn cannot_join(id: u64, address: &str, cause: io::Error) -> Error {
    match cause.kind() {
        peer::REFUSED => invalid(format!("member {id} at {address} cannot join: {cause}")),
        _ => {
            let message =
                format!("cannot reach member {id} at {address}; start it, with the group's secret");
            caused_by(ErrorKind::Io, message, cause)
        }
    }
}

/// Waits until the member answers, at most until `deadline`.
async fn inquire(
    node: Arc<Node>,
    group: GroupId,
    id: u64,
    address: String,
    deadline: Instant,
) -> Result<u64> {
    let mut peer = Peer::new(&node.local, group, id, &address);
    loop {
        match peer.inquire().await {
            Err(cause) if cause.kind() != peer::REFUSED && Instant::now() < deadline => {
                sleep(node.local.settings.heartbeat()).await;
            }
            outcome => {
                return outcome.map(|()| id).map_err(|cause| cannot_join(id, &address, cause));
            }
        }
    }
}

pub async fn initialize(node: Arc<Node>, listed: Vec<(u64, String)>) -> Result<()> {
    let (own_id, members) = (node.local.id, BTreeMap::from_iter(listed.iter().cloned()));
    listed.iter().try_for_each(|(_, address)| check_address(address))?;
    if BTreeSet::from_iter(members.values()).len() < listed.len() {
        return Err(invalid("two of the members have the same id or address"));
    } else if !members.contains_key(&own_id) {
        return Err(invalid(format!("the members must include this one, {own_id}")));
    }
    let changing = node.lock_changes().await;
    if node.local.group.get().is_some() {
        let message =
            "this member is in a group already; `initialize` is called once, on one member";
        return Err(error(ErrorKind::IllegalState, message));
    }
    let group = GroupId(errors::random()?);
    let present = find_majority(&node, group, &members).await?;
    let local = Arc::clone(&node.local);
    blocking(move || local.found(group, members)).await?;
    node.start_raft(group).await?.trigger().elect(false).await.map_err(errors::stopped)?;
    drop(changing);
    let stalled =
        "the group is founded, but a majority has not got the database yet; it goes on trying";
    wait_while_moving(&node, stalled, || (node.leader().is_some(), 0)).await?;
    // A member votes only once it has the database, so until then the group could not lose this one.
    for id in present {
        let _ = catch_up(&node, id).await;
    }
    Ok(())
}

/// The other members that answer. Fails if any refuses, or they make no majority with this one.
async fn find_majority(
    node: &Arc<Node>,
    group: GroupId,
    members: &BTreeMap<u64, String>,
) -> Result<Vec<u64>> {
    let (settings, mut inquiries) = (&node.local.settings, JoinSet::new());
    let deadline = Instant::now() + settings.call_timeout();
    for (&id, address) in members.iter().filter(|(id, _)| **id != node.local.id) {
        inquiries.spawn(inquire(Arc::clone(node), group, id, address.clone(), deadline));
    }
    let mut present = Vec::new();
    loop {
        // Once there is a majority, the rest get only a moment more.
        let has_majority = present.len() >= members.len() / 2;
        let answer = match has_majority {
            true => {
                timeout(settings.request_timeout(0), inquiries.join_next()).await.ok().flatten()
            }
            false => inquiries.join_next().await,
        };
        match answer.map(|joined| joined.map_err(errors::stopped).flatten()) {
            Some(Ok(id)) => present.push(id),
            Some(Err(error)) if !has_majority || error.kind() != ErrorKind::Io => {
                return Err(error);
            }
            _ => return Ok(present),
        }
    }
}

/// Waits until `look` says that it is done. It also gives a number, and fails if neither that nor a
/// snapshot has moved for too long.
async fn wait_while_moving(
    node: &Node,
    stalled: &str,
    look: impl Fn() -> (bool, u64),
) -> Result<()> {
    let (settings, mut last, mut moved_at) = (&node.local.settings, None, Instant::now());
    loop {
        node.check_running()?;
        let (is_done, progress) = look();
        let now = Some((progress, node.local.sent_pieces.load(Relaxed)));
        if is_done {
            return Ok(());
        } else if std::mem::replace(&mut last, now) != now {
            moved_at = Instant::now();
        } else if moved_at.elapsed() > CATCH_UP_PATIENCE * settings.call_timeout() {
            return Err(error(ErrorKind::TimedOut, stalled));
        }
        sleep(settings.heartbeat() / 8).await;
    }
}

/// Waits until a member has all that is applied here now, or this one no longer leads.
async fn catch_up(node: &Node, id: u64) -> Result<()> {
    let wanted = node.local.progress.borrow().applied.entries;
    let look = || {
        let matched = node.with_metrics(|it| Some(it.replication.as_ref()?.get(&id)?.next_index()));
        matched.flatten().map_or((true, 0), |entries| (entries >= wanted, entries))
    };
    let stalled =
        format!("member {id} is not catching up; check its disk and its link, and add it again");
    wait_while_moving(node, &stalled, look).await
}

fn not_leading(node: &Node) -> Error {
    let leader = node.leader().filter(|&leader| leader != node.local.id);
    let advice = leader.map_or("wait until there is one".into(), |it| format!("call member {it}"));
    not_leader(format!("only the leader can change the group's members; {advice}"), leader)
}

/// The Raft and the membership, if this member leads.
fn as_leader(node: &Node) -> Result<(Raft, Membership)> {
    let raft = node.raft()?;
    let membership = node.with_metrics(|metrics| metrics.membership_config.membership().clone());
    let is_leader = node.leader() == Some(node.local.id);
    membership.filter(|_| is_leader).map(|it| (raft, it)).ok_or_else(|| not_leading(node))
}

async fn change(node: &Node, raft: &Raft, change: ChangeMembers<u64, BasicNode>) -> Result<()> {
    let changed =
        timeout(node.local.settings.call_timeout(), raft.change_membership(change, false));
    match changed.await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(RaftError::Fatal(cause))) => Err(errors::stopped(cause)),
        Ok(Err(RaftError::APIError(ClientWriteError::ChangeMembershipError(cause)))) => {
            let message =
                "the group cannot change its members now; try again once it has a majority";
            Err(caused_by(ErrorKind::IllegalState, message, cause.to_string()))
        }
        _ => {
            let message = "this member lost its majority while changing the group's members; make the \
                           same call on the next leader";
            Err(error(ErrorKind::OutcomeUnknown, message))
        }
    }
}

pub async fn add(node: Arc<Node>, id: u64, address: String) -> Result<()> {
    check_address(&address)?;
    let (_changing, (raft, membership)) = (node.lock_changes().await, as_leader(&node)?);
    let clashes = |(other, it): &(&u64, &BasicNode)| (**other == id) != (it.addr == address);
    if let Some((other, BasicNode { addr })) = membership.nodes().find(clashes) {
        return Err(invalid(format!(
            "the group has member {other} at {addr}; remove that one first"
        )));
    }
    if membership.voter_ids().all(|voter| voter != id) {
        let (group, deadline) = (
            *node.local.group.get().ok_or_else(errors::no_group)?,
            Instant::now() + node.local.settings.request_timeout(0),
        );
        inquire(Arc::clone(&node), group, id, address.clone(), deadline).await?;
        // It votes only once it has caught up, or the group would have to wait for it.
        change(&node, &raft, ChangeMembers::AddNodes([(id, BasicNode::new(address))].into()))
            .await?;
        if let Err(error) = catch_up(&node, id).await {
            let _ = change(&node, &raft, ChangeMembers::RemoveNodes([id].into())).await;
            return Err(error);
        }
    }
    change(&node, &raft, ChangeMembers::AddVoterIds([id].into())).await
}

pub async fn remove(node: Arc<Node>, id: u64) -> Result<()> {
    let (_changing, (raft, membership)) = (node.lock_changes().await, as_leader(&node)?);
    let removal = if membership.get_node(&id).is_none() {
        return Err(invalid(format!("the group has no member {id}")));
    } else if membership.voter_ids().eq([id]) {
        return Err(invalid(format!("member {id} is the group's last; add another first")));
    } else if membership.voter_ids().any(|voter| voter == id) {
        ChangeMembers::RemoveVoters([id].into())
    } else {
        ChangeMembers::RemoveNodes([id].into())
    };
    change(&node, &raft, removal).await
}
