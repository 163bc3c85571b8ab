//! Entering an async scope, polling a body in it, and ending it, as three steps.
//!
//! `AsyncDb::scope` is built on them, and so is `#[transactional]`, through `pentimento::__private`.

use std::ops::ControlFlow;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};

use pentimento_engine::Retrying;
use pentimento_propagation::{Outcome, Pause, Retry, ScopeSettings, TaskScope};

use super::db::AsyncDb;
use super::inline::poll_fn;
use super::scope::AsyncScope;
use crate::enter::Fallible;
use crate::{Definition, Error, Result};

/// An async scope, which is made empty and then entered. It does not borrow the database.
#[derive(Default)]
pub struct AsyncEntered(TaskScope);

impl AsyncEntered {
    /// Opens the scope. The future must be awaited at once.
    #[inline(always)]
    #[track_caller]
    pub fn enter<E>(
        &mut self,
        db: &AsyncDb,
        definition: &Definition<E>,
        retry: Option<&Retry>,
    ) -> impl Future<Output = Result<()>> + Send + use<'_, E> {
        self.enter_at(db, &definition.settings, Location::caller(), retry)
    }

    #[inline(always)]
    pub(super) fn enter_at(
        &mut self,
        db: &AsyncDb,
        settings: &ScopeSettings,
        location: &'static Location<'static>,
        retry: Option<&Retry>,
    ) -> impl Future<Output = Result<()>> + Send + use<'_> {
        let retrying = retry.map_or(Retrying::No, Retry::retrying);
        let mut refusal = self.begin_entering(db, settings, location, retrying).err();
        poll_fn(
            #[inline(always)]
            move |context| match refusal.take() {
                Some(refusal) => Poll::Ready(Err(refusal)),
                None => self.0.poll_entered(context),
            },
        )
    }

    /// This is compiled once, and not into every caller.
    fn begin_entering(
        &mut self,
        db: &AsyncDb,
        settings: &ScopeSettings,
        location: &'static Location<'static>,
        retrying: Retrying,
    ) -> Result<()> {
        self.0.enter(&db.blocking().manager, settings, location, retrying)
    }

    /// A handle for the body.
    #[inline]
    pub fn scope(&self) -> AsyncScope {
        AsyncScope(self.0.frame().clone())
    }

    /// Polls `body`, which must be there, inside the scope. If it is cancelled it is dropped there too,
    /// so that its destructors find the transaction that they would after a return.
    #[inline(always)]
    pub fn run<F: Future>(&mut self, body: Pin<&mut Option<F>>) -> impl Future<Output = F::Output> {
        Body { scope: &mut self.0, future: body, make: None::<(fn(_) -> _, _)>, is_done: false }
    }

    /// As [`run`](Self::run), for the future that `make` gives. It is called inside the scope too.
    #[inline(always)]
    pub(super) fn make_and_run<F: Future>(
        &mut self,
        place: Pin<&mut Option<F>>,
        make: impl FnOnce(AsyncScope) -> F,
    ) -> impl Future<Output = F::Output> {
        let make = Some((make, self.scope()));
        Body { scope: &mut self.0, future: place, make, is_done: false }
    }

    /// Ends the scope. `failed` says that the body's error rolls back.
    #[inline]
    pub async fn exit(&mut self, failed: bool) -> Outcome {
        match poll_fn(
            #[inline(always)]
            |context| self.0.try_exit(context, failed),
        )
        .await
        {
            Some(outcome) => outcome,
            None => Box::pin(self.0.exit(failed)).await,
        }
    }

    /// Gives the pause to await if the scope is to be entered again, and otherwise how it has ended.
    #[inline(always)]
    pub fn retry_after(&self, outcome: Outcome, retry: &mut Retry) -> ControlFlow<Outcome, Pause> {
        self.0.retry_after(outcome, retry)
    }
}

struct Body<'scope, 'body, F, M> {
    scope: &'scope mut TaskScope,
    future: Pin<&'body mut Option<F>>,
    make: Option<(M, AsyncScope)>,
    is_done: bool,
}

/// The closure is never pinned.
impl<F, M> Unpin for Body<'_, '_, F, M> {}

impl<F: Future, M: FnOnce(AsyncScope) -> F> Future for Body<'_, '_, F, M> {
    type Output = F::Output;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Self { scope, future, make, is_done } = self.get_mut();
        let polled = scope.within(|| {
            if let Some((make, handle)) = make.take() {
                future.set(Some(make(handle)));
            }
            future.as_mut().as_pin_mut().expect("the body is there until the drop").poll(context)
        });
        *is_done = polled.is_ready();
        polled
    }
}

impl<F, M> Drop for Body<'_, '_, F, M> {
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
