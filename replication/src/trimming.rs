//! Keeps the Raft log within its bound. A member that needs what was purged gets a snapshot.

use std::sync::Arc;

use openraft::LogIdOptionExt;
use tokio::time::sleep;

use crate::node::Node;

/// For a member that is catching up, the log may grow this many times as large. Otherwise one that had
/// just been sent a snapshot could need the next at once.
const GROWTH_FOR_CATCHING_UP: u64 = 16;

/// Whether a member that answers this leader still lacks the entry of this index.
fn is_needed(node: &Node, index: u64) -> bool {
    let matched = node.with_metrics(|metrics| metrics.replication.clone()).flatten();
    let mut behind = matched.iter().flatten().filter(|(_, matched)| matched.next_index() <= index);
    // One that is installing a snapshot answers no heartbeats meanwhile.
    let answered = node.local.sent_snapshots.lock().answered;
    answered.is_some_and(|at| at.elapsed() < node.local.settings.request_timeout(0))
        || behind.any(|(id, _)| node.hears_from(*id))
}

pub async fn run(node: Arc<Node>) -> Option<()> {
    let (raft, settings) = (node.started().await, &node.local.settings);
    let (mut progress, bytes) =
        (node.local.progress.subscribe(), || node.log.bytes_of(0..u64::MAX));
    loop {
        sleep(settings.heartbeat() / 4).await;
        if bytes() <= settings.max_log_bytes {
            progress.changed().await.ok()?;
        }
        let last_to_purge = |limit| node.log.last_to_purge(limit / 2).filter(|_| bytes() > limit);
        let mut last = last_to_purge(settings.max_log_bytes);
        if last.is_some_and(|last| is_needed(&node, last)) {
            last = last_to_purge(settings.max_log_bytes.saturating_mul(GROWTH_FOR_CATCHING_UP));
        }
        let Some(last) = last else { continue };
        let (flushed, applied) = node.with_metrics(|it| (it.snapshot, it.last_applied))?;
        if flushed.index() < Some(last) && flushed < applied {
            raft.trigger().snapshot().await.ok()?;
            let wait = raft.wait(Some(settings.call_timeout()));
            wait.metrics(|it| it.snapshot > flushed, "flush").await.ok();
        }
        raft.trigger().purge_log(last).await.ok()?;
    }
}
