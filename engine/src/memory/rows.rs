//! A table's records, kept in both indexes at once.
//!
//! # Invariants
//!
//! 1. A key is added or removed under the mutex of its hash segment, so it has at most one record.
//! 2. A record enters the ordered index first. So whoever found it by key can be seen by a scan.

use pentimento_base::{Direction, Span};

use super::hashed::HashIndex;
use super::ordered::OrderedIndex;
use super::{Bag, Guard, Latch, Record, Records};

pub(crate) struct Rows {
    by_hash: HashIndex,
    in_order: OrderedIndex,
}

impl Rows {
    pub fn new() -> Self {
        Self { by_hash: HashIndex::new(), in_order: OrderedIndex::new() }
    }

    pub fn find<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<Record<'g>> {
        self.find_inline(key, guard)
    }

    #[inline(always)]
    pub fn find_inline<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<Record<'g>> {
        self.by_hash.find(key, self.by_hash.hash(key), guard)
    }

    /// The key's record, which is new and empty if it had none. Whoever leaves it empty must list it
    /// for the garbage collector.
    #[inline]
    pub fn find_or_add<'g>(&'g self, key: &[u8], guard: &'g Guard, bag: &mut Bag) -> Record<'g> {
        self.find(key, guard).unwrap_or_else(|| self.add(key, guard, bag))
    }

    /// As [`find_or_add`](Self::find_or_add), for a key that was just found to be missing.
    pub fn add<'g>(&'g self, key: &[u8], guard: &'g Guard, bag: &mut Bag) -> Record<'g> {
        let hash = self.by_hash.hash(key);
        let writer = self.by_hash.lock(hash, guard);
        writer.find(key).unwrap_or_else(|| {
            let record = Record::new(key, guard);
            self.in_order.insert(record, guard, bag);
            writer.insert(record, bag);
            record
        })
    }

    /// Says whether finding `record` should also fetch the version that is now its newest. That is worth
    /// a store to the index unless the row changes so often that it stays in the cache anyway.
    #[inline(always)]
    pub fn hint(&self, record: Record, fetch_newest: bool, guard: &Guard) {
        if record.set_hinted(fetch_newest) {
            self.by_hash.aim(record, record.newest().filter(|_| fetch_newest), guard);
        }
    }

    /// Removes a record of this table, with its versions.
    pub fn remove(&self, latch: Latch, guard: &Guard, bag: &mut Bag) {
        let record = latch.record;
        let writer = self.by_hash.lock(self.by_hash.hash(record.key()), guard);
        latch.mark_removed();
        self.in_order.remove(record, guard, bag);
        writer.remove(record, bag);
        // SAFETY: it has just left both indexes, and had its latch until it was marked removed.
        unsafe { record.retire(guard, bag) };
    }

    /// Fills `out` with up to `limit` records from one end of `span`, and takes the stretch that it
    /// looked at out of `span`. Returns false once `span` is empty.
    #[inline]
    pub fn take<'g>(
        &'g self,
        (span, direction): (&mut Span, Direction),
        limit: usize,
        out: &mut Records<'g>,
        guard: &'g Guard,
    ) -> bool {
        let more = !span.is_empty();
        if more {
            self.in_order.take((span, direction), limit, out, guard);
            out.iter().for_each(|record| record.prefetch());
        }
        more
    }

    /// As [`take`](Self::take), showing each record to `read` once it and its newest version have had
    /// time to arrive.
    ///
    /// Prefetches are spread between the reads. In a burst they would stall, with no work to hide it.
    #[inline]
    pub fn read<'g>(
        &'g self,
        (span, direction): (&mut Span, Direction),
        limit: usize,
        guard: &'g Guard,
        mut read: impl FnMut(Record<'g>),
    ) {
        const VERSIONS_AHEAD: usize = 8;
        const RECORDS_AHEAD: usize = 18;
        if span.is_empty() {
            return;
        }
        let mut records = Records::new();
        self.in_order.take((span, direction), limit, &mut records, guard);
        let at = |index: usize| records.get(index).copied();
        records.iter().take(RECORDS_AHEAD).for_each(|record| record.prefetch());
        records.iter().take(VERSIONS_AHEAD).for_each(|record| record.prefetch_newest());
        for (index, &record) in records.iter().enumerate() {
            at(index + RECORDS_AHEAD).into_iter().for_each(Record::prefetch);
            at(index + VERSIONS_AHEAD).into_iter().for_each(Record::prefetch_newest);
            read(record);
        }
    }

    /// Starts loading what [`find`](Self::find) and a read will need of the first rows of `span`.
    /// Returns how many that is, at most `limit`.
    pub fn prefetch(
        &self,
        (span, direction): (&Span, Direction),
        limit: usize,
        guard: &Guard,
    ) -> usize {
        let mut records = Records::new();
        self.take((&mut span.clone(), direction), limit, &mut records, guard);
        for record in &records {
            record.prefetch_newest();
            self.by_hash.prefetch(self.by_hash.hash(record.key()), guard);
        }
        records.len()
    }

    /// Starts loading what adding `key` will need of both indexes, side by side.
    #[inline]
    pub fn prefetch_for_adding(&self, key: &[u8], guard: &Guard) {
        self.by_hash.prefetch(self.by_hash.hash(key), guard);
        self.in_order.prefetch(key, guard);
    }

    /// Roughly how many records there are.
    pub fn len(&self, guard: &Guard) -> usize {
        self.by_hash.len(guard)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use pentimento_base::KeyBuf;

    use super::*;
    use crate::memory::{Epoch, Participant};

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
            let (epoch, party, mut bag) = (Epoch::default(), Participant::new(), Bag::default());
            let (rows, mut model) = (Rows::new(), BTreeSet::new());
            let mut order: Vec<u32> = (0..20_000).collect();
            for adding in [true, false] {
                if seed > 0 {
                    random.shuffle(&mut order);
                }
                for (step, &n) in order.iter().enumerate() {
                    bag.collect((&epoch, &party), || [&party].into_iter());
                    let guard = party.pin(&epoch);
                    assert_eq!(rows.find(&key(n), &guard).is_none(), adding, "seed {seed}");
                    let record = rows.find_or_add(&key(n), &guard, &mut bag);
                    if adding {
                        model.insert(key(n));
                    } else {
                        rows.remove(record.try_latch(&guard).unwrap(), &guard, &mut bag);
                        model.remove(&key(n));
                    }
                    if step % 499 != 0 {
                        continue;
                    }
                    let [lo, hi] = [(); 2].map(|()| KeyBuf::from_vec(key(random.u32(..20_000))));
                    let span = Span { lo, hi: random.bool().then_some(hi) };
                    let mut expected: Vec<_> =
                        model.iter().filter(|key| span.contains(key)).collect();
                    for direction in [Direction::Forward, Direction::Backward] {
                        let (mut rest, mut batch, mut found) =
                            (span.clone(), Records::new(), vec![]);
                        while rows.take(
                            (&mut rest, direction),
                            random.usize(1..80),
                            &mut batch,
                            &guard,
                        ) {
                            found.extend(batch.iter().map(|record| record.key()));
                        }
                        assert!(found == expected, "seed {seed}, step {step}, {direction:?}");
                        expected.reverse();
                    }
                }
            }
            bag.collect((&epoch, &party), || [&party].into_iter());
            assert_eq!((party.records.get(), party.bytes.get()), (0, 0));
        }
    }
}
