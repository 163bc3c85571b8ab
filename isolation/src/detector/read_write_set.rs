//! What a transaction read and wrote, and whether one's reads missed another's writes.

use foldhash::HashMap;
use pentimento_base::{Span, TableId, Timestamp};

use super::key_set::KeySet;
use crate::Predicate;

/// One thing that a transaction read.
#[derive(Clone, Copy, Debug)]
pub enum Read<'a> {
    /// A key, present or not.
    Key(TableId, &'a [u8]),
    /// Every key of a span.
    Span(TableId, &'a Span),
    /// That no row of a span matches, but for those marked as keys.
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

    /// Never drops a predicate, so it is safe under a mutex.
    #[inline]
    pub fn add(&mut self, mark: Read<'_>, limit_bytes: usize) {
        match mark {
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

    /// A key among `writes`, made at `commit` or still to be committed, that changes these reads.
    #[inline]
    pub fn changed_by<'a>(
        &'a self,
        writes: &'a KeySet,
        commit: Option<Timestamp>,
        answers: &mut Answers,
    ) -> Option<(TableId, &'a [u8])> {
        self.keys.overlap(writes).or_else(|| {
            self.predicates.iter().find_map(|(table, span, predicate)| {
                // Summarised writes have lost their values, so they match every predicate.
                let key = writes.span_overlap(*table, span).or_else(|| {
                    (writes.keys_in(*table, span))
                        .find(|key| answers.matches(predicate, (*table, key), commit))
                });
                Some((*table, key?))
            })
        })
    }
}

/// A read-write transaction's reads and, at commit, its writes. Nobody else sees it until then.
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

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.reads.bytes() + self.writes.bytes()
    }
}

/// Asks the engine whether a write matches a predicate. It says yes if the value is gone.
#[derive(Debug)]
pub struct PredicateCheck {
    /// The reader's predicate.
    pub predicate: Predicate,
    /// The row's table.
    pub table: TableId,
    /// The row's key.
    pub key: Vec<u8>,
    /// The commit that wrote it, or `None` for the transaction that is committing.
    pub commit: Option<Timestamp>,
}

/// A predicate's address, and a write.
type Subject = (usize, TableId, Vec<u8>, Option<Timestamp>);

/// Lets a check under a mutex use predicates, which must run outside it: the check notes what it
/// needs to know, and runs again once that is answered.
#[derive(Debug, Default)]
pub(super) struct Answers {
    /// Each holds its predicate, so that the address stays taken.
    known: Option<HashMap<Subject, (bool, Predicate)>>,
    open: Vec<PredicateCheck>,
    rounds: u32,
}

impl Answers {
    /// New commits can raise new questions for ever, so after this many rounds the answer is yes.
    const MAX_ROUNDS: u32 = 8;

    fn matches(
        &mut self,
        predicate: &Predicate,
        (table, key): (TableId, &[u8]),
        commit: Option<Timestamp>,
    ) -> bool {
        let subject = (predicate.address(), table, key.to_vec(), commit);
        match self.known.as_ref().and_then(|known| known.get(&subject)) {
            Some(&(matches, _)) => matches,
            None if self.rounds == Self::MAX_ROUNDS => true,
            None => {
                self.open.push(PredicateCheck {
                    predicate: predicate.clone(),
                    table,
                    key: subject.2,
                    commit,
                });
                false
            }
        }
    }

    /// Whether the last check knew all that it needed.
    #[inline]
    pub fn are_complete(&self) -> bool {
        self.open.is_empty()
    }

    pub fn fill(&mut self, answer: &mut dyn FnMut(&PredicateCheck) -> bool) {
        self.rounds += 1;
        for question in self.open.drain(..) {
            let matches = answer(&question);
            let PredicateCheck { predicate, table, key, commit } = question;
            let subject = (predicate.address(), table, key, commit);
            self.known.get_or_insert_default().insert(subject, (matches, predicate));
        }
    }
}
