//! When the two background jobs run, how they are retried, and how writers wait for them.
//!
//! Invariants:
//! 1. Whatever may hold a writer back happens first, and `attention` is then raised under the lock.
//!    It is lowered only under the lock, having found all well. So no writer misses it.
//! 2. The lock is never held across I/O or an event.
//! 3. A job with no due time sleeps with no timer.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use pentimento_base::error::{self};
use pentimento_base::sync::CachePadded;
use pentimento_base::{Error, ErrorKind, Result, events};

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
    /// By `Job`.
    jobs: Mutex<[JobState; 2]>,
    /// By `Job`: wakes its thread.
    due: [Condvar; 2],
    /// Wakes stalled writers.
    progressed: Condvar,
    flags: CachePadded<Flags>,
    stalls: AtomicU64,
}

#[derive(Default)]
struct Flags {
    attention: AtomicBool,
    /// How many shortages were met since a writer last found them all over.
    shortages: AtomicU64,
    closing: AtomicBool,
}

#[derive(Default)]
struct JobState {
    due_at: Option<Instant>,
    attempts_begun: u64,
    failure: Option<Failure>,
}

struct Failure {
    error: Error,
    attempt: u64,
    /// When this run of failures began.
    since: Instant,
    /// Whether a writer has been told, or need not be.
    reported: bool,
    is_shortage: bool,
}

impl JobState {
    fn run_within(&mut self, delay: Duration) {
        let at = Instant::now() + delay;
        self.due_at = Some(self.due_at.map_or(at, |due_at| due_at.min(at)));
    }
}

impl Schedule {
    /// Whether writers must call [`admit`](Self::admit).
    #[inline]
    pub fn needs_attention(&self) -> bool {
        self.flags.attention.load(Relaxed) | (self.flags.shortages.load(Relaxed) > 0)
    }

    /// Calls for the attention of every writer, until [`end_shortages`](Self::end_shortages).
    pub fn note_shortage(&self) {
        self.flags.shortages.fetch_add(1, Release);
    }

    /// How many shortages have been noted, if any.
    pub fn shortages(&self) -> Option<u64> {
        Some(self.flags.shortages.load(Acquire)).filter(|&count| count > 0)
    }

    /// Says that the `noted` shortages are over. That is ignored if there has been another, or a job
    /// still fails for one.
    pub fn end_shortages(&self, noted: u64) {
        let jobs = self.jobs.lock();
        if jobs.iter().filter_map(|job| job.failure.as_ref()).all(|failure| !failure.is_shortage) {
            let _ = self.flags.shortages.compare_exchange(noted, 0, Relaxed, Relaxed);
        }
    }

    /// Asks whether writers are still needed, and if not stops calling for their attention.
    pub fn recheck(&self, needed: impl FnOnce() -> bool) -> bool {
        let _jobs = self.jobs.lock();
        let needed = self.is_closing() || needed();
        self.flags.attention.store(needed, Relaxed);
        needed
    }

    #[inline]
    fn is_closing(&self) -> bool {
        self.flags.closing.load(Relaxed)
    }

    #[inline]
    pub fn check_open(&self, dir: &Path) -> Result<()> {
        if self.is_closing() { Err(errors::closed(dir)) } else { Ok(()) }
    }

    pub fn stalls(&self) -> u64 {
        self.stalls.load(Relaxed)
    }

    pub fn failure(&self) -> Option<Error> {
        self.jobs.lock().iter().find_map(|job| Some(job.failure.as_ref()?.error.clone()))
    }

    /// Says that a job has new work, and that writers should look again at what is overdue.
    /// A job that is failing keeps to its own retry time.
    pub fn request(&self, job: Job, delay: Duration) {
        self.wake(job, delay, |_| false);
    }

    /// As [`request`](Self::request), with news that may end a shortage for which the job fails.
    pub fn hasten(&self, job: Job, delay: Duration) {
        self.wake(job, delay, |failure| failure.is_shortage);
    }

    fn wake(&self, job: Job, delay: Duration, may_be_cured: fn(&Failure) -> bool) {
        let state = &mut self.jobs.lock()[job as usize];
        if state.failure.as_ref().is_none_or(may_be_cured) {
            state.run_within(delay);
            self.due[job as usize].notify_one();
        }
        self.flags.attention.store(true, Relaxed);
        self.progressed.notify_all();
    }

    /// Forgets a job's failure, its work having been done on a caller's thread.
    pub fn recovered(&self, job: Job) {
        self.jobs.lock()[job as usize].failure = None;
    }

    pub fn close(&self) {
        let _jobs = self.jobs.lock();
        self.flags.closing.store(true, Relaxed);
        self.flags.attention.store(true, Relaxed);
        for waiters in self.due.iter().chain([&self.progressed]) {
            waiters.notify_all();
        }
    }

    /// Holds a writer back while `overdue` names a job, or until closing or `deadline`.
    ///
    /// Each failure of a job fails one write. Later writes go on until the job is overdue: then each
    /// has it tried again, and shares its outcome. A shortage may have passed, so it fails a write
    /// only after a fresh try, and never one that `frees_room`.
    pub fn admit(
        &self,
        frees_room: bool,
        deadline: Option<Instant>,
        overdue: impl Fn() -> Option<Job>,
    ) -> Result<()> {
        let mut jobs = self.jobs.lock();
        let attempts_before = jobs.each_ref().map(|job| job.attempts_begun);
        let mut stalled = false;
        while !self.is_closing() {
            let mut failures = jobs.iter_mut().filter_map(|job| job.failure.as_mut());
            if let Some(failure) =
                failures.find(|failure| !failure.reported && !failure.is_shortage)
            {
                failure.reported = true;
                return Err(failure.error.clone());
            }
            let untold = &jobs[Job::Checkpoint as usize].failure;
            let untold =
                untold.as_ref().filter(|failure| !failure.reported).map(|_| Job::Checkpoint);
            let Some(job) = overdue().or(untold) else {
                self.flags.attention.store(false, Relaxed);
                break;
            };
            let (state, attempts_before) = (&mut jobs[job as usize], attempts_before[job as usize]);
            match &mut state.failure {
                Some(failure) if failure.is_shortage && frees_room => break,
                Some(failure) if failure.attempt > attempts_before => {
                    failure.reported = true;
                    return Err(failure.error.clone());
                }
                _ if events::is_in_subscriber() => break,
                _ => state.run_within(Duration::ZERO),
            }
            self.due[job as usize].notify_one();
            if !std::mem::replace(&mut stalled, true) {
                self.stalls.fetch_add(1, Relaxed);
                let event = || tracing::info!(waiting_for = ?job, "write stalled");
                MutexGuard::unlocked(&mut jobs, || events::emit(event));
                continue;
            }
            match deadline {
                None => self.progressed.wait(&mut jobs),
                Some(at) if self.progressed.wait_until(&mut jobs, at).timed_out() => break,
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Runs a job's `step` whenever it is due, until closing. A step says when it wants to run
    /// again.
    pub fn work(&self, job: Job, mut step: impl FnMut() -> Result<Option<Duration>>) {
        let mut jobs = self.jobs.lock();
        while !self.is_closing() {
            let state = &mut jobs[job as usize];
            match state.due_at {
                None => self.due[job as usize].wait(&mut jobs),
                Some(at) if at > Instant::now() => {
                    self.due[job as usize].wait_until(&mut jobs, at);
                }
                Some(_) => {
                    state.due_at = None;
                    state.attempts_begun += 1;
                    let outcome = MutexGuard::unlocked(&mut jobs, || without_panic(job, &mut step));
                    self.record(job, &mut jobs[job as usize], outcome);
                    MutexGuard::unlocked(&mut jobs, events::flush);
                }
            }
        }
    }

    fn record(&self, job: Job, state: &mut JobState, outcome: Result<Option<Duration>>) {
        let earlier = state.failure.take();
        match outcome {
            Ok(None) => {}
            Ok(Some(delay)) => state.run_within(delay),
            Err(_) if self.is_closing() => {}
            Err(error) => {
                // By time and not by count, since stalled writers force attempts of their own.
                let since = earlier.map_or_else(Instant::now, |earlier| earlier.since);
                let retry_delay = since.elapsed().clamp(FIRST_RETRY_DELAY, MAX_RETRY_DELAY);
                let is_shortage = errors::shortage(&error).is_some();
                if is_shortage {
                    self.note_shortage();
                } else {
                    // Only a shortage can be cured by the news that came during the attempt.
                    state.due_at = None;
                }
                state.run_within(retry_delay);
                // A merge can lack room for as long as a database takes half its disk.
                let reported = is_shortage && matches!(job, Job::Compaction);
                let (attempt, shown) = (state.attempts_begun, error.clone());
                state.failure = Some(Failure { error, attempt, since, reported, is_shortage });
                events::defer(move || {
                    tracing::warn!(?job, error = ?shown, ?retry_delay, "background work failed");
                });
                self.flags.attention.store(true, Relaxed);
            }
        }
        self.progressed.notify_all();
    }
}

/// A thread that died would leave writers waiting for ever.
fn without_panic<T>(job: Job, step: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(step)).unwrap_or_else(|_| {
        let message =
            format!("the {job:?} thread panicked; reopen the database, and report this bug");
        Err(error::new(ErrorKind::Io, message))
    })
}
