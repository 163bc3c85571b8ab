//! The work that keeps memory within bounds: garbage collection, defragmenting, eviction
//! and warming up.
//!
//! Transactions clear most of their own garbage (`local_gc`). One background thread does the rest,
//! and sleeps without a timer when there is nothing to do. If it falls behind, transactions that
//! have just ended take turns at its work, which slows them to its speed.
//!
//! # Invariants
//!
//! 1. Only the holder of the `jobs` mutex evicts, warms up, or changes a table's residency.
//! 2. That holder never waits for another slot's mutex or for a row, but only tries them. So a
//!    transaction may wait for `jobs` while it holds both.

mod background_gc;
mod budget;
mod defragment;
mod evict;
mod local_gc;
mod sweep;
mod warm_up;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_queue::SegQueue;
use pentimento_base::wait::{QueuedMutex, Waiter};
use pentimento_base::{Durability, Horizon, TableId, Timestamp, events};
use pentimento_isolation::locks::LockerId;
use pentimento_storage::{Batch, ListChange};

use self::background_gc::BackgroundGc;
use self::defragment::{Defragmenter, HeapUser};
pub(crate) use self::defragment::{WORTH_TRIMMING_BYTES, wasted_bytes};
use self::evict::ClockHand;
use self::warm_up::WarmUp;
use crate::engine::Engine;
use crate::memory::{Participant, Pinning, Table};
use crate::slots::{GarbageList, Slot};

/// The pause between rounds while transactions are leaving garbage.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
/// The pause grows to this while garbage only waits for an open transaction.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Transactions help once this many keys wait for the background thread.
const MAX_BACKLOG_KEYS: usize = 32 << 10;
const NO_TABLE: u64 = u64::MAX;

pub(crate) struct Maintenance {
    engine: Arc<Engine>,
    /// The slot through which the holder of `jobs` pins memory.
    slot: LockerId,
    jobs: QueuedMutex<Jobs>,
    background_thread: Waiter,
    /// Garbage that transactions could not clear, and how many keys that is.
    backlog: SegQueue<GarbageList>,
    backlog_keys: AtomicUsize,
    dropped_tables: SegQueue<Arc<Table>>,
    /// By how much a slot's usage may change before it adds that to the total.
    step_bytes: u64,
    /// How full memory was when it was last measured.
    percent_full: AtomicUsize,
    /// The id of the table that is being warmed up, or [`NO_TABLE`].
    loading_table: AtomicU64,
    /// What the heap wastes beyond its allowance, which the records must make up for.
    excess_waste_bytes: AtomicUsize,
    /// The rows of large transactions that have just ended, and are making room for them.
    excused_bytes: AtomicUsize,
    /// Whether a task should have [helped](Self::help). Until a thread has, tasks' commits wait.
    is_help_owed: AtomicBool,
    _heap_user: HeapUser,
}

/// What each job remembers from one round to the next.
#[derive(Default)]
pub(crate) struct Jobs {
    gc: BackgroundGc,
    defragmenter: Defragmenter,
    clock_hand: ClockHand,
    warm_up: WarmUp,
}

/// A thread that does maintenance, with the slot that it has locked: a transaction's own, or the
/// one that goes with `jobs`. The other files here give it its methods.
#[derive(Clone, Copy)]
pub(crate) struct Worker<'a> {
    pub engine: &'a Engine,
    pub maintenance: &'a Maintenance,
    pub slot: &'a Slot,
    pub participant: &'a Participant<'a>,
}

/// When a job wants to run again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum NextRun {
    Now,
    Soon,
    /// The job waits for a transaction to end, or for a pause. Nobody reports either, so it polls
    /// ever more slowly.
    Later,
    WhenWoken,
}

impl Maintenance {
    pub fn new(engine: &Arc<Engine>) -> Self {
        Self {
            engine: Arc::clone(engine),
            slot: engine.slots().claim().id,
            jobs: QueuedMutex::default(),
            background_thread: Waiter::default(),
            backlog: SegQueue::new(),
            backlog_keys: AtomicUsize::new(0),
            dropped_tables: SegQueue::new(),
            step_bytes: (engine.options.memory_budget as u64 / 2048).clamp(1 << 10, 256 << 10),
            percent_full: AtomicUsize::new(0),
            loading_table: AtomicU64::new(NO_TABLE),
            excess_waste_bytes: AtomicUsize::new(0),
            excused_bytes: AtomicUsize::new(0),
            is_help_owed: AtomicBool::new(false),
            _heap_user: HeapUser::new(),
        }
    }

    #[cold]
    pub fn wake(&self) {
        // A loom model has no background thread to wake.
        if !cfg!(loom) {
            self.background_thread.wake();
        }
    }

    /// Runs `work` as the holder of the `jobs` mutex.
    pub fn with_jobs<T>(&self, work: impl FnOnce(&Worker, &mut Jobs) -> T) -> T {
        let (mut jobs, slot) = (self.jobs.lock(), self.engine.slots().get(self.slot));
        let mut locked = slot.state.lock(Pinning::OnDemand, || true).expect("it is always wanted");
        let (engine, participant) = (&*self.engine, locked.split().0);
        work(&Worker { engine, maintenance: self, slot, participant }, &mut jobs.value)
    }

    /// The body of the background thread. It returns when the database is closed.
    pub fn run(&self) {
        let mut pause = BUSY_PAUSE;
        while !self.engine.is_closed() {
            let next = self.with_jobs(|worker, jobs| {
                let next_defragmenting = worker.defragment_if_due(&mut jobs.defragmenter);
                worker.evict_if_over(jobs, budget::EVICT_FROM_PERCENT);
                let next_gc = worker.collect_garbage(&mut jobs.gc, pause == LONGEST_PAUSE);
                next_gc.min(next_defragmenting).min(worker.warm_up(&mut jobs.warm_up))
            });
            events::flush();
            let next = next.min(self.expire_history()).min(self.expire_table_changes());
            let next = next.min(self.release_views());
            pause =
                if next == NextRun::Later { (pause * 2).min(LONGEST_PAUSE) } else { BUSY_PAUSE };
            if next != NextRun::Now {
                let deadline = (next != NextRun::WhenWoken).then(|| Instant::now() + pause);
                self.background_thread.wait(deadline);
            }
        }
    }

    /// Trims the detector's history. That may drop a user's predicate, so no mutex may be held.
    fn expire_history(&self) -> NextRun {
        let Some(detector) = &self.engine.detector else { return NextRun::WhenWoken };
        detector.expire(self.engine.snapshots.read_horizon(&mut Default::default()));
        if detector.bytes() > 0 { NextRun::Later } else { NextRun::WhenWoken }
    }

    /// Forgets the changes to the catalog that every snapshot sees, and frees what they cleared.
    fn expire_table_changes(&self) -> NextRun {
        if !self.engine.catalog.has_recent_changes() {
            return NextRun::WhenWoken;
        }
        self.drop_cleared_tables(&self.engine.snapshots.horizon());
        NextRun::Later
    }

    /// Lets a live reader close the files that only ended snapshots were reading.
    pub fn release_views(&self) -> NextRun {
        let horizon = || self.engine.snapshots.horizon();
        let has_old_views = self.engine.storage.iter().any(|it| it.release_views(horizon));
        if has_old_views { NextRun::Later } else { NextRun::WhenWoken }
    }

    /// Drops the generations that were cleared, and that no snapshot reads.
    pub fn drop_cleared_tables(&self, horizon: &Horizon) {
        let tables = self.engine.catalog.forget_changes(horizon);
        self.log_drops(tables.iter().map(|table| table.id));
        tables.iter().for_each(|table| self.discard_table(table, None));
    }

    /// Gives back the disk space of cleared generations. If that fails, the next opening tries again.
    pub fn log_drops(&self, tables: impl Iterator<Item = TableId>) {
        let (mut batch, mut tables) = (Batch::default(), tables.peekable());
        let Some(storage) = self.engine.storage.as_ref().filter(|_| tables.peek().is_some()) else {
            return;
        };
        batch.mark_internal();
        tables.for_each(|table| batch.change(table, ListChange::Drop));
        let committed = match self.engine.leadership() {
            Some(leadership) => leadership.commit_locally(storage, batch),
            None => storage.commit(&mut batch, Durability::Buffered),
        };
        match committed {
            Ok(commit) => storage.note_dropped(commit),
            Err(error) => {
                events::defer(move || tracing::debug!(?error, "cleared rows stay on disk"))
            }
        }
    }

    /// For a transaction that found memory full or the backlog too long: waits for its turn, and
    /// then does whatever is still overdue.
    #[cold]
    pub fn help(&self) {
        self.expire_table_changes();
        self.with_jobs(|worker, jobs| {
            if self.backlog_keys.load(Relaxed) > MAX_BACKLOG_KEYS {
                worker.collect_garbage(&mut jobs.gc, false);
            }
            if worker.defragment_if_due(&mut jobs.defragmenter) == NextRun::Later {
                self.wake();
            }
            worker.evict_if_over(jobs, 100);
        });
    }

    /// For a task, which cannot [help](Self::help) because that may block.
    #[cold]
    pub fn owe_help(&self) {
        self.is_help_owed.store(true, Relaxed);
    }

    #[inline]
    pub fn is_help_owed(&self) -> bool {
        self.is_help_owed.load(Relaxed)
    }

    /// Gives the help that tasks owe, on a thread that may block.
    pub fn help_if_owed(&self) {
        if self.is_help_owed() {
            self.help();
            self.is_help_owed.store(false, Relaxed);
        }
    }

    /// Frees the records of a dropped table, though handles to it may live on. If its drop was
    /// logged as `commit`, storage frees its space too.
    pub fn discard_table(&self, table: &Arc<Table>, commit: Option<Timestamp>) {
        if let (Some(storage), Some(commit)) = (&self.engine.storage, commit) {
            storage.note_dropped(commit);
        }
        self.engine.note_table_dropped();
        self.dropped_tables.push(Arc::clone(table));
        self.wake();
    }

    /// Frees the records of a closed database, apart from those that are locked.
    pub fn clear_tables(&self) {
        let tables = self.engine.catalog.tables();
        tables.iter().for_each(|table| table.set_closed());
        self.with_jobs(|worker, jobs| {
            *jobs = Jobs::default();
            tables.iter().for_each(|table| _ = worker.clear_table(table, || false));
            worker.participant.free_retired();
        });
    }

    #[cfg(any(feature = "testing", loom))]
    pub fn defragment(&self) {
        self.with_jobs(|worker, _| worker.defragment());
    }

    #[cfg(any(feature = "testing", loom))]
    pub fn collect_all_garbage(&self) {
        self.expire_table_changes();
        self.with_jobs(|worker, jobs| worker.collect_all_garbage(&mut jobs.gc));
        self.expire_history();
    }
}
