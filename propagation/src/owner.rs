//! The scope that began a transaction, which is the only one that may end it.

use std::panic::resume_unwind;

use pentimento_base::{Error, ErrorKind, Result, events, foreign};

use crate::callbacks::Completion;
use crate::frame::FrameGuard;
use crate::retry::{Conflict, Outcome};

/// A scope that began its transaction.
///
/// Its frame stays on the stack until the last callback has run. Callbacks that follow the commit
/// then see no transaction, rather than the finished one or a suspended one.
pub(crate) struct Owner(pub FrameGuard);

impl Owner {
    #[inline]
    pub fn exit(&self, roll_back: bool) -> Outcome {
        let outcome = if roll_back { self.roll_back(None) } else { self.commit() };
        if self.0.callbacks.is_empty() { outcome } else { self.run_after_callbacks(outcome) }
    }

    #[inline]
    fn commit(&self) -> Outcome {
        let frame = &*self.0;
        // An inner transaction is checked first. It may have failed in a deadlock with a suspended
        // one, which must not be retried, and only before `commit` can the engine tell us that.
        let needs_checks =
            !frame.is_outermost() || frame.is_marked() || !frame.callbacks.is_empty();
        if needs_checks && let Err(refusal) = self.prepare() {
            return self.roll_back(Some(refusal));
        }
        // A `tracing` subscriber that the commit calls must not join the ending transaction.
        frame.completion.set(Some(Completion::Unknown));
        match frame.transaction().commit() {
            Ok(()) => {
                frame.completion.set(Some(Completion::Committed));
                Outcome::KeepResult
            }
            Err(error) => self.commit_failed(error),
        }
    }

    #[cold]
    fn commit_failed(&self, error: Error) -> Outcome {
        if error.kind() == ErrorKind::OutcomeUnknown {
            return Outcome::Failed(error);
        }
        self.0.completion.set(Some(Completion::RolledBack));
        let conflict = error.is_retryable().then(|| error.clone());
        self.rolled_back(Some(error), conflict)
    }

    /// Runs the `before_commit` callbacks. They may mark or end the transaction, hence two checks.
    fn prepare(&self) -> Result<()> {
        self.check_committable()?;
        self.0.callbacks.before_commit()?;
        self.check_committable()
    }

    fn check_committable(&self) -> Result<()> {
        self.0.transaction().check()?;
        self.0.check_mark(ErrorKind::UnexpectedRollback, "rolled back instead of committing")
    }

    /// Rolls back. If the transaction was meant to commit, `refusal` is why it could not.
    #[cold]
    fn roll_back(&self, refusal: Option<Error>) -> Outcome {
        let conflict = self.0.transaction().conflict();
        self.0.completion.set(Some(Completion::RolledBack));
        self.0.transaction().rollback();
        self.rolled_back(refusal, conflict)
    }

    fn rolled_back(&self, refusal: Option<Error>, conflict: Option<Error>) -> Outcome {
        let age = self.0.transaction().age();
        events::emit(|| {
            tracing::debug!(?refusal, ?conflict, "a scope rolled its transaction back")
        });
        let keeps_result = refusal.is_none();
        match conflict {
            Some(error) => Outcome::Conflict(Box::new(Conflict { error, age, keeps_result })),
            None => refusal.map_or(Outcome::KeepResult, Outcome::Failed),
        }
    }

    fn run_after_callbacks(&self, mut outcome: Outcome) -> Outcome {
        let completion = self.completion();
        if completion == Completion::Committed
            && let Err(error) = self.0.callbacks.after_commit()
        {
            outcome = Outcome::Failed(error);
        }
        match self.0.callbacks.after_completion(completion) {
            Some(panic) => resume_unwind(panic),
            None => outcome,
        }
    }

    fn completion(&self) -> Completion {
        self.0.completion.get().unwrap_or(Completion::RolledBack)
    }

    /// Does whatever a panic in the body or a callback kept `exit` from doing.
    #[cold]
    fn clean_up(&self) {
        if self.0.completion.get().is_none() {
            let _ = self.roll_back(None);
        }
        // The first panic is already on its way to the caller; a second would abort.
        if let Some(second) = self.0.callbacks.after_completion(self.completion()) {
            foreign::discard_panic(second);
        }
    }
}

impl Drop for Owner {
    #[inline]
    fn drop(&mut self) {
        if self.0.completion.get().is_none() || !self.0.callbacks.is_empty() {
            self.clean_up();
        }
    }
}
