//! The conflict detector: serializable snapshot isolation (Cahill, Röhm and Fekete 2008; Ports and
//! Grittner 2012).
//!
//! Write `A -> B` when A read something that B, running at the same time, overwrote. Under snapshot
//! isolation every cycle of dependencies holds two such edges in a row:
//!
//! ```text
//!     In  ->  Pivot  ->  Out          (In and Out may be the same transaction)
//! ```
//!
//! where Out committed first of the three and, if In wrote nothing, before In's snapshot. The
//! detector refuses whichever of In and Pivot is the last to commit. The others have committed by
//! then, so no victim is wasted on a transaction that would have failed anyway, and a retry does not
//! meet them again.
//!
//! A running transaction only adds to its own [`ReadWriteSet`]. At commit, its reads are compared with
//! the writes committed since its snapshot. That finds its out-edges, and whether it is the In of a
//! committed pivot. Only if it has an out-edge are its writes compared with others' reads. None of
//! this looks at versions, so pruning and eviction cannot hide an edge.
//!
//! # Invariants
//!
//! 1. A commit is checked, given its timestamp and added to the history under one mutex.
//! 2. An entry stays in the history, alone or in the summary, while a transaction with an older
//!    snapshot may still commit or register. The caller says which is the oldest.
//! 3. Summaries only ever add conflicts.
//! 4. Predicates run, and are dropped, outside every mutex here.
//! 5. The detector's mutex is taken before any [`ReadOnlyTx`]'s.

mod history;
mod key_set;
mod read_write_set;
mod reader;

use std::sync::Arc;

use pentimento_base::sync::atomic::{AtomicU64, Ordering};
use pentimento_base::sync::{CachePadded, Mutex, MutexGuard};
use pentimento_base::{Span, TableId, Timestamp, TxId};

use self::history::{Entry, History, OutEdge};
use self::read_write_set::{Answers, ReadSet};
pub use self::read_write_set::{PredicateCheck, Read, ReadWriteSet};
pub use self::reader::ReadOnlyTx;
use self::reader::{Hazard, Marks};

/// A serializable transaction.
#[derive(Clone, Copy, Debug)]
pub struct SerializableTx {
    /// Its name.
    pub tx: TxId,
    /// What it reads.
    pub snapshot: Timestamp,
}

/// `reader` read a key without seeing `writer`'s write. `None` is a summarised transaction.
#[derive(Clone, Debug)]
pub struct Dependency {
    /// Who must come first in any serial order.
    pub reader: Option<TxId>,
    /// Who must come second.
    pub writer: Option<TxId>,
    /// The key's table.
    pub table: TableId,
    /// The key.
    pub key: Vec<u8>,
}

impl Dependency {
    fn new(reader: Option<TxId>, writer: Option<TxId>, (table, key): (TableId, &[u8])) -> Self {
        Self { reader, writer, table, key: key.to_vec() }
    }
}

/// The edges into and out of a pivot.
#[derive(Debug)]
pub struct DangerousStructure(pub Box<[Dependency; 2]>);

impl DangerousStructure {
    fn new(into_pivot: Dependency, out: &OutEdge) -> Self {
        Self(Box::new([into_pivot, out.dependency.clone()]))
    }
}

#[derive(Debug, Default)]
struct Shared {
    history: History,
    readers: Vec<Arc<ReadOnlyTx>>,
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
    /// A detector whose history takes about `limit_bytes` at most.
    pub fn new(limit_bytes: usize) -> Self {
        Self { shared: CachePadded::default(), last_pivot: AtomicU64::new(0), limit_bytes }
    }

    /// What one transaction's reads, or its writes, may take before they are summarised.
    #[inline]
    fn key_set_limit_bytes(&self) -> usize {
        self.limit_bytes / 4
    }

    /// Notes a read of a read-write transaction.
    #[inline]
    pub fn note_read(&self, footprint: &mut ReadWriteSet, mark: Read<'_>) {
        footprint.reads.add(mark, self.key_set_limit_bytes());
    }

    /// Notes a write of a transaction that is about to commit.
    #[inline]
    pub fn note_write(&self, footprint: &mut ReadWriteSet, table: TableId, key: &[u8]) {
        footprint.writes.add_key(table, key);
        footprint.writes.fit(self.key_set_limit_bytes());
    }

    /// Notes a write of every key of a table, by a transaction that is about to commit.
    pub fn note_table_write(&self, footprint: &mut ReadWriteSet, table: TableId) {
        footprint.writes.add_span(table, &Span::default());
    }

    /// Checks a read-write transaction and, if it may commit and wrote something, has `order` give
    /// it its timestamp, which is otherwise `Timestamp::MAX`. `footprint` is left holding another's,
    /// to be cleared and reused.
    pub fn commit<E>(
        &self,
        member: SerializableTx,
        footprint: &mut Box<ReadWriteSet>,
        oldest: Timestamp,
        answer: &mut dyn FnMut(&PredicateCheck) -> bool,
        order: impl FnOnce() -> Result<Timestamp, E>,
    ) -> Result<Result<Timestamp, E>, DangerousStructure> {
        // The first updater wins, so nobody concurrent can have written a key that this one wrote.
        footprint.reads.keys.drop_keys_of(&footprint.writes);
        footprint.reads.keys.prepare();
        footprint.writes.prepare();
        let mut answers = Answers::default();
        loop {
            let shared = self.shared.lock();
            let out = find_out_edge(&shared.history, member, footprint, &mut answers)?;
            let mut readers = Vec::new();
            if let Some(out) = &out {
                readers = check_pivot(&shared, (member.tx, footprint), out, &mut answers)?;
            }
            if !answers.are_complete() {
                drop(readers);
                drop(shared);
                answers.fill(answer);
                continue;
            }

            let mut commit = Timestamp::MAX;
            if !footprint.writes.is_empty() {
                match order() {
                    Ok(timestamp) => commit = timestamp,
                    Err(error) => return Ok(Err(error)),
                }
            }
            let tx = Some(member.tx);
            if let Some(out) = &out {
                self.last_pivot.store(commit.0, Ordering::Release);
                if !readers.is_empty() {
                    let writes = footprint.writes.clone();
                    let hazard = Arc::new(Hazard { tx, commit, out: Arc::clone(out), writes });
                    readers.iter_mut().for_each(|marks| marks.hazards.push(Arc::clone(&hazard)));
                }
            }
            drop(readers);
            let reach = if footprint.writes.is_empty() { member.snapshot } else { commit };
            self.record(shared, oldest, |spare| {
                let footprint = std::mem::replace(footprint, spare);
                Entry { tx, commit, reach, order: reach, out, footprint }
            });
            return Ok(Ok(commit));
        }
    }

    /// Adds the entry that `entry` makes, giving it an expired footprint to reuse.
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
        // A backlog shrinks by one with each commit.
        let surplus = if history.bytes() > 64 << 10 { history.pop_expired(oldest) } else { None };
        let folded = (history.bytes() > self.limit_bytes).then(|| history.summarise());
        drop(shared);
        drop((surplus, folded));
    }

    /// Whether a pivot has committed after `snapshot`. If not, and the caller saw beforehand that no
    /// read-write member has an older snapshot, a read-only transaction needs no marks.
    #[inline]
    pub fn has_pivot_after(&self, snapshot: Timestamp) -> bool {
        self.last_pivot.load(Ordering::Acquire) > snapshot.0
    }

    /// Starts to watch a read-only transaction.
    pub fn add_reader(&self, member: SerializableTx) -> Arc<ReadOnlyTx> {
        let mut shared = self.shared.lock();
        let hazards = shared.history.after(member.snapshot).filter_map(|entry| {
            let out = entry.out.clone().filter(|out| out.commit <= member.snapshot)?;
            let writes = entry.footprint.writes.clone();
            Some(Arc::new(Hazard { tx: entry.tx, commit: entry.commit, out, writes }))
        });
        let marks = Mutex::new(Marks { reads: ReadSet::default(), hazards: hazards.collect() });
        let reader =
            Arc::new(ReadOnlyTx { member, limit_bytes: self.key_set_limit_bytes(), marks });
        shared.readers.push(Arc::clone(&reader));
        reader
    }

    /// Moves a read-only transaction's marks to the history, however it ended: its caller may have
    /// acted on what it read.
    pub fn end_reader(&self, reader: &Arc<ReadOnlyTx>, oldest: Timestamp) {
        let SerializableTx { tx, snapshot } = reader.member;
        let mut shared = self.shared.lock();
        shared.readers.retain(|other| !Arc::ptr_eq(other, reader));
        if snapshot > oldest {
            self.record(shared, oldest, |mut footprint| {
                footprint.writes.clear();
                // The spare's old reads go with the reader, outside the mutex.
                std::mem::swap(&mut footprint.reads, &mut reader.marks.lock().reads);
                footprint.reads.keys.prepare();
                let (tx, commit) = (Some(tx), Timestamp::MAX);
                Entry { tx, commit, reach: snapshot, order: snapshot, out: None, footprint }
            });
        }
    }

    /// Says that the commits after `last` have failed, and that there will be no more. A snapshot at
    /// `last` then conflicts with nothing.
    pub fn end_history_at(&self, last: Timestamp) {
        self.shared.lock().history.end = Some(last);
    }

    /// Drops the entries that no snapshot at or after `oldest` needs.
    pub fn expire(&self, oldest: Timestamp) {
        let next = || self.shared.lock().history.pop_expired(oldest);
        std::iter::from_fn(next).for_each(drop);
    }

    /// The memory that the history takes.
    pub fn bytes(&self) -> usize {
        self.shared.lock().history.bytes()
    }
}

/// Compares a transaction's reads with the writes committed since its snapshot. Fails if it is the
/// In of a committed pivot, and otherwise returns the out-edge that could make it a pivot itself.
#[inline]
fn find_out_edge(
    history: &History,
    member: SerializableTx,
    ReadWriteSet { reads, writes }: &ReadWriteSet,
    answers: &mut Answers,
) -> Result<Option<Arc<OutEdge>>, DangerousStructure> {
    if reads.is_empty() {
        return Ok(None);
    }
    let reach = if writes.is_empty() { member.snapshot } else { Timestamp::MAX };
    let mut earliest = None;
    for entry in history.after(member.snapshot) {
        let pivot = entry.out.as_ref().filter(|out| out.commit <= reach);
        if (pivot.is_some() || !writes.is_empty())
            && let Some(row) =
                reads.changed_by(&entry.footprint.writes, Some(entry.commit), answers)
        {
            if let Some(out) = pivot {
                return Err(DangerousStructure::new(
                    Dependency::new(Some(member.tx), entry.tx, row),
                    out,
                ));
            }
            earliest = Some((entry, row));
        }
    }
    Ok(earliest.map(|(entry, row)| {
        // The summary may reach back before the snapshot, but an overwriter cannot.
        let commit = entry.commit.max(Timestamp(member.snapshot.0 + 1));
        Arc::new(OutEdge { commit, dependency: Dependency::new(Some(member.tx), entry.tx, row) })
    }))
}

/// Fails if a pivot overwrites what an ended or read-only In has read. Otherwise returns the marks
/// of the running readers that could still become its In, locked.
fn check_pivot<'a>(
    shared: &'a Shared,
    (pivot, footprint): (TxId, &ReadWriteSet),
    out: &OutEdge,
    answers: &mut Answers,
) -> Result<Vec<MutexGuard<'a, Marks>>, DangerousStructure> {
    let mut check =
        |reader, reads: &ReadSet| match reads.changed_by(&footprint.writes, None, answers) {
            Some(row) => {
                Err(DangerousStructure::new(Dependency::new(reader, Some(pivot), row), out))
            }
            None => Ok(()),
        };
    let ended = shared.history.after(Timestamp(out.commit.0 - 1));
    for entry in ended.filter(|entry| entry.reach >= out.commit) {
        check(entry.tx, &entry.footprint.reads)?;
    }
    let running = shared.readers.iter().filter(|reader| reader.member.snapshot >= out.commit);
    running
        .map(|reader| {
            let mut marks = reader.marks.lock();
            marks.reads.keys.prepare();
            check(Some(reader.member.tx), &marks.reads).map(|()| marks)
        })
        .collect()
}
