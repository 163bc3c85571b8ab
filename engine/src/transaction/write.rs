//! Writing one key. The new version goes on the chain at once, marked uncommitted, which gives own
//! reads, dirty reads and savepoints with no private map.

use std::sync::Arc;

use pentimento_base::{Error, Result};
use pentimento_isolation::detector::Read;
use pentimento_isolation::locks::RangeId;
use pentimento_isolation::{LockMode, ReadRule};

use super::errors::{
    Place, {self},
};
use super::locking::{ENTRY_BYTES, LockPoint};
use super::read::check_key;
use super::state::Write;
use super::{Call, Start, Transaction};
use crate::memory::{Guard, RowHandle, Stamp};
use crate::options::MAX_VALUE_BYTES;
use crate::table::Table;

#[derive(Clone, Copy)]
enum Change<'a> {
    Put(&'a [u8]),
    Insert(&'a [u8]),
    Delete,
}

/// Why a write to a locked row was not made.
enum Setback {
    /// Its value matches these predicate locks of others.
    Matched(Vec<RangeId>),
    Failed(Error),
}

impl Transaction {
    /// Sets a key's value.
    pub fn put(&self, table: &Arc<Table>, key: &[u8], value: &[u8]) -> Result<()> {
        self.handle
            .call_from(Start::Pinned, |call| call.write((table, key), Change::Put(value)))
            .map(drop)
    }

    /// Sets a key's value, unless it is present.
    pub fn insert(&self, table: &Arc<Table>, key: &[u8], value: &[u8]) -> Result<()> {
        match self
            .handle
            .call_from(Start::Pinned, |call| call.write((table, key), Change::Insert(value)))?
        {
            true => Ok(()),
            false => Err(errors::duplicate(Place(table, key))),
        }
    }

    /// Deletes a key. Returns whether it was present.
    pub fn delete(&self, table: &Arc<Table>, key: &[u8]) -> Result<bool> {
        self.handle.call_from(Start::Pinned, |call| call.write((table, key), Change::Delete))
    }
}

impl Call<'_> {
    /// Returns whether it wrote a version.
    #[inline(always)]
    fn write(&mut self, (table, key): (&Arc<Table>, &[u8]), change: Change) -> Result<bool> {
        self.check_can_lock(table)?;
        check_key(table, key)?;
        let value = match change {
            Change::Put(value) | Change::Insert(value) => Some(value),
            Change::Delete => None,
        };
        let value_bytes = value.map_or(0, <[u8]>::len);
        if value_bytes > MAX_VALUE_BYTES {
            return Err(errors::too_large(
                "the value for ",
                Place(table, key),
                value_bytes,
                MAX_VALUE_BYTES,
            ));
        } else if value_bytes > self.engine.options.max_transaction_bytes {
            self.check_room(value_bytes, Place(table, key))?;
        }

        self.prepare_to_lock();
        let (before, table_index) = (self.lock_point(), self.state.enlist(table));
        let mut guard = self.pin();
        let mut row = match self.state.last_owned {
            Some((id, row)) if id == table.id && row.record(&guard).has_key(key) => row,
            _ => self.lock_row((table, key), (LockMode::Exclusive, &[]), &mut guard)?,
        };
        loop {
            let write = Write { row, table: table_index };
            let setback = match self.applies((table, key), row, change, &mut guard) {
                Ok(true) => match self.try_install((table, key), write, value, &mut guard) {
                    Ok(()) => break,
                    Err(setback) => setback,
                },
                Ok(false) => {
                    self.state.leftovers.list_if_dead(table, row.record(&guard));
                    return Ok(false);
                }
                Err(error) => Setback::Failed(error),
            };
            row = self.recover((table, key), before, setback, &mut guard)?;
        }
        drop(guard);
        self.state.leftovers.free_if_due(self.engine, self.slot);
        Ok(true)
    }

    /// Gives up the row, since the holders of predicates may want it before they end, and waits for
    /// them.
    #[cold]
    fn recover(
        &mut self,
        row: (&Arc<Table>, &[u8]),
        before: LockPoint,
        setback: Setback,
        guard: &mut Guard,
    ) -> Result<RowHandle> {
        self.give_up_row(row, before, guard);
        match setback {
            Setback::Matched(predicates) => {
                self.lock_row(row, (LockMode::Exclusive, &predicates), guard)
            }
            Setback::Failed(error) => Err(error),
        }
    }

    /// Looks at a locked row, if the change or the level needs to. Returns whether to write.
    #[inline(always)]
    fn applies(
        &mut self,
        (table, key): (&Table, &[u8]),
        row: RowHandle,
        change: Change,
        guard: &mut Guard,
    ) -> Result<bool> {
        let rule = self.state.terms.rule;
        if matches!(change, Change::Put(_)) && !rule.keeps_snapshot() {
            return Ok(true);
        }
        self.load((table, key), row, guard)?;
        let latest = row.record(guard).newest();
        let present = latest.is_some_and(|version| !version.is_tombstone());
        let duplicate = present && matches!(change, Change::Insert(_));
        if self.is_past_snapshot(latest) {
            if !duplicate {
                return Err(errors::write_conflict(self.id(), Place(table, key)));
            } else if rule == ReadRule::TrackedSnapshot {
                self.state.doom = Some(errors::saw_past_snapshot(self.id(), Place(table, key)));
            }
        }
        if !matches!(change, Change::Put(_)) {
            self.mark(Read::Key(table.id, key))?;
        }
        Ok(if matches!(change, Change::Delete) { present } else { !duplicate })
    }

    /// Adds the version, unless it matches others' predicate locks.
    #[inline(always)]
    fn try_install(
        &mut self,
        (table, key): (&Table, &[u8]),
        write: Write,
        value: Option<&[u8]>,
        guard: &mut Guard,
    ) -> Result<(), Setback> {
        let (writer, record) = (self.slot.id, write.row.record(guard));
        // A version of its own that no savepoint can bring back is replaced, not kept.
        let saved = self.state.savepoints.last().map_or(0, |savepoint| savepoint.writes);
        let own = (!self.state.writes.is_empty()).then(|| record.newest()).flatten();
        let replaced = own.and_then(|version| match version.stamp() {
            Stamp::Uncommitted { write, .. } if write >= saved => {
                Some((write, version.value_bytes()))
            }
            _ => None,
        });
        let bytes = value.map_or(0, <[u8]>::len) + ENTRY_BYTES;
        let refund = replaced.map_or(0, |(_, value_bytes)| value_bytes + ENTRY_BYTES);
        self.check_room(bytes.saturating_sub(refund), Place(table, key))
            .map_err(Setback::Failed)?;

        let index = replaced.map_or(self.state.writes.len(), |(index, _)| index);
        record.chain(writer, guard).push(Stamp::Uncommitted { writer, write: index }, value);
        // The version is visible first, so a predicate lock that this misses will see it.
        if let Some(value) = value.filter(|_| table.locks.has_predicates()) {
            self.undo_if_matching((table, key), write.row, value, guard)?;
        }
        let state = &mut *self.state;
        match replaced {
            Some(_) => {
                write.row.record(guard).chain(writer, guard).drop_second(&mut state.leftovers.bag)
            }
            None => state.writes.push(write),
        }
        state.write_bytes = state.write_bytes + bytes - refund;
        self.slot.changes.add(1);
        Ok(())
    }

    #[inline(never)]
    fn undo_if_matching(
        &mut self,
        (table, key): (&Table, &[u8]),
        row: RowHandle,
        value: &[u8],
        guard: &mut Guard,
    ) -> Result<(), Setback> {
        let predicates = table.locks.predicates_over(key, self.slot.id).into_iter();
        let matching = predicates.filter(|(_, lock)| lock.matches(key, value));
        let matched: Vec<_> = guard.unpinned(|| matching.map(|(range, _)| range).collect());
        if matched.is_empty() {
            return Ok(());
        }
        row.record(guard).chain(self.slot.id, guard).pop(&mut self.state.leftovers.bag);
        Err(Setback::Matched(matched))
    }

    /// Undoes every write but the first `kept`.
    #[inline]
    pub(super) fn undo_to(&mut self, kept: usize, guard: &Guard) {
        let state = &mut *self.state;
        for Write { row, table } in state.writes.drain(kept..).rev() {
            let record = row.record(guard);
            record.chain(self.slot.id, guard).pop(&mut state.leftovers.bag);
            state.leftovers.list_if_dead(&state.tables[table.0], record);
        }
        self.slot.changes.add(1);
    }
}
