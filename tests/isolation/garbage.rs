//! Versions, tombstones and lock-only records go by themselves, and never too early.

use pentimento::testing::SimFileSystem;
use pentimento::{Db, Transaction};

use crate::common::{Medium, Mode, Store, eventually, for_each, rows, shown};

const KEYS: u64 = 300;

/// Runs `test` in each mode, in memory, where only the background sweeper can help.
fn unattended(test: impl Fn(&Store) + Sync) {
    std::thread::scope(|threads| {
        for &mode in Mode::ALL {
            let test = &test;
            threads.spawn(move || test(&Store::new(mode, Medium::Memory)));
        }
    });
}

fn write_all(store: &Store, value: &str) {
    store.write(&(0..KEYS).map(|key| format!("{key}={value} ")).collect::<String>());
}

fn snapshot(store: &Store) -> Transaction {
    store.db.begin_with(Mode::Snapshot.options().read_only()).unwrap()
}

#[track_caller]
fn settles_at(store: &Store, records: u64, versions: u64) {
    let what = format!("{:?} has {records} records and {versions} versions", store.mode);
    eventually(&what, || {
        let stats = store.db.stats();
        (stats.records(), stats.versions()) == (records, versions)
    });
}

#[test]
fn only_versions_that_a_snapshot_sees_are_kept_and_they_go_when_it_ends() {
    // Whichever snapshot a record's garbage is waiting for, the other one's end must free its share.
    std::thread::scope(|threads| {
        for order in [[0, 1], [1, 0]] {
            threads.spawn(move || unattended(|s| release_two_snapshots(s, order)));
        }
    });
}

fn release_two_snapshots(s: &Store, order: [usize; 2]) {
    let mut snapshots = ["first", "second"].map(|value| {
        write_all(s, value);
        let held = snapshot(s);
        (0..5).for_each(|_| write_all(s, "between"));
        Some((held, value))
    });
    for (versions_per_key, next) in [3, 2].into_iter().zip(order) {
        settles_at(s, KEYS, versions_per_key * KEYS);
        let (held, value) = snapshots[next].take().unwrap();
        let own_rows = held.iter(&s.table).filter(|row| row.as_ref().unwrap().1 == value);
        assert_eq!(own_rows.count() as u64, KEYS);
    }
    settles_at(s, KEYS, KEYS);
}

#[test]
fn tombstones_go_once_no_snapshot_is_older() {
    unattended(|s| {
        write_all(s, "0");
        let held = snapshot(s);
        write_all(s, "-");
        settles_at(s, KEYS, 2 * KEYS);
        assert_eq!(held.iter(&s.table).count() as u64, KEYS);
        drop(held);
        settles_at(s, 0, 0);
    });
}

#[test]
fn records_made_only_for_a_lock_or_an_undone_insert_go() {
    unattended(|s| {
        for commits in [true, false] {
            let tx = s.impatient();
            let savepoint = tx.savepoint().unwrap();
            for key in 0..KEYS {
                tx.get(&s.table, format!("get {key}")).unwrap();
                tx.get_for_share(&s.table, format!("share {key}")).unwrap();
                tx.get_for_update(&s.table, format!("update {key}")).unwrap();
                tx.delete(&s.table, format!("delete {key}")).unwrap();
                tx.insert(&s.table, format!("insert {key}"), "").unwrap();
            }
            if commits {
                tx.rollback_to(&savepoint).unwrap();
                tx.commit().unwrap();
            } else {
                tx.rollback();
            }
            settles_at(s, 0, 0);
        }
    });
}

#[test]
fn an_idle_transaction_with_no_snapshot_pins_nothing() {
    for mode in [Mode::ReadUncommitted, Mode::ReadCommitted, Mode::RepeatableRead, Mode::Locks] {
        let s = &Store::new(mode, Medium::Memory);
        write_all(s, "0");
        let idle = s.impatient();
        idle.get(&s.db.table("other").unwrap(), "k").unwrap();
        rows(idle.prefix(&s.table, "none")).unwrap();
        write_all(s, "1");
        eventually("the old versions have gone", || s.db.stats().versions() == KEYS);
    }
}

#[test]
fn the_records_of_a_dropped_table_go_though_a_handle_remains() {
    unattended(|s| {
        write_all(s, "0");
        s.db.drop_table("stock").unwrap();
        settles_at(s, 0, 0);
    });
}

#[test]
fn old_snapshots_keep_their_values_through_all_maintenance() {
    for_each(Mode::SNAPSHOTS, "", |s| {
        let held = ["k=1", "k=-", "k=3", "k=4", "k=-"].map(|change| {
            s.write("k=unseen");
            s.write(change);
            (s.impatient(), &change[2..])
        });
        for step in MAINTENANCE {
            step(&s.db);
            for (tx, value) in &held {
                assert_eq!(shown(tx.get(&s.table, "k").unwrap()), *value);
                assert_eq!(tx.iter(&s.table).count(), usize::from(*value != "-"));
            }
        }
    });
}

const MAINTENANCE: [fn(&Db); 5] = [
    |db| db.collect_garbage(),
    |db| db.checkpoint().unwrap(),
    |db| db.evict_all().unwrap(),
    |db| db.merge_files().unwrap(),
    |db| db.warm_up().unwrap(),
];

#[test]
fn a_deleted_key_stays_absent_through_maintenance_in_any_order() {
    let steps = MAINTENANCE.len();
    for mut order in 0..(1..=steps).product::<usize>() {
        println!("order {order}");
        let (fs, mode, medium) = (SimFileSystem::new(0), Mode::Snapshot, Medium::Roomy);
        let open = || Store::of(medium.open(mode, &fs, |builder| builder), mode, medium);
        let assert_absent = |s: &Store| {
            assert_eq!(s.contents(), "kept=1");
            assert_eq!(shown(s.impatient().get(&s.table, "k").unwrap()), "-");
        };
        let s = open();
        s.write("k=1 kept=1");
        s.db.evict_all().unwrap();
        s.write("k=-");
        let mut left = MAINTENANCE.to_vec();
        for choices in (1..=steps).rev() {
            left.remove(order % choices)(&s.db);
            order /= choices;
            assert_absent(&s);
        }
        drop(s);
        assert_absent(&open());
    }
}

#[test]
fn garbage_goes_though_the_thread_that_left_it_never_stops_reading() {
    let s = &Store::new(Mode::Locks, Medium::Memory);
    write_all(s, "0");
    let held = snapshot(s);
    write_all(s, "-");
    // Later transactions then take the slot that has the garbage.
    std::thread::scope(|threads| drop(threads.spawn(|| drop(held))));
    eventually("the tombstones have gone", || {
        (0..10_000).for_each(|_| _ = s.table.get("absent").unwrap());
        s.db.stats().records() == 0
    });
}

#[test]
fn an_open_transaction_does_not_pile_up_what_it_has_let_go() {
    let undone_insert: fn(&Store, &Transaction, &str) = |s, tx, key| {
        let savepoint = tx.savepoint().unwrap();
        tx.put(&s.table, key, "").unwrap();
        tx.rollback_to(&savepoint).unwrap();
        tx.release(savepoint).unwrap();
    };
    let absent_read: fn(&Store, &Transaction, &str) =
        |s, tx, key| _ = tx.get(&s.table, key).unwrap();
    for (mode, step) in [(Mode::Snapshot, undone_insert), (Mode::RepeatableRead, absent_read)] {
        let s = &Store::new(mode, Medium::Roomy);
        let tx = s.impatient();
        (0..5000).for_each(|key| step(s, &tx, &key.to_string()));
        assert!(s.db.stats().records() < 200, "{mode:?}: {}", s.db.stats());
    }
}
