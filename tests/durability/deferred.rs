//! Deferred commits return before they are written, and reach the disk with no further call.

use pentimento::testing::{CallKind, Fault, SimFileSystem};
use pentimento::{Db, DbBuilder, Durability, ErrorKind};

use crate::support::*;

/// A database in which a first commit has set room aside for the next.
fn deferring(builder: DbBuilder) -> Db {
    let db = builder.memory_budget(64 << 20).durability(Durability::Deferred).open(DIR).unwrap();
    db.table("t").unwrap();
    db
}

fn commit_numbered(db: &Db, count: usize) {
    numbered(count).iter().for_each(|key| put(db, key, "value").unwrap());
}

#[test]
fn a_deferred_commit_is_seen_at_once_and_makes_no_call() {
    let fs = SimFileSystem::new(seed());
    let db = deferring(manual(&fs));
    let calls = fs.calls();
    commit_numbered(&db, 100);
    assert_eq!((fs.calls(), keys(&db)), (calls, numbered(100)));
}

#[test]
fn deferred_commits_reach_the_disk_unasked_again_and_again() {
    let fs = SimFileSystem::new(seed());
    let db = deferring(threaded(&fs));
    db.flush().unwrap();
    for count in [3, 6] {
        commit_numbered(&db, count);
        wait_until(|| keys(&open(&lose_unsynced(&fs))) == numbered(count));
    }
}

#[test]
fn a_flush_a_close_and_a_synced_commit_each_put_the_earlier_commits_on_disk() {
    let ends: [fn(Db); 3] = [
        |db| db.flush().unwrap(),
        |db| db.close().unwrap(),
        |db| {
            let synced = pentimento::TxOptions::new().durability(Durability::Sync);
            write(&db, synced, "00000", Some(b"synced")).unwrap();
        },
    ];
    for (index, end) in ends.into_iter().enumerate() {
        let fs = SimFileSystem::new(seed());
        let db = deferring(manual(&fs));
        commit_numbered(&db, 5);
        end(db.clone());
        assert_eq!(keys(&open(&lose_unsynced(&fs))), numbered(5), "way {index}");
    }
}

#[test]
fn what_waits_to_be_written_is_bounded() {
    let fs = SimFileSystem::new(seed());
    let db = deferring(manual(&fs));
    numbered(2000).iter().for_each(|key| put(&db, key, [7; 500]).unwrap());
    let survivors = keys(&open(&fs.copy()));
    assert!(survivors.len() >= 2000 - (128 << 10) / 500, "{}", survivors.len());
    assert_eq!(survivors, numbered(survivors.len()));
}

#[test]
fn a_full_disk_refuses_a_deferred_commit_and_loses_none_that_succeeded() {
    let fs = SimFileSystem::new(seed());
    let db = deferring(manual(&fs));
    fs.fail_from(fs.calls(), Fault::NoSpace);
    let all = numbered(10_000);
    let stored = all.iter().take_while(|key| put(&db, key, "value").is_ok()).count();
    assert!((100..all.len()).contains(&stored), "{stored}");
    fs.heal();
    put(&db, &all[stored], "value").unwrap();
    db.flush().unwrap();
    assert_eq!(keys(&open(&lose_unsynced(&fs))), numbered(stored + 1));
}

#[test]
fn a_flush_that_has_no_room_for_the_last_commits_says_so_and_syncs_the_others() {
    let fs = SimFileSystem::new(seed());
    let db = deferring(manual(&fs));
    put_buffered(&db, "written", "").unwrap();
    put(&db, "held", "").unwrap();
    fs.fail_from(fs.calls(), Fault::NoSpace);
    fails(db.flush(), ErrorKind::Io);
    assert!(get(&open(&lose_unsynced(&fs)), "written").is_some());
    fs.heal();
    db.flush().unwrap();
    assert_eq!(keys(&open(&lose_unsynced(&fs))), ["held", "written"]);
}

#[test]
fn a_failed_background_write_is_reported_and_stops_writes() {
    let fs = SimFileSystem::new(seed());
    let db = deferring(threaded(&fs));
    let _outage = Outage::of(&fs, |call| call.kind == CallKind::Sync && is_log(call.path));
    // An earlier sync may still be due, and fail first.
    let _ = put(&db, "key", "value");
    wait_until(|| db.stats().background_error().is_some());
    fails(put(&db, "late", "value"), ErrorKind::Io);
    fails(db.close(), ErrorKind::Io);
}
