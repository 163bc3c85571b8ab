//! `range_where` locks a predicate, not a range, and no predicate can wedge the engine.

use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use pentimento::ErrorKind::{IllegalState, LockTimeout};
use pentimento::{Propagation, Result, Table, Transaction};

use crate::attempt::{Attempt, conflicts, is_locked, protected};
use crate::common::{Mode, PATIENCE, Store, eventually, fails, for_each, rows};

fn coloured(tx: &Transaction, table: &Table, colour: &'static str) -> Result<String> {
    rows(tx.range_where(table, "a".."m", move |_, value| value == colour.as_bytes()))
}

fn red(tx: &Transaction, table: &Table) -> Result<String> {
    coloured(tx, table, "red")
}

#[test]
fn only_matching_rows_are_returned_at_every_level() {
    for_each(Mode::ALL, "a=red b=blue c=red d=blue z=red", |s| {
        let tx = s.impatient();
        tx.put(&s.table, "c", "blue").unwrap();
        tx.put(&s.table, "d", "red").unwrap();
        assert_eq!(red(&tx, &s.table).unwrap(), "a=red d=red");
        let by_key = tx.range_where(&s.table, .., |key, _| key != b"c");
        assert_eq!(rows(by_key.rev()).unwrap(), "z=red d=red b=blue a=red");
    });
}

#[test]
fn repeatable_read_locks_only_the_rows_that_matched() {
    for_each(&[Mode::RepeatableRead], "a=red b=blue", |s| {
        let tx = s.impatient();
        assert_eq!(red(&tx, &s.table).unwrap(), "a=red");
        assert!(is_locked(s, "a") && !is_locked(s, "b"));
    });
}

#[test]
fn disjoint_predicates_on_one_range_neither_wait_nor_abort() {
    for_each(Mode::SERIALIZABLE, "a=red b=blue c=red d=blue", |s| {
        let (t1, t2) = (s.impatient(), s.impatient());
        for _ in 0..2 {
            for (tx, colour, [old, new]) in [(&t1, "red", ["a", "e"]), (&t2, "blue", ["b", "f"])] {
                coloured(tx, &s.table, colour).unwrap();
                tx.delete(&s.table, old).unwrap();
                tx.put(&s.table, new, colour).unwrap();
                s.between_steps();
            }
        }
        t1.commit().unwrap();
        t2.commit().unwrap();
        assert_eq!(s.contents(), "c=red d=blue e=red f=blue");
    });
}

#[test]
fn a_write_conflicts_only_if_the_row_matches_before_or_after() {
    for_each(Mode::SERIALIZABLE, "", |s| {
        for before in ["-", "red", "blue"] {
            for after in ["-", "red", "green"] {
                // Whether a delete of nothing makes a scan wait is left open.
                if (before, after) == ("-", "-") {
                    continue;
                }
                println!("  {before} to {after}");
                let write = |tx: &Transaction, table: &Table| match after {
                    "-" => tx.delete(table, "k").map(drop),
                    _ => tx.put(table, "k", after),
                };
                let found = conflicts(s, &[&format!("k={before}")], red, write);
                assert_eq!(found, before == "red" || after == "red");
            }
        }
        assert!(!conflicts(s, &[], red, |tx, table| tx.put(table, "outside", "red")));
    });
}

#[test]
fn every_write_to_a_key_is_checked_and_not_only_the_first() {
    for_each(Mode::SERIALIZABLE, "k=blue", |s| {
        let (mut reader, mut writer) = (Attempt::begin(s), Attempt::begin(s));
        writer.get("x");
        writer.put("k", "green");
        assert_eq!(reader.step(red).unwrap(), "");
        writer.put("k", "red");
        let writer_committed = writer.commit();
        reader.put("x", "1");
        assert_ne!(reader.commit(), writer_committed);
    });
}

#[test]
fn a_version_that_a_savepoint_could_restore_counts() {
    for_each(Mode::SERIALIZABLE, "k=blue", |s| {
        let (mut reader, mut writer) = (Attempt::begin(s), Attempt::begin(s));
        writer.get("x");
        writer.put("k", "red");
        let savepoint = writer.step(|tx, _| tx.savepoint()).unwrap();
        writer.put("k", "green");
        reader.step(red);
        writer.step(|tx, _| tx.rollback_to(&savepoint));
        let writer_committed = writer.commit();
        reader.put("x", "1");
        assert_ne!(reader.commit(), writer_committed);
    });
}

#[test]
fn a_half_consumed_predicate_protects_only_the_stretch_passed() {
    for_each(Mode::SERIALIZABLE, "", |s| {
        let (history, keys) = (["b=old d=new f=old h=new j=old"], "a b d e h i j");
        let is_new = |_: &[u8], value: &[u8]| value == b"new";
        let up = protected(s, &history, keys, |tx, t| rows(tx.range_where(t, .., is_new).next()));
        let down =
            protected(s, &history, keys, |tx, t| rows(tx.range_where(t, .., is_new).next_back()));
        assert_eq!([up, down], ["a b d", "h i j"]);
    });
}

#[test]
fn a_panic_on_anothers_write_counts_as_a_match() {
    for_each(Mode::SERIALIZABLE, "", |s| {
        let read = |tx: &Transaction, table: &Table| {
            let matches = |_: &[u8], value: &[u8]| {
                assert_ne!(value, b"poison", "this panic is part of the test");
                false
            };
            rows(tx.range_where(table, .., matches))
        };
        assert!(conflicts(s, &["a=0"], read, |tx, table| tx.put(table, "k", "poison")));
        assert!(!conflicts(s, &["a=0"], read, |tx, table| tx.put(table, "k", "wholesome")));
    });
}

#[test]
fn a_panic_on_a_scanned_row_counts_as_a_match() {
    for_each(Mode::ALL, "k=0", |s| {
        let tx = s.impatient();
        let scan = tx.range_where(&s.table, .., |_, _| panic!("this panic is part of the test"));
        assert_eq!(rows(scan).unwrap(), "k=0");
        tx.put(&s.table, "k", "1").unwrap();
        tx.commit().unwrap();
    });
}

/// Has `reader` scan with a predicate that matches nothing, such that `writer` cannot write in its
/// range and commit without running it. Returns the reader if it must stay open for that.
fn entangle(
    store: &Store,
    (reader, writer): (Transaction, &Transaction),
    matches: impl Fn(&[u8], &[u8]) -> bool + Send + Sync + 'static,
) -> Option<Transaction> {
    assert_eq!(rows(reader.range_where(&store.table, "a".."m", matches)).unwrap(), "");
    if store.mode == Mode::Locks {
        return Some(reader);
    }
    // The detector need only ask when the answer decides a cycle.
    let other = store.db.table("other").unwrap();
    writer.get(&other, "back edge").unwrap();
    reader.put(&other, "back edge", "").unwrap();
    reader.commit().unwrap();
    None
}

#[test]
fn a_call_from_inside_a_predicate_is_illegal_whoever_runs_it() {
    for_each(Mode::SERIALIZABLE, "a=0", |s| {
        let (reader, writer) = (s.impatient(), s.impatient());
        let results = Arc::new(Mutex::new(Vec::new()));
        let matches = {
            let (store, results, bystander) = (s.clone(), results.clone(), s.impatient());
            move |key: &[u8], _: &[u8]| {
                let calls = [
                    store.db.begin().map(drop),
                    store.db.scope(Propagation::Supports, |_| Ok(())),
                    store.db.table("new").map(drop),
                    store.db.drop_table("stock").map(drop),
                    store.db.clone().close(),
                    bystander.put(&store.table, "inside", ""),
                    rows(bystander.iter(&store.table)).map(drop),
                ];
                // These two cannot fail, so they must simply return.
                drop((store.db.stats(), store.db.lock_waits()));
                results.lock().unwrap().push((key.to_vec(), calls));
                false
            }
        };
        let reader = entangle(s, (reader, &writer), matches);
        writer.put(&s.table, "b", "1").unwrap();
        writer.commit().unwrap();

        let (shared, results) = (&results, std::mem::take(&mut *results.lock().unwrap()));
        assert!([b"a", b"b"].iter().all(|key| results.iter().any(|(seen, _)| seen == key)));
        for result in results.into_iter().flat_map(|(_, calls)| calls) {
            fails(result, IllegalState);
        }
        assert_eq!(s.contents(), "a=0 b=1");
        // The predicate holds a handle, which would otherwise keep the database open.
        drop(reader);
        s.db.clone().close().unwrap();
        assert_eq!(Arc::strong_count(shared), 1, "the predicate outlived its database");
    });
}

#[test]
fn a_predicate_that_calls_its_own_transaction_is_refused_and_does_not_hang() {
    for_each(Mode::ALL, "a=0", |s| {
        let tx = Arc::new(s.impatient());
        let (own, table) = (Arc::downgrade(&tx), s.table.clone());
        let is_refused = move |_: &[u8], _: &[u8]| {
            let call = own.upgrade().map(|tx| tx.get(&table, "a").map_err(|error| error.kind()));
            call == Some(Err(IllegalState))
        };
        assert_eq!(rows(tx.range_where(&s.table, .., is_refused)).unwrap(), "a=0");
    });
}

#[test]
fn a_predicate_that_blocks_delays_only_the_writer_that_runs_it() {
    for_each(Mode::SERIALIZABLE, "a=0", |s| {
        let (entered, has_entered) = mpsc::channel();
        let (release, released) = mpsc::channel::<()>();
        let released = Mutex::new(released);
        let matches = move |_: &[u8], value: &[u8]| {
            if value == b"slow" && entered.send(()).is_ok() {
                let outcome = released.lock().unwrap().recv_timeout(PATIENCE);
                assert_eq!(outcome, Err(mpsc::RecvTimeoutError::Disconnected));
            }
            false
        };
        let writer = s.impatient();
        let reader = entangle(s, (s.impatient(), &writer), matches);
        thread::scope(|threads| {
            let slow = threads.spawn(|| {
                writer.put(&s.table, "b", "slow").unwrap();
                writer.commit().unwrap();
            });
            has_entered.recv_timeout(PATIENCE).unwrap();
            s.write("c=quick z=quick");
            assert!(s.db.lock_waits().is_empty());
            assert_eq!(rows(s.impatient().range(&s.table, "x"..)).unwrap(), "z=quick");
            s.db.collect_garbage();
            drop(reader);
            assert!(!slow.is_finished());
            drop(release);
        });
        assert_eq!(s.contents(), "a=0 b=slow c=quick z=quick");
    });
}

#[test]
fn a_predicate_lock_binds_writers_of_every_level() {
    for_each(&[Mode::Locks], "", |s| {
        let reader = s.impatient();
        red(&reader, &s.table).unwrap();
        for level in Mode::ALL {
            let options = level.options().lock_timeout(std::time::Duration::ZERO);
            let writer = s.db.begin_with(options).unwrap();
            writer.put(&s.table, "k", "blue").unwrap();
            fails(writer.put(&s.table, "k", "red"), LockTimeout);
            writer.commit().unwrap();
            assert_eq!(s.contents(), "k=blue");
        }
    });
}

#[test]
fn a_predicate_is_dropped_once_nobody_can_need_it() {
    for_each(Mode::ALL, "a=0", |s| {
        let captured = Arc::new(());
        let (tx, held) = (s.impatient(), captured.clone());
        rows(tx.range_where(&s.table, .., move |_, _| Arc::strong_count(&held) > 0)).unwrap();
        tx.put(&s.table, "b", "1").unwrap();
        tx.commit().unwrap();
        eventually("the predicate is dropped", || {
            s.db.collect_garbage();
            Arc::strong_count(&captured) == 1
        });
    });
}

#[test]
fn dropping_a_table_hides_no_conflict_with_a_predicate_on_it() {
    for_each(&[Mode::Detector], "", |s| {
        let doomed = s.db.table("doomed").unwrap();
        let (mut first, mut second) = (Attempt::begin(s), Attempt::begin(s));
        first.step(|tx, _| coloured(tx, &doomed, "red"));
        second.get("back edge");
        second.step(|tx, _| tx.put(&doomed, "k", "red"));
        assert!(second.commit());
        s.db.drop_table("doomed").unwrap();
        first.put("back edge", "");
        assert!(!first.commit());
    });
}
