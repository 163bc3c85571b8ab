//! The scope that began a transaction, and alone ends it.

use std::panic::resume_unwind;

use pentimento_base::{Error, ErrorKind, Result, events, foreign};

use crate::frame::Pushed;
use crate::retry::Conflict;
use crate::{Completion, Ending, Transaction};

/// The frame stays on the stack until the last callback has run: those that follow the commit
/// then see no transaction, rather than the finished one or a suspended one.
pub(crate) struct Owner<T: Transaction>(pub Pushed<T>);

impl<T: Transaction> Owner<T> {
    #[inline]
    pub fn exit(&self, roll_back: bool) -> Ending<T> {
        let ending = if roll_back { self.roll_back(None) } else { self.commit() };
        if self.0.callbacks.is_empty() { ending } else { self.announce(ending) }
    }

    #[inline]
    fn commit(&self) -> Ending<T> {
        let frame = &*self.0;
        // An inner transaction may have met a deadlock that no retry cures, and can say so only
        // before `commit`.
        let is_plain = frame.is_outermost() && !frame.is_marked() && frame.callbacks.is_empty();
        if !is_plain && let Err(refusal) = self.prepare() {
            return self.roll_back(Some(refusal));
        }
        match frame.transaction().commit() {
            Ok(()) => {
                frame.completion.set(Some(Completion::Committed));
                Ending::Stands
            }
            Err(error) => self.commit_failed(error),
        }
    }

    #[cold]
    fn commit_failed(&self, error: Error) -> Ending<T> {
        if error.kind() == ErrorKind::OutcomeUnknown {
            self.0.completion.set(Some(Completion::Unknown));
            return Ending::Failed(error);
        }
        let conflict = error.is_retryable().then(|| error.clone());
        self.rolled_back(Some(error), conflict)
    }

    fn prepare(&self) -> Result<()> {
        self.check_committable()?;
        self.0.callbacks.before_commit()?;
        self.check_committable()
    }

    fn check_committable(&self) -> Result<()> {
        self.0.transaction().check()?;
        self.0.check_mark(ErrorKind::UnexpectedRollback, "rolled back instead of committing")
    }

    /// `refusal` is why a transaction that was meant to commit could not.
    #[cold]
    fn roll_back(&self, refusal: Option<Error>) -> Ending<T> {
        let conflict = self.0.transaction().conflict();
        self.0.transaction().rollback();
        self.rolled_back(refusal, conflict)
    }

    fn rolled_back(&self, refusal: Option<Error>, conflict: Option<Error>) -> Ending<T> {
        let age = self.0.transaction().age();
        self.0.completion.set(Some(Completion::RolledBack));
        events::emit(|| {
            tracing::debug!(?refusal, ?conflict, "a scope rolled its transaction back")
        });
        match conflict {
            Some(error) => Ending::Conflict(Box::new(Conflict {
                error,
                age,
                result_stands: refusal.is_none(),
            })),
            None => refusal.map_or(Ending::Stands, Ending::Failed),
        }
    }

    fn announce(&self, mut ending: Ending<T>) -> Ending<T> {
        let completion = self.completion();
        if completion == Completion::Committed
            && let Err(error) = self.0.callbacks.after_commit()
        {
            ending = Ending::Failed(error);
        }
        match self.0.callbacks.after_completion(completion) {
            Some(panic) => resume_unwind(panic),
            None => ending,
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

impl<T: Transaction> Drop for Owner<T> {
    #[inline]
    fn drop(&mut self) {
        if self.0.completion.get().is_none() || !self.0.callbacks.is_empty() {
            self.clean_up();
        }
    }
}
