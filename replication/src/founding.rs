//! Founding a group.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use pentimento::member::error;
use pentimento::{ErrorKind, Result};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::errors::{self, blocking, invalid};
use crate::newcomer::{catch_up, check_address, greet, wait_while_moving};
use crate::node::Node;
use crate::protocol::{Purpose, Standing};
use crate::types::GroupId;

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
        let message = "this member is in a group already, and needs no `initialize`";
        return Err(error(ErrorKind::IllegalState, message));
    }
    let group = GroupId(errors::random()?);
    let present = find_majority(&node, group, &members).await?;
    let local = Arc::clone(&node.local);
    let founders = members.clone();
    blocking(move || local.found(group, founders)).await?;
    for &id in &present {
        // One that misses this is invited with the founder's call for votes, or else by the leader.
        let _ = greet(&node, group, id, &members[&id], Purpose::Invitation, Instant::now()).await;
    }
    node.start_raft(group).await?.trigger().elect(true).await.map_err(errors::stopped)?;
    drop(changing);
    let stalled =
        "the group is founded, but a majority has not got the database yet; it goes on trying";
    wait_while_moving(&node, &present, stalled, || {
        node.leader().map_or(Continue(0), |_| Break(()))
    })
    .await?;
    // A member can be elected only once it has the database, so until then the group needs this one.
    for id in present {
        let _ = catch_up(&node, id).await;
    }
    Ok(())
}

/// Waits until a member is free to join. Of two that are founding at once, the one with tables goes on,
/// or else the one with the lower id.
async fn inquire(
    node: &Arc<Node>,
    group: GroupId,
    id: u64,
    address: &str,
    deadline: Instant,
) -> Result<()> {
    let gives_way = id < node.local.id && node.local.member.is_empty();
    loop {
        let what = match greet(node, group, id, address, Purpose::Inquiry, deadline).await? {
            Standing::Empty => return Ok(()),
            Standing::Founding if !gives_way && Instant::now() < deadline => {
                sleep(node.local.settings.heartbeat() / 4).await;
                continue;
            }
            Standing::Founding => "is founding a group",
            Standing::Member | Standing::OfAnotherGroup => "is in a group already",
        };
        let message = format!(
            "member {id} at {address} {what}; if this member belongs to that group, do nothing, and its \
             leader will take it in"
        );
        return Err(error(ErrorKind::IllegalState, message));
    }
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
        let (node, address) = (Arc::clone(node), address.clone());
        inquiries
            .spawn(async move { inquire(&node, group, id, &address, deadline).await.map(|()| id) });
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
