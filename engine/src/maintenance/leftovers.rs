//! The garbage that a slot's transactions leave, which they mostly clear themselves while it is still
//! in their cache. Only what a lock or an old snapshot keeps goes to the janitor.

use std::sync::Arc;

use pentimento_base::sync::atomic::Ordering;
use pentimento_base::{Horizon, Timestamp};

use super::garbage::GarbageList;
use crate::engine::Engine;
use crate::memory::{Bag, Record};
use crate::slots::Slot;
use crate::table::Table;

/// A survey reads every slot. With more than this many, it is spread over several commits.
const SLOTS_PER_COMMIT: usize = 24;
const KEYS_PER_SWEEP: usize = 64;
/// How many transactions use one answer about the detector's oldest member.
const USES_OF_OLDEST_MEMBER: usize = 16;

#[derive(Default)]
pub(crate) struct Leftovers {
    pub bag: Bag,
    pub horizon: Horizon,
    /// The detector's history has entries that somebody must expire.
    pub history_grew: bool,
    oldest_member: Timestamp,
    oldest_member_uses: usize,
    commits_since_survey: usize,
    fresh: GarbageList,
    /// What one sweep could not clear. Most of it waits only for a transaction that was running.
    stubborn: GarbageList,
    /// The slot's bytes when it last weighed the database against its budget.
    pub(super) weighed_at_bytes: i64,
    pub(super) cold_reads: u32,
}

impl Leftovers {
    #[inline]
    pub fn list(&mut self, table: &Arc<Table>, record: Record) {
        if record.enlist() {
            self.fresh.push(table, record.key());
        }
    }

    /// Lists a record that is empty or ends in a tombstone.
    #[inline]
    pub fn list_if_dead(&mut self, table: &Arc<Table>, record: Record) {
        if record.newest().is_none_or(|newest| newest.is_tombstone()) {
            self.list(table, record);
        }
    }

    fn survey(&mut self, engine: &Engine) {
        self.oldest_member = engine.snapshots.survey(&mut self.horizon);
        (self.commits_since_survey, self.oldest_member_uses) = (0, 0);
    }

    /// Call once for each commit, before pruning.
    #[inline]
    pub fn refresh_horizon(&mut self, engine: &Engine) {
        self.commits_since_survey += 1;
        if self.commits_since_survey * SLOTS_PER_COMMIT >= engine.snapshots.slots.count() {
            self.survey(engine);
        }
    }

    /// No snapshot before this one needs the detector's history.
    #[inline]
    pub fn oldest_member(&mut self, engine: &Engine) -> Timestamp {
        self.oldest_member_uses += 1;
        if self.oldest_member_uses > USES_OF_OLDEST_MEMBER + engine.snapshots.slots.count() {
            self.survey(engine);
        }
        self.oldest_member
    }

    #[inline]
    pub fn free_if_due(&mut self, engine: &Engine, slot: &Slot) {
        engine.free_if_due(slot, &mut self.bag);
    }

    /// Call after releasing locks. Returns true if the caller must then help with maintenance.
    #[inline(always)]
    pub fn tidy(&mut self, engine: &Engine, slot: &Slot) -> bool {
        let mut overloaded = false;
        if self.fresh.len() >= KEYS_PER_SWEEP.max(engine.snapshots.slots.count()) {
            overloaded = self.sweep(engine, slot);
        }
        self.free_if_due(engine, slot);
        if !slot.has_leftovers.load(Ordering::Relaxed) && !self.is_empty() {
            slot.has_leftovers.store(true, Ordering::Relaxed);
            engine.maintenance.wake();
        }
        overloaded | engine.weigh_if_grown(slot, self)
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.bag.is_empty()
            && self.fresh.is_empty()
            && self.stubborn.is_empty()
            && !self.history_grew
    }

    #[inline(never)]
    fn sweep(&mut self, engine: &Engine, slot: &Slot) -> bool {
        self.survey(engine);
        let Self { bag, horizon, fresh, stubborn, .. } = self;
        let mut kept = GarbageList::default();
        stubborn.sweep((engine, slot), (horizon, bag), |_, table, key| kept.push(table, key));
        fresh.sweep((engine, slot), (horizon, bag), |_, table, key| stubborn.push(table, key));
        !kept.is_empty() && engine.maintenance.hand_over(&mut kept)
    }

    /// Gives the janitor, whose slot is `janitor`, the lists. Returns whether nothing is left.
    pub(super) fn surrender(
        &mut self,
        engine: &Engine,
        janitor: &Slot,
        into: &mut GarbageList,
    ) -> bool {
        into.append(&mut self.stubborn);
        into.append(&mut self.fresh);
        engine.free_retired(janitor, &mut self.bag);
        self.history_grew = false;
        self.is_empty()
    }
}

impl Engine {
    #[inline]
    pub(super) fn free_if_due(&self, slot: &Slot, bag: &mut Bag) {
        if bag.is_due(self.snapshots.slots.count()) {
            self.free_retired(slot, bag);
        }
    }

    #[inline(never)]
    pub(super) fn free_retired(&self, slot: &Slot, bag: &mut Bag) {
        let everyone = || self.snapshots.slots.iter().map(|slot| &slot.state.participant);
        bag.collect((&self.epoch, &slot.state.participant), everyone);
    }
}
