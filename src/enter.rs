//! Entering a scope and running a body in it, as two steps.
//!
//! `Db::scope` is built on them, and so is `#[transactional]`, through `pentimento::__private`.
//!
//! Inlining is forced only in release builds. Without optimisation it would triple the stack that
//! each nested scope takes.

use std::panic::Location;

use pentimento_engine::Retrying;
use pentimento_propagation::{self as propagation, Outcome, Retry, ScopeSettings};

use crate::{Db, Definition, Error, Result, Scope};

/// A scope that is ready for its body, or the error that refused it. It does not borrow the
/// database, and is empty once the body has run.
#[must_use]
pub struct Entered(Option<Result<Scope>>);

/// Prepares to retry as often as `definition` allows.
#[inline]
pub fn retry<E>(definition: &Definition<E>) -> Retry {
    Retry::new(definition.settings.max_retries)
}

/// Opens a scope.
#[cfg_attr(not(debug_assertions), inline(always))]
#[track_caller]
pub fn enter<E>(db: &Db, definition: &Definition<E>, retry: Option<&Retry>) -> Entered {
    let settings = &definition.settings;
    let retrying = retry.map_or(Retrying::No, Retry::retrying);
    if !propagation::Scope::is_outermost_required(settings.propagation) {
        return enter_out_of_line(db, settings, Location::caller(), retrying);
    }
    match propagation::Scope::enter_outermost(&db.manager, &settings.options, retrying) {
        Ok(scope) => Entered(Some(Ok(Scope(scope)))),
        Err(refusal) => Entered(Some(Err(refusal))),
    }
}

/// The general case, which is compiled once and not into every caller.
fn enter_out_of_line(
    db: &Db,
    settings: &ScopeSettings,
    location: &'static Location<'static>,
    retrying: Retrying,
) -> Entered {
    Entered(Some(propagation::Scope::enter(&db.manager, settings, location, retrying).map(Scope)))
}

// These methods take `&mut self` and not `self`, as moving a scope takes longer than opening one.
impl Entered {
    /// Runs `body` and ends the scope.
    #[inline]
    pub fn run<R: Fallible>(
        &mut self,
        body: impl FnOnce(&Scope) -> R,
        rolls_back: impl FnOnce(&R::Error) -> bool,
    ) -> R {
        let (outcome, result) = self.finish(body, rolls_back);
        R::from_result(outcome.apply_to(result))
    }

    /// Like `run`, but returns `None` if the caller is to enter the scope again.
    #[inline]
    pub fn attempt<R: Fallible>(
        &mut self,
        retry: &mut Retry,
        body: impl FnOnce(&Scope) -> R,
        rolls_back: impl FnOnce(&R::Error) -> bool,
    ) -> Option<R> {
        let (outcome, result) = self.finish(body, rolls_back);
        retry.after_attempt(outcome, result).map(R::from_result)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn finish<R: Fallible>(
        &mut self,
        body: impl FnOnce(&Scope) -> R,
        rolls_back: impl FnOnce(&R::Error) -> bool,
    ) -> (Outcome, Result<R::Value, R::Error>) {
        let finished = match &mut self.0 {
            Some(Ok(scope)) => {
                let result = body(scope).into_result();
                (scope.0.exit(result.as_ref().is_err_and(rolls_back)), result)
            }
            Some(Err(refusal)) => (Outcome::KeepResult, Err(refusal.clone().into())),
            None => unreachable!("a scope runs one body"),
        };
        self.0 = None;
        finished
    }
}

/// A `Result` under any alias. The trait exists for its message about other return types.
#[diagnostic::on_unimplemented(
    message = "a #[transactional] function must return a `Result`, not `{Self}`",
    label = "return `Result<T, E>`, with `E: From<pentimento::Error>`",
    note = "#[transactional(skip)] leaves a method out of its block's attribute"
)]
pub trait Fallible {
    /// The `Ok` type.
    type Value;
    /// The `Err` type.
    type Error: From<Error>;
    /// The error, if it is one.
    fn error(&self) -> Option<&Self::Error>;
    /// Returns `self` unchanged.
    fn into_result(self) -> Result<Self::Value, Self::Error>;
    /// Returns `result` unchanged.
    fn from_result(result: Result<Self::Value, Self::Error>) -> Self;
}

impl<T, E: From<Error>> Fallible for Result<T, E> {
    type Value = T;
    type Error = E;

    #[inline]
    fn error(&self) -> Option<&E> {
        self.as_ref().err()
    }

    #[inline]
    fn into_result(self) -> Self {
        self
    }

    #[inline]
    fn from_result(result: Self) -> Self {
        result
    }
}
