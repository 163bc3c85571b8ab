//! A read-write transaction in a member of a replicated group: how it is admitted, how it commits, and
//! how it is aborted when its member stops leading.
//!
//! # Invariants
//!
//! 1. A writer shows itself in its slot before it asks for the leadership, under that one's mutex.
//!    So whoever ends the leadership afterwards finds it.

use std::sync::Arc;
use std::time::Duration;

use pentimento_base::{Result, Timestamp, error, tx_number, wait};
use yoke::Yoke;

use super::fast_path::FastPath;
use super::{Call, Caller, EngineRef, Handle, LockedTx};
use crate::leadership::Leadership;
use crate::memory::Pinning;
use crate::slots::{LeadershipId, Outcome, Role, Slot, TxState};

/// How long to leave a writer that is in a call or a commit, before looking again.
const BUSY_WRITER_PAUSE: Duration = Duration::from_micros(200);

/// Ties a transaction that is beginning to the present leadership. Without one, each call on it fails.
#[cold]
pub(super) fn admit(leadership: &Leadership, slot: &Slot, state: &mut TxState) {
    slot.admitted_writer.set(tx_number(slot.locker.tx()) as i64);
    match leadership.current() {
        Ok(id) => state.role = Role::Writer(id),
        Err(refusal) => {
            slot.admitted_writer.set(0);
            state.failure = Some(refusal);
        }
    }
}

/// After a leadership has ended, aborts its writers, and returns once none holds a lock.
///
/// A writer that waits for a lock cannot be reached. But it waits, in the end, for one that can.
pub(crate) fn abort_writers(shared: &Arc<EngineRef>, leadership: &Leadership) {
    let is_busy = |slot: &&Slot| {
        let id = slot.locker.tx();
        if tx_number(id) == 0 || slot.admitted_writer.get() != tx_number(id) as i64 {
            return false;
        }
        let yoked = Yoke::attach_to_cart(Arc::clone(shared), |it| it.engine.slots().get(slot.id));
        let handle = Handle { slot: yoked, fast_path: FastPath::None, id, caller: Caller::Guest };
        let slot = handle.slot();
        let Some(guard) = slot.state.try_lock(Pinning::OnDemand) else { return true };
        // A worker that commits it may have to stamp its rows, and ends it in any case.
        if slot.locker.tx() != id || handle.is_left_to_worker() {
            return true;
        }
        let mut locked = LockedTx { handle: &handle, slot, guard };
        let mut call = locked.call();
        if call.state.failure.as_ref().is_none_or(error::is_interruption) {
            call.abort(leadership.refusal());
        }
        slot.admitted_writer.set(0);
        false
    };
    while shared.engine.slots().awake().filter(is_busy).count() > 0 {
        wait::back_off(BUSY_WRITER_PAUSE);
    }
}

impl<'a> Call<'a> {
    /// The leadership in which it began, if this is a user's read-write transaction in a group.
    #[inline(always)]
    pub(super) fn leader(&self) -> Option<(&'a Leadership, LeadershipId)> {
        let leadership = self.engine.leadership().filter(|_| !self.state.settings.read_only)?;
        let Role::Writer(began_in) = self.state.role else { return None };
        Some((leadership, began_in))
    }

    /// Whether this repeats a commit of the group.
    #[inline(always)]
    pub(super) fn is_applier(&self) -> bool {
        self.engine.leadership().is_some()
            && !self.state.settings.read_only
            && self.state.role == Role::Applier
    }

    /// Step 2 of a commit.
    pub(super) fn order_for_group(
        &self,
        leadership: &Leadership,
        began_in: LeadershipId,
    ) -> Result<Timestamp> {
        let (commit, outcome) = leadership.order(
            began_in,
            self.state.batch.take(),
            &self.state.table_changes,
            Some(self.slot.id),
        )?;
        self.state.outcome.replace(Some(outcome));
        Ok(commit)
    }

    /// What a commit with no changes must wait for, or a deposed leader would answer from the past.
    #[inline(always)]
    pub(super) fn confirm_leadership(&self) -> Result<Option<Arc<Outcome>>> {
        self.leader().map(|(leadership, began_in)| leadership.confirm(began_in)).transpose()
    }
}
