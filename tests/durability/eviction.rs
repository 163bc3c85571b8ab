//! Rows that leave memory, or come back, at the worst moment.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use pentimento::testing::{PausePoint, SimFileSystem, pause_at};
use pentimento::{Db, ErrorKind, Isolation, SerializableMode, TxOptions};

use crate::support::*;

const LEVELS: [Isolation; 5] = [
    Isolation::ReadUncommitted,
    Isolation::ReadCommitted,
    Isolation::RepeatableRead,
    Isolation::Snapshot,
    Isolation::Serializable,
];

fn at(level: Isolation) -> TxOptions {
    TxOptions::new().isolation(level).lock_timeout(Duration::ZERO)
}

fn push_to_disk(db: &Db) {
    db.collect_garbage();
    db.evict_all().and_then(|()| db.merge_files()).unwrap();
}

/// A database whose rows are all in files, and none in memory.
fn cold(mode: SerializableMode, keys: &[impl AsRef<str>]) -> Db {
    let db = manual(&SimFileSystem::new(0)).serializable(mode).open(DIR).unwrap();
    keys.iter().for_each(|key| put_buffered(&db, key.as_ref(), "old").unwrap());
    push_to_disk(&db);
    assert_eq!(db.stats().records(), 0);
    db
}

/// Runs `read`, with `meanwhile` between its reading a row from a file and its keeping it.
fn interrupted<T>(db: &Db, meanwhile: impl FnOnce(&Db) + 'static, read: impl FnOnce() -> T) -> T {
    let (db, ran) = (db.clone(), Rc::new(Cell::new(false)));
    let noted = ran.clone();
    pause_at(PausePoint::ColdRowRead, move || {
        meanwhile(&db);
        noted.set(true);
    });
    let outcome = read();
    assert!(ran.get(), "no row was read from a file");
    outcome
}

#[test]
fn a_slow_reader_does_not_cache_a_value_that_was_replaced_or_deleted_meanwhile() {
    let afterwards: [fn(&Db); 4] =
        [|_| (), Db::collect_garbage, push_to_disk, |db| db.warm_up().unwrap()];
    for level in [Isolation::ReadUncommitted, Isolation::ReadCommitted, Isolation::Snapshot] {
        for (newer, then) in afterwards.iter().flat_map(|&then| [(Some("new"), then), (None, then)])
        {
            let db = cold(SerializableMode::Locks, &["k"]);
            let (table, reader) = (db.table("t").unwrap(), db.begin_with(at(level)).unwrap());
            let overtake = move |db: &Db| {
                write(db, TxOptions::new(), "k", newer.map(str::as_bytes)).unwrap();
                then(db);
            };
            let seen = interrupted(&db, overtake, || reader.get(&table, "k").unwrap());
            assert_eq!(seen.unwrap(), "old");

            let newer = newer.map(Into::into);
            assert_eq!(get(&db, "k"), newer, "{level:?}");
            assert_eq!(db.begin().unwrap().get_for_update(&table, "k").unwrap(), newer);
            let again =
                if level == Isolation::Snapshot { Some("old".into()) } else { newer.clone() };
            assert_eq!(reader.get(&table, "k").unwrap(), again, "{level:?}");
            drop(reader);
            db.warm_up().unwrap();
            db.collect_garbage();
            assert_eq!(get(&db, "k"), newer, "{level:?}");
        }
    }
}

#[test]
fn a_cold_row_is_locked_before_it_is_read_and_stays_locked_through_eviction() {
    let db = cold(SerializableMode::Locks, &["k"]);
    let (table, tx) = (db.table("t").unwrap(), db.begin().unwrap());
    let try_to_overtake = |db: &Db| {
        push_to_disk(db);
        db.warm_up().unwrap();
        fails(write(db, at(Isolation::ReadCommitted), "k", None), ErrorKind::LockTimeout);
        assert_eq!(get(db, "k").unwrap(), "old");
    };
    let seen = interrupted(&db, try_to_overtake, || tx.get_for_update(&table, "k").unwrap());
    assert_eq!(seen.unwrap(), "old");
    tx.put(&table, "k", "new").unwrap();
    try_to_overtake(&db);
    tx.commit().unwrap();
    assert_eq!(get(&db, "k").unwrap(), "new");
}

#[test]
fn a_scan_misses_and_repeats_nothing_while_rows_leave_and_enter_memory() {
    let (keys, mut rng) = (numbered(400), fastrand::Rng::with_seed(seed()));
    for (level, backward) in LEVELS.into_iter().flat_map(|level| [(level, false), (level, true)]) {
        let db = cold(SerializableMode::Locks, &keys[..300]);
        // Rows only in files, only in memory, and replaced or deleted in memory.
        keys[200..].iter().for_each(|key| put_buffered(&db, key, "new").unwrap());
        keys.iter().step_by(7).for_each(|key| delete(&db, key).unwrap());
        let mut expected = Vec::from_iter(contents(&db).unwrap().remove("t").unwrap());
        assert_eq!(expected.len(), 342);
        let (table, tx) = (db.table("t").unwrap(), db.begin_with(at(level)).unwrap());
        let (mut scan, mut seen) = (tx.iter(&table), Vec::new());
        while let Some(row) = if backward { scan.next_back() } else { scan.next() } {
            seen.push(row.unwrap());
            match rng.u8(..40) {
                0 => push_to_disk(&db),
                1 => db.warm_up().unwrap(),
                _ => {}
            }
        }
        if backward {
            expected.reverse();
        }
        assert!(seen == expected, "{level:?}, backward: {backward}");
    }
}

#[test]
fn a_locking_scan_finds_a_row_that_was_written_and_evicted_just_before_it_locked_the_gap() {
    for level in [Isolation::RepeatableRead, Isolation::Serializable] {
        for (starts_cold, backward) in [(true, false), (true, true), (false, false), (false, true)]
        {
            let (_fs, db) = create();
            let (near, far) = if backward { ("z", "a") } else { ("a", "z") };
            put_buffered(&db, far, "old").unwrap();
            if starts_cold {
                push_to_disk(&db);
            }
            let writer = db.clone();
            pause_at(PausePoint::ScanBeforeProtecting, move || {
                put_buffered(&writer, near, "new").unwrap();
                push_to_disk(&writer);
            });
            let (table, tx) = (db.table("t").unwrap(), db.begin_with(at(level)).unwrap());
            let mut scan = tx.iter(&table).map(|row| row.unwrap().0);
            let seen = Vec::from_iter(std::iter::from_fn(|| match backward {
                true => scan.next_back(),
                false => scan.next(),
            }));
            assert_eq!(seen, [near, far], "{level:?}, cold: {starts_cold}, backward: {backward}");
        }
    }
}

#[test]
fn a_scan_that_began_wholly_in_memory_keeps_its_snapshot_through_the_first_eviction() {
    for level in [Isolation::ReadCommitted, Isolation::Snapshot] {
        let ((_fs, db), keys) = (create(), numbered(500));
        keys.iter().for_each(|key| put_buffered(&db, key, "old").unwrap());
        let (table, tx) = (db.table("t").unwrap(), db.begin_with(at(level)).unwrap());
        let mut scan = tx.iter(&table).map(Result::unwrap);
        let first = scan.next();
        for (index, key) in keys.iter().enumerate() {
            write(&db, TxOptions::new(), key, (index % 2 == 0).then_some(b"new")).unwrap();
        }
        push_to_disk(&db);
        assert_eq!(db.stats().records(), 0);
        assert!(
            first
                .into_iter()
                .chain(scan)
                .eq(keys.into_iter().map(|key| (key.into(), "old".into())))
        );
    }
}

#[test]
fn the_first_updater_wins_though_its_write_was_evicted() {
    let changes: [fn(&Db) -> pentimento::Result<()>; 4] = [
        |db| put(db, "k", "new"),
        |db| delete(db, "k"),
        |db| put(db, "absent", "new"),
        |db| put(db, "absent", "new").and_then(|()| delete(db, "absent")),
    ];
    for (change, key) in changes.into_iter().zip(["k", "k", "absent", "absent"]) {
        for (level, warms_up) in [Isolation::Snapshot, Isolation::Serializable]
            .into_iter()
            .flat_map(|level| [(level, false), (level, true)])
        {
            let db = cold(SerializableMode::Detector, &["k"]);
            let (table, late) = (db.table("t").unwrap(), db.begin_with(at(level)).unwrap());
            change(&db).unwrap();
            push_to_disk(&db);
            if warms_up {
                db.warm_up().unwrap();
            }
            fails(late.put(&table, key, "late"), ErrorKind::WriteConflict);
        }
    }
}

#[test]
fn the_detector_finds_write_skew_over_evicted_rows() {
    for by_predicate in [false, true] {
        let db = cold(SerializableMode::Detector, &["x", "y"]);
        let (table, first, second) =
            (db.table("t").unwrap(), db.begin().unwrap(), db.begin().unwrap());
        let read_then_write = |tx: pentimento::Transaction, read: &str, written: &str| {
            if by_predicate {
                let changed = tx.range_where(&table, read..=read, |_, value| value == b"new");
                assert!(changed.collect::<Result<Vec<_>, _>>()?.is_empty());
            } else {
                assert_eq!(tx.get(&table, read)?.unwrap(), "old");
            }
            tx.put(&table, written, "new")?;
            push_to_disk(&db);
            tx.commit()
        };
        read_then_write(first, "x", "y").unwrap();
        push_to_disk(&db);
        fails(read_then_write(second, "y", "x"), ErrorKind::SerializationFailure);
    }
}

#[test]
fn a_locking_scan_protects_cold_rows_and_the_gaps_between_them() {
    for (level, protects_gaps) in
        [(Isolation::RepeatableRead, false), (Isolation::Serializable, true)]
    {
        let db = cold(SerializableMode::Locks, &["a", "c", "e"]);
        let (table, tx) = (db.table("t").unwrap(), db.begin_with(at(level)).unwrap());
        assert_eq!(tx.range(&table, "a".."d").map(Result::unwrap).count(), 2);
        push_to_disk(&db);
        let try_put = |key| write(&db, at(Isolation::ReadCommitted), key, Some(b"new"));
        fails(try_put("c"), ErrorKind::LockTimeout);
        assert_eq!(try_put("b").is_err(), protects_gaps);
        try_put("e").unwrap();
    }
}

#[test]
fn data_many_times_the_budget_reads_back_within_the_budget() {
    let ((_fs, db), keys) = (create(), numbered(8000));
    let (table, value) = (db.table("t").unwrap(), |index: usize| noise(index as u64, 500));
    let assert_within_budget = || assert!(db.stats().memory_bytes() <= SMALL_BUDGET as u64);
    for (index, key) in keys.iter().enumerate() {
        put_buffered(&db, key, value(index)).unwrap();
        assert_within_budget();
    }
    for (index, key) in keys.iter().enumerate() {
        assert_eq!(get(&db, key).unwrap(), value(index));
        assert_within_budget();
    }
    let expected = keys.iter().enumerate().map(|(index, key)| (key.clone().into(), value(index)));
    assert!(snapshot(&db).iter(&table).map(Result::unwrap).eq(expected));
    assert_within_budget();
}

#[test]
fn a_scan_in_a_transaction_that_holds_locks_keeps_to_the_budget() {
    let (_fs, db) = create();
    numbered(3000).iter().for_each(|key| put_buffered(&db, key, noise(0, 1000)).unwrap());
    let table = db.table("t").unwrap();
    for level in LEVELS {
        db.evict_all().unwrap();
        let tx = db.begin_with(TxOptions::new().isolation(level)).unwrap();
        tx.put(&table, "mine", "").unwrap();
        assert_eq!(tx.range_where(&table, .., |_, _| false).map(Result::unwrap).count(), 0);
        if level != Isolation::RepeatableRead {
            assert_eq!(tx.iter(&table).map(Result::unwrap).count(), 3001);
        }
        let stats = db.stats();
        assert!(stats.memory_bytes() <= SMALL_BUDGET as u64, "{level:?}: {stats}");
    }
}

#[test]
fn rows_that_an_open_transaction_looked_for_and_then_wrote_evict_nothing() {
    let (_fs, db) = create();
    let (table, other) = (db.table("t").unwrap(), db.table("other").unwrap());
    other.put("k", "v").unwrap();
    let tx = db.begin_with(TxOptions::new().isolation(Isolation::RepeatableRead)).unwrap();
    for key in numbered(10_000) {
        assert_eq!(tx.get(&table, &key).unwrap(), None);
        tx.put(&table, &key, "v").unwrap();
    }
    assert_eq!((db.stats().checkpoints(), db.stats().records()), (0, 10_001));
}

#[test]
fn a_small_table_stays_in_memory_if_the_last_leaf_of_a_large_one_makes_enough_room() {
    let db = manual(&SimFileSystem::new(0)).memory_budget(8 << 20).open(DIR).unwrap();
    let [small, large] = ["small", "large"].map(|name| db.table(name).unwrap());
    (0..3).for_each(|key| small.put([key], "").unwrap());
    // So few rows share one leaf of the index.
    let is_evicted_after = |key: &u8| {
        large.put([*key], vec![0; 256 << 10]).unwrap();
        db.stats().records() < u64::from(*key)
    };
    (0..48).find(is_evicted_after).expect("memory never filled up");
    assert_eq!(db.stats().records(), 3);
    let blocks_sought = || db.stats().cache_hits() + db.stats().cache_misses();
    let before = blocks_sought();
    assert_eq!((small.iter().count(), blocks_sought()), (3, before));
}
