//! `rename_table`.

use pentimento::ErrorKind::{InvalidArgument, LockTimeout, TooLarge};
use pentimento::testing::SimFileSystem;
use pentimento::{Db, Result};

use crate::common::{Mode, fails, for_each, rows};
use crate::open;

#[test]
fn a_missing_or_taken_name_is_refused_and_changes_nothing() {
    for_each(Mode::ALL, "a=1", |s| {
        s.db.table("other").unwrap();
        fails(s.db.rename_table("missing", "new"), InvalidArgument);
        fails(s.db.rename_table("stock", "other"), InvalidArgument);
        fails(s.db.rename_table("stock", "stock"), InvalidArgument);
        fails(s.db.rename_table("stock", &"n".repeat(256)), TooLarge);

        let tx = s.impatient();
        tx.put(&s.table, "b", "2").and_then(|()| tx.rename_table("stock", "late")).unwrap();
        s.db.table("late").unwrap().put("mine", "").unwrap();
        fails(tx.commit(), InvalidArgument);
        assert_eq!(s.db.table_names().unwrap(), ["late", "other", "stock"]);
        assert_eq!(s.contents(), "a=1");
    });
}

#[test]
fn handles_and_waiters_follow_the_table_and_messages_use_its_new_name() {
    for_each(Mode::ALL, "a=1", |s| {
        let [renamer, writer, rival] = s.sessions();
        renamer.run(|w| w.tx().rename_table("stock", "goods")).ok();
        let put = writer.put("b", "2").waits();
        renamer.commit().ok();
        put.ok();
        let error = fails(s.impatient().put(&s.table, "b", "3"), LockTimeout);
        assert!(error.to_string().contains("\"goods\""), "{error}");
        writer.commit().ok();
        assert!(rival.run(|w| w.tx().rename_table("stock", "wares")).finished().is_err());
        assert_eq!(s.table.name(), "stock");
        assert_eq!(rows(s.db.table("goods").unwrap().iter()).unwrap(), "a=1 b=2");
    });
}

#[test]
fn a_scope_can_swap_clear_and_recreate_tables_all_or_nothing() {
    let everything = |db: &Db| {
        let show =
            |name: String| format!("{name}: {}", rows(db.table(&name).unwrap().iter()).unwrap());
        Vec::from_iter(db.table_names().unwrap().into_iter().map(show))
    };
    let (fs, after) = (SimFileSystem::new(0), ["a: from=b", "b: after=clear", "spare: new=table"]);
    let db = open(&fs);
    ["a", "b"].iter().for_each(|name| db.table(name).unwrap().put("from", name).unwrap());
    let change = |_: &_| -> Result<()> {
        db.rename_table("a", "spare")?;
        db.rename_table("b", "a")?;
        db.table("spare")?.clear()?;
        db.rename_table("spare", "b")?;
        db.table("b")?.put("after", "clear")?;
        db.table("spare")?.put("new", "table")?;
        assert_eq!(everything(&db), after);
        Ok(())
    };
    db.test_transaction(change).unwrap();
    assert_eq!(everything(&db), ["a: from=a", "b: from=b"]);
    db.transaction(change).unwrap();
    assert_eq!(everything(&db), after);
    assert_eq!(everything(&open(&fs.copy().power_cut())), after);
}
