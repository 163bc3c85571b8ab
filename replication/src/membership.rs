//! Changing who is in a group. Each change is of one member, which takes one entry and no joint
//! configuration.
//!
//! # Invariants
//!
//! 1. An empty directory takes part in a group only once it is invited. It may be a voter's that has
//!    lost its disk, and with it the votes and the commits that the others count on it to remember.
//! 2. It is invited only before the group's first election, or just after a majority has committed a
//!    membership in which it does not vote. A deposed leader cannot get that far.

use std::sync::Arc;

use openraft::errors::{ClientWriteError, RaftError};
use openraft::{BasicNode, ChangeMembers};
use pentimento::member::{caused_by, error, not_leader};
use pentimento::{Error, ErrorKind, Result};
use tokio::time::{Instant, sleep, timeout};

use crate::errors::{self, invalid};
use crate::newcomer::{catch_up, check_address, greet};
use crate::node::Node;
use crate::protocol::{Purpose, Standing};
use crate::types::{GroupId, Membership};

fn not_leading(node: &Node) -> Error {
    let leader = node.leader().filter(|&leader| leader != node.local.id);
    let advice = leader.map_or("wait until there is one".into(), |it| format!("call member {it}"));
    not_leader(format!("only the leader can change the group's members; {advice}"), leader)
}

/// The group and its membership, if this member leads.
fn as_leader(node: &Node) -> Result<(GroupId, Membership)> {
    let group = *node.local.group.get().ok_or_else(errors::no_group)?;
    let membership = node.with_metrics(|metrics| metrics.membership_config.membership().clone());
    let is_leader = node.leader() == Some(node.local.id);
    membership.filter(|_| is_leader).map(|it| (group, it)).ok_or_else(|| not_leading(node))
}

/// What becomes of a voter that a change leaves out.
#[derive(PartialEq, Eq)]
enum Former {
    Stays,
    Leaves,
}

async fn change(node: &Node, change: ChangeMembers<u64, BasicNode>, former: Former) -> Result<()> {
    let raft = node.raft()?;
    let changed = timeout(node.local.settings.call_timeout(), async {
        loop {
            match raft.change_membership(change.clone(), former == Former::Stays).await {
                // openraft logs nothing while it has not heard from a majority of late.
                Err(RaftError::APIError(ClientWriteError::ForwardToLeader(_)))
                    if as_leader(node).is_ok() =>
                {
                    sleep(node.local.settings.heartbeat() / 4).await;
                }
                outcome => return outcome,
            }
        }
    });
    match changed.await {
        Ok(Err(RaftError::APIError(ClientWriteError::ForwardToLeader(_)))) => {
            Err(not_leading(node))
        }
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

fn is_voter(membership: &Membership, id: u64) -> bool {
    membership.voter_ids().any(|voter| voter == id)
}

pub async fn add(node: Arc<Node>, id: u64, address: String) -> Result<()> {
    check_address(&address)?;
    let (_changing, (_, membership)) = (node.lock_changes().await, as_leader(&node)?);
    let clashes = |(other, it): &(&u64, &BasicNode)| (**other == id) != (it.addr == address);
    if let Some((other, BasicNode { addr })) = membership.nodes().find(clashes) {
        return Err(invalid(format!(
            "the group has member {other} at {addr}; remove that one first"
        )));
    }
    let added = make_voter(&node, id, &address).await;
    if added.as_ref().is_err_and(|it| it.kind() != ErrorKind::OutcomeUnknown)
        && membership.get_node(&id).is_none()
        && as_leader(&node).is_ok_and(|(_, now)| now.get_node(&id).is_some())
    {
        let _ = change(&node, ChangeMembers::RemoveNodes([id].into()), Former::Leaves).await;
    }
    added
}

/// Brings a member up to date, and lets it vote. The caller holds the lock on changes.
async fn make_voter(node: &Arc<Node>, id: u64, address: &str) -> Result<()> {
    let (group, membership) = as_leader(node)?;
    let greet = |purpose| {
        greet(
            node,
            group,
            id,
            address,
            purpose,
            Instant::now() + node.local.settings.request_timeout(0),
        )
    };
    let is_in_group = id == node.local.id
        || match greet(Purpose::Inquiry).await? {
            Standing::Member => true,
            Standing::Empty | Standing::Founding => false,
            Standing::OfAnotherGroup => {
                return Err(invalid(format!(
                    "member {id} at {address} is in another group; check the address"
                )));
            }
        };
    if !is_voter(&membership, id) {
        change(
            node,
            ChangeMembers::AddNodes([(id, BasicNode::new(address))].into()),
            Former::Leaves,
        )
        .await?;
    } else if !is_in_group {
        tracing::warn!(
            id,
            "a member has an empty directory, and will not vote until it has caught up"
        );
        change(node, ChangeMembers::RemoveVoters([id].into()), Former::Stays).await?;
    }
    if !is_in_group {
        greet(Purpose::Invitation).await?;
    }
    // If it voted before it had caught up, the group might have to wait for it.
    catch_up(node, id).await?;
    change(node, ChangeMembers::AddVoterIds([id].into()), Former::Leaves).await
}

pub async fn remove(node: Arc<Node>, id: u64) -> Result<()> {
    let (_changing, (_, membership)) = (node.lock_changes().await, as_leader(&node)?);
    let removal = if membership.get_node(&id).is_none() {
        return Err(invalid(format!("the group has no member {id}")));
    } else if membership.voter_ids().eq([id]) {
        return Err(invalid(format!("member {id} is the group's last; add another first")));
    } else if is_voter(&membership, id) {
        ChangeMembers::RemoveVoters([id].into())
    } else {
        ChangeMembers::RemoveNodes([id].into())
    };
    change(&node, removal, Former::Leaves).await
}

/// While this member leads, finishes the additions that an earlier leader left half made, and takes
/// back the members that have an empty directory.
pub async fn run(node: Arc<Node>) {
    node.started().await;
    loop {
        sleep(node.local.settings.election_timeout).await;
        if let Ok((group, membership)) = as_leader(&node)
            && let Err(error) = repair(&node, group, membership).await
        {
            tracing::warn!(?error, "could not repair the group's membership");
        }
    }
}

async fn repair(node: &Arc<Node>, group: GroupId, membership: Membership) -> Result<()> {
    for (&id, BasicNode { addr }) in membership.nodes().filter(|(id, _)| **id != node.local.id) {
        let is_voter = is_voter(&membership, id);
        if !(is_voter && node.hears_from(id))
            && let Ok(standing) =
                greet(node, group, id, addr, Purpose::Inquiry, Instant::now()).await
            && !(is_voter && standing == Standing::Member)
            && let _changing = node.lock_changes().await
            && as_leader(node).is_ok_and(|(_, now)| now == membership)
        {
            return make_voter(node, id, addr).await;
        }
    }
    Ok(())
}
