//! Sorts the writes of a log segment by table, by key and then newest first, without copying them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::hint::black_box;

use pentimento_base::{Horizon, Result, Retention, TableId, Timestamp, keys};

use crate::batch::Write;
use crate::version::StoredRow;

/// How many key bytes a prefix holds. Its last byte says how many of them the key has.
const PREFIX_BYTES: usize = 7;
/// Keys that agree for longer than this, or few keys, are compared whole.
const MAX_PREFIX_DEPTH_BYTES: usize = 256;
const MIN_PREFIX_GROUP: usize = 8;
/// The table of recent keys is small enough to stay in the processor's cache.
const MAX_RECENT_KEYS: usize = 1 << 15;

/// Sorted writes lie all over the segment. Touching this many at once overlaps their cache misses.
const FETCHED_TOGETHER: usize = 32;

pub struct Sorter<'a> {
    tables: BTreeMap<TableId, Vec<Entry<'a>>>,
    count: usize,
    capacity: usize,
    /// Where the keys seen lately are, by hash. A new write of such a key replaces its entry if no
    /// snapshot needs that, so a hot key is sorted once.
    recent: Vec<Recent>,
    hasher: foldhash::fast::RandomState,
}

struct Entry<'a> {
    prefix: u64,
    commit: Timestamp,
    write: Write<'a>,
}

#[derive(Clone, Copy, Default)]
struct Recent {
    fingerprint: u32,
    index: u32,
}

/// Orders keys that agree before `depth`. Equal prefixes whose last byte is at most
/// [`PREFIX_BYTES`] mean equal keys.
#[inline]
fn prefix(key: &[u8], depth: usize) -> u64 {
    let rest = key.get(depth..).unwrap_or_default();
    keys::prefix(rest) & !0xff | rest.len().min(PREFIX_BYTES + 1) as u64
}

fn sort(entries: &mut [Entry<'_>], depth: usize) {
    entries.sort_unstable_by_key(|entry| entry.prefix);
    let depth = depth + PREFIX_BYTES;
    for group in entries.chunk_by_mut(|a, b| a.prefix == b.prefix).filter(|group| group.len() > 1) {
        if usize::from(group[0].prefix as u8) <= PREFIX_BYTES {
            group.sort_unstable_by_key(|entry| Reverse(entry.commit));
        } else if group.len() < MIN_PREFIX_GROUP || depth > MAX_PREFIX_DEPTH_BYTES {
            group.sort_unstable_by_key(|entry| (entry.write.key(), Reverse(entry.commit)));
        } else {
            group.iter_mut().for_each(|entry| entry.prefix = prefix(entry.write.key(), depth));
            sort(group, depth);
        }
    }
}

impl<'a> Sorter<'a> {
    pub fn new(capacity_bytes: usize) -> Self {
        // Half is left for the slack of growing vectors.
        let capacity = capacity_bytes / 2 / size_of::<Entry<'_>>();
        let recent = vec![Recent::default(); capacity.next_power_of_two().min(MAX_RECENT_KEYS)];
        Self { tables: BTreeMap::new(), count: 0, capacity, recent, hasher: Default::default() }
    }

    pub fn is_full(&self) -> bool {
        self.count >= self.capacity
    }

    /// Adds a write. Writes must come in order of commit.
    #[inline]
    pub fn push(&mut self, table: TableId, write: Write<'a>, commit: Timestamp, horizon: &Horizon) {
        let key = write.key();
        let hash = self.hasher.hash_one((table.0, key));
        let (place, fingerprint) = (hash as usize & (self.recent.len() - 1), (hash >> 32) as u32);
        let (recent, entries) = (&mut self.recent[place], self.tables.entry(table).or_default());
        if recent.fingerprint == fingerprint
            && let Some(entry) = entries.get_mut(recent.index as usize)
            && entry.write.key() == key
            && horizon.retain_replaced(entry.commit, commit) == Retention::Obsolete
        {
            (entry.commit, entry.write) = (commit, write);
            return;
        }
        *recent = Recent { fingerprint, index: entries.len() as u32 };
        entries.push(Entry { prefix: prefix(key, 0), commit, write });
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
        for (table, mut entries) in tables.filter(|(table, _)| wanted(*table)) {
            sort(&mut entries, 0);
            for entries in entries.chunks(FETCHED_TOGETHER) {
                black_box(entries.iter().fold(0, |seen, entry| seen ^ entry.write.touch()));
                for entry in entries {
                    let (key, value) = entry.write.key_and_value();
                    each(table, StoredRow { key, commit: entry.commit, value })?;
                }
            }
        }
        Ok(())
    }
}
