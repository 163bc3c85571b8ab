//! What only the code that `#[transactional]` expands to needs.

use std::marker::PhantomData;

pub use pentimento_macros::inherit_transactional;

use crate::{Definition, Result};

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
