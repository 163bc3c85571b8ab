//! Locking a row by its key: finding or making its record, waiting, and counting the cost.

use std::sync::Arc;
use std::time::Instant;

use pentimento_base::sync::Backoff;
use pentimento_base::{Error, Result, Span, events};
use pentimento_isolation::LockMode;
use pentimento_isolation::locks::{Attempt, LockMark, RangeId, RangeKind, Refusal, Request};

use super::errors::{
    Place, {self},
};
use super::{Call, TxState, suspension};
use crate::engine::closed;
use crate::memory::{Guard, Record, RowHandle};
use crate::slots;
use crate::table::Table;

/// What each lock and each write counts for, besides its key or value.
pub(super) const ENTRY_BYTES: usize = 16;

/// Roughly what a new row takes in memory, besides its key and value.
const ROW_OVERHEAD_BYTES: usize = 128;

/// A point in a transaction's locks, to release back to.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LockPoint {
    mark: LockMark,
    bytes: usize,
    /// The slot's share of the memory count.
    memory_bytes: i64,
}

/// For a record that this module is about to lock.
#[inline(always)]
#[allow(unsafe_code)]
fn handle(record: Record) -> RowHandle {
    // SAFETY: this module returns a handle only once it is locked, and the lock manager keeps it only
    // while the row is held or waited for. The table is enlisted until the locks have gone.
    unsafe { record.handle() }
}

impl Call<'_> {
    #[inline]
    pub fn lock_point(&self) -> LockPoint {
        let (mark, bytes) = (self.state.locks.mark(), self.state.lock_bytes);
        LockPoint { mark, bytes, memory_bytes: self.slot.memory_bytes() }
    }

    /// The guard keeps each record valid until its release has returned.
    #[inline]
    pub fn release_to(&mut self, point: LockPoint, _: &Guard) {
        self.engine.locks.release_to(&mut self.state.locks, point.mark);
        (self.state.lock_bytes, self.state.last_owned) = (point.bytes, None);
    }

    /// Releases back to `point` in a transaction that goes on. No limit counts what it lets go, so
    /// that is swept, and weighed against the budget, as at its end.
    pub fn release_early(&mut self, point: LockPoint) {
        self.release_to(point, &self.pin());
        let TxState { lock_bytes, write_bytes, locks, terms, leftovers, .. } = &mut *self.state;
        // A row that it let go may be locked again, so what it still holds stays outside the budget.
        let held_bytes = *lock_bytes + *write_bytes + locks.count() * ROW_OVERHEAD_BYTES;
        self.slot.count_growth_since(point.memory_bytes, held_bytes);
        // Eviction walks past every locked row, so a large transaction leaves it to the janitor.
        let may_help = !terms.read_only && held_bytes < self.engine.options.memory_budget / 2;
        if leftovers.tidy(self.engine, self.slot) && may_help {
            self.engine.help_maintenance();
        }
    }

    #[inline]
    pub fn check_can_lock(&self, table: &Table) -> Result<()> {
        self.check_table(table)?;
        match self.state.terms.read_only {
            true => Err(errors::read_only(self.id(), table.name(), self.engine)),
            false => Ok(()),
        }
    }

    #[inline]
    fn has_room(&self, bytes: usize) -> bool {
        self.state.lock_bytes + self.state.write_bytes + bytes
            <= self.engine.options.max_transaction_bytes
    }

    /// Fails if the transaction has no room for `bytes` more.
    #[inline]
    pub(super) fn check_room(&self, bytes: usize, place: Place) -> Result<()> {
        let limit = self.engine.options.max_transaction_bytes;
        if self.has_room(bytes) {
            Ok(())
        } else {
            Err(errors::transaction_too_large(self.id(), place, limit))
        }
    }

    /// Call when about to lock, with no guard.
    #[inline(always)]
    pub fn prepare_to_lock(&mut self) {
        if self.state.locks.is_empty() {
            if self.engine.locks.has_sleepers() {
                // Ends the pin that the call may have entered with.
                drop(self.pin());
                self.engine.locks.yield_to_sleepers();
            }
            self.slot.bytes_before_locks.set(self.slot.memory_bytes());
        }
    }

    /// Starts a range lock that will grow over `span`, or part of it.
    pub fn open_range(&mut self, table: &Table, span: &Span, kind: RangeKind) -> Result<RangeId> {
        self.check_room(span.bytes(), Place(table, &span.lo))?;
        self.state.lock_bytes += span.bytes();
        Ok(self.state.locks.open_range(&table.locks, kind))
    }

    /// Locks a key, present or not, and waits until the `matched` predicate locks have gone. The
    /// caller has enlisted the table, and must list the record as garbage if it leaves it empty.
    #[inline(always)]
    pub fn lock_row(
        &mut self,
        (table, key): (&Arc<Table>, &[u8]),
        (mode, matched): (LockMode, &[RangeId]),
        guard: &mut Guard,
    ) -> Result<RowHandle> {
        let record = self.find_or_add((table, key), guard);
        match matched.is_empty().then(|| self.try_lock_free((table, key), record, mode)).flatten() {
            Some(row) => Ok(row),
            None => self.lock_row_slowly((table, key), (mode, matched), guard),
        }
    }

    /// Locks a record of an enlisted table, if nobody has it and nothing else is in the way.
    #[inline(always)]
    pub(super) fn try_lock_free(
        &mut self,
        (table, key): (&Table, &[u8]),
        record: Record,
        mode: LockMode,
    ) -> Option<RowHandle> {
        let row = handle(record);
        let is_locked = self.has_room(key.len() + ENTRY_BYTES)
            && self.engine.locks.try_lock_free(&mut self.state.locks, &table.locks, row, mode);
        is_locked.then(|| self.note_lock((table, key), row, mode)).map(|()| row)
    }

    #[inline(always)]
    fn find_or_add<'g>(
        &mut self,
        (table, key): (&'g Table, &[u8]),
        guard: &'g Guard,
    ) -> Record<'g> {
        let bit = 1 << (table.id.0 % 64);
        if self.state.growing_tables & bit != 0 && !cfg!(loom) {
            table.rows.prefetch_for_adding(key, guard);
        }
        self.state.growing_tables &= !bit;
        table.rows.find_inline(key, guard).unwrap_or_else(|| {
            self.state.growing_tables |= bit;
            table.rows.add(key, guard, &mut self.state.leftovers.bag)
        })
    }

    #[inline(always)]
    fn note_lock(&mut self, (table, key): (&Table, &[u8]), row: RowHandle, mode: LockMode) {
        self.state.lock_bytes += key.len() + ENTRY_BYTES;
        self.state.last_owned = (mode == LockMode::Exclusive).then_some((table.id, row));
    }

    #[inline(never)]
    fn lock_row_slowly(
        &mut self,
        (table, key): (&Arc<Table>, &[u8]),
        (mode, matched): (LockMode, &[RangeId]),
        guard: &mut Guard,
    ) -> Result<RowHandle> {
        let (before, backoff) = (self.lock_point(), Backoff::new());
        loop {
            let row = handle(self.find_or_add((table, key), guard));
            let attempt = match matched {
                [] => self.engine.locks.try_lock(&mut self.state.locks, &table.locks, row, mode),
                _ => Attempt::Blocked,
            };
            let granted = match attempt {
                Attempt::AlreadyHeld => return Ok(row),
                Attempt::Granted => Ok(true),
                Attempt::Unavailable => Ok(false),
                Attempt::Blocked => self.wait_for((table, key), row, (mode, matched), guard),
            };
            let outcome = match granted {
                Ok(true) => self.check_room(key.len() + ENTRY_BYTES, Place(table, key)),
                Ok(false) => {
                    backoff.snooze();
                    continue;
                }
                Err(error) => Err(error),
            };
            if outcome.is_err() {
                self.give_up_row((table, key), before, guard);
            } else {
                self.note_lock((table, key), row, mode);
            }
            return outcome.map(|()| row);
        }
    }

    /// Releases back to `point`, after a call failed that may have left the key's record empty.
    #[cold]
    pub(super) fn give_up_row(
        &mut self,
        (table, key): (&Arc<Table>, &[u8]),
        point: LockPoint,
        guard: &Guard,
    ) {
        if let Some(record) = table.rows.find(key, guard) {
            self.state.leftovers.list_if_dead(table, record);
        }
        self.release_to(point, guard);
    }

    #[cold]
    fn wait_for(
        &mut self,
        (table, key): (&Arc<Table>, &[u8]),
        row: RowHandle,
        (mode, matched): (LockMode, &[RangeId]),
        guard: &mut Guard,
    ) -> Result<bool> {
        let terms = &self.state.terms;
        let deadline = *self.waits_until.get_or_insert_with(|| {
            Instant::now().checked_add(terms.lock_timeout).into_iter().chain(terms.deadline).min()
        });
        let suspended = suspension::on_this_thread(self.engine, self.slot.id);
        let request =
            Request { mode, age: terms.age, matched: matched.to_vec(), suspended, deadline };
        let held = &mut self.state.locks;
        (self.engine.locks.wait_for(held, &table.locks, row, request, |wait| guard.unpinned(wait)))
            .map_err(|refusal| self.explain(refusal, Place(table, key)))
    }

    fn explain(&mut self, refusal: Refusal, place: Place) -> Error {
        match refusal {
            Refusal::TimedOut(_) if self.state.terms.is_overdue() => errors::timed_out(self.id()),
            Refusal::TimedOut(blockers) => {
                let slots = self.engine.snapshots.slots.iter();
                let mut own = slots.filter(|slot| slot.begun_on.get() == slots::this_thread());
                let own = own.find_map(|slot| blockers.iter().find(|&&tx| tx == slot.locker.tx()));
                errors::lock_timeout(self.id(), place, &blockers, own.copied())
            }
            Refusal::SelfDeadlock(suspended) => errors::self_deadlock(self.id(), place, suspended),
            Refusal::Deadlock { cycle, retry_can_help } => {
                self.state.retry_is_futile = !retry_can_help;
                let (victim, members) = (self.id(), cycle.len());
                events::defer(move || tracing::debug!(%victim, members, "deadlock"));
                errors::deadlock(self.id(), cycle, retry_can_help)
            }
            Refusal::Closed => closed(),
        }
    }
}
