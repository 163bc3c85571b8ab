//! The update locks that a retrying scope's reads take.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use pentimento::{ErrorKind, Propagation, Result, Transaction, TxOptions};

use crate::common::{Medium, Mode, Store, eventually, fails, for_each, rows, shown};

fn attempt(s: &Store, is_retry: bool) -> Transaction {
    s.db.begin_attempt(s.mode.options(), is_retry).unwrap()
}

/// Whether `read` waits in a second attempt while a first that has made it is open.
fn second_waits(s: &Store, is_retry: bool, read: impl Fn(&Transaction) + Sync) -> bool {
    let first = attempt(s, is_retry);
    read(&first);
    thread::scope(|scope| {
        let second = scope.spawn(|| read(&attempt(s, is_retry)));
        eventually("it ends or waits", || second.is_finished() || !s.db.lock_waits().is_empty());
        let waits = !second.is_finished();
        drop(first);
        waits
    })
}

fn cause_an_upgrade_deadlock(s: &Store) {
    let [older, younger] = s.sessions();
    assert_eq!([older.scan("a".."b").ok(), younger.scan("a".."b").ok()], ["a=0", "a=0"]);
    let put = older.put("a", "0").waits();
    younger.put("a", "0").fails(ErrorKind::Deadlock);
    put.ok();
}

#[test]
fn a_retry_takes_one_and_a_first_attempt_only_for_a_while_after_a_deadlock() {
    let reads: [fn(&Store, &Transaction); 2] = [
        |s, tx| assert_eq!(shown(tx.get(&s.table, "a").unwrap()), "0"),
        |s, tx| assert_eq!(rows(tx.iter(&s.table).take(1)).unwrap(), "a=0"),
    ];
    for read in reads {
        for &mode in Mode::LOCKING {
            let s = &Store::new(mode, Medium::Memory);
            s.write("a=0");
            assert!(second_waits(s, true, |tx| read(s, tx)));
            assert!(!second_waits(s, false, |tx| read(s, tx)));
            cause_an_upgrade_deadlock(s);
            assert!(second_waits(s, false, |tx| read(s, tx)));
            (0..8).for_each(|_| read(s, &attempt(s, false)));
            assert!(!second_waits(s, false, |tx| read(s, tx)));
        }
    }
}

#[test]
fn it_counts_as_shared_until_the_row_is_written() {
    for_each(Mode::LOCKING, "a=0", |s| {
        let retry = attempt(s, true);
        retry.get(&s.table, "a").unwrap();
        assert_eq!(shown(s.impatient().get(&s.table, "a").unwrap()), "0");
        assert_eq!(rows(s.impatient().iter(&s.table)).unwrap(), "a=0");
        fails(s.impatient().put(&s.table, "a", "1"), ErrorKind::LockTimeout);
        // A read that cannot have the update lock in time goes on without it.
        let hurried = s.db.begin_attempt(s.mode.options().lock_timeout(Duration::ZERO), true);
        assert_eq!(shown(hurried.unwrap().get(&s.table, "a").unwrap()), "0");
        retry.put(&s.table, "a", "1").unwrap();
        fails(s.impatient().get(&s.table, "a"), ErrorKind::LockTimeout);
    });
}

#[test]
fn a_transaction_waits_in_vain_only_once_and_scans_from_opposite_ends_not_at_all() {
    let s = Store::new(Mode::Locks, Medium::Memory);
    s.write("a=0 b=0 c=0");
    let hurried = TxOptions::new().lock_timeout(Duration::from_millis(200));
    let (first, second) = (attempt(&s, true), s.db.begin_attempt(hurried, true).unwrap());
    first.iter(&s.table).next().unwrap().unwrap();
    second.iter(&s.table).next_back().unwrap().unwrap();
    assert_eq!(s.db.stats().lock_waits(), 0);
    for tx in [&first, &second] {
        ["x", "y", "z"]
            .into_iter()
            .for_each(|key| assert_eq!(tx.get(&s.table, key).unwrap(), None));
    }
    assert_eq!(s.db.stats().lock_waits(), 1);
}

#[test]
fn a_scopes_inner_transaction_reads_what_the_scope_has_an_update_lock_on() {
    let s = Store::new(Mode::Locks, Medium::Memory);
    s.write("a=0");
    cause_an_upgrade_deadlock(&s);
    let read_twice = |_: &Transaction| -> Result<_> {
        let outer = s.table.get("a")?;
        Ok([outer, s.db.scope_retrying(Propagation::RequiresNew, |_| s.table.get("a"))?])
    };
    assert_eq!(s.db.transaction(read_twice).unwrap().map(shown), ["0", "0"]);
}

#[test]
fn readers_in_opposite_orders_are_not_aborted_for_its_sake() {
    for_each(Mode::LOCKING, "a=0 b=0", |s| {
        let (first, second) = (attempt(s, true), attempt(s, true));
        first.get(&s.table, "a").and_then(|_| second.get(&s.table, "b")).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| first.get(&s.table, "b").and_then(|_| first.commit()).unwrap());
            scope.spawn(|| second.get(&s.table, "a").and_then(|_| second.commit()).unwrap());
        });
    });
}

#[test]
fn contended_counters_and_queues_seldom_run_a_body_twice() {
    const THREADS: usize = 8;
    const EACH: usize = 200;
    let bodies: [fn(&Store, &Transaction) -> Result<()>; 3] = [
        |s, tx| {
            tx.get(&s.table, "counter")
                .and_then(|_| pause())
                .and_then(|()| tx.put(&s.table, "counter", ""))
        },
        |s, tx| {
            tx.get(&s.table, "none")
                .and_then(|_| pause())
                .and_then(|()| tx.delete(&s.table, "none"))
                .map(drop)
        },
        |s, tx| {
            let (key, _) = tx.iter(&s.table).next().unwrap()?;
            pause().and_then(|()| tx.delete(&s.table, key)).map(drop)
        },
    ];
    fn pause() -> Result<()> {
        thread::yield_now();
        Ok(())
    }
    for (number, body) in bodies.into_iter().enumerate() {
        let (s, runs) = (Store::new(Mode::Locks, Medium::Memory), AtomicUsize::new(0));
        (0..THREADS * EACH).for_each(|job| s.table.put(job.to_be_bytes(), "").unwrap());
        let counted = |tx: &Transaction| {
            runs.fetch_add(1, Relaxed);
            body(&s, tx)
        };
        let work = || (0..EACH).for_each(|_| s.db.transaction(counted).unwrap());
        thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(work))));
        let runs = runs.into_inner();
        assert!(2 * runs <= 3 * THREADS * EACH, "body {number} ran {runs} times");
    }
}
