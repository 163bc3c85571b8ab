//! Reads and cursors agree with a map of every version, whatever upkeep runs in between.

use std::collections::BTreeMap;

use fastrand::Rng;
use pentimento_base::{Durability, TableId, Timestamp};
use pentimento_storage::{Compression, StorageOptions};
use pentimento_wal::fs::SimFileSystem;

use crate::rig::{DIR, Rig, key, manual};

type Versions = Vec<(Timestamp, Option<Vec<u8>>)>;

struct Run {
    rng: Rng,
    fs: SimFileSystem,
    rig: Rig,
    tables: BTreeMap<TableId, BTreeMap<Vec<u8>, Versions>>,
    /// Shared by most keys. A long one makes tall indexes out of few rows.
    prefix: Vec<u8>,
    keys: u32,
}

fn open(fs: &SimFileSystem, rng: &mut Rng) -> Rig {
    let memory_budget = [0, 3000, 100_000, 4 << 20][rng.usize(..4)];
    let compression = [None, Some(Compression::None), Some(Compression::Lz4)][rng.usize(..3)];
    Rig::open_with(DIR, StorageOptions { memory_budget, compression, ..manual(fs.shared()) })
        .unwrap()
}

fn seen(versions: &Versions, snapshot: Timestamp) -> Option<Vec<u8>> {
    versions.iter().rfind(|(commit, _)| *commit <= snapshot)?.1.clone()
}

impl Run {
    fn key(&mut self) -> Vec<u8> {
        let number = self.rng.u32(..self.keys);
        match number % 4 {
            // Keys that are prefixes of one another, the empty one among them.
            0 => vec![[0, 0xff][number as usize / 4 % 2]; number as usize / 8 % 20],
            _ => [&self.prefix[..], number.to_string().as_bytes()].concat(),
        }
    }

    fn value(&mut self) -> Option<Vec<u8>> {
        let length = match self.rng.u32(..200) {
            0..50 => return None,
            50 => self.rng.usize(65_000..66_000),
            51..70 => self.rng.usize(..5000),
            _ => self.rng.usize(..120),
        };
        Some(vec![self.rng.u8(..); length])
    }

    fn table(&mut self) -> TableId {
        *self.tables.keys().nth(self.rng.usize(..self.tables.len())).unwrap()
    }

    fn commit(&mut self) {
        let count = [1, 3, 60][self.rng.usize(..3)];
        let writes: BTreeMap<_, _> =
            (0..count).map(|_| ((self.table(), self.key()), self.value())).collect();
        let writes: Vec<_> = writes.into_iter().map(|((t, key), value)| (t, key, value)).collect();
        let commit = self.rig.commit(&writes, Durability::Buffered).unwrap();
        for (table, key, value) in writes {
            self.tables.get_mut(&table).unwrap().entry(key).or_default().push((commit, value));
        }
    }

    fn step(&mut self) {
        match self.rng.u32(..100) {
            0..65 => self.commit(),
            65..77 => drop(self.rig.take_snapshot()),
            77..82 => {
                self.rig.snapshots.lock().unwrap().retain(|_| self.rng.u32(..4) > 0);
            }
            82..90 => {
                self.rig.storage.checkpoint().unwrap();
                self.check();
            }
            90..93 => self.rig.storage.compact().unwrap(),
            93..96 => drop(self.tables.insert(self.rig.table("any"), BTreeMap::new())),
            96..98 if self.tables.len() > 1 => {
                let table = self.table();
                self.rig.drop_table(table, Durability::Buffered).unwrap();
                self.tables.remove(&table);
            }
            _ => self.reopen(),
        }
    }

    fn reopen(&mut self) {
        let last_commit = self.rig.published();
        if self.rng.bool() {
            self.rig.storage.close().unwrap();
        }
        self.fs = self.fs.kill();
        self.rig = Rig::read_only(&self.fs, DIR).unwrap();
        self.check();
        self.rig.storage.close().unwrap();
        self.rig = open(&self.fs, &mut self.rng);
        assert_eq!(self.rig.published(), last_commit);
        self.check();
    }

    fn check(&mut self) {
        assert_eq!(self.rig.storage.checkpointed(), self.rig.published());
        let tables = self.rig.tables();
        assert!(tables.iter().map(|(table, _)| table).eq(self.tables.keys()));
        let snapshots = self.rig.snapshots.lock().unwrap().clone();
        for snapshot in snapshots.into_iter().chain([Timestamp::MAX]) {
            let table = self.table();
            for _ in 0..30 {
                let key = self.key();
                let expected = self.tables[&table].get(&key).and_then(|all| seen(all, snapshot));
                assert!(
                    self.rig.get(table, &key, snapshot).unwrap() == expected,
                    "at {snapshot:?}"
                );
            }
            let lo = if self.rng.bool() { self.key() } else { Vec::new() };
            let hi = self.rng.bool().then(|| self.key());
            let mut expected: Vec<_> = (self.tables[&table].iter())
                .filter(|(key, _)| **key >= lo && hi.as_ref().is_none_or(|hi| *key < hi))
                .filter_map(|(key, versions)| Some((key.clone(), seen(versions, snapshot)?)))
                .collect();
            for backward in [false, true] {
                let rows = self.rig.scan(table, (&lo, hi.as_deref()), backward, snapshot).unwrap();
                assert!(rows == expected, "backward: {backward}, at {snapshot:?}");
                expected.reverse();
            }
        }
    }
}

#[test]
fn reads_and_cursors_match_a_map_of_every_version() {
    for seed in 0..24 {
        println!("seed {seed}");
        let (mut rng, fs) = (Rng::with_seed(seed), SimFileSystem::new(seed));
        let rig = open(&fs, &mut rng);
        let tables = BTreeMap::from([(rig.table("first"), BTreeMap::new())]);
        let prefix = vec![b'p'; [0, 5, 150, 6000][seed as usize % 4]];
        let mut run =
            Run { rng, fs, rig, tables, prefix, keys: [12, 200, 3000][seed as usize % 3] };
        (0..200).for_each(|_| run.step());
        run.reopen();
    }
}

#[test]
fn every_row_of_a_large_table_is_found_within_the_memory_budget() {
    const ROWS: u32 = 60_000;
    let memory_budget = 1 << 20;
    let options = StorageOptions { memory_budget, ..manual(SimFileSystem::new(0).shared()) };
    let rig = Rig::open_with(DIR, options).unwrap();
    let table = rig.table("t");
    let row =
        |n: u32| (table, key(2 * (n * 7919 % ROWS)), Some(vec![(n * 7919 % ROWS) as u8; 100]));
    for writes in (0..ROWS).map(row).collect::<Vec<_>>().chunks(100) {
        rig.commit(writes, Durability::Buffered).unwrap();
    }
    rig.storage.checkpoint().unwrap();
    for n in 0..2 * ROWS {
        let expected = (n % 2 == 0).then(|| vec![(n / 2) as u8; 100]);
        assert_eq!(rig.get(table, &key(n), Timestamp::MAX).unwrap(), expected);
    }
    assert!(rig.storage.stats().data_files <= 10);
    assert!(rig.storage.reserved_bytes() <= memory_budget / 2);
    assert!(rig.storage.stats().memory_bytes as usize <= memory_budget / 16 * 5);
}

#[test]
fn a_cold_read_costs_one_disk_read_and_an_absent_key_almost_none() {
    let fs = SimFileSystem::new(0);
    let options = StorageOptions { memory_budget: 2 << 20, ..manual(fs.shared()) };
    let rig = Rig::open_with(DIR, options).unwrap();
    let table = rig.table("t");
    rig.fill(table, 0..50_000, Some(&[1; 100]));
    rig.storage.checkpoint().unwrap();
    let disk_reads = |suffix: &[u8]| {
        let before = fs.calls();
        for n in (0..50_000).step_by(50) {
            rig.get(table, &[&key(n), suffix].concat(), Timestamp::MAX).unwrap();
        }
        fs.calls() - before
    };
    disk_reads(b"");
    rig.scan(table, (&[], None), false, Timestamp::MAX).unwrap();
    assert!(disk_reads(b"") <= 1000);
    assert!(disk_reads(b"-absent") <= 20);
}

#[test]
fn the_longest_keys_are_stored_and_found() {
    let rig = Rig::open(&SimFileSystem::new(0)).unwrap();
    let table = rig.table("t");
    let long_key = |n: u8| [&[7; 65_534][..], &[n]].concat();
    let writes: Vec<_> = (0..20).map(|n| (table, long_key(n), Some(vec![n]))).collect();
    rig.commit(&writes, Durability::Sync).unwrap();
    rig.storage.checkpoint().unwrap();
    for n in 0..20 {
        assert_eq!(rig.get(table, &long_key(n), Timestamp::MAX).unwrap(), Some(vec![n]));
        let after = [long_key(n), vec![0]].concat();
        let rows = rig.scan(table, (&[], Some(&after)), true, Timestamp::MAX).unwrap();
        assert_eq!(rows.len(), usize::from(n) + 1);
    }
}

#[test]
fn a_tombstone_stays_while_an_older_snapshot_lives() {
    let rig = Rig::open(&SimFileSystem::new(0)).unwrap();
    let table = rig.table("t");
    rig.take_snapshot();
    rig.fill(table, 0..1, Some(b"brief"));
    rig.fill(table, 0..1, None);
    let newest_commit = || {
        rig.storage.checkpoint().and_then(|()| rig.storage.compact()).unwrap();
        rig.storage.files().get(table, &key(0), Timestamp::MAX).unwrap().map(|found| found.commit)
    };
    assert_eq!(newest_commit(), Some(rig.published()));
    rig.snapshots.lock().unwrap().clear();
    assert_eq!(newest_commit(), None);
    assert!(!rig.storage.files().has_table(table));
}

#[test]
fn a_forgotten_snapshot_keeps_only_its_own_versions() {
    let rig = Rig::open(&SimFileSystem::new(0)).unwrap();
    let table = rig.table("t");
    rig.fill(table, 0..100, Some(b"old"));
    let snapshot = rig.take_snapshot();
    for _ in 0..500 {
        rig.fill(table, 0..100, Some(&[1; 100]));
        let stats = rig.storage.stats();
        assert!(stats.data_bytes + stats.log_bytes < 150_000, "{stats:?}");
    }
    assert_eq!(rig.get(table, &key(42), snapshot).unwrap().unwrap(), b"old");
}
