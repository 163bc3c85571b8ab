//! A seeded workload that does everything a database does to its files, and the record of what it
//! was promised.

use std::array;
use std::iter::Cycle;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use pentimento::testing::SimFileSystem;
use pentimento::{Bytes, Compression, Db, Durability, ErrorKind, Result, Transaction, TxOptions};

use crate::any_api::Api;
use crate::mirror::Mirror;
use crate::support::{Contents, DIR, contents, contents_in, manual, noise, snapshot};

pub const INCREMENTS: &str = "/backups/increments";
/// The script outgrows this, but follows the stream before it has to.
const RETAINED_BYTES: u64 = 128 << 10;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// With this durability for changes to the tables. `Buffered` also turns compression and retention on.
    Open(Durability),
    Create(&'static str),
    Drop(&'static str),
    /// In one transaction: drops the first table, and moves its rows to a new one of that name and
    /// to the second.
    Migrate(&'static str, &'static str),
    /// In one transaction: writes a row, clears the table, and writes another.
    Clear(&'static str),
    Rename(&'static str, &'static str),
    /// A few small puts and deletes over all the tables.
    Commit(Durability),
    /// The same, with one value of this many bytes.
    CommitLarge(Durability, usize),
    Flush,
    Checkpoint,
    MergeFiles,
    Compact,
    Evict,
    Backup(&'static str),
    BackupIncremental,
    /// Brings a mirror up to date through the change stream, or makes it.
    Follow,
    /// Refreshes a live reader, or opens it.
    Refresh,
    TakeSnapshot,
    ReadSnapshot,
    Close,
}

/// Every script has the same landmarks, with random commits between them.
pub fn script(seed: u64) -> Vec<Step> {
    use Durability::{Buffered, Deferred, Sync};
    use Step::*;
    #[rustfmt::skip]
    let landmarks = [
        Open(Sync), Create("a"), Create("b"), Checkpoint, TakeSnapshot, CommitLarge(Sync, 5000),
        Clear("a"), Evict, ReadSnapshot, Backup("/backups/1"), BackupIncremental, Create("c"), Flush,
        Migrate("b", "c"), Refresh, Drop("a"), MergeFiles, Close,
        // These values overfill a segment, so the log rotates unasked.
        Open(Buffered), Follow, Create("a"), CommitLarge(Buffered, 33 << 10), BackupIncremental, Drop("c"),
        Compact, Migrate("b", "a"), Rename("b", "d"), Clear("d"), Follow,
        CommitLarge(Sync, 33 << 10), BackupIncremental, Refresh, Backup("/backups/2"), Follow, Close,
        Open(Deferred), Create("c"), Commit(Deferred), Commit(Deferred), Flush, Commit(Deferred),
        Evict, CommitLarge(Deferred, 33 << 10), Drop("a"), Rename("d", "a"), Clear("c"),
        Follow, Commit(Deferred), Close,
    ];
    let (mut rng, mut steps) = (Rng::with_seed(seed), Vec::new());
    for landmark in landmarks {
        steps.push(landmark);
        if !matches!(landmark, Open(Sync) | Close | Follow | Refresh) {
            let commit = |rng: &mut Rng| Commit([Sync, Buffered, Deferred][rng.usize(..3)]);
            steps.extend((0..rng.usize(1..4)).map(|_| commit(&mut rng)));
        }
    }
    steps
}

/// What the database may hold after a crash at some moment.
#[derive(Clone)]
pub struct Promises {
    /// The contents after each change that was attempted, and not surely refused.
    history: Vec<Arc<Contents>>,
    acknowledged: usize,
    written: usize,
    durable: usize,
    pub backups: Vec<Backup>,
    /// What the incremental backup has held at the end of each run that was begun. `None` is none.
    pub increments: Vec<Option<Arc<Contents>>>,
    /// A consumer's state, from which the stream must always resume.
    pub mirror: Option<Mirror>,
}

#[derive(Clone)]
pub struct Backup {
    pub dir: &'static str,
    pub contents: Arc<Contents>,
    pub is_finished: bool,
}

impl Promises {
    pub fn acknowledged(&self) -> &Contents {
        &self.history[self.acknowledged]
    }

    pub fn after_kill(&self) -> &[Arc<Contents>] {
        &self.history[self.written..]
    }

    pub fn after_power_cut(&self) -> &[Arc<Contents>] {
        &self.history[self.durable..]
    }
}

pub struct Workload {
    fs: SimFileSystem,
    rng: Rng,
    /// Every other commit is a task's.
    apis: Cycle<array::IntoIter<Api, 2>>,
    pub db: Option<Db>,
    table_durability: Durability,
    has_failed_to_close: bool,
    reader: Option<Db>,
    snapshot: Option<(Transaction, Contents)>,
    pub promises: Arc<Mutex<Promises>>,
}

impl Workload {
    pub fn new(fs: &SimFileSystem, seed: u64) -> Self {
        let history = vec![Arc::default()];
        let promises = Promises {
            history,
            acknowledged: 0,
            written: 0,
            durable: 0,
            backups: Vec::new(),
            increments: vec![None],
            mirror: None,
        };
        Self {
            fs: fs.clone(),
            rng: Rng::with_seed(seed),
            apis: [Api::Blocking, Api::Async].into_iter().cycle(),
            db: None,
            table_durability: Durability::Sync,
            has_failed_to_close: false,
            reader: None,
            snapshot: None,
            promises: Arc::new(Mutex::new(promises)),
        }
    }

    pub fn promises(&self) -> Promises {
        self.promises.lock().unwrap().clone()
    }

    pub fn run(&mut self, step: Step) -> Result<()> {
        if let Step::Open(durability) = step {
            self.table_durability = durability;
            let is_sync = durability == Durability::Sync;
            let compression = if is_sync { Compression::None } else { Compression::Lz4 };
            let builder = manual(&self.fs).durability(durability).compression(compression);
            let builder = builder.retain_changes(if is_sync { 0 } else { RETAINED_BYTES });
            let db = self.db.insert(builder.open(DIR)?).clone();
            let (found, promises) = (contents(&db)?, &mut *self.promises.lock().unwrap());
            // A `close` that failed has said that it could not write the last deferred commits.
            if std::mem::take(&mut self.has_failed_to_close) {
                let kept = promises.after_kill().iter().rposition(|it| **it == found);
                promises.acknowledged = promises.written + kept.expect("reopening lost rows");
                promises.history.truncate(promises.acknowledged + 1);
            }
            assert!(found == *promises.acknowledged(), "reopening changed rows");
            return Ok(());
        }
        let db = self.db.clone().unwrap();
        let mut next = self.promises().acknowledged().clone();
        match step {
            Step::Open(_) => unreachable!(),
            Step::Create(name) => {
                next.insert(name.into(), Default::default());
                self.change(next, self.table_durability, || db.table(name).map(drop))
            }
            Step::Drop(name) => {
                next.remove(name);
                self.change(next, self.table_durability, || db.drop_table(name).map(drop))
            }
            Step::Migrate(from, to) => {
                let rows = next.remove(from).unwrap();
                next.get_mut(to).unwrap().extend(rows.clone());
                next.insert(from.into(), rows.clone().into_iter().step_by(2).collect());
                let migrate = |_: &Transaction| {
                    db.table(from)?.put("written", "and dropped")?;
                    db.drop_table(from)?;
                    let (new, other) = (db.table(from)?, db.table(to)?);
                    rows.iter().step_by(2).try_for_each(|(key, value)| new.put(key, value))?;
                    rows.iter().try_for_each(|(key, value)| other.put(key, value))
                };
                self.change(next, self.table_durability, || db.transaction(migrate))
            }
            Step::Clear(name) => {
                next.insert(name.into(), [("written".into(), "after".into())].into());
                let (table, change) = (db.table(name)?, self.table_durability);
                let clear = |_: &Transaction| {
                    table.put("gone", "")?;
                    table.clear()?;
                    table.put("written", "after")
                };
                self.change(next, change, || db.transaction(clear))
            }
            Step::Rename(from, to) => {
                let rows = next.remove(from).unwrap();
                next.insert(to.into(), rows);
                self.change(next, self.table_durability, || db.rename_table(from, to))
            }
            Step::Commit(_) if next.is_empty() => Ok(()),
            Step::Commit(durability) => self.commit(&db, next, durability, 20),
            Step::CommitLarge(durability, bytes) => self.commit(&db, next, durability, bytes),
            Step::Flush => db.flush().map(|()| self.note_all_durable()),
            Step::Checkpoint => db.checkpoint().map(|()| self.note_all_durable()),
            Step::MergeFiles => db.merge_files(),
            Step::Compact => db.compact().map(|()| self.note_all_durable()),
            Step::Evict => db.evict_all(),
            Step::Backup(dir) => {
                let backup = Backup { dir, contents: Arc::new(next), is_finished: false };
                self.promises.lock().unwrap().backups.push(backup);
                db.backup(dir)?;
                self.promises.lock().unwrap().backups.last_mut().unwrap().is_finished = true;
                Ok(())
            }
            Step::BackupIncremental => {
                let next = Some(Arc::new(next));
                self.promises.lock().unwrap().increments.push(next.clone());
                db.backup_incremental(INCREMENTS).map(|_| self.note_all_durable())?;
                self.promises.lock().unwrap().increments = vec![next];
                Ok(())
            }
            Step::Follow => {
                // A sync in the background would make the calls differ from run to run.
                db.flush().map(|()| self.note_all_durable())?;
                let mut mirror = self.promises().mirror.map_or_else(|| Mirror::of(&db), Ok)?;
                mirror.catch_up(&db)?;
                assert!(mirror.contents == next, "the mirror differs");
                self.promises.lock().unwrap().mirror = Some(mirror);
                Ok(())
            }
            Step::Refresh => {
                db.flush().map(|()| self.note_all_durable())?;
                let open = || manual(&self.fs).live_reader().open(DIR);
                let reader = self.reader.insert(self.reader.clone().map_or_else(open, Ok)?);
                reader.refresh()?;
                contents(reader).map(|seen| assert!(seen == next, "the live reader differs"))
            }
            Step::TakeSnapshot => {
                self.snapshot = Some((snapshot(&db), next));
                Ok(())
            }
            Step::ReadSnapshot => {
                let (tx, expected) = self.snapshot.take().unwrap();
                contents_in(&db, &tx).map(|seen| assert!(seen == expected, "a snapshot changed"))
            }
            Step::Close => {
                let closed = self.db.take().unwrap().close();
                self.has_failed_to_close = closed.is_err();
                closed.map(|()| self.note_all_durable())
            }
        }
    }

    fn commit(
        &mut self,
        db: &Db,
        mut next: Contents,
        durability: Durability,
        last_value_bytes: usize,
    ) -> Result<()> {
        let (options, rng) = (TxOptions::new().durability(durability), &mut self.rng);
        let tx = self.apis.next().unwrap().begin(db, options, None)?;
        for (name, rows) in &mut next {
            let table = db.table(name)?;
            for _ in 0..rng.usize(1..4) {
                let key = Bytes::from(format!("common-key-{}", rng.u8(..8)));
                if rng.u8(..3) == 0 {
                    assert_eq!(tx.delete(&table, &key)?, rows.remove(&key).is_some());
                } else {
                    let value = Bytes::from(noise(rng.u64(..), rng.usize(..50)).repeat(4));
                    tx.put(&table, &key, &value)?;
                    rows.insert(key, value);
                }
            }
        }
        let mut last = next.last_entry().unwrap();
        let (key, value) = (format!("last-{}", rng.u8(..2)), noise(rng.u64(..), last_value_bytes));
        tx.put(&db.table(last.key())?, &key, &value)?;
        last.get_mut().insert(key.into(), value);
        self.change(next, durability, || tx.commit())
    }

    fn change(
        &self,
        next: Contents,
        durability: Durability,
        make: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.promises.lock().unwrap().history.push(Arc::new(next));
        let outcome = make();
        let promises = &mut *self.promises.lock().unwrap();
        match outcome.as_ref().map_err(|error| error.kind()) {
            Ok(()) => {
                promises.acknowledged += 1;
                let last = promises.history.len() - 1;
                assert_eq!(promises.acknowledged, last, "writes went on after an unknown outcome");
                if durability != Durability::Deferred {
                    promises.written = last;
                }
                if durability == Durability::Sync {
                    promises.durable = last;
                }
            }
            Err(ErrorKind::OutcomeUnknown) => {}
            Err(_) => drop(promises.history.pop()),
        }
        outcome
    }

    fn note_all_durable(&self) {
        let promises = &mut *self.promises.lock().unwrap();
        (promises.written, promises.durable) = (promises.acknowledged, promises.acknowledged);
    }
}
