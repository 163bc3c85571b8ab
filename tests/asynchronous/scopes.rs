//! A scope belongs to its future.

use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc;

use futures_lite::future::{or, yield_now, zip};
use pentimento::Propagation::{Mandatory, Nested, Never, NotSupported, Required};
use pentimento::{Completion, Db, Error, ErrorKind, Isolation, Result};

use crate::common::fails;
use crate::support::{Polled, at_once, block_on, contents, finish, open, open_with};

#[test]
fn a_scope_follows_its_future_between_threads() {
    let (db, table) = open();
    let mut future = Box::pin(db.test_transaction(|_| async {
        for key in ["a", "b", "c"] {
            table.put(key, "").await?;
            yield_now().await;
        }
        table.len().await
    }));
    let poll = |future: &mut _| {
        std::thread::scope(|it| it.spawn(|| Polled::new(future).poll()).join().unwrap())
    };
    assert!((0..3).all(|_| poll(&mut future).is_pending() && contents(&table).is_empty()));
    assert_eq!(finish(future).unwrap(), 3);
}

#[test]
fn joined_futures_do_not_see_each_others_scopes() {
    let (db, table) = open();
    let write = async |key, succeeds| {
        table.put(key, "").await?;
        yield_now().await;
        if succeeds { Ok(()) } else { table.insert(key, "").await }
    };
    let (first, (second, third)) = finish(zip(
        db.transaction(|_| write("failed", false)),
        zip(db.transaction(|_| write("kept", true)), db.scope(Never, |_| write("alone", true))),
    ));
    assert!(first.is_err() && second.and(third).is_ok());
    assert_eq!(contents(&table), "alone= kept=");
}

#[test]
fn a_handle_cannot_commit_its_scope_or_outlive_it() {
    let (db, table) = open();
    let (table, db) = (&table, &db);
    let leaked = at_once(db.scope(Required, |scope| async move {
        table.put("k", "v").await?;
        fails(scope.transaction().unwrap().commit().await, ErrorKind::IllegalState);
        let inner = db.transaction(|tx| async { Ok::<_, Error>(tx) }).await?;
        fails(inner.put(table, "late", "").await, ErrorKind::IllegalState);
        fails(inner.iter(table).try_count().await, ErrorKind::IllegalState);
        Ok::<_, Error>((scope, table.iter()))
    }));
    let (scope, scan) = leaked.unwrap();
    // The next scope must not be given the frame that the handle still has.
    at_once(db.test_transaction(|_| async {
        fails(scope.transaction().unwrap().get(table, "k").await, ErrorKind::IllegalState);
        table.put("undone", "").await
    }))
    .unwrap();
    fails(scope.after_commit(|| Ok(())), ErrorKind::IllegalState);
    fails(at_once(scan.try_count()), ErrorKind::IllegalState);
    at_once(db.transaction(|tx| async move {
        Ok::<_, Error>((tx.clear(table).await?, tx.rollback().await))
    }))
    .unwrap();
    assert_eq!(contents(table), "k=v");
}

#[test]
fn a_dropped_scope_rolls_back_or_marks_the_transaction_that_it_joined() {
    let (db, table) = open();
    let stuck = async |key| table.put(key, "").await.map(|()| pending::<Result<()>>())?.await;
    let given_up = async |how, key| or(db.scope(how, |_| stuck(key)), async { Ok(()) }).await;
    finish(given_up(Required, "owner")).unwrap();
    finish(db.transaction(|_| async {
        given_up(Nested, "nested").await.and(table.put("kept", "").await)
    }))
    .unwrap();
    let error = fails(
        finish(db.transaction(|_| given_up(Required, "joined"))),
        ErrorKind::UnexpectedRollback,
    );
    assert!(error.to_string().contains(file!()), "{error}");
    assert_eq!(contents(&table), "kept=");
}

#[test]
fn a_panic_rolls_back_and_runs_after_completion() {
    let ((db, table), (sender, heard)) = (open(), mpsc::channel());
    let scope = db.scope(Required, |scope| {
        scope.after_completion(move |how| sender.send(how).unwrap()).unwrap();
        async { table.put("k", "").await.map(|()| resume_unwind(Box::new(()))) }
    });
    assert!(catch_unwind(AssertUnwindSafe(|| block_on(scope))).is_err());
    assert_eq!(heard.try_recv(), Ok(Completion::RolledBack));
    at_once(db.scope(Never, |_| table.insert("k", "free"))).unwrap();
}

#[test]
fn waiting_for_a_suspended_transaction_is_a_self_deadlock_for_that_future_alone() {
    let (db, table) = open();
    let mut outer = Polled::waiting(db.transaction(|_| async {
        table.put("k", "outer").await?;
        let late_put = async || {
            yield_now().await;
            table.put("k", "inner").await
        };
        fails(db.new_transaction(|_| late_put()).await, ErrorKind::SelfDeadlock);
        fails(db.scope(NotSupported, |_| late_put()).await, ErrorKind::SelfDeadlock);
        Ok::<_, Error>(())
    }));
    let other = Polled::waiting(table.get_for_update("k"));
    assert!(outer.poll().is_pending());
    outer.finish().unwrap();
    assert_eq!(other.finish().unwrap().unwrap(), "outer");

    let build = db.transaction(|_| async {
        table.put("k", "").await?;
        table.index("by_length", <[u8]>::len).await
    });
    fails(finish(build), ErrorKind::SelfDeadlock);
}

#[test]
fn a_cycle_through_a_suspended_transaction_fails_the_other_waiter() {
    let (db, table) = open();
    let other = at_once(db.begin()).unwrap();
    at_once(other.put(&table, "theirs", "")).unwrap();
    let outer = Polled::waiting(db.transaction(|_| async {
        table.put("ours", "").await?;
        db.new_transaction(|_| table.put("theirs", "")).await
    }));
    fails(finish(other.put(&table, "ours", "")), ErrorKind::Deadlock);
    outer.finish().unwrap();
}

#[test]
fn blocking_code_joins_an_async_scope_and_async_code_joins_no_thread() {
    let (db, table) = open_with(Db::builder().default_isolation(Isolation::ReadCommitted));
    let (blocking, rows) = (db.blocking(), table.blocking());
    let failed = at_once(db.transaction(|tx| {
        let table = &table;
        async move {
            blocking.scope(Mandatory, |_| rows.put("k", "joined"))?;
            fails(blocking.scope(Nested, |_| rows.insert("k", "")), ErrorKind::DuplicateKey);
            assert_eq!(tx.get(table, "k").await?.unwrap(), "joined");
            fails(
                blocking.scope(Required, |it| it.after_commit(|| Ok(()))),
                ErrorKind::IllegalState,
            );
            Ok::<_, Error>(())
        }
    }));
    fails(failed, ErrorKind::UnexpectedRollback);
    blocking
        .test_transaction(|_| rows.put("undone", "").and(at_once(table.put("own", ""))))
        .unwrap();
    assert_eq!(contents(&table), "own=");
}

#[test]
fn require_scope_refuses_a_task_that_has_none() -> Result<()> {
    let (db, table) = open_with(Db::builder().require_scope(true));
    fails(at_once(table.put("k", "")), ErrorKind::IllegalState);
    at_once(db.scope(NotSupported, |_| table.put("k", "")))?;
    at_once(db.transaction(|_| table.put("l", "")))?;
    assert_eq!(at_once(table.len())?, 2);
    Ok(())
}

#[test]
fn scopes_on_two_databases_do_not_disturb_each_other() {
    let ((one, first), (other, second)) = (open(), open());
    let both = async || first.put("k", "").await.and(second.put("k", "").await);
    at_once(one.test_transaction(|_| other.transaction(|_| both()))).unwrap();
    assert_eq!([contents(&first), contents(&second)], ["", "k="]);
}

#[test]
fn a_scope_that_a_callback_makes_rollback_only_does_not_commit() {
    let (db, table) = open();
    finish(db.scope(Required, |scope| {
        let theirs = scope.clone();
        scope
            .before_commit(move || {
                theirs.set_rollback_only();
                Ok(())
            })
            .unwrap();
        table.put("k", "")
    }))
    .unwrap();
    assert_eq!(contents(&table), "");
}

#[test]
fn the_destructors_of_a_cancelled_body_run_inside_its_scope() {
    struct Writes<'a>(&'a pentimento::Table);
    impl Drop for Writes<'_> {
        fn drop(&mut self) {
            self.0.put("from a destructor", "").unwrap();
        }
    }
    let (db, table) = open();
    drop(Polled::waiting(db.transaction(|_| async {
        let _guard = Writes(table.blocking());
        std::future::pending::<Result<()>>().await
    })));
    assert_eq!(contents(&table), "");
}

#[test]
fn a_predicate_that_calls_the_database_inside_a_scope_is_refused() {
    let (db, table) = open();
    at_once(table.put("k", "")).unwrap();
    let theirs = table.blocking().clone();
    let is_refused = move |_: &[u8], _: &[u8]| theirs.get("k").is_err();
    let scan = db.scope(Required, |_| table.range_where(.., is_refused).try_count());
    assert_eq!(finish(scan).unwrap(), 1);
}
