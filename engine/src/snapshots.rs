//! The time of MVCC: the commit clock, the registry of snapshots, and which version each sees.
//!
//! Each open transaction has a slot, which shows its snapshot. Whoever prunes old versions must
//! know of every snapshot, even one that is just being taken:
//!
//! ```text
//!   reader                          pruner
//!   t = clock                       floor = clock
//!   slot = "t or later"             fence
//!   fence                           read every slot
//!   slot = clock
//! ```
//!
//! The pruner keeps what any snapshot from `floor` on could see. If it misses the reader's first
//! store, the reader's second look at the clock is at or after `floor`. Neither side ever retries.
//! "Every slot" means those that are *awake*. Skipping the idle, *parked* ones is safe, because a
//! slot is woken before its first store.
//!
//! # Invariants
//!
//! 1. Every commit up to `clock` is whole: its versions are on their chains, and each is either
//!    stamped or resolved through its writer's slot.
//! 2. With a log, the log advances `clock`, once a commit is as durable as it asked to be.
//! 3. With no log, a committer marks its slot `AWAITING_TIMESTAMP`, takes a timestamp from `clock`,
//!    and swaps that in for the mark. A reader that meets the mark does not wait, but tries the
//!    same on the committer's behalf, with a timestamp that is later than its own snapshot. One
//!    timestamp wins before any reader judges a version, so all agree. The losers leave gaps in the
//!    clock.
//! 4. A slot's `commit` is cleared only after the transaction's versions are stamped or gone.

use std::sync::Arc;
use std::time::Duration;

use pentimento_base::sync::atomic::{Ordering, fence};
use pentimento_base::sync::fence_after_rmw;
use pentimento_base::work::{self, Work};
use pentimento_base::{CommitClock, Horizon, Timestamp, TxId, tx_number};
use pentimento_isolation::locks::LockerId;

use crate::memory::{Record, Stamp, Version, coarse_millis};
use crate::pause::{self, PausePoint};
use crate::slots::{Slot, Slots};

// A slot's snapshot word is zero, or has a timestamp in its high bits and these flags in its low
// ones.
const REGISTERED: u64 = 1;
/// The snapshot is this timestamp or a later one.
const CHOOSING: u64 = 2;
/// At commit, the conflict detector will compare the transaction with those that committed after its
/// snapshot, so that history must be kept.
const NEEDS_HISTORY: u64 = 4;
const FLAG_BITS: u32 = 3;

/// Set in a slot's `commit`, with the transaction's number, while it commits but has no timestamp.
/// The number keeps a slow reader from offering a timestamp to the slot's next transaction.
const AWAITING_TIMESTAMP: u64 = 1 << 63;

/// Which version of a row a read sees.
#[derive(Clone, Copy, Debug)]
pub(crate) enum View {
    /// The newest. Under a lock, that is the latest committed or the reader's own.
    Newest,
    /// The reader's own, or else the latest committed by then.
    At(Timestamp, LockerId),
}

impl View {
    /// The snapshot at which to read the data files.
    pub fn snapshot(self) -> Timestamp {
        match self {
            Self::Newest => Timestamp::MAX,
            Self::At(snapshot, _) => snapshot,
        }
    }
}

/// A slot that shows "this time or later", and has yet to choose its snapshot.
#[must_use]
pub(crate) struct Announced<'a> {
    slot: &'a Slot,
    flags: u64,
}

pub(crate) struct Snapshots {
    pub clock: Arc<CommitClock>,
    pub slots: Slots,
}

impl Slot {
    #[inline]
    pub fn end_snapshot(&self) {
        self.snapshot.store(0, Ordering::Release);
    }

    /// Keeps the snapshot, and lets the detector's history expire. Only the slot's transaction
    /// writes this word, so a load and a store will do.
    #[inline]
    pub fn release_history(&self) {
        let word = self.snapshot.load(Ordering::Relaxed);
        self.snapshot.store(word & !NEEDS_HISTORY, Ordering::Release);
    }
}

impl Snapshots {
    pub fn new() -> Self {
        Self { clock: Arc::default(), slots: Slots::new() }
    }

    #[inline]
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Takes a snapshot, whose versions stay until [`Slot::end_snapshot`].
    #[inline]
    pub fn register(&self, slot: &Slot, needs_history: bool) -> Timestamp {
        let announced = self.announce(slot, needs_history);
        fence(Ordering::SeqCst);
        self.choose(announced)
    }

    /// The first half of [`register`](Self::register), for a caller that has a fence to come
    /// anyway.
    #[inline]
    pub fn announce<'a>(&self, slot: &'a Slot, needs_history: bool) -> Announced<'a> {
        let flags = if needs_history { REGISTERED | NEEDS_HISTORY } else { REGISTERED };
        let earliest = self.now();
        pause::reach(PausePoint::SnapshotChosen);
        slot.snapshot_millis.set(coarse_millis() as i64);
        slot.snapshot.store(earliest.0 << FLAG_BITS | flags | CHOOSING, Ordering::Release);
        Announced { slot, flags }
    }

    /// The second half, which must follow that fence.
    #[inline]
    pub fn choose(&self, Announced { slot, flags }: Announced) -> Timestamp {
        let snapshot = self.now();
        slot.snapshot.store(snapshot.0 << FLAG_BITS | flags, Ordering::Release);
        snapshot
    }

    /// Fills `horizon` with the live snapshots. Returns the oldest snapshot that may need the
    /// detector's history.
    #[inline]
    pub fn read_horizon(&self, horizon: &mut Horizon) -> Timestamp {
        let floor = self.now();
        fence(Ordering::SeqCst);
        self.read_horizon_from(floor, horizon)
    }

    /// The rest of [`read_horizon`](Self::read_horizon), for a caller that has fenced since it
    /// learnt that the clock had reached `floor`.
    #[inline]
    pub fn read_horizon_from(&self, mut floor: Timestamp, horizon: &mut Horizon) -> Timestamp {
        let mut oldest_tracked = floor;
        horizon.refill(|snapshots| {
            for slot in self.slots.awake() {
                let word = slot.snapshot.load(Ordering::Acquire);
                if word == 0 {
                    continue;
                }
                let snapshot = Timestamp(word >> FLAG_BITS);
                if word & NEEDS_HISTORY != 0 {
                    oldest_tracked = oldest_tracked.min(snapshot);
                }
                if word & CHOOSING != 0 {
                    floor = floor.min(snapshot);
                } else {
                    snapshots.push(snapshot);
                }
            }
            floor
        });
        oldest_tracked
    }

    pub fn horizon(&self) -> Horizon {
        let mut horizon = Horizon::default();
        self.read_horizon(&mut horizon);
        horizon
    }

    /// Whether a transaction that the detector tracks may be running on a snapshot before
    /// `snapshot`, which the caller has just registered. With too many slots to read it says yes,
    /// which is safe: the detector then tracks a read-only transaction that it could have ignored.
    #[inline]
    pub fn may_have_older_tracked_tx(&self, snapshot: Timestamp) -> bool {
        const SLOTS_WORTH_READING: usize = 64;
        // This pairs with the fence before `choose`. A transaction whose store these loads miss
        // looks at the clock after the caller did, so its snapshot is no older.
        fence(Ordering::SeqCst);
        self.slots.cost_of_visit() > SLOTS_WORTH_READING
            || self.slots.awake().any(|slot| {
                let word = slot.snapshot.load(Ordering::Acquire);
                word & NEEDS_HISTORY != 0 && word >> FLAG_BITS < snapshot.0
            })
    }

    pub fn oldest_age(&self) -> Option<Duration> {
        let open = self.slots.awake().filter(|slot| slot.snapshot.load(Ordering::Acquire) != 0);
        let taken = open.map(|slot| slot.snapshot_millis.get() as u64).min()?;
        Some(Duration::from_millis(coarse_millis().saturating_sub(taken)))
    }

    /// Commits the transaction in `slot`, in a database with no log (invariant 3). It ends with a
    /// fence, so the timestamp can be the floor of `read_horizon_from`. On x86 that fence is free.
    #[inline]
    pub fn commit_without_log(&self, slot: &Slot, tx: TxId) -> Timestamp {
        let mark = AWAITING_TIMESTAMP | tx_number(tx);
        slot.commit.store(mark, Ordering::Release);
        let commit = Timestamp(self.offer_timestamp(slot, mark));
        fence_after_rmw();
        commit
    }

    /// Tries to replace the mark in `slot` by the next timestamp. The committer and any
    /// readers race to do so. Returns what the slot's `commit` holds afterwards.
    #[inline]
    fn offer_timestamp(&self, slot: &Slot, mark: u64) -> u64 {
        let offer = self.clock.advance().0;
        let taken = slot.commit.compare_exchange(mark, offer, Ordering::SeqCst, Ordering::Acquire);
        taken.map_or_else(|other| other, |_| offer)
    }

    /// The version that `view` sees, if it is in memory.
    #[inline(always)]
    pub fn visible<'g>(&self, record: Record<'g>, view: View) -> Option<Version<'g>> {
        let View::At(snapshot, reader) = view else { return record.newest() };
        let mut version = record.newest()?;
        loop {
            let is_seen = match version.stamp() {
                Stamp::Committed(commit) => commit <= snapshot,
                Stamp::Uncommitted { writer, .. } => {
                    writer == reader
                        || self.commit_of(version).is_some_and(|commit| commit <= snapshot)
                }
            };
            if is_seen {
                return Some(version);
            }
            version = version.older()?;
        }
    }

    /// When a version was committed, for a caller that took its snapshot before it found the
    /// version. The answer is exact if the commit was at or before that snapshot. Otherwise it is
    /// `None`, or some timestamp after that snapshot.
    #[inline(never)]
    pub fn commit_of(&self, version: Version) -> Option<Timestamp> {
        work::count(Work::Rows, || 1);
        let writer = match version.stamp() {
            Stamp::Committed(commit) => return Some(commit),
            Stamp::Uncommitted { writer, .. } => self.slots.get(writer),
        };
        let mut commit = writer.commit.load(Ordering::Acquire);
        if commit & AWAITING_TIMESTAMP != 0 {
            commit = self.offer_timestamp(writer, commit);
        }
        // The slot may belong to a later transaction by now. If the writer committed, it stamped
        // the version before it left the slot, so the stamp is read again. If it rolled back, this
        // may give the later transaction's timestamp. That is after the caller's snapshot, which
        // was taken before the version was found on its chain, so the version stays invisible.
        let from_slot =
            (commit != 0 && commit & AWAITING_TIMESTAMP == 0).then_some(Timestamp(commit));
        version.stamp().commit().or(from_slot)
    }
}
