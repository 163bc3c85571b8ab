//! Conflicts, and which scope retries them.

use std::thread;

use pentimento::Propagation::{Nested, Required, RequiresNew};
use pentimento::{Db, Definition, ErrorKind, Isolation, Result, Scope, SerializableMode, Table};

use crate::fixture::{
    AppError, Journal, keys, kind, lose_a_conflict, open_at_snapshot, open_with, within,
};

/// Checks that a first attempt which ends as `first` does is retried, and leaves no trace.
#[track_caller]
fn assert_retried(first: impl Fn(&Db, &Table, &Scope) -> Result<(), AppError>) {
    let (db, table) = open_at_snapshot();
    let journal = Journal::default();
    let mut attempts = 0;
    let lenient = Definition::new(Required).no_rollback_for(|error| *error == AppError::Harmless);
    let result = db.scope_retrying(lenient, |scope| {
        attempts += 1;
        table.put(format!("attempt {attempts}"), "")?;
        let result = if attempts == 1 { first(&db, &table, scope) } else { Ok(()) };
        journal.watch(scope)?;
        result
    });
    assert_eq!(result, Ok(()));
    assert_eq!(keys(&table), ["attempt 2", "contested"]);
    assert_eq!(journal.entries(), ["RolledBack", "before", "after", "Committed"]);
}

#[test]
fn a_conflict_is_retried_whatever_the_body_makes_of_it() {
    assert_retried(|db, table, _| Ok(lose_a_conflict(db, table)?));
    assert_retried(|db, table, _| lose_a_conflict(db, table).map_err(|_| AppError::Fatal));
    assert_retried(|db, table, _| lose_a_conflict(db, table).map_err(|_| AppError::Harmless));
    assert_retried(|db, table, _| lose_a_conflict(db, table).or(Ok(())));
}

#[test]
fn a_conflict_in_a_joined_or_nested_scope_is_retried_by_the_owner_alone() {
    for propagation in [Required, Nested] {
        assert_retried(|db, table, _| {
            let mut runs = 0;
            let inner = db.scope_retrying(propagation, |_| {
                runs += 1;
                lose_a_conflict(db, table)
            });
            assert_eq!((kind(inner), runs), (ErrorKind::WriteConflict, 1));
            Ok(())
        });
    }
}

#[test]
fn a_conflict_in_before_commit_is_retried() {
    assert_retried(|db, table, scope| {
        let (db, table) = (db.clone(), table.clone());
        Ok(scope.before_commit(move || Ok(lose_a_conflict(&db, &table)?))?)
    });
}

#[test]
fn a_conflict_found_at_commit_is_retried() {
    let (db, table) = open_with(Db::builder().serializable(SerializableMode::Detector));
    let mut bodies_finished = 0;
    db.transaction(|tx| -> Result<()> {
        tx.get(&table, "a")?;
        tx.put(&table, "b", "")?;
        if bodies_finished == 0 {
            let skewed = db.begin()?;
            skewed.get(&table, "b")?;
            skewed.put(&table, "a", "")?;
            skewed.commit().unwrap();
        }
        bodies_finished += 1;
        Ok(())
    })
    .unwrap();
    assert_eq!(bodies_finished, 2);
    assert_eq!(keys(&table), ["a", "b"]);
}

#[test]
fn a_scope_that_runs_once_never_reports_a_swallowed_conflict_as_success() {
    for propagation in [Required, Nested] {
        let (db, table) = open_at_snapshot();
        let result = within(&db, Required, |_| {
            table.put("k", "")?;
            within(&db, propagation, |_| lose_a_conflict(&db, &table)).or(Ok(()))
        });
        assert_eq!(kind(result), ErrorKind::WriteConflict);
        assert_eq!(keys(&table), ["contested"]);
    }
}

#[test]
fn another_transactions_conflict_is_not_retried() {
    let (db, table) = open_at_snapshot();
    let mut attempts = 0;
    let result = db.transaction(|_| {
        attempts += 1;
        within(&db, RequiresNew, |_| lose_a_conflict(&db, &table))
    });
    assert_eq!((kind(result), attempts), (ErrorKind::WriteConflict, 1));
}

#[test]
fn a_retry_repeats_work_that_requires_new_had_committed() {
    let (db, table) = open_at_snapshot();
    let mut attempts = 0;
    db.transaction(|_| {
        attempts += 1;
        within(&db, RequiresNew, |_| table.put(format!("audit {attempts}"), ""))?;
        if attempts == 1 { lose_a_conflict(&db, &table) } else { Ok(()) }
    })
    .unwrap();
    assert_eq!(keys(&table), ["audit 1", "audit 2", "contested"]);
}

#[test]
fn the_last_error_says_how_often_it_tried() {
    let (db, table) = open_at_snapshot();
    let plain = Definition::new(Required);
    let bounds =
        [(plain.clone().max_retries(0), 1), (plain.clone().max_retries(3), 4), (plain, 1_001)];
    for (definition, expected) in bounds {
        let mut attempts = 0;
        let result = db.scope_retrying(definition, |_| {
            attempts += 1;
            lose_a_conflict(&db, &table)
        });
        let error = result.unwrap_err();
        assert_eq!((error.kind(), attempts), (ErrorKind::WriteConflict, expected));
        assert!(error.to_string().contains(&format!("after {expected} attempt")), "{error}");
    }
}

#[test]
fn contended_increments_all_land() {
    use Isolation::*;
    use SerializableMode::*;
    const THREADS: usize = 4;
    const EACH: usize = 200;
    for (level, mode) in [(Snapshot, Locks), (Serializable, Locks), (Serializable, Detector)] {
        let (db, table) = open_with(Db::builder().default_isolation(level).serializable(mode));
        let increment = |_: &_| {
            let count = table.get("tally")?.map_or(0, |tally| tally.len());
            thread::yield_now();
            table.put("tally", vec![0; count + 1])
        };
        thread::scope(|threads| {
            for _ in 0..THREADS {
                threads.spawn(|| (0..EACH).for_each(|_| db.transaction(increment).unwrap()));
            }
        });
        assert_eq!(table.get("tally").unwrap().unwrap().len(), THREADS * EACH);
    }
}
