//! A set of keys and key ranges over all tables, which stores a read set or a write set. It is
//! exact until it outgrows its limit, and is then coarsened to a few ranges that cover it.

use std::ops::Bound;

use pentimento_base::{KeyBuf, Span, TableId};

/// Up to this many keys and spans are searched one by one, unsorted.
const SMALL: usize = 16;
/// How many spans a coarsened set keeps, besides one for each table.
const COARSE_SPANS: usize = 64;
/// How long a bound of a coarse span may be.
const COARSE_KEY_BYTES: usize = 32;

/// A key together with its table. The order is by table, and then by key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TableKey<'a> {
    pub table: TableId,
    pub key: &'a [u8],
}

/// A single key of the set, whose bytes are in `KeySet::keys`.
#[derive(Clone, Copy, Debug)]
struct Point {
    table: TableId,
    start: u32,
    length: u32,
}

#[derive(Clone, Debug, Default)]
pub(super) struct KeySet {
    points: Vec<Point>,
    /// The keys of `points`, end to end.
    keys: Vec<u8>,
    spans: Vec<(TableId, Span)>,
    span_bytes: usize,
    /// Whether `points` and `spans` are both sorted, and the spans are disjoint.
    sorted: bool,
}

impl KeySet {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.points.is_empty() && self.spans.is_empty()
    }

    #[inline]
    pub fn clear(&mut self) {
        if self.bytes() > 4096 {
            *self = Self::default();
        }
        self.points.clear();
        self.keys.clear();
        self.spans.clear();
        self.span_bytes = 0;
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.points.len() * size_of::<Point>() + self.keys.len() + self.span_bytes
    }

    #[inline]
    fn len(&self) -> usize {
        self.points.len() + self.spans.len()
    }

    #[inline]
    fn entry(&self, point: &Point) -> TableKey<'_> {
        let key = &self.keys[point.start as usize..][..point.length as usize];
        TableKey { table: point.table, key }
    }

    #[inline]
    fn entries<'a>(&'a self, points: &'a [Point]) -> impl Iterator<Item = TableKey<'a>> {
        points.iter().map(|point| self.entry(point))
    }

    #[inline]
    pub fn add_key(&mut self, table: TableId, key: &[u8]) {
        self.points.push(Point { table, start: self.keys.len() as u32, length: key.len() as u32 });
        self.keys.extend_from_slice(key);
        self.sorted = false;
    }

    pub fn add_span(&mut self, table: TableId, span: &Span) {
        self.sorted = false;
        match self.spans.last_mut() {
            _ if span.is_empty() => {}
            // A scan reports its range a row at a time, so adjoining spans are merged.
            Some((last_table, last)) if *last_table == table && last.touches(span) => {
                self.span_bytes -= last.bytes();
                last.cover(span);
                self.span_bytes += last.bytes();
            }
            _ => {
                self.span_bytes += span.bytes();
                self.spans.push((table, span.clone()));
            }
        }
    }

    pub fn add_all(&mut self, other: &Self) {
        other.entries(&other.points).for_each(|row| self.add_key(row.table, row.key));
        other.spans.iter().for_each(|(table, span)| self.add_span(*table, span));
    }

    /// Drops the keys that are in `other`, if both sets are small enough for that to be cheap.
    #[inline]
    pub fn drop_keys_of(&mut self, other: &Self) {
        if self.len() <= SMALL && other.len() <= SMALL && other.spans.is_empty() {
            let mut points = std::mem::take(&mut self.points);
            points.retain(|point| !other.contains(self.entry(point)));
            self.points = points;
        }
    }

    /// Sorts a large set, so that searches of it are logarithmic instead of linear.
    #[inline]
    pub fn prepare(&mut self) {
        if !self.sorted && self.len() > SMALL {
            self.sort();
        }
    }

    /// Sorts the set, dropping duplicate keys and merging spans that touch.
    fn sort(&mut self) {
        let mut old = std::mem::take(self);
        let mut points = std::mem::take(&mut old.points);
        points.sort_unstable_by(|a, b| old.entry(a).cmp(&old.entry(b)));
        points.dedup_by(|a, b| old.entry(a) == old.entry(b));
        old.entries(&points).for_each(|row| self.add_key(row.table, row.key));
        old.spans.sort_unstable_by(|a, b| (a.0, &*a.1.lo).cmp(&(b.0, &*b.1.lo)));
        old.spans.iter().for_each(|(table, span)| self.add_span(*table, span));
        self.sorted = true;
    }

    /// Shrinks the set if it takes more than `limit_bytes`. It may gain keys, but never loses one.
    #[inline]
    pub fn fit(&mut self, limit_bytes: usize) {
        if self.bytes() > limit_bytes {
            self.sort();
            if self.bytes() > limit_bytes / 2 {
                self.coarsen();
            }
        }
    }

    /// Replaces the contents by a few short spans that cover them.
    pub fn coarsen(&mut self) {
        let only = |key| Span::between(Bound::Included(key), Bound::Included(key));
        let exact = self.entries(&self.points).map(|row| (row.table, only(row.key)));
        let mut spans: Vec<_> = exact.chain(self.spans.iter().cloned()).collect();
        spans.sort_unstable_by(|a, b| (a.0, &*a.1.lo).cmp(&(b.0, &*b.1.lo)));
        let group = spans.len().div_ceil(COARSE_SPANS).max(1);
        *self = Self::default();
        for neighbours in spans.chunk_by(|a, b| a.0 == b.0).flat_map(|table| table.chunks(group)) {
            let mut hull = Span::empty();
            neighbours.iter().for_each(|(_, span)| hull.cover(span));
            hull.lo = KeyBuf::from_slice(&hull.lo[..hull.lo.len().min(COARSE_KEY_BYTES)]);
            if let Some(hi) = hull.hi.as_ref().filter(|hi| hi.len() > COARSE_KEY_BYTES) {
                hull.hi = Span::prefix(&hi[..COARSE_KEY_BYTES]).hi;
            }
            self.add_span(neighbours[0].0, &hull);
        }
        self.sorted = true;
    }

    #[inline]
    pub fn contains(&self, row: TableKey<'_>) -> bool {
        let is_point = if self.sorted {
            self.points.binary_search_by(|point| self.entry(point).cmp(&row)).is_ok()
        } else {
            self.entries(&self.points).any(|own| own == row)
        };
        is_point || self.spans_from(row.table, row.key).any(|span| span.contains(row.key))
    }

    /// The spans of `table` worth searching from `key` on: in a sorted set only the first that ends
    /// after `key`, and otherwise all.
    #[inline]
    fn spans_from(&self, table: TableId, key: &[u8]) -> impl Iterator<Item = &Span> {
        let mut spans = &self.spans[..];
        if self.sorted {
            let passed =
                spans.partition_point(|(t, span)| (*t, span.ends_after(key)) < (table, true));
            spans = &spans[passed..spans.len().min(passed + 1)];
        }
        spans.iter().filter(move |entry| entry.0 == table).map(|entry| &entry.1)
    }

    /// The single keys that lie in `span`.
    pub fn keys_in<'a>(&'a self, table: TableId, span: &Span) -> impl Iterator<Item = &'a [u8]> {
        let mut points = &self.points[..];
        if self.sorted {
            let start = TableKey { table, key: &span.lo };
            points = &points[points.partition_point(|point| self.entry(point) < start)..];
            let inside = |row: TableKey<'_>| row.table == table && span.ends_after(row.key);
            points = &points[..points.partition_point(|point| inside(self.entry(point)))];
        }
        let rows = self.entries(points);
        rows.filter(move |row| row.table == table && span.contains(row.key)).map(|row| row.key)
    }

    /// A key that `span` shares with one of the set's spans.
    pub fn span_overlap<'a>(&'a self, table: TableId, span: &'a Span) -> Option<&'a [u8]> {
        self.spans_from(table, &span.lo).find_map(|own| own.first_shared(span))
    }

    /// A key that is in both sets.
    #[inline]
    pub fn overlap<'a>(&'a self, other: &'a Self) -> Option<TableKey<'a>> {
        let (few, many) = if self.len() <= other.len() { (self, other) } else { (other, self) };
        few.entries(&few.points).find(|&row| many.contains(row)).or_else(|| {
            few.spans.iter().find_map(|(table, span)| {
                let key = many.keys_in(*table, span).next();
                let key = key.or_else(|| many.span_overlap(*table, span))?;
                Some(TableKey { table: *table, key })
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sorting_is_exact_and_coarsening_loses_no_key() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let key = |n: u16| [&[9; 40][..seed as usize % 2 * 40], &n.to_be_bytes()].concat();
            let mut set = KeySet::default();
            let mut added = std::collections::HashSet::new();
            for _ in 0..random.usize(1..200) {
                let (table, first) = (TableId(random.u64(..2)), random.u16(..1000));
                let last = if random.bool() { first } else { first + random.u16(1..5) };
                if first == last {
                    set.add_key(table, &key(first));
                } else {
                    let bounds =
                        (Bound::Included(&key(first)[..]), Bound::Included(&key(last)[..]));
                    set.add_span(table, &Span::between(bounds.0, bounds.1));
                }
                added.extend((first..=last).map(|n| (table, n)));
            }
            let (mut sorted, mut coarse) = (set.clone(), set.clone());
            sorted.sort();
            coarse.coarsen();
            for (table, n) in (0..2).flat_map(|t| (0..1010).map(move |n| (TableId(t), n))) {
                let expected = added.contains(&(table, n));
                let (mut point, mut span) = (KeySet::default(), KeySet::default());
                point.add_key(table, &key(n));
                span.add_span(table, &Span::prefix(&key(n)));
                for probe in [&point, &span] {
                    assert_eq!(set.overlap(probe).is_some(), expected, "seed {seed}");
                    assert_eq!(sorted.overlap(probe).is_some(), expected, "seed {seed}");
                    assert!(coarse.overlap(probe).is_some() || !expected, "seed {seed}");
                }
            }
        }
    }
}
