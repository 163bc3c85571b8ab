//! The timed loop. Between two transactions it costs one relaxed load and one comparison.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow};
use crossbeam_utils::CachePadded;
use hdrhistogram::Histogram;

use crate::engine::{Abort, TxResult};
use crate::process;
use crate::protocol::{Latency, Outcome, Slice};

/// Conflicts in a row after which a retry first yields, in case the winner has lost its core.
const EAGER_RETRIES: u32 = 3;

/// Repeats `attempt` until the engine stops refusing it. The driver's time-out is the bound.
#[inline]
pub(crate) fn retry<R>(mut attempt: impl FnMut() -> TxResult<R>) -> TxResult<R> {
    let mut conflicts = 0_u32;
    loop {
        match attempt() {
            Err(Abort::Conflict) => conflicts = conflicts.saturating_add(1),
            other => return other,
        }
        if conflicts > EAGER_RETRIES {
            thread::yield_now();
        }
    }
}

struct ThreadRun {
    commits: u64,
    started: Instant,
    ended: Instant,
    latencies_ns: Option<Histogram<u64>>,
}

/// Calls `transaction` repeatedly on each of the slice's threads, with the state that `prepare`
/// made on that thread. Returns the states too, for checking.
pub(crate) fn run_slice<S: Send>(
    slice: &Slice,
    prepare: impl Fn(usize) -> S + Sync,
    transaction: impl Fn(&mut S) -> TxResult<()> + Sync,
) -> Result<(Outcome, Vec<S>)> {
    let stop = CachePadded::new(AtomicBool::new(false));
    let start = Barrier::new(slice.threads + 1);
    // Nothing is sent on this channel: it disconnects once every thread has ended.
    let (running, all_ended) = mpsc::channel::<()>();

    let (runs, states): (Vec<_>, Vec<_>) = thread::scope(|scope| {
        let spawn = |thread| {
            let (running, start, stop) = (running.clone(), &start, &*stop);
            let (prepare, transaction) = (&prepare, &transaction);
            scope.spawn(move || {
                let _running = running;
                let mut state = prepare(thread);
                start.wait();
                Ok((run_thread(slice, stop, || transaction(&mut state))?, state))
            })
        };
        let threads: Vec<_> = (0..slice.threads).map(spawn).collect();
        drop(running);
        start.wait();
        let _ = all_ended.recv_timeout(slice.length);
        stop.store(true, Ordering::Relaxed);
        let joined = threads.into_iter().map(|thread| thread.join());
        joined.map(|run| run.map_err(|_| anyhow!("a thread panicked"))?).collect::<Result<_>>()
    })?;
    let leftover = slice.charge_background.then(process::finish_background_work).transpose()?;
    let mut outcome = outcome(runs)?;
    outcome.elapsed += leftover.unwrap_or_default();
    Ok((outcome, states))
}

fn run_thread(
    slice: &Slice,
    stop: &AtomicBool,
    mut transaction: impl FnMut() -> TxResult<()>,
) -> Result<ThreadRun> {
    let max_commits = (slice.max_commits / slice.threads as u64).max(1);
    let mut latencies_ns = slice.record_latency.then(|| Histogram::new(3)).transpose()?;
    let mut commits = 0;
    let started = Instant::now();
    while commits < max_commits && !stop.load(Ordering::Relaxed) {
        let began = latencies_ns.is_some().then(Instant::now);
        match transaction() {
            Ok(()) => commits += 1,
            Err(Abort::Rollback) => continue,
            Err(abort) => return Err(abort.into_error()),
        }
        if let (Some(latencies_ns), Some(began)) = (&mut latencies_ns, began) {
            latencies_ns.record(began.elapsed().as_nanos() as u64)?;
        }
    }
    Ok(ThreadRun { commits, started, ended: Instant::now(), latencies_ns })
}

fn outcome(runs: Vec<ThreadRun>) -> Result<Outcome> {
    let started = runs.iter().map(|run| run.started).min();
    let ended = runs.iter().map(|run| run.ended).max();
    let (started, ended) = started.zip(ended).ok_or(anyhow!("a slice needs a thread"))?;
    let mut all = Histogram::<u64>::new(3)?;
    for latencies_ns in runs.iter().filter_map(|run| run.latencies_ns.as_ref()) {
        all.add(latencies_ns)?;
    }
    Ok(Outcome {
        commits_by_thread: runs.iter().map(|run| run.commits).collect(),
        elapsed: ended - started,
        latency: (!all.is_empty()).then(|| Latency {
            p50_ns: all.value_at_quantile(0.5),
            p99_ns: all.value_at_quantile(0.99),
            p999_ns: all.value_at_quantile(0.999),
        }),
    })
}
