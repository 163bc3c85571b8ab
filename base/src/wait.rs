//! The one way to wait: for a lock, a group commit, background work, or the end of a back-off.
//!
//! Whoever must wait leaves a [`Waiter`] where the party that ends the wait will find it, and then
//! sleeps on it or polls it. That party does not know whether it wakes a thread or a task.
//!
//! # Invariants
//!
//! 1. A wake-up that comes before the wait is kept, so none is lost. One may be left over from an
//!    earlier wait, so a caller that reuses a waiter checks its condition in a loop.
//! 2. Nobody is woken under the mutex of the queue that it waited in, because it would only block
//!    on that. Under a [`Monitor`], add the waiter to the [`WakeList`] instead.
//! 3. Whoever wakes may be in a call on a transaction of its own. So a [`Waker`] must only schedule
//!    its task, and not run it.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use crate::foreign::contain_panic;
use crate::sync::{Condvar, Mutex, MutexGuard};

/// A place for one thread or task to wait until it is woken.
#[derive(Debug, Default)]
pub struct Waiter {
    state: Mutex<WaiterState>,
    sleeping_thread: Condvar,
}

#[derive(Debug, Default)]
struct WaiterState {
    is_woken: bool,
    task: Option<Waker>,
}

impl Waiter {
    /// Blocks the thread until it is woken, or `deadline` passes. Returns whether it was woken.
    pub fn wait(&self, deadline: Option<Instant>) -> bool {
        let mut state = self.state.lock();
        while !state.is_woken {
            match deadline {
                None => self.sleeping_thread.wait(&mut state),
                Some(at) if self.sleeping_thread.wait_until(&mut state, at).timed_out() => break,
                Some(_) => {}
            }
        }
        std::mem::take(&mut state.is_woken)
    }

    /// Waits as a task: if no wake-up has come yet, the next one wakes the task.
    pub fn poll(&self, context: &Context<'_>) -> Poll<()> {
        // Cloning and dropping a waker run foreign code, so both happen outside the mutex.
        let mut task = Some(context.waker().clone());
        let mut state = self.state.lock();
        if std::mem::take(&mut state.is_woken) {
            return Poll::Ready(());
        }
        std::mem::swap(&mut state.task, &mut task);
        Poll::Pending
    }

    /// Whether a wake-up has come that nobody has taken.
    pub fn is_woken(&self) -> bool {
        self.state.lock().is_woken
    }

    /// Ends the present wait, or else the next one.
    pub fn wake(&self) {
        let woken = WaiterState { is_woken: true, task: None };
        let WaiterState { task, .. } = std::mem::replace(&mut *self.state.lock(), woken);
        self.sleeping_thread.notify_one();
        task.map(|task| contain_panic(|| task.wake()));
    }
}

/// Backs off for `time`, as a wait that nobody ends early.
pub fn back_off(time: Duration) {
    Waiter::default().wait(Some(Instant::now() + time));
}

/// The waiters to wake, in order, when a [`Monitor`] is unlocked.
pub type WakeList = SmallVec<[Arc<Waiter>; 4]>;

/// A mutex that wakes the waiters in its value's [`WakeList`] just after each unlock.
#[derive(Debug, Default)]
pub struct Monitor<T>(Mutex<T>);

/// Holds a [`Monitor`]. The option is empty only while the guard is dropped.
#[derive(Debug)]
pub struct MonitorGuard<'a, T: AsMut<WakeList>>(Option<MutexGuard<'a, T>>);

impl<T: AsMut<WakeList>> Monitor<T> {
    /// An unlocked monitor.
    pub fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    /// Locks the monitor.
    #[inline]
    pub fn lock(&self) -> MonitorGuard<'_, T> {
        MonitorGuard(Some(self.0.lock()))
    }
}

impl<T: AsMut<WakeList>> Deref for MonitorGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.as_ref().expect("the guard is alive")
    }
}

impl<T: AsMut<WakeList>> DerefMut for MonitorGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("the guard is alive")
    }
}

impl<T: AsMut<WakeList>> Drop for MonitorGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if !self.as_mut().is_empty() {
            let woken = std::mem::take(self.as_mut());
            self.0 = None;
            woken.iter().for_each(|waiter| waiter.wake());
        }
    }
}

/// A mutex for work that takes long, such as I/O. Its callers wait on a [`Waiter`], in the order
/// of their arrival.
#[derive(Debug, Default)]
pub struct QueuedMutex<T> {
    /// Who waits, or `None` while the mutex is free.
    queue: Mutex<Option<Queue>>,
    /// Only the caller whose turn it is locks this, so nobody ever blocks on it.
    value: Mutex<T>,
}

/// Holds a [`QueuedMutex`]. Fields drop in order, so the value is unlocked before the turn ends.
#[derive(Debug)]
pub struct QueuedGuard<'a, T> {
    /// The protected value.
    pub value: MutexGuard<'a, T>,
    _turn: Turn<'a>,
}

#[derive(Debug, Default)]
struct Queue {
    threads: VecDeque<Arc<Waiter>>,
    /// A task may never come back for a turn, so it is given none, and only woken to try again.
    tasks: Vec<Arc<Waiter>>,
}

#[derive(Debug)]
struct Turn<'a>(&'a Mutex<Option<Queue>>);

impl<T> QueuedMutex<T> {
    /// Waits for those who came earlier, and locks the mutex.
    pub fn lock(&self) -> QueuedGuard<'_, T> {
        self.lock_until(None).expect("there is no deadline")
    }

    /// As [`lock`](Self::lock), but gives `None` if `deadline` passes first.
    pub fn lock_until(&self, deadline: Option<Instant>) -> Option<QueuedGuard<'_, T>> {
        let mut queue = self.queue.lock();
        let waiter = queue.as_mut().map(|it| Arc::clone(it.threads.push_back_mut(Arc::default())));
        queue.get_or_insert_default();
        drop(queue);
        // A waiter that is no longer in the queue was given the turn just as its time ran out.
        if let Some(waiter) = waiter
            && !waiter.wait(deadline)
            && let Some(Queue { threads: queue, .. }) = &mut *self.queue.lock()
            && let Some(place) = queue.iter().position(|other| Arc::ptr_eq(other, &waiter))
        {
            queue.remove(place);
            return None;
        }
        Some(QueuedGuard { value: self.value.lock(), _turn: Turn(&self.queue) })
    }

    /// Locks the mutex if it is free. Otherwise gives a waiter that is woken when the holder is done.
    pub fn try_lock(&self) -> Result<QueuedGuard<'_, T>, Arc<Waiter>> {
        let mut queue = self.queue.lock();
        if let Some(Queue { tasks, .. }) = &mut *queue {
            // Those that were dropped have left only this reference.
            if tasks.len() == tasks.capacity() {
                tasks.retain(|task| Arc::strong_count(task) > 1);
                tasks.reserve(tasks.len());
            }
            return Err(Arc::clone(tasks.push_mut(Arc::default())));
        }
        *queue = Some(Queue::default());
        drop(queue);
        Ok(QueuedGuard { value: self.value.lock(), _turn: Turn(&self.queue) })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut queue = self.0.lock();
        let Some(Queue { threads, tasks }) = &mut *queue else { return };
        let (next, tasks) = (threads.pop_front(), std::mem::take(tasks));
        if next.is_none() {
            *queue = None;
        }
        drop(queue);
        next.iter().chain(&tasks).for_each(|waiter| waiter.wake());
    }
}
