//! A scope's attributes: time-outs, rules and names.

use std::time::Duration;

use pentimento::Propagation::{Nested, Required, RequiresNew};
use pentimento::{Db, Definition, Error, ErrorKind, Isolation, Result, TxOptions};

use crate::fixture::{AppError, Journal, keys, kind, open, open_with, within};

const FOR_EVER: Duration = Duration::from_secs(3_600);

#[test]
fn a_time_out_cuts_a_lock_wait_short_and_is_not_retried() {
    let (db, table) = open_with(Db::builder().lock_timeout(FOR_EVER));
    let holder = db.begin().unwrap();
    holder.put(&table, "held", "").unwrap();
    let journal = Journal::default();
    let definition = Definition::new(Required).timeout(Duration::from_millis(20));
    let result = db.scope_retrying(definition, |scope| {
        journal.watch(scope)?;
        assert_eq!(kind(table.put("held", "")), ErrorKind::TimedOut);
        Ok(())
    });
    assert_eq!(kind(result), ErrorKind::TimedOut);
    assert_eq!(journal.entries(), ["RolledBack"]);
}

#[test]
fn a_lock_time_out_fails_only_its_call() {
    let (db, table) = open_with(Db::builder().lock_timeout(FOR_EVER));
    let holder = db.begin().unwrap();
    holder.put(&table, "held", "").unwrap();
    db.scope(Definition::new(Required).lock_timeout(Duration::ZERO), |_| {
        assert_eq!(kind(table.put("held", "")), ErrorKind::LockTimeout);
        table.put("free", "")
    })
    .unwrap();
    assert_eq!(keys(&table), ["free"]);
}

#[test]
fn a_time_out_counts_only_where_a_transaction_begins() {
    let (db, table) = open();
    let expired = |propagation| Definition::new(propagation).timeout(Duration::ZERO);
    within(&db, Required, |_| {
        db.scope(expired(Required), |_| table.put("joined", ""))?;
        db.scope(expired(Nested), |_| table.put("nested", ""))?;
        let own = db.scope(expired(RequiresNew), |_| table.put("new", ""));
        assert_eq!(kind(own), ErrorKind::TimedOut);
        Ok(())
    })
    .unwrap();
    assert_eq!(keys(&table), ["joined", "nested"]);
}

#[test]
fn rules_add_up_and_rollback_for_wins_in_any_order() {
    #[derive(Debug)]
    struct Code(u8);
    impl From<Error> for Code {
        fn from(error: Error) -> Self {
            panic!("{error}")
        }
    }
    let (db, table) = open();
    let definition = Definition::new(Required)
        .rollback_for(|code: &Code| code.0 == 1)
        .no_rollback_for(|code| code.0 <= 3)
        .no_rollback_for(|code| code.0 == 5)
        .rollback_for(|code| code.0 == 2);
    for code in 1..=5 {
        let result = db.scope(definition.clone(), |_| {
            table.put(code.to_string(), "")?;
            Err::<(), _>(Code(code))
        });
        assert_eq!(result.unwrap_err().0, code);
    }
    assert_eq!(keys(&table), ["3", "5"]);
}

#[test]
fn a_definition_is_shareable_whatever_its_error() {
    fn shareable(_: impl Clone + Send + Sync + std::fmt::Debug) {}
    struct Local(#[expect(unused)] std::rc::Rc<()>);
    let definition = Definition::<Local>::new(Nested).name("batch");
    assert!(format!("{definition:?}").contains("batch"));
    shareable(definition);
}

#[test]
fn unexpected_rollback_names_the_first_scope_that_failed_and_its_line() {
    let (db, _) = open();
    let named = |name| Definition::new(Required).name(name);
    let fail = |_: &_| Err::<(), _>(AppError::Fatal);
    let mut line = 0;
    let result = within(&db, Required, |_| {
        let _ = db.scope(named("middle"), |_| {
            line = line!() + 1;
            db.scope(named("culprit"), fail)
        });
        Ok(())
    });
    let message = result.unwrap_err().to_string();
    assert!(message.contains(&format!("\"culprit\" (opened at {}:{line}:", file!())), "{message}");
}

#[test]
fn a_nested_scope_whose_savepoint_was_discarded_dooms_the_transaction() {
    let (db, table) = open();
    let result = db.transaction(|tx| {
        let earlier = tx.savepoint()?;
        let _ = db.scope(Nested, |_| {
            tx.rollback_to(&earlier)?;
            table.put("must not commit", "")?;
            Err::<(), _>(AppError::Fatal)
        });
        Ok(())
    });
    assert_eq!(kind(result), ErrorKind::UnexpectedRollback);
    assert!(keys(&table).is_empty());
}

#[test]
fn transaction_with_declares_its_options() -> Result<()> {
    let (db, table) = open();
    db.transaction_with(TxOptions::new().isolation(Isolation::Snapshot).read_only(), |tx| {
        assert_eq!(kind(tx.put(&table, "k", "")), ErrorKind::ReadOnly);
        db.scope(Required, |scope| {
            assert_eq!(scope.transaction().unwrap().id(), tx.id());
            assert_eq!(scope.declared_isolation(), Some(Isolation::Snapshot));
            assert!(scope.is_read_only());
            Ok(())
        })?;
        Ok(())
    })?;
    Ok(())
}

#[test]
fn a_test_transaction_leaves_nothing_but_what_requires_new_wrote() -> Result<()> {
    let (db, table) = open();
    table.put("fixture", "")?;
    let seen = db.test_transaction(|_| {
        within(&db, Required, |_| table.put("joined", ""))?;
        within(&db, RequiresNew, |_| table.put("escaped", ""))?;
        db.test_transaction(|_| table.put("inner test", ""))?;
        Ok(keys(&table))
    })?;
    assert_eq!(seen, ["escaped", "fixture", "joined"]);
    assert_eq!(keys(&table), ["escaped", "fixture"]);
    Ok(())
}
