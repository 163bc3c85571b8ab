//! The janitor's part of garbage collection: what slots have left, dropped tables, and garbage that had to wait.

use std::collections::BTreeMap;
use std::sync::Arc;

use pentimento_base::sync::atomic::Ordering;
use pentimento_base::{Direction, Horizon, Span, Timestamp, events};

use super::garbage::{GarbageList, Obstacle};
use super::{Janitor, Turn};
use crate::engine::Engine;
use crate::memory::{Bag, Records};
use crate::table::Table;

/// A busy slot clears up only as it leaves more garbage, so it is visited too, once in this many rounds.
const ROUNDS_PER_BUSY_VISIT: u32 = 8;

#[derive(Default)]
pub(super) struct Sweeper {
    /// Garbage by what it waits for, so that a forgotten reader's is not looked at again and again.
    waiting: BTreeMap<Obstacle, GarbageList>,
    /// How many keys were waiting after they were last all looked at.
    waiting_after_full_sweep: usize,
    horizon_of_full_sweep: Horizon,
    checkpointed: Timestamp,
    /// Each slot's count of changes at the last round. A slot whose count moved is busy.
    slot_changes: Vec<i64>,
    rounds: u32,
    dropped_tables: Vec<Arc<Table>>,
    horizon: Horizon,
}

impl Sweeper {
    fn waiting_keys(&self) -> usize {
        self.waiting.values().map(GarbageList::len).sum()
    }
}

impl Engine {
    #[cfg(any(feature = "testing", loom))]
    pub(super) fn sweep_everything(&self, janitor: &mut Janitor) {
        janitor.sweeper.slot_changes =
            self.snapshots.slots.iter().map(|slot| slot.changes.get()).collect();
        self.sweep_round(janitor, false);
    }

    /// `is_quiet` says that nothing new has come for a while.
    pub(super) fn sweep_round(
        &self,
        Janitor { bag, sweeper, .. }: &mut Janitor,
        is_quiet: bool,
    ) -> Turn {
        let mut due = {
            let mut inbox = self.maintenance.inbox.lock();
            sweeper.dropped_tables.append(&mut inbox.dropped_tables);
            std::mem::take(&mut inbox.garbage)
        };
        let slots_turn = self.empty_slots(sweeper, &mut due);
        if let Some(storage) = &self.storage
            && is_quiet
            && sweeper.waiting.contains_key(&Obstacle::Checkpoint)
            && let Err(error) = storage.checkpoint()
        {
            events::defer(move || {
                tracing::debug!(?error, "tombstones stay in memory until a checkpoint succeeds");
            });
        }

        self.snapshots.survey(&mut sweeper.horizon);
        let full_sweep = self.needs_full_sweep(sweeper, is_quiet);
        let Sweeper { waiting, horizon, .. } = sweeper;
        let checkpointed = self.checkpointed();
        let advanced = std::mem::replace(&mut sweeper.checkpointed, checkpointed) != checkpointed;
        let ready = waiting.extract_if(.., |obstacle, _| match *obstacle {
            _ if full_sweep => true,
            Obstacle::Lock => true,
            Obstacle::Checkpoint => advanced || is_quiet,
            Obstacle::Reader(snapshot) => !horizon.has_reader_at(snapshot),
        });
        for mut list in ready.map(|(_, list)| list).chain([due]).collect::<Vec<_>>() {
            list.sweep((self, self.janitor_slot()), (horizon, bag), |obstacle, table, key| {
                waiting.entry(obstacle).or_default().push(table, key);
            });
        }
        if full_sweep {
            sweeper.waiting_after_full_sweep = sweeper.waiting_keys();
            sweeper.horizon_of_full_sweep.clone_from(&sweeper.horizon);
        }

        sweeper.dropped_tables.retain(|table| !self.clear_table(table, bag));
        self.free_retired(self.janitor_slot(), bag);
        let has_drops = self.forget_drops_through(sweeper.horizon.oldest());
        let has_tables = has_drops || !sweeper.dropped_tables.is_empty();
        let is_done = sweeper.waiting.is_empty() && !has_tables && bag.is_empty();
        slots_turn.min(if is_done { Turn::WhenWoken } else { Turn::Later })
    }

    /// Whether to look at every waiting key, whatever it waits for.
    fn needs_full_sweep(&self, sweeper: &Sweeper, is_quiet: bool) -> bool {
        let participants = || self.snapshots.slots.iter().map(|slot| &slot.state.participant);
        let records = participants().map(|p| p.records.get()).sum::<i64>().max(0) as usize;
        let versions = participants().map(|p| p.versions.get()).sum::<i64>().max(0) as usize;
        let waiting = sweeper.waiting_keys();
        // Evicted records leave their keys behind.
        let many_are_stale = 2 * records.max(sweeper.waiting_after_full_sweep) < waiting;
        // A key waits for one reader only, but may keep versions for others that have since ended.
        let keeps_several = versions > records + waiting;
        many_are_stale
            || (is_quiet && keeps_several && sweeper.horizon != sweeper.horizon_of_full_sweep)
    }

    fn empty_slots(&self, sweeper: &mut Sweeper, into: &mut GarbageList) -> Turn {
        let mut turn = Turn::WhenWoken;
        sweeper.rounds = (sweeper.rounds + 1) % ROUNDS_PER_BUSY_VISIT;
        for (index, slot) in self.snapshots.slots.iter().enumerate() {
            if index == sweeper.slot_changes.len() {
                sweeper.slot_changes.push(-1);
            }
            let changes = slot.changes.get();
            let is_idle = std::mem::replace(&mut sweeper.slot_changes[index], changes) == changes;
            if !slot.has_leftovers.load(Ordering::Relaxed) {
                continue;
            }
            let state =
                (is_idle || sweeper.rounds == 0).then(|| slot.state.try_enter(None)).flatten();
            match state {
                Some(mut state) => {
                    if state.leftovers.surrender(self, self.janitor_slot(), into) {
                        slot.has_leftovers.store(false, Ordering::Relaxed);
                    } else {
                        turn = turn.min(Turn::Later);
                    }
                }
                None => turn = turn.min(if is_idle { Turn::Later } else { Turn::Soon }),
            }
        }
        turn
    }

    /// Removes a dropped table's records. Returns false if some are still locked.
    fn clear_table(&self, table: &Table, bag: &mut Bag) -> bool {
        let (slot, mut span, mut cleared) = (self.janitor_slot(), Span::default(), true);
        while !span.is_empty() && !self.is_closed() {
            let (guard, mut records) = (slot.state.participant.pin(&self.epoch), Records::new());
            table.rows.take((&mut span, Direction::Forward), usize::MAX, &mut records, &guard);
            for record in records {
                match record.try_latch(&guard) {
                    Some(latch) => table.rows.remove(latch, &guard, bag),
                    None => cleared = false,
                }
            }
            drop(guard);
            self.free_if_due(slot, bag);
        }
        cleared
    }
}
