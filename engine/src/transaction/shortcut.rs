//! The commonest reads, kept short enough to be inlined into their callers. The processor then
//! overlaps one read's cache misses with those of the next.
//!
//! Each gives `None`, having changed nothing, if anything is out of the ordinary. `read` then does
//! the whole job, and reports every error.

use std::sync::Arc;

use pentimento_base::foreign;
use pentimento_isolation::{LockMode, ReadRule};

use super::state::Terms;
use super::{Call, Start, Transaction};
use crate::memory::{Payload, Record};
use crate::snapshots::View;
use crate::table::Table;
use crate::value::Value;

/// Which shortcuts a transaction's terms allow.
#[derive(Clone, Copy, PartialEq, Eq)]
// As wide as its neighbour in a handle, which is then moved in whole words.
#[repr(u32)]
pub(super) enum Shortcuts {
    None,
    /// Its plain reads are of one snapshot, and leave no marks.
    Snapshot,
    /// Its locking reads have no snapshot to compare with.
    LockingReads,
    /// The same, and its plain reads take shared locks.
    AllReadsLock,
}

impl Shortcuts {
    #[inline]
    pub fn of(terms: &Terms) -> Self {
        match terms.rule {
            _ if terms.deadline.is_some() => Self::None,
            ReadRule::Snapshot => Self::Snapshot,
            ReadRule::TrackedSnapshot => Self::None,
            _ if terms.read_only => Self::None,
            ReadRule::Dirty | ReadRule::FreshSnapshot => Self::LockingReads,
            ReadRule::LockRows | ReadRule::LockPredicates => Self::AllReadsLock,
        }
    }
}

impl Transaction {
    #[inline(always)]
    fn enter_if_usable(&self, table: &Table) -> Option<Call<'_>> {
        let call = (!foreign::is_in_predicate()).then(|| self.handle.enter(Start::Pinned))??;
        let is_usable = !call.engine.is_closed()
            && call.state.failure.is_none()
            && table.engine_id == call.engine.id
            && table.is_settled();
        is_usable.then_some(call)
    }

    /// Reads a row whose version at the snapshot is in memory.
    #[inline(always)]
    pub(super) fn try_get_at_snapshot(
        &self,
        table: &Table,
        key: &[u8],
        out: &mut Value,
    ) -> Option<bool> {
        let call = self.enter_if_usable(table)?;
        let guard = call.pin();
        let record = table.rows.find_inline(key, &guard)?;
        let view = View::At(call.state.terms.snapshot, call.slot.id);
        let version = call.engine.snapshots.visible(record, view)?;
        Some(serve((table, record), version.value(), out))
    }

    /// Locks and reads a row that is present, in memory, and held by nobody.
    #[inline(always)]
    pub(super) fn try_get_locked(
        &self,
        (table, key): (&Arc<Table>, &[u8]),
        mode: LockMode,
        out: &mut Value,
    ) -> Option<bool> {
        let mut call = self.enter_if_usable(table)?;
        call.state.enlist(table);
        call.prepare_to_lock();
        let guard = call.pin();
        let (record, before) = (table.rows.find_inline(key, &guard)?, call.lock_point());
        call.try_lock_free((table, key), record, mode)?;
        // A drop may have committed between the look at the table and the lock.
        match record.newest().and_then(|latest| latest.value()).filter(|_| table.is_settled()) {
            None => {
                call.release_to(before, &guard);
                None
            }
            value => Some(serve((table, record), value, out)),
        }
    }
}

#[inline(always)]
fn serve((table, record): (&Table, Record), value: Option<Payload>, out: &mut Value) -> bool {
    if table.is_partial() {
        record.reference();
    }
    out.set(value)
}
