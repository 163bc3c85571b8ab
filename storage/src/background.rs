//! The two background threads, and the timers by which they tidy up once writing has paused.
//!
//! Neither keeps a timer unless something is pending, so an idle database uses no CPU.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{
    JoinHandle, {self},
};
use std::time::{Duration, Instant};

use pentimento_base::sync::CachePadded;
use pentimento_base::{CommitClock, Result, Timestamp};

use crate::maintainer::Maintainer;
use crate::schedule::Job;
use crate::{errors, waste};

/// How often a thread looks at something pending.
const TICK: Duration = Duration::from_millis(500);
/// How long writing must pause before the log's tail is checkpointed. The wait doubles each time,
/// so that occasional commits do not each cost a checkpoint.
const MIN_LULL: Duration = Duration::from_secs(1);
const MAX_LULL: Duration = Duration::from_secs(8);
/// Under a steady trickle of writes, tidying up is put off no longer than this.
const MAX_POSTPONEMENT: Duration = Duration::from_secs(60);

/// Lets the first commit after a quiet spell start the checkpoint thread's timer.
#[derive(Default)]
pub struct CommitWatch(CachePadded<AtomicBool>);

impl CommitWatch {
    /// Called after each commit is published. Nearly always one load.
    #[inline]
    pub fn notice(&self, maintainer: &Maintainer) {
        if !self.0.load(Relaxed) && !self.0.swap(true, Relaxed) {
            maintainer.schedule.request(Job::Checkpoint, TICK);
        }
    }
}

/// Starts both threads, adding each to `threads` so that it is joined even if the other fails.
pub fn spawn(
    maintainer: &Arc<Maintainer>,
    watch: Arc<CommitWatch>,
    published: Arc<CommitClock>,
    threads: &mut Vec<JoinHandle<()>>,
) -> Result<()> {
    let mut checkpointer = Checkpointer { watch, published, lull: MIN_LULL, tail: None };
    threads.push(start(maintainer, Job::Checkpoint, move |m| checkpointer.step(m))?);
    let mut compactor = Compactor { estimated: 0, readers: Vec::new(), unestimated: None };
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
        .spawn(move || shared.schedule.work(job, || step(&shared)))
        .map_err(errors::io("start a thread for", maintainer.store.dir.path()))
}

/// Work that waits for a counter to stand still.
struct Pending {
    since: Instant,
    counter: u64,
    changed_at: Instant,
}

impl Pending {
    /// Notes the counter, and says whether it has been still for `lull` or the work is long
    /// overdue.
    fn is_due(pending: &mut Option<Self>, counter: u64, lull: Duration) -> bool {
        let now = Instant::now();
        let pending = pending.get_or_insert(Self { since: now, counter, changed_at: now });
        if std::mem::replace(&mut pending.counter, counter) != counter {
            pending.changed_at = now;
        }
        now - pending.changed_at >= lull || now - pending.since >= MAX_POSTPONEMENT
    }
}

struct Checkpointer {
    watch: Arc<CommitWatch>,
    published: Arc<CommitClock>,
    lull: Duration,
    tail: Option<Pending>,
}

impl Checkpointer {
    fn step(&mut self, maintainer: &Maintainer) -> Result<Option<Duration>> {
        if maintainer.checkpoint_is_due() {
            maintainer.checkpoint(false)?;
            (self.lull, self.tail) = (MIN_LULL, None);
        }
        // A few deletes in the log can hide any amount of data, so the tail cannot wait to fill up.
        let (store, published) = (&maintainer.store, self.published.now().0);
        if Timestamp(published) > store.checkpointed()
            && store.files().size_bytes() >= waste::NEGLIGIBLE_BYTES
        {
            if Pending::is_due(&mut self.tail, published, self.lull) {
                maintainer.checkpoint(true)?;
                (self.lull, self.tail) = ((2 * self.lull).min(MAX_LULL), None);
            }
            return Ok(Some(TICK));
        }
        self.tail = None;
        // One more look, for a commit that found the flag still raised.
        Ok(self.watch.0.swap(false, Relaxed).then_some(TICK))
    }
}

struct Compactor {
    /// The generation of files whose waste was last estimated.
    estimated: u64,
    /// The snapshots that then kept it from being reclaimed.
    readers: Vec<Timestamp>,
    unestimated: Option<Pending>,
}

impl Compactor {
    fn step(&mut self, maintainer: &Maintainer) -> Result<Option<Duration>> {
        let merged = maintainer.compact_once()?;
        let generation = maintainer.store.generation();
        // While checkpoints keep coming, merging by size bounds the waste with less rewriting.
        let due = match generation == self.estimated {
            true => self.has_lost_reader(maintainer),
            false => Pending::is_due(&mut self.unestimated, generation, MIN_LULL),
        };
        if due {
            self.readers = maintainer.reclaim()?;
            (self.estimated, self.unestimated) = (generation, None);
        }
        let pending = self.unestimated.is_some() || !self.readers.is_empty();
        Ok(if merged { Some(Duration::ZERO) } else { pending.then_some(2 * TICK) })
    }

    fn has_lost_reader(&self, maintainer: &Maintainer) -> bool {
        let horizon = (maintainer.horizon)();
        self.readers.iter().any(|&reader| !horizon.has_reader_at(reader))
    }
}
