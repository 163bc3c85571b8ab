//! Lists of records that hold garbage, and the sweep that clears them.
//!
//! Garbage is an old version that no snapshot sees, a tombstone that none needs, or a record with no
//! version at all. A list holds keys, not pointers, so eviction need not know of it.
//!
//! # Invariants
//!
//! 1. Whoever leaves garbage in a record lists it, unless it is marked as listed already.
//! 2. The mark is cleared only under the latch, when the record is clean.
//! 3. A tombstone stays while an older snapshot lives, since first-updater-wins needs its timestamp.

use std::sync::Arc;

use pentimento_base::sync::atomic::{Ordering, fence};
use pentimento_base::{Horizon, Timestamp};

use crate::engine::Engine;
use crate::memory::{Bag, Guard};
use crate::slots::Slot;
use crate::table::{Phase, Table};

/// How many keys a sweep looks at under one pin.
const KEYS_PER_PIN: usize = 64;

#[derive(Default)]
pub(crate) struct GarbageList {
    tables: Vec<Arc<Table>>,
    /// An index into `tables`, and where the key ends in `keys`.
    entries: Vec<(usize, usize)>,
    keys: Vec<u8>,
}

/// Why a record could not be cleared yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Obstacle {
    Lock,
    /// Its tombstone must reach the data files first.
    Checkpoint,
    Reader(Timestamp),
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

    pub fn push(&mut self, table: &Arc<Table>, key: &[u8]) {
        let recent = self.tables.iter().enumerate().rev().take(16);
        let known =
            recent.filter(|(_, known)| Arc::ptr_eq(known, table)).map(|(index, _)| index).next();
        let index = known.unwrap_or_else(|| {
            self.tables.push(Arc::clone(table));
            self.tables.len() - 1
        });
        self.keys.extend_from_slice(key);
        self.entries.push((index, self.keys.len()));
    }

    pub(super) fn append(&mut self, other: &mut Self) {
        other.iter().for_each(|(table, key)| self.push(table, key));
        other.clear();
    }

    fn iter(&self) -> impl Iterator<Item = (&Arc<Table>, &[u8])> {
        let mut start = 0;
        self.entries.iter().map(move |&(table, end)| {
            (&self.tables[table], &self.keys[std::mem::replace(&mut start, end)..end])
        })
    }

    fn clear(&mut self) {
        self.tables.clear();
        self.entries.clear();
        self.entries.shrink_to(4096);
        self.keys.clear();
        self.keys.shrink_to(64 << 10);
    }

    /// Empties the list, giving `keep` each record that still holds garbage.
    pub(super) fn sweep(
        &mut self,
        (engine, slot): (&Engine, &Slot),
        (horizon, bag): (&Horizon, &mut Bag),
        mut keep: impl FnMut(Obstacle, &Arc<Table>, &[u8]),
    ) {
        let checkpointed = engine.checkpointed();
        let mut entries = self.iter().peekable();
        while entries.peek().is_some() {
            let guard = slot.state.participant.pin(&engine.epoch);
            for (table, key) in entries.by_ref().take(KEYS_PER_PIN) {
                if let Some(obstacle) = clean((table, key), (horizon, checkpointed), &guard, bag) {
                    keep(obstacle, table, key);
                }
            }
            drop(guard);
            engine.free_if_due(slot, bag);
        }
        drop(entries);
        self.clear();
    }
}

fn clean(
    (table, key): (&Table, &[u8]),
    (horizon, checkpointed): (&Horizon, Timestamp),
    guard: &Guard,
    bag: &mut Bag,
) -> Option<Obstacle> {
    let record = table.rows.find(key, guard).filter(|record| record.is_listed())?;
    let Some(latch) = record.try_latch(guard) else { return Some(Obstacle::Lock) };
    if let Some(newest) = record.newest() {
        if let Some(reader) = latch.prune(horizon, usize::MAX, bag) {
            return Some(Obstacle::Reader(reader));
        }
        let Some(deleted_at) = newest.stamp().commit().filter(|_| newest.is_tombstone()) else {
            latch.delist();
            return None;
        };
        if deleted_at > horizon.oldest() {
            return Some(Obstacle::Reader(horizon.oldest()));
        }
        // Either a table that starts to spill waits for this tombstone's checkpoint, or this sees it.
        fence(Ordering::SeqCst);
        if deleted_at > checkpointed && !table.residency().is(Phase::Whole) {
            return Some(Obstacle::Checkpoint);
        }
    }
    table.rows.remove(latch, guard, bag);
    None
}
