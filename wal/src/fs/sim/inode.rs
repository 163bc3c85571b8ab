//! One simulated file: what the cache holds, what the disk holds, and what may be on its way.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;

/// The unit that reaches the disk whole or not at all.
pub const SECTOR_BYTES: usize = 512;

/// The unit in which files take space.
const BLOCK_BYTES: usize = 4096;

type Sector = [u8; SECTOR_BYTES];

/// How much of what was not synced outlives a power cut.
#[derive(Clone, Copy, Debug)]
pub struct SurvivalRate {
    percent: u8,
}

impl SurvivalRate {
    pub fn certain(survives: bool) -> Self {
        Self { percent: if survives { 100 } else { 0 } }
    }

    /// The extremes are drawn often, since independent chances would hardly ever give them.
    pub fn draw(rng: &mut Rng) -> Self {
        Self { percent: [0, 50, 90, 100][rng.usize(..4)] }
    }

    pub fn holds(self, rng: &mut Rng) -> bool {
        rng.u8(..100) < self.percent
    }

    /// Which of a thing's unsynced states is on disk, if any.
    fn pick<'a, T>(self, states: &'a [T], rng: &mut Rng) -> Option<&'a T> {
        if self.holds(rng) {
            states.last()
        } else if self.percent > 0 && rng.bool() {
            rng.choice(states)
        } else {
            None
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Inode {
    cache: Vec<u8>,
    disk: Vec<u8>,
    disk_size: usize,
    /// Each state that a sector, or the size, has had since the last sync.
    dirty: BTreeMap<usize, Vec<Sector>>,
    sizes: Vec<usize>,
}

impl Inode {
    pub fn durable(bytes: Vec<u8>) -> Self {
        Self { disk: bytes.clone(), disk_size: bytes.len(), cache: bytes, ..Self::default() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.cache
    }

    /// What the file takes of the disk's capacity.
    pub fn taken_bytes(&self) -> usize {
        self.cache.len().next_multiple_of(BLOCK_BYTES)
    }

    pub fn write(&mut self, data: &[u8], offset: usize) {
        if data.is_empty() {
            return;
        }
        let (old_size, end) = (self.cache.len(), offset + data.len());
        if end > old_size {
            self.cache.resize(end, 0);
            self.sizes.push(end);
        }
        self.cache[offset..end].copy_from_slice(data);
        self.touch(offset.min(old_size)..end);
    }

    pub fn resize(&mut self, size: usize) {
        let old_size = self.cache.len();
        if size != old_size {
            self.cache.resize(size, 0);
            self.sizes.push(size);
            self.touch(size.min(old_size)..size.max(old_size));
        }
    }

    pub fn sync(&mut self) {
        for (index, states) in std::mem::take(&mut self.dirty) {
            store(&mut self.disk, index, states.last());
        }
        self.disk_size = self.cache.len();
        self.disk.resize(self.disk_size, 0);
        self.sizes.clear();
    }

    /// As on Linux, every sector is clean afterwards, whether or not it reached the disk.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        let survival = SurvivalRate::draw(rng);
        for (index, states) in std::mem::take(&mut self.dirty) {
            store(&mut self.disk, index, survival.pick(&states, rng));
        }
    }

    pub fn after_power_cut(&self, survival: SurvivalRate, rng: &mut Rng) -> Self {
        let mut bytes = self.disk.clone();
        for (&index, states) in &self.dirty {
            store(&mut bytes, index, survival.pick(states, rng));
        }
        bytes.resize(*survival.pick(&self.sizes, rng).unwrap_or(&self.disk_size), 0);
        Self::durable(bytes)
    }

    fn touch(&mut self, bytes: Range<usize>) {
        for index in bytes.start / SECTOR_BYTES..bytes.end.div_ceil(SECTOR_BYTES) {
            let rest = self.cache.get(index * SECTOR_BYTES..).unwrap_or_default();
            let filled = rest.len().min(SECTOR_BYTES);
            let mut sector = [0; SECTOR_BYTES];
            sector[..filled].copy_from_slice(&rest[..filled]);
            self.dirty.entry(index).or_insert_with(|| Vec::with_capacity(1)).push(sector);
        }
    }
}

fn store(disk: &mut Vec<u8>, index: usize, sector: Option<&Sector>) {
    if let Some(sector) = sector {
        let end = (index + 1) * SECTOR_BYTES;
        disk.resize(disk.len().max(end), 0);
        disk[end - SECTOR_BYTES..end].copy_from_slice(sector);
    }
}
