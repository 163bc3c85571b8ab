//! Work that runs on another job's thread, or leaves its own.

use std::thread;

use pentimento::Propagation::{Never, NotSupported, Required, Supports};
use pentimento::{Db, ErrorKind, Isolation, Result, TxOptions};

use crate::fixture::*;

#[test]
fn a_new_transaction_survives_the_rollback_of_the_scope_that_it_ran_inside() {
    let (db, table) = open();
    db.test_transaction(|outer| {
        table.put("stranger's", "")?;
        db.new_transaction(|own| {
            assert_ne!(own.id(), outer.id());
            table.put("stolen job's", "")
        })
    })
    .unwrap();
    assert_eq!(keys(&table), ["stolen job's"]);
}

#[test]
fn a_new_transaction_retries_its_own_conflicts() {
    let db = Db::builder().default_isolation(Isolation::Snapshot).in_memory();
    let (table, mut attempts) = (db.table("t").unwrap(), 0);
    let outcome = db.transaction(|_| {
        db.new_transaction(|_| {
            attempts += 1;
            if attempts == 1 {
                db.new_transaction(|_| table.put("k", "rival's"))?;
            }
            table.put("k", "own")
        })
    });
    assert_eq!((outcome.is_ok(), attempts), (true, 2));
}

#[test]
fn with_require_scope_a_table_write_needs_a_scope_on_its_own_thread_and_database() {
    let (db, other) = (Db::builder().require_scope(true).in_memory(), Db::in_memory());
    let table = db.table("t").unwrap();
    let writes = || [table.put("k", ""), table.insert("l", ""), table.delete("k").map(drop)];
    let all_refused = || writes().into_iter().all(|it| kind(it) == ErrorKind::IllegalState);
    assert!(all_refused());
    assert!(other.transaction(|_| Result::<_>::Ok(all_refused())).unwrap());
    within(&db, Required, |_| {
        assert!(thread::scope(|scope| scope.spawn(all_refused).join().unwrap()));
        Ok(())
    })
    .unwrap();
    assert!(keys(&table).is_empty() && table.get_for_update("k").unwrap().is_none());

    for propagation in [Required, Supports, NotSupported, Never] {
        within(&db, propagation, |_| table.put(format!("{propagation:?}"), "")).unwrap();
    }
    let tx = db.begin_with(TxOptions::new()).unwrap();
    tx.put(&table, "by hand", "").and_then(|()| tx.commit()).unwrap();
    assert!(keys(&table).len() == 5 && all_refused());
}
