//! The mutex that each call on a transaction takes. Its lock word is also the call's epoch pin.
//!
//! An ordinary mutex and a pin cost three atomic instructions for each call, and this costs one.
//! The price is that unlocking wakes nobody, so a thread that finds it locked backs off and tries
//! again. That happens only when threads share one transaction, or for a moment while the
//! background thread collects a slot's garbage.
//!
//! # Invariants
//!
//! 1. The mutex is locked exactly while its `local` has a participant, or is parked.
//! 2. The value and the participant are lent only by an [`EpochMutexGuard`], so every pin ends
//!    before the mutex is unlocked.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use pentimento_base::sync::{Backoff, Canary};
use pentimento_base::wait;

use super::epoch::{Collector, Local, MemoryUsage, Participant};

pub(crate) struct EpochMutex<T> {
    collector: Arc<Collector>,
    local: Arc<Local>,
    value: UnsafeCell<T>,
    canary: Canary,
}

// SAFETY: invariants 1 and 2 make it a mutex.
unsafe impl<T: Send> Sync for EpochMutex<T> {}

/// When the holder of an [`EpochMutex`] is first pinned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pinning {
    /// As it locks, which is free. The holder must do nothing slow before it drops its first guard.
    AtOnce,
    /// When it asks for a guard.
    OnDemand,
}

impl<T> EpochMutex<T> {
    pub(super) fn new(collector: &Arc<Collector>, value: T) -> Self {
        let (local, collector) = (collector.register(), Arc::clone(collector));
        Self { collector, local, value: UnsafeCell::new(value), canary: Canary::default() }
    }

    /// What the mutex's holders have allocated, less what they have freed.
    #[inline]
    pub fn usage(&self) -> &MemoryUsage {
        &self.local.usage
    }

    /// Unless the mutex is locked, makes it fail to lock until [`unpark`](Self::unpark).
    pub fn park(&self) {
        self.collector.park(&self.local);
    }

    pub fn unpark(&self) {
        self.collector.unpark(&self.local);
    }

    #[inline(always)]
    pub fn try_lock(&self, pinning: Pinning) -> Option<EpochMutexGuard<'_, T>> {
        // SAFETY: `new` registered `local` with this collector.
        let participant =
            unsafe { self.collector.try_occupy(&self.local, pinning == Pinning::AtOnce) }?;
        Some(EpochMutexGuard { participant, mutex: self, value: PhantomData })
    }

    /// Waits for the mutex, unless `is_wanted` turns false meanwhile.
    #[inline(always)]
    pub fn lock(
        &self,
        pinning: Pinning,
        is_wanted: impl Fn() -> bool,
    ) -> Option<EpochMutexGuard<'_, T>> {
        let mut tries = 0;
        loop {
            if let Some(locked) = self.try_lock(pinning) {
                return Some(locked);
            }
            is_wanted().then(|| tries = back_off(tries))?;
        }
    }
}

/// Pauses for longer the more `tries` have failed, and returns the next count. Unlike a [`Backoff`]
/// it ends in sleeping, as the holder may be waiting for a row lock.
#[cold]
fn back_off(tries: u32) -> u32 {
    const TRIES_BEFORE_YIELDING: u32 = 4;
    const TRIES_BEFORE_SLEEPING: u32 = 32;
    match tries {
        _ if cfg!(loom) => Backoff::new().snooze(),
        ..TRIES_BEFORE_YIELDING => (0..16 << tries).for_each(|_| std::hint::spin_loop()),
        TRIES_BEFORE_YIELDING..TRIES_BEFORE_SLEEPING => std::thread::yield_now(),
        _ => wait::back_off(Duration::from_micros(tries.into())),
    }
    (tries + 1).min(1000)
}

pub(crate) struct EpochMutexGuard<'a, T> {
    participant: Participant<'a>,
    mutex: &'a EpochMutex<T>,
    value: PhantomData<&'a mut T>,
}

impl<T> EpochMutexGuard<'_, T> {
    /// Lends the participant and the value together, so that the value can change under a pin.
    #[inline(always)]
    pub fn split(&mut self) -> (&Participant<'_>, &mut T) {
        self.mutex.canary.touch_alone();
        // SAFETY: invariants 1 and 2.
        (&self.participant, unsafe { &mut *self.mutex.value.get() })
    }
}
