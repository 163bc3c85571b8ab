//! A disk with no room left: the owner can still open, read, delete and drop, and so get room back.

use std::path::Path;
use std::sync::{Arc, Mutex};

use pentimento::testing::{CallKind, Fault, PausePoint, SimFileSystem, pause_at};
use pentimento::{Db, DbBuilder, Durability, ErrorKind, Result};

use crate::support::*;

const DISK_BYTES: usize = 2 << 20;
const VALUE_BYTES: usize = 2000;

type Builder = fn(&SimFileSystem) -> DbBuilder;

/// With small segments the disk fills with data files, and with large ones with the log.
const BUILDERS: [Builder; 4] = [
    manual,
    threaded,
    |fs| manual(fs).memory_budget(1 << 30),
    |fs| threaded(fs).memory_budget(1 << 30),
];

fn key(row: usize) -> String {
    format!("{row:05}")
}

/// A failure that has lasted for some tries, which background threads have had a say in.
fn keeps_failing(mut attempt: impl FnMut() -> Result<()>) -> bool {
    (0..5).all(|_| attempt().is_err_and(|error| error.kind() == ErrorKind::Io))
}

/// Adds rows to the tables in turn until the disk is full, and says how many.
fn fill(db: &Db, names: &[&str]) -> usize {
    let tables: Vec<_> = names.iter().map(|name| db.table(name).unwrap()).collect();
    let put = |row: usize| tables[row % tables.len()].put(key(row), noise(row as u64, VALUE_BYTES));
    let rows = (0..).find(|&row| keeps_failing(|| put(row))).unwrap();
    assert!((DISK_BYTES / 3..DISK_BYTES).contains(&(rows * VALUE_BYTES)), "{rows} rows fit");
    rows
}

/// The same files after a kill, on a disk with not a block to spare.
fn killed_and_full(fs: &SimFileSystem) -> SimFileSystem {
    let fs = fs.kill();
    fs.set_capacity(fs.used_bytes());
    fs
}

/// Fills a disk with two tables, of which "big" has seven rows in eight, and lets `free` make room.
fn room_comes_back(free: impl Fn(&Db, usize)) {
    for (index, builder) in BUILDERS.iter().enumerate() {
        for reopens in [false, true] {
            println!("builder {index}, reopens: {reopens}");
            let mut fs = SimFileSystem::new(seed()).with_mappings();
            fs.set_capacity(DISK_BYTES);
            let mut db = builder(&fs).durability(Durability::Buffered).open(DIR).unwrap();
            let rows = fill(&db, &["t", "big", "big", "big", "big", "big", "big", "big"]);
            let expected = contents(&db).unwrap();
            assert_eq!(expected["t"].len() + expected["big"].len(), rows);
            if reopens {
                // A kill while the reserve is on loan leaves its room free, and this would take that.
                let mut killed = fs.clone();
                wait_until(|| {
                    killed = fs.copy();
                    killed
                        .read_file(reserve_path())
                        .is_some_and(|reserve| reserve.len() >= 64 << 10)
                });
                fs = killed_and_full(&killed);
                db = builder(&fs).open(DIR).unwrap();
                assert!(contents(&db).unwrap() == expected);
            }

            free(&db, rows);
            let has_threads = index % 2 == 1;
            if !has_threads {
                // A writer then does their work.
                put(&db, "first", "v").unwrap();
            }
            wait_until(|| fs.used_bytes() < DISK_BYTES / 2);
            (0..100).try_for_each(|row| put(&db, &format!("new {row}"), noise(0, 999))).unwrap();
            let after = contents(&db).unwrap();
            assert!(expected["t"].iter().all(|(key, value)| after["t"][key] == value));
            db.flush().unwrap();
            assert!(contents(&open(&fs.power_cut())).unwrap() == after);
        }
    }
}

#[test]
fn dropping_a_table_gets_its_room_back() {
    room_comes_back(|db, _| assert!(db.drop_table("big").unwrap()));
}

#[test]
fn emptying_a_table_by_replacing_it_gets_its_room_back() {
    let replace = |db: &Db| db.transaction(|_| db.drop_table("big").and_then(|_| db.table("big")));
    room_comes_back(|db, _| drop(replace(db).unwrap()));
}

#[test]
fn deleting_rows_gets_their_room_back() {
    room_comes_back(|db, rows| {
        let big = db.table("big").unwrap();
        (0..rows).for_each(|row| assert_eq!(big.delete(key(row)).unwrap(), row % 8 > 0));
    });
}

#[test]
fn making_room_keeps_what_a_snapshot_reads_and_survives_a_power_cut_at_any_call() {
    let fs = SimFileSystem::new(seed());
    fs.set_capacity(DISK_BYTES);
    let db = open(&fs);
    let rows = fill(&db, &["t", "big", "big", "big"]);
    let (table, big) = (db.table("t").unwrap(), db.table("big").unwrap());
    db.transaction(|_| (0..rows).try_for_each(|row| big.delete(key(row)).map(drop))).unwrap();
    let (reader, before) = (snapshot(&db), contents(&db).unwrap());
    let mut expected = before.clone();
    expected.get_mut("t").unwrap().remove(key(0).as_bytes());
    let make_room = || {
        table.delete(key(0)).and_then(|_| db.checkpoint()).and_then(|()| db.merge_files()).unwrap();
    };
    let moments = moments(&fs, || (), make_room);
    assert!(moments.len() > 50 && fs.used_bytes() < DISK_BYTES / 2);
    for (fs, ()) in moments {
        let found = contents(&open(&fs.power_cut())).unwrap();
        assert!(found == before || found == expected);
    }
    db.evict_all().unwrap();
    assert!(contents_in(&db, &reader).unwrap() == before && contents(&db).unwrap() == expected);
}

#[test]
fn a_delete_that_was_admitted_just_before_the_reserve_is_lent_still_finds_room() {
    let fs = SimFileSystem::new(seed());
    fs.set_capacity(DISK_BYTES);
    let db = manual(&fs).durability(Durability::Buffered).open(DIR).unwrap();
    let long_key = "k".repeat(5000);
    put(&db, &long_key, "").unwrap();
    let rows = fill(&db, &["t", "big", "big", "big"]);
    let (table, big) = (db.table("t").unwrap(), db.table("big").unwrap());

    let (checkpointer, lent) = (Arc::new(Mutex::new(None)), Arc::new(Mutex::new(None)));
    let (theirs, watched, thread, held) =
        (db.clone(), fs.clone(), checkpointer.clone(), lent.clone());
    let tx = db.begin().unwrap();
    tx.delete(&table, &long_key).unwrap();
    pause_at(PausePoint::CommitStarted, move || {
        let delete_all = move || {
            theirs.transaction(|_| (0..rows).try_for_each(|row| big.delete(key(row)).map(drop)))?;
            theirs.checkpoint()
        };
        let reserve = watched.clone();
        let is_lent = move || reserve.read_file(reserve_path()).unwrap().len() <= 16 << 10;
        let held_calls = HeldCalls::at(&watched, move |call| {
            call.kind == CallKind::Create && is_data(call.path) && is_lent()
        });
        *thread.lock().unwrap() = Some(std::thread::spawn(delete_all));
        held_calls.wait_until_reached();
        // The rewrite has filled all the room that it was lent.
        watched.set_capacity(watched.used_bytes());
        *held.lock().unwrap() = Some(held_calls);
    });
    let committed = tx.commit();
    fs.set_capacity(DISK_BYTES);
    assert!(lent.lock().unwrap().take().is_some());
    checkpointer.lock().unwrap().take().unwrap().join().unwrap().and(committed).unwrap();
}

#[test]
fn with_no_reserve_and_no_room_it_opens_reads_and_backs_up_and_no_open_adds_a_file() {
    let (fs, db) = create();
    numbered(5).iter().for_each(|key| put_buffered(&db, key, noise(0, 3000)).unwrap());
    fs.remove_file(reserve_path());
    let fs = killed_and_full(&fs);
    let used_bytes = fs.used_bytes();
    for _ in 0..3 {
        let db = open(&fs);
        assert_eq!(keys(&db), numbered(5));
        fails(put(&db, "k", "v"), ErrorKind::Io);
        db.close().unwrap();
        assert!(paths(&fs, is_log).len() <= 2 && fs.used_bytes() <= used_bytes);
    }
    let db = open(&fs);
    fs.set_capacity(usize::MAX);
    put(&db, &key(5), "v").and_then(|()| db.backup("/copy")).unwrap();
    assert_eq!(keys(&manual(&fs).open("/copy").unwrap()), numbered(6));
}

#[test]
fn a_backup_to_another_disk_needs_no_room_for_a_checkpoint() {
    let (fs, db) = create();
    numbered(5).iter().for_each(|key| put(&db, key, noise(0, 3000)).unwrap());
    let failing = fs.clone();
    fs.before_call(move |call| {
        if call.path.starts_with(DIR) && is_data(call.path) {
            failing.fail_at(call.index, Fault::NoSpace);
        }
    });
    fails(db.checkpoint(), ErrorKind::Io);
    db.backup("/copy").unwrap();
    assert_eq!(keys(&manual(&fs).open("/copy").unwrap()), numbered(5));
}

#[test]
fn a_file_that_no_manifest_lists_goes_before_any_room_is_needed() {
    let (fs, db) = create();
    put_buffered(&db, "k", noise(0, 20_000)).unwrap();
    let orphan = Path::new(DIR).join("sorted-00000009.data");
    fs.write_file(&orphan, vec![1; 200_000]);
    let fs = killed_and_full(&fs);
    let db = open(&fs);
    assert_eq!((db.stats().log_bytes(), fs.read_file(orphan)), (64, None));
    put(&db, "l", "v").unwrap();
}

#[test]
fn a_commit_too_large_for_the_disk_fails_alone() {
    for builder in BUILDERS {
        let fs = SimFileSystem::new(seed());
        fs.set_capacity(DISK_BYTES);
        let db = builder(&fs).open(DIR).unwrap();
        let error = fails(put(&db, "huge", noise(0, DISK_BYTES)), ErrorKind::Io);
        assert!(error.to_string().contains("no space"), "{error}");
        put(&db, "small", "v").unwrap();
        assert_eq!(keys(&db), ["small"]);
        assert_eq!(keys(&open(&fs.power_cut())), ["small"]);
    }
}

#[test]
fn the_reserve_follows_the_size_of_the_database_and_its_bytes_do_not_matter() {
    let (fs, db) = create();
    let reserve_bytes = |fs: &SimFileSystem| fs.read_file(reserve_path()).unwrap().len();
    let (least_bytes, big) = (reserve_bytes(&fs), db.table("big").unwrap());
    (0..100).for_each(|row| big.put(key(row), noise(0, 10_000)).unwrap());
    assert!((200_000..340_000).contains(&reserve_bytes(&fs)));
    db.drop_table("big").and_then(|_| db.checkpoint()).and_then(|()| db.merge_files()).unwrap();
    assert_eq!(reserve_bytes(&fs), least_bytes);

    for bytes in [0, 10, 1 << 20] {
        let fs = fs.copy();
        fs.write_file(reserve_path(), vec![7; bytes]);
        put(&open(&fs), "k", "v").unwrap();
        assert_eq!(reserve_bytes(&fs), least_bytes);
    }
}

#[test]
fn a_disk_filled_by_one_segment_has_room_to_rewrite_half_of_it() {
    let fs = SimFileSystem::new(seed());
    fs.set_capacity(DISK_BYTES);
    let db = manual(&fs).memory_budget(1 << 30).open(DIR).unwrap();
    let rows = fill(&db, &["t", "big"]);
    db.drop_table("big").and_then(|_| db.checkpoint()).unwrap();
    assert!(fs.used_bytes() < DISK_BYTES / 3 * 2 && keys(&db).len() == rows.div_ceil(2));
}

#[test]
fn a_merge_that_cannot_fit_is_not_begun() {
    let (fs, db) = create();
    for round in 0..2 {
        put(&db, &key(round), noise(0, 400_000)).and_then(|()| db.checkpoint()).unwrap();
    }
    fs.set_capacity(fs.used_bytes() + 500_000);
    fails(db.merge_files(), ErrorKind::Io);
    assert_eq!(fs.faults(), 0, "the disk was filled");
    delete(&db, &key(0)).and_then(|()| db.checkpoint()).and_then(|()| db.merge_files()).unwrap();
    assert_eq!(db.stats().data_files(), 1);
}

#[test]
fn rows_whose_keys_are_half_their_size_can_all_be_deleted() {
    let fs = SimFileSystem::new(seed());
    fs.set_capacity(DISK_BYTES);
    let db = manual(&fs).memory_budget(1 << 30).open(DIR).unwrap();
    let (table, key) = (db.table("t").unwrap(), |row: usize| format!("{row:0200}"));
    let rows = (0..).find(|&row| keeps_failing(|| table.put(key(row), noise(0, 200)))).unwrap();
    for first in (0..rows).step_by(50) {
        db.transaction(|_| {
            (first..first + 50).try_for_each(|row| table.delete(key(row)).map(drop))
        })
        .unwrap();
    }
    put(&db, "new", "v").unwrap();
    assert_eq!(keys(&db), ["new"]);
}
