//! Scans in two steps: `for_update` and its kin, and look-ups in an index.
//!
//! The scan proper finds *candidates*: rows as some snapshot has them, or index entries. As the caller
//! asks for each, its row is fetched: locked, if that was asked for, and read. A row that is gone by
//! then, or no longer matches, is passed over and not kept locked. PostgreSQL works the same way.

use std::sync::Arc;

use pentimento_base::{Direction, Result, Span, foreign};
use pentimento_isolation::detector::Read;
use pentimento_isolation::{LockMode, ReadRule};

use super::buffer::{Buffer, Row};
use super::start::Waiting;
use super::{Method, Owner, Scan, ScanState};
use crate::index::Index;
use crate::memory::{Stamp, Table, TableIndex, TableKey};
use crate::snapshots::View;
use crate::transaction::{Call, Entry, Handle, Transaction, may_have_moved};
use crate::value::Value;

/// How a scan locks each row that it returns.
#[derive(Clone, Copy, Debug)]
pub struct RowLock {
    /// The lock's mode.
    pub mode: LockMode,
    /// Whether it passes over the rows that it would have to wait for.
    pub skips_locked: bool,
}

impl RowLock {
    /// An exclusive lock, which waits.
    pub const FOR_UPDATE: Self = Self { mode: LockMode::Exclusive, skips_locked: false };
}

#[derive(Default)]
pub(super) struct Fetch {
    /// The generation that holds the rows.
    pub table: TableIndex,
    pub lock: Option<RowLock>,
    /// `Some` if the candidates are this index's entries.
    pub index: Option<Index>,
    /// All the entries that the look-up is for.
    entries: Span,
    /// Whether a candidate that has gone sends the scan back to the end of the table.
    starts_over: bool,
    /// The row that was fetched last.
    row: Option<Box<Buffer>>,
}

/// What became of a candidate.
enum Fetched {
    Row,
    Gone,
    Locked,
}

impl Fetch {
    /// How to find the candidates, in a transaction that reads by `rule`.
    pub fn rule_for_candidates(&self, rule: ReadRule) -> ReadRule {
        let skips_locked = self.lock.is_some_and(|lock| lock.skips_locked);
        match rule {
            // An uncommitted entry may not match its row yet.
            ReadRule::Dirty => ReadRule::FreshSnapshot,
            ReadRule::LockRows if self.lock.is_some() => ReadRule::FreshSnapshot,
            ReadRule::LockPredicates if skips_locked => ReadRule::FreshSnapshot,
            ReadRule::TrackedSnapshot if skips_locked => ReadRule::Snapshot,
            rule => rule,
        }
    }

    /// Whether a look-up is to return a `row`, whose `value` may be newer than its `entry`.
    fn is_still_found(
        &self,
        call: &mut Call,
        entry: &TableKey,
        row: &TableKey,
        value: &[u8],
    ) -> Result<bool> {
        let is_own = call.state.rows.write_count() > 0
            && {
                let guard = call.pin();
                let newest =
                    row.table.rows.find(row.key, &guard).and_then(|record| record.newest());
                newest.is_some_and(|it| matches!(it.stamp(), Stamp::Uncommitted { writer, .. } if writer == call.slot.id))
            };
        if !is_own && self.lock.is_none() {
            return Ok(true);
        }
        // The transaction holds the row, which keeps its entries as they are.
        let mut owner = Value::default();
        if call.read(entry, View::Newest, &mut owner)? && *owner == *row.key {
            return Ok(true);
        }
        // The scan will meet an entry that its own transaction has written, but not another's.
        let moved_to =
            (!is_own).then(|| foreign::run_as_predicate(|| Entry::of(entry.table, row, value)));
        Ok(moved_to.flatten().transpose()?.is_some_and(|entry| self.entries.contains(&entry.key)))
    }

    pub fn row(&self) -> Row<'_> {
        self.row.as_ref().expect("a row was just fetched").row(0)
    }
}

impl Drop for Fetch {
    fn drop(&mut self) {
        self.row.take().into_iter().for_each(Buffer::recycle);
    }
}

impl Transaction {
    /// A scan whose first row, from either end, is locked and is at that end of the table.
    pub fn scan_to_pop(&self, table: &Arc<Table>) -> Scan<'_> {
        let mut scan = self.scan(table, Span::default(), None);
        scan.change_fetch(|fetch| {
            fetch.lock = Some(RowLock::FOR_UPDATE);
            fetch.starts_over = true;
        });
        scan
    }
}

impl Scan<'_> {
    /// How it locks its rows, beyond what its level does.
    pub fn row_lock(&self) -> Option<RowLock> {
        self.state.fetch.as_ref()?.lock
    }

    /// Makes it lock each of its remaining rows.
    pub fn lock_rows(&mut self, lock: RowLock) {
        if matches!(self.owner, Owner::Owned(_))
            && !matches!(self.state.method, Method::Finished)
            && self.row_lock().is_none()
            && let Err(error) = self.own_a_writer()
        {
            return self.end_with(Some(error));
        }
        self.change_fetch(|fetch| fetch.lock = Some(lock));
    }

    /// Makes a new scan take its span as one of the index's entries, and return their rows.
    pub fn through(&mut self, index: &Index) {
        let entries = self.state.remaining.clone();
        self.change_fetch(|fetch| (fetch.index, fetch.entries) = (Some(index.clone()), entries));
    }

    /// A scan's own transaction is read-only, and so cannot lock. This gives it one that can.
    fn own_a_writer(&mut self) -> Result<()> {
        let (table, writer) = (self.table()?, self.owner.handle().begin_another()?);
        self.state.origin = writer.handle.call(|call| Ok(call.state.rows.keep_table(&table)))?;
        self.owner = Owner::Owned(writer);
        Ok(())
    }

    fn change_fetch(&mut self, change: impl FnOnce(&mut Fetch)) {
        if !matches!(self.state.method, Method::Finished) {
            change(self.state.fetch.get_or_insert_default());
            let mut rows = self.state.buffer.take();
            let handle = self.owner.handle();
            if let Err(error) = self.state.restart(handle, rows.as_deref_mut(), Waiting::Refused) {
                self.state.fail_to_start(handle, error);
            }
        }
    }
}

impl ScanState {
    /// The mode of the locks with which a scan protects the keys that it passes.
    #[inline]
    pub(super) fn lock_mode(&self) -> LockMode {
        self.fetch.as_ref().and_then(|fetch| fetch.lock).map_or(LockMode::Shared, |lock| lock.mode)
    }

    /// Goes on from what a search has `found`, until there is a row to return or none is left. It
    /// fetches each candidate's row, and follows the table to another generation.
    #[inline(never)]
    pub(super) fn complete_search(
        &mut self,
        handle: &Handle,
        direction: Direction,
        rows: &mut Buffer,
        mut found: Result<bool>,
    ) -> Result<bool> {
        loop {
            let fetched = match found {
                Ok(true) if self.fetch.is_some() => {
                    let candidate = rows.row(self.position - 1);
                    let fetched = handle.call(|call| {
                        let before = call.lock_point();
                        let fetched = self.fetch_row(call, candidate);
                        fetched.inspect_err(|error| call.release_if_interrupted(error, &before))
                    });
                    fetched.inspect_err(|error| match handle.is_interrupted_by(error) {
                        true => self.put_back_row(rows),
                        false => self.position -= 1,
                    })
                }
                Ok(has_row) => return Ok(has_row),
                Err(error) => Err(error),
            };
            let starts_over = self.fetch.as_ref().is_some_and(|fetch| fetch.starts_over);
            let must_restart = match fetched {
                Ok(Fetched::Row) => return Ok(true),
                Ok(Fetched::Gone) => starts_over,
                Ok(Fetched::Locked) => false,
                Err(error) if may_have_moved(&error) => true,
                Err(error) => return Err(error),
            };
            if must_restart {
                let restarted = self.restart(handle, Some(rows), Waiting::Allowed);
                starts_over.then(|| self.remaining = Span::default());
                restarted?;
            }
            found = self.search(handle, direction, rows);
        }
    }

    fn fetch_row(&mut self, call: &mut Call, candidate: Row) -> Result<Fetched> {
        let fetch = self.fetch.as_mut().expect("the caller has checked");
        let table = &Arc::clone(call.state.rows.table(fetch.table));
        let key = if fetch.index.is_some() { candidate.value } else { candidate.key };
        let (row, before, mut value) =
            (&TableKey { table, key }, call.lock_point(), Value::default());
        let mut is_wanted = match (fetch.lock, self.method) {
            (Some(RowLock { mode, skips_locked }), _) => {
                if skips_locked && !call.lock_row_if_free(row, mode)? {
                    return Ok(Fetched::Locked);
                }
                call.get_locked(row, mode, &mut value)?
            }
            (None, Method::Unlocked(view) | Method::Tracked(view, _)) => {
                call.track(Read::Key(table.id, key))?;
                call.read(row, view, &mut value)?
            }
            (None, _) => call.get_locked(row, LockMode::Shared, &mut value)?,
        };
        if is_wanted && fetch.index.is_some() {
            let index = Arc::clone(call.state.rows.table(self.table));
            is_wanted = fetch.is_still_found(
                call,
                &TableKey { table: &index, key: candidate.key },
                row,
                &value,
            )?;
        } else if is_wanted && fetch.lock.is_some() {
            is_wanted = self.predicate.as_ref().is_none_or(|it| it.matches(key, &value));
        }
        if !is_wanted {
            call.release_early(&before, call.pin());
            return Ok(Fetched::Gone);
        }
        let fetched = fetch.row.get_or_insert_with(Buffer::reuse);
        fetched.clear();
        fetched.push_value(key, &value);
        self.chunks.clear();
        Ok(Fetched::Row)
    }
}
