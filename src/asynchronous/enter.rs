//! Entering an async scope, polling a body in it, and ending it, as three steps.
//!
//! `AsyncDb::scope` is built on them, and so is `#[transactional]`, through `pentimento::__private`.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};

use pentimento_engine::Retrying;
use pentimento_propagation::{Entering, Outcome, Pause, Retry, ScopeSettings, TaskScope};

use super::db::AsyncDb;
use super::scope::AsyncScope;
use crate::enter::Fallible;
use crate::{Definition, Error, Result};

/// An async scope that is ready for its body. It does not borrow the database.
#[must_use]
pub struct AsyncEntered(TaskScope);

/// Opens an async scope. The future must be awaited at once, and borrows nothing.
#[inline]
#[track_caller]
pub fn enter_async<E>(
    db: &AsyncDb,
    definition: &Definition<E>,
    retry: Option<&Retry>,
) -> impl Future<Output = Result<AsyncEntered>> + Send + use<E> {
    enter_at(db, &definition.settings, Location::caller(), retry)
}

#[inline(always)]
pub(super) fn enter_at(
    db: &AsyncDb,
    settings: &ScopeSettings,
    location: &'static Location<'static>,
    retry: Option<&Retry>,
) -> impl Future<Output = Result<AsyncEntered>> + Send + use<> {
    let entering =
        begin_entering(db, settings, location, retry.map_or(Retrying::No, Retry::retrying));
    async move {
        Ok(AsyncEntered(match entering? {
            Entering::Entered(scope) => scope,
            Entering::Nesting(mut nest) => poll_fn(|context| nest.poll(context)).await?,
        }))
    }
}

/// This is compiled once, and not into every caller.
fn begin_entering(
    db: &AsyncDb,
    settings: &ScopeSettings,
    location: &'static Location<'static>,
    retrying: Retrying,
) -> Result<Entering> {
    TaskScope::enter(&db.blocking().manager, settings, location, retrying)
}

impl AsyncEntered {
    /// A handle for the body.
    #[inline]
    pub fn scope(&self) -> AsyncScope {
        AsyncScope(self.0.frame().clone())
    }

    /// Polls `body`, which must be there, inside the scope. If it is cancelled it is dropped there too,
    /// so that its destructors find the transaction that they would after a return.
    #[inline]
    pub fn run<F: Future>(&mut self, body: Pin<&mut Option<F>>) -> impl Future<Output = F::Output> {
        Body { scope: &mut self.0, future: body, is_done: false }
    }

    /// Ends the scope. `failed` says that the body's error rolls back.
    #[inline]
    pub async fn exit(&mut self, failed: bool) -> Outcome {
        match poll_fn(|context| self.0.try_exit(context, failed)).await {
            Some(outcome) => outcome,
            None => Box::pin(self.0.exit(failed)).await,
        }
    }

    /// Gives the pause to await if the scope is to be entered again, and otherwise how it has ended.
    #[inline]
    pub fn retry_after(self, outcome: Outcome, retry: &mut Retry) -> ControlFlow<Outcome, Pause> {
        self.0.retry_after(outcome, retry)
    }
}

struct Body<'scope, 'body, F> {
    scope: &'scope mut TaskScope,
    future: Pin<&'body mut Option<F>>,
    is_done: bool,
}

impl<F: Future> Future for Body<'_, '_, F> {
    type Output = F::Output;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Self { scope, future, is_done } = self.get_mut();
        let future = future.as_mut().as_pin_mut().expect("the body is there until the drop");
        let polled = scope.within(|| future.poll(context));
        *is_done = polled.is_ready();
        polled
    }
}

impl<F> Drop for Body<'_, '_, F> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.is_done {
            self.scope.within(|| self.future.set(None));
        }
    }
}

/// Whether a body's result rolls its scope back.
#[inline]
pub fn fails<R: Fallible>(result: &R, rolls_back: impl FnOnce(&R::Error) -> bool) -> bool {
    result.error().is_some_and(rolls_back)
}

/// What a function returns, given how its scope has ended.
#[inline]
pub fn conclude<R: Fallible>(outcome: Outcome, result: R) -> R {
    R::from_result(outcome.apply_to(result.into_result()))
}

/// What a function returns if its scope cannot be entered.
#[inline]
pub fn refuse<R: Fallible>(refusal: Error) -> R {
    R::from_result(Err(refusal.into()))
}
