//! Lazy scans, from either end.
//!
//! Between calls a scan holds keys and copies, never a pointer into the engine. `remaining` is what
//! neither end has passed. One end at a time reads some of it into a buffer, leaving `unread`.
//!
//! ```text
//!   passed by next()   |   in the buffer   |      unread       |   passed by next_back()
//!                      |<------------- remaining ------------->|
//! ```
//!
//! The buffer is thrown away when the scan turns round, when its transaction ends, rolls back or
//! writes a key in it, or when another transaction needs a key that the scan has locked ahead of its
//! caller.

mod buffer;
mod count;
mod dead_rows;
mod fetch;
mod file_cursor;
mod locked;
mod locked_batch;
mod own_writes;
mod owned;
mod read_ahead;
mod resume;
mod start;
mod unlocked;

use std::ops::Bound;
use std::sync::Arc;
use std::time::Instant;

use pentimento_base::{Direction, Error, Result, Span, TableId, Timestamp, events};
use pentimento_isolation::detector::Read;
use pentimento_isolation::locks::{LockerId, ScanPosition};
use pentimento_isolation::{LockMode, Predicate};

use self::buffer::{Buffer, Row};
use self::dead_rows::DeadRun;
use self::fetch::Fetch;
pub use self::fetch::RowLock;
use self::file_cursor::FileCursor;
use self::locked::ScanLock;
use self::owned::Chunks;
pub use self::owned::LentRow;
use self::read_ahead::ReadAhead;
use self::start::Waiting;
use crate::memory::{BatchSize, Table, TableIndex};
use crate::pause::{self, PausePoint};
use crate::snapshots::View;
use crate::transaction::{Call, Handle, Transaction};

/// A caller that writes just ahead of its scan would waste every batch.
const SINGLE_STEPS_AFTER_WASTE: u8 = 4;

/// A scan of one table.
pub struct Scan<'tx> {
    owner: Owner<'tx>,
    state: ScanState,
}

enum Owner<'tx> {
    Borrowed(&'tx Handle),
    Detached(Handle),
    Owned(Transaction),
}

impl Owner<'_> {
    #[inline]
    fn handle(&self) -> &Handle {
        match self {
            Self::Borrowed(handle) => handle,
            Self::Detached(handle) => handle,
            Self::Owned(transaction) => &transaction.handle,
        }
    }
}

/// How a scan reads.
#[derive(Clone, Copy, Default)]
enum Method {
    /// It has ended, or failed.
    #[default]
    Finished,
    /// A task's scan that could not choose its table without waiting, and does so at its next step.
    Unstarted,
    Unlocked(View),
    /// As `Unlocked`, telling the detector what it has passed.
    Tracked(View, TableId),
    Locked,
}

#[derive(Default)]
struct ScanState {
    method: Method,
    /// What went wrong while the scan was made.
    failure: Option<Error>,
    /// The table as its caller's handle has it, and the generation or index that the scan reads.
    origin: TableIndex,
    table: TableIndex,
    /// The table itself, while the scan has never started and so has no `origin`.
    unstarted_on: Option<Arc<Table>>,
    /// `Some` if what the scan reads only tells it which rows to lock or look up.
    fetch: Option<Box<Fetch>>,
    predicate: Option<Predicate>,
    deadline: Option<Instant>,
    /// The slot that holds the scan's own snapshot, if it has one.
    snapshot_slot: Option<LockerId>,
    /// The keys that neither end has passed, and those of them that are not in the buffer.
    remaining: Span,
    unread: Span,
    direction: Direction,
    read_ahead: ReadAhead,
    batch: BatchSize,
    buffer: Option<Box<Buffer>>,
    chunks: Chunks,
    /// How many rows of the buffer were looked at.
    position: usize,
    /// How many of them need no predicate, tracking or look at the clock to be handed out.
    plain_rows: usize,
    /// How many rows ahead of a locking scan are on their way to the cache.
    prefetched_rows: usize,
    /// Up to which row of the buffer the hash index has been prefetched, for the caller's writes.
    prefetched_keys: usize,
    /// The transaction's changes and the engine's status when the buffer was filled.
    filled_at: Option<(i64, u64)>,
    /// The length of the transaction's undo log at that time.
    filled_after_writes: usize,
    file_cursor: Option<Box<FileCursor>>,
    /// Whether to look for a known run of dead rows before the next batch.
    may_skip: bool,
    dead_run: Option<Box<DeadRun>>,
    /// If the buffer's rows are locked ahead of the caller, what counts them out.
    locked_ahead: Option<ScanPosition>,
    /// This outlasts a `rewind`, after which the scan otherwise looks new.
    has_asked_for_update_lock: bool,
    /// Zero if a locking scan's last read was a batch. Otherwise one more than the number of rows
    /// that it must still take one at a time, because a batch went to waste.
    single_steps: u8,
    /// How many keys a locking scan with a predicate has passed since its last row.
    rows_since_match: usize,
    /// The range locks of each end, by direction.
    locks: [Option<Box<ScanLock>>; 2],
}

impl Transaction {
    /// Scans the rows of `span` that match `predicate`, if there is one.
    #[inline]
    pub fn scan(&self, table: &Arc<Table>, span: Span, predicate: Option<Predicate>) -> Scan<'_> {
        Scan::start(Owner::Borrowed(&self.handle), table, span, predicate)
    }

    /// As [`scan`](Self::scan), ending the transaction when the scan is dropped.
    pub fn into_scan(
        self,
        table: &Arc<Table>,
        span: Span,
        predicate: Option<Predicate>,
    ) -> Scan<'static> {
        Scan::start(Owner::Owned(self), table, span, predicate)
    }
}

impl<'tx> Scan<'tx> {
    #[inline]
    fn start(
        owner: Owner<'tx>,
        table: &Arc<Table>,
        remaining: Span,
        predicate: Option<Predicate>,
    ) -> Self {
        let mut scan =
            Self { owner, state: ScanState { remaining, predicate, ..ScanState::default() } };
        let started = scan.owner.handle().call(|call| scan.state.start(call, table));
        if let Err(error) = started {
            scan.state.unstarted_on = Some(Arc::clone(table));
            scan.state.fail_to_start(scan.owner.handle(), error);
        }
        scan
    }

    /// Frees the scan from its borrow. Once its transaction has ended it yields `IllegalState`.
    pub fn detach(mut self) -> Scan<'static> {
        let placeholder = Owner::Detached(self.owner.handle().clone());
        let owner = match std::mem::replace(&mut self.owner, placeholder) {
            Owner::Borrowed(handle) => Owner::Detached(handle.clone()),
            Owner::Detached(handle) => Owner::Detached(handle),
            Owner::Owned(transaction) => Owner::Owned(transaction),
        };
        Scan { owner, state: std::mem::take(&mut self.state) }
    }

    /// The next row from one end.
    #[inline(always)]
    pub fn next_row(&mut self, direction: Direction) -> Result<Option<LentRow<'_>>> {
        self.state.advance(self.owner.handle(), direction)
    }

    /// The next row from one end, if it was read ahead and can be had with no call.
    #[inline(always)]
    pub fn next_buffered_row(&mut self, direction: Direction) -> Option<LentRow<'_>> {
        let state = &mut self.state;
        state.try_advance(self.owner.handle(), direction).then_some(())?;
        Some(state.chunks.lend(state.buffer.as_ref()?.row(state.position - 1)))
    }

    /// Its table.
    pub fn table(&self) -> Result<Arc<Table>> {
        self.owner.handle().inspect(|call| self.state.origin_table(call))
    }

    /// Its transaction, as [`Transaction::as_guest`] gives it.
    pub fn transaction(&self) -> Transaction {
        self.owner.handle().as_guest()
    }

    /// Ends the scan. If there is an `error`, it is the one item that is left.
    pub fn end_with(&mut self, error: Option<Error>) {
        self.state.finish(self.owner.handle());
        self.state.failure = error;
    }

    /// Makes the transaction's commit fail with `error`, which the caller was not given.
    pub fn fail_commit_with(&self, error: Error) {
        let shown = error.clone();
        // A scan that owns its transaction has no commit, so this is all that tells of the error.
        events::defer(move || tracing::warn!(error = ?shown, "a scan's error was discarded"));
        self.owner.handle().fail_commit_with(error);
        events::flush();
    }
}

impl Drop for Scan<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.state.buffer.is_some() {
            self.state.read_ahead.stop(self.state.position);
        }
        self.state.finish(self.owner.handle());
    }
}

impl ScanState {
    /// The snapshot that it reads, or `Timestamp::MAX` if it reads the latest rows.
    #[inline]
    fn snapshot(&self) -> Timestamp {
        match self.method {
            Method::Unlocked(view) | Method::Tracked(view, _) => view.snapshot(),
            _ => Timestamp::MAX,
        }
    }

    /// Whether the rows read ahead can be handed out without a call on the transaction.
    #[inline]
    fn is_fresh(&self, handle: &Handle, direction: Direction) -> bool {
        self.is_unchanged(handle, direction)
            && self.deadline.is_none_or(|deadline| Instant::now() < deadline)
    }

    #[inline(always)]
    fn is_unchanged(&self, handle: &Handle, direction: Direction) -> bool {
        self.direction == direction
            && handle.engine().process.is_current()
            && self.filled_at == Some((handle.slot().changes.get(), handle.engine().status()))
    }

    /// Tells the lock manager that the caller gets another row of the buffer, if that matters.
    /// Returns false if the lock on that row has been given back.
    #[inline(always)]
    fn may_hand_out(&self) -> bool {
        self.locked_ahead.as_ref().is_none_or(ScanPosition::advance)
    }

    #[inline(always)]
    fn try_advance(&mut self, handle: &Handle, direction: Direction) -> bool {
        let has_row = self.position < self.plain_rows
            && self.is_unchanged(handle, direction)
            && self.may_hand_out();
        has_row.then(|| self.position += 1).is_some()
    }

    #[inline(always)]
    fn advance(&mut self, handle: &Handle, direction: Direction) -> Result<Option<LentRow<'_>>> {
        if !self.try_advance(handle, direction) {
            let found = self.find_next(handle, direction);
            if !matches!(found, Ok(true)) {
                match &found {
                    Err(error) if handle.is_interrupted_by(error) => self.rewind(),
                    _ => self.finish(handle),
                }
                return found.map(|_| None);
            }
            if let Some(fetch) = &self.fetch {
                return Ok(Some(self.chunks.lend(fetch.row())));
            }
        }
        let Some(buffer) = &self.buffer else { return Ok(None) };
        Ok(Some(self.chunks.lend(buffer.row(self.position - 1))))
    }

    fn find_next(&mut self, handle: &Handle, direction: Direction) -> Result<bool> {
        match self.method {
            Method::Finished => return self.failure.take().map_or(Ok(false), Err),
            Method::Unstarted => self.restart(handle, None, Waiting::Allowed)?,
            _ => {}
        }
        let mut buffer = self.buffer.take().unwrap_or_else(Buffer::reuse);
        let mut found = self.search(handle, direction, &mut buffer);
        if self.fetch.is_some() || found.is_err() {
            found = self.complete_search(handle, direction, &mut buffer, found);
        }
        let is_plain = matches!(self.method, Method::Unlocked(_) | Method::Locked)
            && self.predicate.is_none()
            && self.fetch.is_none()
            && self.deadline.is_none();
        self.plain_rows = if is_plain { buffer.len() } else { 0 };
        self.buffer = Some(buffer);
        found
    }

    /// Moves `position` past the next row to return, refilling `rows` as often as that takes.
    /// Returns false at the end of the scan.
    fn search(&mut self, handle: &Handle, direction: Direction, rows: &mut Buffer) -> Result<bool> {
        let has_row = self.position < rows.len();
        let is_fresh = self.is_fresh(handle, direction)
            || self.outlasts_own_writes(handle, direction, rows)?;
        if !is_fresh || (has_row && !self.may_hand_out()) {
            if let Some(last) = self.position.checked_sub(1) {
                self.remaining.skip_through(rows.row(last).key, self.direction);
            }
            // The cursor of a locking scan's single step is never ahead of its caller.
            let was_step = matches!(self.method, Method::Locked) && self.single_steps > 0;
            let is_start = direction != self.direction || self.filled_at.is_none();
            if is_start || !was_step {
                self.file_cursor = None;
            }
            if self.filled_at.is_some() {
                self.single_steps = SINGLE_STEPS_AFTER_WASTE;
            }
            (self.direction, self.may_skip, self.dead_run) = (direction, is_start, None);
            self.read_ahead.restart();
            self.refill(handle, rows)?;
        }
        loop {
            while self.position < rows.len() {
                let Row { key, value, .. } = rows.row(self.position);
                self.position += 1;
                let predicate =
                    self.predicate.as_ref().filter(|_| !matches!(self.method, Method::Locked));
                if predicate.is_none_or(|predicate| predicate.matches(key, value)) {
                    return self.track_up_to(handle, Some(key)).map(|()| true);
                }
            }
            if self.unread.is_empty() {
                return self.track_up_to(handle, None).map(|()| false);
            }
            if matches!(self.method, Method::Tracked(..)) {
                self.track(handle, &self.passed_by_batch(), None)?;
            }
            std::mem::swap(&mut self.remaining, &mut self.unread);
            self.refill(handle, rows)?;
        }
    }

    /// `remaining` already leaves out the buffer's rows, so they must not count if this is refused.
    #[inline(always)]
    fn refill(&mut self, handle: &Handle, rows: &mut Buffer) -> Result<()> {
        handle.call(|call| self.fill(call, rows)).inspect_err(|_| self.position = 0)
    }

    fn fill(&mut self, call: &mut Call, rows: &mut Buffer) -> Result<()> {
        rows.clear();
        self.chunks.clear();
        self.prefetched_keys = 0;
        let used_rows = std::mem::take(&mut self.position);
        let is_first =
            self.filled_at.replace((call.slot.changes.get(), call.engine.status())).is_none();
        (self.locked_ahead, self.filled_after_writes) = (None, call.state.rows.write_count());
        let table = call.state.rows.table(self.table);
        call.check_table_at(table, self.snapshot())?;
        if self.remaining.is_empty() {
            self.unread = Span::empty();
            return Ok(());
        }
        let is_shared =
            matches!(self.method, Method::Locked) && self.lock_mode() == LockMode::Shared;
        if is_shared && is_first && !self.has_asked_for_update_lock {
            call.lock_scan_for_update_if_wanted(self.table, &self.remaining, self.direction)?;
            self.has_asked_for_update_lock = true;
        }
        if std::mem::take(&mut self.may_skip) && self.skip_empty_spans(call)? {
            return Ok(());
        }
        self.batch = match self.method {
            // A dirty read shows the row as it is when asked for.
            Method::Unlocked(View::Newest) => BatchSize { rows: 1, lookahead: 0 },
            _ => self.read_ahead.next_batch(used_rows),
        };
        let table = call.state.rows.table(self.table);
        match self.method {
            Method::Unlocked(view) | Method::Tracked(view, _) => {
                self.read_batch(call, table, view, rows)?
            }
            _ => {
                // The slot keeps its clone, as every thread would otherwise write the table's count.
                let kept = call.state.scanned_table.take().filter(|it| Arc::ptr_eq(it, table));
                let table = kept.unwrap_or_else(|| Arc::clone(table));
                self.read_with_locks(call, &table, rows)?;
                call.state.scanned_table = Some(table);
            }
        }
        if call.dead_rows.get() > 0 || self.dead_run.is_some() {
            self.note_dead_rows(call, rows.len() > 0)?;
        }
        call.renew_lock_timeout();
        Ok(())
    }

    /// The keys that are `remaining`, but no longer `unread`.
    fn passed_by_batch(&self) -> Span {
        let mut passed = self.remaining.clone();
        passed.stop_before(&self.unread, self.direction);
        passed
    }

    /// Tells the detector that the scan returns `key`, or has run to its end.
    fn track_up_to(&mut self, handle: &Handle, key: Option<&[u8]>) -> Result<()> {
        if let Method::Tracked(..) = self.method {
            let stop = key.map_or(Bound::Unbounded, Bound::Included);
            self.track(handle, &self.remaining.up_to(stop, self.direction), key)?;
            key.inspect(|key| self.remaining.skip_through(key, self.direction));
        }
        Ok(())
    }

    /// Adds the keys that the scan has `passed` to the read set. With a predicate, the `returned`
    /// row counts as read whatever it is changed to.
    fn track(&self, handle: &Handle, passed: &Span, returned: Option<&[u8]>) -> Result<()> {
        let Method::Tracked(_, table) = self.method else { return Ok(()) };
        handle.call(|call| {
            pause::reach(PausePoint::ScanBeforeProtecting);
            match &self.predicate {
                _ if passed.is_empty() => {}
                None => call.track(Read::Span(table, passed))?,
                Some(predicate) => {
                    call.track(Read::Matching(table, passed, predicate))?;
                    returned.map_or(Ok(()), |key| call.track(Read::Key(table, key)))?;
                }
            }
            pause::reach(PausePoint::ScanAfterProtecting);
            Ok(())
        })
    }
}
