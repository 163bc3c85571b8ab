//! The callbacks of one transaction, in order of registration.

use std::any::Any;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use pentimento_base::error::{self, BoxError};
use pentimento_base::{ErrorKind, Result, foreign};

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

/// Code to run when a transaction ends.
pub enum Callback {
    /// Runs inside the transaction. An error rolls it back.
    BeforeCommit(Box<dyn FnOnce() -> Result<(), BoxError>>),
    /// Runs once the transaction has committed. An error reaches the caller.
    AfterCommit(Box<dyn FnOnce() -> Result<(), BoxError>>),
    /// Runs last, however the transaction ended.
    AfterCompletion(Box<dyn FnOnce(Completion)>),
}

struct Entry {
    /// The callback, or `None` once it has run. The entry stays, as `Nested` scopes hold positions.
    callback: Option<Callback>,
    /// Whether the work that registered it was rolled back to a savepoint.
    undone: bool,
}

#[derive(Default)]
pub(crate) struct Callbacks(RefCell<Vec<Entry>>);

impl Callbacks {
    pub fn push(&self, callback: Callback) {
        self.0.borrow_mut().push(Entry { callback: Some(callback), undone: false });
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.borrow().len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn clear(&mut self) {
        if !self.is_empty() {
            *self = Self::default();
        }
    }

    /// Notes that the work behind all but the first `kept` callbacks was rolled back.
    pub fn undo_after(&self, kept: usize) {
        self.0.borrow_mut().iter_mut().skip(kept).for_each(|entry| entry.undone = true);
    }

    /// Takes out the callbacks of one phase, each with its `undone` flag. The list is not borrowed
    /// between items, so that a callback can register more.
    fn drain(&self, is_due: fn(&Callback) -> bool) -> impl Iterator<Item = (Callback, bool)> {
        let mut next = 0;
        std::iter::from_fn(move || {
            self.0.borrow_mut()[next..].iter_mut().find_map(|entry| {
                next += 1;
                Some((entry.callback.take_if(|callback| is_due(callback))?, entry.undone))
            })
        })
    }

    fn run_until_failure(&self, is_due: fn(&Callback) -> bool) -> Result<(), BoxError> {
        self.drain(is_due).try_for_each(|due| match due {
            (Callback::BeforeCommit(run) | Callback::AfterCommit(run), false) => run(),
            _ => Ok(()),
        })
    }

    pub fn before_commit(&self) -> Result<()> {
        self.run_until_failure(|it| matches!(it, Callback::BeforeCommit(_))).map_err(|cause| {
            let message = "rolled back, because a before_commit callback failed";
            error::caused_by(ErrorKind::BeforeCommitFailed, message, cause)
        })
    }

    pub fn after_commit(&self) -> Result<()> {
        self.run_until_failure(|it| matches!(it, Callback::AfterCommit(_))).map_err(|cause| {
            let message = "the transaction committed, so do not repeat it, but an after_commit \
                           callback failed";
            error::caused_by(ErrorKind::AfterCommitFailed, message, cause)
        })
    }

    /// Runs every `after_completion` callback, even if some panic. Returns the first panic.
    pub fn after_completion(&self, completion: Completion) -> Option<Box<dyn Any + Send>> {
        let mut first_panic = None;
        for (callback, undone) in self.drain(|it| matches!(it, Callback::AfterCompletion(_))) {
            if let Callback::AfterCompletion(run) = callback {
                let completion = if undone { Completion::RolledBack } else { completion };
                match catch_unwind(AssertUnwindSafe(|| run(completion))) {
                    Err(panic) if first_panic.is_some() => foreign::discard_panic(panic),
                    Err(panic) => first_panic = Some(panic),
                    Ok(()) => {}
                }
            }
        }
        first_panic
    }
}
