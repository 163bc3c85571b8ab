//! One step of a scan that locks: find the next key that may hold a row, protect the way there, and
//! read it. Such a scan never reads ahead, so it protects only what its caller has seen.

use std::ops::Bound;
use std::sync::Arc;

use pentimento_base::{KeyBuf, Result, Span, Timestamp};
use pentimento_isolation::locks::{RangeId, RangeKind};
use pentimento_isolation::{LockMode, Predicate, ReadRule};

use super::Progress;
use super::buffer::Buffer;
use super::cold::ColdCursor;
use super::range_lock::{Growing, Stop};
use crate::pause::{
    PausePoint, {self},
};
use crate::snapshots::View;
use crate::table::{Phase, Table};
use crate::transaction::Call;
use crate::value::Value;

const PREFETCHED_ROWS: usize = 12;

/// The range lock over one end of a scan.
pub(super) struct Stretch {
    range: RangeId,
    /// What the scan has passed over. The lock may reach further during a step.
    passed: Span,
}

impl Progress {
    /// Puts the next row, if this step finds one, in `rows`, and sets `unread`.
    pub(super) fn step_with_locks(
        &mut self,
        call: &mut Call,
        table: &Arc<Table>,
        rows: &mut Buffer,
    ) -> Result<()> {
        call.prepare_to_lock();
        let direction = self.direction;
        if self.prefetched_rows == 0 && !cfg!(loom) {
            let ahead = (&self.remaining, direction);
            self.prefetched_rows = table.rows.prefetch(ahead, PREFETCHED_ROWS, &call.pin());
        }
        self.prefetched_rows = self.prefetched_rows.saturating_sub(1);
        self.unread.clone_from(&self.remaining);
        let residency = table.residency();
        let stored = match residency.is(Phase::Partial) {
            true => self.next_stored_key(call, table)?,
            false => None,
        };
        let window = self.remaining.up_to(through(&stored), direction);

        pause::reach(PausePoint::ScanBeforeProtecting);
        let stop = match (call.state.terms.rule, self.predicate.is_some()) {
            (ReadRule::LockRows, _) => call.first_candidate(table, window, direction),
            (_, filtered) => {
                if filtered {
                    call.wait_for_pending_drop(table)?;
                }
                let range = self.stretch(call, table)?.range;
                let mode = (!filtered).then_some(LockMode::Shared);
                call.grow_range(
                    table,
                    Growing { range, mode, direction, stop: Stop::AtRow },
                    window,
                )?
            }
        };
        pause::reach(PausePoint::ScanAfterProtecting);
        if call.state.terms.rule == ReadRule::LockPredicates && self.predicate.is_some() {
            // A drop may have looked for predicate locks just before this one grew.
            call.wait_for_pending_drop(table)?;
        }
        // The lock that it waited for may have been a drop's.
        call.check_table(table)?;
        // A row could have been written, checkpointed and evicted before it was protected.
        if table.residency() != residency
            || self.cold.as_ref().is_some_and(|cold| !cold.is_current(call))
        {
            self.cold = None;
            return Ok(());
        }

        let Some(key) = stop.or(stored) else {
            self.unread = Span::empty();
            return Ok(());
        };
        let mut value = Value::default();
        let found = match (call.state.terms.rule, self.predicate.clone()) {
            (ReadRule::LockRows, predicate) => {
                call.lock_if_wanted((table, &key), predicate.as_ref(), &mut value, || {})?
            }
            (_, Some(predicate)) => {
                self.read_if_matching(call, (table, &key), &predicate, &mut value)?
            }
            (_, None) => call.look_up((table, &key), View::Newest, &mut value)?,
        };
        match value.shared() {
            _ if !found => {}
            Some(shared) => rows.push_shared(&key, shared.clone()),
            None => rows.push_copy(&key, &value),
        }
        self.unread.skip_through(&key, direction);
        Ok(())
    }

    fn next_stored_key(&mut self, call: &Call, table: &Table) -> Result<Option<KeyBuf>> {
        let cold = ColdCursor::seek(
            &mut self.cold,
            (call, table),
            (&self.remaining, self.direction),
            Timestamp::MAX,
        )?;
        while cold.row().is_some_and(|row| row.value.is_none()) {
            cold.advance()?;
        }
        Ok(cold.row().map(|row| KeyBuf::from_slice(row.key)))
    }

    fn stretch(&mut self, call: &mut Call, table: &Table) -> Result<&mut Stretch> {
        let stretch = &mut self.stretches[self.direction as usize];
        let opened = match stretch.take() {
            Some(opened) => opened,
            None => {
                let kind = self
                    .predicate
                    .clone()
                    .map_or(RangeKind::Keys(LockMode::Shared), RangeKind::Matching);
                Box::new(Stretch {
                    range: call.open_range(table, &self.remaining, kind)?,
                    passed: Span::empty(),
                })
            }
        };
        Ok(stretch.insert(opened))
    }

    /// Reads a key that the predicate lock has just grown over, locking the row if it matches.
    fn read_if_matching(
        &mut self,
        call: &mut Call,
        (table, key): (&Arc<Table>, &[u8]),
        predicate: &Predicate,
        value: &mut Value,
    ) -> Result<bool> {
        let [before, including] = [Bound::Excluded(key), Bound::Included(key)]
            .map(|stop| self.remaining.up_to(stop, self.direction));
        let Stretch { range, passed } = self.stretch(call, table)?;
        let mut found = false;
        if call.may_match((table, key), predicate, value)? {
            // While this waits for the row, its holder must be free to write it again.
            passed.cover(&before);
            call.engine.locks.shrink(&table.locks, *range, passed.clone());
            let cover_again = || table.locks.grow().cover(*range, &including);
            found = call.lock_if_wanted((table, key), Some(predicate), value, cover_again)?;
        }
        passed.cover(&including);
        Ok(found)
    }
}

fn through(key: &Option<KeyBuf>) -> Bound<&[u8]> {
    key.as_deref().map_or(Bound::Unbounded, Bound::Included)
}

impl Call<'_> {
    /// Reads a row under a shared lock, which is kept only if the row is there and matches.
    fn lock_if_wanted(
        &mut self,
        (table, key): (&Arc<Table>, &[u8]),
        predicate: Option<&Predicate>,
        value: &mut Value,
        once_locked: impl FnOnce(),
    ) -> Result<bool> {
        let before = self.lock_point();
        let present = self.get_locked((table, key), LockMode::Shared, value)?;
        once_locked();
        let wanted = present && predicate.is_none_or(|predicate| predicate.matches(key, value));
        if !wanted {
            self.release_early(before);
        }
        Ok(wanted)
    }

    /// Whether the latest committed version matches, or any that its holder may yet commit.
    fn may_match(
        &mut self,
        (table, key): (&Arc<Table>, &[u8]),
        predicate: &Predicate,
        value: &mut Value,
    ) -> Result<bool> {
        let (guard, mut candidates) = (self.pin(), Buffer::reuse());
        let mut settled = false;
        for version in table.rows.find(key, &guard).into_iter().flat_map(|record| record.versions())
        {
            if !version.is_tombstone() {
                candidates.push(&[], version.value());
            }
            settled = version.stamp().commit().is_some();
            if settled {
                break;
            }
        }
        drop(guard);
        let matches =
            (0..candidates.len()).any(|index| predicate.matches(key, candidates.row(index).value));
        candidates.recycle();
        if matches || settled {
            return Ok(matches);
        }
        // The latest committed version, if there is one, is in the files.
        let snapshot = self.engine.snapshots.register(self.slot, false);
        let present = self.look_up((table, key), View::At(snapshot, self.slot.id), value);
        self.slot.end_snapshot();
        Ok(present? && predicate.matches(key, value))
    }
}
