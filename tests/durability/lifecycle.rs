//! Opening and closing: who may have a directory, and what is left of a closed database.

use std::path::Path;
use std::{fs, thread};

use pentimento::testing::SimFileSystem;
use pentimento::{Db, ErrorKind, Table, Transaction};

use crate::support::*;

#[test]
fn a_transaction_that_outlives_every_handle_gets_closed() {
    fn begin(fs: &SimFileSystem) -> Transaction {
        let db = threaded(fs).open(DIR).unwrap();
        let tx = db.begin().unwrap();
        tx.put(&db.table("t").unwrap(), "k", "v").unwrap();
        tx
    }
    let fs = SimFileSystem::new(seed());
    let tx = begin(&fs);
    let reopened = open(&fs);
    fails(tx.commit(), ErrorKind::Closed);
    assert!(keys(&reopened).is_empty());
}

#[test]
fn a_table_keeps_its_database_open_and_the_last_handle_closes_it() {
    fn begin(fs: &SimFileSystem) -> (Table, Transaction) {
        let db = threaded(fs).durability(pentimento::Durability::Buffered).open(DIR).unwrap();
        (db.table("t").unwrap(), db.begin().unwrap())
    }
    let fs = SimFileSystem::new(seed());
    let (table, tx) = begin(&fs);
    tx.put(&table, "k", "v").and_then(|()| tx.commit()).unwrap();
    fails(manual(&fs).open(DIR), ErrorKind::AlreadyOpen);
    drop(table);
    assert_eq!(keys(&open(&lose_unsynced(&fs))), ["k"]);
    assert_eq!(keys(&open(&fs)), ["k"]);
}

#[test]
fn after_close_waiters_and_later_calls_get_closed_and_the_directory_is_free() {
    let (fs, db) = create();
    put(&db, "a", "v").and_then(|()| put(&db, "b", "v")).unwrap();
    let (table, holder, reader) = (db.table("t").unwrap(), db.begin().unwrap(), snapshot(&db));
    holder.put(&table, "k", "never committed").unwrap();
    let mut scan = reader.iter(&table);
    scan.next().unwrap().unwrap();
    thread::scope(|scope| {
        let waiter = scope.spawn(|| put(&db, "k", "waiting"));
        wait_until(|| !db.lock_waits().is_empty());
        db.clone().close().unwrap();
        fails(waiter.join().unwrap(), ErrorKind::Closed);
    });
    let outcomes = [
        scan.next().unwrap().map(drop),
        reader.get(&table, "a").map(drop),
        holder.put(&table, "other", "v"),
        holder.commit(),
        db.begin().map(drop),
        db.table("t").map(drop),
        db.open_table("t").map(drop),
        db.table_names().map(drop),
        db.drop_table("t").map(drop),
        db.flush(),
        db.checkpoint(),
        db.backup("/backup"),
    ];
    outcomes.into_iter().for_each(|outcome| drop(fails(outcome, ErrorKind::Closed)));
    assert_eq!(keys(&open(&fs)), ["a", "b"]);
}

#[test]
fn a_close_that_fails_still_frees_the_directory() {
    let (fs, db) = create();
    put(&db, "k", "v").unwrap();
    let outage = Outage::of(&fs, |_| true);
    fails(db.clone().close(), ErrorKind::Io);
    drop(outage);
    assert_eq!(keys(&open(&fs)), ["k"]);
}

fn files_in(dir: &Path) -> Vec<(std::path::PathBuf, Vec<u8>)> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect();
    files.sort();
    files
}

#[test]
fn a_second_opener_in_one_process_fails_before_it_changes_a_file() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::builder().manual_maintenance().open(dir.path()).unwrap();
    put(&db, "k", "v").unwrap();
    let before = files_in(dir.path());
    for path in [dir.path(), &dir.path().join(".")] {
        assert!(names(&fails(Db::open(path), ErrorKind::AlreadyOpen), dir.path()));
    }
    assert!(files_in(dir.path()) == before);
    db.close().unwrap();
    assert_eq!(keys(&Db::open(dir.path()).unwrap()), ["k"]);
}

#[test]
fn a_path_that_is_a_file_or_lies_under_one_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("notes.txt");
    fs::write(&file, "mine").unwrap();
    for path in [&file, &file.join("db")] {
        assert!(names(&fails(Db::open(path), ErrorKind::InvalidArgument), path));
    }
    fails(Db::open(""), ErrorKind::InvalidArgument);
    assert_eq!(files_in(dir.path()), [(file, b"mine".to_vec())]);
}

#[test]
fn somebody_elses_folder_is_refused_and_left_alone() {
    let folders: [&[&str]; 4] = [
        &["notes.txt"],
        &["MANIFEST", "setup.py"],
        &["000003.log", "CURRENT", "LOCK", "MANIFEST-000002"],
        &["20240131.log", "20240201.log", "README"],
    ];
    for names in folders {
        let dir = tempfile::tempdir().unwrap();
        names.iter().for_each(|name| fs::write(dir.path().join(name), "theirs").unwrap());
        let before = files_in(dir.path());
        fails(Db::open(dir.path()), ErrorKind::InvalidArgument);
        assert_eq!(files_in(dir.path()), before);
    }
}

#[test]
fn files_that_others_leave_in_a_database_are_kept() {
    let (fs, db) = create();
    let theirs =
        ["notes.txt", "20240131.log", "20240131.data"].map(|name| Path::new(DIR).join(name));
    theirs.iter().for_each(|path| fs.write_file(path, "theirs"));
    put(&db, "k", "v").and_then(|()| db.close()).unwrap();
    let db = open(&fs);
    db.merge_files().unwrap();
    assert_eq!(keys(&db), ["k"]);
    for path in theirs {
        assert_eq!(fs.read_file(&path), Some(b"theirs".into()), "{path:?}");
    }
}
