//! Reaching a member that is to join the group, and waiting until it has caught up.

use std::io;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use openraft::LogIdOptionExt;
use pentimento::member::{caused_by, error};
use pentimento::{Error, ErrorKind, Result};
use tokio::time::{Instant, sleep};

use crate::errors::invalid;
use crate::node::Node;
use crate::peer::{self, Peer};
use crate::protocol::{Purpose, Standing};
use crate::types::GroupId;

/// A new member that makes no progress for this many call time-outs is given up.
const CATCH_UP_PATIENCE: u32 = 5;
/// So is one that fails to store this many snapshots.
const MAX_FAILED_SNAPSHOTS: u32 = 3;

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

/// Calls a member until it answers, at most until `deadline`.
pub async fn greet(
    node: &Arc<Node>,
    group: GroupId,
    id: u64,
    address: &str,
    purpose: Purpose,
    deadline: Instant,
) -> Result<Standing> {
    let mut peer = Peer::new(&node.local, group, id, address);
    loop {
        match peer.greet(purpose).await {
            Err(cause) if cause.kind() != peer::REFUSED && Instant::now() < deadline => {
                sleep(node.local.settings.heartbeat()).await;
            }
            outcome => return outcome.map_err(|cause| cannot_join(id, address, cause)),
        }
    }
}

/// Waits until `look` breaks. Until then `look` gives its progress. Fails if neither that nor a
/// snapshot has moved for too long, or if each of the `awaited` members keeps failing to store one.
pub async fn wait_while_moving(
    node: &Node,
    awaited: &[u64],
    stalled: &str,
    look: impl Fn() -> ControlFlow<(), u64>,
) -> Result<()> {
    let sent = || node.local.sent_snapshots.lock();
    let limits = Vec::from_iter(
        awaited.iter().map(|&id| (id, sent().failures_of(id) + MAX_FAILED_SNAPSHOTS)),
    );
    let (settings, mut last, mut moved_at) = (&node.local.settings, None, Instant::now());
    loop {
        node.check_running()?;
        let Continue(progress) = look() else { return Ok(()) };
        let now = Some((progress, sent().answered));
        if let Some(id) = awaited.first()
            && limits.iter().all(|&(id, limit)| sent().failures_of(id) >= limit)
        {
            let message = format!("member {id} cannot store the database; check its disk");
            return Err(caused_by(ErrorKind::Io, message, sent().failures[id].1.clone()));
        } else if std::mem::replace(&mut last, now) != now {
            moved_at = Instant::now();
        } else if moved_at.elapsed() > CATCH_UP_PATIENCE * settings.call_timeout() {
            return Err(error(ErrorKind::TimedOut, stalled));
        }
        sleep(settings.heartbeat() / 8).await;
    }
}

/// Waits until a member has all that is applied here now, or this one no longer leads.
pub async fn catch_up(node: &Node, id: u64) -> Result<()> {
    let wanted = node.local.progress.borrow().applied.entries;
    let look = || {
        let matched = node.with_metrics(|it| Some(it.replication.as_ref()?.get(&id)?.next_index()));
        matched.flatten().filter(|&entries| entries < wanted).map_or(Break(()), Continue)
    };
    let stalled =
        format!("member {id} is not catching up; check its disk and its link, and add it again");
    wait_while_moving(node, &[id], &stalled, look).await
}
