//! Lazy scans: what they return, and the stretch that they protect.

use std::ops::Bound::{Excluded, Included};
use std::ops::ControlFlow;

use pentimento::ErrorKind::LockTimeout;
use pentimento::{Result, Scan};

use crate::attempt::{Attempt, conflicts, is_locked, protected};
use crate::common::{Mode, fails, for_each, rows};

/// Scans `b..y` of the rows `a d h m s z` with `consume`, and checks which keys that protects.
#[track_caller]
fn assert_protects(expected: &str, consume: impl Fn(Scan<'_>) -> Result<String>) {
    for_each(Mode::SERIALIZABLE, "", |s| {
        let (history, keys) = (["a=0 d=0 h=0 m=0 s=0 z=0"], "a b c d h h\0 l m r s x y z");
        let found = protected(s, &history, keys, |tx, table| consume(tx.range(table, "b".."y")));
        assert_eq!(found, expected);
    });
}

/// A visitor that stops at its second row.
fn two_rows() -> impl FnMut(&[u8], &[u8]) -> ControlFlow<()> {
    let mut seen = 0;
    move |_, _| {
        seen += 1;
        if seen == 2 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

#[test]
fn a_finished_scan_protects_its_whole_range_and_no_more() {
    assert_protects("b c d h h\0 l m r s x", |scan| rows(scan));
    assert_protects("b c d h h\0 l m r s x", |scan| rows(scan.rev()));
}

#[test]
fn a_scan_that_never_moved_protects_nothing() {
    assert_protects("", |scan| rows(scan.take(0)));
}

#[test]
fn a_forward_scan_protects_from_its_start_to_its_last_row() {
    assert_protects("b c d h", |scan| rows(scan.take(2)));
    assert_protects("b c d h", |scan| scan.visit(two_rows()).map(|()| String::new()));
}

#[test]
fn a_backward_scan_protects_from_its_end_to_its_last_row() {
    assert_protects("m r s x", |scan| rows(scan.rev().take(2)));
    assert_protects("m r s x", |scan| scan.visit_rev(two_rows()).map(|()| String::new()));
}

#[test]
fn a_scan_from_both_ends_leaves_the_middle_free_until_the_ends_meet() {
    assert_protects("b c d s x", |mut scan| rows(scan.next().into_iter().chain(scan.next_back())));
    assert_protects("b c d h h\0 l m r s x", |mut scan| {
        let last = scan.next_back();
        rows(last.into_iter().chain(scan))
    });
}

#[test]
fn a_scan_that_finds_no_row_or_only_tombstones_protects_its_range() {
    for history in [&[][..], &["a=0 z=0"], &["c=0 e=0", "c=- e=-"]] {
        for_each(Mode::SERIALIZABLE, "", |s| {
            let keys = "a b c d f g";
            let forward = protected(s, history, keys, |tx, t| rows(tx.range(t, "b".."g").take(1)));
            let backward = protected(s, history, keys, |tx, t| rows(tx.range(t, "b".."g").rev()));
            assert_eq!([forward, backward], ["b c d f"; 2]);
        });
    }
}

#[test]
fn a_scan_protects_its_rows_from_deletes() {
    for_each(Mode::SERIALIZABLE, "", |s| {
        assert!(conflicts(s, &["k=0"], |tx, t| rows(tx.iter(t)), |tx, t| tx.delete(t, "k")));
    });
}

#[test]
fn write_skew_through_two_prefixes_is_refused() {
    for_each(Mode::SERIALIZABLE, "a1=10 a2=20 b1=100 b2=200", |s| {
        let (mut t1, mut t2) = (Attempt::begin(s), Attempt::begin(s));
        t1.step(|tx, table| rows(tx.prefix(table, "a")));
        t2.step(|tx, table| rows(tx.prefix(table, "b")));
        t1.put("b3", "30");
        t2.put("a3", "300");
        assert_ne!(t1.commit(), t2.commit());
    });
}

#[test]
fn a_backwards_range_is_empty_and_protects_nothing() {
    for_each(Mode::ALL, "a=0 m=0 z=0", |s| {
        let tx = s.impatient();
        for range in [
            (Included("z"), Included("a")),
            (Included("m"), Excluded("m")),
            (Excluded("m"), Excluded("m")),
        ] {
            assert_eq!(rows(tx.range(&s.table, range)).unwrap(), "");
            assert_eq!(rows(tx.range(&s.table, range).rev()).unwrap(), "");
        }
        assert!(!is_locked(s, "m"));
    });
}

#[test]
fn a_prefix_may_be_empty_or_end_in_the_highest_byte() {
    for_each(Mode::ALL, "", |s| {
        let keys: [&[u8]; 7] = [b"", b"a", b"a\xff", b"a\xff\xff", b"b", b"\xff", b"\xff\xff\0"];
        let tx = s.impatient();
        keys.iter().for_each(|key| tx.put(&s.table, key, "").unwrap());
        tx.commit().unwrap();
        s.between_steps();
        let tx = s.impatient();
        for prefix in keys {
            let found: Vec<_> = tx.prefix(&s.table, prefix).map(|row| row.unwrap().0).collect();
            assert_eq!(found, Vec::from_iter(keys.into_iter().filter(|k| k.starts_with(prefix))));
        }
    });
}

#[test]
fn a_scan_sees_own_writes_ahead_of_both_ends_and_stays_inside_its_range() {
    for_each(Mode::ALL, "b=0 d=0 f=0 h=0 z=0", |s| {
        let tx = s.impatient();
        let mut scan = tx.range(&s.table, "a".."y");
        assert_eq!(rows([scan.next().unwrap(), scan.next_back().unwrap()]).unwrap(), "b=0 h=0");
        for key in ["a", "b", "c", "f", "g", "i"] {
            tx.put(&s.table, key, "1").unwrap();
        }
        tx.delete(&s.table, "d").unwrap();
        s.between_steps();
        assert_eq!(rows(scan.next_back()).unwrap(), "g=1");
        assert_eq!(rows(&mut scan).unwrap(), "c=1 f=1");
        assert!(scan.next_back().is_none() && scan.next().is_none());
    });
}

#[test]
fn a_read_committed_scan_keeps_the_snapshot_of_its_making() {
    for_each(&[Mode::ReadCommitted], "a=0 b=0 c=0", |s| {
        let tx = s.impatient();
        let mut first = tx.iter(&s.table);
        s.write("a=1 b=-");
        let second = tx.iter(&s.table);
        assert_eq!(rows(first.next()).unwrap(), "a=0");
        s.write("a=2 bb=2 c=2");
        s.db.collect_garbage();
        s.db.merge_files().unwrap();
        assert_eq!(rows(tx.iter(&s.table)).unwrap(), "a=2 bb=2 c=2");
        assert_eq!(rows(first).unwrap(), "b=0 c=0");
        assert_eq!(rows(second).unwrap(), "a=1 c=0");
    });
}

#[test]
fn a_scan_with_no_snapshot_sees_commits_ahead_of_it() {
    for_each(&[Mode::RepeatableRead, Mode::Locks], "a=0 c=0 e=0", |s| {
        let tx = s.impatient();
        let mut scan = tx.iter(&s.table);
        assert_eq!(rows(scan.next()).unwrap(), "a=0");
        s.write("b=1 c=- e=1");
        assert_eq!(rows(scan).unwrap(), "b=1 e=1");
    });
}

#[test]
fn a_scan_ends_after_an_error() {
    for_each(Mode::LOCKING, "a=0 b=0 c=0", |s| {
        let (writer, tx) = (s.impatient(), s.impatient());
        writer.put(&s.table, "b", "1").unwrap();
        let mut scan = tx.iter(&s.table);
        assert_eq!(rows(scan.next()).unwrap(), "a=0");
        fails(scan.next().unwrap(), LockTimeout);
        writer.rollback();
        assert!(scan.next().is_none() && scan.next_back().is_none());
        assert_eq!(rows(tx.iter(&s.table)).unwrap(), "a=0 b=0 c=0");
    });
}

#[test]
fn a_scan_that_waited_returns_what_its_blocker_committed() {
    for_each(&[Mode::Locks], "a=0 m=0 z=0", |s| {
        let [writer, forward, backward] = s.sessions();
        writer.put("m", "1").ok();
        let up = forward.run(|w| rows(w.tx().range(&w.table, "b".."y"))).waits();
        let down = backward.run(|w| rows(w.tx().range(&w.table, "b".."y").rev())).waits();
        writer.put("zz", "1").ok();
        writer.delete("m").ok();
        writer.commit().ok();
        assert_eq!([up.ok(), down.ok()], ["", ""]);
        assert!(is_locked(s, "m") && is_locked(s, "c") && is_locked(s, "x"));
    });
}

#[test]
fn a_dirty_scan_sees_a_row_added_after_the_last() {
    for_each(&[Mode::ReadUncommitted], "a=0", |s| {
        let (reader, writer) = (s.impatient(), s.impatient());
        let mut scan = reader.iter(&s.table);
        assert_eq!(rows(scan.by_ref().take(1)).unwrap(), "a=0");
        writer.put(&s.table, "b", "1").unwrap();
        assert_eq!(rows(scan).unwrap(), "b=1");
    });
}
