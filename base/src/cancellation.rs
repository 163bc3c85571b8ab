//! Telling a job on a worker thread that nobody waits for its result any more.
//!
//! The job goes on regardless, except at the few places that ask: there it fails before it has
//! changed anything. A thread that runs no such job is never cancelled.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::wait::Waiter;
use crate::{ErrorKind, Result, error};

/// Whether one job has been cancelled.
#[derive(Debug, Default)]
pub(crate) struct Token(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    is_cancelled: bool,
    /// Where the job last slept in [`wait`].
    waiter: Option<Arc<Waiter>>,
}

thread_local! {
    static CURRENT: RefCell<Option<Arc<Token>>> = const { RefCell::new(None) };
}

fn current() -> Option<Arc<Token>> {
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}

impl Token {
    pub fn cancel(&self) {
        let cancelled = State { is_cancelled: true, waiter: None };
        let State { waiter, .. } = std::mem::replace(&mut *self.0.lock(), cancelled);
        waiter.inspect(|waiter| waiter.wake());
    }
}

/// Runs `work` as the job that `token` belongs to.
pub(crate) fn with_token<T>(token: Option<Arc<Token>>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Arc<Token>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            let _ = CURRENT.try_with(|current| current.replace(self.0.take()));
        }
    }
    let _outer = CURRENT.try_with(|current| Restore(current.replace(token)));
    work()
}

/// Runs `work` to its end, even in a job that is cancelled. It is for cleaning up after one.
pub fn ignoring<T>(work: impl FnOnce() -> T) -> T {
    with_token(None, work)
}

/// Fails if this thread's job has been cancelled. Nobody is left to see the error.
pub fn check() -> Result<()> {
    match current().is_some_and(|token| token.0.lock().is_cancelled) {
        true => Err(error::new(ErrorKind::IllegalState, "the call's future was dropped")),
        false => Ok(()),
    }
}

/// As [`Waiter::wait`], but also returns false once this thread's job is cancelled.
pub fn wait(waiter: &Arc<Waiter>, deadline: Option<Instant>) -> bool {
    let Some(token) = current() else { return waiter.wait(deadline) };
    token.0.lock().waiter = Some(Arc::clone(waiter));
    check().is_ok() && waiter.wait(deadline) && check().is_ok()
}
