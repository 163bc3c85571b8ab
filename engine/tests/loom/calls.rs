//! The mutex that lets one call at a time into a transaction, and the inlined reads that take it.

use std::sync::Arc;

use pentimento_base::{Direction, ErrorKind, Span};
use pentimento_engine::Isolation;

use crate::rig::{Kind, check};

#[test]
fn calls_on_one_transaction_run_one_at_a_time() {
    check(2, Kind::Locks, &[(1, 0), (2, 0)], |rig| {
        let tx = Arc::new(rig.begin(Isolation::Serializable));
        let shared = Arc::clone(&tx);
        let other = rig.spawn(move |rig| rig.put(&shared, 2, 1).unwrap());
        assert_eq!(rig.get(&tx, 1).unwrap(), Some(0));
        rig.put(&tx, 1, 1).unwrap();
        other.join().unwrap();
        tx.commit().unwrap();
        assert_eq!(rig.rows(), [(1, 1), (2, 1)]);
    });
}

#[test]
fn a_scan_that_outlives_its_transaction_never_reads_through_the_next() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        let tx = rig.begin(Isolation::Snapshot);
        let mut scan = tx.scan(&rig.table, Span::default(), None).detach();
        let scanner = rig.spawn(move |_| {
            scan.next_row(Direction::Forward).map(|row| row.map(|row| row.value[0]))
        });
        drop(tx);
        let next = rig.begin(Isolation::Snapshot);
        rig.put(&next, 1, 9).unwrap();
        let seen = scanner.join().unwrap().map_err(|error| error.kind());
        assert!(matches!(seen, Ok(Some(0)) | Err(ErrorKind::IllegalState)), "{seen:?}");
    });
}

#[test]
fn a_locking_read_that_races_a_delete_holds_the_row_only_if_it_saw_it() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        let reader = rig.begin(Isolation::RepeatableRead);
        let deleter = rig.spawn(|rig| rig.delete(1));
        match rig.get(&reader, 1).unwrap() {
            Some(_) => {
                assert_eq!(rig.get(&reader, 1).unwrap(), Some(0));
                drop(reader);
                deleter.join().unwrap();
            }
            None => {
                deleter.join().unwrap();
                rig.write(&[(1, 1)]);
            }
        }
    });
}

#[test]
fn a_table_that_a_transaction_replaces_is_never_missing() {
    check(2, Kind::Locks, &[], |rig| {
        let tx = rig.begin(Isolation::Serializable);
        assert!(tx.drop_table("table").unwrap());
        let replacement = tx.replacement("table", true).unwrap().flatten().unwrap();
        let finder = rig.spawn(|rig| (rig.db.open_table("table"), rig.db.table_names()));
        tx.commit().unwrap();
        let (found, names) = finder.join().unwrap();
        let found = found.unwrap().unwrap();
        assert!(Arc::ptr_eq(&found, &rig.table) || Arc::ptr_eq(&found, &replacement));
        assert_eq!(names.unwrap(), ["table"]);
    });
}
