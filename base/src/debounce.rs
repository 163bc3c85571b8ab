//! Puts background work off until a counter has stopped changing.

use std::time::{Duration, Instant};

/// Under a steady trickle of changes, work is put off no longer than this.
const MAX_POSTPONEMENT: Duration = Duration::from_secs(60);

/// Work that is waiting for a pause.
#[derive(Debug)]
pub struct Debounce {
    since: Instant,
    counter: u64,
    changed_at: Instant,
}

impl Debounce {
    /// Notes the counter. Says whether it has been still for `idle_time`, or the work is overdue.
    pub fn is_due(pending: &mut Option<Self>, counter: u64, idle_time: Duration) -> bool {
        let now = Instant::now();
        let pending = pending.get_or_insert(Self { since: now, counter, changed_at: now });
        if std::mem::replace(&mut pending.counter, counter) != counter {
            pending.changed_at = now;
        }
        now - pending.changed_at >= idle_time || now - pending.since >= MAX_POSTPONEMENT
    }
}
