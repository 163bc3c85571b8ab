//! A wake-up for one thread, so that a leader wakes just those who can go on, and they need no
//! shared lock to leave.

use std::time::Duration;

use pentimento_base::sync::{Condvar, Mutex};

/// One sleep of one thread. A wake-up that comes first is kept.
#[derive(Debug)]
pub struct Sleeper {
    /// The frame whose publication ends the sleep.
    pub sequence: u64,
    woken: Mutex<bool>,
    signal: Condvar,
}

impl Sleeper {
    pub fn new(sequence: u64) -> Self {
        Self { sequence, woken: Mutex::new(false), signal: Condvar::new() }
    }

    pub fn sleep(&self) {
        let mut woken = self.woken.lock();
        while !*woken {
            self.signal.wait(&mut woken);
        }
    }

    pub fn sleep_at_most(&self, limit: Duration) {
        let mut woken = self.woken.lock();
        // A model has no clock, so there the limit has always passed.
        if !*woken && !cfg!(loom) {
            self.signal.wait_for(&mut woken, limit);
        }
    }

    pub fn wake(&self) {
        *self.woken.lock() = true;
        self.signal.notify_one();
    }
}
