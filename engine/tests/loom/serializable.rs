//! Range locks against inserts, read marks against writes, and racing pivot checks.

use std::sync::Arc;

use pentimento_base::Result;
use pentimento_engine::{Isolation, Predicate, Transaction};

use crate::rig::{Kind, Rig, check};

/// Runs `body` and commits, on a thread for each key. Returns how many committed.
fn race(
    rig: &Arc<Rig>,
    txs: [(Transaction, u8); 2],
    body: fn(&Rig, &Transaction, u8) -> Result<()>,
) -> usize {
    let threads =
        txs.map(|(tx, key)| rig.spawn(move |rig| body(rig, &tx, key).and_then(|()| tx.commit())));
    let results = threads.map(|thread| thread.join().unwrap());
    assert!(
        results.iter().filter_map(|result| result.as_ref().err()).all(|error| error.is_retryable())
    );
    results.iter().flatten().count()
}

fn two(rig: &Rig) -> [(Transaction, u8); 2] {
    [1, 2].map(|key| (rig.begin(Isolation::Serializable), key))
}

fn scan_twice_against_a_write(rig: &Arc<Rig>, predicate: Option<Predicate>) {
    let [(scanner, _), (writer, _)] = two(rig);
    let writer =
        rig.spawn(move |rig| rig.put(&writer, 5, 1).and_then(|()| writer.commit()).unwrap());
    let first = rig.scan(&scanner, predicate.clone()).unwrap();
    // A write that slipped past the lock would be on its chain by now, or get there next.
    loom::thread::yield_now();
    assert_eq!(rig.scan(&scanner, predicate).unwrap(), first, "a phantom");
    scanner.commit().unwrap();
    writer.join().unwrap();
}

#[test]
fn a_range_lock_and_an_insert_see_each_other() {
    check(2, Kind::Locks, &[], |rig| scan_twice_against_a_write(rig, None));
}

#[test]
fn a_predicate_lock_and_a_write_into_it_see_each_other() {
    check(2, Kind::Locks, &[(5, 0)], |rig| {
        scan_twice_against_a_write(rig, Some(Predicate::new(|_, value| value == [1])));
    });
}

#[test]
fn of_two_commits_that_race_the_pivot_check_one_fails() {
    check(3, Kind::Detector, &[(1, 0), (2, 0)], |rig| {
        let txs = two(rig);
        for (tx, key) in &txs {
            assert_eq!(rig.get(tx, 3 - key).unwrap(), Some(0));
            rig.put(tx, *key, 1).unwrap();
        }
        assert_eq!(race(rig, txs, |_, _, _| Ok(())), 1);
    });
}

#[test]
fn scans_that_race_inserts_into_an_empty_table_let_one_commit() {
    check(2, Kind::Detector, &[], |rig| {
        let committed = race(rig, two(rig), |rig, tx, key| {
            assert_eq!(rig.scan(tx, None)?, []);
            rig.put(tx, key, 1)
        });
        assert_eq!(committed, 1);
    });
}

/// Fekete's read-only anomaly: the reader begins, and leaves its mark, while the pivot commits.
#[test]
fn a_read_mark_and_a_pivots_write_see_each_other() {
    check(3, Kind::Detector, &[(1, 0), (2, 0)], |rig| {
        let [(pivot, _), (out, _)] = two(rig);
        assert_eq!(rig.get(&pivot, 1).unwrap(), Some(0));
        rig.put(&pivot, 2, 1).unwrap();
        rig.put(&out, 1, 1).and_then(|()| out.commit()).unwrap();

        let pivot = rig.spawn(move |_| pivot.commit());
        let seen = rig.get(&rig.begin_read_only(), 2);
        match (pivot.join().unwrap(), seen) {
            (Ok(()), Ok(Some(1)) | Err(_)) | (Err(_), Ok(Some(0))) => {}
            other => panic!("the pivot and the reader ended with {other:?}"),
        }
    });
}
