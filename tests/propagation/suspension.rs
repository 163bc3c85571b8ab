//! A suspended transaction keeps its locks and snapshot, and nobody waits for it in vain.

use std::thread;

use pentimento::Propagation::{NotSupported, Required, RequiresNew};
use pentimento::{Db, ErrorKind, Result};

use crate::fixture::{keys, kind, open, open_at_snapshot, within};

fn await_a_waiter(db: &Db) {
    while db.lock_waits().is_empty() {
        thread::yield_now();
    }
}

#[test]
fn waiting_for_a_suspended_transaction_of_this_thread_fails_at_once() {
    for propagation in [RequiresNew, NotSupported] {
        let (db, table) = open();
        within(&db, Required, |_| {
            table.put("outer", "")?;
            within(&db, RequiresNew, |_| {
                within(&db, propagation, |_| {
                    assert_eq!(kind(table.put("outer", "")), ErrorKind::SelfDeadlock);
                    table.put("inner", "")
                })
            })
        })
        .unwrap();
        assert_eq!(keys(&table), ["inner", "outer"]);
    }
}

#[test]
fn a_suspended_transaction_keeps_its_snapshot() {
    let (db, table) = open_at_snapshot();
    within(&db, Required, |_| {
        within(&db, RequiresNew, |_| table.put("later", ""))?;
        assert!(keys(&table).is_empty());
        Ok(())
    })
    .unwrap();
    assert_eq!(keys(&table), ["later"]);
}

#[test]
fn a_cycle_through_a_suspended_transaction_fails_the_other_thread() {
    let (db, table) = open();
    // The oldest, which an ordinary deadlock would spare.
    let other = db.begin().unwrap();
    other.put(&table, "theirs", "").unwrap();
    thread::scope(|threads| {
        within(&db, Required, |_| {
            table.put("ours", "")?;
            let waiter = threads.spawn(|| other.put(&table, "ours", ""));
            await_a_waiter(&db);
            within(&db, RequiresNew, |_| table.put("theirs", "inner"))?;
            assert_eq!(kind(waiter.join().unwrap()), ErrorKind::Deadlock);
            Ok(())
        })
        .unwrap();
    });
    assert_eq!(table.get("theirs").unwrap().unwrap(), "inner");
}

#[test]
fn a_cycle_of_two_suspended_transactions_fails_one_inner_which_is_not_retried() {
    let (db, table) = open();
    let both_hold_a_lock = std::sync::Barrier::new(2);
    let cross = |own: &str, theirs: &str| {
        let mut attempts = 0;
        let result: Result<()> = db.transaction(|_| {
            table.put(own, "")?;
            both_hold_a_lock.wait();
            db.scope_retrying(RequiresNew, |_| {
                attempts += 1;
                // Swallowed, so that the scope must learn of the deadlock from its transaction.
                table.put(theirs, "").or(Ok(()))
            })
        });
        (result.err().map(|error| error.kind()), attempts)
    };
    let outcomes = thread::scope(|threads| {
        let other = threads.spawn(|| cross("a", "b"));
        [cross("b", "a"), other.join().unwrap()]
    });
    assert!(outcomes.contains(&(None, 1)), "{outcomes:?}");
    assert!(outcomes.contains(&(Some(ErrorKind::Deadlock), 1)), "{outcomes:?}");
}

#[test]
fn a_retry_keeps_its_first_age_in_a_deadlock() {
    let (db, table) = open_at_snapshot();
    let younger = std::sync::OnceLock::new();
    thread::scope(|threads| {
        db.transaction(|_| {
            let Some(younger) = younger.get() else {
                crate::fixture::lose_a_conflict(&db, &table).unwrap_err();
                return younger.get_or_init(|| db.begin().unwrap()).put(&table, "theirs", "");
            };
            table.put("ours", "")?;
            let waiter = threads.spawn(|| younger.put(&table, "ours", ""));
            await_a_waiter(&db);
            table.put("theirs", "").unwrap();
            assert_eq!(kind(waiter.join().unwrap()), ErrorKind::Deadlock);
            Ok(())
        })
        .unwrap();
    });
}
