//! Helpers for the code that `#[transactional]` expands to.

use std::marker::PhantomData;

pub use pentimento_macros::inherit_transactional;

use crate::{Definition, Result};

/// Applies `read_only = flag`.
#[inline]
pub fn read_only_if<E>(definition: Definition<E>, flag: bool) -> Definition<E> {
    if flag { definition.read_only() } else { definition }
}

/// Whether an error rolls back, given which of the attribute's patterns matched it.
#[inline]
pub fn rolls_back<const A: usize, const B: usize>(
    rollback_for: [bool; A],
    no_rollback_for: [bool; B],
) -> bool {
    rollback_for.contains(&true) || !no_rollback_for.contains(&true)
}

/// The same as `Clone`, but the compiler's error for a type that lacks it explains `retry`.
#[diagnostic::on_unimplemented(
    message = "with `retry`, each attempt needs its own `{Self}`",
    label = "make this `Clone`, or take it by reference"
)]
pub trait Repeatable: Clone {}

#[diagnostic::do_not_recommend]
impl<T: Clone> Repeatable for T {}

/// Copies an argument for one attempt.
#[inline]
pub fn for_retry<T: Repeatable>(argument: &T) -> T {
    argument.clone()
}

/// Asks the compiler whether `T` is a `Result`, or a future. If it is, a call resolves to one of
/// the inherent methods, which win over those of [`ClassifyOther`].
pub struct Returned<T: ?Sized>(PhantomData<T>);

impl<T: ?Sized> Returned<T> {
    /// The value to call `classify` or `check_for_future` on.
    pub const PROBE: Self = Self(PhantomData);
}

impl<T, E> Returned<Result<T, E>> {
    /// Chosen when the type is a `Result`.
    pub fn classify(self) -> HiddenResult {
        HiddenResult
    }
}

impl<T: IntoFuture> Returned<T> {
    /// Chosen when the type is a future, so that the compiler warns.
    #[deprecated(
        note = "this method returns a future, so its block's #[transactional] skips it and \
                it runs in no scope of its own: make it an async fn that returns a `Result`, \
                give it its own #[transactional], or mark it #[transactional(skip)]"
    )]
    pub fn check_for_future(self) {}
}

/// The methods that are chosen for every other type.
pub trait ClassifyOther: Sized {
    /// Chosen when the type is not a `Result`.
    fn classify(self) {}

    /// Chosen when the type is not a future.
    fn check_for_future(self) {}
}

impl<T: ?Sized> ClassifyOther for Returned<T> {}

/// What `classify` returns for a `Result`.
pub struct HiddenResult;

/// The results of `classify` for which a block's attribute may leave a method alone.
#[diagnostic::on_unimplemented(
    message = "the block's #[transactional] cannot tell that this method returns a `Result`",
    label = "write `Result<..>` here, or give the method its own #[transactional] or \
             #[transactional(skip)]"
)]
pub trait NoResult {}

impl NoResult for () {}

/// Compiles unless the method returns a `Result`.
#[inline]
pub fn leave_alone(_: impl NoResult) {}
