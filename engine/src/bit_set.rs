//! A set of small numbers that is read with no lock, and changed under one.
//!
//! # Invariants
//!
//! 1. A reader meets every number that is in the set throughout its visit, in ascending order.
//! 2. `used_words` covers a number before that is inserted, and until it has been removed.

use std::sync::atomic::AtomicUsize as Estimate;

use pentimento_base::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use pentimento_base::sync::{Mutex, MutexGuard};

use crate::append_only::AppendOnly;

const WORD_BITS: usize = u64::BITS as usize;

pub(crate) struct BitSet {
    /// Most sets have no other word.
    first: AtomicU64,
    later: AppendOnly<AtomicU64>,
    /// How many of the later words may have a bit set.
    used_words: AtomicUsize,
    cost: Estimate,
    changing: Mutex<()>,
}

/// The right to change a [`BitSet`].
pub(crate) struct LockedBitSet<'a> {
    set: &'a BitSet,
    _changing: MutexGuard<'a, ()>,
}

impl BitSet {
    pub fn new() -> Self {
        let (first, used_words, cost, changing) = Default::default();
        Self { first, later: AppendOnly::new(), used_words, cost, changing }
    }

    pub fn lock(&self) -> LockedBitSet<'_> {
        LockedBitSet { set: self, _changing: self.changing.lock() }
    }

    /// The number of members, with an allowance for the empty words that a visit passes.
    #[inline]
    pub fn cost(&self) -> usize {
        self.cost.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub fn iter(&self) -> Members<'_> {
        let bits = self.first.load(Ordering::Acquire);
        Members { set: self, bits, passed: 0, used_words: self.used_words.load(Ordering::Acquire) }
    }

    #[cold]
    fn later_word(&self, index: usize) -> u64 {
        self.later.get(index).load(Ordering::Acquire)
    }

    fn word(&self, number: usize) -> &AtomicU64 {
        (number / WORD_BITS).checked_sub(1).map_or(&self.first, |index| self.later.get(index))
    }
}

/// A visit of a [`BitSet`]. Every commit makes one, so the first word's part is inlined.
pub(crate) struct Members<'a> {
    set: &'a BitSet,
    /// What is left of the current word, and how many words come before that.
    bits: u64,
    passed: usize,
    used_words: usize,
}

impl Iterator for Members<'_> {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        while self.bits == 0 {
            if self.passed == self.used_words {
                return None;
            }
            self.bits = self.set.later_word(self.passed);
            self.passed += 1;
        }
        let bit = self.bits.trailing_zeros() as usize;
        self.bits &= self.bits - 1;
        Some(self.passed * WORD_BITS + bit)
    }
}

impl LockedBitSet<'_> {
    /// Adds a number that is absent.
    pub fn insert(&mut self, number: usize) {
        let (set, words) = (self.set, number / WORD_BITS);
        while set.later.len() < words {
            set.later.push(AtomicU64::default);
        }
        self.resize(set.used_words.load(Ordering::Relaxed).max(words), 1);
        set.word(number).fetch_or(1 << (number % WORD_BITS), Ordering::Release);
    }

    /// Removes a number that is present.
    pub fn remove(&mut self, number: usize) {
        let set = self.set;
        set.word(number).fetch_and(!(1 << (number % WORD_BITS)), Ordering::Release);
        let mut used = 0..set.used_words.load(Ordering::Relaxed);
        let last = used.rfind(|&index| set.later.get(index).load(Ordering::Relaxed) != 0);
        self.resize(last.map_or(0, |last| last + 1), -1);
    }

    fn resize(&mut self, words: usize, more_members: isize) {
        const WORDS_PER_MEMBER: usize = 2;
        let old_words = self.set.used_words.swap(words, Ordering::Release);
        let members = self.set.cost() - old_words / WORDS_PER_MEMBER;
        let cost = members.wrapping_add_signed(more_members) + words / WORDS_PER_MEMBER;
        self.set.cost.store(cost, Ordering::Relaxed);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_follows_a_sorted_set() {
        let seed = 3;
        let (mut random, set) = (fastrand::Rng::with_seed(seed), BitSet::new());
        let mut model = BTreeSet::new();
        for _ in 0..2000 {
            let number = random.usize(..12).pow(3) / 3;
            if model.insert(number) {
                set.lock().insert(number);
            } else {
                model.remove(&number);
                set.lock().remove(number);
            }
            assert!(set.iter().eq(model.iter().copied()), "seed {seed}");
            assert_eq!(set.cost(), model.len() + model.last().map_or(0, |last| last / 128));
        }
    }
}
