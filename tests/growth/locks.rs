//! How many edges the wait queues follow, and how many range locks a search examines.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use pentimento::testing::{Work, measure};
use pentimento::{ErrorKind, LockMode, Transaction};

use crate::common::{Medium, Mode, Store, eventually, fails};
use crate::key;

const WAITERS: u32 = 300;

/// Has each of many transactions `prepare` and then `wait`, in order, and then ends the `holder`.
/// Returns the work for each.
fn queueing_work(
    work: Work,
    hold: impl Fn(&Store, &Transaction),
    prepare: impl Fn(&Store, &Transaction, u32),
    wait: impl Fn(&Store, &Transaction, u32) -> pentimento::Result<()> + Sync,
) -> usize {
    let (s, total) = (&Store::new(Mode::Locks, Medium::Memory), AtomicUsize::new(0));
    let holder = s.db.begin().unwrap();
    hold(s, &holder);
    let waiters: Vec<_> = (0..WAITERS).map(|_| s.db.begin().unwrap()).collect();
    waiters.iter().zip(0..).for_each(|(tx, number)| prepare(s, tx, number));
    thread::scope(|scope| {
        for (tx, number) in waiters.into_iter().zip(0..) {
            let (wait, total) = (&wait, &total);
            let run = move || wait(s, &tx, number).and_then(|()| tx.commit()).unwrap();
            scope.spawn(move || total.fetch_add(measure(work, run), Relaxed));
            eventually("it waits", || s.db.stats().lock_waits() > u64::from(number));
        }
        assert_eq!(s.db.lock_waits().len(), WAITERS as usize);
        let hurried = || _ = fails(wait(s, &s.impatient(), 0), ErrorKind::LockTimeout);
        total.fetch_add(measure(work, || (0..WAITERS).for_each(|_| hurried())), Relaxed);
        total.fetch_add(measure(work, || holder.commit().unwrap()), Relaxed);
    });
    total.into_inner() / WAITERS as usize
}

/// A range lock may always be awaited, so its holder's wait cannot skip the deadlock search.
fn lock_own_range(s: &Store, tx: &Transaction, number: u32) {
    tx.lock_range(&s.table, key(number)..=key(number), LockMode::Shared).unwrap();
}

#[test]
fn a_wait_follows_few_edges_however_long_its_queue() {
    let holds: [fn(&Store, &Transaction); 3] = [
        |s, tx| tx.put(&s.table, "hot", "").unwrap(),
        |s, tx| drop(tx.get(&s.table, "hot").unwrap()),
        |s, tx| assert_eq!(tx.range(&s.table, "h"..).count(), 0),
    ];
    for hold in holds {
        let edges = queueing_work(Work::Edges, hold, lock_own_range, |s, tx, _| {
            tx.put(&s.table, "hot", "")
        });
        assert!(edges <= 40, "{edges} edges for each waiter");
    }
}

#[test]
fn a_wait_at_the_end_of_a_long_chain_does_not_follow_it() {
    let edges = queueing_work(
        Work::Edges,
        |s, tx| tx.put(&s.table, key(0), "").unwrap(),
        |s, tx, number| tx.put(&s.table, key(number + 1), "").unwrap(),
        |s, tx, number| tx.put(&s.table, key(number), ""),
    );
    assert!(edges <= 10, "{edges} edges for each waiter");
}

#[test]
fn the_end_of_a_range_lock_examines_only_the_queues_that_it_held_back() {
    let edges = queueing_work(
        Work::Edges,
        |s, tx| lock_own_range(s, tx, 0),
        |s, tx, number| lock_own_range(s, tx, number + 1),
        |s, tx, number| tx.put(&s.table, key(number), ""),
    );
    // Each wait follows the chain so far, which is half its length on average.
    assert!(edges <= WAITERS as usize / 2 + 10, "{edges} edges for each waiter");
}

#[test]
fn a_lock_examines_few_of_the_ranges_over_its_key() {
    const RANGES: usize = 2000;
    let s = Store::with(Mode::Locks, Medium::Memory, |it| it.lock_timeout(Duration::ZERO));
    let assert_few = |what: &str, lock: &dyn Fn()| {
        let examined = measure(Work::Ranges, lock);
        assert!(examined <= 100, "{what}: {examined} ranges");
    };
    let (own, elsewhere) = (s.impatient(), s.impatient());
    elsewhere.lock_range(&s.table, "x".."z", LockMode::Exclusive).unwrap();
    (0..RANGES).for_each(|_| assert_eq!(own.range(&s.table, "a".."m").count(), 0));
    assert_few("its own ranges", &|| own.put(&s.table, "b", "").unwrap());
    assert_few("shared ranges", &|| drop(s.impatient().get(&s.table, "c").unwrap()));
    assert_few("conflicts", &|| {
        _ = fails(s.impatient().put(&s.table, "c", ""), ErrorKind::LockTimeout)
    });
}
