//! The scope that began a transaction, which is the only one that may end it.

use std::panic::resume_unwind;

use pentimento_base::{Result, foreign};

use crate::callbacks::{self, Completion, Phase};
use crate::frame::FrameGuard;
use crate::retry::Outcome;
use crate::shared::SharedState;

/// A thread's scope that began its transaction.
///
/// Its frame stays on the stack until the last callback has run. Callbacks that follow the commit
/// then see no transaction, rather than the finished one or a suspended one.
pub(crate) struct Owner(pub FrameGuard);

impl Owner {
    #[inline]
    pub fn exit(&self, roll_back: bool) -> Outcome {
        let outcome = if roll_back { self.0.roll_back(None) } else { self.commit() };
        if self.0.has_callbacks() { self.run_after_callbacks(outcome) } else { outcome }
    }

    #[inline]
    fn commit(&self) -> Outcome {
        let frame = &*self.0;
        // An inner transaction is checked first. It may have failed in a deadlock with a suspended
        // one, which must not be retried, and only before `commit` can the engine tell us that.
        let needs_checks = !frame.is_outermost() || frame.has_own_mark() || frame.has_callbacks();
        if needs_checks && let Err(refusal) = self.prepare() {
            return frame.roll_back(Some(refusal));
        }
        // A `tracing` subscriber that the commit calls must not join the ending transaction.
        frame.set_completion(Completion::Unknown);
        frame.committed(frame.transaction().commit())
    }

    /// Runs the `before_commit` callbacks. They may mark or end the transaction, hence two checks.
    fn prepare(&self) -> Result<()> {
        self.0.check_committable()?;
        self.run(Phase::BeforeCommit)?;
        self.0.check_committable()
    }

    fn run(&self, phase: Phase) -> Result<()> {
        let mut next = 0;
        let take_next = || self.0.callbacks.borrow_mut().take_next(phase, &mut next);
        std::iter::from_fn(take_next).try_for_each(|run| run()).map_err(|cause| phase.failed(cause))
    }

    fn run_after_callbacks(&self, mut outcome: Outcome) -> Outcome {
        if self.0.completion.get() == Some(Completion::Committed)
            && let Err(error) = self.run(Phase::AfterCommit)
        {
            outcome = Outcome::Failed(error);
        }
        self.after_completion().map_or(outcome, |panic| resume_unwind(panic))
    }

    fn after_completion(&self) -> Option<Box<dyn std::any::Any + Send>> {
        let completion = self.0.completion.get().unwrap_or(Completion::RolledBack);
        let take_next = |next: &mut _| self.0.callbacks.borrow_mut().take_next_last(next);
        callbacks::after_completion(completion, take_next)
    }

    /// Does whatever a panic in the body or a callback kept `exit` from doing.
    #[cold]
    fn clean_up(&self) {
        if self.0.completion.get().is_none() {
            let _ = self.0.roll_back(None);
        }
        // The first panic is already on its way to the caller; a second would abort.
        self.after_completion().into_iter().for_each(foreign::discard_panic);
    }
}

impl Drop for Owner {
    #[inline]
    fn drop(&mut self) {
        if self.0.completion.get().is_none() || self.0.has_callbacks() {
            self.clean_up();
        }
    }
}
