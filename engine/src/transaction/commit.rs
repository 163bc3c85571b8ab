//! How a transaction ends.
//!
//! A commit seals its writes, takes its place in the commit order (through the detector and the log,
//! where there are any), waits to be published, stamps its versions, prunes the chains that it
//! holds, and lets its locks go. Until it is published, a failure is a plain rollback.

use pentimento_base::sync::atomic::Ordering;
use pentimento_base::{Result, Timestamp, events};
use pentimento_isolation::ReadRule;
use pentimento_isolation::detector::SerializableTx;
use pentimento_storage::Intent;

use super::locking::LockPoint;
use super::state::{TxState, Write};
use super::{Call, errors};
use crate::engine::closed;
use crate::memory::{Guard, Stamp};
use crate::pause::{
    PausePoint, {self},
};

/// How many old versions of a row a committer walks past before it leaves the rest to the sweeper.
const PRUNING_PATIENCE: usize = 16;
/// The most entries that a list keeps room for from one transaction to the next.
const KEPT_CAPACITY: usize = 4096;
const KEPT_TABLES: usize = 16;
/// A row is hot if a small transaction rewrites it within this many commits.
const HOT_COMMITS: u64 = 2048;
const BULK_WRITES: usize = 64;

impl Call<'_> {
    pub(super) fn commit(&mut self) -> Result<()> {
        if let Some(doom) = self.state.doom.take() {
            return Err(doom);
        }
        pause::reach(PausePoint::CommitStarted);
        if self.has_changes() {
            self.commit_writes()?;
        } else if self.is_watched_writer() {
            self.check_and_order()?;
        }
        self.slot.commits.add(1);
        Ok(())
    }

    #[inline]
    fn has_changes(&self) -> bool {
        !self.state.writes.is_empty() || !self.state.table_changes.is_empty()
    }

    /// What the commit would do to the room on the disk. `None` if it would log nothing.
    pub(super) fn intent(&self) -> Option<Intent> {
        let (guard, TxState { writes, tables, table_changes, doom, .. }) =
            (self.pin(), &*self.state);
        let of_writes =
            writes.iter().filter(|it| !self.has_dropped(&tables[it.table.0])).map(|it| {
                let deletes = it.row.record(&guard).newest().is_some_and(|it| it.is_tombstone());
                if deletes { Intent::Delete } else { Intent::Add }
            });
        let of_changes = table_changes.iter().map(|_| Intent::Drop);
        of_writes.chain(of_changes).min().filter(|_| doom.is_none())
    }

    #[inline]
    fn is_watched_writer(&self) -> bool {
        self.state.terms.rule == ReadRule::TrackedSnapshot && !self.state.terms.read_only
    }

    fn commit_writes(&mut self) -> Result<()> {
        let storage = self.engine.storage.as_ref();
        let TxState { writes, tables, .. } = &*self.state;
        if let Some(write) = writes.iter().find(|write| tables[write.table.0].is_dropped()) {
            return Err(errors::dropped(&tables[write.table.0]));
        }
        let watched = self.is_watched_writer();
        let changes_tables = !self.state.table_changes.is_empty();
        let changing = changes_tables.then(|| self.seal_table_changes(watched)).transpose()?;
        if storage.is_some() || watched || self.state.savepoints_made > 0 {
            self.seal_writes(watched);
        }
        let published = self.publish(watched);
        if let Some(changing) = changing {
            match published {
                Ok(commit) => {
                    let changes = std::mem::take(&mut self.state.table_changes);
                    self.engine.show_committed(changing, changes, commit);
                }
                Err(_) => self.state.table_changes.iter().for_each(|it| it.set_dropped(false)),
            }
        }
        let commit = published?;

        let guard = self.pin();
        let TxState { writes, tables, leftovers, .. } = &mut *self.state;
        leftovers.refresh_horizon(self.engine);
        let is_bulk = writes.len() > BULK_WRITES;
        for Write { row, table } in writes.drain(..) {
            let chain = row.record(&guard).chain(self.slot.id, &guard);
            chain.commit(commit);
            let previous = chain.record.versions().nth(1).and_then(|older| older.stamp().commit());
            let is_hot =
                !is_bulk && previous.is_some_and(|then| commit.0.abs_diff(then.0) < HOT_COMMITS);
            tables[table.0].rows.hint(chain.record, !is_hot, &guard);
            match chain.prune(&leftovers.horizon, PRUNING_PATIENCE, &mut leftovers.bag) {
                Some(_) => leftovers.list(&tables[table.0], chain.record),
                None => leftovers.list_if_dead(&tables[table.0], chain.record),
            }
        }
        self.release_all(&guard);
        Ok(())
    }

    /// Takes the transaction's place in the commit order, and waits until others can see it.
    #[inline(always)]
    fn publish(&mut self, watched: bool) -> Result<Timestamp> {
        let commit = if watched { self.check_and_order()? } else { self.order()? };
        self.slot.end_snapshot();
        pause::reach(PausePoint::CommitOrdered);
        let Some(storage) = &self.engine.storage else { return Ok(commit) };
        // The detector goes on counting a withdrawn commit, which can only add conflicts.
        let mut is_withdrawn = false;
        let published = storage.wait_published(commit, || {
            self.slot.commit.store(0, Ordering::Release);
            is_withdrawn = true;
        });
        if let (Err(_), Some(detector), false) = (&published, &self.engine.detector, is_withdrawn) {
            // The log has stopped, so the clock will never reach this commit.
            detector.end_history_at(self.engine.snapshots.now());
        }
        published.map(|()| commit)
    }

    /// Leaves one write for each row, and tells the log's batch and the detector of them.
    fn seal_writes(&mut self, watched: bool) {
        let (guard, own) = (self.pin(), self.slot.id);
        let detector = self.engine.detector.as_ref().filter(|_| watched);
        let TxState { writes, tables, leftovers, batch, footprint, savepoints_made, .. } =
            &mut *self.state;
        let mut indexes = 0..;
        writes.retain(|write| {
            let (record, table) = (write.row.record(&guard), tables[write.table.0].id);
            let newest = record.newest().expect("a write has its version");
            if indexes.next().map(|write| Stamp::Uncommitted { writer: own, write })
                != Some(newest.stamp())
            {
                return false;
            }
            while *savepoints_made > 0
                && newest.older().is_some_and(|older| older.stamp().commit().is_none())
            {
                record.chain(own, &guard).drop_second(&mut leftovers.bag);
            }
            // Whoever writes to a table whose drop is pending has the lock, and so is the dropper.
            if self.engine.storage.is_some() && !tables[write.table.0].has_drop_pending() {
                batch.push(table, record.key(), newest.value().map(|value| value.bytes()));
            }
            if let Some(detector) = detector {
                detector.note_write(footprint.get_or_insert_default(), table, record.key());
            }
            true
        });
    }

    /// Takes the transaction's place in the commit order.
    #[inline]
    fn order(&self) -> Result<Timestamp> {
        let (slot, terms) = (self.slot, &self.state.terms);
        self.state.table_changes.iter().for_each(|change| change.set_dropped(true));
        match &self.engine.storage {
            None => Ok(self.engine.snapshots.order(slot, terms.number)),
            Some(storage) => storage.append(&self.state.batch, terms.durability, |commit| {
                slot.commit.store(commit.0, Ordering::Release);
            }),
        }
    }

    /// Orders the transaction if the detector lets it commit. Without writes, it has no timestamp.
    fn check_and_order(&mut self) -> Result<Timestamp> {
        let detector = self.engine.detector.as_ref().expect("only the detector watches");
        let member = SerializableTx { tx: self.id(), snapshot: self.state.terms.snapshot };
        let oldest = self.state.leftovers.oldest_member(self.engine);
        let mut footprint = self.state.footprint.take().unwrap_or_default();
        // Closing empties the history, so a check that may have come after it counts for nothing.
        let check_open = || if self.engine.is_closed() { Err(closed()) } else { Ok(()) };
        let order = || check_open().and_then(|()| self.order());
        let mut outcome =
            detector.commit(member, &mut footprint, oldest, &mut |q| self.answer(q), order);
        if !self.has_changes() {
            outcome = outcome.map(|ordered| check_open().and(ordered));
        }
        self.state.footprint = Some(footprint);
        self.state.leftovers.history_grew = true;
        outcome
            .map_err(|anomaly| errors::serialization_failure(member.tx, &anomaly, self.engine))?
    }

    #[inline]
    fn release_all(&mut self, guard: &Guard) {
        self.slot.commit.store(0, Ordering::Release);
        self.release_to(LockPoint::default(), guard);
    }

    /// Undoes whatever is not committed, and gives up the locks and the snapshot.
    #[inline(always)]
    pub(super) fn abort(&mut self) {
        if !self.state.locks.is_empty() {
            let guard = self.pin();
            self.undo_to(0, &guard);
            if !self.state.table_changes.is_empty() {
                self.undo_table_changes(0);
            }
            self.release_all(&guard);
        }
        if self.state.terms.rule == ReadRule::TrackedSnapshot {
            self.leave_detector();
        }
        if self.state.terms.rule.keeps_snapshot() {
            self.slot.end_snapshot();
        }
        self.slot.changes.add(1);
    }

    fn leave_detector(&mut self) {
        if let (Some(reader), Some(detector)) = (self.state.reader.take(), &self.engine.detector) {
            detector.end_reader(&reader, self.state.leftovers.oldest_member(self.engine));
            self.state.leftovers.history_grew = true;
        }
        self.state.footprint.iter_mut().for_each(|footprint| footprint.clear());
        self.engine.forget_history_if_closed();
    }

    /// Ends the transaction, committed or not, and frees its slot.
    pub(super) fn end(mut self) {
        self.abort();
        let (engine, slot, state) = (self.engine, self.slot, &mut *self.state);
        (state.failure, state.doom, state.savepoints_made) = (None, None, 0);
        state.savepoints.clear();
        if !state.terms.read_only {
            (state.retry_is_futile, state.write_bytes) = (false, 0);
            state.batch.clear();
            state.writes.shrink_to(KEPT_CAPACITY);
            slot.bytes_before_locks.set(i64::MAX);
            slot.tables_dropped.set(0);
        }
        if state.tables.len() > KEPT_TABLES {
            state.tables.clear();
        }
        // Reads stop adding to a full memory, so a read-only transaction need never wait to help.
        let may_help = !state.terms.read_only;
        let overloaded = state.leftovers.tidy(engine, slot);
        slot.locker.assign(None);
        drop(self);
        slot.vacate();
        if may_help {
            if overloaded {
                engine.help_maintenance();
            }
            events::flush();
        }
    }
}
