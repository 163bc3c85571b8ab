//! Databases on the simulated file system that retain their changes, and ways to look at those.

use std::time::Duration;

use pentimento::testing::{self, RestorePoint, SimFileSystem};
use pentimento::tools::Progress;
use pentimento::{Change, Changes, Db, DbBuilder, Durability, Position, Result, Table};

use crate::common::PATIENCE;
pub use crate::common::mirror::{Contents, Mirror, contents_in};

pub const DIR: &str = "/db";
pub const BACKUP: &str = "/backup";

/// With log segments of 32 KiB, and no threads.
pub fn builder(fs: &SimFileSystem) -> DbBuilder {
    Db::builder().file_system(fs.shared()).memory_budget(512 << 10).manual_maintenance()
}

pub fn retaining(fs: &SimFileSystem) -> DbBuilder {
    builder(fs).retain_changes(1 << 30)
}

/// A new database with the table "t".
pub fn create(adjust: fn(&SimFileSystem) -> DbBuilder) -> (SimFileSystem, Db, Table) {
    let fs = SimFileSystem::new(1);
    let db = adjust(&fs).open(DIR).unwrap();
    let table = db.table("t").unwrap();
    (fs, db, table)
}

pub fn buffered(fs: &SimFileSystem) -> DbBuilder {
    retaining(fs).durability(Durability::Buffered)
}

pub fn live(fs: &SimFileSystem) -> Db {
    builder(fs).live_reader().open(DIR).unwrap()
}

pub fn contents(db: &Db) -> Contents {
    Mirror::of(db).unwrap().contents
}

/// Commits a row of a kilobyte for each number.
pub fn fill(table: &Table, numbers: std::ops::Range<u32>) {
    numbers.for_each(|it| table.put(it.to_be_bytes(), it.to_be_bytes().repeat(250)).unwrap());
}

/// As [`fill`], in one commit.
pub fn fill_at_once(db: &Db, table: &Table, numbers: std::ops::Range<u32>) {
    let body = |_: &_| {
        fill(table, numbers.clone());
        Result::<()>::Ok(())
    };
    db.transaction(body).unwrap();
}

/// The next commit, as a line of text.
#[track_caller]
pub fn next(changes: &mut Changes) -> String {
    let show = |change: &Change| {
        let parts = [change.table().as_bytes(), change.key(), change.value().unwrap_or_default()];
        let parts = parts.iter().filter(|it| !it.is_empty()).map(|it| String::from_utf8_lossy(it));
        format!("{:?} {}", change.kind(), Vec::from_iter(parts).join(" "))
    };
    let commit = changes.next_timeout(PATIENCE).unwrap().expect("there is another commit");
    Vec::from_iter(commit.changes().iter().map(show)).join(", ")
}

#[track_caller]
pub fn assert_idle(changes: &mut Changes) {
    assert_eq!(changes.next_timeout(Duration::ZERO).unwrap(), None);
}

pub fn restore_into(fs: &SimFileSystem, dest: &str, point: RestorePoint) -> Result<Position> {
    testing::restore(fs.shared(), BACKUP.as_ref(), dest.as_ref(), point, &Progress::default())
}

/// What a restore makes, on a copy of the file system.
pub fn restored(fs: &SimFileSystem, point: RestorePoint) -> Result<Mirror> {
    let fs = fs.copy();
    let position = restore_into(&fs, "/restored", point)?;
    let found = Mirror::of(&builder(&fs.power_cut()).open("/restored").unwrap()).unwrap();
    assert_eq!(found.position, position);
    Ok(found)
}

/// The size of the files under `dir` whose names end so.
pub fn bytes_in(fs: &SimFileSystem, dir: &str, ending: &str) -> usize {
    let files = fs.files().into_iter().filter(|(path, _)| path.starts_with(dir));
    files.filter(|(path, _)| path.to_str().unwrap().ends_with(ending)).map(|it| it.1.len()).sum()
}
