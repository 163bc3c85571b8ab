//! The unions of the read and write sets of runs of history entries.
//!
//! When thousands of transactions are open, each commit is compared with thousands of entries. With
//! these it passes a whole run in one search. They are only a cache, and are made only once
//! searching entry by entry has cost more than making them will.
//!
//! An entry is known here by its *number*, which counts from the first that the history ever had.

use std::collections::BTreeMap;
use std::ops::Range;

use super::read_write_set::ReadWriteSet;

/// A group has one of these sizes, and starts at a multiple of it.
const SIZES: [u64; 2] = [1024, 32];
/// A search of fewer entries than this needs no groups.
pub(super) const SHORT_SEARCH: usize = 64;
/// Adding an entry to its groups costs about as much as passing it this many times.
const PASSES_PER_GROUPING: u64 = 8;
/// Entries that are larger than this on average are not copied into a group.
const MAX_ENTRY_BYTES: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Groups {
    /// By first entry and size.
    unions: BTreeMap<(u64, u64), ReadWriteSet>,
    pub bytes: usize,
    /// The groups that end up to here have been made.
    made_to: u64,
    /// How many later entries searches have passed, added up.
    passed: u64,
}

impl Groups {
    /// Notes a search of the entries from `first` on, and makes the groups that are missing among
    /// `present` if that is due, as far as `limit_bytes` allows.
    pub fn note_search<'a>(
        &mut self,
        first: u64,
        present: Range<u64>,
        limit_bytes: usize,
        sets_of: impl Fn(u64) -> &'a ReadWriteSet,
    ) {
        self.passed += present.end - first.max(self.made_to);
        if self.passed <= PASSES_PER_GROUPING * (present.end - present.start.max(self.made_to)) {
            return;
        }
        for size in SIZES {
            let missing = present.start.div_ceil(size).max(self.made_to / size)..present.end / size;
            for start in missing.map(|group| group * size) {
                let members = (start..start + size).map(&sets_of);
                let bytes: usize = members.clone().map(ReadWriteSet::bytes).sum();
                if bytes <= size as usize * MAX_ENTRY_BYTES && self.bytes + bytes <= limit_bytes {
                    let mut union = ReadWriteSet::union(members);
                    union.reads.keys.prepare();
                    union.writes.prepare();
                    self.bytes += union.bytes();
                    self.unions.insert((start, size), union);
                }
            }
        }
        (self.made_to, self.passed) = (present.end, 0);
    }

    /// The size of a group that ends just before entry `end`, and of which `may_matter` is false.
    #[inline]
    pub fn passable(&self, end: u64, may_matter: impl Fn(&ReadWriteSet) -> bool) -> Option<u64> {
        let ending_here = SIZES.into_iter().filter(|&size| end.is_multiple_of(size) && end > 0);
        let mut made = ending_here.filter_map(|it| Some((it, self.unions.get(&(end - it, it))?)));
        made.find(|(_, union)| !may_matter(union)).map(|(size, _)| size)
    }

    /// Forgets the groups that have an entry before `number`.
    #[inline]
    pub fn forget_before(&mut self, number: u64) {
        while let Some(group) = self.unions.first_entry().filter(|it| it.key().0 < number) {
            self.bytes -= group.remove().bytes();
        }
    }
}
