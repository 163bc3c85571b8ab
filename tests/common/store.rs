//! A database with one table, at a chosen level and on a chosen medium.

use std::sync::Arc;
use std::time::Duration;

use pentimento::testing::SimFileSystem;
use pentimento::{
    Compression, Db, DbBuilder, Durability, Isolation, SerializableMode, Table, Transaction,
    TxOptions,
};

use super::session::{Crew, Session};
use super::{PATIENCE, rows};

/// A memory budget too small for anything to stay in memory long.
const TINY_BUDGET_BYTES: usize = 64 << 10;

/// The five levels, with `Serializable` once for each of its modes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Snapshot,
    #[serde(rename = "serializable_locking")]
    Locks,
    #[serde(rename = "serializable_ssi")]
    Detector,
}

impl Mode {
    pub const ALL: &[Self] = &[
        Self::ReadUncommitted,
        Self::ReadCommitted,
        Self::RepeatableRead,
        Self::Snapshot,
        Self::Locks,
        Self::Detector,
    ];
    pub const SERIALIZABLE: &[Self] = &[Self::Locks, Self::Detector];
    /// The modes that read the snapshot at `begin`, where the first updater wins.
    pub const SNAPSHOTS: &[Self] = &[Self::Snapshot, Self::Detector];
    /// The modes whose plain reads take locks.
    pub const LOCKING: &[Self] = &[Self::RepeatableRead, Self::Locks];

    pub fn keeps_snapshot(self) -> bool {
        Self::SNAPSHOTS.contains(&self)
    }

    pub fn locks_reads(self) -> bool {
        Self::LOCKING.contains(&self)
    }

    /// The options of a transaction at this level.
    pub fn options(self) -> TxOptions {
        TxOptions::new().isolation(self.isolation())
    }

    pub fn isolation(self) -> Isolation {
        match self {
            Self::ReadUncommitted => Isolation::ReadUncommitted,
            Self::ReadCommitted => Isolation::ReadCommitted,
            Self::RepeatableRead => Isolation::RepeatableRead,
            Self::Snapshot => Isolation::Snapshot,
            Self::Locks | Self::Detector => Isolation::Serializable,
        }
    }

    /// A builder for a database in this mode, on which no lock wait times out by accident, and
    /// scans record even the shortest runs of dead rows.
    pub fn builder(self) -> DbBuilder {
        let serializable = match self {
            Self::Detector => SerializableMode::Detector,
            _ => SerializableMode::Locks,
        };
        Db::builder().serializable(serializable).lock_timeout(PATIENCE).long_run_rows(1)
    }
}

/// Where the rows are when a step looks for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Memory,
    /// In files: the budget is tiny, and every step follows a checkpoint and an eviction. Commits
    /// are buffered.
    Evicted,
    /// On disk with the default budget, and maintained only when the test says. Most commits are
    /// streamed to the log.
    Roomy,
    /// Wherever the background threads have put them, under a tiny budget. Commits are deferred.
    Unattended,
}

impl Medium {
    /// Whether the random tests keep its changes for a late consumer. The others keep to the default.
    pub fn retains_changes(self) -> bool {
        matches!(self, Self::Roomy | Self::Unattended)
    }

    pub fn with_retention(self, builder: DbBuilder) -> DbBuilder {
        if self.retains_changes() { builder.retain_changes(1 << 40) } else { builder }
    }

    /// Opens the database of a simulated disk. `adjust` has the last word on its settings.
    pub fn open(
        self,
        mode: Mode,
        fs: &SimFileSystem,
        adjust: impl FnOnce(DbBuilder) -> DbBuilder,
    ) -> Db {
        let on_disk = mode.builder().file_system(fs.shared());
        let builder = match self {
            Self::Memory => return adjust(mode.builder()).in_memory(),
            Self::Evicted => on_disk
                .manual_maintenance()
                .memory_budget(TINY_BUDGET_BYTES)
                .durability(Durability::Buffered),
            Self::Roomy => {
                on_disk.manual_maintenance().compression(Compression::Lz4).streamed_commit_bytes(60)
            }
            Self::Unattended => {
                on_disk.memory_budget(TINY_BUDGET_BYTES).durability(Durability::Deferred)
            }
        };
        adjust(builder).open("/db").unwrap()
    }
}

/// A database under test. Clones share it.
#[derive(Clone)]
pub struct Store {
    pub db: Db,
    pub table: Table,
    pub mode: Mode,
    pub medium: Medium,
    pub crew: Arc<Crew>,
}

impl Store {
    pub fn new(mode: Mode, medium: Medium) -> Self {
        Self::with(mode, medium, |builder| builder)
    }

    /// A store whose settings `adjust` has the last word on.
    pub fn with(mode: Mode, medium: Medium, adjust: impl FnOnce(DbBuilder) -> DbBuilder) -> Self {
        Self::of(medium.open(mode, &SimFileSystem::new(0), adjust), mode, medium)
    }

    /// A store on a database that was opened in this mode and on this medium.
    pub fn of(db: Db, mode: Mode, medium: Medium) -> Self {
        let table = db.table("stock").unwrap();
        Self { db, table, mode, medium, crew: Arc::default() }
    }

    /// Forces the maintenance that the medium promises between steps.
    pub fn between_steps(&self) {
        if self.medium == Medium::Evicted {
            self.db.evict_all().unwrap();
        }
    }

    /// Commits changes such as `a=1 b=2 c=-`, where `-` deletes, at the store's level.
    #[track_caller]
    pub fn write(&self, changes: &str) {
        let tx = self.impatient();
        for change in changes.split_whitespace() {
            match change.split_once('=').expect("key=value") {
                (key, "-") => _ = tx.delete(&self.table, key).unwrap(),
                (key, value) => tx.put(&self.table, key, value).unwrap(),
            }
        }
        tx.commit().unwrap();
        self.between_steps();
    }

    /// The committed rows, as `a=1 b=2`.
    pub fn contents(&self) -> String {
        let tx = self.db.begin_with(Mode::Snapshot.options().read_only()).unwrap();
        rows(tx.iter(&self.table)).unwrap()
    }

    /// A transaction for the test's own thread: it gets `LockTimeout` where it would wait.
    pub fn impatient(&self) -> Transaction {
        self.db.begin_with(self.mode.options().lock_timeout(Duration::ZERO)).unwrap()
    }

    /// A transaction at the store's level, on a thread of its own.
    pub fn begin(&self) -> Session {
        self.begin_with(self.mode.options())
    }

    pub fn begin_with(&self, options: TxOptions) -> Session {
        Session::begin(self, options)
    }

    /// Several transactions, the oldest first.
    pub fn sessions<const N: usize>(&self) -> [Session; N] {
        std::array::from_fn(|_| self.begin())
    }
}

/// Runs `test` in each mode, in memory and on evicted rows, on a new store that holds `initial`.
pub fn for_each(modes: &[Mode], initial: &str, test: impl Fn(&Store)) {
    for_each_with(modes, |builder| builder, initial, test);
}

/// [`for_each`] with adjusted settings.
pub fn for_each_with(
    modes: &[Mode],
    adjust: impl Fn(DbBuilder) -> DbBuilder,
    initial: &str,
    test: impl Fn(&Store),
) {
    for medium in [Medium::Memory, Medium::Evicted] {
        for &mode in modes {
            println!("{mode:?}, {medium:?}");
            let store = Store::with(mode, medium, &adjust);
            store.write(initial);
            test(&store);
        }
    }
}
