//! One step of a scan that takes locks. `locked_batch.rs` takes many rows at once, if all are free.
//!
//! A step finds the next key that may hold a row, locks what the level asks for, and reads the key:
//!
//! | Level | `ReadRule` | Locks |
//! |---|---|---|
//! | `RepeatableRead` | `LockRows` | the row, if it is returned |
//! | `Serializable` | `LockPredicates` | the keys passed, gaps too, by growing one shared range lock |
//! | the same, with a predicate | `LockPredicates` | the keys passed, by a predicate lock, and the row if it matches |
//!
//! A predicate lock blocks only later writes whose new value matches. It neither waits for existing
//! uncommitted writes, nor stops a matching row from being changed so that it no longer matches.
//! That is why matching rows are locked too.
//!
//! A writer that waits for predicate locks *announces* its key and value, so that new scans which
//! match it queue behind it.
//!
//! At `Serializable`, `for_update` makes the range and row locks exclusive. At the other levels
//! such a scan does not come here (`fetch.rs`). A scan can advance from both ends of its range, and
//! has a range or predicate lock for each end.
//!
//! # Invariants
//!
//! 1. A step locks no further than the next key that it finds, whatever it prefetches. Only a step
//!    that has to be repeated may leave the lock a little beyond the row that is returned.
//! 2. At `Serializable`, a key is read only under the scan's lock or the row's own, and the scan's
//!    lock covers it before the step ends. So no row that the scan would have returned can
//!    appear behind it.

use std::ops::Bound;
use std::sync::Arc;

use pentimento_base::sync::Backoff;
use pentimento_base::{KeyBuf, Result, Span, Timestamp};
use pentimento_isolation::locks::{RangeId, RangeKind};
use pentimento_isolation::{LockMode, Predicate, ReadRule};
use pentimento_storage::AccessPattern;

use super::ScanState;
use super::buffer::Buffer;
use super::file_cursor::FileCursor;
use crate::memory::{Residency, Table, TableKey};
use crate::pause::{self, PausePoint};
use crate::snapshots::View;
use crate::transaction::{Call, GrowingLock, Stop};
use crate::value::Value;

const PREFETCHED_ROWS: usize = 12;

/// The range or predicate lock that grows from one end of a scan.
pub(super) struct ScanLock {
    pub range: RangeId,
    /// For a predicate lock, the keys that the scan is done with. The lock shrinks back to these
    /// while the scan waits for a row.
    pub passed: Span,
}

impl ScanState {
    /// Its input is the span `self.remaining`, whose first row it puts in `rows`. Its output is the
    /// span `self.unread`, after that row, which the caller makes the next step's input. A step may
    /// find no row, and one that must be repeated gives back the whole span.
    pub(super) fn step_with_locks(
        &mut self,
        call: &mut Call,
        table: &Arc<Table>,
        rows: &mut Buffer,
    ) -> Result<()> {
        self.prefetch(call, table);
        self.unread.clone_from(&self.remaining);

        // The next key is in the files or in memory, whichever comes first. So memory is searched,
        // and locked, only up to the next key of the files.
        let residency = table.residency();
        let next_in_files = match &call.engine.storage {
            Some(storage) if residency.is(Residency::Partial) => {
                let Self { file_cursor, remaining, direction, .. } = self;
                let latest = Timestamp::MAX;
                // The cursor skips the files' tombstones, which a `Serializable` scan's lock then
                // grows over. To keep the step short, it skips at most `long_run_rows` of them,
                // and then returns the next one's key. `dead_rows` remembers such spans of
                // deleted keys for later scans.
                call.with_files(AccessPattern::Scan, || {
                    FileCursor::seek(file_cursor, storage, table.id, remaining, *direction, latest)?
                        .next_candidate(&call.dead_rows, call.engine.options.long_run_rows)
                })?
            }
            _ => None,
        };
        let limit = next_in_files.as_deref().map_or(Bound::Unbounded, Bound::Included);
        let next_in_memory =
            self.find_next_record(call, table, self.remaining.up_to(limit, self.direction))?;
        // The step may have waited for a transaction that has now dropped the table.
        call.check_table(table)?;

        // Between the two searches a row may have been checkpointed and evicted, so that both
        // missed it. That changes the files or the residency, and the step is then repeated, at
        // either level.
        let is_stale =
            |cursor: &FileCursor| call.engine.storage.iter().any(|it| !cursor.is_current(it));
        if table.residency() != residency || self.file_cursor.as_deref().is_some_and(is_stale) {
            self.file_cursor = None;
            return Ok(());
        }
        let Some(key) = next_in_memory.or(next_in_files) else {
            self.unread = Span::empty();
            return Ok(());
        };

        let (row, mut value) = (&TableKey { table, key: &key }, Value::default());
        let is_returned = match (call.state.settings.rule, self.predicate.clone()) {
            (ReadRule::LockRows, predicate) => {
                lock_if_wanted(call, row, LockMode::Shared, predicate.as_ref(), &mut value, || {})?
            }
            (_, Some(predicate)) => self.read_if_matching(call, row, &predicate, &mut value)?,
            // The range lock keeps other writers out, so the newest version is committed or ours.
            (_, None) => call.read(row, View::Newest, &mut value)?,
        };
        if is_returned {
            rows.push_value(&key, &value);
        }
        self.unread.skip_through(&key, self.direction);
        Ok(())
    }

    /// Prefetches the next few records, once the last few are used up, unless one row is all that
    /// the caller is expected to want.
    fn prefetch(&mut self, call: &Call, table: &Table) {
        if self.prefetched_rows == 0 && self.batch.rows > 1 && !cfg!(loom) {
            self.prefetched_rows =
                table.rows.prefetch(&self.remaining, self.direction, PREFETCHED_ROWS, &call.pin());
        }
        self.prefetched_rows = self.prefetched_rows.saturating_sub(1);
    }

    /// Finds the next key of `window` whose record has a row, or another's uncommitted write. At
    /// `Serializable` it grows the scan's lock up to and including that key, or over the whole
    /// window if there is none.
    fn find_next_record(
        &mut self,
        call: &mut Call,
        table: &Arc<Table>,
        window: Span,
    ) -> Result<Option<KeyBuf>> {
        pause::reach(PausePoint::ScanBeforeProtecting);
        if call.state.settings.rule == ReadRule::LockRows {
            let next = call.first_candidate(table, window, self.direction);
            pause::reach(PausePoint::ScanAfterProtecting);
            return Ok(next);
        }
        // Growing a predicate lock never waits, even for a transaction that has locked the whole
        // table to drop it. That transaction flags the table, and waits for the predicate locks
        // that it then finds. So the scan waits for a flagged table before growing, lest it delay
        // the drop, and again after, in case the drop has just looked and missed this lock. If the
        // drop did find this lock, the two deadlock, and one of them fails as in any deadlock.
        let has_predicate = self.predicate.is_some();
        let wait_for_drop = |call: &mut Call| {
            if has_predicate { call.wait_for_pending_drop(table) } else { Ok(()) }
        };
        wait_for_drop(call)?;
        // A predicate lock has no mode, as it conflicts with no lock that is already held.
        let (range, mode) =
            (self.scan_lock(call, table)?.range, (!has_predicate).then_some(self.lock_mode()));
        let lock = GrowingLock { range, mode, direction: self.direction, stop: Stop::AtFirstRow };
        let next = call.grow_range(table, lock, window)?;
        pause::reach(PausePoint::ScanAfterProtecting);
        wait_for_drop(call).map(|()| next)
    }

    /// The lock of the end that the scan is moving from, which the first step from that end opens.
    pub(super) fn scan_lock(
        &mut self,
        call: &mut Call,
        table: &Arc<Table>,
    ) -> Result<&mut ScanLock> {
        let mode = self.lock_mode();
        Ok(match &mut self.locks[self.direction as usize] {
            Some(lock) => lock,
            unopened => {
                let matching = self.predicate.clone().map(RangeKind::Matching);
                let kind = matching.unwrap_or(RangeKind::Keys(mode));
                let range = call.open_range(table, &self.remaining, kind)?;
                unopened.insert(Box::new(ScanLock { range, passed: Span::empty() }))
            }
        })
    }

    /// Reads a key that the predicate lock has just grown over, and locks the row if it matches.
    fn read_if_matching(
        &mut self,
        call: &mut Call,
        row: &TableKey,
        predicate: &Predicate,
        value: &mut Value,
    ) -> Result<bool> {
        let [before_key, through_key] = [Bound::Excluded(row.key), Bound::Included(row.key)]
            .map(|stop| self.remaining.up_to(stop, self.direction));
        let mode = self.lock_mode();
        let ScanLock { range, passed } = self.scan_lock(call, row.table)?;
        let mut is_returned = false;
        let has_waiting_writer = || row.table.locks.has_announced_match(row.key, predicate);
        if has_waiting_writer() || may_match(call, row, predicate, value)? {
            // The scan may have to wait for the row's holder. If the holder wrote the row again, it
            // would wait for the predicate lock, and the two would deadlock. So the lock lets go of
            // this key until the row is locked. If the table is dropped meanwhile, or the lock
            // cannot be had, the read fails. The key may then stay uncovered, as the scan has not
            // passed it.
            passed.cover(&before_key);
            call.engine.locks.shrink(&row.table.locks, *range, passed.clone());
            wait_behind_writers(call, row, has_waiting_writer)?;
            let cover_again = || row.table.locks.grow().cover(*range, &through_key);
            is_returned = lock_if_wanted(call, row, mode, Some(predicate), value, cover_again)?;
        }
        passed.cover(&through_key);
        Ok(is_returned)
    }
}

/// Waits behind the writers that have announced a matching value for the row, whom one new
/// predicate lock after another could otherwise starve. It does not wait if this transaction has a
/// lock on the row, or a range lock over it, since the writers may be waiting for that lock.
fn wait_behind_writers(
    call: &mut Call,
    row: &TableKey,
    has_waiting_writer: impl Fn() -> bool,
) -> Result<()> {
    let backoff = Backoff::new();
    while has_waiting_writer() && !call.holds_or_covers(row) {
        // This takes a turn in the row's queue, behind the writer, and keeps no lock. A writer that
        // gets the row tests its value again, and if newer predicate locks match, unlocks the row
        // and queues anew. Our turn may come just then, before it has written. Hence the loop.
        call.wait_at(row, LockMode::Shared, &[])?;
        backoff.snooze();
    }
    Ok(())
}

/// Reads a row under a lock, which is kept only if the row is present and matches. `once_locked`
/// runs before the lock can be released, so that the caller can protect the key without a gap.
fn lock_if_wanted(
    call: &mut Call,
    row: &TableKey,
    mode: LockMode,
    predicate: Option<&Predicate>,
    value: &mut Value,
    once_locked: impl FnOnce(),
) -> Result<bool> {
    let before = call.lock_point();
    let is_present = call.get_locked(row, mode, value)?;
    once_locked();
    let is_wanted = is_present && predicate.is_none_or(|it| it.matches(row.key, value));
    if !is_wanted {
        call.release_early(&before, call.pin());
    }
    Ok(is_wanted)
}

/// Whether the row's latest committed version matches, or any that its holder may yet commit. If
/// none does, the scan passes the row with no lock and no wait. That is safe because a writer adds
/// its version first and looks for predicate locks second, so it or the scan sees the other.
/// `value` is scratch space.
fn may_match(
    call: &mut Call,
    row: &TableKey,
    predicate: &Predicate,
    value: &mut Value,
) -> Result<bool> {
    // The values are copied out, because a user's predicate must not run while memory is pinned.
    let (guard, mut candidates, mut has_committed) = (call.pin(), Buffer::reuse(), false);
    for version in row.table.rows.find(row.key, &guard).into_iter().flat_map(|it| it.versions()) {
        if !version.is_tombstone() {
            candidates.push(&[], version.value());
        }
        has_committed = version.stamp().commit().is_some();
        if has_committed {
            break;
        }
    }
    drop(guard);
    let matches =
        (0..candidates.len()).any(|at| predicate.matches(row.key, candidates.row(at).value));
    candidates.recycle();
    if matches || has_committed {
        return Ok(matches);
    }
    // Memory has no committed version, so the latest one may be in the files.
    Ok(call.read_committed(row, value)? && predicate.matches(row.key, value))
}
