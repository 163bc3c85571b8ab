//! Entering a scope and running a body in it, as two steps.
//!
//! `Db::scope` is built on them, and so is `#[transactional]`, through `pentimento::__private`.
//!
//! Inlining is forced only in release builds. Without optimisation it would triple the stack that each
//! nested scope takes.

use std::panic::Location;

use pentimento_base::Age;
use pentimento_propagation::{Ending, Origin};

use crate::definition::Settings;
use crate::scope_bridge::Scoped;
use crate::{Db, Definition, Error, Result, Scope};

/// A scope that is ready for its body, or why it was refused. It does not borrow the database.
#[must_use]
pub struct Entered(State);

enum State {
    Open(Scope),
    Refused(Error),
    Left,
}

/// The attempts of one call.
pub struct Retry(pentimento_propagation::Retry<Scoped>);

/// Prepares to retry as often as `definition` allows.
#[inline]
pub fn retry<E>(definition: &Definition<E>) -> Retry {
    Retry(pentimento_propagation::Retry::new(definition.settings.max_retries))
}

/// Opens a scope.
#[cfg_attr(not(debug_assertions), inline(always))]
#[track_caller]
pub fn enter<E>(db: &Db, definition: &Definition<E>, retry: Option<&Retry>) -> Entered {
    let settings = &definition.settings;
    let first_age = retry.and_then(|retry| retry.0.first_age());
    if !pentimento_propagation::Scope::<Scoped>::is_outermost_required(settings.propagation) {
        return enter_any(db, settings, Location::caller(), first_age);
    }
    match Scoped::enter_outermost(db, &settings.options, first_age) {
        Ok(scope) => Entered(State::Open(Scope(scope))),
        Err(refusal) => Entered(State::Refused(refusal)),
    }
}

fn enter_any(
    db: &Db,
    settings: &Settings,
    location: &'static Location<'static>,
    first_age: Option<Age>,
) -> Entered {
    let origin = Origin { name: settings.name.clone(), location };
    let entered = Scoped::enter(db, settings, &origin, first_age);
    Entered(entered.map(Scope).map_or_else(State::Refused, State::Open))
}

// These borrow it, since moving a scope takes longer than opening one.
impl Entered {
    /// Runs `body` and ends the scope.
    #[inline]
    pub fn run<R: Fallible>(
        &mut self,
        body: impl FnOnce(&Scope) -> R,
        rolls_back: impl FnOnce(&R::Error) -> bool,
    ) -> R {
        let (ending, result) = self.finish(body, rolls_back);
        R::from_result(ending.settle(result))
    }

    /// Like `run`, but returns `None` if the caller is to enter the scope again.
    #[inline]
    pub fn attempt<R: Fallible>(
        &mut self,
        retry: &mut Retry,
        body: impl FnOnce(&Scope) -> R,
        rolls_back: impl FnOnce(&R::Error) -> bool,
    ) -> Option<R> {
        let (ending, result) = self.finish(body, rolls_back);
        retry.0.settle(ending, result).map(R::from_result)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn finish<R: Fallible>(
        &mut self,
        body: impl FnOnce(&Scope) -> R,
        rolls_back: impl FnOnce(&R::Error) -> bool,
    ) -> (Ending<Scoped>, Result<R::Value, R::Error>) {
        let outcome = match &mut self.0 {
            State::Open(scope) => {
                let result = body(scope).into_result();
                (scope.0.exit(result.as_ref().is_err_and(rolls_back)), result)
            }
            State::Refused(refusal) => (Ending::Stands, Err(refusal.clone().into())),
            State::Left => unreachable!("a scope runs one body"),
        };
        self.0 = State::Left;
        outcome
    }
}

/// `Result`, under any name.
#[diagnostic::on_unimplemented(
    message = "a #[transactional] function must return a `Result`, not `{Self}`",
    label = "return `Result<T, E>`, with `E: From<pentimento::Error>`",
    note = "#[transactional(skip)] leaves a method out of its block's attribute"
)]
pub trait Fallible {
    /// What success holds.
    type Value;
    /// What failure holds.
    type Error: From<Error>;
    /// The identity.
    fn into_result(self) -> Result<Self::Value, Self::Error>;
    /// The identity.
    fn from_result(result: Result<Self::Value, Self::Error>) -> Self;
}

impl<T, E: From<Error>> Fallible for Result<T, E> {
    type Value = T;
    type Error = E;

    #[inline]
    fn into_result(self) -> Self {
        self
    }

    #[inline]
    fn from_result(result: Self) -> Self {
        result
    }
}
