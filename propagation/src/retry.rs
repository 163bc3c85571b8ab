//! How an attempt ended, and running it again after a conflict.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::thread;
use std::time::Duration;

use pentimento_base::{Age, Error, Result, error, events, wait};
use pentimento_engine::{Retrying, Sleep, Transaction};

/// Most conflicts are over by the time they are reported, so early retries do not sleep.
const RETRIES_WITHOUT_SLEEP: u32 = 4;
const FIRST_SLEEP_MICROS: u64 = 16;
const LONGEST_SLEEP_MICROS: u64 = 2_048;
/// A task may sleep this long for each task that is waiting. When one of thousands commits, the rest
/// may all conflict, so their retries must come no faster as their number grows, nor faster than an
/// unoptimised build can run them.
const SLEEP_MICROS_PER_TASK: u64 = 1_000;

/// What the end of a scope means for its body's result.
#[must_use]
pub enum Outcome {
    /// The caller gets the body's result.
    KeepResult,
    /// The caller gets this error in place of the body's result.
    Failed(Error),
    /// The scope began a transaction, and a conflict ended it.
    Conflict(Box<Conflict>),
}

/// A conflict that ended a transaction. It is boxed so that an [`Outcome`] fits in two registers.
pub struct Conflict {
    /// What the transaction reported.
    pub(crate) error: Error,
    /// The age to give a retry.
    pub(crate) age: Age,
    /// Whether the scope was rolling back anyway, so that its result claims no commit.
    pub(crate) keeps_result: bool,
}

impl Outcome {
    /// Gives the caller's result for a scope that does not retry.
    #[inline]
    pub fn apply_to<V, E: From<Error>>(self, result: Result<V, E>) -> Result<V, E> {
        match self {
            Self::KeepResult => result,
            Self::Conflict(conflict) if conflict.keeps_result => result,
            Self::Conflict(conflict) => Err(conflict.error.into()),
            Self::Failed(error) => Err(error.into()),
        }
    }
}

/// Counts the attempts of one piece of work, and backs off between them.
pub struct Retry {
    max_retries: u32,
    retries: u32,
    first_age: Option<Age>,
}

impl Retry {
    /// Allows one attempt, and `max_retries` more.
    #[inline]
    pub fn new(max_retries: u32) -> Self {
        Self { max_retries, retries: 0, first_age: None }
    }

    /// What to tell the engine of the next attempt.
    #[inline]
    pub fn retrying(&self) -> Retrying {
        let first = if self.max_retries > 0 { Retrying::FirstAttempt } else { Retrying::No };
        self.first_age.map_or(first, Retrying::Again)
    }

    /// Gives the caller's result, or backs off and gives `None` if the work is to run again.
    #[inline]
    pub fn after_attempt<V, E: From<Error>>(
        &mut self,
        outcome: Outcome,
        result: Result<V, E>,
    ) -> Option<Result<V, E>> {
        let Outcome::Conflict(conflict) = outcome else {
            return Some(outcome.apply_to(result));
        };
        drop(result);
        self.back_off(conflict.error, conflict.age).err().map(|error| Err(error.into()))
    }

    /// Waits before the next attempt, or fails with `conflict` if no retry is left.
    #[cold]
    pub(crate) fn back_off(&mut self, conflict: Error, age: Age) -> Result<()> {
        match self.count_conflict(conflict, age)? {
            None if self.retries == 1 => {}
            None => thread::yield_now(),
            Some(sleeps) => wait::back_off(jittered_sleep(sleeps, 0)),
        }
        Ok(())
    }

    /// As [`back_off`](Self::back_off), for a task, which must await the result. `tx` has ended.
    #[cold]
    pub(crate) fn pause(&mut self, conflict: Error, tx: &Transaction) -> Result<Pause> {
        // Tasks are many, and a failure costs them all, so their limit grows twice as fast.
        let sleep = |sleeps: u32| tx.sleep(|tasks| jittered_sleep(sleeps.saturating_mul(2), tasks));
        let sleep = self.count_conflict(conflict, tx.age())?.map(sleep);
        Ok(Pause { sleep: sleep.transpose()?.map(Box::new), has_yielded: false })
    }

    /// Counts a retry, and if it is to sleep first, says how many have done so before it.
    fn count_conflict(&mut self, conflict: Error, age: Age) -> Result<Option<u32>> {
        if self.retries == self.max_retries {
            let attempts = error::Count(u64::from(self.retries) + 1, "attempt");
            return Err(error::in_context(format_args!("gave up after {attempts}"), &conflict));
        }
        let retries = self.retries;
        events::emit(|| tracing::debug!(retries, %conflict, "retrying a transaction"));
        self.retries += 1;
        self.first_age.get_or_insert(age);
        Ok(retries.checked_sub(RETRIES_WITHOUT_SLEEP))
    }
}

/// A task's wait before a retry. It yields at least once, as the winner of the conflict may need
/// this thread in order to finish.
pub struct Pause {
    sleep: Option<Box<Sleep>>,
    has_yielded: bool,
}

impl Future for Pause {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if !std::mem::replace(&mut self.has_yielded, true) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.sleep.as_mut().map_or(Poll::Ready(()), |sleep| Pin::new(sleep).poll(context))
    }
}

/// A random time below a limit that doubles with each sleep, so that conflicting
/// transactions do not retry in step.
fn jittered_sleep(earlier_sleeps: u32, waiting_tasks: usize) -> Duration {
    let longest = LONGEST_SLEEP_MICROS.max(SLEEP_MICROS_PER_TASK * waiting_tasks as u64);
    let limit = FIRST_SLEEP_MICROS.saturating_mul(2u64.saturating_pow(earlier_sleeps));
    Duration::from_micros(fastrand::Rng::new().u64(1..=limit.min(longest)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sleeps_start_short_and_stay_bounded() {
        assert!(jittered_sleep(0, 1000) <= Duration::from_micros(FIRST_SLEEP_MICROS));
        for sleeps in [1, 7, 63, 64, u32::MAX] {
            assert!(jittered_sleep(sleeps, 0) <= Duration::from_micros(LONGEST_SLEEP_MICROS));
        }
    }
}
