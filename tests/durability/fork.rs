//! The process forks with a database open. The child can do nothing with it, and no harm to it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use pentimento::{Db, ErrorKind, Isolation, LockMode, Propagation, Result, TxOptions};

use crate::basics::PATIENCE;
use crate::support::*;

/// Gives a forked child its copy of `handles`, and the parent its own back.
fn in_a_child<T>(handles: T, work: impl FnOnce(T)) -> T {
    // SAFETY: the child only runs `work`, and exits without returning to the test harness.
    let child = unsafe { libc::fork() };
    if child == 0 {
        // SAFETY: this only sets a timer, which ends a child that hangs.
        unsafe { libc::alarm(PATIENCE.as_secs() as u32) };
        let has_panicked = catch_unwind(AssertUnwindSafe(|| work(handles))).is_err();
        // SAFETY: this has no preconditions.
        unsafe { libc::_exit(has_panicked.into()) };
    }
    let mut status = -1;
    // SAFETY: `status` outlives the call.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    assert_eq!(status, 0, "the child hung, crashed or failed its check");
    handles
}

fn refused<T>(outcome: Result<T>) {
    assert!(fails(outcome, ErrorKind::IllegalState).to_string().contains("forked"));
}

#[test]
fn every_call_in_a_child_is_refused_and_the_parent_goes_on() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(dir.path()).unwrap();
    numbered(50).iter().for_each(|key| put_buffered(&db, key, "v").unwrap());
    let (table, tx, reader) = (db.table("t").unwrap(), db.begin().unwrap(), snapshot(&db));
    let mut scan = table.iter();
    // It has read ahead, so its next row needs no call on its transaction.
    scan.nth(1).unwrap().unwrap();
    tx.put(&table, "parent's", "v").unwrap();

    let handles = in_a_child((db, table, tx, reader, scan), |(db, table, tx, reader, mut scan)| {
        refused(scan.next().unwrap());
        refused(reader.get(&table, "00001"));
        refused(tx.get(&table, "00001"));
        refused(tx.lock_range(&table, .., LockMode::Shared));
        refused(tx.drop_table("t"));
        refused(tx.commit());
        refused(table.get("00001"));
        refused(table.put("child's", "v"));
        refused(table.iter().try_count());
        refused(db.begin_with(TxOptions::new().isolation(Isolation::ReadCommitted)));
        refused(db.scope(Propagation::Supports, |_| Ok(())));
        refused(db.table("t"));
        refused(db.table_names());
        refused(db.drop_table("t"));
        refused(db.flush());
        refused(db.checkpoint());
        refused(db.backup(dir.path().join("copy")));
        assert!(db.lock_waits().is_empty() && db.stats().background_error().is_some());
        refused(db.close());
    });

    fails(Db::open(dir.path()), ErrorKind::AlreadyOpen);
    let (db, _, tx, _, scan) = handles;
    assert_eq!(scan.try_count().unwrap(), 48);
    tx.commit().and_then(|()| db.close()).unwrap();
    assert_eq!(keys(&Db::open(dir.path()).unwrap()).len(), 51);
}

#[test]
fn a_child_forked_inside_a_scope_cannot_join_it() {
    let db = Db::in_memory();
    let table = db.table("t").unwrap();
    let outcome = db.transaction(|_| {
        in_a_child((), |()| {
            refused(db.transaction(|_| Ok(())));
            refused(table.put("child's", "v"));
        });
        table.put("parent's", "v")
    });
    outcome.unwrap();
    assert_eq!(keys(&db), ["parent's"]);
}

#[test]
fn a_child_can_use_a_database_of_its_own() {
    let parents = Db::in_memory();
    in_a_child((), |()| {
        let own = Db::builder().manual_maintenance().in_memory();
        put(&own, "k", "v").unwrap();
        assert_eq!(keys(&own), ["k"]);
        refused(parents.begin());
    });
}
