//! The transactions that have ended but may still conflict with a running one.

use std::collections::VecDeque;
use std::sync::Arc;

use pentimento_base::{Timestamp, TxId};

use super::Dependency;
use super::read_write_set::ReadWriteSet;

/// How many of the oldest entries are summarised at a time.
const SUMMARY_BATCH: usize = 256;

/// A pivot's dependency on the first of its overwriters to commit.
#[derive(Clone, Debug)]
pub(super) struct OutEdge {
    pub commit: Timestamp,
    pub dependency: Dependency,
}

/// One ended transaction, or the summary of many.
#[derive(Debug)]
pub(super) struct Entry {
    /// `None` for the summary.
    pub tx: Option<TxId>,
    /// Its commit timestamp, or the earliest in the summary.
    pub commit: Timestamp,
    /// Its reads matter to a pivot whose out-neighbour committed at or before this: its commit
    /// timestamp if it wrote, and its snapshot if not.
    pub reach: Timestamp,
    /// The greatest `reach` so far, so that a search from the back knows where to stop.
    pub order: Timestamp,
    pub out: Option<Arc<OutEdge>>,
    pub footprint: Box<ReadWriteSet>,
}

#[derive(Debug, Default)]
pub(super) struct History {
    entries: VecDeque<Entry>,
    bytes: usize,
    /// The last commit that will ever be visible, once the log has failed.
    pub end: Option<Timestamp>,
}

impl History {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The entries that may have a `reach` after `time`, newest first.
    #[inline]
    pub fn after(&self, time: Timestamp) -> impl Iterator<Item = &Entry> {
        let end = self.end.unwrap_or(Timestamp::MAX);
        self.entries.iter().rev().take_while(move |entry| entry.order.min(end) > time)
    }

    #[inline]
    pub fn push(&mut self, mut entry: Entry) {
        entry.order = self.entries.back().map_or(entry.reach, |last| last.order.max(entry.reach));
        self.bytes += entry.footprint.bytes();
        self.entries.push_back(entry);
    }

    /// Takes out the oldest entry, if every snapshot that matters is at or after `oldest`.
    #[inline]
    pub fn pop_expired(&mut self, oldest: Timestamp) -> Option<Box<ReadWriteSet>> {
        let end = self.end.unwrap_or(Timestamp::MAX);
        let entry = self.entries.pop_front_if(|entry| entry.order.min(end) <= oldest)?;
        self.bytes -= entry.footprint.bytes();
        Some(entry.footprint)
    }

    /// Folds the oldest entries into one that conflicts with whatever any of them would. Returns
    /// them, to be dropped outside the mutex.
    #[cold]
    pub fn summarise(&mut self) -> Vec<Entry> {
        let count = (self.entries.len() / 2 + 1).min(SUMMARY_BATCH);
        let folded: Vec<Entry> = self.entries.drain(..count).collect();
        let mut summary = Entry {
            tx: None,
            commit: Timestamp::MAX,
            reach: folded[count - 1].order,
            order: folded[count - 1].order,
            out: folded.iter().flat_map(|entry| &entry.out).min_by_key(|out| out.commit).cloned(),
            footprint: Box::default(),
        };
        for entry in &folded {
            self.bytes -= entry.footprint.bytes();
            summary.commit = summary.commit.min(entry.commit);
            summary.footprint.reads.absorb(&entry.footprint.reads);
            summary.footprint.writes.add_all(&entry.footprint.writes);
        }
        summary.footprint.reads.keys.coarsen();
        summary.footprint.writes.coarsen();
        self.bytes += summary.footprint.bytes();
        self.entries.push_front(summary);
        folded
    }
}
