//! What scans lock ahead and learn of empty spans, against the writers that must undo both.

use std::sync::Arc;
use std::time::Duration;

use pentimento_base::{Direction, Span};
use pentimento_engine::{Isolation, LockMode, Predicate, Retrying, Transaction, TxOptions};

use crate::rig::{Kind, Rig, check};

fn impatient(rig: &Rig) -> Transaction {
    rig.db.begin(&TxOptions::new().lock_timeout(Duration::ZERO), Retrying::No).unwrap()
}

#[test]
fn a_row_that_was_read_ahead_is_either_handed_out_locked_or_given_back() {
    check(3, Kind::Locks, &[(1, 0), (2, 0)], |rig| {
        let (scanner, writer) = (rig.begin(Isolation::Serializable), impatient(rig));
        let mut scan = scanner.scan(&rig.table, Span::default(), None);
        assert!(scan.next_row(Direction::Forward).unwrap().is_some());
        let writer = rig.spawn(move |rig| rig.put(&writer, 2, 1).and_then(|()| writer.commit()));
        let seen = scan.next_row(Direction::Forward).unwrap().unwrap().value[0];
        assert_eq!(seen, u8::from(writer.join().unwrap().is_ok()));
    });
}

#[test]
fn a_batch_notices_a_delete_whose_record_has_gone() {
    check(2, Kind::Locks, &[(1, 0), (2, 0), (3, 0)], |rig| {
        let (scanner, writer) = (rig.begin(Isolation::Serializable), impatient(rig));
        let writer = rig.spawn(move |rig| {
            let deleted = writer.delete(&rig.table, &[2]).and_then(|_| writer.commit());
            rig.db.collect_garbage();
            deleted
        });
        let rows = rig.scan(&scanner, None).unwrap();
        assert_eq!(rows.len(), if writer.join().unwrap().is_ok() { 2 } else { 3 });
    });
}

#[test]
fn a_batch_of_rows_that_do_not_match_is_locked_against_one_that_comes_to() {
    check(2, Kind::Locks, &[(1, 0), (2, 0), (3, 0)], |rig| {
        let (scanner, writer) = (rig.begin(Isolation::Serializable), impatient(rig));
        let writer = rig.spawn(move |rig| rig.put(&writer, 3, 1).and_then(|()| writer.commit()));
        let rows = rig.scan(&scanner, Some(Predicate::new(|_, value| value == [1]))).unwrap();
        assert_eq!(rows.len(), usize::from(writer.join().unwrap().is_ok()), "a phantom");
    });
}

#[test]
fn a_span_that_is_recorded_as_empty_never_hides_an_insert() {
    check(2, Kind::Locks, &[(2, 0), (3, 0)], |rig| {
        rig.delete(2);
        let (reader, writer) = (rig.begin_read_only(), rig.begin(Isolation::ReadCommitted));
        let writer = rig.spawn(move |rig| rig.put(&writer, 1, 1).and_then(|()| writer.commit()));
        assert_eq!(rig.scan(&reader, None).unwrap(), [(3, 0)]);
        writer.join().unwrap().unwrap();
        assert_eq!(rig.rows(), [(1, 1), (3, 0)]);
    });
}

fn skip_against_an_insert(rig: &Arc<Rig>, predicate: Option<Predicate>) {
    rig.delete(2);
    assert_eq!(rig.rows(), []);
    let (scanner, writer) = (rig.begin(Isolation::Serializable), impatient(rig));
    let writer = rig.spawn(move |rig| rig.put(&writer, 1, 1).and_then(|()| writer.commit()));
    let rows = rig.scan(&scanner, predicate).unwrap();
    assert_eq!(rows.len(), usize::from(writer.join().unwrap().is_ok()), "a phantom");
}

#[test]
fn a_scan_that_skips_an_empty_span_locks_it_against_an_insert() {
    check(2, Kind::Locks, &[(2, 0)], |rig| skip_against_an_insert(rig, None));
}

#[test]
fn a_predicate_scan_that_skips_an_empty_span_locks_it_against_an_insert() {
    check(2, Kind::Locks, &[(2, 0)], |rig| {
        skip_against_an_insert(rig, Some(Predicate::new(|_, value| value == [1])));
    });
}

#[test]
fn two_retries_that_read_and_then_write_take_turns() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        let begin = |_| rig.db.begin(&TxOptions::new(), Retrying::Again(Default::default()));
        let threads = [(); 2].map(begin).map(Result::unwrap).map(|tx| {
            rig.spawn(move |rig| rig.put(&tx, 1, rig.get(&tx, 1)?.unwrap() + 1).and(tx.commit()))
        });
        threads.into_iter().for_each(|thread| thread.join().unwrap().unwrap());
        assert_eq!(rig.rows(), [(1, 2)]);
    });
}

#[test]
fn the_only_owner_of_ranges_notices_another_that_comes() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        let lock = |rig: &Rig, tx: &Transaction| {
            tx.lock_range(&rig.table, Span::prefix(&[1]), LockMode::Shared).is_ok()
        };
        let (writer, reader) = (impatient(rig), impatient(rig));
        assert!(lock(rig, &writer));
        let reader = rig.spawn(move |rig| (lock(rig, &reader), reader));
        let has_written = rig.put(&writer, 1, 1).is_ok();
        let (has_locked, _reader) = reader.join().unwrap();
        assert!(!(has_written && has_locked));
    });
}
