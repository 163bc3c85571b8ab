//! The work that no transaction waits for: garbage collection, eviction and warming up.
//!
//! One background thread does it, and sleeps without a timer when there is none. If it falls behind,
//! transactions that have just ended take turns at it, which slows them to its pace.
//!
//! # Invariants
//!
//! 1. Only the holder of the `janitor` mutex evicts, warms up, or changes a table's phase.
//! 2. The janitor only ever tries a slot's gate or a row's latch, so their holders may wait for it.

mod budget;
mod evict;
mod garbage;
mod leftovers;
mod sweeper;
mod warm;

use std::sync::Arc;
use std::time::Duration;

use pentimento_base::events;
use pentimento_base::sync::{Condvar, Mutex};
use pentimento_isolation::locks::LockerId;

use self::budget::Gauge;
use self::evict::ClockHand;
use self::garbage::GarbageList;
pub(crate) use self::leftovers::Leftovers;
use self::sweeper::Sweeper;
use self::warm::Warmer;
use crate::engine::Engine;
use crate::memory::Bag;
use crate::slots::Slot;
use crate::table::Table;

/// The pause between rounds while transactions are leaving garbage.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
/// The pause grows to this while garbage only waits for an open transaction.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Transactions help once this many keys wait for the janitor.
const BACKLOG_KEYS: usize = 32 << 10;

pub(crate) struct Maintenance {
    slot: LockerId,
    janitor: Mutex<Janitor>,
    inbox: Mutex<Inbox>,
    woken: Condvar,
    gauge: Gauge,
}

#[derive(Default)]
struct Janitor {
    bag: Bag,
    sweeper: Sweeper,
    hand: ClockHand,
    warmer: Warmer,
}

#[derive(Default)]
struct Inbox {
    has_news: bool,
    garbage: GarbageList,
    dropped_tables: Vec<Arc<Table>>,
}

/// When a job wants its next turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    Now,
    Soon,
    /// It waits for a transaction to end, of which nobody tells it.
    Later,
    WhenWoken,
}

impl Maintenance {
    /// `slot` is the janitor's for good.
    pub fn new(slot: LockerId) -> Self {
        Self {
            slot,
            janitor: Mutex::default(),
            inbox: Mutex::default(),
            woken: Condvar::new(),
            gauge: Gauge::default(),
        }
    }

    #[cold]
    pub fn wake(&self) {
        // A model has no thread to wake.
        if !cfg!(loom) {
            self.inbox.lock().has_news = true;
            self.woken.notify_one();
        }
    }

    /// Returns true if the backlog is too long.
    fn hand_over(&self, garbage: &mut GarbageList) -> bool {
        let mut inbox = self.inbox.lock();
        inbox.garbage.append(garbage);
        inbox.garbage.len() > BACKLOG_KEYS
    }
}

impl Engine {
    fn janitor_slot(&self) -> &Slot {
        self.snapshots.slots.get(self.maintenance.slot)
    }

    /// The background thread's whole life.
    pub fn maintain(&self) {
        let Maintenance { janitor, inbox, woken, .. } = &self.maintenance;
        let mut pause = BUSY_PAUSE;
        while !self.is_closed() {
            let turn = {
                let janitor = &mut *janitor.lock();
                self.evict_if_over(janitor, budget::EVICT_FROM_PERCENT);
                self.sweep_round(janitor, pause == LONGEST_PAUSE).min(self.warm_round(janitor))
            };
            events::flush();
            let turn = turn.min(self.expire_history());
            pause = if turn == Turn::Later { (pause * 2).min(LONGEST_PAUSE) } else { BUSY_PAUSE };
            let mut inbox = inbox.lock();
            match turn {
                _ if inbox.has_news => {}
                Turn::Now => {}
                Turn::Soon | Turn::Later => drop(woken.wait_for(&mut inbox, pause)),
                Turn::WhenWoken => woken.wait(&mut inbox),
            }
            inbox.has_news = false;
        }
    }

    /// Outside the janitor's mutex, since dropping a predicate runs user code.
    fn expire_history(&self) -> Turn {
        let Some(detector) = &self.detector else { return Turn::WhenWoken };
        detector.expire(self.snapshots.survey(&mut Default::default()));
        if detector.bytes() > 0 { Turn::Later } else { Turn::WhenWoken }
    }

    /// Does a round of the janitor's work, or waits for whoever is doing one.
    #[cold]
    pub fn help_maintenance(&self) {
        let janitor = &mut *self.maintenance.janitor.lock();
        if self.maintenance.inbox.lock().garbage.len() > BACKLOG_KEYS {
            self.sweep_round(janitor, false);
        }
        self.evict_if_over(janitor, 100);
    }

    /// Frees the records of a dropped table, though handles to it may live on.
    pub fn discard_table(&self, table: Arc<Table>) {
        self.note_table_dropped();
        self.maintenance.inbox.lock().dropped_tables.push(table);
        self.maintenance.wake();
    }

    #[cfg(any(feature = "testing", loom))]
    pub fn collect_all_garbage(&self) {
        self.sweep_everything(&mut self.maintenance.janitor.lock());
        self.expire_history();
    }
}
