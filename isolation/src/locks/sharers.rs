//! Which waiting transactions hold a row shared.
//!
//! A lock word only counts its shared holders, so the deadlock search must ask each waiter. That is
//! quick while there are few. Beyond those, a waiter's rows are indexed when it begins to wait,
//! since they cannot change until it stops.

use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use super::{Locker, LockerId};

const FEW_WAITERS: usize = if cfg!(loom) { 1 } else { 16 };
/// A waiter with more shared rows than this is asked, however many waiters there are.
const MAX_INDEXED_ROWS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Sharers {
    unindexed: SmallVec<[LockerId; FEW_WAITERS]>,
    /// The addresses of lock words, each with an indexed waiter that shares it.
    by_row: BTreeSet<(usize, LockerId)>,
    by_waiter: BTreeMap<LockerId, Vec<usize>>,
}

impl Sharers {
    pub fn add(&mut self, waiter: &Locker) {
        let has_room = self.unindexed.len() < FEW_WAITERS;
        match (!has_room).then(|| waiter.shared.lock()) {
            Some(rows) if rows.len() <= MAX_INDEXED_ROWS => {
                self.by_row.extend(rows.iter().map(|address| (address, waiter.id)));
                self.by_waiter.insert(waiter.id, rows.iter().collect());
            }
            _ => self.unindexed.push(waiter.id),
        }
    }

    pub fn remove(&mut self, waiter: LockerId) {
        match self.by_waiter.remove(&waiter) {
            Some(rows) => rows.into_iter().for_each(|row| _ = self.by_row.remove(&(row, waiter))),
            None => self.unindexed.retain(|other| *other != waiter),
        }
    }

    /// The waiters that may share the lock word at `address`. No other waiter does.
    pub fn candidates(&self, address: usize) -> impl Iterator<Item = LockerId> {
        let indexed = self.by_row.range((address, LockerId(0))..=(address, LockerId(u32::MAX)));
        indexed.map(|&(_, waiter)| waiter).chain(self.unindexed.iter().copied())
    }
}
