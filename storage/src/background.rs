//! The two background threads, and the timers by which they tidy up once writing has paused.
//!
//! Neither keeps a timer unless something is pending, so an idle database uses no CPU.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pentimento_base::{CommitClock, Debounce, Result, Timestamp};

use crate::checkpoint::Extent;
use crate::maintainer::Maintainer;
use crate::schedule::{Job, Schedule};
use crate::{errors, space_amplification};

/// How often a thread looks at something pending.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long writing must pause before the log's tail is checkpointed. The wait doubles each time,
/// so that occasional commits do not each cost a checkpoint.
const MIN_IDLE_TIME: Duration = Duration::from_secs(1);
const MAX_IDLE_TIME: Duration = Duration::from_secs(8);

/// Called after each commit is published. It nearly always costs one atomic load.
#[inline]
pub fn note_commit(schedule: &Schedule) {
    if !schedule.has_new_commits.load(Relaxed) && !schedule.has_new_commits.swap(true, Relaxed) {
        schedule.request(Job::Checkpoint, POLL_INTERVAL);
    }
}

/// Starts both threads, adding each to `threads` so that it is joined even if the other fails.
pub fn spawn(
    maintainer: &Arc<Maintainer>,
    clock: Arc<CommitClock>,
    threads: &mut Vec<JoinHandle<()>>,
) -> Result<()> {
    let mut checkpointer = Checkpointer { clock, idle_time: MIN_IDLE_TIME, tail: None };
    threads.push(start(maintainer, Job::Checkpoint, move |m| checkpointer.step(m))?);
    let mut compactor = Compactor::default();
    threads.push(start(maintainer, Job::Compaction, move |m| compactor.step(m))?);
    Ok(())
}

fn start(
    maintainer: &Arc<Maintainer>,
    job: Job,
    mut step: impl FnMut(&Maintainer) -> Result<Option<Duration>> + Send + 'static,
) -> Result<JoinHandle<()>> {
    let shared = maintainer.clone();
    thread::Builder::new()
        .name(format!("pentimento-{job:?}").to_lowercase())
        .spawn(move || shared.store.schedule.work(job, || step(&shared)))
        .map_err(errors::io("start a thread for", maintainer.store.dir.path()))
}

/// The checkpoint thread's state between two steps.
struct Checkpointer {
    clock: Arc<CommitClock>,
    idle_time: Duration,
    tail: Option<Debounce>,
}

impl Checkpointer {
    fn step(&mut self, maintainer: &Maintainer) -> Result<Option<Duration>> {
        if maintainer.checkpoint_is_due() {
            maintainer.checkpoint(Extent::Sealed)?;
            (self.idle_time, self.tail) = (MIN_IDLE_TIME, None);
        }
        // A few deletes in the log can make any amount of data obsolete, so the log's tail is
        // checkpointed when writing pauses, without waiting for its segment to fill.
        let (store, newest) = (&maintainer.store, self.clock.now());
        if newest > store.checkpointed()
            && store.files().size_bytes() >= space_amplification::NEGLIGIBLE_BYTES
        {
            if Debounce::is_due(&mut self.tail, newest.0, self.idle_time) {
                maintainer.checkpoint(Extent::WholeLog)?;
                (self.idle_time, self.tail) = ((2 * self.idle_time).min(MAX_IDLE_TIME), None);
            }
            return Ok(Some(POLL_INTERVAL));
        }
        self.tail = None;
        *maintainer.segment_buffer.lock() = Vec::new();
        // The thread looks once more, as a commit that found the flag still set made no request.
        Ok(maintainer.store.schedule.has_new_commits.swap(false, Relaxed).then_some(POLL_INTERVAL))
    }
}

/// The compaction thread's state between two steps.
#[derive(Default)]
struct Compactor {
    /// The generation of files whose space amplification was last estimated.
    estimated: u64,
    /// The snapshots that kept a full merge from being worthwhile at that time.
    readers: Vec<Timestamp>,
    unestimated: Option<Debounce>,
}

impl Compactor {
    fn step(&mut self, maintainer: &Maintainer) -> Result<Option<Duration>> {
        let merged = maintainer.compact_once()?;
        let generation = maintainer.store.generation();
        // The estimate waits until the files stop changing. While checkpoints keep coming, merging
        // by size bounds the space amplification with less rewriting.
        let due = match generation == self.estimated {
            true => self.has_lost_reader(maintainer),
            false => Debounce::is_due(&mut self.unestimated, generation, MIN_IDLE_TIME),
        };
        if due {
            self.readers = maintainer.compact_if_amplified()?;
            (self.estimated, self.unestimated) = (generation, None);
        }
        let pending = self.unestimated.is_some() || !self.readers.is_empty();
        Ok(if merged { Some(Duration::ZERO) } else { pending.then_some(2 * POLL_INTERVAL) })
    }

    fn has_lost_reader(&self, maintainer: &Maintainer) -> bool {
        let horizon = (maintainer.horizon)();
        self.readers.iter().any(|&reader| !horizon.has_reader_at(reader))
    }
}
