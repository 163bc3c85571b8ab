//! Growing a range lock over the rows in its way.
//!
//! Only records in memory can be locked, so the data files play no part here.

use std::ops::Bound;
use std::sync::Arc;

use pentimento_base::{Direction, KeyBuf, Result, Span};
use pentimento_isolation::LockMode;
use pentimento_isolation::locks::{RangeId, RangeKind};

use crate::memory::{Guard, Record, Records};
use crate::table::Table;
use crate::transaction::{Call, Transaction};

/// The most records that one step passes, since it holds off the table's writers meanwhile.
const RECORDS_PER_STEP: usize = 256;

/// Where a step ends, besides at the end of its window.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    /// At the first record that may hold a row.
    AtRow,
    /// Only where it must.
    WhenTired,
}

#[derive(Clone, Copy)]
pub(super) struct Growing {
    pub range: RangeId,
    /// `None` for a predicate lock, which no other lock stops.
    pub mode: Option<LockMode>,
    pub direction: Direction,
    pub stop: Stop,
}

/// The record that a walk ended at.
enum Reached<'g> {
    End,
    Passed(Record<'g>),
    Blocked(Record<'g>),
}

impl Transaction {
    /// Locks every key of `span`, present or not.
    pub fn lock_range(&self, table: &Arc<Table>, span: Span, mode: LockMode) -> Result<()> {
        self.handle.call(|call| call.lock_range(table, span, mode))
    }
}

/// Whether a record has a row, or will have if its holder commits or rolls back.
fn may_hold_row(record: Record) -> bool {
    record
        .newest()
        .is_some_and(|newest| !newest.is_tombstone() || newest.stamp().commit().is_none())
}

fn walk<'g>(
    (table, guard): (&'g Table, &'g Guard),
    (mut window, direction): (Span, Direction),
    stop: Stop,
    may_pass: impl Fn(Record) -> bool,
) -> Reached<'g> {
    let (mut records, mut passed) = (Records::new(), 0);
    // Most steps of a scan end at the first record.
    let batch = |passed| if passed == 0 && stop == Stop::AtRow { 2 } else { RECORDS_PER_STEP };
    while table.rows.take((&mut window, direction), batch(passed), &mut records, guard) {
        for &record in &records {
            passed += 1;
            if !may_pass(record) {
                return Reached::Blocked(record);
            } else if passed == RECORDS_PER_STEP || (stop == Stop::AtRow && may_hold_row(record)) {
                return Reached::Passed(record);
            }
        }
    }
    Reached::End
}

impl Call<'_> {
    /// Locks every key of `span`, or none.
    pub fn lock_range(&mut self, table: &Arc<Table>, mut span: Span, mode: LockMode) -> Result<()> {
        self.check_can_lock(table)?;
        if span.is_empty() {
            return Ok(());
        }
        self.state.enlist(table);
        self.prepare_to_lock();
        let (before, direction) = (self.lock_point(), Direction::Forward);
        let range = self.open_range(table, &span, RangeKind::Keys(mode))?;
        let growing = Growing { range, mode: Some(mode), direction, stop: Stop::WhenTired };
        loop {
            // The lock that it waited for may have been a drop's.
            let grown = self.grow_range(table, growing, span.clone());
            match grown.and_then(|last| self.check_table(table).map(|()| last)) {
                Ok(Some(key)) => span.skip_through(&key, direction),
                Ok(None) => return Ok(()),
                Err(error) => {
                    self.release_to(before, &self.pin());
                    return Err(error);
                }
            }
        }
    }

    /// The next key of `window` that is worth locking as a row.
    pub(super) fn first_candidate(
        &self,
        table: &Table,
        window: Span,
        direction: Direction,
    ) -> Option<KeyBuf> {
        match walk((table, &self.pin()), (window, direction), Stop::AtRow, |_| true) {
            Reached::End => None,
            Reached::Passed(record) | Reached::Blocked(record) => {
                Some(KeyBuf::from_slice(record.key()))
            }
        }
    }

    /// Grows a range lock into `window`, waiting for whoever is in the way. Returns the last key that
    /// it now covers, or `None` if it covers the whole window.
    pub(super) fn grow_range(
        &mut self,
        table: &Arc<Table>,
        growing: Growing,
        window: Span,
    ) -> Result<Option<KeyBuf>> {
        let before = self.lock_point();
        let mut guard = self.pin();
        let outcome = loop {
            let (obstacle, mode) = match self.try_grow((table, &guard), growing, &window) {
                Ok(last) => break Ok(last),
                Err(obstacle) => obstacle,
            };
            match self.lock_row((table, &obstacle), (mode, &[]), &mut guard) {
                Ok(row) => self.state.leftovers.list_if_dead(table, row.record(&guard)),
                Err(error) => break Err(error),
            }
        };
        // The rows were locked only to wait for them, and the range stands in for them now.
        self.release_to(before, &guard);
        outcome
    }

    /// Fails with a key to wait for.
    fn try_grow(
        &self,
        (table, guard): (&Table, &Guard),
        Growing { range, mode, direction, stop }: Growing,
        window: &Span,
    ) -> Result<Option<KeyBuf>, (KeyBuf, LockMode)> {
        let mut ranges = table.locks.grow();
        let may_pass = |record: Record| {
            mode.is_none_or(|mode| self.state.locks.may_cover(record.word(), mode))
        };
        let reached = walk((table, guard), (window.clone(), direction), stop, may_pass);
        let end = match reached {
            Reached::End => Bound::Unbounded,
            Reached::Passed(record) => Bound::Included(record.key()),
            Reached::Blocked(record) => Bound::Excluded(record.key()),
        };
        let part = window.up_to(end, direction);
        if let Some(mode) = mode.filter(|_| !part.is_empty())
            && let Some(key) = ranges.obstacle(&part, self.slot.id, mode)
        {
            return Err((key, mode));
        }
        ranges.cover(range, &part);
        match (reached, mode) {
            (Reached::Blocked(record), Some(mode)) => Err((KeyBuf::from_slice(record.key()), mode)),
            (Reached::Passed(record), _) => Ok(Some(KeyBuf::from_slice(record.key()))),
            _ => Ok(None),
        }
    }
}
