//! A table's records, kept in both indexes at once.
//!
//! # Invariants
//!
//! 1. A key is added or removed under the mutex of its hash segment, so it has at most one record.
//! 2. A record enters the ordered index first. So whoever found it by key can be seen by a scan.

use pentimento_base::work::{self, Work};
use pentimento_base::{DatabaseId, Direction, Span};

use super::hashed::{HashIndex, KeyHash};
use super::ordered::{LOOKAHEAD, Located, OrderedIndex};
use super::{Chain, Guard, Record, Records};

pub(crate) struct Rows {
    /// Only this database's guards may be used here (access rule 1).
    database: DatabaseId,
    by_hash: HashIndex,
    in_order: OrderedIndex,
}

/// How many records a scan reads in one call, and how many more it expects to want.
#[derive(Clone, Copy, Default)]
pub(crate) struct BatchSize {
    pub rows: usize,
    pub lookahead: usize,
}

impl BatchSize {
    pub const WHOLE_LEAF: Self = Self { rows: usize::MAX, lookahead: usize::MAX };
}

/// A record together with the table and the guard that found it, which latching it needs.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'g> {
    rows: &'g Rows,
    record: Record<'g>,
    guard: &'g Guard<'g>,
}

impl<'g> Entry<'g> {
    #[inline]
    pub fn record(self) -> Record<'g> {
        self.record
    }

    /// Takes the row for maintenance, if nobody holds it or waits for it.
    #[inline]
    pub fn try_latch(self) -> Option<Latch<'g>> {
        // SAFETY: `Rows` checked the guard, and the chain is lent only while the latch lasts.
        let chain = || unsafe { Chain::new(self.record, self.guard) };
        self.record.word().try_latch().then(|| Latch { entry: self, chain: chain() })
    }
}

/// A row held for a moment by maintenance. Lockers spin meanwhile, so do nothing slow with it.
pub(crate) struct Latch<'g> {
    entry: Entry<'g>,
    chain: Chain<'g>,
}

impl<'g> Latch<'g> {
    #[inline]
    pub fn chain(&self) -> &Chain<'g> {
        &self.chain
    }

    /// Notes that the record holds no garbage, and is on no garbage list any more.
    pub fn clear_queued(&self) {
        self.entry.record.clear_queued();
    }

    /// Removes the record from its table, with its versions.
    pub fn remove(self) {
        let Entry { rows, record, guard } = std::mem::ManuallyDrop::new(self).entry;
        let writer = rows.by_hash.lock(rows.by_hash.hash(record.key()), guard);
        record.word().mark_removed();
        rows.in_order.remove(record, guard);
        writer.remove(record);
        // SAFETY: it has just left both indexes, and was latched until it was marked removed.
        unsafe { record.retire(guard) };
    }
}

impl Drop for Latch<'_> {
    #[inline]
    fn drop(&mut self) {
        self.entry.record.word().unlatch();
    }
}

impl Rows {
    pub fn new(database: DatabaseId) -> Self {
        Self { database, by_hash: HashIndex::new(), in_order: OrderedIndex::new() }
    }

    #[inline]
    pub fn database(&self) -> DatabaseId {
        self.database
    }

    pub fn find<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<Record<'g>> {
        self.find_inline(key, guard)
    }

    #[inline(always)]
    pub fn find_inline<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<Record<'g>> {
        guard.assert_protects(self.database);
        self.by_hash.find(key, self.by_hash.hash(key), guard)
    }

    pub fn entry<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<Entry<'g>> {
        self.find(key, guard).map(|record| Entry { rows: self, record, guard })
    }

    /// The key's record, which is new and empty if it had none. Whoever leaves it empty must queue
    /// it for garbage collection.
    pub fn entry_or_add<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Entry<'g> {
        let record = self.find(key, guard).unwrap_or_else(|| self.add(key, guard));
        Entry { rows: self, record, guard }
    }

    /// As [`entry_or_add`](Self::entry_or_add), for a key that was just found to be missing.
    pub(super) fn add<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Record<'g> {
        guard.assert_protects(self.database);
        self.add_at(key, self.by_hash.hash(key), self.in_order.locate(key, guard), guard)
    }

    /// The key's record, and whether it was missing. It expects that, and so overlaps its cache miss
    /// in the hash index with those in the ordered index.
    #[inline(never)]
    pub(super) fn find_or_add_new<'g>(
        &'g self,
        key: &[u8],
        guard: &'g Guard,
    ) -> (Record<'g>, bool) {
        guard.assert_protects(self.database);
        let hash = self.by_hash.hash(key);
        self.by_hash.prefetch_for_writing(hash, guard);
        let located = self.in_order.locate(key, guard);
        match self.by_hash.find(key, hash, guard) {
            Some(record) => (record, false),
            None => (self.add_at(key, hash, located, guard), true),
        }
    }

    fn add_at<'g>(
        &'g self,
        key: &[u8],
        hash: KeyHash,
        at: Located,
        guard: &'g Guard,
    ) -> Record<'g> {
        let writer = self.by_hash.lock(hash, guard);
        writer.find(key).unwrap_or_else(|| {
            let record = Record::new(key, guard);
            // SAFETY: the record is new, and `Latch::remove` unlinks it before retiring it. Both
            // callers located this key.
            unsafe {
                self.in_order.insert(record, at, guard);
                writer.insert(record);
            }
            record
        })
    }

    /// Says whether finding `record` should also prefetch the version that is now its newest. That
    /// is worth a store to the index, unless the row is hot, and so in the CPU's cache anyway.
    #[inline(always)]
    pub fn hint(&self, record: Record, fetch_newest: bool, guard: &Guard) {
        if record.set_hinted(fetch_newest) {
            guard.assert_protects(self.database);
            self.by_hash.set_hint(record, record.newest().filter(|_| fetch_newest), guard);
        }
    }

    /// Fills `out` with up to `limit` records of one leaf, from one end of `span`, and takes the
    /// keys that it passed out of `span`. Returns false once `span` is empty.
    #[inline]
    pub fn take<'g>(
        &'g self,
        span: &mut Span,
        direction: Direction,
        limit: usize,
        out: &mut Records<'g>,
        guard: &'g Guard,
    ) -> bool {
        guard.assert_protects(self.database);
        let more = !span.is_empty();
        if more {
            let following = self.in_order.take(span, direction, limit, out, guard);
            work::count(Work::Rows, || out.len());
            following.advance(span, out);
        }
        more
    }

    /// As [`OrderedIndex::count`].
    #[inline]
    pub fn count<'g>(
        &'g self,
        span: &mut Span,
        guard: &'g Guard,
        counts: impl Fn(Record<'g>) -> bool,
    ) -> Option<usize> {
        guard.assert_protects(self.database);
        self.in_order.count(span, guard, counts)
    }

    /// Takes the records of one leaf from the start of `span`, as [`take`](Self::take) does.
    pub fn next_entries<'g>(
        &'g self,
        span: &mut Span,
        guard: &'g Guard,
    ) -> impl Iterator<Item = Entry<'g>> + use<'g> {
        let mut records = Records::new();
        self.take(span, Direction::Forward, usize::MAX, &mut records, guard);
        records.iter().for_each(|record| record.prefetch());
        records.iter().for_each(|record| record.prefetch_newest());
        records.into_iter().map(move |record| Entry { rows: self, record, guard })
    }

    /// As [`take`](Self::take), showing each record to `read` once it and its newest version have
    /// had time to arrive. Returns how many records it showed. `value_bytes` is how much of each
    /// value to expect to read.
    ///
    /// Prefetches are spread between the reads, as a burst of them would stall the processor. They
    /// run on into the records that the next call will take, as far as `size` says that any will.
    #[inline]
    pub fn read<'g>(
        &'g self,
        span: &mut Span,
        direction: Direction,
        size: BatchSize,
        value_bytes: usize,
        guard: &'g Guard,
        mut read: impl FnMut(Record<'g>),
    ) -> usize {
        const VERSIONS_AHEAD: usize = LOOKAHEAD / 2;
        guard.assert_protects(self.database);
        if span.is_empty() {
            return 0;
        }
        let mut records = Records::new();
        let following = self.in_order.take(span, direction, size.rows, &mut records, guard);
        let taken = records.len();
        work::count(Work::Rows, || taken);
        records.iter().take(LOOKAHEAD).for_each(|record| record.prefetch());
        let wanted_later = (size.rows - taken).saturating_add(size.lookahead);
        if wanted_later > 0 && !cfg!(loom) {
            following.add_to(&mut records, wanted_later);
            records.iter().take(LOOKAHEAD).skip(taken).for_each(|record| record.prefetch());
        }
        let records = records.as_slice();
        let prefetch_newest = |record: Record| record.prefetch_newest_with(value_bytes);
        let at = |index: usize| records.get(index).copied();
        records.iter().take(VERSIONS_AHEAD).copied().for_each(prefetch_newest);
        for (index, &record) in records[..taken].iter().enumerate() {
            at(index + LOOKAHEAD).into_iter().for_each(Record::prefetch);
            at(index + VERSIONS_AHEAD).into_iter().for_each(prefetch_newest);
            read(record);
        }
        following.advance(span, &records[..taken]);
        taken
    }

    /// Starts loading what [`find`](Self::find) and a read will need of the first rows of `span`.
    /// Returns how many that is, at most `limit`.
    pub fn prefetch(
        &self,
        span: &Span,
        direction: Direction,
        limit: usize,
        guard: &Guard,
    ) -> usize {
        let mut records = Records::new();
        self.take(&mut span.clone(), direction, limit, &mut records, guard);
        records.iter().for_each(|record| record.prefetch());
        for record in &records {
            record.prefetch_newest();
            self.by_hash.prefetch(self.by_hash.hash(record.key()), guard);
        }
        records.len()
    }

    /// Starts loading what [`find`](Self::find) needs first.
    #[inline]
    pub fn prefetch_key(&self, key: &[u8], guard: &Guard) {
        guard.assert_protects(self.database);
        if !cfg!(loom) {
            self.by_hash.prefetch_for_writing(self.by_hash.hash(key), guard);
        }
    }

    /// Starts loading the rest of what it takes to remove a key's record, some time after
    /// [`prefetch_key`](Self::prefetch_key).
    #[inline]
    pub fn prefetch_for_removal(&self, key: &[u8], guard: &Guard) {
        guard.assert_protects(self.database);
        self.by_hash.prefetch_record(self.by_hash.hash(key), guard);
        self.in_order.locate(key, guard);
    }

    /// Roughly how many records there are.
    pub fn len(&self, guard: &Guard) -> usize {
        guard.assert_protects(self.database);
        self.by_hash.len(guard)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use pentimento_base::KeyBuf;

    use super::*;
    use crate::memory::epoch::Collector;
    use crate::memory::{EpochMutex, Pinning};

    /// Grows to three levels and several hash segments, and shrinks to nothing.
    #[test]
    fn both_indexes_follow_a_sorted_set() {
        for seed in 0..3 {
            let mut random = fastrand::Rng::with_seed(seed);
            let key = |n: u32| match seed {
                0 => n.to_be_bytes().to_vec(),
                1 => format!("{}{n}", "p".repeat(50)).into_bytes(),
                _ => format!("{}/long/common/middle/{}", n % 7, n / 7).into_bytes(),
            };
            let collector = Collector::new().into();
            let mutex = EpochMutex::new(&collector, ());
            let mut locked = mutex.try_lock(Pinning::OnDemand).unwrap();
            let (participant, ()) = locked.split();
            let (rows, mut model) = (Rows::new(collector.database), BTreeSet::new());
            let mut order: Vec<u32> = (0..20_000).collect();
            for adding in [true, false] {
                if seed > 0 {
                    random.shuffle(&mut order);
                }
                for (step, &n) in order.iter().enumerate() {
                    participant.free_retired();
                    let guard = participant.pin();
                    assert_eq!(rows.find(&key(n), &guard).is_none(), adding, "seed {seed}");
                    let entry = rows.entry_or_add(&key(n), &guard);
                    if adding {
                        model.insert(key(n));
                    } else {
                        entry.try_latch().unwrap().remove();
                        model.remove(&key(n));
                    }
                    if step % 499 != 0 {
                        continue;
                    }
                    let [lo, hi] = [(); 2].map(|()| KeyBuf::from_slice(&key(random.u32(..20_000))));
                    let span = Span { lo, hi: random.bool().then_some(hi) };
                    let mut expected: Vec<_> =
                        model.iter().filter(|key| span.contains(key)).collect();
                    for direction in [Direction::Forward, Direction::Backward] {
                        let (mut rest, mut batch, mut found) =
                            (span.clone(), Records::new(), vec![]);
                        let mut limit = || random.usize(1..80);
                        while rows.take(&mut rest, direction, limit(), &mut batch, &guard) {
                            found.extend(batch.iter().map(|record| record.key()));
                        }
                        assert!(found == expected, "seed {seed}, step {step}, {direction:?}");
                        expected.reverse();
                    }
                }
            }
            participant.free_retired();
            assert_eq!((mutex.usage().records.get(), mutex.usage().bytes.get()), (0, 0));
        }
    }
}
