//! Online backups. `sweeps` interrupts them at every call.

use std::path::Path;
use std::thread;

use pentimento::testing::{CallKind, SimFileSystem};
use pentimento::{Db, ErrorKind};

use crate::support::*;

#[test]
fn a_backup_under_writes_is_a_prefix_with_every_earlier_commit() {
    let fs = SimFileSystem::new(seed());
    let (db, all) = (threaded(&fs).open(DIR).unwrap(), numbered(1500));
    db.table("t").unwrap();
    let (committed, heard) = std::sync::mpsc::sync_channel(100);
    thread::scope(|scope| {
        let (db, all) = (&db, &all);
        scope.spawn(move || {
            for (index, key) in all.iter().enumerate() {
                put_buffered(db, key, noise(0, 300)).unwrap();
                committed.send(index + 1).unwrap();
            }
        });
        for rows in heard.into_iter().step_by(300) {
            let dir = format!("/backups/{rows}");
            db.backup(&dir).unwrap();
            let found = keys(&manual(&lose_unsynced(&fs)).open(dir).unwrap());
            assert!(found.len() >= rows && all.starts_with(&found), "{} of {rows}", found.len());
        }
    });
}

#[test]
fn a_slow_backup_holds_up_no_commit_or_compaction_and_outlives_the_files_it_copies() {
    let (fs, db) = create();
    for key in ["a", "b"] {
        put(&db, key, "v").and_then(|()| db.checkpoint()).unwrap();
    }
    let (table, uncommitted) = (db.table("t").unwrap(), db.begin().unwrap());
    uncommitted.put(&table, "uncommitted", "v").unwrap();
    thread::scope(|scope| {
        let held_calls =
            HeldCalls::at(&fs, |call| call.path.starts_with("/backup") && is_data(call.path));
        scope.spawn(|| db.backup("/backup").unwrap());
        held_calls.wait_until_reached();
        delete(&db, "a").and_then(|()| db.checkpoint()).and_then(|()| db.merge_files()).unwrap();
    });
    let copy = manual(&fs).open("/backup").unwrap();
    put(&copy, "c", "only in the copy").unwrap();
    assert_eq!(keys(&copy), ["a", "b", "c"]);
    assert_eq!(keys(&db), ["b"]);
}

#[test]
fn a_directory_that_is_not_empty_is_refused_and_left_alone() {
    let (fs, db) = create();
    put(&db, "k", "v").and_then(|()| db.backup("/backup")).unwrap();
    let before = fs.files();
    for dir in ["/backup", "/data", DIR, "/backup/MANIFEST"] {
        assert!(names(&fails(db.backup(dir), ErrorKind::InvalidArgument), Path::new(dir)));
    }
    assert!(fs.files() == before);
    fails(Db::in_memory().backup("/elsewhere"), ErrorKind::InvalidArgument);
}

#[test]
fn a_failed_backup_never_opens_and_does_the_database_no_harm() {
    let (fs, db) = create();
    put(&db, "k", "v").unwrap();
    let outage =
        Outage::of(&fs, |call| call.kind == CallKind::Write && call.path.starts_with("/failed"));
    fails(db.backup("/failed"), ErrorKind::Io);
    drop(outage);
    fails(manual(&fs).open("/failed"), ErrorKind::Corruption);
    put(&db, "later", "v").and_then(|()| db.backup("/good")).unwrap();
    assert_eq!(keys(&manual(&fs).open("/good").unwrap()), ["k", "later"]);
}
