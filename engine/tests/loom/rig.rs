//! A database of one table, with one-byte keys and values, inside a model.

use std::path::Path;
use std::sync::Arc;

use loom::thread::{Builder, JoinHandle, Thread};
use pentimento_base::{Direction, Durability, Result, Span};
use pentimento_engine::{
    Database, DbOptions, Isolation, Predicate, SerializableMode, Table, Transaction, TxOptions,
    Value,
};
use pentimento_storage::fs::SimFileSystem;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Locks,
    Detector,
    OnDisk,
}

pub struct Rig {
    pub db: Database,
    pub table: Arc<Table>,
    /// Whether a thread that is spawned runs before its parent goes on.
    starts_at_once: bool,
}

fn spawn<T: 'static + Send>(body: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    Builder::new().stack_size(1 << 16).spawn(body).unwrap()
}

/// Runs `body` on a database that holds `rows`, under the schedules that loom finds within the bound.
///
/// Loom remembers only the last access to an atomic. So it misses the race between a load and a
/// later writer that loads before it stores, and each thread must have a turn at going first. The
/// second order gets one preemption, as two take seven times as long. `LOOM_MAX_PREEMPTIONS` sets both.
pub fn check(preemptions: usize, kind: Kind, rows: &'static [(u8, u8)], body: fn(&Arc<Rig>)) {
    for (starts_at_once, preemptions) in [(false, preemptions), (true, 1)] {
        pentimento_base::sync::model(preemptions, move || {
            // Loom's first thread has too small a stack.
            spawn(move || body(&Rig::new(kind, rows, starts_at_once))).join().unwrap();
        });
    }
}

impl Rig {
    fn new(kind: Kind, rows: &[(u8, u8)], starts_at_once: bool) -> Arc<Self> {
        let mut options = DbOptions { durability: Durability::Buffered, ..DbOptions::default() };
        options.long_run_rows = 1;
        if kind == Kind::Detector {
            options.serializable = SerializableMode::Detector;
        }
        let db = if kind == Kind::OnDisk {
            options.file_system = SimFileSystem::new(1).shared();
            Database::open(Path::new("/db"), options).unwrap()
        } else {
            Database::in_memory(options)
        };
        let rig = Arc::new(Self { table: db.table("table").unwrap(), db, starts_at_once });
        rig.write(rows);
        rig
    }

    pub fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        body: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> JoinHandle<T> {
        let (rig, parent) = (Arc::clone(self), self.starts_at_once.then(loom::thread::current));
        let thread = spawn(move || {
            parent.iter().for_each(Thread::unpark);
            body(&rig)
        });
        // Parking costs no preemption, and unlike yielding it does not hide stale values.
        self.starts_at_once.then(loom::thread::park);
        thread
    }

    pub fn begin(&self, level: Isolation) -> Transaction {
        self.db.begin(&TxOptions::new().isolation(level), Default::default()).unwrap()
    }

    pub fn begin_read_only(&self) -> Transaction {
        self.db.begin(&TxOptions::new().read_only(), Default::default()).unwrap()
    }

    pub fn get(&self, tx: &Transaction, key: u8) -> Result<Option<u8>> {
        let mut value = Value::default();
        Ok(tx.get(&self.table, &[key], &mut value)?.then(|| value[0]))
    }

    pub fn put(&self, tx: &Transaction, key: u8, value: u8) -> Result<()> {
        tx.put(&self.table, &[key], &[value])
    }

    pub fn scan(&self, tx: &Transaction, predicate: Option<Predicate>) -> Result<Vec<(u8, u8)>> {
        let (mut scan, mut rows) = (tx.scan(&self.table, Span::default(), predicate), Vec::new());
        while let Some(row) = scan.next_row(Direction::Forward)? {
            rows.push((row.key[0], row.value[0]));
        }
        Ok(rows)
    }

    /// Commits `rows` together.
    pub fn write(&self, rows: &[(u8, u8)]) {
        let tx = self.begin(Isolation::ReadCommitted);
        rows.iter().for_each(|&(key, value)| self.put(&tx, key, value).unwrap());
        tx.commit().unwrap();
    }

    pub fn delete(&self, key: u8) {
        let tx = self.begin(Isolation::ReadCommitted);
        assert!(tx.delete(&self.table, &[key]).unwrap());
        tx.commit().unwrap();
    }

    pub fn rows(&self) -> Vec<(u8, u8)> {
        self.scan(&self.begin_read_only(), None).unwrap()
    }
}
