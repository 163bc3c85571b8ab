//! The callbacks of one transaction, in order of registration.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use pentimento_base::error::{self, BoxError};
use pentimento_base::{Error, ErrorKind, Result, foreign};

/// How a transaction ended, as told to an `after_completion` callback.
///
/// ```
/// # use pentimento::{Completion, Db, Propagation};
/// Db::in_memory().scope(Propagation::Required, |scope| {
///     scope.set_rollback_only();
///     scope.after_completion(|how| assert_eq!(how, Completion::RolledBack))
/// })?;
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Completion {
    /// The work is committed.
    Committed,
    /// The work is undone: with the whole transaction, or with the `Nested` scope that
    /// registered the callback.
    RolledBack,
    /// The log failed during the commit, which after reopening is either whole or absent.
    Unknown,
}

/// Code to run when a transaction ends. The defaults are those of a thread's scope.
pub enum Callback<W = Box<dyn FnOnce() -> Result<(), BoxError>>, L = Box<dyn FnOnce(Completion)>> {
    /// Runs inside the transaction. An error rolls it back.
    BeforeCommit(W),
    /// Runs once the transaction has committed. An error reaches the caller.
    AfterCommit(W),
    /// Runs last, however the transaction ended.
    AfterCompletion(L),
}

/// The callbacks that can fail.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    BeforeCommit,
    AfterCommit,
}

impl Phase {
    /// What the scope's caller is told of a callback that has failed.
    pub fn failed(self, cause: BoxError) -> Error {
        let (kind, message) = match self {
            Self::BeforeCommit => (
                ErrorKind::BeforeCommitFailed,
                "rolled back, because a before_commit callback failed",
            ),
            Self::AfterCommit => (
                ErrorKind::AfterCommitFailed,
                "the transaction committed, so do not repeat it, but an after_commit callback failed",
            ),
        };
        error::caused_by(kind, message, cause)
    }
}

struct Entry<W, L> {
    /// The callback, or `None` once it has run. The entry stays, as `Nested` scopes hold positions.
    callback: Option<Callback<W, L>>,
    /// Whether the work that registered it was rolled back to a savepoint.
    undone: bool,
}

/// Callbacks are taken out one at a time, so that the list need not be locked while one runs, and
/// that one can register more. `next` is where a phase has got to, and starts at zero.
pub(crate) struct Callbacks<W, L>(Vec<Entry<W, L>>);

impl<W, L> Default for Callbacks<W, L> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<W, L> Callbacks<W, L> {
    pub fn push(&mut self, callback: Callback<W, L>) {
        self.0.push(Entry { callback: Some(callback), undone: false });
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes that the work behind all but the first `kept` callbacks was rolled back.
    pub fn undo_after(&mut self, kept: usize) {
        self.0.iter_mut().skip(kept).for_each(|entry| entry.undone = true);
    }

    /// The next callback of `phase` whose work has not been undone.
    pub fn take_next(&mut self, phase: Phase, next: &mut usize) -> Option<W> {
        self.0[*next..].iter_mut().find_map(|entry| {
            *next += 1;
            let is_due = |callback: &mut _| match callback {
                Callback::BeforeCommit(_) => phase == Phase::BeforeCommit,
                Callback::AfterCommit(_) => phase == Phase::AfterCommit,
                Callback::AfterCompletion(_) => false,
            };
            match entry.callback.take_if(|callback| !entry.undone && is_due(callback))? {
                Callback::BeforeCommit(work) | Callback::AfterCommit(work) => Some(work),
                Callback::AfterCompletion(_) => None,
            }
        })
    }

    /// The next `after_completion` callback.
    pub fn take_next_last(&mut self, next: &mut usize) -> Option<LastCallback<L>> {
        self.0[*next..].iter_mut().find_map(|entry| {
            *next += 1;
            match entry.callback.take_if(|it| matches!(it, Callback::AfterCompletion(_)))? {
                Callback::AfterCompletion(run) => {
                    Some(LastCallback { run, is_undone: entry.undone })
                }
                _ => None,
            }
        })
    }
}

/// An `after_completion` callback.
pub(crate) struct LastCallback<L> {
    run: L,
    /// Whether the work of the scope that registered it has been rolled back.
    is_undone: bool,
}

/// Runs every callback that `take_next_last` gives, even if some panic. Returns the first panic.
pub(crate) fn after_completion<L: FnOnce(Completion)>(
    completion: Completion,
    mut take_next_last: impl FnMut(&mut usize) -> Option<LastCallback<L>>,
) -> Option<Box<dyn Any + Send>> {
    let (mut first_panic, mut next) = (None, 0);
    while let Some(LastCallback { run, is_undone }) = take_next_last(&mut next) {
        let completion = if is_undone { Completion::RolledBack } else { completion };
        match catch_unwind(AssertUnwindSafe(|| run(completion))) {
            Err(panic) if first_panic.is_some() => foreign::discard_panic(panic),
            Err(panic) => first_panic = Some(panic),
            Ok(()) => {}
        }
    }
    first_panic
}
