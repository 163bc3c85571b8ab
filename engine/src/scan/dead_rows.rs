//! Passing long runs of *dead* rows: those that are deleted, or that the reader cannot see.
//!
//! A scan that has met such a run searches it to its end, and records its span with the table's
//! locks. Later scans pass the span with one look-up. So a queue whose head is always behind more
//! tombstones costs the same at every pop, whatever keeps those tombstones from being removed.
//!
//! The search reads the newest versions and not the reader's, so that others can use its result.

use std::ops::Bound;
use std::sync::Arc;

use pentimento_base::{Direction, KeyBuf, Result, Span, Timestamp, error};
use pentimento_isolation::ReadRule;
use pentimento_isolation::locks::{Finding, Reader, Writer};
use pentimento_storage::{AccessPattern, Storage, StoredRow};

use super::file_cursor::FileCursor;
use super::{Method, ScanState};
use crate::memory::{BatchSize, Record, Table};
use crate::slots::TxState;
use crate::snapshots::View;
use crate::transaction::{Call, Lookup};

/// One search ends after this many rows, so that the scan's call does not last too long.
const ROWS_PER_SEARCH: usize = 4096;

/// The dead rows that a scan has passed since its last row.
pub(super) struct DeadRun {
    /// What remained of the scan when the run began.
    remaining: Span,
    rows: usize,
}

/// What a search makes of one key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    /// It has a row for the reader, or may soon.
    Alive,
    /// It has had no row since this commit.
    DeadSince(Timestamp),
    /// It has none for this transaction alone.
    DeadToReader,
    /// Memory has no version of it, so the files decide for everybody.
    NotInMemory,
    /// Memory has no version that the reader sees, so the files decide for the reader alone.
    UnseenInMemory,
}

impl ScanState {
    fn reader(&self, call: &Call) -> Reader {
        Reader { locker: call.slot.id, snapshot: self.snapshot() }
    }

    /// Leaves out of `unread` the known empty spans that `remaining` starts with, and locks them if
    /// the level locks gaps. Returns false if there are none.
    #[inline]
    pub(super) fn skip_empty_spans(&mut self, call: &mut Call) -> Result<bool> {
        let table = call.state.rows.table(self.table);
        if table.locks.has_empty_spans() { self.skip(call, &Arc::clone(table)) } else { Ok(false) }
    }

    #[inline(never)]
    fn skip(&mut self, call: &mut Call, table: &Arc<Table>) -> Result<bool> {
        let has_predicate = self.predicate.is_some();
        let mut range = None;
        if matches!(self.method, Method::Locked)
            && call.state.settings.rule == ReadRule::LockPredicates
        {
            call.prepare_to_lock();
            range = Some(self.scan_lock(call, table)?.range);
        }
        self.unread.clone_from(&self.remaining);
        let (reader, mut ranges) = (self.reader(call), table.locks.grow());
        let horizon = &call.state.garbage.horizon;
        let spans = ranges.skip_empty(&mut self.unread, self.direction, reader, horizon);
        if spans == 0 {
            return Ok(false);
        }
        let passed = self.passed_by_batch();
        if let Some(range) = range {
            // Single steps know how to wait, for a range lock or for a drop of the table.
            let must_wait = match has_predicate {
                true => table.has_drop_pending(),
                false => ranges.obstacle(&passed, reader.locker, self.lock_mode()).is_some(),
            };
            if must_wait {
                return Ok(false);
            }
            ranges.cover(range, &passed);
        }
        drop(ranges);
        if range.is_some() && has_predicate {
            self.scan_lock(call, table)?.passed.cover(&passed);
            call.wait_for_pending_drop(table)?;
        }
        // With a later horizon, the next scan may be able to join the spans.
        if spans > 2 {
            call.worker().refresh_horizon(None, &mut call.state.garbage);
        }
        (self.file_cursor, self.dead_run) = (None, None);
        call.check_table_at(table, reader.snapshot).map(|()| true)
    }

    /// Counts the dead rows that the last batch began with, and records their run if it is long.
    #[inline(never)]
    pub(super) fn note_dead_rows(&mut self, call: &mut Call, has_found_row: bool) -> Result<()> {
        let (rows, long_run_rows) = (call.dead_rows.get(), call.engine.options.long_run_rows);
        call.state.garbage.is_in_the_way = true;
        if has_found_row && self.dead_run.is_none() && rows < long_run_rows {
            return Ok(());
        }
        let begin = || Box::new(DeadRun { remaining: self.remaining.clone(), rows: 0 });
        let mut run = self.dead_run.take().unwrap_or_else(begin);
        run.rows += rows;
        if run.rows >= long_run_rows {
            let table = &Arc::clone(call.state.rows.table(self.table));
            let reader = self.reader(call);
            Search { call, table, reader, direction: self.direction }.run(run.remaining)?;
            self.may_skip = !has_found_row;
        } else if !has_found_row {
            self.dead_run = Some(run);
        }
        Ok(())
    }
}

impl Call<'_> {
    /// Takes out of `unread` the run of dead rows that it starts with, and records that run. This is
    /// for a reader at `snapshot` whose protection covers the run already.
    pub(super) fn pass_dead_run(
        &mut self,
        table: &Arc<Table>,
        unread: &mut Span,
        snapshot: Timestamp,
    ) -> Result<()> {
        let (reader, direction) = (Reader { locker: self.slot.id, snapshot }, Direction::Forward);
        Search { call: self, table, reader, direction }.run(unread.clone())?;
        table.locks.grow().skip_empty(unread, direction, reader, &self.state.garbage.horizon);
        Ok(())
    }
}

/// A search for the end of a run of dead rows.
struct Search<'s, 'c> {
    call: &'s mut Call<'c>,
    table: &'s Arc<Table>,
    reader: Reader,
    direction: Direction,
}

/// The dead keys that a search has passed.
#[derive(Default)]
struct Passed {
    long_run_rows: usize,
    last_key: Option<KeyBuf>,
    since: Timestamp,
    rows: usize,
    /// Set once one of them is dead to this reader alone. It counts the others that have followed.
    shared_after_own: Option<usize>,
    /// Set if the search stopped at a key that is dead too, but belongs in another span.
    has_more: bool,
}

impl Passed {
    /// Takes in the next key, or returns false if the span ends before it. The files have had their
    /// say in `verdict`.
    fn add(&mut self, key: &[u8], verdict: Verdict) -> bool {
        let verdict = match verdict {
            Verdict::NotInMemory => Verdict::DeadSince(Timestamp::ZERO),
            Verdict::UnseenInMemory => Verdict::DeadToReader,
            verdict => verdict,
        };
        // A long stretch that everybody can pass gets a span of its own.
        let starts_another = match (verdict, self.shared_after_own) {
            (Verdict::Alive, _) => return false,
            _ if self.rows == ROWS_PER_SEARCH => true,
            (Verdict::DeadToReader, None) => self.rows > self.long_run_rows / 2,
            (Verdict::DeadSince(_), Some(shared)) => shared >= 2 * self.long_run_rows,
            _ => false,
        };
        if starts_another {
            self.has_more = true;
            return false;
        }
        if let Verdict::DeadSince(commit) = verdict {
            self.since = self.since.max(commit);
            self.shared_after_own = self.shared_after_own.map(|shared| shared + 1);
        } else {
            self.shared_after_own = Some(0);
        }
        (self.last_key, self.rows) = (Some(KeyBuf::from_slice(key)), self.rows + 1);
        true
    }
}

impl Search<'_, '_> {
    /// Records the run with which `rest` starts, as one span or a few.
    fn run(&mut self, mut rest: Span) -> Result<()> {
        if self.call.engine.is_live() {
            return Ok(());
        }
        let mut rows = 0;
        while rows < ROWS_PER_SEARCH {
            let (horizon, mut ranges) = (&self.call.state.garbage.horizon, self.table.locks.grow());
            ranges.skip_empty(&mut rest, self.direction, self.reader, horizon);
            drop(ranges);
            let mut span = rest.clone();
            let claim = self.table.locks.claim(&mut span, self.direction, self.reader);
            let long_run_rows = self.call.engine.options.long_run_rows;
            let mut passed = Passed { long_run_rows, ..Passed::default() };
            let reached_end = !span.is_empty() && self.walk_without_waiting(&span, &mut passed)?;
            // A span that reaches a known one adjoins it. Any other ends at its last dead key, since
            // new rows tend to come just beyond that.
            let adjoins = reached_end && span != rest;
            match &passed.last_key {
                _ if adjoins => {}
                Some(key) => span = span.up_to(Bound::Included(key), self.direction),
                None => break,
            }
            let Passed { mut since, shared_after_own, has_more, .. } = passed;
            if shared_after_own.is_some() && self.reader.snapshot != Timestamp::MAX {
                since = self.reader.snapshot;
            }
            let owner = shared_after_own.map(|_| self.reader.locker);
            let TxState { rows: locked, tables_with_own_spans: tables, .. } = self.call.state;
            let table = owner.map(|_| locked.keep_table(self.table));
            tables.extend(table.filter(|table| tables.last() != Some(table)));
            rest.skip_past(&span, self.direction);
            claim.confirm(Finding { span, since, owner, rows: passed.rows });
            rows += passed.rows + long_run_rows;
            if !adjoins && !has_more {
                break;
            }
        }
        Ok(())
    }

    fn judge(&self, record: Record) -> Verdict {
        let Reader { locker, snapshot } = self.reader;
        let (writer, newest) = (record.writer(), record.newest());
        let commit = newest.and_then(|newest| newest.stamp().commit());
        // Only a transaction's one snapshot is sure never to see what others write from now on.
        let keeps_snapshot = self.call.state.settings.rule.keeps_snapshot();
        let seen = match (writer, newest) {
            (Writer::Nobody, None) => return Verdict::NotInMemory,
            (Writer::Nobody, Some(newest)) if commit.is_some_and(|it| it <= snapshot) => {
                return commit
                    .filter(|_| newest.is_tombstone())
                    .map_or(Verdict::Alive, Verdict::DeadSince);
            }
            _ if keeps_snapshot => {
                self.call.engine.snapshots.visible(record, View::At(snapshot, locker))
            }
            // A later scan of this transaction may have a later snapshot.
            (Writer::Holder(holder), _) if holder == locker && commit <= Some(snapshot) => newest,
            _ => return Verdict::Alive,
        };
        match seen {
            Some(version) if version.is_tombstone() => Verdict::DeadToReader,
            Some(_) => Verdict::Alive,
            None => Verdict::UnseenInMemory,
        }
    }

    /// Completes what memory said of a key, given its newest version in the files.
    fn judge_stored(
        &self,
        storage: &Storage,
        row: StoredRow,
        of_memory: Verdict,
    ) -> Result<Verdict> {
        let snapshot = self.reader.snapshot;
        Ok(match of_memory {
            Verdict::Alive | Verdict::DeadSince(_) | Verdict::DeadToReader => of_memory,
            _ if row.commit > snapshot => {
                let keeps_snapshot = self.call.state.settings.rule.keeps_snapshot();
                let has_row = || -> Result<_> {
                    let seen = storage.files().get(self.table.id, row.key, snapshot)?;
                    Ok(seen.is_some_and(|version| version.value.is_some()))
                };
                if !keeps_snapshot || has_row()? { Verdict::Alive } else { Verdict::DeadToReader }
            }
            _ if row.value.is_some() => Verdict::Alive,
            Verdict::NotInMemory => Verdict::DeadSince(row.commit),
            Verdict::UnseenInMemory => Verdict::DeadToReader,
        })
    }

    /// A task's search ends where it would have to read a file. The scan reads on by itself.
    fn walk_without_waiting(&mut self, span: &Span, passed: &mut Passed) -> Result<bool> {
        let Self { table, reader, direction, .. } = *self;
        let walked = self.call.trying(|call| {
            let search = Search { call, table, reader, direction };
            search.call.with_files(AccessPattern::Scan, || search.walk(span.clone(), passed))
        });
        walked.or_else(|error| if error::is_interruption(&error) { Ok(false) } else { Err(error) })
    }

    /// Adds the keys of `unread` to `passed`, for as long as it takes them. Returns whether it took
    /// them all.
    fn walk(&self, mut unread: Span, passed: &mut Passed) -> Result<bool> {
        let (call, direction) = (&*self.call, self.direction);
        let (mut in_memory, mut cursor) = (Vec::<(KeyBuf, Verdict)>::new(), None);
        while !unread.is_empty() {
            let start = unread.clone();
            let search = |_| -> Option<()> {
                in_memory.clear();
                unread.clone_from(&start);
                self.table.rows.read(
                    &mut unread,
                    direction,
                    BatchSize::WHOLE_LEAF,
                    0,
                    &call.pin(),
                    |record| {
                        if in_memory.last().is_none_or(|(_, verdict)| *verdict != Verdict::Alive) {
                            in_memory.push((KeyBuf::from_slice(record.key()), self.judge(record)));
                        }
                    },
                );
                None
            };
            let Lookup::TryFiles(storage) = call.search_memory(self.table, search) else {
                if in_memory.iter().all(|(key, verdict)| passed.add(key, *verdict)) {
                    continue;
                }
                return Ok(false);
            };

            let (table, latest) = (self.table.id, Timestamp::MAX);
            let files =
                &mut FileCursor::seek(&mut cursor, storage, table, &start, direction, latest)?.rows;
            let mut in_memory = in_memory.iter().peekable();
            loop {
                let stored = files.current().filter(|row| !unread.contains(row.key));
                let comes_first = |(key, _): &&(KeyBuf, _)| {
                    stored.is_none_or(|row| !direction.precedes(row.key, key))
                };
                let (key, verdict) = match (in_memory.next_if(comes_first), stored) {
                    (Some((key, verdict)), _) => (&key[..], *verdict),
                    (None, Some(row)) => (row.key, Verdict::NotInMemory),
                    (None, None) => break,
                };
                let stored = stored.filter(|row| row.key == key);
                let verdict =
                    stored.map_or(Ok(verdict), |row| self.judge_stored(storage, row, verdict))?;
                if !passed.add(key, verdict) {
                    return Ok(false);
                }
                if stored.is_some() {
                    files.advance()?;
                }
            }
        }
        Ok(true)
    }
}
