//! Futures that are joined inside one scope, and so share its transaction.

use std::future::{pending, poll_fn};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;
use std::thread;
use std::time::Duration;

use futures_lite::StreamExt;
use futures_lite::future::{or, poll_once, try_zip, yield_now, zip};
use pentimento::Propagation::{Nested, Required};
use pentimento::testing::{CallKind, SimFileSystem};
use pentimento::{AsyncDb, Bytes, Db, Error, ErrorKind, Result};

use crate::common::fails;
use crate::support::{Polled, at_once, block_on, contents, finish, open, open_on};

#[test]
fn a_call_that_waits_holds_up_the_others_until_it_ends_or_is_dropped() {
    let (db, table) = open();
    let [holder, tx] = [(); 2].map(|()| at_once(db.begin()).unwrap());
    at_once(holder.put(&table, "a", "")).unwrap();
    let [first, second, third, fourth] =
        ["a", "b", "c", "d"].map(|key| Polled::waiting(tx.put(&table, key, "")));
    assert_eq!(db.lock_waits().len(), 1);
    drop((third, first, second));
    fourth.finish().unwrap();
    drop(holder);
    at_once(tx.commit()).unwrap();
    assert_eq!(contents(&table), "d=");
}

#[test]
fn siblings_share_the_transaction_and_a_nested_scope_waits_for_a_call_that_began_before_it() {
    let (db, table) = open();
    let holder = at_once(db.begin()).unwrap();
    at_once(holder.put(&table, "a", "")).unwrap();
    let nested = || db.test_transaction(|_| table.put("undone", ""));
    let scope = Polled::waiting(db.transaction(|_| try_zip(table.put("a", "1"), nested())));
    drop(holder);
    scope.finish().unwrap();
    assert_eq!(contents(&table), "a=1");
}

#[test]
fn while_one_has_a_nested_scope_open_its_siblings_calls_are_refused() {
    let (db, table) = open();
    let (db, table) = (&db, &table);
    finish(db.scope(Required, |scope| async move {
        let tx = scope.transaction().unwrap();
        let nested = db.test_transaction(|_| async {
            yield_now().await;
            tx.put(table, "undone", "").await
        });
        let sibling = async {
            fails(table.put("lost", "").await, ErrorKind::IllegalState);
            fails(tx.put(table, "lost", "").await, ErrorKind::IllegalState);
            fails(table.iter().try_count().await, ErrorKind::IllegalState);
            fails(table.blocking().put("lost", ""), ErrorKind::IllegalState);
            fails(scope.after_commit(|| Ok(())), ErrorKind::IllegalState);
            for how in [Required, Nested] {
                fails(db.scope(how, |_| async { Ok(()) }).await, ErrorKind::IllegalState);
            }
        };
        zip(nested, sibling).await.0?;
        tx.put(table, "after", "").await
    }))
    .unwrap();
    assert_eq!(contents(table), "after=");
}

/// Rolling back to the savepoint does not undo what the sibling wrote before it.
#[test]
fn a_nested_scope_does_not_clear_the_mark_of_a_sibling() {
    let (db, table) = open();
    let half_done = async || {
        table.put("half", "").await?;
        yield_now().await;
        table.put("other half", "").await
    };
    let nested = async || -> Result<()> {
        let failing = db.transaction(|_| table.insert("half", "")).await;
        yield_now().await;
        failing
    };
    let outcome = finish(db.transaction(|_| async {
        Ok(zip(db.transaction(|_| half_done()), db.scope(Nested, |_| nested())).await)
    }));
    fails(outcome, ErrorKind::UnexpectedRollback);
    assert_eq!(contents(&table), "");
}

#[test]
fn a_scope_does_not_commit_the_half_of_a_call_or_a_scope_that_it_has_left_unfinished() {
    let (db, table) = open();
    for key in ["a", "b"] {
        at_once(table.put(key, "")).unwrap();
    }
    let holder = at_once(db.begin()).unwrap();
    at_once(holder.get_for_update(&table, "b")).unwrap();
    let mut call = Box::pin(table.delete_range(..));
    let left =
        db.scope(Required, |_| async { Ok::<_, Error>(poll_once(&mut call).await.is_none()) });
    fails(finish(left), ErrorKind::IllegalState);
    fails(finish(call), ErrorKind::IllegalState);

    let stuck = async || table.delete("a").await.map(|_| pending::<Result<()>>())?.await;
    let mut joined = Box::pin(db.transaction(|_| stuck()));
    let left = db.scope(Required, |_| or(&mut joined, async { Ok(()) }));
    fails(finish(left), ErrorKind::IllegalState);
    assert_eq!(contents(&table), "a= b=");
}

#[test]
fn a_stream_that_was_given_up_does_not_keep_its_scope_from_committing() {
    let (db, table) = open();
    let holder = at_once(db.begin()).unwrap();
    at_once(holder.put(&table, "held", "")).unwrap();
    let escaped = finish(db.transaction(|_| async {
        table.put("z", "").await?;
        let mut scan = table.iter();
        assert!(poll_once(StreamExt::next(&mut scan)).await.is_none());
        Ok::<_, Error>(scan)
    }));
    fails(finish(escaped.unwrap().try_count()), ErrorKind::IllegalState);
    assert_eq!(contents(&table), "z=");
}

/// This is what `buffer_unordered` does to its futures while its caller handles an item.
#[test]
fn a_call_that_nobody_polls_gives_way_once_its_wait_is_over_and_starts_over_later() {
    let (db, table) = open();
    let by_value = table.index("by_value", <[u8]>::to_vec);
    let by_value = finish(by_value).unwrap();
    at_once(table.put("k", "1")).unwrap();
    let [holder, tx] = [(); 2].map(|()| at_once(db.begin()).unwrap());
    // The update reads the row and runs its closure, and then waits for the index.
    at_once(holder.index_get(&by_value, b"1+".to_vec()).try_count()).unwrap();
    let append = |old: Option<Bytes>| Some([&old?[..], b"+"].concat().into());
    let parked = Polled::waiting(tx.update(&table, "k", append));
    let also_parked = Polled::waiting(tx.put(&table, "other", ""));
    let polled = Polled::waiting(tx.put(&table, "k", "2"));
    drop(holder);
    polled.finish().and(parked.finish()).and(also_parked.finish()).unwrap();
    at_once(tx.commit()).unwrap();
    assert_eq!(contents(&table), "k=2+ other=");
}

#[test]
fn two_streams_on_a_slow_disk_do_not_keep_each_other_from_ending() {
    let fs = SimFileSystem::new(0);
    let (db, table) = open_on(&fs, Db::builder().manual_maintenance());
    let other = finish(db.table("other")).unwrap();
    finish(table.put("k", "v")).and(finish(other.put("k", "v"))).unwrap();
    db.blocking().evict_all().unwrap();
    let tx = at_once(db.begin()).unwrap();
    fs.before_call(|call| {
        if call.kind == CallKind::Read {
            thread::sleep(Duration::from_millis(50));
        }
    });
    let (mut left, mut right) = (tx.iter(&table), tx.iter(&other));
    let mut both = Polled::waiting(zip(StreamExt::next(&mut left), StreamExt::next(&mut right)));
    let rows = (0..1000).find_map(|_| {
        both.wait_until_woken();
        if let Poll::Ready(rows) = both.poll() { Some(rows) } else { None }
    });
    let (left, right) = rows.expect("each stream gets its turn");
    assert_eq!(left.unwrap().unwrap(), right.unwrap().unwrap());
}

async fn start_and_fail(work: impl Future, db: &AsyncDb) -> Result<()> {
    assert!(poll_once(work).await.is_none());
    db.sequence(&"x".repeat(256)).map(drop)
}

#[test]
fn a_scope_that_outlives_the_one_that_it_joined_commits_nothing() {
    for (inner, outer) in [(Required, Required), (Nested, Required), (Required, Nested)] {
        for writes_again in [true, false] {
            let (db, table) = open();
            let table = &table;
            let mut work = Box::pin(db.scope(inner, move |_| async move {
                table.put("debit", "").await?;
                yield_now().await;
                if writes_again { table.put("credit", "").await } else { Ok(()) }
            }));
            if outer == Required {
                fails(
                    finish(db.scope(outer, |_| start_and_fail(&mut work, &db))),
                    ErrorKind::TooLarge,
                );
                fails(finish(work), ErrorKind::IllegalState);
            } else {
                let owner = db.scope(Required, |_| async {
                    fails(
                        db.scope(outer, |_| start_and_fail(&mut work, &db)).await,
                        ErrorKind::TooLarge,
                    );
                    (&mut work).await
                });
                fails(finish(owner), ErrorKind::UnexpectedRollback);
            }
            assert_eq!(contents(table), "");
        }
    }
}

#[test]
fn a_blocking_nested_scope_keeps_the_other_holders_of_the_handle_out() {
    let (db, table) = open();
    let (db, table) = (&db, &table);
    finish(db.transaction(|tx| async move {
        db.blocking().test_transaction(|_| {
            let elsewhere = || finish(tx.put(table, "lost", ""));
            fails(thread::scope(|it| it.spawn(elsewhere).join().unwrap()), ErrorKind::IllegalState);
            table.blocking().put("undone", "")
        })?;
        tx.put(table, "after", "").await
    }))
    .unwrap();
    assert_eq!(contents(table), "after=");
}

#[test]
fn blocking_scopes_beside_a_nested_one_are_refused_or_suspend_the_real_transaction() {
    let (db, table) = open();
    let (blocking, rows) = (db.blocking(), table.blocking());
    finish(db.transaction(|_| async {
        table.put("held", "").await?;
        let nested = db.test_transaction(|_| async {
            yield_now().await;
            Ok::<_, Error>(())
        });
        let sibling = async {
            for how in [Required, Nested] {
                fails(blocking.scope(how, |_| Ok(())), ErrorKind::IllegalState);
            }
            fails(blocking.new_transaction(|_| rows.put("held", "")), ErrorKind::SelfDeadlock);
        };
        zip(nested, sibling).await.0
    }))
    .unwrap();
    assert_eq!(contents(&table), "held=");
}

#[test]
fn an_error_that_a_blocking_scan_discards_beside_a_waiting_call_fails_the_commit() {
    let (db, table) = open();
    let holder = at_once(db.begin()).unwrap();
    at_once(holder.put(&table, "held", "")).unwrap();
    let counted = async {
        let count = table.blocking().iter().count();
        drop(holder);
        table.put("count", count.to_string()).await
    };
    let scope = db.scope(Required, |_| try_zip(table.put("held", ""), counted));
    fails(finish(scope), ErrorKind::IllegalState);
    assert_eq!(contents(&table), "");
}

#[test]
fn thousands_of_cold_reads_in_one_transaction_take_a_few_polls_each() {
    const CALLS: u32 = if cfg!(pentimento_asan) { 1_000 } else { 50_000 };
    let (db, table) = open_on(&SimFileSystem::new(0), Db::builder().manual_maintenance());
    let fill = |row: u32| table.blocking().put(row.to_be_bytes(), [0; 100]);
    db.blocking().transaction(|_| (0..CALLS).try_for_each(fill)).unwrap();
    db.blocking().evict_all().unwrap();
    let (tx, polls) = (at_once(db.begin()).unwrap(), AtomicU32::new(0));
    let executor = smol::LocalExecutor::new();
    let read = |row: u32| {
        let (mut get, polls) =
            (Box::pin(tx.get(&table, (row * 7919 % CALLS).to_be_bytes())), &polls);
        executor.spawn(poll_fn(move |context| {
            assert!(polls.fetch_add(1, Relaxed) < 20 * CALLS, "the calls crowd each other out");
            get.as_mut().poll(context)
        }))
    };
    for task in Vec::from_iter((0..CALLS).map(read)) {
        assert!(block_on(executor.run(task)).unwrap().is_some());
    }
}
