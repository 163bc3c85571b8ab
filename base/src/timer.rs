//! One thread that wakes tasks at their deadlines, so that they need no runtime's timer. It starts
//! with the first alarm, and ends when there has been none for a while.
//!
//! # Invariants
//!
//! 1. While any alarm is set, the thread is running, and sleeps no longer than until the first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::Result;
use crate::pool::{self, IDLE_TIME};
use crate::wait::Waiter;

/// A set of alarms.
#[derive(Default)]
pub struct Timer(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    thread: Waiter,
}

#[derive(Default)]
struct State {
    alarms: BTreeMap<AlarmKey, Arc<Waiter>>,
    last_serial: u64,
    /// When the thread will next look at the alarms, or `None` if there is no thread.
    wakes_at: Option<Instant>,
    is_stopped: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct AlarmKey {
    at: Instant,
    serial: u64,
}

/// A wake-up to come. Dropping it calls that off.
pub struct Alarm(Arc<Shared>, AlarmKey);

impl Timer {
    /// Wakes `waiter` once `at` has passed. A loom model has no clock, so there it never does.
    pub fn wake_at(&self, at: Instant, waiter: &Arc<Waiter>) -> Result<Alarm> {
        let mut state = self.0.state.lock();
        if state.wakes_at.is_none() && !cfg!(loom) {
            let shared = Arc::clone(&self.0);
            pool::spawn("pentimento-timer", move || shared.run())?;
            state.wakes_at = Some(at);
        }
        state.last_serial += 1;
        let key = AlarmKey { at, serial: state.last_serial };
        state.alarms.insert(key, Arc::clone(waiter));
        let is_first = state.wakes_at > Some(at);
        drop(state);
        is_first.then(|| self.0.thread.wake());
        Ok(Alarm(Arc::clone(&self.0), key))
    }

    /// How many alarms are set.
    pub fn alarm_count(&self) -> usize {
        self.0.state.lock().alarms.len()
    }

    /// Makes the thread end as soon as it has no alarm. Later alarms still go off.
    pub fn stop(&self) {
        self.0.state.lock().is_stopped = true;
        self.0.thread.wake();
    }
}

impl Shared {
    fn run(&self) {
        let mut seen_serial = None;
        loop {
            let (mut state, now) = (self.state.lock(), Instant::now());
            let later = state.alarms.split_off(&AlarmKey { at: now, serial: u64::MAX });
            let due = std::mem::replace(&mut state.alarms, later);
            let is_unused = seen_serial.replace(state.last_serial) == Some(state.last_serial);
            let first = state.alarms.keys().next().map(|key| key.at);
            let is_done = first.is_none() && due.is_empty() && (is_unused || state.is_stopped);
            let wakes_at = first.into_iter().chain([now + IDLE_TIME]).min().filter(|_| !is_done);
            state.wakes_at = wakes_at;
            drop(state);
            if is_done {
                return;
            }
            due.values().for_each(|waiter| waiter.wake());
            self.thread.wait(wakes_at);
        }
    }
}

impl Alarm {
    /// Whether its time has come.
    pub fn is_due(&self) -> bool {
        self.1.at <= Instant::now()
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // The waiter may hold a waker, so it is dropped after the mutex is released.
        let _waiter = self.0.state.lock().alarms.remove(&self.1);
    }
}
