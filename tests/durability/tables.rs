//! Creating and dropping tables.

use pentimento::ErrorKind;
use pentimento::testing::{CallKind, PausePoint, SimFileSystem, pause_at};

use crate::support::*;

#[test]
fn changes_to_tables_are_immediate_and_outside_any_transaction() {
    let (fs, db) = create();
    let tx = db.begin().unwrap();
    tx.put(&db.table("new").unwrap(), "k", "v").unwrap();
    assert!(db.drop_table("t").unwrap() && !db.drop_table("t").unwrap());
    tx.rollback();
    for db in [db, open(&lose_unsynced(&fs))] {
        assert_eq!(contents(&db).unwrap(), [("new".into(), Rows::new())].into());
    }
}

#[test]
fn old_handles_and_commits_get_table_dropped_even_when_the_name_returns() {
    let (fs, db) = create();
    put(&db, "old", "v").and_then(|()| db.evict_all()).unwrap();
    let (old, other, tx) =
        (db.table("t").unwrap(), db.table("other").unwrap(), db.begin().unwrap());
    tx.put(&old, "k", "v").and_then(|()| tx.put(&other, "k", "v")).unwrap();
    db.drop_table("t").unwrap();
    put(&db, "new", "v").unwrap();

    fails(snapshot(&db).get(&old, "new"), ErrorKind::TableDropped);
    fails(snapshot(&db).iter(&old).next().unwrap(), ErrorKind::TableDropped);
    fails(db.begin().unwrap().put(&old, "new", "v"), ErrorKind::TableDropped);
    fails(tx.commit(), ErrorKind::TableDropped);
    for db in [db, open(&fs.copy())] {
        assert_eq!(keys(&db), ["new"]);
        assert!(contents(&db).unwrap()["other"].is_empty());
    }
}

#[test]
fn a_table_dropped_under_a_cold_read_is_not_taken_for_empty() {
    let (_fs, db) = create();
    put(&db, "k", "v").and_then(|()| db.evict_all()).unwrap();
    let (table, dropper) = (db.table("t").unwrap(), db.clone());
    pause_at(PausePoint::ColdRowRead, move || {
        dropper.drop_table("t").and_then(|_| dropper.checkpoint()).unwrap();
        dropper.collect_garbage();
    });
    fails(snapshot(&db).get(&table, "k"), ErrorKind::TableDropped);
    db.collect_garbage();
    assert_eq!(db.stats().records(), 0);
}

#[test]
fn dropping_a_table_gives_its_disk_and_memory_back_unasked() {
    let fs = SimFileSystem::new(seed());
    let db = threaded(&fs).memory_budget(16 << 20).open(DIR).unwrap();
    let disk_bytes = || fs.files().values().map(Vec::len).sum::<usize>();
    // The handle lives on, and the table shares its files with one that stays.
    let (large, tx) = (db.table("large").unwrap(), db.begin().unwrap());
    put(&db, "kept", "v").unwrap();
    numbered(1500).iter().for_each(|key| tx.put(&large, key, noise(0, 1000)).unwrap());
    tx.commit().and_then(|()| db.checkpoint()).unwrap();
    assert!(disk_bytes() > 1_500_000 && db.stats().memory_bytes() > 1_500_000);

    db.drop_table("large").unwrap();
    wait_until(|| db.stats().memory_bytes() < 100_000 && db.stats().records() <= 1);
    wait_until(|| db.stats().data_bytes() < 100_000 && disk_bytes() < 100_000);
    assert_eq!(keys(&db), ["kept"]);
}

#[test]
fn a_table_asked_for_during_its_drop_is_a_new_one() {
    let (fs, db) = create();
    let old = db.table("t").unwrap();
    std::thread::scope(|scope| {
        let syncs = HeldCalls::at(&fs, |call| call.kind == CallKind::Sync);
        scope.spawn(|| db.drop_table("t").unwrap());
        syncs.wait_until_reached();
        fails(old.get("k"), ErrorKind::TableDropped);
        // The call below may wait for the drop, so another thread lets that finish.
        scope.spawn(|| drop(syncs));
        db.table("t").unwrap().put("k", "v").unwrap();
    });
    assert_eq!(keys(&db), ["k"]);
}
