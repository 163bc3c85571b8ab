//! Ranges of keys.
//!
//! Every range is held half-open. That loses nothing, because the key right after `k` is `k`
//! followed by a zero byte.

use std::ops::Bound;

use crate::KeyBuf;
use crate::keys::less;

/// The length of the longest key.
pub const MAX_KEY_BYTES: usize = 65_535;

type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

/// The way a scan moves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Direction {
    /// Ascending keys.
    #[default]
    Forward,
    /// Descending keys.
    Backward,
}

impl Direction {
    /// Whether a scan meets `a` before `b`.
    #[inline]
    pub fn precedes(self, a: &[u8], b: &[u8]) -> bool {
        match self {
            Self::Forward => less(a, b),
            Self::Backward => less(b, a),
        }
    }
}

/// The keys from `lo` up to, but not including, `hi`. The default is every key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The first key.
    pub lo: KeyBuf,
    /// The first key past the end, if there is an end.
    pub hi: Option<KeyBuf>,
}

/// Every key compares with a bound as it does with this much of it.
#[inline]
fn shorten(bound: &[u8]) -> &[u8] {
    &bound[..bound.len().min(MAX_KEY_BYTES + 1)]
}

impl Span {
    /// The keys between two bounds.
    #[inline]
    pub fn between(start: Bound<&[u8]>, end: Bound<&[u8]>) -> Self {
        let (start, end) = (start.map(shorten), end.map(shorten));
        let lo = match start {
            Bound::Included(key) => KeyBuf::from_slice(key),
            Bound::Excluded(key) => KeyBuf::after(key),
            Bound::Unbounded => KeyBuf::new(),
        };
        let hi = match end {
            Bound::Included(key) => Some(KeyBuf::after(key)),
            Bound::Excluded(key) => Some(KeyBuf::from_slice(key)),
            Bound::Unbounded => None,
        };
        Self { lo, hi }
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: &[u8]) -> Self {
        let prefix = shorten(prefix);
        Self { lo: KeyBuf::from_slice(prefix), hi: KeyBuf::after_prefix(prefix) }
    }

    /// No keys.
    #[inline]
    pub fn empty() -> Self {
        Self { lo: KeyBuf::new(), hi: Some(KeyBuf::new()) }
    }

    /// Whether it holds no key.
    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.lo)
    }

    /// Whether `key` is before the end.
    #[inline]
    pub fn ends_after(&self, key: &[u8]) -> bool {
        self.hi.as_deref().is_none_or(|hi| less(key, hi))
    }

    /// Whether `key` is inside.
    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        !less(key, &self.lo) && self.ends_after(key)
    }

    /// The least key that is in both.
    pub fn first_shared<'a>(&'a self, other: &'a Self) -> Option<&'a [u8]> {
        let key = std::cmp::max(&self.lo, &other.lo);
        (self.ends_after(key) && other.ends_after(key)).then_some(key)
    }

    /// Grows to hold `other`, and whatever lies between them.
    pub fn cover(&mut self, other: &Self) {
        if other.is_empty() {
            return;
        }
        if self.is_empty() {
            return self.clone_from(other);
        }
        if other.lo < self.lo {
            self.lo = other.lo.clone();
        }
        if self.hi.as_deref().is_some_and(|hi| other.ends_after(hi)) {
            self.hi = other.hi.clone();
        }
    }

    /// Whether they overlap or meet, so that covering both adds no other key.
    pub fn touches(&self, other: &Self) -> bool {
        let reaches = |a: &Self, b: &Self| a.hi.as_deref().is_none_or(|hi| *b.lo <= *hi);
        reaches(self, other) && reaches(other, self)
    }

    /// Drops the keys that a scan meets up to and including `key`.
    #[inline]
    pub fn skip_through(&mut self, key: &[u8], direction: Direction) {
        match direction {
            Direction::Forward => self.lo = KeyBuf::after(key),
            Direction::Backward => self.hi = Some(KeyBuf::from_slice(key)),
        }
    }

    /// Makes `key` the next that a scan meets, even if it had been dropped.
    pub fn resume_at(&mut self, key: &[u8], direction: Direction) {
        match direction {
            Direction::Forward => self.lo = KeyBuf::from_slice(key),
            Direction::Backward => self.hi = Some(KeyBuf::after(key)),
        }
    }

    /// Drops the keys that a scan meets up to the end of `other`, which holds the first of them.
    #[inline]
    pub fn skip_past(&mut self, other: &Self, direction: Direction) {
        match (direction, &other.hi) {
            (Direction::Forward, Some(hi)) => self.lo = hi.clone(),
            (Direction::Forward, None) => *self = Self::empty(),
            (Direction::Backward, _) => self.hi = Some(other.lo.clone()),
        }
    }

    /// Drops the keys that a scan meets from the start of `other` on, unless that is empty.
    pub fn stop_before(&mut self, other: &Self, direction: Direction) {
        match (direction, &other.hi) {
            _ if other.is_empty() => {}
            (Direction::Forward, _) if self.ends_after(&other.lo) => {
                self.hi = Some(other.lo.clone())
            }
            (Direction::Backward, Some(hi)) if self.lo < *hi => self.lo = hi.clone(),
            (Direction::Backward, None) => *self = Self::empty(),
            _ => {}
        }
    }

    /// The keys that are in both.
    pub fn intersection(&self, other: &Self) -> Self {
        let hi = self.hi.iter().chain(&other.hi).min().cloned();
        Self { lo: std::cmp::max(&self.lo, &other.lo).clone(), hi }
    }

    /// Its bounds, unless it is empty.
    pub fn bounds(&self) -> Option<Bounds<'_>> {
        let end = self.hi.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        (!self.is_empty()).then_some((Bound::Included(&self.lo), end))
    }

    /// The part that a scan meets up to `stop`.
    pub fn up_to(&self, stop: Bound<&[u8]>, direction: Direction) -> Self {
        match (stop, direction) {
            (Bound::Unbounded, _) => self.clone(),
            (_, Direction::Forward) => Self::between(Bound::Included(&self.lo), stop),
            (_, Direction::Backward) => {
                Self::between(stop, self.hi.as_deref().map_or(Bound::Unbounded, Bound::Excluded))
            }
        }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.lo.len() + self.hi.as_ref().map_or(0, |hi| hi.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_of_0xff_bytes_runs_to_the_end() {
        assert_eq!(Span::prefix(b"\xff\xff").hi, None);
        assert_eq!(Span::prefix(b"a\xff").hi.as_deref(), Some(&b"b"[..]));
    }

    #[test]
    fn bounds_keep_their_meaning() {
        let span = Span::between(Bound::Excluded(b"a"), Bound::Included(b"c"));
        let inside = [&b"a"[..], b"a\0", b"c", b"c\0"].map(|key| span.contains(key));
        assert_eq!(inside, [false, true, true, false]);
        assert!(Span::between(Bound::Included(b"c"), Bound::Excluded(b"a")).is_empty());
    }
}
