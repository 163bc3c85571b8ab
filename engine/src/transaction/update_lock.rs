//! Update locks, which keep transactions that read a row and then write it from deadlocking.
//!
//! Two such transactions each hold the row shared, and wait for the other to let go. So a read in a
//! retrying scope may first take an update lock, which only other update locks conflict with. The
//! second reader then waits its turn, holding nothing. A retry does so for every read, and a first
//! attempt for a row that has lately seen such a deadlock.
//!
//! An update lock is the exclusive lock on the same key in a twin table that has no rows. It
//! protects nothing, so a read goes on without it rather than fail.
//!
//! Handing a lock to another core costs more than a short transaction does. So a thread that does
//! nothing but run such transactions, and finds the lock taken, pauses once before it queues. The
//! holder then runs many in a row, until the other comes back and it pauses in its turn.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pentimento_base::sync::Backoff;
use pentimento_base::{Direction, Result, Span, wait};
use pentimento_isolation::LockMode::Exclusive;
use pentimento_isolation::locks::{Attempt, Request};

use super::{Call, suspension};
use crate::memory::{Guard, Table, TableIndex, TableKey};
use crate::slots::{Settings, Turn};

/// How many scans of a table take an update lock, after the last that had need of one.
const SCANS_WITH_UPDATE_LOCKS: u8 = 7;
/// The holder may never write, and may itself be waiting for the reader's thread.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// Roughly what it costs to hand a lock to a running thread, and to a sleeping one.
const HAND_OVER: Duration = Duration::from_micros(2);
const WAKE_UP: Duration = Duration::from_micros(50);
/// A thread pauses this long for each one that is pausing, itself included, up to a limit.
const PAUSE_PER_THREAD: Duration = Duration::from_micros(400);
const MAX_PAUSE: Duration = Duration::from_millis(5);
/// What a scan locks that starts from the end of its table.
const END_OF_TABLE: &[u8] = &[0xff; 9];

fn pause(table: &Table) {
    let threads = table.pausing_threads.fetch_add(1, Relaxed) + 1;
    wait::back_off((PAUSE_PER_THREAD * threads).min(MAX_PAUSE));
    table.pausing_threads.fetch_sub(1, Relaxed);
}

impl Call<'_> {
    /// Called before a plain read takes its shared lock.
    #[inline]
    pub(super) fn lock_for_update_if_wanted(&mut self, row: &TableKey) -> Result<()> {
        let locks = self.state.update_locks;
        if locks.left == 0 {
            return Ok(());
        }
        let guard = self.pin();
        let record = row.table.rows.find(row.key, &guard);
        if (locks.is_retry || record.is_some_and(|it| it.wants_update_lock()))
            && !record.is_some_and(|it| self.state.rows.holds(it))
        {
            record.inspect(|it| it.count_update_lock());
            drop(guard);
            self.lock_for_update(row)?;
        }
        Ok(())
    }

    /// Called before a locking scan reads. Scans that meet at one row, as at the head of a queue,
    /// mostly start from one key, so it is that key that they lock.
    #[inline]
    pub fn lock_scan_for_update_if_wanted(
        &mut self,
        table: TableIndex,
        span: &Span,
        from: Direction,
    ) -> Result<()> {
        let (locks, table) = (&mut self.state.update_locks, self.state.rows.table(table));
        locks.has_scanned = true;
        let count_one = |scans: u8| scans.checked_sub(1);
        let is_wanted =
            || table.scans_wanting_update_locks.fetch_update(Relaxed, Relaxed, count_one);
        if locks.left > 0 && (is_wanted().is_ok() || locks.is_retry) {
            let key = match from {
                Direction::Forward => &span.lo,
                Direction::Backward => span.hi.as_deref().unwrap_or(END_OF_TABLE),
            };
            self.lock_for_update(&TableKey { table: &Arc::clone(table), key })?;
        }
        Ok(())
    }

    /// It fails only if it interrupts a task's call.
    #[cold]
    fn lock_for_update(&mut self, row: &TableKey) -> Result<()> {
        self.state.update_locks.left -= 1;
        let is_first_lock = self.state.rows.held().is_empty();
        self.prepare_to_lock();
        let (twin, mut guard) = (TableKey { table: row.table.update_locks(), ..*row }, self.pin());
        let mut waited = Ok(());
        if self.state.rows.try_lock_or_add(&twin, Exclusive, &guard) == Attempt::Blocked {
            if is_first_lock && self.is_in_a_tight_loop() {
                guard.unpinned(|| pause(row.table));
            }
            waited = self.wait_for_update_lock(&twin, &mut guard);
        }
        if let Some(record) = twin.table.rows.find(twin.key, &guard) {
            self.state.garbage.queue(twin.table, record);
        }
        waited?;
        let locks = &mut self.state.update_locks;
        locks.has_met_another |= row.table.pausing_threads.load(Relaxed) > 0;
        if !std::mem::replace(&mut locks.has_taken, true) {
            let now = Instant::now();
            self.state.last_turn = Some(Turn { began: now, ended: now });
        }
        Ok(())
    }

    /// Whether the slot's last transaction held its update locks only briefly, and has only just
    /// ended. Its thread then has no other work, and holds no other lock, that a pause would hold up.
    fn is_in_a_tight_loop(&self) -> bool {
        let Settings { deadline, lock_timeout, .. } = self.state.settings;
        let is_patient =
            deadline.is_none() && lock_timeout >= 10 * MAX_PAUSE && !self.is_tasks() && !cfg!(loom);
        self.state.last_turn.filter(|_| is_patient).is_some_and(|Turn { began, ended }| {
            ended - began < WAKE_UP
                && ended.elapsed() < ended - began + HAND_OVER
                && suspension::on_this_thread(self.engine, self.slot.id).is_empty()
        })
    }

    fn wait_for_update_lock(&mut self, twin: &TableKey, guard: &mut Guard) -> Result<()> {
        let backoff = Backoff::new();
        loop {
            let attempt = self.state.rows.try_lock(twin, Exclusive, guard);
            self.state.update_locks.has_met_another |= attempt != Attempt::AlreadyHeld;
            match attempt {
                Attempt::Granted | Attempt::AlreadyHeld => return Ok(()),
                Attempt::Unavailable => {}
                Attempt::Blocked => {
                    // Half of the time is left for the lock that the read cannot do without.
                    let (request, now) = (self.request(Exclusive), Instant::now());
                    let half = request.deadline.map(|it| it.saturating_duration_since(now) / 2);
                    let deadline = Some(now + half.unwrap_or(MAX_WAIT).min(MAX_WAIT));
                    let request = Request { deadline, is_optional: true, ..request };
                    match self.queue_for(twin, request, guard)? {
                        Ok(false) => {}
                        Ok(true) => return Ok(()),
                        // One wait in vain is enough: its later reads would probably meet the same holder.
                        Err(_) => {
                            self.state.update_locks.left = 0;
                            return Ok(());
                        }
                    }
                }
            }
            backoff.snooze();
        }
    }

    /// Called for the victim of a deadlock, if it had read the row that it was waiting for.
    #[cold]
    pub(super) fn note_upgrade_deadlock(&self, row: &TableKey, guard: &Guard) {
        row.table.rows.find(row.key, guard).inspect(|record| record.want_update_locks());
        self.want_update_locks_for_scans(row.table);
    }

    /// Called when a transaction that found an update lock taken has locked a row to write it. The
    /// update lock has then spared it a deadlock, and so stays in use.
    #[cold]
    pub(super) fn note_contended_write(&self, table: &Table) {
        let record = self.state.rows.current();
        if self.state.update_locks.is_retry || record.wants_update_lock() {
            record.want_update_locks();
        }
        self.want_update_locks_for_scans(table);
    }

    fn want_update_locks_for_scans(&self, table: &Table) {
        if self.state.update_locks.has_scanned {
            table.scans_wanting_update_locks.store(SCANS_WITH_UPDATE_LOCKS, Relaxed);
        }
    }
}
