//! How a transaction ends: by commit or by rollback.
//!
//! When a commit starts, each of its writes is already an uncommitted version on its row's chain,
//! and it holds those rows' exclusive locks. Its state is in its *slot*, which other threads can read,
//! and which a later transaction reuses. It then:
//!
//! 1. **Prepares**: encodes the writes for the log, and gives their keys to the conflict detector.
//! 2. **Is ordered**: gets its commit timestamp, from the log if there is one, and stores that in
//!    its slot. The detector, if it tracks this transaction, may refuse it first.
//! 3. **Is published**: waits until the log has made it durable and moved the commit clock past it.
//!    With no log, ordering publishes too. New snapshots now see all of its writes at once, because
//!    a reader that meets an uncommitted version looks for a timestamp in the writer's slot.
//! 4. **Stamps** its versions with the timestamp, and prunes the versions that they replaced.
//! 5. **Releases** its locks.
//!
//! Three kinds of commit are already published in step 2:
//!
//! - a large one, which is *streamed*: its rows are encoded as they are written to the log;
//! - a `Buffered` one that can be copied straight into the memory-mapped log;
//! - a `Deferred` one, which is written later, if the log has set room aside for it and no earlier
//!   commit is still waiting for the disk. Otherwise it waits too: commits are published in order.
//!
//! An async task leaves the steps that block to other threads (`task_commit.rs`). In a replicated
//! group, steps 2 and 3 go through the group's log (`member.rs`).
//!
//! # Invariants
//!
//! 1. Until the commit is published, in step 2 or 3, nobody has seen the writes as committed, so a
//!    failure rolls them back in memory. If the log may yet hold them, the error is
//!    `OutcomeUnknown`. After publication, nothing can fail.
//! 2. The slot shows the timestamp from step 2 until every version is stamped, and otherwise zero,
//!    which means "not committed". (With no log, it first shows "about to take a timestamp": see
//!    `snapshots.rs`.) Until it is published, that timestamp is later than every snapshot. A reader
//!    looks at the stamp again after the slot, in case the slot has just passed to another
//!    transaction.

use std::time::Instant;

use pentimento_base::sync::atomic::Ordering;
use pentimento_base::{Result, Timestamp, error, events};
use pentimento_isolation::ReadRule;
use pentimento_isolation::detector::SerializableTx;
use pentimento_isolation::locks::LockerId;
use pentimento_storage::{Intent, MappedWrite, RowWrite, Storage};

use super::{Call, Caller, LockedTx, Transaction, errors};
use crate::engine::closed;
use crate::memory::{Guard, Pinning, Record, Stamp, Table, TableChange};
use crate::pause::{self, PausePoint};
use crate::slots::{LockPoint, TxState};

/// A committer stops pruning a row after it has passed this many versions that snapshots need.
const MAX_VERSIONS_PASSED: usize = 16;
/// A row is hot if a small transaction rewrites it within this many commits.
const HOT_COMMITS: u64 = 2048;
pub(super) const MAX_SMALL_WRITES: usize = 64;
/// After a transaction that wrote this much, only the first few slots keep their buffers.
const LARGE_BYTES: usize = 16 << 10;
const SLOTS_WITH_LARGE_BUFFERS: LockerId = LockerId(16);

impl Transaction {
    /// Commits. Whatever the result, the transaction is over and later calls give `IllegalState`.
    #[inline]
    pub fn commit(&self) -> Result<()> {
        let engine = self.handle.engine();
        let stalled = match &engine.storage {
            Some(storage) if storage.is_throttling() => self.wait_for_storage(storage),
            _ => Ok(()),
        };
        // One atomic instruction can both lock the slot and pin the epoch. But a pin delays memory
        // reclamation, so a commit that may wait for the log or the detector pins only later.
        let never_waits = engine.storage.is_none() && engine.detector.is_none();
        let pinning = if never_waits { Pinning::AtOnce } else { Pinning::OnDemand };
        let Some(locked) = self.handle.admit(pinning) else { return self.refuse_commit() };
        locked.end_after(|call| call.run(|call| stalled.and_then(|()| call.commit())))
    }

    #[cold]
    pub(super) fn refuse_commit(&self) -> Result<()> {
        self.handle.engine().check_caller()?;
        let error = self.handle.why_refused();
        self.rollback();
        Err(if error::is_interruption(&error) { errors::unfinished_call() } else { error })
    }

    /// Lets storage stall the commit while checkpoints are behind or the disk is full. A stall
    /// emits `tracing` events, whose subscriber may call this transaction, so the slot is unlocked.
    #[cold]
    fn wait_for_storage(&self, storage: &Storage) -> Result<()> {
        let (intent, deadline) =
            self.handle.call(|call| Ok((call.intent(), call.state.settings.deadline)))?;
        intent.map_or(Ok(()), |intent| storage.throttle(intent, deadline))
    }

    /// As [`commit`](Self::commit), for an internal transaction, which changes no user's rows.
    pub(crate) fn commit_internal(&self) -> Result<()> {
        self.handle.call(|call| {
            call.state.batch.get_mut().mark_internal();
            Ok(())
        })?;
        self.commit()
    }

    /// The time of its snapshot, at a level that keeps one.
    pub(crate) fn snapshot(&self) -> Result<Timestamp> {
        self.handle.call(|call| Ok(call.state.settings.snapshot))
    }

    /// Rolls back, unless the transaction is over already.
    #[inline]
    pub fn rollback(&self) {
        if self.handle.slot().locker.tx() == self.id() {
            self.roll_back_open();
        }
    }

    /// Only the owner's handle rolls back: not one that is lent to blocking code in a task, nor one
    /// whose commit another thread is finishing.
    #[inline(never)]
    fn roll_back_open(&self) {
        let is_owner = self.handle.caller != Caller::Guest && !self.handle.is_left_to_worker();
        if let Some(locked) = is_owner.then(|| self.handle.lock(Pinning::OnDemand)).flatten() {
            // Ending undoes the writes. First, a task's unfinished call must leave any lock queue.
            // Such a call sets `failure`, to keep other calls out. After a real failure, no call is
            // open, and closing does nothing.
            locked.end_after(|call| call.state.failure.is_some().then(|| call.close_open_call()));
        }
    }
}

impl Drop for Transaction {
    #[inline]
    fn drop(&mut self) {
        self.rollback();
    }
}

impl LockedTx<'_> {
    /// Makes a last call, then ends the transaction and frees its slot for the next one.
    #[inline(always)]
    pub(super) fn end_after<T>(mut self, last: impl FnOnce(&mut Call) -> T) -> T {
        let mut call = self.call();
        let result = last(&mut call);
        if call.state.write_bytes >= LARGE_BYTES {
            self.end_large();
            return result;
        }
        let (is_maintenance_behind, is_writer) = (call.end(), !call.state.settings.read_only);
        self.vacate(is_writer, is_maintenance_behind);
        result
    }

    #[inline(never)]
    fn end_large(mut self) {
        let (slot, handle, mut call) = (self.slot, self.handle, self.call());
        // Its rows are about to count against the memory budget. This thread evicts to make room
        // for them, in `vacate`. Until it has, they are excused: they do not stall other writers.
        let _excuse = handle.maintenance().excuse_growth_of(slot);
        let is_maintenance_behind = call.end();
        if slot.id >= SLOTS_WITH_LARGE_BUFFERS {
            call.state.shrink_to_fit();
        }
        self.vacate(true, is_maintenance_behind);
    }

    #[inline(always)]
    fn vacate(self, is_writer: bool, is_maintenance_behind: bool) {
        let (slot, handle) = (self.slot, self.handle);
        drop(self);
        handle.engine().slots().vacate(slot);
        // Writers help to evict. Readers need not, as they stop caching rows once memory is full.
        if is_writer {
            if is_maintenance_behind {
                handle.help();
            }
            events::flush();
        }
    }
}

/// What the log must say of a row that the transaction has written. A pending drop or clear locks
/// its whole table, so it is this transaction's own: the write goes with the table, and is left out.
#[inline]
fn logged_write<'a>(table: &Table, record: Record<'a>) -> Option<RowWrite<'a>> {
    let value = record.newest().expect("a write has its version").value().map(|it| it.bytes());
    (!table.has_drop_pending()).then(|| RowWrite { table: table.id, key: record.key(), value })
}

impl Call<'_> {
    /// Rolls back whatever is not committed, and resets the slot. Returns true if maintenance is
    /// behind, and needs this thread's help.
    #[inline(always)]
    fn end(&mut self) -> bool {
        self.release_everything();
        let (worker, state) = (self.worker(), &mut *self.state);
        (state.failure, state.commit_error, state.savepoints_made) = (None, None, 0);
        state.savepoints.clear();
        if let Some(task) = state.task.get_mut() {
            task.reset();
        }
        if !state.settings.read_only {
            (state.retry_is_futile, state.is_prepared, state.write_bytes) = (false, false, 0);
            state.batch.get_mut().clear();
            // A thread whose reads lock rows for a coming write, in one transaction after another,
            // lets other threads have a turn now and then (`update_lock.rs`). The next transaction
            // tells from this instant whether the thread has paused in between.
            if state.update_locks.has_taken {
                state.last_turn.iter_mut().for_each(|turn| turn.ended = Instant::now());
            }
            self.slot.names_vacated.set(0);
            // The memory budget counts a slot's bytes only up to this limit, which leaves out an
            // open transaction's rows. Lifting the limit makes them count.
            self.slot.budgeted_bytes_limit.set(i64::MAX);
        }
        state.rows.shrink();
        let is_maintenance_behind = worker.tidy(&mut state.garbage);
        self.slot.locker.assign(None);
        is_maintenance_behind
    }

    #[inline(always)]
    pub(super) fn commit(&mut self) -> Result<()> {
        if self.begin_commit()? {
            self.commit_changes()?;
        } else if let Some(confirmed) = self.confirm_leadership()? {
            confirmed.wait()?;
        }
        self.slot.commits.add(1);
        Ok(())
    }

    /// Returns whether there are changes to commit. If there are none, this is the whole commit.
    #[inline(always)]
    pub(super) fn begin_commit(&mut self) -> Result<bool> {
        if let Some(error) = self.state.commit_error.take() {
            return Err(error);
        }
        pause::reach(PausePoint::CommitStarted);
        let has_changes = self.has_changes();
        if !has_changes && self.is_tracked_writer() {
            // What it read can complete a dangerous structure, even though it wrote nothing.
            self.validate_and_order(Self::order)?;
        }
        Ok(has_changes)
    }

    #[inline]
    fn has_changes(&self) -> bool {
        self.state.rows.write_count() > 0
            || !self.state.table_changes.is_empty()
            // A follower logs each of its leader's commits, even an empty one.
            || self.is_applier()
    }

    /// Whether the conflict detector must validate this transaction at its commit.
    #[inline]
    pub(super) fn is_tracked_writer(&self) -> bool {
        self.state.settings.rule == ReadRule::TrackedSnapshot && !self.state.settings.read_only
    }

    /// What the commit would do to the room on the disk. By the space that they free, intents are
    /// ordered `Add < Delete < Drop`, and a commit has the least among its parts: one added value
    /// makes it an `Add`. It is `None` if the commit would log nothing, or is bound to fail.
    pub(super) fn intent(&self) -> Option<Intent> {
        let writes = self.state.rows.writes().filter(|(table, _)| !table.has_drop_pending());
        let of_writes = writes.map(|(_, record)| match record.newest() {
            Some(version) if version.is_tombstone() => Intent::Delete,
            _ => Intent::Add,
        });
        // All its changes to tables count as one part, with the greatest of their intents, since a
        // drop frees more than a new name or an empty table takes.
        let of_changes = self.state.table_changes.iter().map(|change| match change {
            TableChange::Create(_) | TableChange::Rename { .. } => Intent::Add,
            _ => Intent::Drop,
        });
        of_writes.chain(of_changes.max()).min().filter(|_| self.state.commit_error.is_none())
    }

    #[inline(always)]
    pub(super) fn check_written_tables(&self) -> Result<()> {
        // An index whose build failed is dropped under its writers, who lose nothing by that.
        let is_lost = |table: &Table| table.is_dropped() && table.definition.index.is_none();
        let lost = self.state.rows.written_tables().find(|table| is_lost(table));
        lost.map_or(Ok(()), |table| Err(errors::dropped(table)))
    }

    /// Steps 1 and 2. `order` must call [`order`](Self::order).
    #[inline(always)]
    pub(super) fn prepare_and_order(
        &mut self,
        order: impl FnOnce(&Self) -> Result<Timestamp>,
    ) -> Result<Timestamp> {
        let is_tracked = self.is_tracked_writer();
        let fills_batch = self.engine.storage.is_some() && !self.streams_writes();
        if (fills_batch || is_tracked || self.state.savepoints_made > 0) && !self.state.is_prepared
        {
            self.prepare_writes(fills_batch, is_tracked);
        }
        if is_tracked { self.validate_and_order(order) } else { order(self) }
    }

    fn commit_changes(&mut self) -> Result<()> {
        self.check_written_tables()?;
        let changes_tables = !self.state.table_changes.is_empty();
        let catalog_lock = changes_tables.then(|| self.prepare_table_changes()).transpose()?;
        let ordered = self.prepare_and_order(
            #[inline(always)]
            |call| call.order(),
        );
        let published = ordered.and_then(|commit| self.wait_until_published(commit));
        if let Some(lock) = catalog_lock {
            self.finish_table_changes(lock, published.as_ref().ok().copied());
        }
        self.stamp_and_release(published?);
        Ok(())
    }

    /// Whether the writes go to the log straight from their rows, and are never held twice. That
    /// does I/O in step 2, which the detector runs under its mutex, so its transactions never do.
    #[inline]
    pub(super) fn streams_writes(&self) -> bool {
        self.state.write_bytes >= self.engine.options.streamed_commit_bytes
            && !self.is_tracked_writer()
    }

    /// Step 1. A row that was written on both sides of a savepoint has several uncommitted versions
    /// and at least as many entries in the undo log. Only the newest of each is kept.
    fn prepare_writes(&mut self, fills_batch: bool, is_tracked: bool) {
        let (guard, writer) = (self.pin(), self.slot.id);
        let detector = self.engine.detector.as_ref().filter(|_| is_tracked);
        let TxState { rows, batch, read_write_set, savepoints_made, write_bytes, .. } = self.state;
        let batch = batch.get_mut();
        // The keys are left out of `write_bytes`, so this leaves them some room.
        batch.reserve(if fills_batch { *write_bytes + *write_bytes / 8 } else { 0 });
        rows.retain_writes(&guard, |write, table, chain| {
            let record = chain.record();
            let newest = record.newest().expect("a write has its version");
            // An uncommitted version's stamp holds the position of its own entry in the undo log.
            if newest.stamp() != (Stamp::Uncommitted { writer, write }) {
                return false;
            }
            while *savepoints_made > 0
                && newest.older().is_some_and(|older| older.stamp().commit().is_none())
            {
                chain.drop_second();
            }
            if fills_batch && let Some(write) = logged_write(table, record) {
                batch.push(write.table, write.key, write.value);
            }
            if let Some(detector) = detector {
                detector.note_write(read_write_set.get_or_insert_default(), table.id, record.key());
            }
            true
        });
    }

    /// Step 2.
    #[inline(always)]
    pub(super) fn order(&self) -> Result<Timestamp> {
        if let Some((leadership, began_in)) = self.leader() {
            return self.order_for_group(leadership, began_in);
        }
        // A table is marked as dropped before that is logged, or a reader could find it empty. So
        // a call on it during this commit gets `TableDropped`, even if the commit then fails.
        if !self.state.table_changes.is_empty() {
            self.engine.catalog.set_marked(&self.state.table_changes, true);
        }
        let Some(storage) = &self.engine.storage else {
            return Ok(self.engine.snapshots.commit_without_log(self.slot, self.id()));
        };
        self.append_to_log(storage)
    }

    fn append_to_log(&self, storage: &Storage) -> Result<Timestamp> {
        let (batch, durability) =
            (&mut *self.state.batch.borrow_mut(), self.state.settings.durability);
        let assigned = |commit: Timestamp| self.slot.commit.store(commit.0, Ordering::Release);
        if !self.streams_writes() {
            // A copy into the mapped log may wait for a page fault. That must not hold up async
            // tasks, which take the log's lock, or readers, which take the detector's mutex. The
            // engine has workers once a task has needed them.
            let may_delay_others = self.engine.has_workers() || self.is_tracked_writer();
            let mapped_write =
                if may_delay_others { MappedWrite::Forbidden } else { MappedWrite::Allowed };
            return storage.append(batch, durability, mapped_write, assigned);
        }
        let writes = || self.state.rows.writes().filter_map(|(table, it)| logged_write(table, it));
        storage.append_streamed(batch, writes, durability, assigned)
    }

    /// Step 2 under the detector, which calls [`order`](Self::order) under its mutex if the commit
    /// keeps the history serializable. For a transaction with no writes, the detector only
    /// validates: it skips `order`, and gives `Timestamp::MAX`.
    fn validate_and_order(
        &mut self,
        order: impl FnOnce(&Self) -> Result<Timestamp>,
    ) -> Result<Timestamp> {
        let detector = self.detector();
        let tx = SerializableTx { tx: self.id(), snapshot: self.state.settings.snapshot };
        let oldest = self.worker().oldest_tracked_snapshot(&mut self.state.garbage);
        let mut sets = self.state.read_write_set.take().unwrap_or_default();
        // Closing the database empties the detector's history, after which it would pass any
        // commit. So a validation counts only if the database is still open afterwards.
        let check_open = || if self.engine.is_closed() { Err(closed()) } else { Ok(()) };
        let order = || check_open().and_then(|()| order(self));
        let outcome =
            detector.commit(tx, &mut sets, oldest, &mut |check| self.evaluate(check), order);
        let outcome = match outcome {
            Ok(ordered) if !self.has_changes() => check_open().and(ordered),
            Ok(ordered) => ordered,
            Err(structure) => Err(errors::serialization_failure(tx.tx, &structure, self.engine)),
        };
        (self.state.read_write_set, self.state.garbage.history_grew) = (Some(sets), true);
        outcome
    }

    /// Step 3.
    #[inline(always)]
    pub(super) fn wait_until_published(&self, commit: Timestamp) -> Result<Timestamp> {
        // The transaction reads no more, so its snapshot need not keep old versions any longer.
        // If it has no snapshot, the slot is left alone: every committer reads that field, and a
        // write would cost each a cache miss.
        if self.state.settings.rule.keeps_snapshot() {
            self.slot.end_snapshot();
        }
        pause::reach(PausePoint::CommitOrdered);
        let Some(storage) = &self.engine.storage else { return Ok(commit) };
        if let Some(outcome) = self.leader().and_then(|_| self.state.outcome.take()) {
            return outcome.wait().map(|()| commit);
        }
        // If the disk has no room, the log publishes the timestamp with no commit in it. It calls
        // this closure first, so that no reader takes the versions for committed. The detector goes
        // on counting such a withdrawn commit, which can only add conflicts.
        let mut is_withdrawn = false;
        let published = storage.wait_published(commit, self.state.settings.durability, || {
            self.slot.commit.store(0, Ordering::Release);
            is_withdrawn = true;
        });
        if let (Err(_), Some(detector), false) = (&published, &self.engine.detector, is_withdrawn) {
            // The log has stopped for good, so the detector must forget unpublished commits.
            detector.end_history_at(self.engine.snapshots.now());
        }
        published.map(|()| commit)
    }

    /// Steps 4 and 5.
    #[inline(always)]
    pub(super) fn stamp_and_release(&mut self, commit: Timestamp) {
        let guard = self.pin();
        // Listing the live snapshots starts by reading the clock and fencing. A snapshot that is
        // being taken meanwhile, and is missed, is then no older than that reading, the floor. With
        // no log, step 2 has just moved the clock to `commit` or beyond, and fenced.
        let floor = self.engine.storage.is_none().then_some(commit);
        self.worker().refresh_horizon(floor, &mut self.state.garbage);
        let TxState { rows, garbage, .. } = self.state;
        let is_small = rows.write_count() <= MAX_SMALL_WRITES;
        rows.retain_writes(&guard, |position, table, chain| {
            chain.commit(commit);
            let record = chain.record();
            // Point the hash index at the new version, so that readers can prefetch it. A hot row
            // is likely to be in the processor's cache anyway, so it gets no such hint. A large
            // transaction's other writes set their hints as they were made.
            if position < MAX_SMALL_WRITES {
                let previous = record.versions().nth(1).and_then(|older| older.stamp().commit());
                let is_hot =
                    is_small && previous.is_some_and(|at| commit.0.abs_diff(at.0) < HOT_COMMITS);
                table.rows.hint(record, !is_hot, &guard);
            }
            // `prune` names a snapshot if one still needs an old version. Garbage collection must
            // come back for that version, and for the record if the write was a delete.
            match chain.prune(&garbage.horizon, MAX_VERSIONS_PASSED) {
                Some(_) => garbage.queue(table, record),
                None => garbage.queue_if_no_row(table, record),
            }
            false
        });
        self.release_locks(&guard);
    }

    #[inline]
    fn release_locks(&mut self, guard: &Guard) {
        self.slot.commit.store(0, Ordering::Release);
        self.release_to(&LockPoint::default(), guard);
    }

    /// Forgets the key ranges that its scans found empty only because of its own deletes.
    #[cold]
    fn forget_own_spans(&mut self) {
        for table in self.state.tables_with_own_spans.drain(..) {
            self.state.rows.table(table).locks.forget_own_spans(self.slot.id);
        }
    }

    /// Undoes whatever is not committed, and gives up the locks, the snapshot and the read set.
    #[inline(always)]
    pub(super) fn release_everything(&mut self) {
        if !self.state.tables_with_own_spans.is_empty() {
            self.forget_own_spans();
        }
        // Every write, and every change to a table, holds a lock.
        if !self.state.rows.held().is_empty() {
            let guard = self.pin();
            self.undo_to(0, &guard);
            if !self.state.table_changes.is_empty() {
                self.undo_table_changes(0);
            }
            self.release_locks(&guard);
        }
        if self.state.settings.rule == ReadRule::TrackedSnapshot {
            self.stop_tracking();
        }
        if self.state.settings.rule.keeps_snapshot() {
            self.slot.end_snapshot();
        }
        // This makes its scans discard the rows that they have read ahead.
        self.slot.changes.add(1);
    }
}
