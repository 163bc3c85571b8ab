//! The mutex that each call on a transaction takes, which shares a word with the call's epoch pin.
//!
//! An ordinary mutex and a pin cost three locked instructions a call, and this costs one. The price is
//! that nobody is woken, so a thread that finds the gate shut polls. That happens only when threads
//! share one transaction, or for a moment while the janitor collects a slot's garbage.
//!
//! # Invariants
//!
//! 1. The value is reached only through an [`Entered`], and there is at most one.
//! 2. Every guard made while it is entered is dropped before it is left.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use pentimento_base::sync::{Backoff, Canary};

use super::{Epoch, Participant};

pub(crate) struct Gate<T> {
    pub participant: Participant,
    value: UnsafeCell<T>,
    canary: Canary,
}

// SAFETY: invariant 1 makes it a mutex.
unsafe impl<T: Send> Sync for Gate<T> {}

impl<T> Gate<T> {
    pub fn new(value: T) -> Self {
        Self {
            participant: Participant::new(),
            value: UnsafeCell::new(value),
            canary: Canary::default(),
        }
    }

    /// With `pin_in`, the participant is pinned from now until its first guard is dropped.
    #[inline]
    pub fn try_enter(&self, pin_in: Option<&Epoch>) -> Option<Entered<'_, T>> {
        self.participant.try_occupy(pin_in).then(|| Entered(self, PhantomData))
    }

    /// Waits to enter, unless `is_wanted` turns false meanwhile.
    #[inline]
    pub fn enter(
        &self,
        pin_in: Option<&Epoch>,
        is_wanted: impl Fn() -> bool,
    ) -> Option<Entered<'_, T>> {
        self.try_enter(pin_in).or_else(|| self.wait_to_enter(is_wanted))
    }

    #[cold]
    fn wait_to_enter(&self, is_wanted: impl Fn() -> bool) -> Option<Entered<'_, T>> {
        const TRIES_BEFORE_SLEEPING: u32 = 32;
        let (backoff, mut tries) = (Backoff::new(), 0_u32);
        while is_wanted() {
            if let Some(entered) = self.try_enter(None) {
                return Some(entered);
            }
            tries = tries.saturating_add(1);
            if cfg!(loom) || tries < TRIES_BEFORE_SLEEPING {
                backoff.snooze();
            } else {
                std::thread::sleep(std::time::Duration::from_micros(tries.min(1000).into()));
            }
        }
        None
    }
}

pub(crate) struct Entered<'a, T>(&'a Gate<T>, PhantomData<&'a mut T>);

impl<T> Deref for Entered<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: invariant 1.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Entered<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.0.canary.touch_alone();
        // SAFETY: invariant 1.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Entered<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.0.participant.vacate();
    }
}
