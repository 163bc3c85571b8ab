//! Eviction: removing records from memory when it nears the budget, by the CLOCK algorithm.
//!
//! A hand moves through the tables in key order. A read sets a record's reference bit, and the hand
//! clears it, so the hand evicts the records that nobody has read since it last came by. A later
//! read finds such a row in the data files.
//!
//! A *resident* table has all its rows in memory, and its reads never look at the files. So before
//! any of its rows is evicted it must be *spilled*: the files are brought up to date, and it is
//! marked *partial*, after which a read that misses in memory looks in the files. In between it is
//! *spilling*: reads still treat it as resident, but garbage collection keeps its tombstones.
//!
//! # Invariants
//!
//! 1. A record is evicted only under its *latch*, a brief hold that cannot be had while a transaction
//!    holds the row or waits for it. So a latched record has no uncommitted version.
//! 2. A record is evicted only if it has no version, or its newest is checkpointed. Its older
//!    versions go with it, because a checkpoint keeps every version that a snapshot needs.
//!    Evicting a tombstone hides no conflict either. A checkpoint keeps one that is newer than some
//!    live snapshot, so a writer with that snapshot finds it there, and gets `WriteConflict`.

use std::sync::Arc;

use pentimento_base::sync::atomic::{Ordering, fence};
use pentimento_base::{Result, Span, TableId, events};
use pentimento_storage::Storage;

use super::budget::EVICT_TO_PERCENT;
use super::{Jobs, Worker};
use crate::memory::{Residency, Table};

/// The table that the hand is in, and the keys of it that lie ahead.
#[derive(Default)]
pub(super) struct ClockHand(Option<(TableId, Span)>);

enum Revolution {
    /// Memory is down to the target, or the database is closed.
    Done,
    FellShort(Skipped),
}

/// Why a revolution of the hand left some unlocked records in memory.
#[derive(Default)]
struct Skipped {
    recently_used: bool,
    not_checkpointed: bool,
}

impl Worker<'_> {
    /// Evicts if memory is at least `percent` full.
    pub(super) fn evict_if_over(&self, jobs: &mut Jobs, percent: usize) {
        let Some(storage) = &self.engine.storage else { return };
        if self.update_percent_full() < percent {
            return;
        }
        let bytes = self.record_bytes();
        events::defer(move || tracing::debug!(bytes, "evicting"));
        // The records' limit is the budget less the part for storage's cache and buffers.
        let target_bytes = self.record_limit_bytes() / 100 * EVICT_TO_PERCENT;
        // Storage itself reports a failed checkpoint to the writers, so a warning is enough here.
        if let Err(error) = self.evict_to(storage, jobs, target_bytes) {
            events::defer(move || {
                tracing::warn!(?error, "cannot evict until a checkpoint succeeds")
            });
        }
        self.update_percent_full();
    }

    /// Checkpoints, and then evicts every record that nobody holds, or reads meanwhile.
    #[cfg(any(feature = "testing", loom))]
    pub fn evict_all(&self, storage: &Storage, jobs: &mut Jobs) -> Result<()> {
        storage.checkpoint()?;
        let resident = self.engine.catalog.tables().into_iter().filter(|table| !table.is_partial());
        self.spill(storage, jobs, resident.collect())?;
        self.evict_to(storage, jobs, 0)?;
        self.update_percent_full();
        Ok(())
    }

    /// Evicts until records take at most `target_bytes`, or nothing more can be done.
    fn evict_to(&self, storage: &Storage, jobs: &mut Jobs, target_bytes: usize) -> Result<()> {
        let with_count = |table: Arc<Table>| (table.rows.len(&self.participant.pin()), table);
        let mut resident: Vec<_> =
            self.engine.catalog.tables().into_iter().map(with_count).collect();
        let records_of =
            |tables: &[(usize, _)]| tables.iter().map(|(count, _)| count).sum::<usize>();
        let all_records = records_of(&resident);
        resident.retain(|(_, table)| !table.is_partial());
        resident.sort_by_key(|(records, _)| *records);
        // The smallest tables stay resident, and so fast, up to half of all the records in memory.
        let mut kept_records = 0;
        let fits = |(records, _): &&(usize, _)| {
            kept_records += records;
            kept_records <= all_records / 2
        };
        let kept = resident.iter().take_while(fits).count();
        self.spill(storage, jobs, resident.drain(kept..).map(|(_, table)| table).collect())?;

        // If a revolution falls short, try the cheapest remedy that is left: one more revolution,
        // one checkpoint, then spilling the larger half of the tables that are still resident,
        // until none is. The remedies run out, so this ends even if locked rows keep memory full.
        // What is still missing then is left to the next eviction.
        let (mut may_repeat, mut may_checkpoint) = (true, true);
        while let Revolution::FellShort(skipped) = self.revolve(storage, jobs, target_bytes) {
            if skipped.recently_used && std::mem::take(&mut may_repeat) {
                continue;
            } else if skipped.not_checkpointed && std::mem::take(&mut may_checkpoint) {
                storage.checkpoint()?;
            } else if !resident.is_empty() {
                let larger = resident.drain(resident.len() / 2..).map(|(_, table)| table);
                self.spill(storage, jobs, larger.collect())?;
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Makes resident tables partial.
    ///
    /// Garbage collection removes a resident table's tombstones early, while the files may still
    /// hold the values that they deleted. So the files must catch up before reads look at them.
    fn spill(&self, storage: &Storage, jobs: &mut Jobs, tables: Vec<Arc<Table>>) -> Result<()> {
        if tables.is_empty() {
            return Ok(());
        }
        // The garbage collector (`sweep.rs`) fences too. So either the collector sees `Spilling`
        // and keeps a tombstone, or `now()` below includes that delete, and so does the checkpoint.
        // If the checkpoint fails, the table stays `Spilling` until another eviction spills it,
        // which only delays the removal of its tombstones.
        tables.iter().for_each(|table| table.set_residency(Residency::Spilling));
        fence(Ordering::SeqCst);
        if storage.checkpointed() < self.engine.snapshots.now() {
            storage.checkpoint()?;
        }
        for table in tables {
            table.set_residency(Residency::Partial);
            // Warming up loads whole tables back into memory, and must skip this one until its
            // rows in the files shrink.
            jobs.warm_up.mark_too_large(table.id, storage);
            let table = table.name();
            events::defer(move || tracing::info!(?table, "the table no longer fits in memory"));
        }
        Ok(())
    }

    /// Moves the hand once round the partial tables. It stops early if memory is down to the target,
    /// unless that is zero, which asks for the whole way round.
    fn revolve(&self, storage: &Storage, jobs: &mut Jobs, target_bytes: usize) -> Revolution {
        let partial = self.engine.catalog.tables().into_iter().filter(|table| table.is_partial());
        let mut route: Vec<_> = partial.map(|table| (table, Span::default())).collect();
        // The route starts at the hand, and ends with the keys of that table that lie behind it.
        if let Some((id, ahead)) = jobs.clock_hand.0.take()
            && let Some(index) = route.iter().position(|(table, _)| table.id == id)
        {
            route.rotate_left(index);
            let behind = Span { hi: Some(ahead.lo.clone()), ..Span::default() };
            route.push((Arc::clone(&route[0].0), behind));
            route[0].1.lo = ahead.lo;
        }

        let is_done = || {
            // Evicted records count as in use until they are freed, a little later.
            let bytes = self.record_bytes().saturating_sub(self.participant.retired_bytes());
            (target_bytes > 0 && bytes <= target_bytes) || self.engine.is_closed()
        };
        let mut skipped = Skipped::default();
        for (table, mut ahead) in route {
            // A warm-up ends by marking its table resident, which is wrong once a row has been
            // evicted.
            jobs.warm_up.interrupt(table.id, storage);
            while !ahead.is_empty() {
                if is_done() {
                    jobs.clock_hand.0 = Some((table.id, ahead));
                    self.participant.free_retired();
                    return Revolution::Done;
                }
                self.evict_from_leaf(storage, &table, &mut ahead, &mut skipped);
                self.participant.free_retired_if_due();
            }
        }
        self.participant.free_retired();
        if is_done() { Revolution::Done } else { Revolution::FellShort(skipped) }
    }

    /// Passes the hand over one index leaf at the start of `ahead`, and advances `ahead` past it.
    fn evict_from_leaf(
        &self,
        storage: &Storage,
        table: &Table,
        ahead: &mut Span,
        skipped: &mut Skipped,
    ) {
        let (checkpointed, guard) = (storage.checkpointed(), self.participant.pin());
        for entry in table.rows.next_entries(ahead, &guard) {
            if entry.record().take_referenced() {
                skipped.recently_used = true;
            } else if let Some(latch) = entry.try_latch() {
                let commit = entry.record().newest().map(|newest| newest.stamp().commit());
                debug_assert!(commit != Some(None), "a latched record has no uncommitted version");
                if commit.flatten().is_some_and(|commit| commit > checkpointed) {
                    skipped.not_checkpointed = true;
                } else {
                    latch.remove();
                }
            }
        }
    }
}
