//! Loom's primitives behind the signatures of `parking_lot` and `crossbeam`.

use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

use loom::sync::WaitTimeoutResult;

/// Runs `body` under the schedules that loom finds with at most `preemptions` forced switches.
pub fn model(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 100_000;
    builder.check(body);
}

/// A mutex that does not poison.
#[derive(Debug, Default)]
pub struct Mutex<T>(loom::sync::Mutex<T>);

/// Holds a [`Mutex`]. Empty only inside [`Condvar::wait`].
#[derive(Debug)]
pub struct MutexGuard<'a, T>(Option<loom::sync::MutexGuard<'a, T>>);

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    /// Waits for the mutex.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard(Some(self.0.lock().unwrap()))
    }
}

impl<T> MutexGuard<'_, T> {
    /// Unlocks. A model tries every order anyway.
    pub fn unlock_fair(_: Self) {}
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().unwrap()
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().unwrap()
    }
}

/// A condition variable whose waits never time out, so a lost wake-up is a deadlock.
#[derive(Debug, Default)]
pub struct Condvar(loom::sync::Condvar);

impl Condvar {
    /// Waits for a notification.
    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        self.wait_until(guard, Instant::now());
    }

    /// Waits for a notification, as loom has no clock.
    pub fn wait_until<T>(&self, guard: &mut MutexGuard<'_, T>, _: Instant) -> WaitTimeoutResult {
        let (held, result) = self.0.wait_timeout(guard.0.take().unwrap(), Duration::MAX).unwrap();
        guard.0 = Some(held);
        result
    }

    /// Wakes one waiter.
    pub fn notify_one(&self) {
        self.0.notify_one();
    }
}

/// Tells loom that this thread cannot go on until another has run.
#[derive(Debug, Default)]
pub struct Backoff;

impl Backoff {
    /// A fresh backoff.
    pub fn new() -> Self {
        Self
    }

    /// Lets another thread run.
    pub fn snooze(&self) {
        loom::thread::yield_now();
    }
}
