//! The history: the read and write sets of the transactions that have ended, but may still conflict
//! with a running one.

use std::collections::VecDeque;
use std::sync::Arc;

use pentimento_base::work::{self, Work};
use pentimento_base::{Timestamp, TxId};

use super::dependency::OutEdge;
use super::groups::{Groups, SHORT_SEARCH};
use super::read_write_set::ReadWriteSet;

/// How many of the oldest entries are summarised at a time.
const SUMMARY_BATCH: usize = 256;

/// One ended transaction, or the summary of many.
#[derive(Debug)]
pub(super) struct Entry {
    /// The transaction, or `None` for the summary.
    pub tx: Option<TxId>,
    /// The commit timestamp, or `Timestamp::MAX` if it wrote nothing. A summary has the earliest.
    pub commit: Timestamp,
    /// The commit timestamp if the transaction wrote, and its snapshot if not. It can be the In of
    /// a pivot only if that pivot's Out committed at or before this time.
    pub as_of: Timestamp,
    /// The greatest `as_of` of this entry and all earlier ones. Entries are not sorted by `as_of`,
    /// so this tells a search from the back where to stop.
    pub max_as_of: Timestamp,
    /// The transaction's earliest out-edge. With one, it is a pivot to whoever missed its writes.
    pub out: Option<Arc<OutEdge>>,
    pub sets: Box<ReadWriteSet>,
}

#[derive(Debug, Default)]
pub(super) struct History {
    entries: VecDeque<Entry>,
    /// The number by which `groups` knows the first entry.
    first: u64,
    groups: Groups,
    bytes: usize,
    /// The last commit that will ever be visible, once the log has failed.
    pub end: Option<Timestamp>,
}

impl History {
    /// What the entries take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn group_bytes(&self) -> usize {
        self.groups.bytes
    }

    /// The entries whose `as_of` may be after `time`, newest first. It may leave out a run of them
    /// if `may_matter` is false of the union of their sets.
    #[inline]
    pub fn after(
        &self,
        time: Timestamp,
        may_matter: impl Fn(&ReadWriteSet) -> bool,
    ) -> impl Iterator<Item = &Entry> {
        let (end, mut left) = (self.end.unwrap_or(Timestamp::MAX), self.entries.len());
        std::iter::from_fn(move || {
            loop {
                let entry = &self.entries[left.checked_sub(1)?];
                (entry.max_as_of.min(end) > time).then(|| work::count(Work::Edges, || 1))?;
                let passed = self.groups.passable(self.first + left as u64, &may_matter);
                left -= passed.unwrap_or(1) as usize;
                if passed.is_none() {
                    return Some(entry);
                }
            }
        })
    }

    /// Says that the entries after `time` are about to be searched. Groups may take `limit_bytes`.
    #[inline]
    pub fn prepare_search(&mut self, time: Timestamp, limit_bytes: usize) {
        let Self { entries, first, groups, .. } = self;
        if entries.len().checked_sub(SHORT_SEARCH).is_some_and(|at| entries[at].max_as_of > time) {
            let earlier = entries.partition_point(|entry| entry.max_as_of <= time);
            let (first, end) = (*first, *first + entries.len() as u64);
            let sets_of = |number| &*entries[(number - first) as usize].sets;
            groups.note_search(first + earlier as u64, first..end, limit_bytes, sets_of);
        }
    }

    #[inline]
    pub fn push(&mut self, mut entry: Entry) {
        entry.max_as_of =
            self.entries.back().map_or(entry.as_of, |last| last.max_as_of.max(entry.as_of));
        self.bytes += entry.sets.bytes();
        self.entries.push_back(entry);
    }

    /// Removes the first entry, unless a snapshot from `oldest` on could conflict with it.
    #[inline]
    pub fn pop_expired(&mut self, oldest: Timestamp) -> Option<Box<ReadWriteSet>> {
        let end = self.end.unwrap_or(Timestamp::MAX);
        let entry = self.entries.pop_front_if(|entry| entry.max_as_of.min(end) <= oldest)?;
        self.bytes -= entry.sets.bytes();
        self.first += 1;
        self.groups.forget_before(self.first);
        Some(entry.sets)
    }

    /// Merges the oldest entries into a summary that conflicts with whatever any of them would.
    /// Returns the merged entries, for the caller to drop outside the mutex.
    #[cold]
    pub fn summarise(&mut self) -> Vec<Entry> {
        let count = (self.entries.len() / 2 + 1).min(SUMMARY_BATCH);
        let merged: Vec<Entry> = self.entries.drain(..count).collect();
        let mut summary = Entry {
            tx: None,
            commit: Timestamp::MAX,
            as_of: merged[count - 1].max_as_of,
            max_as_of: merged[count - 1].max_as_of,
            out: merged.iter().flat_map(|entry| &entry.out).min_by_key(|out| out.commit).cloned(),
            sets: Box::new(ReadWriteSet::union(merged.iter().map(|entry| &*entry.sets))),
        };
        for entry in &merged {
            self.bytes -= entry.sets.bytes();
            summary.commit = summary.commit.min(entry.commit);
        }
        summary.sets.reads.keys.coarsen();
        summary.sets.writes.coarsen();
        self.bytes += summary.sets.bytes();
        self.entries.push_front(summary);
        // The summary takes the number of the last of its members.
        self.first += count as u64 - 1;
        self.groups.forget_before(self.first + 1);
        merged
    }
}
