//! The block cache: bounded, sharded, and biased towards index blocks.
//!
//! Five eighths of it are granted to the index blocks that files pin, first come first served. The
//! shards hold the other index blocks, and data blocks.
//!
//! An index block serves thousands of keys and a data block a few dozen, which the engine caches as
//! records anyway. So data blocks are evicted first, and once a shard is full one is let in only on
//! its second recent miss: a pass over cold data leaves the cache as it was. A block that was read
//! for one row always needs that second miss, as filling fresh memory costs more than reading again.
//!
//! Invariants:
//! 1. A shard's `blocks` and its two queues hold the same keys, and it stays within capacity.
//! 2. At most one shard is locked at a time, and never across I/O.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use pentimento_base::sync::CachePadded;

/// What a block costs beyond its bytes: its frame, allocations, and map and queue entries.
const OVERHEAD_BYTES: usize = 256;
const MIN_SHARD_BYTES: usize = 512 << 10;
const MAX_SHARDS: usize = 32;
const MAX_REMEMBERED_MISSES: usize = 1024;
const MISSES_PER_LUCKY_BLOCK: u64 = 61;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct BlockKey {
    pub file: u64,
    pub offset: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Data,
    /// A data block that was read for one row.
    Row,
    Index,
}

#[derive(Default)]
pub struct BlockCache {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    /// It is fixed, so that a test makes the same reads each time that it runs.
    hasher: foldhash::quality::FixedState,
    shard_capacity_bytes: usize,
    pin_capacity_bytes: usize,
    pinned_bytes: CachePadded<AtomicUsize>,
    cached_bytes: CachePadded<AtomicUsize>,
}

#[derive(Default)]
struct Shard {
    blocks: HashMap<BlockKey, Cached>,
    /// One queue for data blocks, and one for index blocks.
    queues: [Queue; 2],
    /// Fingerprints of the data blocks last turned away.
    refused: Vec<u32>,
    hits: u64,
    misses: u64,
}

struct Cached {
    block: Bytes,
    used: bool,
}

/// Blocks in order of arrival, for second-chance eviction: one that was used is queued again.
#[derive(Default)]
struct Queue {
    keys: VecDeque<BlockKey>,
    charge_bytes: usize,
}

fn charge(block: &[u8]) -> usize {
    block.len() + OVERHEAD_BYTES
}

impl BlockCache {
    pub fn new(capacity_bytes: usize) -> Self {
        let pin_capacity_bytes = capacity_bytes / 8 * 5;
        let shared_bytes = capacity_bytes - pin_capacity_bytes;
        let shards = 1 << (shared_bytes / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS).ilog2();
        Self {
            shards: (0..shards).map(|_| CachePadded::default()).collect(),
            shard_capacity_bytes: shared_bytes / shards,
            pin_capacity_bytes,
            ..Self::default()
        }
    }

    fn shard(&self, hash: u64) -> &Mutex<Shard> {
        &self.shards[hash as usize & (self.shards.len() - 1)]
    }

    /// Calls `look` on the block if it is cached, under the lock of its shard.
    #[inline]
    pub fn with<R>(&self, key: BlockKey, look: impl FnOnce(&Bytes) -> R) -> Option<R> {
        let shard = &mut *self.shard(self.hasher.hash_one(key)).lock();
        let Some(cached) = shard.blocks.get_mut(&key) else {
            shard.misses += 1;
            return None;
        };
        shard.hits += 1;
        if !cached.used {
            cached.used = true;
        }
        Some(look(&cached.block))
    }

    /// Caches a block that was just read, if it is worth its room. `to_owned` then gives it.
    pub fn offer(
        &self,
        key: BlockKey,
        class: Class,
        block: &[u8],
        to_owned: impl FnOnce() -> Bytes,
    ) {
        let capacity_bytes = self.shard_capacity_bytes;
        if charge(block) > capacity_bytes / 4 {
            return;
        }
        let hash = self.hasher.hash_one(key);
        let mut shard = self.shard(hash).lock();
        let before_bytes = shard.charge_bytes();
        let room_bytes = capacity_bytes - charge(block);
        let full = before_bytes > room_bytes;
        let needs_second_miss = class == Class::Row || (full && class == Class::Data);
        // Two blocks may keep pushing each other out of the remembered misses, so a few get in anyway.
        let is_lucky = !full && shard.misses.is_multiple_of(MISSES_PER_LUCKY_BLOCK);
        if needs_second_miss && !is_lucky && !shard.missed_lately(hash, capacity_bytes)
            || shard.blocks.contains_key(&key)
        {
            return;
        }
        while shard.charge_bytes() > room_bytes {
            shard.evict_one(capacity_bytes);
        }
        shard.blocks.insert(key, Cached { block: to_owned(), used: false });
        let queue = &mut shard.queues[usize::from(class == Class::Index)];
        queue.keys.push_back(key);
        queue.charge_bytes += charge(block);
        self.cached_bytes.fetch_add(shard.charge_bytes().wrapping_sub(before_bytes), Relaxed);
    }

    /// Drops the blocks of a file that is gone.
    pub fn forget(&self, file: u64) {
        for shard in &self.shards {
            let Shard { blocks, queues, .. } = &mut *shard.lock();
            for queue in queues {
                let mut freed_bytes = 0;
                queue.keys.retain(|key| {
                    if key.file == file {
                        freed_bytes += blocks.remove(key).map_or(0, |old| charge(&old.block));
                    }
                    key.file != file
                });
                queue.charge_bytes -= freed_bytes;
                self.cached_bytes.fetch_sub(freed_bytes, Relaxed);
            }
        }
    }

    /// Grants room for an index block that its file keeps by itself, until [`unpin`](Self::unpin).
    /// Leaves cannot have the last of it, which the upper blocks of newer files will need.
    pub fn try_pin(&self, bytes: usize, is_leaf: bool) -> bool {
        let limit = self.pin_capacity_bytes - if is_leaf { self.pin_capacity_bytes / 8 } else { 0 };
        let grown = |pinned: usize| pinned.checked_add(bytes).filter(|&grown| grown <= limit);
        self.pinned_bytes.fetch_update(Relaxed, Relaxed, grown).is_ok()
    }

    pub fn unpin(&self, bytes: usize) {
        self.pinned_bytes.fetch_sub(bytes, Relaxed);
    }

    pub fn used_bytes(&self) -> usize {
        self.cached_bytes.load(Relaxed) + self.pinned_bytes.load(Relaxed)
    }

    pub fn hits_and_misses(&self) -> (u64, u64) {
        let shards = self.shards.iter().map(|shard| shard.lock());
        shards.fold((0, 0), |(hits, misses), shard| (hits + shard.hits, misses + shard.misses))
    }
}

impl Shard {
    fn charge_bytes(&self) -> usize {
        self.queues.iter().map(|queue| queue.charge_bytes).sum()
    }

    /// Notes a miss, and says whether the same block missed not long ago.
    fn missed_lately(&mut self, hash: u64, capacity_bytes: usize) -> bool {
        let count = (capacity_bytes >> 13).clamp(1, MAX_REMEMBERED_MISSES);
        self.refused.resize(count, 0);
        let fingerprint = (hash >> 32) as u32;
        let remembered = &mut self.refused[(hash as u32 >> 8) as usize % count];
        std::mem::replace(remembered, fingerprint) == fingerprint
    }

    /// Evicts a data block if it can. Data blocks keep a sixteenth of the shard, so that reads of
    /// neighbouring keys still share one.
    fn evict_one(&mut self, capacity_bytes: usize) {
        let [data, index] = &mut self.queues;
        let from_data = data.charge_bytes > capacity_bytes / 16 || index.keys.is_empty();
        let queue = if from_data { data } else { index };
        while let Some(key) = queue.keys.pop_front() {
            if self.blocks.get_mut(&key).is_some_and(|cached| std::mem::take(&mut cached.used)) {
                queue.keys.push_back(key);
            } else if let Some(evicted) = self.blocks.remove(&key) {
                queue.charge_bytes -= charge(&evicted.block);
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CAPACITY_BYTES: usize = 1 << 20;

    fn offer(cache: &BlockCache, file: u64, offset: u64, class: Class) {
        cache.offer(BlockKey { file, offset }, class, &[0; 4096], || vec![0; 4096].into());
    }

    fn holds(cache: &BlockCache, file: u64, offset: u64) -> bool {
        cache.with(BlockKey { file, offset }, |_| ()).is_some()
    }

    #[test]
    fn index_blocks_outlast_any_number_of_data_blocks() {
        let cache = BlockCache::new(CAPACITY_BYTES);
        (0..50).for_each(|offset| offer(&cache, 1, offset, Class::Index));
        (0..2000).for_each(|twice| offer(&cache, 2, twice / 2, Class::Data));
        assert!((0..50).all(|offset| holds(&cache, 1, offset)));
        assert!(holds(&cache, 2, 999));
        assert!(cache.used_bytes() <= CAPACITY_BYTES / 8 * 3);
    }

    #[test]
    fn one_pass_over_cold_blocks_evicts_nothing() {
        let cache = BlockCache::new(CAPACITY_BYTES);
        (0..2000).for_each(|offset| offer(&cache, 1, offset, Class::Data));
        assert!((0..80).all(|offset| holds(&cache, 1, offset)));
    }

    #[test]
    fn a_forgotten_file_takes_no_room() {
        let cache = BlockCache::new(CAPACITY_BYTES);
        (0..500).for_each(|offset| offer(&cache, 1, offset, Class::Index));
        cache.forget(1);
        assert_eq!(cache.used_bytes(), 0);
    }
}
