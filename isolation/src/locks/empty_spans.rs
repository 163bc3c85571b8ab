//! The spans of a table that scans have found to hold no row, so that the next scan passes a long
//! run of tombstones with one look-up. They are only a cache, and may be forgotten at any time.
//!
//! A *shared* span has no row for any reader from some commit on. A transaction's *own* span may
//! also hold keys that it has deleted, or rows that are too new for its snapshot.
//!
//! # Invariants
//!
//! 1. No other transaction holds or awaits an exclusive lock on a key of a span, unless the span is
//!    the own one of a snapshot, which could not see that write.
//! 2. So whoever takes such a lock on a key with no row takes the key out of every span, and out of
//!    every claim. A search that claims its span first either sees the lock or is cut short.
//! 3. The spans of one map do not overlap.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use pentimento_base::{Direction, Horizon, KeyBuf, Retention, Span, Timestamp};

use super::LockerId;

/// Everything is forgotten beyond this size.
const MAX_BYTES: usize = 4 << 20;
/// Spans cost each insert a look-up. They are kept for this many for each row that they spared a
/// scan, and for each time that they were used.
const LOOKUPS_PER_ROW: usize = 4;
const LOOKUPS_PER_USE: usize = 64;
/// More adjacent spans than this are joined, even if an old snapshot then loses the use of them.
const MAX_ADJACENT: usize = 16;

/// Who wants to pass empty spans.
#[derive(Clone, Copy, Debug)]
pub struct Reader {
    /// Its transaction's locker.
    pub locker: LockerId,
    /// `Timestamp::MAX` if it reads the latest versions.
    pub snapshot: Timestamp,
}

/// A span in which a search found no row.
#[derive(Debug)]
pub struct Finding {
    /// It starts where the search did.
    pub span: Span,
    /// The commit of the newest tombstone in it.
    pub since: Timestamp,
    /// The one transaction to which it is empty, if it is not so to all.
    pub owner: Option<LockerId>,
    /// How many dead rows it holds.
    pub rows: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ClaimId(u64);

#[derive(Clone, Debug)]
struct Known {
    span: Span,
    since: Timestamp,
}

/// Spans by their first keys.
#[derive(Debug, Default)]
struct SpanMap {
    spans: BTreeMap<KeyBuf, Known>,
    bytes: usize,
}

#[derive(Debug, Default)]
pub(super) struct EmptySpans {
    shared: SpanMap,
    own: BTreeMap<LockerId, SpanMap>,
    claims: Vec<(ClaimId, Span, Direction)>,
    last_claim: u64,
    lookups_left: usize,
}

impl SpanMap {
    /// The span that holds the keys with which a scan of `span` starts.
    fn at_start(&self, span: &Span, direction: Direction) -> Option<&Known> {
        let (_, known) = match (direction, span.hi.as_deref()) {
            (Direction::Forward, _) => self.before(Included(&span.lo))?,
            (Direction::Backward, hi) => self.before(hi.map_or(Unbounded, Excluded))?,
        };
        let reaches = match (direction, known.span.hi.as_deref()) {
            (_, None) => true,
            (Direction::Forward, Some(end)) => *span.lo < *end,
            (Direction::Backward, Some(end)) => !span.ends_after(end),
        };
        reaches.then_some(known)
    }

    fn before(&self, end: std::ops::Bound<&[u8]>) -> Option<(&KeyBuf, &Known)> {
        self.spans.range::<[u8], _>((Unbounded, end)).next_back()
    }

    /// The span that a scan of `span` meets first, among those that start inside it.
    fn next_in(&self, span: &Span, direction: Direction) -> Option<&Known> {
        let mut inside = self.spans.range::<[u8], _>(span.bounds()?).map(|(_, known)| known);
        match direction {
            Direction::Forward => inside.next(),
            Direction::Backward => inside.next_back().or(self.at_start(span, Direction::Forward)),
        }
    }

    fn add(&mut self, span: Span, since: Timestamp) {
        if !span.is_empty() {
            self.bytes += 2 * span.bytes();
            self.spans.insert(KeyBuf::from_slice(&span.lo), Known { span, since });
        }
    }

    /// Takes `keys` out of every span.
    fn remove(&mut self, keys: &Span) {
        while let Some((lo, _)) = (self.before(keys.hi.as_deref().map_or(Unbounded, Excluded)))
            .filter(|(_, known)| known.span.ends_after(&keys.lo))
        {
            let Known { span, since } = self.spans.remove(&lo.clone()).expect("it was just found");
            self.bytes -= 2 * span.bytes();
            if let Some(end) = &keys.hi {
                self.add(Span { lo: end.clone(), hi: span.hi }, since);
            }
            self.add(Span { lo: span.lo, hi: Some(keys.lo.clone()) }, since);
        }
    }

    fn replace(&mut self, span: Span, since: Timestamp) {
        if !span.is_empty() {
            self.remove(&span);
            self.add(span, since);
        }
    }
}

impl EmptySpans {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.shared.spans.is_empty() && self.own.is_empty() && self.claims.is_empty()
    }

    /// The maps that `reader` may use, each with its owner.
    fn maps(&self, reader: Reader) -> impl Iterator<Item = (&SpanMap, Option<LockerId>)> {
        let own = self.own.get(&reader.locker).map(|map| (map, Some(reader.locker)));
        own.into_iter().chain([(&self.shared, None)])
    }

    fn record(&mut self, owner: Option<LockerId>, span: Span, since: Timestamp) {
        let map = owner.map_or(&mut self.shared, |owner| self.own.entry(owner).or_default());
        map.replace(span, since);
        if map.bytes > MAX_BYTES {
            *map = SpanMap::default();
        }
    }

    /// Passes the known spans at the start of `span`, and returns how many they were. On the way it
    /// joins neighbours, unless some snapshot could use only one of the two.
    pub fn skip(
        &mut self,
        span: &mut Span,
        direction: Direction,
        reader: Reader,
        horizon: &Horizon,
    ) -> usize {
        let (mut all, mut all_owner) =
            (Known { span: Span::empty(), since: Timestamp::ZERO }, None);
        let (mut last, mut count) = (None::<(Known, Option<LockerId>)>, 0);
        while !span.is_empty() {
            let usable = |(map, owner)| {
                let known: &Known = SpanMap::at_start(map, span, direction)?;
                (known.since <= reader.snapshot).then(|| (known.clone(), owner))
            };
            let Some((mut known, owner)) = self.maps(reader).find_map(usable) else { break };
            span.skip_past(&known.span, direction);
            all.span.cover(&known.span);
            (all.since, all_owner, count) =
                (all.since.max(known.since), all_owner.or(owner), count + 1);
            if let Some((before, _)) = last.filter(|(_, of)| *of == owner) {
                let (older, newer) = (before.since.min(known.since), before.since.max(known.since));
                if owner.is_some() || horizon.retain_replaced(older, newer) == Retention::Obsolete {
                    known.span.cover(&before.span);
                    known.since = newer;
                    self.record(owner, known.span.clone(), newer);
                }
            }
            last = Some((known, owner));
        }
        if count > MAX_ADJACENT {
            self.record(all_owner, all.span, all.since);
        }
        self.lookups_left = self.lookups_left.saturating_add(count.min(1) * LOOKUPS_PER_USE);
        count
    }

    pub fn claim(&mut self, span: &mut Span, direction: Direction, reader: Reader) -> ClaimId {
        for (map, _) in self.maps(reader) {
            let next = map.at_start(span, direction).or_else(|| map.next_in(span, direction));
            if let Some(next) = next.filter(|next| next.since <= reader.snapshot) {
                span.stop_before(&next.span, direction);
            }
        }
        self.last_claim += 1;
        self.claims.push((ClaimId(self.last_claim), span.clone(), direction));
        ClaimId(self.last_claim)
    }

    pub fn withdraw(&mut self, claim: ClaimId) -> Option<Span> {
        let place = self.claims.iter().position(|(id, ..)| *id == claim)?;
        Some(self.claims.swap_remove(place).1)
    }

    pub fn confirm(&mut self, claim: ClaimId, Finding { span, since, owner, rows }: Finding) {
        if let Some(undisturbed) = self.withdraw(claim) {
            self.lookups_left = self.lookups_left.saturating_add(rows * LOOKUPS_PER_ROW);
            self.record(owner, span.intersection(&undisturbed), since);
        }
    }

    /// Keeps invariant 2 for one key.
    pub fn forget_key(&mut self, key: &[u8]) {
        let keys = Span::between(Included(key), Included(key));
        for (_, span, direction) in self.claims.iter_mut().filter(|it| it.1.contains(key)) {
            span.stop_before(&keys, *direction);
        }
        self.lookups_left = self.lookups_left.saturating_sub(1 + self.own.len());
        self.own.values_mut().chain([&mut self.shared]).for_each(|map| map.remove(&keys));
        let bytes = self.shared.bytes + self.own.values().map(|map| map.bytes).sum::<usize>();
        if self.lookups_left == 0 || bytes > 2 * MAX_BYTES {
            (self.shared, self.own) = Default::default();
        }
    }

    pub fn forget_own(&mut self, locker: LockerId) {
        self.own.remove(&locker);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each key's commit from which it is known to be empty is kept beside the spans. A span may be
    /// later than that, but never earlier, and may hold no other key.
    #[test]
    fn a_skip_passes_only_keys_that_are_empty_at_its_snapshot() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut spans, mut model) = (EmptySpans::default(), [None::<Timestamp>; 40]);
            let horizon = Horizon::new(Timestamp(9), [Timestamp(random.u64(..9))]);
            let between = |lo: u8, hi: u8| Span::between(Included(&[lo]), Excluded(&[hi]));
            for _ in 0..100 {
                let (lo, direction) = (random.u8(..39), [Direction::Forward, Direction::Backward]);
                let (hi, direction) = (random.u8(lo + 1..=40), direction[random.usize(..2)]);
                let reader = Reader { locker: LockerId(0), snapshot: Timestamp::MAX };
                let (mut span, since) = (between(lo, hi), Timestamp(random.u64(..9)));
                let mut keys: Vec<u8> = (lo..hi).collect();
                if direction == Direction::Backward {
                    keys.reverse();
                }
                match random.u8(..4) {
                    0 => {
                        let claim = spans.claim(&mut span, direction, reader);
                        let written = random.u8(..40);
                        spans.lookups_left = usize::MAX;
                        spans.forget_key(&[written]);
                        model[usize::from(written)] = None;
                        let found =
                            keys.iter().take_while(|&&it| span.contains(&[it]) && it != written);
                        found.for_each(|&key| model[usize::from(key)] = Some(since));
                        spans.confirm(claim, Finding { span, since, owner: None, rows: 1 });
                    }
                    snapshot => {
                        let snapshot = if snapshot == 1 { since } else { Timestamp::MAX };
                        spans.skip(&mut span, direction, Reader { snapshot, ..reader }, &horizon);
                        let is_empty =
                            |key: &&u8| model[usize::from(**key)].is_some_and(|it| it <= snapshot);
                        let passed: Vec<_> =
                            keys.iter().filter(|&&key| !span.contains(&[key])).collect();
                        assert!(passed.iter().all(is_empty), "seed {seed}");
                    }
                }
            }
        }
    }
}
