//! Entering a scope and running a body in it, as two steps.
//!
//! `#[transactional]` expands to calls of this module, through `pentimento::__private`.

use std::marker::PhantomData;
use std::panic::Location;

pub use pentimento_macros::inherit_transactional;
use pentimento_propagation::{Ending, Origin};

use crate::scoped::Scoped;
use crate::{Db, Definition, Error, Result, Scope};

/// A scope that is ready for its body, or why it was refused. It does not borrow the database.
#[must_use]
pub struct Entered(Result<Scope>);

/// The attempts of one call.
pub struct Retry(pentimento_propagation::Retry<Scoped>);

/// Prepares to retry as often as `definition` allows.
#[inline]
pub fn retry<E>(definition: &Definition<E>) -> Retry {
    Retry(pentimento_propagation::Retry::new(definition.settings.max_retries))
}

/// Opens a scope.
#[inline]
#[track_caller]
pub fn enter<E>(db: &Db, definition: &Definition<E>, retry: Option<&Retry>) -> Entered {
    let settings = &definition.settings;
    let origin = Origin { name: settings.name.clone(), location: Location::caller() };
    let first_age = retry.and_then(|retry| retry.0.first_age());
    Entered(Scoped::enter(db, settings, &origin, first_age).map(Scope))
}

impl Entered {
    /// Runs `body` and ends the scope.
    #[inline]
    pub fn run<R: Fallible>(
        self,
        body: impl FnOnce(&Scope) -> R,
        rolls_back: impl FnOnce(&R::Error) -> bool,
    ) -> R {
        let (ending, result) = self.finish(body, rolls_back);
        R::from_result(ending.settle(result))
    }

    /// Like `run`, but returns `None` if the caller is to enter the scope again.
    #[inline]
    pub fn attempt<R: Fallible>(
        self,
        retry: &mut Retry,
        body: impl FnOnce(&Scope) -> R,
        rolls_back: impl FnOnce(&R::Error) -> bool,
    ) -> Option<R> {
        let (ending, result) = self.finish(body, rolls_back);
        retry.0.settle(ending, result).map(R::from_result)
    }

    #[inline]
    fn finish<R: Fallible>(
        mut self,
        body: impl FnOnce(&Scope) -> R,
        rolls_back: impl FnOnce(&R::Error) -> bool,
    ) -> (Ending<Scoped>, Result<R::Value, R::Error>) {
        match &mut self.0 {
            Ok(scope) => {
                let result = body(scope).into_result();
                (scope.0.exit(result.as_ref().is_err_and(rolls_back)), result)
            }
            Err(refusal) => (Ending::Stands, Err(refusal.clone().into())),
        }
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

/// Applies `read_only = flag`.
#[inline]
pub fn read_only_if<E>(definition: Definition<E>, flag: bool) -> Definition<E> {
    if flag { definition.read_only() } else { definition }
}

/// Weighs which of the attribute's patterns matched an error.
#[inline]
pub fn rolls_back<const A: usize, const B: usize>(
    rollback_for: [bool; A],
    no_rollback_for: [bool; B],
) -> bool {
    rollback_for.contains(&true) || !no_rollback_for.contains(&true)
}

/// `Clone`, with a message of its own.
#[diagnostic::on_unimplemented(
    message = "with `retry`, each attempt needs its own `{Self}`",
    label = "make this `Clone`, or take it by reference"
)]
pub trait Repeatable: Clone {}

#[diagnostic::do_not_recommend]
impl<T: Clone> Repeatable for T {}

/// An argument's copy for one attempt.
#[inline]
pub fn for_retry<T: Repeatable>(argument: &T) -> T {
    argument.clone()
}

/// Asks the compiler whether `T` is a `Result`: an inherent method wins over a trait's.
pub struct Returned<T: ?Sized>(PhantomData<T>);

impl<T: ?Sized> Returned<T> {
    /// The value to call `classify` on.
    pub const PROBE: Self = Self(PhantomData);
}

impl<T, E> Returned<Result<T, E>> {
    /// It is one.
    pub fn classify(self) -> HiddenResult {
        HiddenResult
    }
}

/// The answer for every other type.
pub trait ClassifyOther: Sized {
    /// It is not one.
    fn classify(self) {}
}

impl<T: ?Sized> ClassifyOther for Returned<T> {}

/// The answer for a `Result`.
pub struct HiddenResult;

/// The answers for which a block's attribute may pass over a method.
#[diagnostic::on_unimplemented(
    message = "the block's #[transactional] cannot tell that this method returns a `Result`",
    label = "write `Result<..>` here, or give the method its own #[transactional] or #[transactional(skip)]"
)]
pub trait NoResult {}

impl NoResult for () {}

/// Compiles unless the method returns a `Result`.
#[inline]
pub fn leave_alone(_: impl NoResult) {}
