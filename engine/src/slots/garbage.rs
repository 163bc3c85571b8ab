//! Lists of the records that hold garbage: an old version, a tombstone, or no version at all.
//! `maintenance` clears them.
//!
//! A list holds keys, not pointers, so eviction can remove a record without looking for it here.

use std::sync::Arc;

use pentimento_base::{Horizon, Timestamp};

use crate::memory::{Record, Table, TableKey};

#[derive(Default)]
pub(crate) struct GarbageList {
    tables: Vec<Arc<Table>>,
    /// For each record, an index into `tables`, and where its key ends in `keys`.
    entries: Vec<(usize, usize)>,
    keys: Vec<u8>,
}

impl GarbageList {
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn push(&mut self, TableKey { table, key }: TableKey) {
        let mut recent = (0..self.tables.len()).rev().take(16);
        let known = recent.find(|&index| Arc::ptr_eq(&self.tables[index], table));
        let index = known.unwrap_or_else(|| {
            self.tables.push(Arc::clone(table));
            self.tables.len() - 1
        });
        self.keys.extend_from_slice(key);
        self.entries.push((index, self.keys.len()));
    }

    /// Moves all of `other`'s entries here.
    pub fn append(&mut self, other: &mut Self) {
        other.iter().for_each(|row| self.push(row));
        other.clear();
    }

    pub fn iter(&self) -> impl Iterator<Item = TableKey<'_>> {
        let mut start = 0;
        self.entries.iter().map(move |&(table, end)| {
            let key = &self.keys[std::mem::replace(&mut start, end)..end];
            TableKey { table: &self.tables[table], key }
        })
    }

    pub fn shrink_to_fit(&mut self) {
        self.entries.shrink_to_fit();
        self.keys.shrink_to_fit();
    }

    pub fn clear(&mut self) {
        self.tables.clear();
        self.entries.clear();
        self.entries.shrink_to(4096);
        self.keys.clear();
        self.keys.shrink_to(64 << 10);
    }
}

/// The garbage that one slot's transactions have left, and what they remember to clear it cheaply.
#[derive(Default)]
pub(crate) struct LocalGarbage {
    pub unswept: GarbageList,
    /// What one sweep could not clear. Most of it waits only for a transaction that was running.
    pub swept_once: GarbageList,
    /// Whether a scan has had to pass deleted rows since the last sweep, as at the head of a queue.
    pub is_in_the_way: bool,
    /// Whether the slot has added to the detector's history, which somebody must later expire.
    pub history_grew: bool,
    /// The live snapshots, when they were last read.
    pub horizon: Horizon,
    pub commits_since_horizon: usize,
    /// The oldest snapshot that needed the detector's history then.
    pub oldest_tracked: Timestamp,
    pub oldest_tracked_uses: usize,
    /// How many rows the slot has read from the data files.
    pub file_reads: u32,
}

impl LocalGarbage {
    /// Queues a record for garbage collection, unless it is on some list already.
    #[inline]
    pub fn queue(&mut self, table: &Arc<Table>, record: Record) {
        if record.mark_queued() {
            self.unswept.push(TableKey { table, key: record.key() });
        }
    }

    /// Queues a record if it holds no row: if it is empty, or its newest version is a tombstone.
    #[inline]
    pub fn queue_if_no_row(&mut self, table: &Arc<Table>, record: Record) {
        if record.newest().is_none_or(|newest| newest.is_tombstone()) {
            self.queue(table, record);
        }
    }
}
