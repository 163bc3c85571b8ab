//! The background thread's part of garbage collection: what idle slots have left, what had to wait
//! for a lock, a checkpoint or a snapshot, and the records of dropped tables.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use pentimento_base::sync::atomic::Ordering::Relaxed;
use pentimento_base::{Horizon, Span, Timestamp, events};

use pentimento_isolation::locks::LockerId;

use super::defragment::WORTH_TRIMMING_BYTES;
use super::sweep::WaitsFor;
use super::{NextRun, Worker};
use crate::memory::{Pinning, Table, heap};
use crate::slots::GarbageList;

/// A busy slot sweeps only as it makes more garbage, so one round in this many visits it too.
const ROUNDS_PER_BUSY_VISIT: u32 = 8;
/// The first slots are never parked, as visiting so few costs a commit nothing.
const FIRST_PARKED_SLOT: LockerId = LockerId(4);
/// Freeing a slot's retired memory reads every slot's pin. From this slot on, they share one
/// reading, and their memory may wait for a second round.
const FIRST_SHARING_SLOT: LockerId = LockerId(if cfg!(loom) { 1 } else { 64 });

#[derive(Default)]
pub(super) struct BackgroundGc {
    /// Garbage by what it waits for, so that a forgotten reader's is not swept again and again.
    waiting: BTreeMap<WaitsFor, GarbageList>,
    /// How many keys still waited after the last sweep of them all, and the horizon of that sweep.
    waiting_after_full_sweep: usize,
    horizon_of_full_sweep: Horizon,
    horizon: Horizon,
    /// The last checkpoint, as of the last round.
    checkpointed: Timestamp,
    /// Each awake slot's count of changes at the last round. A slot whose count has moved is busy.
    slot_changes: HashMap<LockerId, i64>,
    rounds: u32,
    dropped_tables: Vec<Arc<Table>>,
}

impl BackgroundGc {
    fn waiting_keys(&self) -> usize {
        self.waiting.values().map(GarbageList::len).sum()
    }
}

impl Worker<'_> {
    /// Does a round that treats every slot as idle.
    #[cfg(any(feature = "testing", loom))]
    pub(super) fn collect_all_garbage(&self, gc: &mut BackgroundGc) {
        gc.slot_changes =
            self.engine.slots().awake().map(|slot| (slot.id, slot.changes.get())).collect();
        self.collect_garbage(gc, false);
        if self.engine.slots().awake().any(|slot| slot.id >= FIRST_SHARING_SLOT && !cfg!(loom)) {
            self.collect_garbage(gc, false);
        }
    }

    /// Does one round. `is_quiet` says that no new garbage has come for a while.
    pub(super) fn collect_garbage(&self, gc: &mut BackgroundGc, is_quiet: bool) -> NextRun {
        let (backlog, dropped) = (&self.maintenance.backlog, &self.maintenance.dropped_tables);
        gc.dropped_tables.extend((0..dropped.len()).filter_map(|_| dropped.pop()));
        let mut due: Vec<_> = (0..backlog.len()).filter_map(|_| backlog.pop()).collect();
        self.maintenance.backlog_keys.fetch_sub(due.iter().map(GarbageList::len).sum(), Relaxed);
        let next_visit = self.take_from_slots(gc, due.push_mut(GarbageList::default()));
        if let Some(storage) = &self.engine.storage
            && is_quiet
            && gc.waiting.contains_key(&WaitsFor::Checkpoint)
            && let Err(error) = storage.checkpoint()
        {
            events::defer(move || {
                tracing::debug!(?error, "tombstones stay in memory until a checkpoint succeeds");
            });
        }

        self.engine.snapshots.read_horizon(&mut gc.horizon);
        let is_full_sweep = self.needs_full_sweep(gc, is_quiet);
        let checkpointed = self.engine.checkpointed();
        let has_checkpointed =
            std::mem::replace(&mut gc.checkpointed, checkpointed) != checkpointed;
        let ready = gc.waiting.extract_if(.., |reason, _| match *reason {
            _ if is_full_sweep => true,
            WaitsFor::Lock => true,
            WaitsFor::Checkpoint => has_checkpointed || is_quiet,
            WaitsFor::Snapshot(snapshot) => !gc.horizon.has_reader_at(snapshot),
        });
        for mut list in ready.map(|(_, list)| list).chain(due).collect::<Vec<_>>() {
            self.sweep(&mut list, &gc.horizon, |reason, row| {
                gc.waiting.entry(reason).or_default().push(row)
            });
        }
        if is_full_sweep {
            gc.waiting_after_full_sweep = gc.waiting_keys();
            gc.horizon_of_full_sweep.clone_from(&gc.horizon);
        }

        let bytes_before = self.slot.memory_bytes();
        gc.dropped_tables.retain(|table| !self.clear_table(table, || self.engine.is_closed()));
        self.participant.free_retired();
        if bytes_before - self.slot.memory_bytes() >= WORTH_TRIMMING_BYTES as i64 {
            heap::trim();
        }
        let has_more = !gc.dropped_tables.is_empty()
            || !gc.waiting.is_empty()
            || !backlog.is_empty()
            || self.participant.has_retired();
        next_visit.min(if has_more { NextRun::Later } else { NextRun::WhenWoken })
    }

    /// Whether to sweep every waiting key, whatever it waits for.
    fn needs_full_sweep(&self, gc: &BackgroundGc, is_quiet: bool) -> bool {
        if gc.waiting.is_empty() {
            return false;
        }
        let records = self.engine.slots().sum(|slot| slot.state.usage().records.get());
        let versions = self.engine.slots().sum(|slot| slot.state.usage().versions.get());
        let waiting = gc.waiting_keys();
        // The keys of evicted records stay on the lists until they are swept.
        let many_are_stale = 2 * records.max(gc.waiting_after_full_sweep) < waiting;
        // A key waits for one snapshot only, but may keep versions for others that have ended.
        let keeps_several = versions > records + waiting;
        many_are_stale || (is_quiet && keeps_several && gc.horizon != gc.horizon_of_full_sweep)
    }

    /// Moves the slots' garbage lists into `due`, frees their retired memory, and parks idle ones.
    fn take_from_slots(&self, gc: &mut BackgroundGc, due: &mut GarbageList) -> NextRun {
        let (mut next, mut safe_epoch) = (NextRun::WhenWoken, None);
        gc.rounds = (gc.rounds + 1) % ROUNDS_PER_BUSY_VISIT;
        let (slots, seen_changes) = (self.engine.slots(), std::mem::take(&mut gc.slot_changes));
        for slot in slots.awake() {
            let changes = *gc.slot_changes.entry(slot.id).or_insert(slot.changes.get());
            let seen = seen_changes.get(&slot.id);
            let is_idle = seen == Some(&changes);
            if !slot.has_garbage.load(Relaxed) {
                match slot.id >= FIRST_PARKED_SLOT {
                    true if is_idle => slots.park_if_unused(slot),
                    true if seen.is_none() => next = next.min(NextRun::Later),
                    _ => {}
                }
                continue;
            }
            let visit = || slot.state.try_lock(Pinning::OnDemand);
            let Some(mut locked) = (is_idle || gc.rounds == 0).then(visit).flatten() else {
                next = next.min(if is_idle { NextRun::Later } else { NextRun::Soon });
                continue;
            };
            let (participant, state) = locked.split();
            due.append(&mut state.garbage.swept_once);
            due.append(&mut state.garbage.unswept);
            state.garbage.history_grew = false;
            if slot.id < FIRST_SHARING_SLOT {
                participant.free_retired();
            } else {
                participant
                    .free_before(*safe_epoch.get_or_insert_with(|| participant.safe_epoch()));
            }
            slots.budgeted_bytes(slot);
            slot.has_garbage.store(participant.has_retired(), Relaxed);
            if participant.has_retired() {
                next = next.min(NextRun::Later);
            }
            drop(locked);
            if is_idle && slot.id >= FIRST_PARKED_SLOT {
                slots.park_if_unused(slot);
            }
        }
        next
    }

    /// Removes the records of a table that can no longer be read. Returns false if some are locked.
    pub(super) fn clear_table(&self, table: &Table, is_cancelled: impl Fn() -> bool) -> bool {
        let (mut unread, mut is_cleared) = (Span::default(), true);
        while !unread.is_empty() && !is_cancelled() {
            for entry in table.rows.next_entries(&mut unread, &self.participant.pin()) {
                is_cleared &= entry.try_latch().map(|latch| latch.remove()).is_some();
            }
            self.participant.free_retired_if_due();
        }
        is_cleared
    }
}
