//! Transactions: how one begins, and how each call on it is admitted.
//!
//! A [`Transaction`] is a small handle. Its state lives in a slot, under a mutex that makes calls
//! from several threads run one at a time. A [`Call`] holds that mutex, and the other files here
//! give it the verbs.

mod apply;
mod commit;
pub(crate) mod errors;
mod fast_path;
mod generation;
mod indexed_write;
mod interruption;
mod locking;
mod lookup;
mod member;
mod range_lock;
mod read;
mod read_tracking;
mod savepoint;
mod suspension;
mod table_lock;
mod tables;
mod task_call;
mod task_commit;
mod update_lock;
mod write;

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use pentimento_base::sync::fence_after_rmw;
use pentimento_base::{Age, Error, Result, Timestamp, TxId, error, events, foreign, tx_number};
use pentimento_isolation::ReadRule;
use pentimento_isolation::detector::SerializableTx;
use yoke::Yoke;

pub(crate) use self::apply::{Applying, GroupTables};
use self::fast_path::FastPath;
pub(crate) use self::generation::may_have_moved;
pub(crate) use self::indexed_write::Entry;
pub(crate) use self::lookup::Lookup;
pub(crate) use self::member::abort_writers;
pub(crate) use self::range_lock::{GrowingLock, Stop};
pub use self::savepoint::Savepoint;
pub use self::suspension::Suspension;
pub use self::task_call::TaskCall;
pub use self::task_commit::TaskCommit;
use crate::engine::{ABORT_KINDS, Engine, closed};
use crate::maintenance::{Maintenance, Worker};
use crate::memory::{EpochMutexGuard, Guard, Participant, Pinning};
use crate::options::{Retrying, TxOptions};
use crate::slots::{self, Settings, Slot, TxState, UpdateLocks};

/// Keeps the engine's memory alive for a transaction, without keeping the database open. A database
/// has several, so that transactions on different threads do not share one reference count.
#[derive(Clone)]
#[repr(align(128))]
pub(crate) struct EngineRef {
    pub engine: Arc<Engine>,
    pub maintenance: Arc<Maintenance>,
}

/// A transaction. Dropping it rolls it back.
pub struct Transaction {
    pub(crate) handle: Handle,
    age: Age,
}

/// A way to make calls on a transaction. It may outlive the transaction, and its calls then fail.
#[derive(Clone)]
pub(crate) struct Handle {
    /// The slot is borrowed from the engine that this keeps alive, so no call has to look it up.
    slot: Yoke<&'static Slot, Arc<EngineRef>>,
    fast_path: FastPath,
    id: TxId,
    pub caller: Caller,
}

/// Who makes the calls through a handle, which decides how they wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// It is as wide as its neighbours in a handle, which is then moved in whole words.
#[repr(usize)]
pub(crate) enum Caller {
    /// A thread, which blocks.
    Thread,
    /// A task, whose call is interrupted and run again (`interruption.rs`).
    Task,
    /// Blocking code in a task's transaction, which it does not own and so never ends.
    Guest,
    /// A background thread that commits for a task (`task_commit.rs`).
    Worker,
}

/// A transaction whose slot this thread has locked.
struct LockedTx<'a> {
    handle: &'a Handle,
    slot: &'a Slot,
    guard: EpochMutexGuard<'a, TxState>,
}

/// One call on a transaction.
pub(crate) struct Call<'a> {
    pub engine: &'a Engine,
    pub slot: &'a Slot,
    pub state: &'a mut TxState,
    handle: &'a Handle,
    participant: &'a Participant<'a>,
    /// When this call stops waiting for locks, once it has begun to. The inner `None` is never.
    waits_until: Option<Option<Instant>>,
    /// How many deleted or unseen rows a scan has passed in this call, before it found a row.
    pub dead_rows: Cell<usize>,
    /// Set while a task's call only tries something, and so is not interrupted if it would wait.
    is_trying: Cell<bool>,
}

impl Transaction {
    #[inline(always)]
    pub(crate) fn begin(
        shared: &Arc<EngineRef>,
        caller: Caller,
        options: &TxOptions,
        retrying: Retrying,
    ) -> Self {
        let claimed: Yoke<&Slot, _> =
            Yoke::attach_to_cart(Arc::clone(shared), |shared| shared.engine.slots().claim());
        let (slot, engine, defaults) = (*claimed.get(), &*shared.engine, &shared.engine.options);
        let read_only = options.read_only || defaults.read_only;
        let level = options.isolation.unwrap_or(defaults.default_isolation);
        let rule = ReadRule::of(level, defaults.serializable, read_only);

        // Locking the slot serves as the fence that taking a snapshot needs.
        let announce = || engine.snapshots.announce(slot, rule == ReadRule::TrackedSnapshot);
        let announced = rule.keeps_snapshot().then(announce);
        let mut locked = slot.state.lock(Pinning::OnDemand, || true).expect("it is always wanted");
        announced.is_some().then(fence_after_rmw);
        let (_, state) = locked.split();
        state.update_locks = UpdateLocks::new(retrying);
        state.settings = Settings {
            rule,
            read_only,
            deadline: options.timeout.and_then(|timeout| Instant::now().checked_add(timeout)),
            lock_timeout: options.lock_timeout.unwrap_or(defaults.lock_timeout),
            durability: options.durability.unwrap_or(defaults.durability),
            ..Settings::default()
        };
        let mut fast_path = FastPath::of(&state.settings, retrying);
        if !read_only {
            slot.begun_on.set(if caller == Caller::Task { 0 } else { slots::this_thread() });
        }
        // A writer waits here for a cache line that all cores write. The less that follows, the
        // more of that wait the processor overlaps with the first row's cache misses.
        let id = state.next_id(&engine.last_tx_number, read_only);
        let age = if let Retrying::Again(first_age) = retrying { first_age } else { Age(id) };
        slot.locker.assign(Some(id));
        if !read_only {
            // This comes before the snapshot, which then has all that earlier leaders committed.
            engine.leadership().inspect(|leadership| member::admit(leadership, slot, state));
        }
        let snapshot = announced.map_or(Timestamp::MAX, |it| engine.snapshots.choose(it));
        if let Some(detector) =
            engine.detector.as_ref().filter(|_| read_only && rule == ReadRule::TrackedSnapshot)
        {
            // Only a pivot that began before this snapshot and commits after it can make it unsafe.
            // If there can be none, the reads need no tracking.
            if engine.snapshots.may_have_older_tracked_tx(snapshot)
                || detector.has_pivot_after(snapshot)
            {
                state.tracked_reader =
                    Some(detector.add_reader(SerializableTx { tx: id, snapshot }));
            } else {
                state.settings.rule = ReadRule::Snapshot;
                fast_path = FastPath::of(&state.settings, retrying);
            }
            slot.release_history();
        }
        (state.settings.age, state.settings.snapshot) = (age, snapshot);
        drop(locked);
        Self { handle: Handle { slot: claimed, fast_path, id, caller }, age }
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

    /// A task's transaction as blocking code uses it. Dropping the result ends nothing.
    pub fn as_guest(&self) -> Self {
        Self { handle: self.handle.for_caller(Caller::Guest), age: self.age }
    }

    /// Another transaction on the same database, each of whose calls gives `error`.
    pub fn refusing(&self, error: Error) -> Self {
        let (shared, options) = (self.handle.slot.backing_cart(), TxOptions::new().read_only());
        let refusing = Self::begin(shared, Caller::Thread, &options, Retrying::No);
        let _ = refusing.handle.inspect(|call| call.abort(error));
        refusing
    }

    /// Fails if the transaction cannot go on, with what its next call would say.
    pub fn check(&self) -> Result<()> {
        self.handle.call(|_| Ok(()))
    }

    /// The conflict that ended the transaction, if a retry may cure it. Ask before `commit`.
    #[inline]
    pub fn conflict(&self) -> Option<Error> {
        let mut locked = self.handle.lock(Pinning::OnDemand)?;
        let (_, state) = locked.guard.split();
        state.failure.clone().filter(|error| error.is_retryable() && !state.retry_is_futile)
    }
}

impl Handle {
    #[inline]
    pub fn engine(&self) -> &Engine {
        &self.slot.backing_cart().engine
    }

    #[inline]
    fn maintenance(&self) -> &Maintenance {
        &self.slot.backing_cart().maintenance
    }

    #[inline]
    pub fn slot(&self) -> &Slot {
        self.slot.get()
    }

    /// Begins another transaction on the same database, with its settings.
    pub fn begin_another(&self) -> Result<Transaction> {
        self.engine().check_usable()?;
        let shared = self.slot.backing_cart();
        Ok(Transaction::begin(shared, self.caller, &TxOptions::new(), Retrying::No))
    }

    fn for_caller(&self, caller: Caller) -> Self {
        Self { caller, ..self.clone() }
    }

    /// The transaction, as [`Transaction::as_guest`] gives it.
    pub fn as_guest(&self) -> Transaction {
        Transaction { handle: self.for_caller(Caller::Guest), age: Age(self.id) }
    }

    /// Does maintenance that is behind, or has it done if this thread must not stop for that.
    #[cold]
    fn help(&self) {
        match self.caller {
            Caller::Thread => self.maintenance().help(),
            Caller::Task | Caller::Guest | Caller::Worker => self.maintenance().owe_help(),
        }
    }

    /// Whether a worker is committing the transaction, which is then over for everybody else.
    fn is_left_to_worker(&self) -> bool {
        self.caller != Caller::Worker && self.slot().handed_over.get() == tx_number(self.id) as i64
    }

    /// Looks at the transaction's state, whether or not it could take a call.
    pub fn inspect<T>(&self, look: impl FnOnce(&mut Call) -> T) -> Result<T> {
        // A predicate may be running under this very mutex.
        self.engine().check_caller()?;
        let locked = self.lock(Pinning::OnDemand).filter(|_| !self.is_left_to_worker());
        Ok(look(&mut locked.ok_or_else(|| errors::ended(self.id))?.call()))
    }

    /// Locks the slot. Returns `None` once the transaction is over, and in a forked child.
    #[inline(always)]
    fn lock(&self, pinning: Pinning) -> Option<LockedTx<'_>> {
        if !self.engine().process.is_current() {
            return None;
        }
        // The slot's next transaction may hold the mutex through a long wait, so stop trying as
        // soon as the slot has passed on. So may a worker that commits this one.
        let slot = self.slot();
        let is_ours = || slot.locker.tx() == self.id;
        let guard = slot.state.lock(pinning, || is_ours() && !self.is_left_to_worker())?;
        is_ours().then_some(LockedTx { handle: self, slot, guard })
    }

    /// Locks the slot if the transaction can take a call. Every call starts here, the inlined reads
    /// too. After `None`, [`why_refused`](Self::why_refused) gives the error.
    #[inline(always)]
    fn admit(&self, pinning: Pinning) -> Option<LockedTx<'_>> {
        if foreign::is_in_predicate() {
            return None;
        }
        let mut locked = self.lock(pinning)?;
        let state = locked.guard.split().1;
        let is_open = state.failure.is_none() || interruption::is_in_open_call(state);
        (!self.engine().is_closed() && is_open).then_some(locked)
    }

    #[cold]
    fn why_refused(&self) -> Error {
        if let Err(error) = self.engine().check_caller() {
            return error;
        }
        events::flush();
        let Some(mut locked) = self.lock(Pinning::OnDemand) else { return errors::ended(self.id) };
        let failure = locked.guard.split().1.failure.clone();
        match failure {
            _ if self.engine().is_closed() => closed(),
            Some(failure) if !error::is_interruption(&failure) => failure,
            // Another call is open, or was a moment ago.
            _ if self.caller == Caller::Task => error::interruption(),
            _ => errors::unfinished_call(),
        }
    }

    /// Lets the transaction go on, but makes its commit return `error`.
    pub fn fail_commit_with(&self, error: Error) {
        let _ = self.inspect(|call| _ = call.state.commit_error.get_or_insert(error));
    }

    #[inline]
    pub fn call<T>(&self, body: impl FnOnce(&mut Call<'_>) -> Result<T>) -> Result<T> {
        self.call_with(Pinning::OnDemand, body)
    }

    #[inline(always)]
    fn call_with<T>(
        &self,
        pinning: Pinning,
        body: impl FnOnce(&mut Call<'_>) -> Result<T>,
    ) -> Result<T> {
        let result = self.admit(pinning).ok_or_else(|| self.why_refused())?.call().run(body);
        result.map_err(flush_events_before)
    }
}

/// The error passes through by value, because lending it would keep every result out of registers.
#[cold]
fn flush_events_before(error: Error) -> Error {
    events::flush();
    error
}

impl LockedTx<'_> {
    #[inline(always)]
    fn call(&mut self) -> Call<'_> {
        let (handle, slot, (participant, state)) = (self.handle, self.slot, self.guard.split());
        let (engine, (waits_until, dead_rows, is_trying)) = (handle.engine(), Default::default());
        Call { engine, slot, state, handle, participant, waits_until, dead_rows, is_trying }
    }
}

impl<'a> Call<'a> {
    /// Runs `body` unless the deadline has passed. A conflict or a time-out aborts the transaction.
    #[inline(always)]
    fn run<T>(&mut self, body: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let is_overdue = self.state.settings.is_overdue();
        let result = if is_overdue { Err(errors::timed_out(self.id())) } else { body(self) };
        result.map_err(|error| self.abort_if_fatal(error))
    }

    #[cold]
    fn abort_if_fatal(&mut self, error: Error) -> Error {
        if let Some(index) = ABORT_KINDS.iter().position(|&kind| kind == error.kind()) {
            self.engine.aborts[index].fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            self.abort(error.clone());
        } else if error::is_interruption(&error) {
            self.refuse_other_calls();
        }
        error
    }

    fn abort(&mut self, error: Error) {
        self.close_open_call();
        self.release_everything();
        self.state.failure = Some(error);
    }

    #[inline]
    pub fn id(&self) -> TxId {
        self.handle.id
    }

    /// Keeps the records and versions that this call reaches from being freed.
    #[inline(always)]
    pub fn pin(&self) -> Guard<'a> {
        self.participant.pin()
    }

    #[inline(always)]
    pub fn worker(&self) -> Worker<'a> {
        let Self { engine, slot, participant, handle, .. } = *self;
        Worker { engine, maintenance: handle.maintenance(), slot, participant }
    }
}
