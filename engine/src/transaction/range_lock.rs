//! Growing a range lock over a table's keys, waiting for the holders of the rows in its way.
//!
//! A range lock starts empty, and covers a key only once nobody holds that key in a conflicting
//! mode. A held key always has a record in memory, so the data files play no part here. Elsewhere,
//! a scan may also cover a span that is known to have no rows and no writer (`scan/dead_rows.rs`).

use std::borrow::Cow;
use std::ops::Bound;
use std::sync::Arc;

use pentimento_base::{Direction, KeyBuf, Result, Span};
use pentimento_isolation::LockMode;
use pentimento_isolation::locks::{LockerId, RangeId, RangeKind};

use super::{Call, Transaction};
use crate::memory::{Guard, Record, Records, Stamp, Table, TableKey};

/// The most records that one step passes, since it holds off the table's writers meanwhile.
const RECORDS_PER_STEP: usize = 256;

/// Where a step of growth ends, if its window and [`RECORDS_PER_STEP`] do not end it first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    /// At the first record that may hold a row.
    AtFirstRow,
    Never,
}

/// A range lock, and how it is to grow.
#[derive(Clone, Copy)]
pub(crate) struct GrowingLock {
    pub range: RangeId,
    /// `None` for a predicate lock, which no other lock stops.
    pub mode: Option<LockMode>,
    pub direction: Direction,
    pub stop: Stop,
}

/// Where a walk over the records ended.
enum Reached<'g> {
    EndOfWindow,
    /// After this record.
    Passed(Record<'g>),
    /// Before this record, which another transaction holds.
    Blocked(Record<'g>),
}

impl Transaction {
    /// Locks every key of `span`, present or not.
    pub fn lock_range(&self, table: &Arc<Table>, span: Span, mode: LockMode) -> Result<()> {
        self.handle.on_generation(table, |table| {
            self.handle.call(|call| call.lock_range(table, span.clone(), mode))
        })
    }
}

/// Whether a record has a row for `reader`, or will have if its holder commits or rolls back.
fn may_hold_row(record: Record, reader: LockerId) -> bool {
    record.newest().is_some_and(|newest| match newest.stamp() {
        Stamp::Uncommitted { writer, .. } if writer != reader => true,
        _ => !newest.is_tombstone(),
    })
}

impl Call<'_> {
    /// Walks the records of `window`, and counts those that it passes in `self.dead_rows`. Only a
    /// scan reads that count, and it stops at the first row.
    fn walk<'g>(
        &self,
        table: &'g Table,
        mut window: Span,
        direction: Direction,
        stop: Stop,
        guard: &'g Guard,
        may_pass: impl Fn(Record) -> bool,
    ) -> Reached<'g> {
        let (mut records, mut passed) = (Records::new(), 0);
        // Most steps of a scan end at the first record.
        let batch =
            |passed| if passed == 0 && stop == Stop::AtFirstRow { 8 } else { RECORDS_PER_STEP };
        while table.rows.take(&mut window, direction, batch(passed), &mut records, guard) {
            records.iter().for_each(|record| record.prefetch());
            for &record in &records {
                passed += 1;
                if !may_pass(record) {
                    return Reached::Blocked(record);
                }
                if passed == RECORDS_PER_STEP
                    || (stop == Stop::AtFirstRow && may_hold_row(record, self.slot.id))
                {
                    return Reached::Passed(record);
                }
                self.dead_rows.update(|rows| rows + 1);
            }
        }
        Reached::EndOfWindow
    }

    /// Locks every key of `span`, or none.
    pub fn lock_range(&mut self, table: &Arc<Table>, mut span: Span, mode: LockMode) -> Result<()> {
        self.check_can_lock(table)?;
        if span.is_empty() {
            return Ok(());
        }
        self.prepare_to_lock();
        let (before, direction) = (self.lock_point(), Direction::Forward);
        let range = self.open_range(table, &span, RangeKind::Keys(mode))?;
        let lock = GrowingLock { range, mode: Some(mode), direction, stop: Stop::Never };
        let is_covered = span == Span::default() && self.cover_if_alone(table, range, mode);
        loop {
            let grown =
                if is_covered { Ok(None) } else { self.grow_range(table, lock, span.clone()) };
            // The step may have waited for a transaction that has now dropped the table.
            match grown.and_then(|last| self.check_table_for_lock(table).map(|()| last)) {
                Ok(Some(key)) => span.skip_through(&key, direction),
                Ok(None) => return Ok(()),
                Err(error) => {
                    self.release_to(&before, &self.pin());
                    return Err(error);
                }
            }
        }
    }

    /// Locks the first key of `span`, waiting for it if need be, and then as many more as need no
    /// wait. Returns the part that it has locked. So it never holds one key and waits for another.
    pub fn lock_start_of_range(
        &mut self,
        table: &Arc<Table>,
        span: &Span,
        mode: LockMode,
    ) -> Result<Span> {
        let (direction, mut window) = (Direction::Forward, span.clone());
        self.lock_range(table, span.up_to(Bound::Included(&span.lo), direction), mode)?;
        window.skip_through(&span.lo, direction);
        let range = self.open_range(table, &window, RangeKind::Keys(mode))?;
        let lock = GrowingLock { range, mode: Some(mode), direction, stop: Stop::Never };
        while !window.is_empty() {
            match self.try_grow(table, lock, &window, &self.pin()) {
                Ok(Some(key)) => window.skip_through(&key, direction),
                Ok(None) => break,
                Err((taken, _)) => window.hi = Some(taken),
            }
        }
        Ok(Span { lo: span.lo.clone(), hi: window.hi })
    }

    /// Grows a new range lock over the whole table in one step, if no other transaction has any
    /// lock in it. A locker lists a table in its slot before it takes a row there, and looks at the
    /// range locks after. So either this sees it, or it waits for the table's mutex and then finds
    /// the range.
    fn cover_if_alone(&self, table: &Table, range: RangeId, mode: LockMode) -> bool {
        let (mut ranges, all) = (table.locks.grow(), Span::default());
        let mut others = self.engine.slots().awake().filter(|slot| slot.id != self.slot.id);
        let is_alone = !others.any(|slot| slot.locker.may_hold_rows_of(table.id))
            && ranges.obstacle(&all, self.slot.id, mode).is_none();
        is_alone.then(|| ranges.cover(range, &all)).is_some()
    }

    /// The key at which a step into `window` would stop, with no range lock to grow.
    pub fn first_candidate(
        &self,
        table: &Table,
        window: Span,
        direction: Direction,
    ) -> Option<KeyBuf> {
        match self.walk(table, window, direction, Stop::AtFirstRow, &self.pin(), |_| true) {
            Reached::EndOfWindow => None,
            Reached::Passed(record) | Reached::Blocked(record) => {
                Some(KeyBuf::from_slice(record.key()))
            }
        }
    }

    /// Grows a range lock one step into `window`, waiting for whoever is in the way. Returns the
    /// last key that it now covers, or `None` if it covers the whole window.
    pub fn grow_range(
        &mut self,
        table: &Arc<Table>,
        lock: GrowingLock,
        window: Span,
    ) -> Result<Option<KeyBuf>> {
        let (before, mut guard) = (self.lock_point(), self.pin());
        let outcome = loop {
            let (key, mode) = match self.try_grow(table, lock, &window, &guard) {
                Ok(last) => break Ok(last),
                Err(blocked_at) => blocked_at,
            };
            // The rows that this step has waited for stay locked until it ends, or writers could
            // retake them for ever. A task, which runs the step again after each wait, must readopt
            // them.
            self.state.rows.adopt_all();
            let (row, held) = (&TableKey { table, key: &key }, self.state.rows.held().count());
            let locked = self.lock_row(row, mode, &[], &mut guard).and_then(|()| {
                // If the row was ours already, `lock_row` did not wait. Yet another's range may be
                // over it, since `pop_first` covers a span with no rows without looking for shared
                // locks. Joining the row's queue waits for that range.
                let was_held = self.state.rows.held().count() == held;
                was_held.then(|| self.wait_for(row, mode, &[], &mut guard)).transpose()
            });
            match locked {
                // The row was locked just now, and its record may have been made only for that.
                Ok(None) => self.state.garbage.queue_if_no_row(table, self.state.rows.current()),
                Ok(Some(_)) => {}
                Err(error) => break Err(error),
            }
        };
        // Those rows were locked only to wait for them, and the range lock covers them now.
        self.release_to(&before, &guard);
        outcome
    }

    /// Grows the lock as far as it can without waiting. Fails with the key and mode to wait for.
    fn try_grow(
        &self,
        table: &Table,
        lock: GrowingLock,
        window: &Span,
        guard: &Guard,
    ) -> Result<Option<KeyBuf>, (KeyBuf, LockMode)> {
        let GrowingLock { range, mode, direction, stop } = lock;
        let mut ranges = table.locks.grow();
        let may_pass =
            |record: Record| mode.is_none_or(|mode| self.state.rows.may_cover(record, mode));
        // A predicate lock stops at a key that a writer is waiting for, whether or not it has a
        // row, so that the scan queues behind that writer and does not starve it.
        let awaited = if mode.is_none() { ranges.first_announced(window, direction) } else { None };
        let shortened = awaited.as_deref().map(|key| window.up_to(Bound::Included(key), direction));
        let window = shortened.as_ref().unwrap_or(window);
        let reached = self.walk(table, window.clone(), direction, stop, guard, may_pass);
        let up_to = |end| Cow::Owned(window.up_to(end, direction));
        let part = match reached {
            Reached::EndOfWindow => Cow::Borrowed(window),
            Reached::Passed(record) => up_to(Bound::Included(record.key())),
            Reached::Blocked(record) => up_to(Bound::Excluded(record.key())),
        };
        if let Some(mode) = mode.filter(|_| !part.is_empty())
            && let Some(key) = ranges.obstacle(&part, self.slot.id, mode)
        {
            return Err((key, mode));
        }
        ranges.cover(range, &part);
        match (reached, mode) {
            (Reached::Blocked(record), Some(mode)) => Err((KeyBuf::from_slice(record.key()), mode)),
            (Reached::Passed(record), _) => Ok(Some(KeyBuf::from_slice(record.key()))),
            _ => Ok(awaited),
        }
    }
}
