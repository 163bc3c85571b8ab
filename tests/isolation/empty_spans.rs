//! Scans record runs of dead rows, and skip them afterwards. That must never hide a row.

use pentimento::ErrorKind::LockTimeout;
use pentimento::{LockMode, Transaction};

use crate::common::{Mode, Store, fails, for_each, rows};

const ROWS: &str = "a=0 c=0 e=0 g=0 i=0";

/// Scans both ways, twice, so that the second time skips what the first has recorded.
#[track_caller]
fn assert_sees(s: &Store, tx: &Transaction, expected: &str) {
    let reversed = expected.split(' ').rev().collect::<Vec<_>>().join(" ");
    for _ in 0..2 {
        assert_eq!(rows(tx.iter(&s.table)).unwrap(), expected);
        assert_eq!(rows(tx.iter(&s.table).rev()).unwrap(), reversed);
    }
}

fn snapshot(s: &Store) -> Transaction {
    s.db.begin_with(Mode::Snapshot.options()).unwrap()
}

#[test]
fn older_snapshots_and_later_inserts_are_not_skipped() {
    for_each(Mode::ALL, ROWS, |s| {
        let first = snapshot(s);
        s.write("a=- c=- i=-");
        let second = snapshot(s);
        s.write("e=-");
        assert_sees(s, &s.impatient(), "g=0");
        s.write("b=1 c=1 j=1");
        assert_sees(s, &s.impatient(), "b=1 c=1 g=0 j=1");
        assert_sees(s, &second, "e=0 g=0");
        assert_sees(s, &first, ROWS);
        assert_sees(s, &s.impatient(), "b=1 c=1 g=0 j=1");
    });
}

#[test]
fn a_transactions_own_deletes_are_skipped_only_by_it_and_only_while_they_stand() {
    for_each(Mode::ALL, ROWS, |s| {
        let tx = s.impatient();
        let savepoint = tx.savepoint().unwrap();
        ["a", "c", "e", "i"].iter().for_each(|key| assert!(tx.delete(&s.table, key).unwrap()));
        assert_sees(s, &tx, "g=0");
        assert_sees(s, &snapshot(s), ROWS);
        tx.put(&s.table, "c", "1").unwrap();
        assert_sees(s, &tx, "c=1 g=0");
        tx.rollback_to(&savepoint).unwrap();
        assert_sees(s, &tx, ROWS);
        assert!(tx.delete(&s.table, "a").unwrap());
        assert_sees(s, &tx, "c=0 e=0 g=0 i=0");
        drop(tx);
        assert_sees(s, &s.impatient(), ROWS);
    });
}

#[test]
fn an_insert_among_a_transactions_own_deletes_shows_where_the_level_allows() {
    for_each(&[Mode::ReadUncommitted, Mode::ReadCommitted, Mode::RepeatableRead], ROWS, |s| {
        let tx = s.impatient();
        ["a", "c", "e"].iter().for_each(|key| assert!(tx.delete(&s.table, key).unwrap()));
        assert_sees(s, &tx, "g=0 i=0");
        s.write("d=1");
        assert_sees(s, &tx, "d=1 g=0 i=0");
    });
}

#[test]
fn a_skipped_span_is_locked_and_its_holders_are_waited_for() {
    for_each(&[Mode::Locks], ROWS, |s| {
        let _keeps_tombstones = snapshot(s);
        s.write("a=- c=- e=-");
        assert_sees(s, &s.impatient(), "g=0 i=0");
        let scanner = s.impatient();
        assert_eq!(rows(scanner.iter(&s.table).take(1)).unwrap(), "g=0");
        fails(s.impatient().put(&s.table, "b", "1"), LockTimeout);
        drop(scanner);

        let holder = s.impatient();
        holder.lock_range(&s.table, "d".."dd", LockMode::Exclusive).unwrap();
        fails(rows(s.impatient().iter(&s.table)), LockTimeout);
        drop(holder);
        let holder = s.impatient();
        holder.get_for_update(&s.table, "d").unwrap();
        fails(rows(s.impatient().iter(&s.table)), LockTimeout);
    });
}

#[test]
fn the_detector_counts_a_skipped_span_as_read() {
    for_each(&[Mode::Detector], ROWS, |s| {
        let _keeps_tombstones = snapshot(s);
        s.write("a=- c=- e=-");
        assert_sees(s, &s.impatient(), "g=0 i=0");
        let both = [("b", s.impatient()), ("d", s.impatient())];
        for (_, tx) in &both {
            assert_eq!(rows(tx.iter(&s.table).take(1)).unwrap(), "g=0");
        }
        let commit =
            |(key, tx): (_, Transaction)| tx.put(&s.table, key, "1").and_then(|()| tx.commit());
        assert_eq!(both.map(commit).map(|it| it.is_ok()), [true, false]);
    });
}
