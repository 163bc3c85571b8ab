//! The garbage collection that transactions do themselves, while the garbage is still in their
//! cache. Only what a lock or an old snapshot keeps for two sweeps goes to the background thread.

use pentimento_base::Timestamp;
use pentimento_base::sync::atomic::Ordering::Relaxed;

use super::{MAX_BACKLOG_KEYS, Worker};
use crate::slots::{GarbageList, LocalGarbage};

/// Reading the horizon visits every slot. With more slots than this, commits share one reading.
const SLOTS_PER_COMMIT: usize = 24;
const KEYS_PER_SWEEP: usize = 64;
/// Fewer suffice while scans keep passing the garbage.
const KEYS_PER_EARLY_SWEEP: usize = 6;
/// How many transactions share one reading of the oldest tracked snapshot.
const USES_OF_OLDEST_TRACKED: usize = 16;

impl Worker<'_> {
    #[inline]
    fn read_horizon(&self, garbage: &mut LocalGarbage) {
        self.read_horizon_from(None, garbage);
    }

    #[inline(always)]
    fn read_horizon_from(&self, floor: Option<Timestamp>, garbage: &mut LocalGarbage) {
        let (snapshots, horizon) = (&self.engine.snapshots, &mut garbage.horizon);
        garbage.oldest_tracked = match floor {
            Some(floor) => snapshots.read_horizon_from(floor, horizon),
            None => snapshots.read_horizon(horizon),
        };
        (garbage.commits_since_horizon, garbage.oldest_tracked_uses) = (0, 0);
    }

    /// Each commit calls this before it prunes. A stale horizon is safe, but keeps more versions.
    /// `floor` is a time that the clock had reached before this thread last fenced, if it knows
    /// one.
    #[inline]
    pub fn refresh_horizon(&self, floor: Option<Timestamp>, garbage: &mut LocalGarbage) {
        garbage.commits_since_horizon += 1;
        if garbage.commits_since_horizon * SLOTS_PER_COMMIT >= self.engine.slots().cost_of_visit() {
            self.read_horizon_from(floor, garbage);
        }
    }

    /// No snapshot before this one needs the detector's history.
    #[inline]
    pub fn oldest_tracked_snapshot(&self, garbage: &mut LocalGarbage) -> Timestamp {
        garbage.oldest_tracked_uses += 1;
        if garbage.oldest_tracked_uses
            > USES_OF_OLDEST_TRACKED + self.engine.slots().cost_of_visit()
        {
            self.read_horizon(garbage);
        }
        garbage.oldest_tracked
    }

    /// Does whatever collection is due after a transaction has released locks. Returns true if
    /// maintenance is behind, and the transaction must [help](super::Maintenance::help).
    #[inline(always)]
    pub fn tidy(&self, garbage: &mut LocalGarbage) -> bool {
        let keys = garbage.unswept.len();
        let is_due = keys >= KEYS_PER_EARLY_SWEEP
            && (garbage.is_in_the_way || keys >= KEYS_PER_SWEEP)
            && keys >= self.engine.slots().cost_of_visit();
        let is_backlog_long = is_due && self.sweep_local(garbage);
        self.participant.free_retired_if_due();
        // The slot may now stay idle, so the background thread must learn of what is left.
        if !self.slot.has_garbage.load(Relaxed)
            && (self.participant.has_retired()
                || !garbage.unswept.is_empty()
                || !garbage.swept_once.is_empty()
                || garbage.history_grew)
        {
            self.slot.has_garbage.store(true, Relaxed);
            self.maintenance.wake();
        }
        is_backlog_long | self.is_full_after_growth()
    }

    /// Returns true if the background thread's backlog is too long.
    #[inline(never)]
    fn sweep_local(&self, garbage: &mut LocalGarbage) -> bool {
        self.read_horizon(garbage);
        garbage.is_in_the_way = false;
        let LocalGarbage { horizon, unswept, swept_once, .. } = garbage;
        let mut swept_twice = GarbageList::default();
        self.sweep(swept_once, horizon, |_, row| swept_twice.push(row));
        self.sweep(unswept, horizon, |_, row| swept_once.push(row));
        let keys = swept_twice.len();
        if keys == 0 {
            return false;
        }
        let backlog_keys = self.maintenance.backlog_keys.fetch_add(keys, Relaxed) + keys;
        self.maintenance.backlog.push(swept_twice);
        backlog_keys > MAX_BACKLOG_KEYS
    }
}
