//! Lock time-outs and transaction deadlines. No test here depends on how fast it runs.

use std::time::{Duration, Instant};

use pentimento::ErrorKind::{LockTimeout, TimedOut};
use pentimento::{DbBuilder, Transaction};

use crate::attempt::is_locked;
use crate::common::{Mode, PATIENCE, Store, eventually, fails, for_each, for_each_with};
use crate::errors::assert_ended;

const BRIEF: Duration = Duration::from_millis(5);

/// A transaction that wrote `held` before its deadline, and a time by which that has passed.
fn with_deadline(store: &Store) -> (Transaction, Instant) {
    let timeouts = (0..12).map(|doublings| BRIEF * (1 << doublings));
    let mut attempts = timeouts.filter_map(|timeout| {
        let tx = store.db.begin_with(store.mode.options().timeout(timeout)).unwrap();
        tx.put(&store.table, "held", "1").is_ok().then(|| (tx, Instant::now() + timeout))
    });
    attempts.next().expect("one write should fit in ten seconds")
}

#[test]
fn a_lock_timeout_fails_one_call_and_leaves_no_trace_in_the_queue() {
    let brief = |builder: DbBuilder| builder.lock_timeout(BRIEF);
    for_each_with(Mode::ALL, brief, "k=0", |s| {
        let [holder, t] = s.sessions();
        holder.get_for_share("k").ok();
        t.get_for_share("k").ok();
        let start = Instant::now();
        fails(t.put("k", "1").join(), LockTimeout);
        assert!((BRIEF..PATIENCE).contains(&start.elapsed()));
        assert!(s.db.lock_waits().is_empty());
        s.impatient().get_for_share(&s.table, "k").unwrap();
        holder.commit().ok();
        assert!(is_locked(s, "k"), "the failed upgrade should keep its shared lock");
        t.put("k", "1").ok();
        t.commit().ok();
    });
}

#[test]
fn a_waiter_that_times_out_lets_those_behind_it_through() {
    for_each(&[Mode::Locks], "k=0", |s| {
        let [holder, reader] = s.sessions();
        let writer = s.begin_with(s.mode.options().lock_timeout(BRIEF * 20));
        holder.get("k").ok();
        let (write, read) = (writer.put("k", "1"), reader.get("k"));
        fails(write.join(), LockTimeout);
        assert_eq!(read.ok(), "0");
    });
}

#[test]
fn a_request_that_will_not_wait_closes_no_cycle() {
    for_each(Mode::ALL, "", |s| {
        let (tx, young) = (s.impatient(), s.begin());
        tx.put(&s.table, "a", "1").unwrap();
        young.put("b", "1").ok();
        let put = young.put("a", "2").waits();
        fails(tx.put(&s.table, "b", "2"), LockTimeout);
        let put = put.waits();
        tx.rollback();
        put.ok();
    });
}

#[test]
fn a_deadline_is_checked_at_each_call_and_ends_the_transaction() {
    for_each(Mode::ALL, "", |s| {
        let (tx, deadline) = with_deadline(s);
        eventually("the deadline has passed", || Instant::now() > deadline);
        assert!(!fails(tx.get(&s.table, "k"), TimedOut).is_retryable());
        assert_ended(s, tx, TimedOut);
    });
}

#[test]
fn a_deadline_is_checked_at_commit() {
    for_each(Mode::ALL, "", |s| {
        let (tx, deadline) = with_deadline(s);
        eventually("the deadline has passed", || Instant::now() > deadline);
        fails(tx.commit(), TimedOut);
        assert_eq!(s.contents(), "");
    });
}

#[test]
fn a_deadline_cuts_a_wait_short() {
    for_each(Mode::ALL, "", |s| {
        let holder = s.impatient();
        holder.put(&s.table, "busy", "0").unwrap();
        let (tx, deadline) = with_deadline(s);
        fails(tx.put(&s.table, "busy", "1"), TimedOut);
        assert!(deadline.elapsed() < PATIENCE / 2, "it waited for the lock time-out");
        assert_ended(s, tx, TimedOut);
    });
}

#[test]
fn the_longest_duration_means_no_limit() {
    for_each(&[Mode::Locks], "", |s| {
        let holder = s.begin();
        let t = s.begin_with(s.mode.options().timeout(Duration::MAX).lock_timeout(Duration::MAX));
        holder.put("k", "0").ok();
        let put = t.put("k", "1").waits();
        holder.commit().ok();
        put.ok();
        t.commit().ok();
    });
}
