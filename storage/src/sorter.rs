//! Sorts logged writes where they lie, by table and key and then newest first.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::hint::black_box;

use pentimento_base::{Horizon, Result, TableId, Timestamp, keys};

use crate::batch::Write;
use crate::file_set::StoredRow;

/// How many key bytes a prefix holds. Its last byte says how many of them the key has.
const PREFIX_BYTES: usize = 7;
/// Keys that agree for longer than this, or few keys, are compared whole.
const MAX_PREFIX_DEPTH_BYTES: usize = 256;
const MIN_PREFIX_GROUP: usize = 8;
/// Few enough to stay in the processor's cache.
const MAX_RECENT_KEYS: usize = 1 << 15;

/// Sorted writes lie all over the segment. Touching this many at once overlaps their cache misses.
const FETCHED_TOGETHER: usize = 32;

pub struct Sorter<'a> {
    tables: BTreeMap<TableId, Vec<Slot<'a>>>,
    count: usize,
    capacity: usize,
    /// The slots of keys seen lately, by hash. A hot key overwrites its slot and is sorted once.
    recent: Vec<Recent>,
    hasher: foldhash::fast::RandomState,
}

struct Slot<'a> {
    prefix: u64,
    commit: Timestamp,
    write: Write<'a>,
}

#[derive(Clone, Copy, Default)]
struct Recent {
    fingerprint: u32,
    slot: u32,
}

/// Orders keys that agree before `depth`. Equal prefixes whose last byte is at most
/// [`PREFIX_BYTES`] mean equal keys.
#[inline]
fn prefix(key: &[u8], depth: usize) -> u64 {
    let rest = key.get(depth..).unwrap_or_default();
    keys::prefix(rest) & !0xff | rest.len().min(PREFIX_BYTES + 1) as u64
}

fn sort(slots: &mut [Slot<'_>], depth: usize) {
    slots.sort_unstable_by_key(|slot| slot.prefix);
    let depth = depth + PREFIX_BYTES;
    for group in slots.chunk_by_mut(|a, b| a.prefix == b.prefix).filter(|group| group.len() > 1) {
        if usize::from(group[0].prefix as u8) <= PREFIX_BYTES {
            group.sort_unstable_by_key(|slot| Reverse(slot.commit));
        } else if group.len() < MIN_PREFIX_GROUP || depth > MAX_PREFIX_DEPTH_BYTES {
            group.sort_unstable_by_key(|slot| (slot.write.key(), Reverse(slot.commit)));
        } else {
            group.iter_mut().for_each(|slot| slot.prefix = prefix(slot.write.key(), depth));
            sort(group, depth);
        }
    }
}

impl<'a> Sorter<'a> {
    pub fn new(capacity_bytes: usize) -> Self {
        // Half is left for the slack of growing vectors.
        let capacity = capacity_bytes / 2 / size_of::<Slot<'_>>();
        let recent = vec![Recent::default(); capacity.next_power_of_two().min(MAX_RECENT_KEYS)];
        Self { tables: BTreeMap::new(), count: 0, capacity, recent, hasher: Default::default() }
    }

    pub fn is_full(&self) -> bool {
        self.count >= self.capacity
    }

    /// Takes writes in order of commit.
    #[inline]
    pub fn push(&mut self, table: TableId, write: Write<'a>, commit: Timestamp, horizon: &Horizon) {
        let key = write.key();
        let hash = self.hasher.hash_one((table.0, key));
        let (place, fingerprint) = (hash as usize & (self.recent.len() - 1), (hash >> 32) as u32);
        let (recent, slots) = (&mut self.recent[place], self.tables.entry(table).or_default());
        if recent.fingerprint == fingerprint
            && let Some(slot) = slots.get_mut(recent.slot as usize)
            && slot.write.key() == key
            && horizon.retain_replaced(slot.commit, commit) == pentimento_base::Retention::Obsolete
        {
            (slot.commit, slot.write) = (commit, write);
            return;
        }
        *recent = Recent { fingerprint, slot: slots.len() as u32 };
        slots.push(Slot { prefix: prefix(key, 0), commit, write });
        self.count += 1;
    }

    /// Empties the sorter into `each`, leaving out the tables that are not `wanted`.
    pub fn drain(
        &mut self,
        wanted: impl Fn(TableId) -> bool,
        mut each: impl FnMut(TableId, StoredRow<'a>) -> Result<()>,
    ) -> Result<()> {
        self.count = 0;
        let tables = std::mem::take(&mut self.tables).into_iter();
        for (table, mut slots) in tables.filter(|(table, _)| wanted(*table)) {
            sort(&mut slots, 0);
            for slots in slots.chunks(FETCHED_TOGETHER) {
                black_box(slots.iter().fold(0, |seen, slot| seen ^ slot.write.touch()));
                for slot in slots {
                    let (key, value) = slot.write.key_and_value();
                    each(table, StoredRow { key, commit: slot.commit, value })?;
                }
            }
        }
        Ok(())
    }
}
