//! Keeps the Raft log within its bound. A member that needs what was purged gets a snapshot.

use std::sync::Arc;

use openraft::LogIdOptionExt;
use tokio::time::sleep;

use crate::node::Node;

/// While a snapshot is being sent the log may grow this many times as large, or the receiver would
/// need another as soon as it had that one.
const GROWTH_WHILE_SENDING: u64 = 16;

pub async fn run(node: Arc<Node>) -> Option<()> {
    let (raft, settings) = (node.started().await, &node.local.settings);
    let mut progress = node.local.progress.subscribe();
    loop {
        progress.changed().await.ok()?;
        // The receiver still has to catch up from the log, so the growth is allowed a little longer.
        let is_sending = Arc::strong_count(&node.local.sending) > 1;
        let limit = settings.max_log_bytes.saturating_mul(if is_sending {
            GROWTH_WHILE_SENDING
        } else {
            1
        });
        if node.log.bytes_of(0..u64::MAX) > limit
            && let Some(last) = node.log.last_to_purge(limit / 2)
        {
            let (flushed, applied) = node.with_metrics(|it| (it.snapshot, it.last_applied))?;
            if flushed.index() < Some(last) && flushed < applied {
                raft.trigger().snapshot().await.ok()?;
                raft.wait(Some(settings.call_timeout()))
                    .metrics(|it| it.snapshot > flushed, "flush")
                    .await
                    .ok();
            }
            raft.trigger().purge_log(last).await.ok()?;
        }
        sleep(settings.heartbeat() / 4).await;
    }
}
