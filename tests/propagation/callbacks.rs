//! Callbacks that use the store. Their order and their failures are in the recorded cases.

use std::error::Error as _;

use pentimento::Propagation::{Mandatory, Nested, Required, RequiresNew, Supports};
use pentimento::{ErrorKind, Result};

use crate::fixture::{AppError, Journal, in_transaction, keys, kind, open, within};

#[test]
fn before_commit_writes_inside_the_transaction() {
    for (veto, expected) in [(false, vec!["body", "callback"]), (true, vec![])] {
        let (db, table) = open();
        let result = within(&db, Required, |scope| {
            let handle = table.clone();
            scope.before_commit(move || {
                assert!(handle.get("body")?.is_some());
                handle.put("callback", "")?;
                if veto { Err("vetoed".into()) } else { Ok(()) }
            })?;
            table.put("body", "")
        });
        assert_eq!(keys(&table), expected);
        let failure = result.err().map(|error| (error.kind(), error.source().unwrap().to_string()));
        assert_eq!(failure, veto.then(|| (ErrorKind::BeforeCommitFailed, "vetoed".to_owned())));
    }
}

#[test]
fn before_commit_may_register_more() {
    let (db, _) = open();
    let journal = Journal::default();
    let (handle, late) = (db.clone(), journal.clone());
    within(&db, Required, |scope| {
        scope.before_commit(move || {
            within(&handle, Nested, |undone| {
                undone.set_rollback_only();
                late.watch(undone)
            })?;
            Ok(within(&handle, Mandatory, |joined| late.watch(joined))?)
        })
    })
    .unwrap();
    assert_eq!(journal.entries(), ["before", "after", "RolledBack", "Committed"]);
}

#[test]
fn a_mark_set_during_before_commit_stops_the_commit() {
    let (db, table) = open();
    let handle = db.clone();
    let result = within(&db, Required, |scope| {
        scope.before_commit(move || {
            let _ = handle.scope(Required, |_| Err::<(), _>(AppError::Fatal));
            Ok(())
        })?;
        table.put("k", "")
    });
    assert_eq!(kind(result), ErrorKind::UnexpectedRollback);
    assert!(keys(&table).is_empty());
}

#[test]
fn later_callbacks_run_with_no_transaction_so_their_writes_last() {
    let (db, table) = open();
    let result = db.scope(Required, |_| {
        within(&db, RequiresNew, |scope| {
            let (handle, first, second) = (db.clone(), table.clone(), table.clone());
            scope.after_commit(move || {
                assert!(!in_transaction(&handle));
                // The locks are free, and a new scope begins a new transaction.
                Ok(within(&handle, Required, |_| first.put("inner", "again"))?)
            })?;
            scope.after_completion(move |_| second.put("completion", "").unwrap())?;
            table.put("inner", "")
        })?;
        table.put("outer", "")?;
        Err::<(), _>(AppError::Fatal)
    });
    assert_eq!(result, Err(AppError::Fatal));
    assert_eq!(keys(&table), ["completion", "inner"]);
    assert_eq!(table.get("inner").unwrap().unwrap(), "again");
}

#[test]
fn the_outer_transaction_is_still_suspended_during_later_callbacks() {
    let (db, table) = open();
    within(&db, Required, |_| {
        table.put("k", "outer")?;
        let handle = table.clone();
        let inner =
            within(&db, RequiresNew, |it| it.after_commit(move || Ok(handle.put("k", "")?)));
        let error = inner.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::AfterCommitFailed);
        let cause = error.source().unwrap().downcast_ref::<pentimento::Error>().unwrap();
        assert_eq!(cause.kind(), ErrorKind::SelfDeadlock);
        Ok(())
    })
    .unwrap();
}

#[test]
fn a_callback_that_never_runs_may_use_the_store_as_it_is_dropped() {
    struct OnDrop<F: FnMut()>(F);
    impl<F: FnMut()> Drop for OnDrop<F> {
        fn drop(&mut self) {
            (self.0)();
        }
    }
    let (db, table) = open();
    let (handle, target) = (db.clone(), table.clone());
    let guard = OnDrop(move || within(&handle, Required, |_| target.put("dropped", "")).unwrap());
    within(&db, Required, |scope| {
        scope.set_rollback_only();
        scope.after_commit(move || {
            drop(guard);
            Err("must not run".into())
        })
    })
    .unwrap();
    assert_eq!(keys(&table), ["dropped"]);
}

#[test]
fn registering_needs_a_transaction() {
    let (db, _) = open();
    let results: [Result<()>; 3] = [
        db.scope(Supports, |scope| scope.before_commit(|| Ok(()))),
        db.scope(Supports, |scope| scope.after_commit(|| Ok(()))),
        db.scope(Supports, |scope| scope.after_completion(|_| ())),
    ];
    assert_eq!(results.map(kind), [ErrorKind::IllegalState; 3]);
}
