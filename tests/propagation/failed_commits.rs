//! A commit that fails reaches the caller and the callbacks, and is not retried.

use pentimento::Propagation::{Required, RequiresNew};
use pentimento::testing::{Fault, SimFileSystem};
use pentimento::{Db, Definition, Durability, ErrorKind, Result};

use crate::fixture::{Journal, in_transaction, keys, kind, open, within};

fn open_on(disk: &SimFileSystem) -> Db {
    Db::builder().file_system(disk.shared()).manual_maintenance().open("/db").unwrap()
}

#[test]
fn a_log_failure_completes_as_unknown() {
    let disk = SimFileSystem::new(1);
    let db = open_on(&disk);
    let table = db.table("t").unwrap();
    let journal = Journal::default();
    let result = db.scope_retrying(Required, |scope| {
        journal.watch(scope)?;
        disk.fail_from(disk.calls(), Fault::Io);
        table.put("k", "")
    });
    assert_eq!(kind(result), ErrorKind::OutcomeUnknown);
    assert_eq!(journal.entries(), ["before", "Unknown"]);
    assert!(!in_transaction(&db));
}

#[test]
fn a_refused_commit_completes_as_rolled_back_and_resumes_the_outer_transaction() {
    let (db, table) = open();
    let journal = Journal::default();
    within(&db, Required, |_| {
        let inner = db.scope_retrying(RequiresNew, |scope| {
            journal.watch(scope)?;
            table.put("inner", "")?;
            db.table("doomed")?.put("k", "")?;
            db.scope(pentimento::Propagation::NotSupported, |_| db.drop_table("doomed"))
        });
        assert_eq!(kind(inner), ErrorKind::TableDropped);
        within(&db, pentimento::Propagation::Mandatory, |_| table.put("outer", ""))
    })
    .unwrap();
    assert_eq!(journal.entries(), ["before", "RolledBack"]);
    assert_eq!(keys(&table), ["outer"]);
}

#[test]
fn closing_the_database_fails_open_scopes_and_new_ones() {
    let (db, _) = open();
    let result = within(&db, Required, |_| {
        db.clone().close()?;
        assert_eq!(kind(within(&db, RequiresNew, |_| Ok(()))), ErrorKind::Closed);
        assert!(in_transaction(&db));
        Ok(())
    });
    assert_eq!(kind(result), ErrorKind::Closed);
}

#[test]
fn durability_is_that_of_the_scope_which_began_the_transaction() -> Result<()> {
    let with = |durability| Definition::new(Required).durability(durability);
    for (outer, inner, survivors) in
        [(Durability::Sync, Durability::Buffered, 1), (Durability::Buffered, Durability::Sync, 0)]
    {
        let disk = SimFileSystem::new(1);
        let db = open_on(&disk);
        let table = db.table("t")?;
        db.scope(with(outer), |_| db.scope(with(inner), |_| table.put("k", "")))?;
        let reopened = open_on(&disk.power_cut_keeping(|_| false));
        assert_eq!(reopened.table("t")?.iter().count(), survivors);
    }
    Ok(())
}

#[test]
fn every_scope_of_a_read_only_database_is_read_only() {
    let dir = tempfile::tempdir().unwrap();
    Db::open(dir.path()).unwrap().close().unwrap();
    let db = Db::builder().read_only().validate_existing(true).open(dir.path()).unwrap();
    let joined = within(&db, Required, |_| within(&db, Required, |it| Ok(it.is_read_only())));
    assert!(joined.unwrap());
}
