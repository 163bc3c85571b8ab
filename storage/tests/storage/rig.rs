//! A storage on a simulated disk, with snapshots that the test controls.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pentimento_base::{
    CommitClock, Direction, Durability, Horizon, KeyBuf, Result, Span, TableId, Timestamp,
};
use pentimento_storage::{Batch, Intent, ListChange, Storage, StorageOptions};
use pentimento_wal::fs::{FileSystem, SimFileSystem};

pub const DIR: &str = "/srv/db";

pub type Rows = BTreeMap<Vec<u8>, Vec<u8>>;
/// Each table's rows, by name.
pub type Contents = BTreeMap<String, Rows>;
pub type Write = (TableId, Vec<u8>, Option<Vec<u8>>);

pub struct Rig {
    pub storage: Storage,
    pub snapshots: Arc<Mutex<Vec<Timestamp>>>,
    /// How often storage has asked for the snapshots.
    pub horizon_looks: Arc<AtomicU64>,
    published: Arc<CommitClock>,
    /// The tables as of the last commit, as the engine's catalog would have them.
    catalog: Mutex<pentimento_storage::ListedTables>,
}

/// No threads, and the smallest segments.
pub fn manual(fs: Arc<dyn FileSystem>) -> StorageOptions {
    StorageOptions::new(fs, 0)
}

impl Rig {
    pub fn open_with(dir: impl AsRef<Path>, options: StorageOptions) -> Result<Self> {
        let published: Arc<CommitClock> = Arc::default();
        let snapshots: Arc<Mutex<Vec<Timestamp>>> = Arc::default();
        let horizon_looks: Arc<AtomicU64> = Arc::default();
        let horizon = {
            let looks = horizon_looks.clone();
            let (published, snapshots) = (published.clone(), snapshots.clone());
            move || {
                looks.fetch_add(1, Ordering::SeqCst);
                let snapshots = snapshots.lock().unwrap();
                Horizon::new(published.now(), snapshots.clone())
            }
        };
        let storage = Storage::open(dir.as_ref(), options, published.clone(), Box::new(horizon))?;
        let catalog = storage.tables().into();
        Ok(Self { storage, snapshots, horizon_looks, published, catalog })
    }

    pub fn open(fs: &SimFileSystem) -> Result<Self> {
        Self::open_with(DIR, manual(fs.shared()))
    }

    pub fn read_only(fs: &SimFileSystem, dir: &str) -> Result<Self> {
        Self::open_with(dir, StorageOptions { read_only: true, ..manual(fs.shared()) })
    }

    pub fn with_threads(fs: &SimFileSystem) -> Self {
        Self::open_with(DIR, StorageOptions { background: true, ..manual(fs.shared()) }).unwrap()
    }

    pub fn published(&self) -> Timestamp {
        self.published.now()
    }

    pub fn take_snapshot(&self) -> Timestamp {
        let mut snapshots = self.snapshots.lock().unwrap();
        *snapshots.push_mut(self.published())
    }

    pub fn tables(&self) -> Vec<(TableId, String)> {
        let catalog = self.catalog.lock().unwrap();
        catalog.tables.iter().map(|(table, listed)| (*table, listed.name.clone())).collect()
    }

    pub fn table(&self, name: &str) -> TableId {
        self.create_table(name, Durability::Sync).unwrap()
    }

    pub fn create_table(&self, name: &str, durability: Durability) -> Result<TableId> {
        self.storage.throttle(Intent::Add, None)?;
        let mut catalog = self.catalog.lock().unwrap();
        catalog.last_id += 1;
        let (table, mut batch) = (TableId(catalog.last_id), Batch::default());
        batch.change(table, ListChange::Create(name));
        self.storage.commit(&mut batch, durability)?;
        catalog.apply(table, ListChange::Create(name));
        Ok(table)
    }

    pub fn drop_table(&self, table: TableId, durability: Durability) -> Result<()> {
        self.storage.throttle(Intent::Drop, None)?;
        let mut batch = Batch::default();
        batch.change(table, ListChange::Drop);
        let commit = self.storage.commit(&mut batch, durability)?;
        self.catalog.lock().unwrap().tables.remove(&table);
        self.storage.note_dropped(commit);
        Ok(())
    }

    pub fn commit(&self, writes: &[Write], durability: Durability) -> Result<Timestamp> {
        let mut batch = Batch::default();
        writes.iter().for_each(|(table, key, value)| batch.push(*table, key, value.as_deref()));
        self.storage.throttle(Intent::Add, None)?;
        self.storage.commit(&mut batch, durability)
    }

    /// Sets the numbered keys to `value`, a hundred to a commit.
    pub fn fill(&self, table: TableId, keys: std::ops::Range<u32>, value: Option<&[u8]>) {
        let writes: Vec<_> = keys.map(|n| (table, key(n), value.map(<[u8]>::to_vec))).collect();
        for writes in writes.chunks(100) {
            self.commit(writes, Durability::Buffered).unwrap();
        }
    }

    pub fn get(&self, table: TableId, key: &[u8], snapshot: Timestamp) -> Result<Option<Vec<u8>>> {
        let version = self.storage.files().get(table, key, snapshot)?;
        Ok(version.and_then(|version| version.value).map(Vec::from))
    }

    /// The live rows that a cursor yields, in its order.
    pub fn scan(
        &self,
        table: TableId,
        (lo, hi): (&[u8], Option<&[u8]>),
        backward: bool,
        snapshot: Timestamp,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let span = Span { lo: KeyBuf::from_slice(lo), hi: hi.map(KeyBuf::from_slice) };
        let direction = if backward { Direction::Backward } else { Direction::Forward };
        let mut cursor = self.storage.files().cursor(table, &span, direction, snapshot);
        let mut rows = Vec::new();
        cursor.advance()?;
        while let Some(row) = cursor.current() {
            rows.extend(row.value.map(|value| (row.key.to_vec(), value.to_vec())));
            cursor.advance()?;
        }
        Ok(rows)
    }

    /// What the data files hold.
    pub fn contents(&self) -> Result<Contents> {
        let rows =
            |table| self.scan(table, (&[], None), false, Timestamp::MAX).map(Rows::from_iter);
        self.tables().into_iter().map(|(table, name)| Ok((name, rows(table)?))).collect()
    }
}

pub fn key(number: u32) -> Vec<u8> {
    format!("key-{number:012}").into_bytes()
}

/// The size of the files whose names end in `suffix`.
pub fn disk_bytes(fs: &SimFileSystem, suffix: &str) -> usize {
    let files = fs.files().into_iter().filter(|(path, _)| path.to_str().unwrap().ends_with(suffix));
    files.map(|(_, bytes)| bytes.len()).sum()
}

/// Polls for what a background thread brings about. The deadline only turns a hang into a failure.
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
