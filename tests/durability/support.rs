//! Databases on the simulated file system, their contents as maps, and ways to hold up the disk.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Condvar, Mutex};

use pentimento::testing::{Call, Fault, SimFileSystem};
use pentimento::{
    Bytes, Db, DbBuilder, Durability, Error, ErrorKind, Isolation, Result, Transaction, TxOptions,
};

use crate::basics::eventually;
pub use crate::basics::{fails, seed};
pub use crate::mirror::{Contents, Rows, contents_in};

pub const DIR: &str = "/data/db";
/// Gives log segments of 32 KiB.
pub const SMALL_BUDGET: usize = 512 << 10;

/// With background threads.
pub fn threaded(fs: &SimFileSystem) -> DbBuilder {
    Db::builder().file_system(fs.shared()).memory_budget(SMALL_BUDGET).streamed_commit_bytes(700)
}

/// With no background threads.
pub fn manual(fs: &SimFileSystem) -> DbBuilder {
    threaded(fs).manual_maintenance()
}

#[track_caller]
pub fn open(fs: &SimFileSystem) -> Db {
    manual(fs).open(DIR).unwrap()
}

pub fn create() -> (SimFileSystem, Db) {
    let fs = SimFileSystem::new(seed());
    let db = open(&fs);
    db.table("t").unwrap();
    (fs, db)
}

pub fn snapshot(db: &Db) -> Transaction {
    db.begin_with(TxOptions::new().isolation(Isolation::Snapshot).read_only()).unwrap()
}

/// Commits one write to the table "t". `None` deletes.
pub fn write(db: &Db, options: TxOptions, key: &str, value: Option<&[u8]>) -> Result<()> {
    let (table, tx) = (db.table("t")?, db.begin_with(options)?);
    match value {
        Some(value) => tx.put(&table, key, value)?,
        None => drop(tx.delete(&table, key)?),
    }
    tx.commit()
}

pub fn put(db: &Db, key: &str, value: impl AsRef<[u8]>) -> Result<()> {
    write(db, TxOptions::new(), key, Some(value.as_ref()))
}

pub fn put_buffered(db: &Db, key: &str, value: impl AsRef<[u8]>) -> Result<()> {
    write(db, TxOptions::new().durability(Durability::Buffered), key, Some(value.as_ref()))
}

pub fn delete(db: &Db, key: &str) -> Result<()> {
    write(db, TxOptions::new(), key, None)
}

#[track_caller]
pub fn get(db: &Db, key: &str) -> Option<Bytes> {
    snapshot(db).get(&db.table("t").unwrap(), key).unwrap()
}

/// The keys of the table "t".
#[track_caller]
pub fn keys(db: &Db) -> Vec<String> {
    let rows = contents(db).unwrap().remove("t").unwrap();
    rows.into_keys().map(|key| String::from_utf8(key.into()).unwrap()).collect()
}

pub fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{number:05}")).collect()
}

pub fn contents(db: &Db) -> Result<Contents> {
    contents_in(db, &snapshot(db))
}

/// Bytes that do not compress, and differ from seed to seed.
pub fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

pub fn names(error: &Error, path: &Path) -> bool {
    error.to_string().contains(path.file_name().unwrap().to_str().unwrap())
}

/// Opening, for writing or for reading, fails, names the file, and changes nothing.
#[track_caller]
pub fn assert_open_refused(fs: &SimFileSystem, kind: ErrorKind, path: &Path) {
    let before = fs.files();
    for builder in [manual(fs), manual(fs).read_only()] {
        let error = fails(builder.open(DIR), kind);
        assert!(names(&error, path), "{path:?} is not named in: {error}");
        assert!(fs.files() == before, "files were changed before: {error}");
    }
}

pub fn is_log(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "log")
}

pub fn is_data(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "data")
}

pub fn reserve_path() -> PathBuf {
    Path::new(DIR).join("pentimento.reserve")
}

/// Oldest first.
pub fn paths(fs: &SimFileSystem, chosen: fn(&Path) -> bool) -> Vec<PathBuf> {
    fs.files().into_keys().filter(|path| chosen(path)).collect()
}

/// A power cut that leaves nothing but what was synced.
pub fn lose_unsynced(fs: &SimFileSystem) -> SimFileSystem {
    fs.copy().power_cut_keeping(|_| false)
}

/// Runs `work`, and returns the file system as it stood before each call that changes it, and at
/// the end. The other calls leave nothing new to crash in. `label` is asked at each of those
/// moments.
pub fn moments<T: Send + 'static>(
    fs: &SimFileSystem,
    label: impl Fn() -> T + Send + Sync + 'static,
    work: impl FnOnce(),
) -> Vec<(SimFileSystem, T)> {
    let moments = Arc::new(Mutex::new(Vec::new()));
    let (watched, noted) = (fs.clone(), moments.clone());
    let note = Arc::new(move || noted.lock().unwrap().push((watched.copy(), label())));
    let note_in_hook = note.clone();
    fs.before_call(move |call| {
        if call.kind.writes() {
            note_in_hook();
        }
    });
    work();
    fs.before_call(|_| ());
    note();
    std::mem::take(&mut *moments.lock().unwrap())
}

#[track_caller]
pub fn wait_until(condition: impl FnMut() -> bool) {
    eventually("the condition holds", condition);
}

/// Fails the chosen calls until dropped.
pub struct Outage(SimFileSystem);

impl Outage {
    pub fn of(fs: &SimFileSystem, chosen: impl Fn(&Call) -> bool + Send + Sync + 'static) -> Self {
        let failing = fs.clone();
        fs.before_call(move |call| {
            if chosen(call) {
                failing.fail_at(call.index, Fault::Io);
            }
        });
        Self(fs.clone())
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        self.0.before_call(|_| ());
    }
}

/// Holds up the chosen calls until dropped.
pub struct HeldCalls(Arc<HeldState>);

#[derive(Default)]
struct HeldState {
    reached: AtomicBool,
    is_open: Mutex<bool>,
    opened: Condvar,
}

impl HeldCalls {
    pub fn at(fs: &SimFileSystem, chosen: impl Fn(&Call) -> bool + Send + Sync + 'static) -> Self {
        let held_calls = Arc::<HeldState>::default();
        let state = held_calls.clone();
        fs.before_call(move |call| {
            if chosen(call) {
                state.reached.store(true, SeqCst);
                drop(state.opened.wait_while(state.is_open.lock().unwrap(), |is_open| !*is_open));
            }
        });
        Self(held_calls)
    }

    #[track_caller]
    pub fn wait_until_reached(&self) {
        wait_until(|| self.0.reached.load(SeqCst));
    }
}

impl Drop for HeldCalls {
    fn drop(&mut self) {
        *self.0.is_open.lock().unwrap() = true;
        self.0.opened.notify_all();
    }
}
