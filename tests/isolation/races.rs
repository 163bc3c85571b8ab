//! The narrow windows in which other engines have lost a conflict. Each test stops one
//! transaction at a pause point and runs its rival there.

use std::cell::Cell;
use std::rc::Rc;

use pentimento::ErrorKind::{Closed, WriteConflict};
use pentimento::testing::{PausePoint, pause_at};

use crate::attempt::Attempt;
use crate::common::{Medium, Mode, Store, fails, for_each, rows, shown};

/// Runs `rival` when `paused` reaches the point, and returns both results.
#[track_caller]
fn interleave<P, R: 'static>(
    point: PausePoint,
    paused: impl FnOnce() -> P,
    rival: impl FnOnce() -> R + 'static,
) -> (P, R) {
    let slot = Rc::new(Cell::new(None));
    let filled = slot.clone();
    pause_at(point, move || filled.set(Some(rival())));
    (paused(), slot.take().expect("the pause point was never reached"))
}

#[test]
fn a_scan_of_an_empty_table_and_an_insert_never_miss_each_other() {
    for point in [PausePoint::ScanBeforeProtecting, PausePoint::ScanAfterProtecting] {
        for backward in [false, true] {
            for_each(Mode::SERIALIZABLE, "", |s| {
                let (mut t1, mut t2) = (Attempt::begin(s), Attempt::begin(s));
                let scan = || {
                    t1.step(
                        |tx, t| if backward { rows(tx.iter(t).rev()) } else { rows(tx.iter(t)) },
                    )
                };
                let (seen, t2_committed) = interleave(point, scan, move || {
                    t2.step(|tx, table| rows(tx.iter(table)));
                    t2.put("b", "2");
                    t2.commit()
                });
                t1.put("a", "1");
                // Both may commit only if T1 saw T2's row, and so comes after it.
                let t1_saw_t2 = seen.is_some_and(|rows| rows == "b=2");
                assert_eq!(t1.commit(), t1_saw_t2 || !t2_committed);
            });
        }
    }
}

#[test]
fn a_write_during_the_other_sides_commit_does_not_escape_the_pivot_check() {
    for point in [PausePoint::CommitStarted, PausePoint::CommitOrdered] {
        for_each(&[Mode::Detector], "x=0 y=0", |s| {
            // Maintenance may wait for the paused commit.
            let s = &Store { medium: Medium::Memory, ..s.clone() };
            let (mut t1, mut t2) = (Attempt::begin(s), Attempt::begin(s));
            for t in [&mut t1, &mut t2] {
                t.get("x");
                t.get("y");
            }
            t1.put("x", "1");
            let rival = move || {
                t2.put("y", "2");
                t2.commit()
            };
            let (t1_committed, t2_committed) = interleave(point, || t1.commit(), rival);
            assert_ne!(t1_committed, t2_committed);
        });
    }
}

#[test]
fn a_read_during_the_other_sides_commit_does_not_escape_either() {
    for point in [PausePoint::CommitStarted, PausePoint::CommitOrdered] {
        for_each(Mode::SERIALIZABLE, "x=0 y=0", |s| {
            let s = &Store { medium: Medium::Memory, ..s.clone() };
            let (mut t1, mut t2) = (Attempt::begin(s), Attempt::begin(s));
            t1.get("y");
            t1.put("x", "1");
            let rival = move || {
                t2.get("x");
                t2.put("y", "2");
                t2.commit()
            };
            let (t1_committed, t2_committed) = interleave(point, || t1.commit(), rival);
            assert_ne!(t1_committed, t2_committed);
        });
    }
}

#[test]
fn a_snapshot_taken_during_a_commit_sees_all_of_it_or_none() {
    for point in [PausePoint::CommitStarted, PausePoint::CommitOrdered] {
        for_each(&[Mode::Snapshot], "x=0 y=0", |s| {
            let (writer, store) = (s.impatient(), s.clone());
            writer.put(&s.table, "x", "1").unwrap();
            writer.put(&s.table, "y", "1").unwrap();
            let (commit, reader) = interleave(point, || writer.commit(), move || store.impatient());
            commit.unwrap();
            s.write("x=2 y=2");
            s.db.collect_garbage();
            let seen = rows(reader.iter(&s.table)).unwrap();
            assert!(seen == "x=0 y=0" || seen == "x=1 y=1", "{seen}");
        });
    }
}

#[test]
fn collection_while_a_snapshot_is_being_taken_loses_no_version_and_no_conflict() {
    for_each(Mode::SNAPSHOTS, "k=old", |s| {
        let store = s.clone();
        let overwrite = move || {
            store.write("k=new");
            store.db.collect_garbage();
            store.db.merge_files().unwrap();
        };
        let (tx, ()) = interleave(PausePoint::SnapshotChosen, || s.impatient(), overwrite);
        let seen = shown(tx.get(&s.table, "k").unwrap());
        let write = tx.put(&s.table, "k", "mine");
        if seen == "old" {
            fails(write, WriteConflict);
        } else {
            assert_eq!(seen, "new");
            write.unwrap();
        }
    });
}

#[test]
fn a_row_read_from_a_file_is_not_cached_over_a_newer_one() {
    for (change, after) in [("k=new", "new"), ("k=-", "-")] {
        for mode in [Mode::ReadUncommitted, Mode::ReadCommitted, Mode::Snapshot, Mode::Detector] {
            // The budget leaves room to cache the row.
            let s = Store::with(mode, Medium::Evicted, |builder| builder.memory_budget(64 << 20));
            s.write("k=old");
            let (tx, store) = (s.impatient(), s.clone());
            let read = || shown(tx.get(&s.table, "k").unwrap());
            let (seen, ()) = interleave(PausePoint::ColdRowRead, read, move || store.write(change));
            assert!(seen == "old" || (seen == after && !mode.keeps_snapshot()), "{mode:?}: {seen}");
            assert_eq!(shown(s.impatient().get(&s.table, "k").unwrap()), after, "{mode:?}");
        }
    }
}

#[test]
fn collection_while_a_reader_takes_its_snapshot_loses_no_version() {
    for_each(&[Mode::ReadCommitted, Mode::RepeatableRead, Mode::Locks], "k=old", |s| {
        // `ReadCommitted` takes a snapshot only if the newest version is not committed.
        let (db, writer) = (s.db.clone(), s.impatient());
        writer.put(&s.table, "k", "new").unwrap();
        let overwrite = move || {
            writer.commit().unwrap();
            db.collect_garbage();
        };
        let read = || Attempt::read_only(s).get("k").unwrap();
        let (seen, ()) = interleave(PausePoint::SnapshotChosen, read, overwrite);
        assert!(seen == "old" || seen == "new", "{seen}");
    });
}

#[test]
fn closing_during_a_commit_lets_no_write_skew_through() {
    for_each(&[Mode::Detector], "x=0 y=0", |s| {
        let [first, second] = [("x", "y"), ("y", "x")].map(|(read, write)| {
            let tx = s.impatient();
            tx.get(&s.table, read).and_then(|_| tx.put(&s.table, write, "1")).unwrap();
            tx
        });
        first.commit().unwrap();
        let db = s.db.clone();
        let close = move || db.close().unwrap();
        fails(interleave(PausePoint::CommitStarted, || second.commit(), close).0, Closed);
    });
}
