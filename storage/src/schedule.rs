//! When the two background jobs run, how they are retried, and when writers must wait for them.
//!
//! Checkpoints and compactions each have a thread, which sleeps in [`Schedule::work`] until its job
//! is due. A job that fails is retried after a growing delay. A *shortage* is a failure for lack of
//! disk space, descriptors or memory. Unlike other failures it can pass by itself, or be cured by a
//! commit that deletes rows.
//!
//! Before each commit a writer reads two flags, with no lock. Only if one is set does it come to
//! [`Schedule::stall_writer`], where it may wait for a job or be told of its failure.
//!
//! Invariants:
//! 1. Whatever may stall a writer happens first, and `writers_must_check` is then set under the
//!    lock. It is cleared only under the lock, after finding no reason to stall. So no writer
//!    misses it.
//! 2. The lock is never held across I/O, a `tracing` event or a wake-up.
//! 3. A job with no due time sleeps with no timer.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use pentimento_base::sync::CachePadded;
use pentimento_base::wait::{Monitor, Waiter, WakeList};
use pentimento_base::{Error, ErrorKind, Result, error, events, foreign};

use crate::errors;

const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
pub enum Job {
    Checkpoint,
    Compaction,
}

#[derive(Default)]
pub struct Schedule {
    state: Monitor<State>,
    flags: CachePadded<Flags>,
    /// Set by a commit and cleared by the idle checkpoint thread, so that only the first commit
    /// after an idle period starts that thread's timer.
    pub has_new_commits: CachePadded<AtomicBool>,
    /// How many writers have stalled.
    pub stalls: AtomicU64,
    /// How many checkpoints have finished.
    pub checkpoints: AtomicU64,
    /// How many compactions have finished.
    pub compactions: AtomicU64,
    /// How much of their inputs compactions have read.
    pub compacted_bytes: AtomicU64,
    /// Set when the log refuses a commit, so that the next writer fills its sequence number.
    pub log_has_refused: AtomicBool,
    /// Set when disk space is short, so that the next checkpoint looks for garbage to free.
    pub wants_room: AtomicBool,
}

/// What every commit reads.
#[derive(Default)]
struct Flags {
    writers_must_check: AtomicBool,
    /// How many shortages were met since a writer last found them all over.
    shortages: AtomicU64,
    closing: AtomicBool,
}

#[derive(Default)]
struct State {
    /// Indexed by `Job`.
    jobs: [JobState; 2],
    stalled_writers: WakeList,
    to_wake: WakeList,
}

#[derive(Default)]
struct JobState {
    due_at: Option<Instant>,
    /// The waiter of the job's thread, if that may be asleep.
    sleeping_thread: Option<Arc<Waiter>>,
    attempts_begun: u64,
    /// How the last attempt failed, if it did.
    failure: Option<Failure>,
}

struct Failure {
    error: Error,
    /// The value of `attempts_begun` during the failed attempt.
    attempt: u64,
    /// When this run of failures began.
    since: Instant,
    /// Whether a writer has been given the error, or none needs to be.
    reported: bool,
    is_shortage: bool,
}

impl AsMut<WakeList> for State {
    fn as_mut(&mut self) -> &mut WakeList {
        &mut self.to_wake
    }
}

impl State {
    /// Makes a job due after `delay` at the latest, and wakes its thread to set its timer.
    fn run_within(&mut self, job: Job, delay: Duration) {
        let (job, at) = (&mut self.jobs[job as usize], Instant::now() + delay);
        job.due_at = Some(job.due_at.map_or(at, |due_at| due_at.min(at)));
        self.to_wake.extend(job.sleeping_thread.take());
    }

    fn wake_writers(&mut self) {
        self.to_wake.append(&mut self.stalled_writers);
    }

    fn failures(&mut self) -> impl Iterator<Item = &mut Failure> {
        self.jobs.iter_mut().filter_map(|job| job.failure.as_mut())
    }
}

impl Schedule {
    /// Whether a writer must pass admission before it commits.
    #[inline]
    pub fn is_throttling(&self) -> bool {
        self.flags.writers_must_check.load(Relaxed) | (self.flags.shortages.load(Relaxed) > 0)
    }

    /// Sends every writer through admission, until [`end_shortages`](Self::end_shortages).
    pub fn note_shortage(&self) {
        self.flags.shortages.fetch_add(1, Release);
    }

    /// Notes a shortage, and asks for a checkpoint that frees disk space.
    pub fn request_room(&self) {
        self.wants_room.store(true, Relaxed);
        self.note_shortage();
        self.request(Job::Checkpoint, Duration::ZERO);
    }

    /// How many shortages have been noted, if any.
    pub fn shortages(&self) -> Option<u64> {
        Some(self.flags.shortages.load(Acquire)).filter(|&count| count > 0)
    }

    /// Clears the `noted` shortages, unless there has been another, or a job still fails for one.
    pub fn end_shortages(&self, noted: u64) {
        let mut state = self.state.lock();
        if state.failures().all(|failure| !failure.is_shortage) {
            let _ = self.flags.shortages.compare_exchange(noted, 0, Relaxed, Relaxed);
        }
    }

    /// Sets `writers_must_check` to whether `has_work` or the database is closing, and returns it.
    /// This is for a database with no threads, whose writers do the jobs themselves.
    pub fn recheck(&self, has_work: impl FnOnce() -> bool) -> bool {
        let _state = self.state.lock();
        let must_check = self.is_closing() || has_work();
        self.flags.writers_must_check.store(must_check, Relaxed);
        must_check
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.flags.closing.load(Relaxed)
    }

    /// The error of a job whose last attempt failed.
    pub fn failure(&self) -> Option<Error> {
        self.state.lock().failures().next().map(|failure| failure.error.clone())
    }

    /// Runs a job within `delay`, and has writers check again whether they must stall. A job that
    /// is failing keeps to its own retry time.
    pub fn request(&self, job: Job, delay: Duration) {
        self.request_if(job, delay, |_| false);
    }

    /// As [`request`](Self::request), but a job that failed for a shortage is retried early too,
    /// because the caller may have freed space.
    pub fn request_or_retry(&self, job: Job, delay: Duration) {
        self.request_if(job, delay, |failure| failure.is_shortage);
    }

    fn request_if(&self, job: Job, delay: Duration, retries_early: fn(&Failure) -> bool) {
        let mut state = self.state.lock();
        if state.jobs[job as usize].failure.as_ref().is_none_or(retries_early) {
            state.run_within(job, delay);
        }
        self.flags.writers_must_check.store(true, Relaxed);
        state.wake_writers();
    }

    /// Forgets a job's failure, after its work has succeeded on a caller's thread.
    pub fn clear_failure(&self, job: Job) {
        self.state.lock().jobs[job as usize].failure = None;
    }

    /// Ends every wait, and makes [`is_closing`](Self::is_closing) true from now on.
    pub fn close(&self) {
        let state = &mut *self.state.lock();
        self.flags.closing.store(true, Relaxed);
        self.flags.writers_must_check.store(true, Relaxed);
        state.to_wake.extend(state.jobs.iter_mut().filter_map(|job| job.sleeping_thread.take()));
        state.wake_writers();
    }

    /// Holds a writer back while `overdue` names a job that has fallen too far behind. At closing
    /// or at `deadline` it returns `Ok`, and the caller checks for those.
    ///
    /// Each failure of a job fails one write, so that the application hears of it. Later writes go
    /// on until the job is overdue: then each has it tried again, and shares its outcome. A
    /// shortage may have passed, so it fails a write only after a fresh try, and never one that
    /// `frees_room`.
    pub fn stall_writer(
        &self,
        frees_room: bool,
        deadline: Option<Instant>,
        overdue: impl Fn() -> Option<Job>,
    ) -> Result<()> {
        let mut state = self.state.lock();
        let attempts_before = state.jobs.each_ref().map(|job| job.attempts_begun);
        let mut has_stalled = false;
        while !self.is_closing() {
            if let Some(failure) = state.failures().find(|it| !it.reported && !it.is_shortage) {
                failure.reported = true;
                return Err(failure.error.clone());
            }
            // A checkpoint's unreported shortage gets a fresh try even if nothing is overdue.
            let failure = state.jobs[Job::Checkpoint as usize].failure.as_ref();
            let unreported = failure.filter(|it| !it.reported).map(|_| Job::Checkpoint);
            let Some(job) = overdue().or(unreported) else {
                self.flags.writers_must_check.store(false, Relaxed);
                break;
            };
            match &mut state.jobs[job as usize].failure {
                Some(failure) if failure.is_shortage && frees_room => break,
                Some(failure) if failure.attempt > attempts_before[job as usize] => {
                    failure.reported = true;
                    return Err(failure.error.clone());
                }
                // A `tracing` subscriber may be running on the very thread that it would wait for.
                _ if events::is_in_subscriber() => break,
                _ => state.run_within(job, Duration::ZERO),
            }
            if !std::mem::replace(&mut has_stalled, true) {
                drop(state);
                self.stalls.fetch_add(1, Relaxed);
                events::emit(|| tracing::info!(waiting_for = ?job, "write stalled"));
                state = self.state.lock();
                continue;
            }
            let waiter = Arc::<Waiter>::default();
            state.stalled_writers.push(waiter.clone());
            drop(state);
            let is_woken = waiter.wait(deadline);
            state = self.state.lock();
            if !is_woken {
                state.stalled_writers.retain(|other| !Arc::ptr_eq(other, &waiter));
                break;
            }
        }
        Ok(())
    }

    /// The loop of a job's thread: runs `step` whenever the job is due, until closing. A step
    /// returns the delay after which it wants to run again, if it does.
    pub fn work(&self, job: Job, mut step: impl FnMut() -> Result<Option<Duration>>) {
        let waiter = Arc::<Waiter>::default();
        loop {
            let mut state = self.state.lock();
            if self.is_closing() {
                return;
            }
            let own = &mut state.jobs[job as usize];
            if own.due_at.take_if(|at| *at <= Instant::now()).is_some() {
                own.sleeping_thread = None;
                own.attempts_begun += 1;
                drop(state);
                self.record(job, without_panic(job, &mut step));
                events::flush();
            } else {
                own.sleeping_thread = Some(waiter.clone());
                let due_at = own.due_at;
                drop(state);
                waiter.wait(due_at);
            }
        }
    }

    /// Records the outcome of an attempt, sets the time of the next, and wakes stalled writers.
    fn record(&self, job: Job, outcome: Result<Option<Duration>>) {
        let mut state = self.state.lock();
        let own = &mut state.jobs[job as usize];
        let earlier = own.failure.take();
        match outcome {
            Ok(None) => {}
            Ok(Some(delay)) => state.run_within(job, delay),
            Err(_) if self.is_closing() => {}
            Err(error) => {
                // The delay grows with time and not with the number of attempts, because stalled
                // writers force attempts of their own.
                let since = earlier.map_or_else(Instant::now, |earlier| earlier.since);
                let retry_delay = since.elapsed().clamp(FIRST_RETRY_DELAY, MAX_RETRY_DELAY);
                let is_shortage = errors::is_shortage(&error);
                if is_shortage {
                    self.note_shortage();
                } else {
                    // A request made during the attempt can cure only a shortage, so it is dropped.
                    own.due_at = None;
                }
                // A compaction lacks room for as long as a database fills half its disk, which is
                // no reason to fail a write.
                let reported = is_shortage && matches!(job, Job::Compaction);
                let (attempt, shown) = (own.attempts_begun, error.clone());
                own.failure = Some(Failure { error, attempt, since, reported, is_shortage });
                state.run_within(job, retry_delay);
                events::defer(move || {
                    tracing::warn!(?job, error = ?shown, ?retry_delay, "background work failed");
                });
                self.flags.writers_must_check.store(true, Relaxed);
            }
        }
        state.wake_writers();
    }
}

/// Turns a panic into an error, because a thread that died would leave writers waiting for ever.
fn without_panic<T>(job: Job, step: impl FnOnce() -> Result<T>) -> Result<T> {
    foreign::contain_panic(step).unwrap_or_else(|| {
        let message =
            format!("the {job:?} thread panicked; reopen the database, and report this bug");
        Err(error::new(ErrorKind::Io, message))
    })
}
