//! `rename_table`.

use pentimento::ErrorKind::{InvalidArgument, LockTimeout, TableDropped, TooLarge, WriteConflict};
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

#[test]
fn a_table_that_is_dropped_under_its_renamer_is_an_error() {
    for_each(Mode::ALL, "", |s| {
        let tx = s.impatient();
        tx.rename_table("stock", "goods").unwrap();
        s.db.drop_table("stock").unwrap();
        fails(tx.drop_table("goods"), TableDropped);
        fails(tx.commit(), TableDropped);
    });
}

#[test]
fn a_snapshot_cannot_drop_a_table_that_has_taken_the_name_since() {
    for_each(Mode::SNAPSHOTS, "", |s| {
        let (_, late) = (s.db.table("staging").unwrap(), s.impatient());
        s.db.transaction(|_| {
            s.db.drop_table("stock").and_then(|_| s.db.rename_table("staging", "stock"))
        })
        .unwrap();
        fails(late.drop_table("stock"), WriteConflict);
    });
}

#[test]
fn whoever_sees_a_commit_sees_its_renames() {
    let db = open(&SimFileSystem::new(0));
    let [version, _, _] =
        ["version", "a", "b"].map(|name| db.typed_table::<u8, u32>(name).unwrap());
    let swap = |round| {
        [("a", "spare"), ("b", "a"), ("spare", "b")]
            .iter()
            .try_for_each(|(from, to)| db.rename_table(from, to))?;
        db.typed_table::<u8, u32>("a")?.put(0, round).and_then(|()| version.put(0, round))
    };
    std::thread::scope(|scope| {
        let swapper =
            scope.spawn(|| (1..3000).for_each(|round| db.transaction(|_| swap(round)).unwrap()));
        while !swapper.is_finished() {
            let seen = version.get(0).unwrap();
            assert!(db.typed_table::<u8, u32>("a").unwrap().get(0).unwrap() >= seen);
        }
    });
}

#[test]
fn a_handle_from_after_a_clear_and_a_rename_outlives_their_rollback_with_its_shape() {
    let fs = SimFileSystem::new(0);
    let db = open(&fs);
    db.table("a").unwrap().typed::<u8, u8>().put(1, 1).unwrap();
    let change = |_: &_| {
        db.table("a")?
            .clear()
            .and_then(|()| db.rename_table("a", "b"))
            .and_then(|()| db.typed_table::<u8, u8>("b"))
    };
    assert_eq!(db.test_transaction(change).unwrap().len().unwrap(), 1);
    fails(open(&fs.copy().power_cut()).typed_table::<u16, u8>("a"), InvalidArgument);
}
