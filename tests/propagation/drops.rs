//! `Db::drop_table` joins the current scope, and `Db::table` then gives a replacement.

use pentimento::Propagation::{Nested, NotSupported, Required, RequiresNew};
use pentimento::{Db, Definition, ErrorKind, Result, Table};

use crate::fixture::*;

fn with_old_table() -> (Db, Table) {
    let db = Db::in_memory();
    let old = db.table("t").unwrap();
    old.put("old", "").unwrap();
    (db, old)
}

#[test]
fn a_replacement_takes_the_old_table_s_place_at_the_commit() {
    let (db, old) = with_old_table();
    let new = db.transaction(|_| -> Result<Table> {
        assert!(db.drop_table("t")? && !db.drop_table("t")?);
        assert!(db.open_table("t")?.is_none() && db.table_names()?.is_empty());
        db.table("t")?.put("dropped again", "")?;
        assert!(db.drop_table("t")?);
        db.table("t")?.put("new", "")?;
        assert_eq!(db.table_names()?, ["t"]);
        within(&db, NotSupported, |_| db.table("t").map(|it| assert_eq!(keys(&it), ["old"])))?;
        Ok(db.open_table("t")?.unwrap())
    });
    assert_eq!([keys(&new.unwrap()), keys(&db.table("t").unwrap())], [["new"], ["new"]]);
    assert_eq!(kind(old.get("old")), ErrorKind::TableDropped);
}

#[test]
fn a_rollback_undoes_the_drop_and_the_replacement() {
    let (db, old) = with_old_table();
    let replace = || db.drop_table("t").and_then(|_| db.table("t"));
    let undone = db.test_transaction(|_| replace()).unwrap();
    assert_eq!(kind(undone.put("k", "")), ErrorKind::TableDropped);
    within(&db, Required, |_| {
        let undone = db.scope(Nested, |scope| replace().inspect(|_| scope.set_rollback_only()))?;
        assert_eq!(kind(undone.put("k", "")), ErrorKind::TableDropped);
        db.table("t")?.put("later", "")
    })
    .unwrap();
    assert_eq!(keys(&old), ["later", "old"]);
}

#[test]
fn a_replacement_is_locked_against_others_until_the_commit() {
    let (db, _) = with_old_table();
    within(&db, Required, |_| {
        let new = db.drop_table("t").and_then(|_| db.table("t"))?;
        assert_eq!(kind(within(&db, RequiresNew, |_| new.put("k", ""))), ErrorKind::SelfDeadlock);
        Ok(())
    })
    .unwrap();
}

#[test]
fn a_snapshot_from_before_a_replacement_is_not_shown_an_empty_table() {
    let (db, _) = with_old_table();
    let reader = db.begin_with(pentimento::TxOptions::new().read_only()).unwrap();
    db.transaction(|_| db.drop_table("t").and_then(|_| db.table("t")?.put("new", ""))).unwrap();
    db.collect_garbage();
    assert_eq!(kind(reader.get(&db.table("t").unwrap(), "new")), ErrorKind::TableDropped);
}

#[test]
fn a_read_only_scope_cannot_drop() {
    let (db, old) = with_old_table();
    let dropped = db.scope(Definition::new(Required).read_only(), |_| db.drop_table("t"));
    assert_eq!((kind(dropped), keys(&old)), (ErrorKind::ReadOnly, vec!["old".to_owned()]));
}
