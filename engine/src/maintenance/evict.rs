//! Eviction: a clock hand goes round the tables that are partly on disk, and removes records that
//! are unlocked, checkpointed, and unused since it last came by.

use std::sync::Arc;

use pentimento_base::sync::atomic::{Ordering, fence};
use pentimento_base::{Direction, Result, Span, TableId, events};
use pentimento_storage::Storage;

use super::Janitor;
use super::budget::EVICT_TO_PERCENT;
use crate::engine::Engine;
use crate::memory::{Bag, Record, Records};
use crate::table::{Phase, Table};

/// The table that eviction has got to, and the part of it that lies ahead.
#[derive(Default)]
pub(super) struct ClockHand(Option<(TableId, Span)>);

/// What a lap had to pass over.
#[derive(Default)]
struct Spared {
    recently_used: bool,
    not_checkpointed: bool,
}

impl Engine {
    /// Evicts if memory is at least `percent` full.
    pub(super) fn evict_if_over(&self, janitor: &mut Janitor, percent: usize) {
        if let Some(storage) = self.storage.as_ref().filter(|_| self.weigh() >= percent) {
            let bytes = self.record_bytes();
            events::defer(move || tracing::debug!(bytes, "evicting"));
            let target_bytes = self.record_limit_bytes() / 100 * EVICT_TO_PERCENT;
            // The storage layer tells the writers of a failure, and stops them.
            if let Err(error) = self.evict_to(storage, janitor, target_bytes) {
                events::defer(move || {
                    tracing::warn!(?error, "cannot evict until a checkpoint succeeds");
                });
            }
            self.weigh();
        }
    }

    #[cfg(any(feature = "testing", loom))]
    pub fn evict_all(&self, storage: &Storage) -> Result<()> {
        let janitor = &mut *self.maintenance.janitor.lock();
        storage.checkpoint()?;
        for table in self.tables().iter().filter(|table| !table.is_partial()) {
            self.spill(storage, janitor, table)?;
        }
        self.evict_to(storage, janitor, 0)?;
        self.weigh();
        Ok(())
    }

    /// Each remedy is tried once, so this ends even if locks keep memory full.
    fn evict_to(
        &self,
        storage: &Storage,
        janitor: &mut Janitor,
        target_bytes: usize,
    ) -> Result<()> {
        let guard = self.janitor_slot().state.participant.pin(&self.epoch);
        let mut tables: Vec<_> =
            self.tables().into_iter().map(|table| (table.rows.len(&guard), table)).collect();
        drop(guard);
        tables.sort_by_key(|(records, _)| *records);
        let all_records: usize = tables.iter().map(|(records, _)| records).sum();
        tables.retain(|(_, table)| !table.is_partial());
        // Small tables stay whole, and so fast, as long as they leave the others half of memory.
        while tables.iter().map(|(records, _)| records).sum::<usize>() > all_records / 2
            && let Some((_, largest)) = tables.pop()
        {
            self.spill(storage, janitor, &largest)?;
        }

        let (mut may_lap_again, mut may_checkpoint) = (true, true);
        while let Some(spared) = self.lap(janitor, target_bytes) {
            if spared.recently_used && std::mem::take(&mut may_lap_again) {
                continue;
            } else if spared.not_checkpointed && std::mem::take(&mut may_checkpoint) {
                storage.checkpoint()?;
            } else if let Some((_, largest)) = tables.pop() {
                self.spill(storage, janitor, &largest)?;
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Lets a table's records be evicted: invariant 3 of `table`.
    fn spill(&self, storage: &Storage, janitor: &mut Janitor, table: &Table) -> Result<()> {
        table.enter(Phase::Spilling);
        fence(Ordering::SeqCst);
        if storage.checkpointed() < self.snapshots.now() {
            storage.checkpoint()?;
        }
        table.enter(Phase::Partial);
        janitor.warmer.give_up_on(table.id, storage);
        let table = table.name().to_owned();
        events::defer(move || tracing::info!(?table, "the table no longer fits in memory"));
        Ok(())
    }

    /// Goes once round, or until memory is down to the target. `None` if it is.
    fn lap(&self, janitor: &mut Janitor, target_bytes: usize) -> Option<Spared> {
        let mut tables = self.tables();
        tables.retain(|table| table.is_partial());
        tables.sort_by_key(|table| table.id);
        // The stretch behind the hand comes last.
        let mut stretches: Vec<(Arc<Table>, Span)> =
            tables.into_iter().map(|table| (table, Span::default())).collect();
        if let Some((id, ahead)) = janitor.hand.0.take()
            && let Some(index) = stretches.iter().position(|(table, _)| table.id == id)
        {
            stretches.rotate_left(index);
            let behind = Span { hi: Some(ahead.lo.clone()), ..Span::default() };
            stretches.push((Arc::clone(&stretches[0].0), behind));
            stretches[0].1.lo = ahead.lo;
        }

        let mut spared = Spared::default();
        for (table, mut span) in stretches {
            janitor.warmer.interrupt(table.id, self.storage.as_ref()?);
            while !span.is_empty() {
                if self.record_bytes().saturating_sub(janitor.bag.bytes()) <= target_bytes
                    && target_bytes > 0
                    || self.is_closed()
                {
                    janitor.hand.0 = Some((table.id, span));
                    self.free_retired(self.janitor_slot(), &mut janitor.bag);
                    return None;
                }
                self.evict_from(&table, &mut span, &mut spared, &mut janitor.bag);
            }
        }
        self.free_retired(self.janitor_slot(), &mut janitor.bag);
        Some(spared)
    }

    fn evict_from(&self, table: &Table, span: &mut Span, spared: &mut Spared, bag: &mut Bag) {
        let (slot, checkpointed) = (self.janitor_slot(), self.checkpointed());
        let (guard, mut records) = (slot.state.participant.pin(&self.epoch), Records::new());
        table.rows.take((span, Direction::Forward), usize::MAX, &mut records, &guard);
        records.iter().for_each(|record| record.prefetch_newest());
        let is_dirty = |record: Record| {
            record.newest().and_then(|newest| newest.stamp().commit()) > Some(checkpointed)
        };
        for record in records {
            if record.take_reference() {
                spared.recently_used = true;
            } else if let Some(latch) = record.try_latch(&guard) {
                if is_dirty(record) {
                    spared.not_checkpointed = true;
                } else {
                    table.rows.remove(latch, &guard, bag);
                }
            }
        }
        drop(guard);
        self.free_if_due(slot, bag);
    }
}
