//! Clearing the garbage out of the records on a list.
//!
//! # Invariants
//!
//! 1. Whoever leaves garbage in a record puts it on a list, unless it is marked as queued already.
//! 2. That mark is cleared only under the latch, when the record holds no garbage.

use pentimento_base::sync::atomic::{Ordering, fence};
use pentimento_base::{Horizon, Retention, Timestamp};

use super::Worker;
use crate::memory::{Guard, Residency, TableKey};
use crate::slots::GarbageList;

const KEYS_PER_PIN: usize = 64;
/// How many keys ahead of the sweep the hash index is prefetched.
const KEYS_AHEAD: usize = 8;
/// The same for a record and its leaf in the ordered index, on long lists only.
const RECORDS_AHEAD: usize = 4;
/// The records of a shorter list were written lately, and are likely to be in the processor's
/// cache.
const MIN_COLD_KEYS: usize = 256;

/// What the garbage in a record still waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum WaitsFor {
    /// A transaction holds the row.
    Lock,
    /// The tombstone must reach the data files, or an older value there would show again.
    Checkpoint,
    Snapshot(Timestamp),
}

impl Worker<'_> {
    /// Empties `list`, giving `keep` each record that still holds garbage.
    pub(super) fn sweep(
        &self,
        list: &mut GarbageList,
        horizon: &Horizon,
        mut keep: impl FnMut(WaitsFor, TableKey),
    ) {
        let checkpointed = self.engine.checkpointed();
        let (mut rows, mut ahead) = (list.iter().peekable(), list.iter().skip(KEYS_AHEAD));
        let cold_keys = if list.len() >= MIN_COLD_KEYS { list.len() } else { 0 };
        let mut nearer = list.iter().take(cold_keys).skip(RECORDS_AHEAD);
        while rows.peek().is_some() {
            let guard = self.participant.pin();
            for row in rows.by_ref().take(KEYS_PER_PIN) {
                ahead.next().inspect(|later| later.table.rows.prefetch_key(later.key, &guard));
                nearer.next().inspect(|it| it.table.rows.prefetch_for_removal(it.key, &guard));
                if let Some(reason) = clear_record(row, horizon, checkpointed, &guard) {
                    keep(reason, row);
                }
            }
            drop(guard);
            self.participant.free_retired_if_due();
        }
        drop((rows, ahead, nearer));
        list.clear();
    }
}

/// Prunes a record's old versions, and removes the record if it holds no row. Returns why some
/// garbage is left, if any is.
fn clear_record(
    row: TableKey,
    horizon: &Horizon,
    checkpointed: Timestamp,
    guard: &Guard,
) -> Option<WaitsFor> {
    let entry = row.table.rows.entry(row.key, guard).filter(|entry| entry.record().is_queued())?;
    // The latch cannot be had while a transaction holds the row, so every version is committed.
    let Some(latch) = entry.try_latch() else { return Some(WaitsFor::Lock) };
    if let Some(newest) = entry.record().newest() {
        if let Some(snapshot) = latch.chain().prune(horizon, usize::MAX) {
            return Some(WaitsFor::Snapshot(snapshot));
        }
        let commit = newest.stamp().commit().expect("a latched row has no writer");
        match horizon.retain_newest(commit, newest.is_tombstone()) {
            Retention::Live => {
                latch.clear_queued();
                return None;
            }
            Retention::ForSnapshot(snapshot) => return Some(WaitsFor::Snapshot(snapshot)),
            Retention::Obsolete => {}
        }
        // Only an obsolete tombstone gets here. Reads of a resident table never look at the files,
        // so it can go at once. If eviction's `spill` is ending that residency, the two fences
        // ensure that this sees the change, or that the checkpoint which `spill` waits for includes
        // the tombstone.
        fence(Ordering::SeqCst);
        if commit > checkpointed && !row.table.residency().is(Residency::Resident) {
            return Some(WaitsFor::Checkpoint);
        }
    }
    latch.remove();
    None
}
