//! How a scan chooses its table and its method: when it is made, and again if either must change.

use std::sync::Arc;

use pentimento_base::{Error, ErrorKind, Result};
use pentimento_isolation::ReadRule;

use super::buffer::Buffer;
use super::{Method, ScanState};
use crate::memory::Table;
use crate::snapshots::View;
use crate::transaction::{Call, Handle, errors, may_have_moved};

/// Whether a task's call may be interrupted. It may not while it only builds a scan.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Waiting {
    Allowed,
    Refused,
}

impl ScanState {
    #[cold]
    pub(super) fn fail_to_start(&mut self, handle: &Handle, error: Error) {
        match handle.is_interrupted_by(&error) {
            true => self.method = Method::Unstarted,
            false => self.failure = Some(error),
        }
    }

    pub(super) fn origin_table(&self, call: &Call) -> Arc<Table> {
        Arc::clone(self.unstarted_on.as_ref().unwrap_or_else(|| call.state.rows.table(self.origin)))
    }

    #[inline]
    pub(super) fn start(&mut self, call: &mut Call, table: &Arc<Table>) -> Result<()> {
        if !call.is_ordinary_table(table) {
            return call.trying(|call| self.start_slowly(call, table));
        }
        self.origin = call.state.rows.keep_table(table);
        self.table = self.origin;
        self.choose_method(call, call.state.settings.rule);
        Ok(())
    }

    #[inline(never)]
    fn start_slowly(&mut self, call: &mut Call, origin: &Arc<Table>) -> Result<()> {
        let mut table = call.generation_of(origin)?;
        self.origin = call.state.rows.keep_table(origin);
        loop {
            match self.start_on(call, Arc::clone(&table)) {
                Err(error) if may_have_moved(&error) => {
                    let tried = std::mem::replace(&mut table, call.generation_of(origin)?);
                    if tried.id == table.id {
                        return Err(error);
                    }
                }
                started => return started,
            }
        }
    }

    fn start_on(&mut self, call: &mut Call, mut table: Arc<Table>) -> Result<()> {
        let mut rule = call.state.settings.rule;
        if let Some(fetch) = &mut self.fetch {
            fetch.table = call.state.rows.keep_table(&table);
            rule = fetch.rule_for_candidates(rule);
            if fetch.lock.is_some() {
                call.check_can_lock(&table)?;
            }
            if let Some(index) = &fetch.index {
                let fail = |kind, why: &str| errors::about_index(kind, &table, index.name(), why);
                if index.0.as_index().built_at() > Some(call.state.settings.snapshot) {
                    let reason =
                        "was built after this transaction's snapshot; retry the transaction";
                    return Err(fail(ErrorKind::WriteConflict, reason));
                }
                let found = index.among(call.indexes_of(&table)?).filter(|it| !it.is_dropped());
                table = found.ok_or_else(|| fail(ErrorKind::TableDropped, "was dropped"))?;
            }
        }
        self.table = call.state.rows.keep_table(&table);
        self.choose_method(call, rule);
        Ok(())
    }

    #[inline(always)]
    fn choose_method(&mut self, call: &Call, rule: ReadRule) {
        self.deadline = call.state.settings.deadline;
        let (own, snapshots, view) = (call.slot.id, &call.engine.snapshots, call.own_view());
        self.method = match rule {
            ReadRule::Dirty => Method::Unlocked(View::Newest),
            ReadRule::Snapshot => Method::Unlocked(view),
            ReadRule::TrackedSnapshot => {
                Method::Tracked(view, call.state.rows.table(self.table).id)
            }
            ReadRule::LockRows | ReadRule::LockPredicates => Method::Locked,
            ReadRule::FreshSnapshot => {
                let slot = snapshots.slots.claim();
                self.snapshot_slot = Some(slot.id);
                Method::Unlocked(View::At(snapshots.register(slot, false), own))
            }
        };
    }

    /// Throws away what was read ahead into `rows`, and starts again where the caller has got to.
    /// The locks that it has taken stay with the transaction.
    #[cold]
    pub(super) fn restart(
        &mut self,
        handle: &Handle,
        rows: Option<&mut Buffer>,
        waiting: Waiting,
    ) -> Result<()> {
        if let Some(rows) = rows {
            if let Some(last) = self.position.checked_sub(1) {
                self.remaining.skip_through(rows.row(last).key, self.direction);
            }
            rows.clear();
        }
        self.finish(handle);
        (self.position, self.plain_rows, self.single_steps) = (0, 0, 0);
        (self.locks, self.locked_ahead, self.dead_run) = Default::default();
        let started = handle.call(|call| {
            let origin = self.origin_table(call);
            match waiting {
                Waiting::Allowed => self.start_slowly(call, &origin),
                Waiting::Refused => call.trying(|call| self.start_slowly(call, &origin)),
            }
        });
        match &started {
            Ok(()) => self.unstarted_on = None,
            Err(error) if handle.is_interrupted_by(error) => self.method = Method::Unstarted,
            Err(_) => {}
        }
        started
    }

    #[inline]
    pub(super) fn finish(&mut self, handle: &Handle) {
        (self.method, self.file_cursor, self.filled_at) = (Method::Finished, None, None);
        if let Some(buffer) = self.buffer.take() {
            buffer.recycle();
        }
        if let Some(slot) =
            self.snapshot_slot.take().filter(|_| handle.engine().process.is_current())
        {
            let slots = handle.engine().slots();
            slots.get(slot).end_snapshot();
            slots.vacate(slots.get(slot));
        }
    }
}
