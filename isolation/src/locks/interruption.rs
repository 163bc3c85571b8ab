//! Waiting for a lock as a task, which cannot sleep inside a call.
//!
//! The task leaves its request in the queue, unwinds its call, and runs the call again from the start
//! once there is an answer. A thread would have kept all its locks through the wait. So the locks
//! that the unwinding gives up are only set aside, as *carried*, and so is the one that is granted.
//! The next run *adopts* each as it comes to that row, just as if it had locked it then.
//!
//! ```text
//!   None --interrupt--> Unwinding --rerun--> Rerunning --end_interruption--> None
//!                           ^--------interrupt----'
//! ```
//!
//! # Invariants
//!
//! 1. A carried lock is held like any other, but is on no [`LockMark`]'s side: only adoption puts it
//!    on the stack. Those that are not adopted go when the call ends, or queues for another row.
//! 2. A row's entries are in the order in which they were taken, those on the stack first.
//! 3. While a request is queued or its answer is not taken, the phase is `Unwinding`. Nothing is then
//!    released or adopted, so the request's idea of what its locker holds stays true.

use super::held::{Held, Phase, QueuedRow};
use super::word::covers;
use super::{HeldLocks, LockManager, LockMark, Refusal, Row};

impl<R: Row> HeldLocks<R> {
    /// Says that the call is about to unwind in order to wait, for a lock or for anything else.
    pub fn interrupt(&self) {
        self.phase.set(Phase::Unwinding);
    }

    /// Says that the call is about to run again. Any answer must have been taken.
    pub fn rerun(&mut self) {
        assert!(self.queued.is_none(), "a call runs again only once its request is answered");
        self.phase.set(Phase::Rerunning);
    }

    /// Puts all the carried row locks on the list, so that they outlast the call's next wait.
    pub fn adopt_all(&mut self) {
        assert!(self.queued.is_none(), "a call that is unwinding takes no more locks");
        self.stack.extend(self.carried.extract_if(.., |it| matches!(it, Held::Row { .. })));
    }
}

impl<R: Row> LockManager<R> {
    /// The answer to a task's request, if it has come. A grant is carried. If the request is still
    /// queued and `is_overdue`, it is refused as timed out.
    pub fn take_answer(
        &self,
        held: &mut HeldLocks<R>,
        is_overdue: bool,
    ) -> Option<Result<(), Refusal>> {
        let QueuedRow { row, mode, holds } = held.queued?;
        if is_overdue {
            self.queues.lock().time_out(held.id());
        }
        let answer = held.locker.is_answered().then(|| held.locker.take_answer())?;
        if answer.is_ok() && !covers(holds, mode) {
            held.carried.push(Held::Row { row, before: holds });
        }
        held.queued = None;
        Some(answer)
    }

    /// Ends an interrupted call: its request leaves the queue, and its carried locks are released.
    pub fn end_interruption(&self, held: &mut HeldLocks<R>) {
        if held.queued.is_some() {
            let mut queues = self.queues.lock();
            if queues.is_waiting(held.id()) {
                queues.refuse(held.id(), Refusal::TimedOut(Vec::new()));
            }
            drop(queues);
            self.take_answer(held, false);
        }
        self.release_carried(held);
        held.phase.set(Phase::None);
    }

    pub(super) fn release_carried(&self, held: &mut HeldLocks<R>) {
        let mark = held.mark();
        held.stack.append(&mut held.carried);
        held.ranges.append(&mut held.carried_ranges);
        self.release_any_to(held, mark);
    }

    /// [`release_to`](Self::release_to), in a call that has been interrupted.
    #[cold]
    pub(super) fn release_or_carry(&self, held: &mut HeldLocks<R>, mark: LockMark) {
        let from = mark.0.min(held.stack.len());
        if held.phase.get() == Phase::Unwinding {
            let ranges = held.stack[from..].iter().filter(|it| matches!(it, Held::Range)).count();
            held.carried_ranges.splice(..0, held.ranges.drain(held.ranges.len() - ranges..));
            held.carried.splice(..0, held.stack.drain(from..));
            return;
        }
        // A carried upgrade must go before the lock that it was an upgrade of.
        for position in from..held.stack.len() {
            if let Held::Row { row, .. } = held.stack[position] {
                held.adopt(row.word());
            }
        }
        self.release_any_to(held, mark);
    }
}
