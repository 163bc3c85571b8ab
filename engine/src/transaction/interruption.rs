//! How a task's call waits. It runs the same code as a thread's, up to the point of blocking.
//!
//! There it is *interrupted*: it notes what it waits for, and unwinds with the interruption error. A
//! call that fails has changed no data, so [`TaskCall`](super::TaskCall) can run it again from the
//! start once the wait is over. It then finds what it waited for:
//!
//! | It waited for | and finds |
//! |---|---|
//! | a row lock | the lock, which it adopts, as it does those that it held meanwhile |
//! | bytes of a data file | them, in the transaction's prefetch buffer |
//! | a commit that changes the catalog | the catalog as that left it |
//!
//! From its first interruption to its end, the call is the transaction's *open call*, and others wait
//! for their turn. A verb that is made of several calls, such as `delete_range`, is one open call. It
//! keeps its progress from run to run, and a savepoint to go back to unless it succeeds.
//!
//! # Invariants
//!
//! 1. A transaction has at most one open call, and admits no other meanwhile. A thread that runs it
//!    shows its id in `RUNNING`.
//! 2. Whatever takes the interruption error passes it on at once, and takes no lock on the way.
//! 3. Closing the call leaves the transaction as if the call had failed with `LockTimeout`, unless
//!    its last run succeeded.

use std::any::Any;
use std::cell::{Cell, RefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pentimento_base::pool::Job;
use pentimento_base::wait::Waiter;
use pentimento_base::{Error, Result, error};
use pentimento_storage::AccessPattern;

use super::{Call, Caller, Handle};
use crate::catalog::Locking;
use crate::slots::{Awaited, CallId, OpenCall, TaskState, TxState, Wait};

#[cfg(not(loom))]
thread_local! {
    static RUNNING: Cell<Option<CallId>> = const { Cell::new(None) };
}
#[cfg(loom)]
pentimento_base::sync::thread_local! {
    static RUNNING: Cell<Option<CallId>> = Cell::new(None);
}

/// Says which open call this thread runs, and returns which it ran until now.
pub(super) fn replace_running(call: Option<CallId>) -> Option<CallId> {
    RUNNING.with(|running| running.replace(call))
}

pub(super) fn running() -> Option<CallId> {
    RUNNING.with(Cell::get)
}

/// Whether this thread runs the transaction's open call.
#[cold]
pub(super) fn is_in_open_call(state: &TxState) -> bool {
    let open = state.task.borrow().as_ref().and_then(|task| Some(task.open_call.as_ref()?.id));
    open.is_some() && open == running()
}

impl Handle {
    /// Whether `error` means that the call is to be run again.
    #[inline]
    pub fn is_interrupted_by(&self, error: &Error) -> bool {
        self.caller == Caller::Task && error::is_interruption(error)
    }

    /// Keeps a verb's progress for its next run. If the verb is only waiting for its turn, it has
    /// nowhere to keep it, and starts afresh.
    pub fn keep_progress(&self, progress: Box<dyn Any + Send>) {
        let _ = self.call(|call| Ok(call.if_open(|open| open.progress = Some(progress))));
    }

    /// What the verb's last run has kept, if this is a later one.
    #[inline]
    pub fn take_progress<T: Any>(&self) -> Option<Box<T>> {
        running().filter(|_| self.caller == Caller::Task)?;
        self.call(|call| Ok(call.if_open(|open| open.progress.take()))).ok()???.downcast().ok()
    }

    /// Closes the open call, if it is this one, and lets the next have its turn.
    pub(super) fn close_call(&self, id: Option<CallId>) {
        let _ = self.inspect(|call| {
            if call.if_open(|open| Some(open.id)) == Some(id) {
                call.close_open_call();
            }
            call.task().wake_next_call();
        });
    }
}

impl<'a> Call<'a> {
    #[inline]
    pub fn is_tasks(&self) -> bool {
        self.handle.caller == Caller::Task
    }

    pub(super) fn task(&self) -> RefMut<'_, TaskState> {
        RefMut::map(self.state.task.borrow_mut(), |task| &mut **task.get_or_insert_default())
    }

    pub(super) fn if_open<T>(&self, look: impl FnOnce(&mut OpenCall) -> T) -> Option<T> {
        self.state.task.borrow_mut().as_mut()?.open_call.as_mut().map(look)
    }

    /// The open call, which this one becomes if there is none.
    pub(super) fn open_call(&self) -> RefMut<'_, OpenCall> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        RefMut::map(self.task(), |task| {
            task.open_call.get_or_insert_with(|| {
                let id = CallId(LAST_ID.fetch_add(1, Relaxed));
                replace_running(Some(id));
                OpenCall::new(id)
            })
        })
    }

    /// Gives the rest of a verb a lock time-out of its own, as each of a thread's calls has.
    #[inline]
    pub fn renew_lock_timeout(&self) {
        if self.is_tasks() {
            self.if_open(|open| open.waits_until = None);
        }
    }

    /// Keeps invariant 1, once there is an open call.
    pub(super) fn refuse_other_calls(&mut self) {
        if self.if_open(|_| ()).is_some() {
            self.state.failure = Some(error::interruption());
        }
    }

    /// Notes what the call waits for, and gives the error with which it must unwind.
    pub(super) fn interrupt(&self, waiter: Arc<Waiter>, awaited: Awaited) -> Error {
        self.state.rows.held().interrupt();
        self.open_call().wait = Some(Wait { waiter, awaited });
        error::interruption()
    }

    /// Interrupts the call until a reader thread has done `work`. That may be the last to hold a file,
    /// so the task never drops it.
    pub(super) fn interrupt_for<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        awaited: impl FnOnce(Job<T>) -> Awaited,
    ) -> Error {
        match self.engine.workers().readers.submit(work).map(Job::dropped_by_pool) {
            Ok(job) => self.interrupt(Arc::clone(job.waiter()), awaited(job)),
            Err(error) => error,
        }
    }

    /// Runs `attempt`, which takes no lock. If it would wait, it gives the interruption error, but
    /// the call is not interrupted and may go on.
    pub fn trying<T>(&mut self, attempt: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.is_trying.replace(true);
        let result = attempt(self);
        self.is_trying.set(outer);
        result
    }

    /// Runs `read`, which reads data files. Every such read of a call is made through this.
    #[inline]
    pub fn with_files<T>(
        &self,
        pattern: AccessPattern,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if !self.is_tasks() {
            return read();
        }
        let result = self.task().prefetched.serve(read);
        if self.is_trying.get() {
            self.task().prefetched.ignore_miss();
        }
        let missed = self.task().prefetched.take_miss(pattern);
        missed.map_or(result, |work| Err(self.interrupt_for(work, Awaited::Read)))
    }

    /// This call's way to wait for the catalog.
    pub fn catalog_locking(&self) -> impl Locking<'a> {
        || match self.is_tasks() {
            false => Ok(self.engine.catalog.lock()),
            true => self.engine.catalog.try_lock().map_err(|waiter| match self.is_trying.get() {
                true => error::interruption(),
                false => self.interrupt(waiter, Awaited::Catalog { is_polled: false }),
            }),
        }
    }

    /// Ends the open call's wait, and takes back what kept newcomers from overtaking it: the flag of a
    /// pending drop, or the announcement of a write.
    pub(super) fn end_wait(&self) -> Option<Wait> {
        let (wait, flagged) = self.if_open(|open| (open.wait.take(), open.flagged.take()))?;
        flagged.inspect(|table| table.set_drop_pending(false));
        if let Some(Wait { awaited: Awaited::Lock { table, key, .. }, .. }) = &wait {
            table.locks.withdraw_announcement(key, self.slot.id);
        }
        wait
    }

    /// Ends the open call, if there is one. If that is waiting, it is woken to find that out.
    pub(super) fn close_open_call(&mut self) {
        if self.if_open(|_| ()).is_none() {
            return;
        }
        self.end_wait().inspect(|wait| wait.waiter.wake());
        let (closed, guard) = (self.task().open_call.take(), self.pin());
        self.state.rows.end_interruption(&guard);
        drop(guard);
        self.state.failure = None;
        // A verb that has succeeded has taken its savepoint away.
        if let Some(position) = closed.and_then(|closed| closed.savepoint) {
            self.roll_back_to(position);
            self.state.savepoints.truncate(position);
        }
        self.task().prefetched.trim();
        self.task().wake_next_call();
    }

    /// Closes the open call if its future may have been dropped.
    pub(super) fn close_if_abandoned(&mut self) {
        if self.if_open(|open| open.may_be_abandoned) == Some(true) {
            self.close_open_call();
        }
    }
}
