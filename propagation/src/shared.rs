//! What the scopes of one transaction share, and the rules for ending one that follow from it. A
//! thread's scopes keep this in a `Frame`, and a task's in a `TaskFrame`.

use pentimento_base::{Error, ErrorKind, Result, error, events};
use pentimento_engine::Transaction;

use crate::callbacks::Completion;
use crate::retry::{Conflict, Outcome};
use crate::settings::Origin;

/// A transaction, as one of its scopes sees it.
pub(crate) trait SharedState {
    fn transaction(&self) -> &Transaction;
    /// Records how it ended, or `Unknown` while it commits. It is then no longer current.
    fn set_completion(&self, completion: Completion);
    /// The first scope that marked it rollback-only.
    fn marked_by(&self) -> Option<Origin>;
    fn set_mark(&self, origin: &Origin);
    /// Clears the mark, now that this scope has rolled back to its savepoint.
    fn clear_mark(&self);
    fn callback_count(&self) -> usize;
    fn undo_callbacks_after(&self, kept: usize);

    #[cold]
    fn mark(&self, origin: &Origin) {
        self.set_mark(origin);
        events::emit(|| tracing::debug!("{origin} marked its transaction rollback-only"));
    }

    /// Fails if the transaction is rollback-only. `refused` tells the user what did not happen.
    #[inline]
    fn check_mark(&self, kind: ErrorKind, refused: &str) -> Result<()> {
        self.marked_by().map_or(Ok(()), |origin| Err(rollback_only_error(kind, refused, &origin)))
    }

    fn check_committable(&self) -> Result<()> {
        self.transaction().check()?;
        self.check_mark(ErrorKind::UnexpectedRollback, "rolled back instead of committing")
    }

    /// Records what the engine said of the commit.
    #[inline]
    fn committed(&self, result: Result<()>) -> Outcome {
        match result {
            Ok(()) => {
                self.set_completion(Completion::Committed);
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
        self.set_completion(Completion::RolledBack);
        let conflict = error.is_retryable().then(|| error.clone());
        rolled_back(self.transaction(), Some(error), conflict)
    }

    /// Rolls back. If the transaction was meant to commit, `refusal` is why it could not.
    #[cold]
    fn roll_back(&self, refusal: Option<Error>) -> Outcome {
        let conflict = self.transaction().conflict();
        self.set_completion(Completion::RolledBack);
        self.transaction().rollback();
        rolled_back(self.transaction(), refusal, conflict)
    }
}

fn rolled_back(tx: &Transaction, refusal: Option<Error>, conflict: Option<Error>) -> Outcome {
    events::emit(|| tracing::debug!(?refusal, ?conflict, "a scope rolled its transaction back"));
    let (age, keeps_result) = (tx.age(), refusal.is_none());
    match conflict {
        Some(error) => Outcome::Conflict(Box::new(Conflict { error, age, keeps_result })),
        None => refusal.map_or(Outcome::KeepResult, Outcome::Failed),
    }
}

#[cold]
fn rollback_only_error(kind: ErrorKind, refused: &str, origin: &Origin) -> Error {
    let message = format!(
        "{refused}, because {origin} marked the transaction rollback-only; pass that scope's \
         error on, or make it Nested so that it can fail alone"
    );
    error::new(kind, message)
}

#[cold]
pub(crate) fn no_transaction_for_callback() -> Error {
    let message = "a callback needs a transaction, and this scope runs with none; use Required, or \
                   run the code directly";
    error::new(ErrorKind::IllegalState, message)
}
