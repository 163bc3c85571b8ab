//! Lock waits: their order, their ends, and tasks and threads in one queue.

use std::time::Duration;

use futures_lite::StreamExt;
use futures_lite::future::zip;
use pentimento::{Bytes, Db, ErrorKind, LockMode, TxOptions};

use crate::common::{Mode, Store, eventually, fails};
use crate::support::{Polled, at_once, contents, finish, open, open_with};

#[test]
fn tasks_and_threads_are_served_from_one_queue_in_order() {
    let (db, table) = open();
    let append = |letter: &'static str| {
        move |old: Option<Bytes>| {
            Some([&old.unwrap_or_default(), letter.as_bytes()].concat().into())
        }
    };
    let holder = db.blocking().begin().unwrap();
    holder.put(table.blocking(), "k", "").unwrap();
    std::thread::scope(|threads| {
        let first = Polled::waiting(table.update("k", append("a")));
        threads.spawn(|| table.blocking().update("k", append("b")).unwrap());
        eventually("the thread queues", || db.lock_waits().len() == 2);
        let last = Polled::waiting(table.update("k", append("c")));
        holder.commit().unwrap();
        first.finish().and(last.finish()).unwrap();
    });
    assert_eq!(contents(&table), "k=abc");
}

#[test]
fn a_lock_time_out_fails_one_call_and_a_deadline_ends_the_transaction() {
    let (db, table) = open();
    let (holder, brief) = (at_once(db.begin()).unwrap(), Duration::from_millis(20));
    at_once(holder.put(&table, "k", "")).unwrap();
    let tx = at_once(db.begin_with(TxOptions::new().lock_timeout(brief))).unwrap();
    let error = fails(finish(tx.put(&table, "k", "")), ErrorKind::LockTimeout).to_string();
    assert!(error.contains(&holder.id().to_string()) && !error.contains("thread"), "{error}");
    let mut scan = tx.iter(&table);
    fails(finish(scan.next()).unwrap(), ErrorKind::LockTimeout);
    assert!(at_once(scan.next()).is_none() && db.lock_waits().is_empty());
    drop(scan);
    at_once(tx.put(&table, "l", "")).and(at_once(tx.commit())).unwrap();

    let tx = at_once(db.begin_with(TxOptions::new().timeout(brief))).unwrap();
    fails(finish(tx.get(&table, "k")), ErrorKind::TimedOut);
    fails(at_once(tx.commit()), ErrorKind::TimedOut);
    let tx = at_once(db.begin_with(TxOptions::new().lock_timeout(Duration::ZERO))).unwrap();
    fails(at_once(tx.get(&table, "k")), ErrorKind::LockTimeout);
}

/// A thread keeps the part of a range that it has while it waits for the rest, and so must a task.
#[test]
fn a_call_keeps_its_earlier_locks_through_each_wait() {
    let (db, table) = open();
    let [first, second, tx] = [(); 3].map(|()| at_once(db.begin()).unwrap());
    at_once(first.put(&table, "c", "")).and(at_once(second.put(&table, "e", ""))).unwrap();
    let mut clear = Polled::waiting(tx.clear(&table));
    drop(first);
    assert!(clear.poll().is_pending());
    let put = Polled::waiting(second.put(&table, "d", ""));
    fails(clear.finish(), ErrorKind::Deadlock);
    put.finish().unwrap();
}

#[test]
fn a_read_that_waited_for_a_row_that_went_keeps_no_lock_on_it() {
    let store = Store::new(Mode::RepeatableRead, crate::common::Medium::Evicted);
    store.write("k=1");
    let (db, table, deleter) = (store.db.to_async(), store.table.to_async(), store.impatient());
    deleter.delete(&store.table, "k").unwrap();
    let tx = at_once(db.begin_with(Mode::RepeatableRead.options())).unwrap();
    let get = Polled::waiting(tx.get(&table, "k"));
    deleter.commit().unwrap();
    assert_eq!(get.finish().unwrap(), None);
    store.between_steps();
    assert_eq!(finish(tx.get(&table, "k")).unwrap(), None);
    store.write("k=2");
}

#[test]
fn a_writer_that_waits_for_a_predicate_goes_before_later_scans_and_changes_its_value_once() {
    let (db, table) = open();
    let [reader, writer, later] = [(); 3].map(|()| at_once(db.begin()).unwrap());
    let is_red = |_: &[u8], value: &[u8]| value == b"red";
    at_once(reader.range_where(&table, .., is_red).try_count()).unwrap();
    let mut values = ["red", "again"].into_iter().map(Bytes::from);
    let put = Polled::waiting(table.update("k", |_| values.next()));
    let scan = Polled::waiting(later.range_where(&table, .., is_red).try_count());
    drop((reader, writer));
    assert_eq!(put.finish().unwrap().unwrap(), "red");
    assert_eq!(scan.finish().unwrap(), 1);
}

#[test]
fn a_stream_that_was_given_up_does_not_hold_up_its_transaction() {
    let (db, table) = open();
    let [holder, tx] = [(); 2].map(|()| at_once(db.begin()).unwrap());
    at_once(holder.put(&table, "k", "1")).unwrap();
    let mut scan = tx.iter(&table);
    drop(Polled::waiting(StreamExt::next(&mut scan)));
    at_once(tx.put(&table, "z", "2")).unwrap();
    assert!(db.lock_waits().is_empty());
    at_once(holder.commit()).unwrap();
    assert_eq!(finish(scan.count()), 2);
}

#[test]
fn two_streams_of_one_transaction_wait_side_by_side() {
    let (db, table) = open_with(Db::builder());
    let [holder, tx] = [(); 2].map(|()| at_once(db.begin()).unwrap());
    at_once(holder.lock_range(&table, .., LockMode::Exclusive)).unwrap();
    at_once(holder.put(&table, "a", "")).and(at_once(holder.put(&table, "z", ""))).unwrap();
    let mut both =
        Polled::waiting(zip(tx.range(&table, .."m").count(), tx.range(&table, "m"..).count()));
    assert!(both.poll().is_pending());
    at_once(holder.commit()).unwrap();
    assert_eq!(both.finish(), (1, 1));
}

#[test]
fn a_range_lock_keeps_its_turn_at_one_reader_while_it_waits_for_another() {
    let (db, table) = open();
    let [first, second, locker, late] = [(); 4].map(|()| at_once(db.begin()).unwrap());
    let lock = |tx: &'_ pentimento::AsyncTransaction, keys| {
        at_once(tx.lock_range(&table, keys, pentimento::LockMode::Shared)).unwrap()
    };
    lock(&first, "a".."b");
    lock(&second, "c".."d");
    let mut whole = Polled::waiting(locker.lock_range(&table, .., pentimento::LockMode::Exclusive));
    let is_blocked_by_first = db.lock_waits()[0].blockers() == [first.id()];
    let (gone, staying, key) =
        if is_blocked_by_first { (first, second, "a") } else { (second, first, "c") };
    drop(gone);
    assert!(whole.poll().is_pending());
    let behind = Polled::waiting(late.get(&table, key));
    drop(staying);
    whole.finish().unwrap();
    drop(locker);
    behind.finish().unwrap();
}

#[test]
fn each_row_of_a_deleted_range_has_a_lock_time_out_of_its_own() {
    let (db, table) = open_with(Db::builder().lock_timeout(Duration::from_millis(20)));
    let holders = ["a", "b"].map(|key| {
        let holder = at_once(db.begin()).unwrap();
        at_once(holder.put(&table, key, "")).map(|()| holder).unwrap()
    });
    let mut delete = Polled::waiting(table.delete_range(..));
    let [first, second] = holders;
    at_once(first.commit()).unwrap();
    // This call's time-out passes after the one that the first wait had.
    fails(finish(table.put("b", "")), ErrorKind::LockTimeout);
    assert!(delete.poll().is_pending());
    at_once(second.commit()).unwrap();
    assert_eq!(delete.finish().unwrap(), 2);
}
