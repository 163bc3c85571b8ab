//! The conflict detector: serializable snapshot isolation (Cahill, Röhm and Fekete 2008; Ports and
//! Grittner 2012). It lets transactions read snapshots without locks, and aborts any that could
//! make the outcome differ from every serial order.
//!
//! Write `A -> B` for an rw-antidependency: A read something that B, running at the same time,
//! overwrote. Under snapshot isolation every cycle of dependencies contains a dangerous structure,
//! which is two such edges in a row:
//!
//! ```text
//!     In  ->  Pivot  ->  Out          (In and Out may be the same transaction)
//! ```
//!
//! where Out committed first of the three and, if In wrote nothing, before In's snapshot. The
//! detector aborts whichever of In and Pivot is the last to commit. The other two have committed by
//! then, so nobody is aborted for a transaction that later fails, and a retry cannot meet them.
//!
//! A running transaction only adds to its own [`ReadWriteSet`]. Its commit makes two checks against
//! the history, which holds the read and write sets of transactions that have ended:
//!
//! 1. `find_out_edge` compares its reads with the writes committed since its snapshot. If one of
//!    those writers is a pivot, it is that pivot's In, and aborts.
//! 2. If it has an out-edge, `check_pivot` compares its writes with the reads of others. If one of
//!    those readers is an In, it is the pivot, and aborts.
//!
//! Neither check looks for edges in version chains, so pruning and eviction cannot hide one. A
//! transaction declared read-only has no commit, and is checked at each read: see [`ReadOnlyTx`].
//!
//! # Invariants
//!
//! 1. A commit is checked, given its timestamp and added to the history under one mutex.
//! 2. An entry stays in the history while a transaction with an older snapshot may still commit or
//!    register. The caller passes the oldest such snapshot as `oldest`.
//! 3. To bound memory, large sets are widened to key ranges and old entries are merged into a
//!    summary. That may add false conflicts, but never loses a true one.
//! 4. Predicates are user code, so they are run and dropped outside every mutex here.
//! 5. The detector's mutex is taken before any [`ReadOnlyTx`]'s.

mod dependency;
mod groups;
mod history;
mod key_set;
mod read_only;
mod read_write_set;

use std::collections::BTreeMap;
use std::sync::Arc;

use pentimento_base::sync::atomic::{AtomicU64, Ordering};
use pentimento_base::sync::{CachePadded, Mutex, MutexGuard};
use pentimento_base::work::{self, Work};
use pentimento_base::{Span, TableId, Timestamp, TxId, tx_number};

use self::dependency::OutEdge;
pub use self::dependency::{DangerousStructure, Dependency, SerializableTx};
use self::history::{Entry, History};
use self::key_set::KeySet;
pub use self::read_only::ReadOnlyTx;
use self::read_only::{CommittedPivot, ReadOnlyState};
pub use self::read_write_set::{Evaluate, PredicateCheck, Read, ReadWriteSet};
use self::read_write_set::{PredicateResults, ReadSet};

#[derive(Debug, Default)]
struct Shared {
    history: History,
    /// The running read-only transactions that a pivot could still endanger, by snapshot and id.
    readers: BTreeMap<(Timestamp, u64), Arc<ReadOnlyTx>>,
}

/// The conflict detector of one database.
#[derive(Debug)]
pub struct Detector {
    shared: CachePadded<Mutex<Shared>>,
    /// The commit timestamp of the latest pivot.
    last_pivot: AtomicU64,
    limit_bytes: usize,
}

impl Detector {
    /// A detector whose history takes about `limit_bytes` at most, and half as much again for its
    /// groups. Those have room of their own, or they would cause summaries, and so false conflicts.
    pub fn new(limit_bytes: usize) -> Self {
        Self { shared: CachePadded::default(), last_pivot: AtomicU64::new(0), limit_bytes }
    }

    /// The size above which one transaction's read set or write set is widened to key ranges.
    #[inline]
    fn key_set_limit_bytes(&self) -> usize {
        self.limit_bytes / 4
    }

    /// Adds a read to the read set of a read-write transaction.
    #[inline]
    pub fn note_read(&self, sets: &mut ReadWriteSet, read: Read<'_>) {
        sets.reads.add(read, self.key_set_limit_bytes());
    }

    /// Adds a key to the write set of a transaction that is about to commit.
    #[inline]
    pub fn note_write(&self, sets: &mut ReadWriteSet, table: TableId, key: &[u8]) {
        sets.writes.add_key(table, key);
        sets.writes.fit(self.key_set_limit_bytes());
    }

    /// Adds every key of a table to the write set of a transaction that is about to commit.
    pub fn note_table_write(&self, sets: &mut ReadWriteSet, table: TableId) {
        sets.writes.add_span(table, &Span::default());
    }

    /// Checks a read-write transaction and, unless it completes a dangerous structure, adds it to
    /// the history. The outer error is that structure.
    ///
    /// `order` gives the commit its timestamp, under the detector's mutex, and its result is the inner
    /// one. If the transaction wrote nothing, it is not called and the timestamp is `Timestamp::MAX`.
    /// `evaluate` runs a predicate on a written row. On success `sets` is swapped for a spare,
    /// which the caller must clear before reuse.
    pub fn commit<E>(
        &self,
        owner: SerializableTx,
        sets: &mut Box<ReadWriteSet>,
        oldest: Timestamp,
        evaluate: &mut Evaluate<E>,
        order: impl FnOnce() -> Result<Timestamp, E>,
    ) -> Result<Result<Timestamp, E>, DangerousStructure> {
        // A read of a key that the transaction also wrote cannot give an out-edge: the first
        // updater wins, so no concurrent transaction has committed a write of that key. Nor
        // can one do so later, so no later check needs the read either. A write set that was widened
        // to ranges is not used for this.
        sets.reads.keys.drop_keys_of(&sets.writes);
        sets.reads.keys.prepare();
        sets.writes.prepare();
        let mut results = PredicateResults::default();
        loop {
            let mut shared = self.shared.lock();
            shared.history.prepare_search(owner.snapshot, self.limit_bytes / 2);
            let out = find_out_edge(&shared.history, owner, sets, &mut results)?;
            let mut readers = Vec::new();
            if let Some(out) = &out {
                readers = check_pivot(&shared, owner.tx, &sets.writes, out, &mut results)?;
            }
            // The checks met predicates, which must run unlocked. The history may grow meanwhile,
            // so the checks are then repeated.
            if !results.are_complete() {
                drop(readers);
                drop(shared);
                match results.fill(evaluate) {
                    Ok(()) => continue,
                    Err(error) => return Ok(Err(error)),
                }
            }

            let ordered = if sets.writes.is_empty() { Ok(Timestamp::MAX) } else { order() };
            let Ok(commit) = ordered else { return Ok(ordered) };
            let tx = Some(owner.tx);
            if let Some(out) = &out {
                self.last_pivot.store(commit.0, Ordering::Release);
                // The running readers have read none of these writes so far, but still might.
                if !readers.is_empty() {
                    let writes = sets.writes.clone();
                    let pivot =
                        Arc::new(CommittedPivot { tx, commit, out: Arc::clone(out), writes });
                    readers.iter_mut().for_each(|state| state.pivots.push(Arc::clone(&pivot)));
                }
            }
            drop(readers);
            // `as_of` is the time at which a transaction counts as an In. The history is searched by
            // it, and not by `commit`, which a transaction that wrote nothing lacks.
            let as_of = if sets.writes.is_empty() { owner.snapshot } else { commit };
            self.record(shared, oldest, |spare| {
                let sets = std::mem::replace(sets, spare);
                Entry { tx, commit, as_of, max_as_of: as_of, out, sets }
            });
            return Ok(Ok(commit));
        }
    }

    /// Adds to the history the entry that `entry` builds, and unlocks. `entry` is given the sets of
    /// an expired entry to reuse, which saves an allocation.
    #[inline]
    fn record(
        &self,
        mut shared: MutexGuard<'_, Shared>,
        oldest: Timestamp,
        entry: impl FnOnce(Box<ReadWriteSet>) -> Entry,
    ) {
        let history = &mut shared.history;
        let spare = history.pop_expired(oldest).unwrap_or_default();
        history.push(entry(spare));
        // A large history expires a second entry, so that a backlog shrinks with each commit.
        let surplus = if history.bytes() > 64 << 10 { history.pop_expired(oldest) } else { None };
        let merged = (history.bytes() > self.limit_bytes).then(|| history.summarise());
        drop(shared);
        drop((surplus, merged));
    }

    /// Whether a pivot has committed after `snapshot`. If not, and the caller saw beforehand that
    /// no running read-write transaction has an older snapshot, then the snapshot is safe: a
    /// read-only transaction on it need not be tracked.
    #[inline]
    pub fn has_pivot_after(&self, snapshot: Timestamp) -> bool {
        self.last_pivot.load(Ordering::Acquire) > snapshot.0
    }

    /// Tracks a read-only transaction, and tells it of the pivots that endanger it already.
    pub fn add_reader(&self, owner: SerializableTx) -> Arc<ReadOnlyTx> {
        let mut shared = self.shared.lock();
        let pivots = shared.history.after(owner.snapshot, |_| true).filter_map(|entry| {
            let out = entry.out.clone().filter(|out| out.commit <= owner.snapshot)?;
            let writes = entry.sets.writes.clone();
            Some(Arc::new(CommittedPivot { tx: entry.tx, commit: entry.commit, out, writes }))
        });
        let state =
            Mutex::new(ReadOnlyState { reads: ReadSet::default(), pivots: pivots.collect() });
        let reader = Arc::new(ReadOnlyTx { owner, limit_bytes: self.key_set_limit_bytes(), state });
        shared.readers.insert((owner.snapshot, tx_number(owner.tx)), Arc::clone(&reader));
        reader
    }

    /// Moves a read-only transaction's read set to the history. However it ended, its caller may
    /// have acted on what it read. Only a transaction with an older snapshot can be its pivot, so
    /// the reads are kept only if there may be one.
    pub fn end_reader(&self, reader: &Arc<ReadOnlyTx>, oldest: Timestamp) {
        let SerializableTx { tx, snapshot } = reader.owner;
        let mut shared = self.shared.lock();
        shared.readers.remove(&(snapshot, tx_number(tx)));
        if snapshot > oldest {
            self.record(shared, oldest, |mut sets| {
                sets.writes.clear();
                // The spare's reads may hold predicates, so the reader drops them later, unlocked.
                std::mem::swap(&mut sets.reads, &mut reader.state.lock().reads);
                sets.reads.keys.prepare();
                let (tx, commit) = (Some(tx), Timestamp::MAX);
                Entry { tx, commit, as_of: snapshot, max_as_of: snapshot, out: None, sets }
            });
        }
    }

    /// Records that the log has failed: the commits after `last` will never be visible, and there
    /// will be no more. A snapshot at `last` then conflicts with nothing.
    pub fn end_history_at(&self, last: Timestamp) {
        self.shared.lock().history.end = Some(last);
    }

    /// Forgets every transaction that has ended, because the timestamps of those that were never
    /// published will be given out again. No read-write transaction that is running may commit.
    pub fn start_afresh(&self) {
        let history = std::mem::take(&mut self.shared.lock().history);
        self.last_pivot.store(0, Ordering::Release);
        drop(history);
    }

    /// Drops the entries that no snapshot at or after `oldest` needs.
    pub fn expire(&self, oldest: Timestamp) {
        let next = || self.shared.lock().history.pop_expired(oldest);
        std::iter::from_fn(next).for_each(drop);
    }

    /// The memory that the history takes.
    pub fn bytes(&self) -> usize {
        let history = &self.shared.lock().history;
        history.bytes() + history.group_bytes()
    }
}

/// Compares a transaction's reads with the writes committed since its snapshot. Fails if it is the
/// In of a committed pivot. Otherwise returns its earliest out-edge, which could make it a pivot.
#[inline]
fn find_out_edge(
    history: &History,
    owner: SerializableTx,
    ReadWriteSet { reads, writes }: &ReadWriteSet,
    results: &mut PredicateResults,
) -> Result<Option<Arc<OutEdge>>, DangerousStructure> {
    if reads.is_empty() {
        return Ok(None);
    }
    // An In matters only if Out commits before it does, or before its snapshot if it wrote nothing.
    let as_of = if writes.is_empty() { owner.snapshot } else { Timestamp::MAX };
    // The history comes newest first, so the last match is the earliest.
    let mut earliest = None;
    for entry in history.after(owner.snapshot, |all| reads.may_be_changed_by(&all.writes)) {
        let pivot_out = entry.out.as_ref().filter(|out| out.commit <= as_of);
        // A transaction that wrote nothing cannot be a pivot, so its own out-edges do not matter.
        if (pivot_out.is_some() || !writes.is_empty())
            && let Some(row) = reads.changed_by(&entry.sets.writes, Some(entry.commit), results)
        {
            if let Some(out) = pivot_out {
                let into_pivot = Dependency::new(Some(owner.tx), entry.tx, row);
                return Err(DangerousStructure::new(into_pivot, out));
            }
            earliest = Some((entry, row));
        }
    }
    Ok(earliest.map(|(entry, row)| {
        // A summary has its earliest member's commit, which errs on the safe side. That may precede
        // the snapshot, but the true overwriter came after it.
        let commit = entry.commit.max(Timestamp(owner.snapshot.0 + 1));
        Arc::new(OutEdge { commit, dependency: Dependency::new(Some(owner.tx), entry.tx, row) })
    }))
}

/// Fails if a transaction with the out-edge `out` overwrites what an In has read, be that an ended
/// transaction or a running read-only one. Otherwise returns the running read-only transactions
/// that could yet become its In. They stay locked, so none reads before it learns of this pivot.
fn check_pivot<'a>(
    shared: &'a Shared,
    pivot: TxId,
    writes: &KeySet,
    out: &OutEdge,
    results: &mut PredicateResults,
) -> Result<Vec<MutexGuard<'a, ReadOnlyState>>, DangerousStructure> {
    let mut check = |reader, reads: &ReadSet| {
        let Some(row) = reads.changed_by(writes, None, results) else { return Ok(()) };
        Err(DangerousStructure::new(Dependency::new(reader, Some(pivot), row), out))
    };
    let may_have_read = |all: &ReadWriteSet| all.reads.may_be_changed_by(writes);
    let ended = shared.history.after(Timestamp(out.commit.0 - 1), may_have_read);
    for entry in ended.filter(|entry| entry.as_of >= out.commit) {
        check(entry.tx, &entry.sets.reads)?;
    }
    let running = shared.readers.range((out.commit, 0)..);
    running
        .map(|(_, reader)| {
            work::count(Work::Slots, || 1);
            let mut state = reader.state.lock();
            state.reads.keys.prepare();
            check(Some(reader.owner.tx), &state.reads).map(|()| state)
        })
        .collect()
}
