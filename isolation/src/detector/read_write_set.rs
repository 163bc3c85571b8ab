//! A transaction's read set and write set, and the test for an rw-antidependency between two
//! transactions: whether one wrote something that the other read.

use foldhash::HashMap;
use pentimento_base::{Span, TableId, Timestamp};

use super::key_set::{KeySet, TableKey};
use crate::Predicate;

/// One thing that a transaction read.
#[derive(Clone, Copy, Debug)]
pub enum Read<'a> {
    /// A key, present or not.
    Key(TableId, &'a [u8]),
    /// Every key of a span.
    Span(TableId, &'a Span),
    /// The rows of a span that match a predicate. The rows found are reported as `Key`s, so this
    /// guards only against a write whose new value matches.
    Matching(TableId, &'a Span, &'a Predicate),
}

#[derive(Debug, Default)]
pub(super) struct ReadSet {
    pub keys: KeySet,
    predicates: Vec<(TableId, Span, Predicate)>,
    predicate_bytes: usize,
}

impl ReadSet {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.predicates.is_empty()
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.keys.bytes() + self.predicate_bytes
    }

    /// Adds a read. Past `limit_bytes`, a predicate is recorded as a read of its whole span. This
    /// never drops a predicate, so it may be called under a mutex.
    #[inline]
    pub fn add(&mut self, read: Read<'_>, limit_bytes: usize) {
        match read {
            Read::Key(table, key) => self.keys.add_key(table, key),
            Read::Span(table, span) => self.keys.add_span(table, span),
            Read::Matching(table, span, predicate) => match self.predicates.last_mut() {
                Some((_, last, same))
                    if same.address() == predicate.address() && last.touches(span) =>
                {
                    last.cover(span);
                }
                _ if self.predicate_bytes > limit_bytes => self.keys.add_span(table, span),
                _ => {
                    self.predicate_bytes += span.bytes();
                    self.predicates.push((table, span.clone(), predicate.clone()));
                }
            },
        }
        self.keys.fit(limit_bytes);
    }

    /// Adds everything that `other` read, taking each predicate to match every row.
    pub fn absorb(&mut self, other: &Self) {
        self.keys.add_all(&other.keys);
        other.predicates.iter().for_each(|(table, span, _)| self.keys.add_span(*table, span));
    }

    /// False only if no write in `writes` can change the result of one of these reads.
    pub fn may_be_changed_by(&self, writes: &KeySet) -> bool {
        let meets = |(table, span, _): &(TableId, Span, _)| {
            writes.span_overlap(*table, span).is_some()
                || writes.keys_in(*table, span).next().is_some()
        };
        self.keys.overlap(writes).is_some() || self.predicates.iter().any(meets)
    }

    /// A key in `writes` that changes the result of one of these reads. `commit` is the writes'
    /// timestamp, or `None` if their transaction is committing now. A result of `None` is final
    /// only if `results` is complete afterwards.
    #[inline]
    pub fn changed_by<'a>(
        &'a self,
        writes: &'a KeySet,
        commit: Option<Timestamp>,
        results: &mut PredicateResults,
    ) -> Option<TableKey<'a>> {
        self.keys.overlap(writes).or_else(|| {
            self.predicates.iter().find_map(|(table, span, predicate)| {
                // Writes kept only as a span have no value to test, so they match every predicate.
                let key = writes.span_overlap(*table, span).or_else(|| {
                    (writes.keys_in(*table, span))
                        .find(|key| results.matches(predicate, *table, key, commit))
                });
                Some(TableKey { table: *table, key: key? })
            })
        })
    }
}

/// A transaction's read set and write set. The write set is filled only at commit, and no other
/// transaction sees either until then.
#[derive(Debug, Default)]
pub struct ReadWriteSet {
    pub(super) reads: ReadSet,
    pub(super) writes: KeySet,
}

impl ReadWriteSet {
    /// Forgets everything, keeping small buffers.
    #[inline]
    pub fn clear(&mut self) {
        self.reads.keys.clear();
        if !self.reads.predicates.is_empty() {
            (self.reads.predicates, self.reads.predicate_bytes) = Default::default();
        }
        self.writes.clear();
    }

    /// All that `members` read and wrote, taking each predicate to match every row.
    pub(super) fn union<'a>(members: impl Iterator<Item = &'a Self>) -> Self {
        let mut union = Self::default();
        for member in members {
            union.reads.absorb(&member.reads);
            union.writes.add_all(&member.writes);
        }
        union
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.reads.bytes() + self.writes.bytes()
    }
}

/// Asks the engine whether a written row matches a predicate. The engine must answer yes if it no
/// longer has the value.
#[derive(Debug)]
pub struct PredicateCheck {
    /// The reader's predicate.
    pub predicate: Predicate,
    /// The row's table.
    pub table: TableId,
    /// The row's key.
    pub key: Vec<u8>,
    /// The commit that wrote the row, or `None` for the transaction that is committing.
    pub commit: Option<Timestamp>,
}

/// Identifies a [`PredicateCheck`], with the predicate's address standing for the predicate.
type CheckKey = (usize, TableId, Vec<u8>, Option<Timestamp>);

/// Lets a conflict check under a mutex depend on predicates, which must run outside it. The check
/// lists the results that it lacks, the caller unlocks and calls `fill`, and the check runs again.
#[derive(Debug, Default)]
pub(super) struct PredicateResults {
    /// Each result holds its predicate, so that no other predicate can reuse the address.
    known: Option<HashMap<CheckKey, (bool, Predicate)>>,
    pending: Vec<PredicateCheck>,
    rounds: u32,
}

impl PredicateResults {
    /// New commits could keep adding checks for ever, so after this many rounds an unknown result
    /// counts as a match.
    const MAX_ROUNDS: u32 = 8;

    fn matches(
        &mut self,
        predicate: &Predicate,
        table: TableId,
        key: &[u8],
        commit: Option<Timestamp>,
    ) -> bool {
        let check_key = (predicate.address(), table, key.to_vec(), commit);
        match self.known.as_ref().and_then(|known| known.get(&check_key)) {
            Some(&(matches, _)) => matches,
            None if self.rounds == Self::MAX_ROUNDS => true,
            None => {
                let (predicate, key) = (predicate.clone(), check_key.2);
                self.pending.push(PredicateCheck { predicate, table, key, commit });
                false
            }
        }
    }

    /// Whether the last conflict check had every result that it needed.
    #[inline]
    pub fn are_complete(&self) -> bool {
        self.pending.is_empty()
    }

    pub fn fill<E>(&mut self, evaluate: &mut Evaluate<E>) -> Result<(), E> {
        self.rounds += 1;
        for check in self.pending.drain(..) {
            let matches = evaluate(&check)?;
            let PredicateCheck { predicate, table, key, commit } = check;
            let check_key = (predicate.address(), table, key, commit);
            self.known.get_or_insert_default().insert(check_key, (matches, predicate));
        }
        Ok(())
    }
}

/// Runs a predicate on a written row. An error ends the check with nothing decided.
pub type Evaluate<'a, E> = dyn FnMut(&PredicateCheck) -> Result<bool, E> + 'a;
