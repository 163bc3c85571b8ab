//! The conflict detector misses no anomaly, refuses no more than it must, and stays bounded.

use pentimento::ErrorKind::{DuplicateKey, SerializationFailure};
use pentimento::{DbBuilder, Result};

use crate::attempt::{Attempt, conflicts};
use crate::common::{Medium, Mode, Store, eventually, fails, for_each, for_each_with, rows};

const DETECTOR: &[Mode] = &[Mode::Detector];

/// Commits a transaction that reads one key and writes another.
#[track_caller]
fn read_then_write(store: &Store, read: &str, write: &str, value: &str) {
    let mut t = Attempt::begin(store);
    t.get(read);
    t.put(write, value);
    assert!(t.commit());
}

fn prune(store: &Store) {
    store.db.collect_garbage();
    store.between_steps();
    store.db.merge_files().unwrap();
}

#[test]
fn a_conflict_survives_the_pruning_of_its_version() {
    // The last writer is also tried at a level that the detector does not track.
    for overwriter in [Mode::Detector, Mode::ReadCommitted] {
        for by_scan in [false, true] {
            for_each(DETECTOR, "x=0 y=0", |s| {
                let mut t1 = Attempt::begin(s);
                read_then_write(s, "y", "x", "2");
                Store { mode: overwriter, ..s.clone() }.write("x=3");
                prune(s);
                if by_scan {
                    t1.step(|tx, table| rows(tx.prefix(table, "x")));
                } else {
                    t1.get("x");
                }
                t1.put("y", "1");
                assert!(!t1.commit());
            });
        }
    }
}

#[test]
fn a_pruned_version_still_matches_the_predicate_that_it_matched() {
    for last in ["x=blue", "x=-"] {
        for_each(DETECTOR, "y=0", |s| {
            let mut t1 = Attempt::begin(s);
            read_then_write(s, "y", "x", "red");
            s.write(last);
            prune(s);
            t1.step(|tx, table| rows(tx.range_where(table, .., |_, value| value == b"red")));
            t1.put("y", "1");
            assert!(!t1.commit());
        });
    }
}

#[test]
fn the_creator_of_a_skipped_version_counts_whatever_a_later_writer_does() {
    for (deletes, commits) in [(false, false), (false, true), (true, false), (true, true)] {
        for_each(Mode::SERIALIZABLE, "", |s| {
            let (mut t1, mut t2) = (Attempt::begin(s), Attempt::begin(s));
            t1.get("x");
            t2.step(|tx, table| tx.insert(table, "x", "2"));
            t1.step(|tx, table| tx.insert(table, "y", "1"));
            assert!(t1.commit());
            let mut t3 = Attempt::begin(s);
            if deletes {
                t3.step(|tx, table| tx.delete(table, "y"));
            } else {
                t3.put("y", "3");
            }
            if commits {
                assert!(t3.commit());
            }
            t2.get("y");
            assert!(!t2.commit());
        });
    }
}

#[test]
fn a_refused_insert_and_a_delete_of_nothing_count_as_reads() {
    for_each(Mode::SERIALIZABLE, "", |s| {
        // The reader commits, and so frees its lock, before the other writes.
        for (setup, finds_duplicate) in [("k=0", true), ("k=-", false)] {
            s.write(setup);
            let (mut t1, mut t2) = (Attempt::begin(s), Attempt::begin(s));
            t2.get("other");
            t1.step(|tx, table| {
                if finds_duplicate {
                    fails(tx.insert(table, "k", "1"), DuplicateKey);
                    return Ok(false);
                }
                tx.delete(table, "k")
            });
            t1.put("other", "1");
            let t1_committed = t1.commit();
            t2.put("k", "2");
            assert_ne!(t2.commit(), t1_committed);
        }
    });
}

#[test]
fn a_get_protects_its_key_alone_present_or_not() {
    for_each(Mode::SERIALIZABLE, "", |s| {
        for history in ["k=0", "j=0 l=0"] {
            for (key, expected) in [("k", true), ("j", false), ("k\0", false), ("", false)] {
                let found =
                    conflicts(s, &[history], |tx, t| tx.get(t, "k"), |tx, t| tx.put(t, key, "1"));
                assert_eq!(found, expected, "{key:?}");
            }
            let read = |tx: &pentimento::Transaction, t: &_| tx.get_with(t, "k", <[u8]>::len);
            assert!(conflicts(s, &[history], read, |tx, t| tx.put(t, "k", "1")));
        }
    });
}

#[test]
fn a_duplicate_newer_than_the_snapshot_fails_the_commit() {
    for_each(DETECTOR, "", |s| {
        let t = s.begin();
        s.write("k=1");
        t.insert("k", "2").fails(DuplicateKey);
        assert!(t.commit().finished().unwrap_err().is_retryable());
    });
}

#[test]
fn a_pivot_counts_only_if_its_out_neighbour_committed_first() {
    // first -rw-> pivot -rw-> out, with no edge back: every order is serializable.
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0]] {
        for_each(DETECTOR, "x=0 y=0", |s| {
            let ts = s.sessions::<3>();
            let [first, pivot, out] = &ts;
            first.get("x").ok();
            first.put("own", "1").ok();
            pivot.get("y").ok();
            pivot.put("x", "1").ok();
            out.put("y", "1").ok();
            order.iter().for_each(|&t| ts[t].commit().ok());
        });
    }
}

#[test]
fn a_reader_that_wrote_nothing_counts_only_if_it_saw_the_out_neighbour() {
    for begin_reader in [Attempt::begin, Attempt::read_only] {
        for saw_out_neighbour in [false, true] {
            for_each(DETECTOR, "x=0 y=0", |s| {
                let mut pivot = Attempt::begin(s);
                pivot.get("y");
                let early = (!saw_out_neighbour).then(|| begin_reader(s));
                s.write("y=1");
                let mut reader = early.unwrap_or_else(|| begin_reader(s));
                reader.get("x");
                reader.get("y");
                let reader_committed = reader.commit();
                pivot.put("x", "1");
                let commits = u8::from(reader_committed) + u8::from(pivot.commit());
                assert_eq!(commits, if saw_out_neighbour { 1 } else { 2 });
            });
        }
    }
}

#[test]
fn a_read_only_transaction_is_safe_with_no_commit() {
    for pivot_commits_at in 0..3 {
        for_each(DETECTOR, "x=0 y=0", |s| {
            let mut pivot = Attempt::begin(s);
            pivot.get("y");
            s.write("y=1");
            let mut reader = Attempt::read_only(s);
            assert_eq!(reader.get("y").unwrap(), "1");
            pivot.put("x", "1");
            let (mut pivot, mut pivot_committed) = (Some(pivot), false);
            let mut reach = |moment| {
                if moment == pivot_commits_at {
                    pivot_committed = pivot.take().unwrap().commit();
                }
            };
            reach(0);
            let saw_old_x = reader.get("x").is_some();
            reach(1);
            drop(reader);
            reach(2);
            assert_ne!(saw_old_x, pivot_committed, "pivot commits at {pivot_commits_at}");
        });
    }
}

#[test]
fn a_transaction_that_rolled_back_refuses_nobody() {
    for_each(DETECTOR, "x=0 y=0", |s| {
        let [t1, t2] = s.sessions();
        t1.get("x").ok();
        t2.get("y").ok();
        t1.put("y", "1").ok();
        t1.rollback();
        s.write("y=3");
        t2.put("x", "2").ok();
        t2.commit().ok();
    });
}

#[test]
fn the_failure_shows_the_cycle_and_a_retry_cures_it() {
    for_each(DETECTOR, "apple=0 pear=0", |s| {
        let (t1, t2) = (s.impatient(), s.impatient());
        let ids = [t1.id().to_string(), t2.id().to_string()];
        t1.get(&s.table, "apple").unwrap();
        t2.get(&s.table, "pear").unwrap();
        t1.put(&s.table, "pear", "1").unwrap();
        t1.commit().unwrap();
        let finish = || -> Result<()> {
            t2.put(&s.table, "apple", "2")?;
            t2.commit()
        };
        let message = fails(finish(), SerializationFailure).to_string().to_lowercase();
        for part in [&ids[0], &ids[1], "stock", "apple", "pear", "retry"] {
            assert!(message.contains(&part.to_lowercase()), "{part}: {message}");
        }
        assert_eq!(s.db.stats().serialization_failures(), 1);
        read_then_write(s, "pear", "apple", "2");
    });
}

const SMALL_BUDGET_BYTES: usize = 1 << 20;

fn small_budget(builder: DbBuilder) -> DbBuilder {
    builder.memory_budget(SMALL_BUDGET_BYTES)
}

/// Commits transactions whose marks, kept exactly, would take several times the small budget.
/// Returns the most memory that the detector held meanwhile.
fn churn(store: &Store) -> u64 {
    let table = store.db.table("churn").unwrap();
    let peak = (0..8_000).map(|i| {
        let (tx, key) = (store.impatient(), format!("{i:0200}"));
        tx.get(&table, &key).unwrap();
        rows(tx.prefix(&table, format!("{key}/"))).unwrap();
        rows(tx.range_where(&table, key.as_str()..=key.as_str(), |_, _| false)).unwrap();
        tx.put(&table, format!("k{}", i % 8), "").unwrap();
        tx.commit().unwrap();
        if i % 100 == 0 { store.db.stats().detector_bytes() } else { 0 }
    });
    peak.max().unwrap()
}

#[test]
fn marks_pinned_by_a_long_transaction_stay_within_the_budget_and_go_when_it_ends() {
    let s = Store::with(Mode::Detector, Medium::Memory, small_budget);
    let long = s.impatient();
    long.get(&s.table, "k").unwrap();
    let peak_bytes = churn(&s);
    assert!((1..SMALL_BUDGET_BYTES as u64).contains(&peak_bytes), "{peak_bytes} bytes");
    drop(long);
    eventually("the marks have gone", || s.db.stats().detector_bytes() < peak_bytes / 4);
}

#[test]
fn summarising_misses_no_anomaly() {
    for_each_with(DETECTOR, small_budget, "", |s| {
        // Each long transaction has its own table and its own write skew with a short one.
        let skews = ["get", "range", "predicate"].map(|kind| {
            [true, false].map(|reads_early| {
                let table = s.db.table(&format!("{kind} {reads_early}")).unwrap();
                let s = Store { table, ..s.clone() };
                let (mut long, mut short) = (Attempt::begin(&s), Attempt::begin(&s));
                if reads_early {
                    long.get("x");
                }
                short.step(|tx, table| match kind {
                    "get" => tx.get(table, "y").map(drop),
                    "range" => rows(tx.prefix(table, "y")).map(drop),
                    _ => rows(tx.range_where(table, .., |key, _| key == b"y")).map(drop),
                });
                short.put("x", "1");
                assert!(short.commit());
                (long, reads_early)
            })
        });
        churn(s);
        prune(s);
        for (mut long, read_early) in skews.into_iter().flatten() {
            if !read_early {
                long.get("x");
            }
            long.put("y", "1");
            assert!(!long.commit());
        }
    });
}

#[test]
fn summarising_misses_no_read_only_anomaly() {
    for_each_with(DETECTOR, small_budget, "x=0 y=0", |s| {
        let mut pivot = Attempt::begin(s);
        pivot.get("y");
        s.write("y=1");
        let mut reader = Attempt::read_only(s);
        pivot.put("x", "1");
        assert!(pivot.commit());
        churn(s);
        prune(s);
        assert_eq!(reader.get("x"), None);
    });
}

#[test]
fn a_database_that_uses_locks_keeps_nothing_for_the_detector() {
    for_each(&[Mode::Locks], "x=0", |s| {
        let _long = s.impatient();
        read_then_write(s, "x", "y", "1");
        assert_eq!(s.db.stats().detector_bytes(), 0);
    });
}
