//! How an attempt ended, and running it again after a conflict.

use std::thread;
use std::time::Duration;

use pentimento_base::{Error, Result, error, events};

use crate::Transaction;

/// How often a transaction is run again, unless its scope says otherwise.
pub const DEFAULT_MAX_RETRIES: u32 = 1_000;

/// Most conflicts are over by the time they are reported, so early retries do not sleep.
const RETRIES_WITHOUT_SLEEP: u32 = 4;
const FIRST_SLEEP_MICROS: u64 = 16;
const LONGEST_SLEEP_MICROS: u64 = 2_048;

/// What ending a scope means for its body's result.
#[must_use]
pub enum Ending<T: Transaction> {
    /// The result stands.
    Stands,
    /// This error takes its place.
    Failed(Error),
    /// The scope began a transaction, and a conflict ended it.
    Conflict(Box<Conflict<T>>),
}

/// Boxed, so that an [`Ending`] fits in two registers.
pub struct Conflict<T: Transaction> {
    /// What the transaction reported.
    pub(crate) error: Error,
    /// The age to give a retry.
    pub(crate) age: T::Age,
    /// Whether the scope was rolling back anyway, so that its result claims no commit.
    pub(crate) result_stands: bool,
}

impl<T: Transaction> Ending<T> {
    /// What the caller of a scope that does not retry gets.
    #[inline]
    pub fn settle<V, E: From<Error>>(self, result: Result<V, E>) -> Result<V, E> {
        match self {
            Self::Stands => result,
            Self::Conflict(conflict) if conflict.result_stands => result,
            Self::Conflict(conflict) => Err(conflict.error.into()),
            Self::Failed(error) => Err(error.into()),
        }
    }
}

/// The attempts of one piece of work.
pub struct Retry<T: Transaction> {
    max_retries: u32,
    retries: u32,
    first_age: Option<T::Age>,
}

impl<T: Transaction> Retry<T> {
    /// Allows one attempt, and `max_retries` more.
    #[inline]
    pub fn new(max_retries: u32) -> Self {
        Self { max_retries, retries: 0, first_age: None }
    }

    /// The age with which to begin the next attempt.
    #[inline]
    pub fn first_age(&self) -> Option<T::Age> {
        self.first_age
    }

    /// What the caller gets, or `None`, after a pause, if the work is to run again.
    #[inline]
    pub fn settle<V, E: From<Error>>(
        &mut self,
        ending: Ending<T>,
        result: Result<V, E>,
    ) -> Option<Result<V, E>> {
        let Ending::Conflict(conflict) = ending else {
            return Some(ending.settle(result));
        };
        drop(result);
        self.back_off(conflict.error, conflict.age).err().map(|error| Err(error.into()))
    }

    #[cold]
    fn back_off(&mut self, conflict: Error, age: T::Age) -> Result<()> {
        if self.retries == self.max_retries {
            let attempts = u64::from(self.retries) + 1;
            let plural = if attempts == 1 { "" } else { "s" };
            let context = format_args!("gave up after {attempts} attempt{plural}");
            return Err(error::in_context(context, &conflict));
        }
        events::emit(
            || tracing::debug!(retries = self.retries, %conflict, "retrying a transaction"),
        );
        match self.retries.checked_sub(RETRIES_WITHOUT_SLEEP) {
            None if self.retries == 0 => {}
            None => thread::yield_now(),
            Some(sleeps) => thread::sleep(jittered_sleep(sleeps)),
        }
        self.retries += 1;
        self.first_age.get_or_insert(age);
        Ok(())
    }
}

/// A random time below a limit that doubles with each sleep, so that rivals fall out of step.
fn jittered_sleep(earlier_sleeps: u32) -> Duration {
    let limit = FIRST_SLEEP_MICROS.saturating_mul(2u64.saturating_pow(earlier_sleeps));
    Duration::from_micros(fastrand::Rng::new().u64(1..=limit.min(LONGEST_SLEEP_MICROS)))
}

/// Runs one call in a transaction of its own, which no scope can see, and retries conflicts.
#[inline]
pub fn autocommit<T: Transaction, V>(
    begin: impl Fn(Option<T::Age>) -> Result<T>,
    mut call: impl FnMut(&T) -> Result<V>,
) -> Result<V> {
    let mut retry = Retry::<T>::new(DEFAULT_MAX_RETRIES);
    loop {
        let transaction = begin(retry.first_age)?;
        let conflict = match call(&transaction) {
            Ok(value) => match transaction.commit() {
                Err(conflict) if conflict.is_retryable() => conflict,
                committed => return committed.map(|()| value),
            },
            Err(error) => transaction.conflict().ok_or(error)?,
        };
        let age = transaction.age();
        drop(transaction);
        retry.back_off(conflict, age)?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sleeps_start_short_and_stay_bounded() {
        assert!(jittered_sleep(0) <= Duration::from_micros(FIRST_SLEEP_MICROS));
        for sleeps in [1, 7, 63, 64, u32::MAX] {
            assert!(jittered_sleep(sleeps) <= Duration::from_micros(LONGEST_SLEEP_MICROS));
        }
    }
}
