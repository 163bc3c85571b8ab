//! Transactions: how one begins, and how each call on it is let in.
//!
//! A [`Transaction`] is a small handle. Its state lives in a slot, behind a gate that makes calls
//! from several threads run one at a time. A [`Call`] has entered that gate, and the other modules here
//! give it the verbs.

mod commit;
mod errors;
mod locking;
mod marks;
mod read;
mod savepoint;
mod shortcut;
mod state;
mod suspension;
mod tables;
mod write;

use std::sync::Arc;
use std::time::Instant;

use pentimento_base::{Age, Error, ErrorKind, Result, Timestamp, TxId, events, tx_id};
use pentimento_isolation::ReadRule;
use pentimento_isolation::detector::SerializableTx;
use pentimento_isolation::locks::LockerId;
use pentimento_storage::Storage;

pub use self::savepoint::Savepoint;
use self::shortcut::Shortcuts;
pub(crate) use self::state::{TableIndex, TxState};
pub use self::suspension::Suspension;
use crate::database::Lease;
use crate::engine::{Engine, check_outside_predicate, closed};
use crate::fork;
use crate::memory::{Entered, Guard};
use crate::options::TxOptions;
use crate::slots::{
    Slot, {self},
};
use crate::table::Table;

/// A transaction. Dropping it rolls it back.
pub struct Transaction {
    pub(crate) handle: Handle,
    age: Age,
}

/// A way to make calls on a transaction, which may outlive it.
#[derive(Clone)]
pub(crate) struct Handle {
    lease: Lease,
    slot: LockerId,
    shortcuts: Shortcuts,
    id: TxId,
}

/// A call that does nothing slow before its first guard gets that pin for free, as it enters.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    Pinned,
    Unpinned,
}

/// One call on a live transaction.
pub(crate) struct Call<'a> {
    pub engine: &'a Engine,
    pub slot: &'a Slot,
    pub state: Entered<'a, TxState>,
    /// When this call stops waiting for locks, once it has begun to.
    waits_until: Option<Option<Instant>>,
}

impl Transaction {
    #[inline(always)]
    pub(crate) fn begin(
        lease: &Lease,
        slot: &Slot,
        options: &TxOptions,
        first_age: Option<Age>,
    ) -> Self {
        let (engine, defaults) = (&***lease, &lease.options);
        let read_only = options.read_only || defaults.read_only;
        let level = options.isolation.unwrap_or(defaults.default_isolation);
        let mut rule = ReadRule::of(level, defaults.serializable, read_only);

        let mut state = slot.state.enter(None, || true).expect("it is always wanted");
        let number = state.next_number(&engine.last_tx_number, read_only);
        let id = tx_id(number);
        let age = first_age.unwrap_or(Age(id));
        slot.locker.assign(Some(id));
        if !read_only {
            slot.begun_on.set(slots::this_thread());
        }
        let mut snapshot = Timestamp::MAX;
        if rule.keeps_snapshot() {
            snapshot = engine.snapshots.register(slot, rule == ReadRule::TrackedSnapshot);
        }
        if let Some(detector) =
            engine.detector.as_ref().filter(|_| read_only && rule == ReadRule::TrackedSnapshot)
        {
            // Only a pivot that began before this snapshot and commits after it can spoil it.
            if engine.snapshots.may_have_member_before(snapshot)
                || detector.has_pivot_after(snapshot)
            {
                state.reader = Some(detector.add_reader(SerializableTx { tx: id, snapshot }));
            } else {
                rule = ReadRule::Snapshot;
            }
            slot.release_history();
        }
        state.terms = state::Terms {
            number,
            age,
            rule,
            read_only,
            snapshot,
            deadline: options.timeout.and_then(|timeout| Instant::now().checked_add(timeout)),
            lock_timeout: options.lock_timeout.unwrap_or(defaults.lock_timeout),
            durability: options.durability.unwrap_or(defaults.durability),
        };
        let shortcuts = Shortcuts::of(&state.terms);
        Self { handle: Handle { lease: Arc::clone(lease), slot: slot.id, shortcuts, id }, age }
    }

    /// The transaction's name.
    #[inline]
    pub fn id(&self) -> TxId {
        self.handle.id
    }

    /// What a retry passes to `begin`, so that it does not lose every deadlock for being young.
    #[inline]
    pub fn age(&self) -> Age {
        self.age
    }

    /// Fails if the transaction cannot go on, with what its next call would say.
    pub fn check(&self) -> Result<()> {
        self.handle.call(|_| Ok(()))
    }

    /// The conflict that ended the transaction, if a retry may cure it. Ask before `commit`.
    #[inline]
    pub fn conflict(&self) -> Option<Error> {
        let call = self.handle.enter(Start::Unpinned)?;
        call.state
            .failure
            .clone()
            .filter(|error| error.is_retryable() && !call.state.retry_is_futile)
    }

    /// Commits. Whatever the result, the transaction is over and later calls give `IllegalState`.
    #[inline]
    pub fn commit(&self) -> Result<()> {
        check_outside_predicate()?;
        let engine = self.handle.engine();
        let never_waits = engine.storage.is_none() && engine.detector.is_none();
        let start = if never_waits { Start::Pinned } else { Start::Unpinned };
        let admitted = match &engine.storage {
            Some(storage) if storage.is_throttling() => self.wait_for_admission(storage),
            _ => Ok(()),
        };
        let mut call = self.handle.enter(start).ok_or_else(|| self.handle.why_not_entered())?;
        let result = call.run(|call| admitted.and_then(|()| call.commit()));
        call.end();
        result
    }

    /// Lets storage hold the commit back. That happens outside the gate, as it may emit events.
    #[cold]
    fn wait_for_admission(&self, storage: &Storage) -> Result<()> {
        let terms = self.handle.call(|call| Ok((call.intent(), call.state.terms.deadline)))?;
        let (Some(intent), deadline) = terms else { return Ok(()) };
        storage.throttle(intent, deadline)
    }

    /// Rolls back, unless the transaction is over already.
    #[inline]
    pub fn rollback(&self) {
        if let Some(call) = self.handle.enter(Start::Unpinned) {
            call.end();
        }
    }
}

impl Drop for Transaction {
    #[inline]
    fn drop(&mut self) {
        self.rollback();
    }
}

impl Handle {
    #[inline]
    pub fn engine(&self) -> &Engine {
        &self.lease
    }

    #[inline]
    pub fn slot(&self) -> &Slot {
        self.engine().snapshots.slots.get(self.slot)
    }

    /// `None` once the transaction is over, and in a forked child.
    #[inline(always)]
    fn enter(&self, start: Start) -> Option<Call<'_>> {
        if !self.engine().process.is_current() {
            return None;
        }
        let (slot, pin_in) =
            (self.slot(), (start == Start::Pinned).then_some(&self.engine().epoch));
        // The slot's next transaction may be in a long wait, which this must not join.
        let is_live = || slot.locker.tx() == self.id;
        let state = is_live().then(|| slot.state.enter(pin_in, is_live))??;
        is_live().then_some(Call { engine: self.engine(), slot, state, waits_until: None })
    }

    #[cold]
    fn why_not_entered(&self) -> Error {
        if self.engine().process.is_current() { errors::ended(self.id) } else { fork::in_child() }
    }

    /// Lets the transaction go on, but not commit.
    pub fn doom(&self, error: Error) {
        // A transaction that refuses the call cannot commit either.
        let _ = self.call(|call| Ok(_ = call.state.doom.get_or_insert(error)));
    }

    #[inline]
    pub fn call<T>(&self, body: impl FnOnce(&mut Call<'_>) -> Result<T>) -> Result<T> {
        self.call_from(Start::Unpinned, body)
    }

    #[inline(always)]
    fn call_from<T>(
        &self,
        start: Start,
        body: impl FnOnce(&mut Call<'_>) -> Result<T>,
    ) -> Result<T> {
        check_outside_predicate()?;
        let result = self.enter(start).ok_or_else(|| self.why_not_entered())?.run(body);
        result.inspect_err(|_| events::flush())
    }
}

impl<'a> Call<'a> {
    /// Runs `body` if the transaction can go on, and aborts it if that fails with a conflict.
    #[inline(always)]
    fn run<T>(&mut self, body: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.engine.is_closed() {
            return Err(closed());
        }
        if let Some(failure) = &self.state.failure {
            return Err(failure.clone());
        }
        let result = if self.state.terms.is_overdue() {
            Err(errors::timed_out(self.id()))
        } else {
            body(self)
        };
        result.inspect_err(|error| self.fail(error))
    }

    #[cold]
    fn fail(&mut self, error: &Error) {
        if error.is_retryable() || error.kind() == ErrorKind::TimedOut {
            self.engine.aborts.count(error.kind());
            self.abort();
            self.state.failure = Some(error.clone());
        }
    }

    #[inline]
    pub fn id(&self) -> TxId {
        tx_id(self.state.terms.number)
    }

    #[inline]
    pub fn pin(&self) -> Guard<'a> {
        self.slot.state.participant.pin(&self.engine.epoch)
    }

    #[inline]
    pub fn check_table(&self, table: &Table) -> Result<()> {
        let is_usable = table.engine_id == self.engine.id && table.is_settled();
        if is_usable { Ok(()) } else { self.check_unsettled_table(table) }
    }

    #[cold]
    fn check_unsettled_table(&self, table: &Table) -> Result<()> {
        if table.engine_id != self.engine.id {
            let reason = "belongs to another database, or to an earlier opening of this one";
            Err(errors::about_table(ErrorKind::InvalidArgument, table.name(), reason))
        } else if table.is_dropped() || self.has_dropped(table) {
            Err(errors::dropped(table))
        } else if table.replaced_at() > self.state.terms.snapshot {
            let reason = "was dropped and made anew after this transaction's snapshot; begin again";
            Err(errors::about_table(ErrorKind::TableDropped, table.name(), reason))
        } else {
            Ok(())
        }
    }
}
