//! Locking a row by its key: waiting for it, explaining a refusal, and counting the cost.

use std::sync::Arc;
use std::time::Instant;

use pentimento_base::sync::Backoff;
use pentimento_base::{Error, KeyBuf, Result, Span, events};
use pentimento_isolation::LockMode;
use pentimento_isolation::locks::{Attempt, Blocker, RangeId, RangeKind, Refusal, Request};

use super::{Call, errors, suspension};
use crate::engine::closed;
use crate::memory::{Guard, Table, TableKey};
use crate::slots::{self, Awaited, LockPoint, Settings, TxState};

/// What each lock and each write counts for, besides its key or value.
pub(super) const ENTRY_BYTES: usize = 16;

/// Roughly what a new row takes in memory, besides its key and value.
const ROW_OVERHEAD_BYTES: usize = 128;

impl Call<'_> {
    #[inline]
    pub fn lock_point(&self) -> LockPoint {
        let (mark, lock_bytes) = (self.state.rows.held().mark(), self.state.lock_bytes);
        LockPoint { mark, lock_bytes, memory_bytes: self.slot.memory_bytes() }
    }

    /// Releases the locks taken since `point`.
    #[inline]
    pub fn release_to(&mut self, point: &LockPoint, guard: &Guard) {
        self.state.rows.release_to(point.mark, guard);
        self.state.lock_bytes = point.lock_bytes;
    }

    /// Releases back to `point` in a transaction that goes on. `max_transaction_bytes` no longer
    /// limits the records that those locks brought into memory, so the memory budget does.
    pub fn release_early(&mut self, point: &LockPoint, guard: Guard) {
        self.release_to(point, &guard);
        drop(guard);
        let worker = self.worker();
        let TxState { lock_bytes, write_bytes, rows, settings, garbage, .. } = self.state;
        let held_bytes = *lock_bytes + *write_bytes + rows.held().count() * ROW_OVERHEAD_BYTES;
        self.slot.charge_growth_since(point.memory_bytes, held_bytes);
        // Eviction walks past every locked row, so a large transaction leaves it to the background.
        let may_help = !settings.read_only && held_bytes < self.engine.options.memory_budget / 2;
        if worker.tidy(garbage) && may_help {
            self.handle.help();
        }
    }

    #[inline(always)]
    pub fn check_can_lock(&self, table: &Table) -> Result<()> {
        let is_usual = self.is_ordinary_table(table) && !self.state.settings.read_only;
        if is_usual { Ok(()) } else { self.check_unusual_lock(table) }
    }

    #[cold]
    fn check_unusual_lock(&self, table: &Table) -> Result<()> {
        if self.state.settings.read_only {
            self.check_table(table)?;
            return Err(errors::read_only(self.id(), &table.name(), self.engine));
        }
        self.check_table_for_lock(table)
    }

    #[inline]
    fn has_room(&self, bytes: usize) -> bool {
        self.state.lock_bytes + self.state.write_bytes + bytes
            <= self.engine.options.max_transaction_bytes
            || self.is_applier()
    }

    #[inline]
    pub(super) fn has_room_to_lock(&self, row: &TableKey) -> bool {
        self.has_room(row.key.len() + ENTRY_BYTES)
    }

    #[inline]
    pub(super) fn count_lock(&mut self, row: &TableKey) {
        self.state.lock_bytes += row.key.len() + ENTRY_BYTES;
    }

    /// Fails if `bytes` more would take the transaction past `max_transaction_bytes`.
    #[inline]
    pub(super) fn check_room(&self, bytes: usize, row: &TableKey) -> Result<()> {
        let too_large = || errors::transaction_too_large(self.id(), row, self.engine);
        if self.has_room(bytes) { Ok(()) } else { Err(too_large()) }
    }

    /// Before the transaction's first lock, gives way to sleeping waiters, and notes its memory
    /// usage for the budget. Every verb that locks calls this first, holding no guard.
    #[inline(always)]
    pub fn prepare_to_lock(&mut self) {
        if self.state.rows.held().is_empty() {
            if self.engine.locks.has_sleepers() && !self.is_tasks() {
                // Yielding is slow, so end the pin that the call may have started with.
                drop(self.pin());
                self.engine.locks.yield_to_sleepers();
            }
            self.slot.budgeted_bytes_limit.set(self.slot.memory_bytes());
        }
    }

    /// Starts a range lock that will grow over `span`, or part of it.
    pub fn open_range(
        &mut self,
        table: &Arc<Table>,
        span: &Span,
        kind: RangeKind,
    ) -> Result<RangeId> {
        self.check_room(span.bytes(), &TableKey { table, key: &span.lo })?;
        self.state.lock_bytes += span.bytes();
        Ok(self.state.rows.open_range(table, kind))
    }

    /// Locks a key, present or not, and waits until the `matched` predicate locks have gone. The
    /// row is then the current one of `state.rows`. A caller that leaves its record empty must
    /// queue it for garbage collection.
    #[inline(always)]
    pub fn lock_row(
        &mut self,
        row: &TableKey,
        mode: LockMode,
        matched: &[RangeId],
        guard: &mut Guard,
    ) -> Result<()> {
        if matched.is_empty() && self.has_room_to_lock(row) {
            match self.state.rows.try_lock_or_add(row, mode, guard) {
                Attempt::Granted => {
                    self.count_lock(row);
                    return Ok(());
                }
                Attempt::AlreadyHeld => return Ok(()),
                Attempt::Blocked | Attempt::Unavailable => {}
            }
        }
        self.lock_row_slowly(row, mode, matched, guard)
    }

    #[inline(never)]
    fn lock_row_slowly(
        &mut self,
        row: &TableKey,
        mode: LockMode,
        matched: &[RangeId],
        guard: &mut Guard,
    ) -> Result<()> {
        let (before, backoff) = (self.lock_point(), Backoff::new());
        let granted = loop {
            let attempt = match matched {
                [] => self.state.rows.try_lock(row, mode, guard),
                _ => Attempt::Blocked,
            };
            match attempt {
                Attempt::AlreadyHeld => return Ok(()),
                Attempt::Granted => break Ok(()),
                Attempt::Blocked => match self.wait_for(row, mode, matched, guard) {
                    Ok(false) => {}
                    outcome => break outcome.map(drop),
                },
                Attempt::Unavailable => {}
            }
            // Maintenance has the record latched, or has removed it.
            backoff.snooze();
        };
        let outcome = granted.and_then(|()| self.check_room(row.key.len() + ENTRY_BYTES, row));
        match outcome {
            Ok(()) => self.count_lock(row),
            Err(_) => self.give_up_row(row, &before, guard),
        }
        outcome
    }

    /// As [`lock_row`](Self::lock_row), unless that would mean waiting. Returns whether it did.
    pub fn lock_row_if_free(&mut self, row: &TableKey, mode: LockMode) -> Result<bool> {
        self.check_room(row.key.len() + ENTRY_BYTES, row)?;
        self.prepare_to_lock();
        // An upgrade may overtake the row's queue, which only joining that queue finds out.
        let is_upgrade = self.holds_or_covers(row);
        let (before, mut guard, backoff) = (self.lock_point(), self.pin(), Backoff::new());
        let is_locked = loop {
            match self.state.rows.try_lock(row, mode, &guard) {
                Attempt::AlreadyHeld => return Ok(true),
                Attempt::Granted => break true,
                Attempt::Blocked if is_upgrade => {
                    let request = Request { deadline: Some(Instant::now()), ..self.request(mode) };
                    match self.state.rows.wait_for(row, request, &mut guard) {
                        Ok(false) => {}
                        answer => break answer.is_ok(),
                    }
                }
                Attempt::Blocked => break false,
                Attempt::Unavailable => {}
            }
            backoff.snooze();
        };
        match is_locked {
            true => self.count_lock(row),
            false => self.give_up_row(row, &before, &guard),
        }
        Ok(is_locked)
    }

    /// Waits until a key could be locked, and leaves it as it was.
    pub fn wait_at(&mut self, row: &TableKey, mode: LockMode, matched: &[RangeId]) -> Result<()> {
        let (before, mut guard) = (self.lock_point(), self.pin());
        self.lock_row(row, mode, matched, &mut guard)?;
        self.give_up_row(row, &before, &guard);
        Ok(())
    }

    /// Whether the transaction holds the row, or a range or predicate lock over it.
    pub fn holds_or_covers(&self, row: &TableKey) -> bool {
        let (rows, guard) = (&self.state.rows, self.pin());
        row.table.rows.find(row.key, &guard).is_some_and(|record| rows.holds(record))
            || rows.held().covers_key(&row.table.locks, row.key)
    }

    /// Releases back to `point`, after a call failed that may have left the key's record empty.
    #[cold]
    pub(super) fn give_up_row(&mut self, row: &TableKey, point: &LockPoint, guard: &Guard) {
        if let Some(record) = row.table.rows.find(row.key, guard) {
            self.state.garbage.queue_if_no_row(row.table, record);
        }
        self.release_to(point, guard);
    }

    #[cold]
    pub(super) fn wait_for(
        &mut self,
        row: &TableKey,
        mode: LockMode,
        matched: &[RangeId],
        guard: &mut Guard,
    ) -> Result<bool> {
        let request = Request { matched: matched.to_vec(), ..self.request(mode) };
        self.queue_for(row, request, guard)?.map_err(|refusal| self.refused(refusal, row, guard))
    }

    /// Queues a request, and gives its answer. It fails only if that interrupts a task's call.
    pub(super) fn queue_for(
        &mut self,
        row: &TableKey,
        request: Request,
        guard: &mut Guard,
    ) -> Result<Result<bool, Refusal>> {
        let (task, deadline, is_optional) =
            (request.task.clone(), request.deadline, request.is_optional);
        match (self.state.rows.wait_for(row, request, guard), task) {
            (Err(Refusal::Queued), Some(waiter)) => {
                let (table, key) = (Arc::clone(row.table), KeyBuf::from_slice(row.key));
                let error =
                    self.interrupt(waiter, Awaited::Lock { table, key, deadline, is_optional });
                let mut open = self.open_call();
                open.waits_until = self.waits_until;
                // Queueing has released the locks that this run had not come to.
                open.unchanged_tables.clear();
                Err(error)
            }
            (answer, _) => Ok(answer),
        }
    }

    /// Gives back what a step has locked if its call is to run again, which then takes it anew. The
    /// step's caller may want to release it, and can release only what it has seen taken.
    #[cold]
    pub fn release_if_interrupted(&mut self, error: &Error, point: &LockPoint) {
        if self.handle.is_interrupted_by(error) {
            self.release_to(point, &self.pin());
        }
    }

    /// A request that waits for as long as this call may.
    pub(super) fn request(&mut self, mode: LockMode) -> Request {
        let Settings { age, lock_timeout, deadline, .. } = self.state.settings;
        self.waits_until = self.waits_until.or(self.if_open(|open| open.waits_until).flatten());
        let deadline = *self.waits_until.get_or_insert_with(|| {
            Instant::now().checked_add(lock_timeout).into_iter().chain(deadline).min()
        });
        let suspended = suspension::on_this_thread(self.engine, self.slot.id);
        let task = self.is_tasks().then(Arc::default);
        Request { age, suspended, deadline, task, ..Request::new(mode) }
    }

    /// Explains a refusal, and learns from it.
    pub(super) fn refused(&mut self, refusal: Refusal, row: &TableKey, guard: &Guard) -> Error {
        if let Refusal::Deadlock { is_upgrade: true, .. } = refusal {
            self.note_upgrade_deadlock(row, guard);
        }
        match refusal {
            Refusal::TimedOut(_) if self.state.settings.is_overdue() => {
                errors::timed_out(self.id())
            }
            Refusal::TimedOut(blockers) => {
                let is_own = |blocker: &&Blocker| {
                    let slot = self.engine.slots().get(blocker.locker);
                    slot.begun_on.get() == slots::this_thread() && slot.locker.tx() == blocker.tx
                };
                let own = blockers.iter().find(is_own).map(|blocker| blocker.tx);
                let blockers: Vec<_> = blockers.iter().map(|blocker| blocker.tx).collect();
                errors::lock_timeout(self.id(), row, &blockers, own)
            }
            Refusal::SelfDeadlock(suspended) => errors::self_deadlock(self.id(), row, suspended),
            Refusal::Deadlock { cycle, retry_can_help, .. } => {
                self.state.retry_is_futile = !retry_can_help;
                let (victim, members) = (self.id(), cycle.len());
                events::defer(move || tracing::debug!(%victim, members, "deadlock"));
                errors::deadlock(self.id(), cycle, retry_can_help)
            }
            Refusal::Closed => closed(),
            Refusal::Queued => unreachable!("`queue_for` interrupts the call"),
        }
    }
}
