//! Threads that do for tasks whatever must block. They start on demand and end when idle, so a
//! program that has no tasks has none of them.
//!
//! # Invariants
//!
//! 1. While the queue holds a job, the pool has a thread, and a thread is awake or being woken.
//! 2. Jobs start in the order of their submission. So with one thread they also end in that order.
//! 3. A job drops all that it captured before its waiter is woken.
//! 4. The queue holds one job for each future that waits, and at most as many cancelled ones again,
//!    beyond `MIN_PURGED_JOBS`.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::cancellation::{self, Token};
use crate::detached::{Detached, DirectoryId};
use crate::wait::Waiter;
use crate::{ErrorKind, Result, error, events, foreign};

/// How long a thread with nothing to do lives on.
pub(crate) const IDLE_TIME: Duration = Duration::from_secs(2);
const MIN_PURGED_JOBS: usize = 1024;

/// A bounded number of threads, with one queue.
pub struct Pool(Arc<Shared>);

struct Shared {
    name: &'static str,
    max_threads: usize,
    directory: Option<DirectoryId>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Arc<dyn Run>>,
    /// The length of the queue after cancelled jobs were last taken out.
    purged_length: usize,
    threads: usize,
    idle: Vec<Arc<Waiter>>,
    /// Whether threads end as soon as they are idle.
    is_stopped: bool,
}

/// The right to submit the pool's next job, which cannot fail. It holds the pool's mutex.
pub struct Reservation<'a>(MutexGuard<'a, State>, Option<DirectoryId>);

/// Starts a thread that nobody joins.
pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    thread::Builder::new().name(name.into()).spawn(body).map(drop).map_err(|cause| {
        let message = format!("cannot start the thread {name}; try the call again later");
        error::caused_by(ErrorKind::Io, message, cause)
    })
}

impl Pool {
    /// A pool with no threads yet. Its jobs may keep `directory` locked, or any if that is `None`.
    pub fn new(name: &'static str, max_threads: usize, directory: Option<DirectoryId>) -> Self {
        Self(Arc::new(Shared { name, max_threads, directory, state: Mutex::default() }))
    }

    /// Makes sure that a job can run. Fails only if there is no thread, and none will start.
    pub fn reserve(&self) -> Result<Reservation<'_>> {
        let mut state = self.0.state.lock();
        if state.idle.is_empty() && state.threads < self.0.max_threads {
            let shared = Arc::clone(&self.0);
            match spawn(self.0.name, move || shared.work()) {
                Ok(()) => state.threads += 1,
                Err(error) if state.threads == 0 => return Err(error),
                Err(_) => {}
            }
        }
        Ok(Reservation(state, self.0.directory))
    }

    /// Queues `work`.
    pub fn submit<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Job<T>> {
        Ok(self.reserve()?.submit(work))
    }

    /// Ends the idle threads. Later jobs still run.
    pub fn stop(&self) {
        let mut state = self.0.state.lock();
        state.is_stopped = true;
        let idle = std::mem::take(&mut state.idle);
        drop(state);
        idle.iter().for_each(|thread| thread.wake());
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Reservation<'_> {
    /// Queues `work`.
    pub fn submit<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> Job<T> {
        let (Self(mut state, directory), stage) = (self, Mutex::new(Stage::Queued(Box::new(work))));
        let job = Arc::new(JobState { stage, waiter: Arc::default(), token: Arc::default() });
        if state.queue.len() > 2 * state.purged_length + MIN_PURGED_JOBS {
            state.queue.retain(|job| job.is_queued());
            state.purged_length = state.queue.len();
        }
        state.queue.push_back(job.clone());
        let idle = state.idle.pop();
        drop(state);
        idle.inspect(|thread| thread.wake());
        Job { state: job, directory, is_cancellable: true, is_dropped_by_pool: false }
    }
}

impl Shared {
    fn work(&self) {
        let (waiter, mut has_idled) = (Arc::<Waiter>::default(), false);
        loop {
            let mut state = self.state.lock();
            state.idle.retain(|idle| !Arc::ptr_eq(idle, &waiter));
            if let Some(job) = state.queue.pop_front() {
                drop(state);
                job.run();
                has_idled = false;
            } else if has_idled || state.is_stopped {
                state.threads -= 1;
                return;
            } else {
                state.purged_length = 0;
                state.idle.push(Arc::clone(&waiter));
                drop(state);
                has_idled = !waiter.wait(Some(Instant::now() + IDLE_TIME));
            }
        }
    }
}

/// A job's result to come. Dropping it cancels the job: one that has not started never does, and
/// one that has is told through [`cancellation`]. A panic in the job is resumed where it is taken.
pub struct Job<T> {
    state: Arc<JobState<T>>,
    directory: Option<DirectoryId>,
    is_cancellable: bool,
    is_dropped_by_pool: bool,
}

struct JobState<T> {
    stage: Mutex<Stage<T>>,
    waiter: Arc<Waiter>,
    token: Arc<Token>,
}

enum Stage<T> {
    Queued(Box<dyn FnOnce() -> T + Send>),
    /// It will not run, and a thread of the pool is to drop it.
    Withdrawn(Box<dyn FnOnce() -> T + Send>),
    /// It holds a `Detached` once it has been cancelled.
    Running(Option<Detached>),
    Done(thread::Result<T>),
    Gone,
}

trait Run: Send + Sync {
    fn run(self: Arc<Self>);
    fn is_queued(&self) -> bool;
}

impl<T> JobState<T> {
    /// Takes the work out, unless it has started or gone, and leaves `next`.
    fn take_work(stage: &mut Stage<T>, next: Stage<T>) -> Option<Box<dyn FnOnce() -> T + Send>> {
        match std::mem::replace(stage, next) {
            Stage::Queued(work) => Some(work),
            other => {
                *stage = other;
                None
            }
        }
    }
}

impl<T: Send> Run for JobState<T> {
    fn run(self: Arc<Self>) {
        let mut stage = self.stage.lock();
        let Some(work) = Self::take_work(&mut stage, Stage::Running(None)) else {
            let left = std::mem::replace(&mut *stage, Stage::Gone);
            drop(stage);
            if let Stage::Withdrawn(work) = left {
                drop(work);
            }
            return;
        };
        drop(stage);
        let work = || cancellation::with_token(Some(Arc::clone(&self.token)), work);
        let done = Stage::Done(catch_unwind(AssertUnwindSafe(work)));
        let _was_running = std::mem::replace(&mut *self.stage.lock(), done);
        self.waiter.wake();
        // If the future has gone, this drops the result, while the job still counts as detached.
        foreign::contain_panic(|| drop(self));
        events::flush();
    }

    fn is_queued(&self) -> bool {
        matches!(*self.stage.lock(), Stage::Queued(_))
    }
}

impl<T> Job<T> {
    /// What is woken when the job is done.
    pub fn waiter(&self) -> &Arc<Waiter> {
        &self.state.waiter
    }

    /// Lets the job run to its end, even if this is dropped.
    pub fn uncancellable(mut self) -> Self {
        self.is_cancellable = false;
        self
    }

    /// Leaves it to the pool to drop what the job has captured, even if it is withdrawn.
    pub fn dropped_by_pool(mut self) -> Self {
        self.is_dropped_by_pool = true;
        self
    }

    /// The result, if the job is done and it has not been taken.
    pub fn try_take(&mut self) -> Option<T> {
        let mut stage = self.state.stage.lock();
        matches!(*stage, Stage::Done(_)).then_some(())?;
        let Stage::Done(result) = std::mem::replace(&mut *stage, Stage::Gone) else { return None };
        drop(stage);
        Some(result.unwrap_or_else(|panic| resume_unwind(panic)))
    }

    /// Blocks the thread until the job is done. It must not have been withdrawn.
    pub fn wait(mut self) -> T {
        loop {
            match self.try_take() {
                Some(result) => return result,
                None => self.state.waiter.wait(None),
            };
        }
    }

    /// Cancels the job. Returns true if it was withdrawn before it started, and so has no result.
    pub fn cancel(&mut self) -> bool {
        if !std::mem::take(&mut self.is_cancellable) {
            return false;
        }
        let mut stage = self.state.stage.lock();
        if let Stage::Running(detached) = &mut *stage {
            *detached = Some(Detached::begin(self.directory));
        }
        let mut work = JobState::take_work(&mut stage, Stage::Gone);
        let is_withdrawn = work.is_some();
        if let Some(work) = work.take_if(|_| self.is_dropped_by_pool) {
            *stage = Stage::Withdrawn(work);
        }
        drop(stage);
        self.state.token.cancel();
        is_withdrawn
    }
}

impl<T> Future for Job<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        loop {
            match self.try_take() {
                Some(result) => return Poll::Ready(result),
                None => ready!(self.state.waiter.poll(context)),
            }
        }
    }
}

impl<T> Drop for Job<T> {
    fn drop(&mut self) {
        self.cancel();
        // The pool's thread may not have let go yet, and would drop the result with nobody waiting.
        let mut stage = self.state.stage.lock();
        if matches!(*stage, Stage::Done(_)) {
            let _result = std::mem::replace(&mut *stage, Stage::Gone);
            drop(stage);
        }
    }
}
