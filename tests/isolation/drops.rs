//! Dropping a table in a transaction, which counts as a write of every key.

use std::thread;

use pentimento::ErrorKind::{
    Deadlock, LockTimeout, ReadOnly, SerializationFailure, TableDropped, WriteConflict,
};
use pentimento::{Result, Transaction};

use crate::common::{Call, Medium, Mode, Session, Store, Worker, fails, for_each};

fn drop_stock(session: &Session) -> Call<bool> {
    session.run(|w| w.tx().drop_table("stock"))
}

#[test]
fn others_see_the_table_until_the_commit_and_the_dropper_does_not() {
    for_each(Mode::ALL, "a=1", |s| {
        let t = s.begin();
        t.put("b", "2").ok();
        assert!(drop_stock(&t).ok() && !drop_stock(&t).ok());
        t.get("a").fails(TableDropped);
        t.put("a", "2").fails(TableDropped);
        t.scan("a".."z").fails(TableDropped);
        assert_eq!(s.contents(), "a=1");
        t.commit().ok();
        fails(s.table.get("a"), TableDropped);
        assert!(s.db.table_names().unwrap().is_empty());
    });
}

#[test]
fn a_scan_that_has_read_ahead_stops_at_its_own_transaction_s_drop() {
    for_each(Mode::ALL, "a=1 b=2 c=3", |s| {
        let tx = s.impatient();
        let mut scan = tx.iter(&s.table);
        scan.next().unwrap().and_then(|_| tx.drop_table("stock")).unwrap();
        fails(scan.next().unwrap(), TableDropped);
    });
}

#[test]
fn a_rollback_undoes_the_drop_and_keeps_the_writes_before_its_savepoint() {
    for_each(Mode::ALL, "a=1", |s| {
        let [undone, kept] = s.sessions();
        drop_stock(&undone).ok();
        undone.rollback();
        kept.put("b", "2").ok();
        kept.savepoint(1);
        drop_stock(&kept).ok();
        kept.rollback_to(1);
        kept.commit().ok();
        assert_eq!(s.contents(), "a=1 b=2");
    });
}

#[test]
fn a_drop_waits_for_every_lock_and_holds_up_every_locker() {
    for_each(Mode::ALL, "a=1", |s| {
        let [reader, dropper, writer] = s.sessions();
        reader.get_for_share("absent").ok();
        fails(s.impatient().drop_table("stock"), LockTimeout);
        let dropping = drop_stock(&dropper).waits();
        reader.commit().ok();
        assert!(dropping.ok());
        let writing = writer.get_for_update("new").waits();
        dropper.commit().ok();
        writing.fails(TableDropped);
    });
}

#[test]
fn a_drop_and_a_predicate_that_matches_no_row_wait_for_each_other() {
    let none_match =
        |w: &mut Worker| w.tx().range_where(&w.table, "m".., |_, v| v == b"yes").try_count();
    for_each(&[Mode::Locks], "x=no", |s| {
        let [earlier, dropper, later] = s.sessions();
        assert_eq!(earlier.run(none_match).ok(), 0);
        fails(s.impatient().drop_table("stock"), LockTimeout);
        assert_eq!(earlier.run(none_match).ok(), 0, "a drop that gave up is not pending");
        let dropping = drop_stock(&dropper).waits();
        earlier.commit().ok();
        assert!(dropping.ok());
        let scanning = later.run(none_match).waits();
        dropper.commit().ok();
        scanning.fails(TableDropped);
    });
}

#[test]
fn a_snapshot_from_before_a_drop_cannot_drop_again_or_read_a_later_table_of_that_name() {
    for_each(Mode::SNAPSHOTS, "a=1", |s| {
        let [dropper, reader] = [s.impatient(), s.impatient()];
        s.db.transaction(|_| s.db.drop_table("stock")).unwrap();
        s.db.collect_garbage();
        fails(dropper.drop_table("stock"), WriteConflict);
        let later = s.db.table("stock").unwrap();
        fails(reader.get(&later, "a"), TableDropped);
        assert!(later.get("a").unwrap().is_none());
    });
}

#[test]
fn a_drop_can_be_a_deadlock_s_victim() {
    for_each(Mode::ALL, "a=1 b=2", |s| {
        let [older, younger] = s.sessions();
        older.put("a", "older").ok();
        younger.put("b", "younger").ok();
        let writing = older.put("b", "older").waits();
        drop_stock(&younger).fails(Deadlock);
        writing.ok();
        older.commit().ok();
        assert_eq!(s.contents(), "a=older b=older");
    });
}

#[test]
fn any_commit_to_the_table_since_the_snapshot_is_a_write_conflict() {
    for change in ["a=2", "a=-", "new=1"] {
        for_each(Mode::ALL, "a=1 z=1", |s| {
            let [early, other] = [s.begin(), s.begin()];
            s.db.table("other").unwrap().put("k", "v").unwrap();
            assert!(drop_stock(&other).ok(), "a commit to another table is no conflict");
            other.rollback();
            s.write(change);
            s.db.collect_garbage();
            match s.mode.keeps_snapshot() {
                true => drop(drop_stock(&early).fails(WriteConflict)),
                false => assert!(drop_stock(&early).ok()),
            }
        });
    }
}

#[test]
fn of_two_drops_the_second_finds_nothing_or_conflicts() {
    for_each(Mode::ALL, "a=1", |s| {
        let [first, second] = s.sessions();
        drop_stock(&first).ok();
        let dropping = drop_stock(&second).waits();
        first.commit().ok();
        match s.mode.keeps_snapshot() {
            true => drop(dropping.fails(WriteConflict)),
            false => assert!(!dropping.ok()),
        }
    });
}

#[test]
fn an_immediate_drop_does_not_wait_and_fails_the_commit_of_a_pending_one() {
    for_each(Mode::ALL, "a=1", |s| {
        let t = s.begin();
        drop_stock(&t).ok();
        assert!(s.db.drop_table("stock").unwrap());
        s.db.table("stock").unwrap().put("new", "1").unwrap();
        t.commit().fails(TableDropped);
        assert_eq!(s.db.table("stock").unwrap().iter().try_count().unwrap(), 1);
    });
}

#[test]
fn a_read_only_transaction_cannot_drop() {
    let s = Store::new(Mode::Locks, Medium::Memory);
    fails(s.db.begin_with(s.mode.options().read_only()).unwrap().drop_table("stock"), ReadOnly);
}

#[test]
fn the_detector_sees_write_skew_through_a_drop() {
    for_each(&[Mode::Detector], "a=1", |s| {
        let other = s.db.table("other").unwrap();
        let (copier, dropper) = (s.impatient(), s.impatient());
        assert!(copier.get(&s.table, "a").unwrap().is_some());
        assert!(dropper.get(&other, "needs stock").unwrap().is_none());
        copier.put(&other, "needs stock", "").and_then(|()| dropper.drop_table("stock")).unwrap();
        copier.commit().unwrap();
        fails(dropper.commit(), SerializationFailure);
        assert_eq!(s.contents(), "a=1");
    });
}

/// Each commit adds one to a counter, some in place and some by replacing its table.
#[test]
fn replacing_a_table_amid_writers_and_readers_loses_no_update_and_never_shows_it_empty() {
    const EACH: u8 = 60;
    for mode in [Mode::Locks, Mode::Detector, Mode::Snapshot] {
        for medium in [Medium::Memory, Medium::Unattended] {
            let db = &Store::new(mode, medium).db;
            db.table("stock").unwrap().put("count", [0]).unwrap();
            let read = || Ok(db.table("stock")?.get("count")?.expect("the table is empty")[0]);
            let add = |replaces: bool| -> Result<()> {
                let count = read()?;
                assert!(!replaces || db.drop_table("stock")?);
                db.table("stock")?.put("count", [count + 1])
            };
            let run = |options, body: &dyn Fn(&Transaction) -> Result<()>| {
                let attempt = || db.transaction_with(Clone::clone(&options), body);
                for _ in 0..EACH {
                    while let Err(error) = attempt() {
                        assert_eq!(error.kind(), TableDropped, "{error}");
                    }
                }
            };
            thread::scope(|scope| {
                for replaces in [true, true, false] {
                    scope.spawn(move || run(mode.options(), &|_| add(replaces)));
                }
                run(mode.options().read_only(), &|_| read().map(drop));
            });
            assert_eq!(read().unwrap(), 3 * EACH, "{mode:?}, {medium:?}");
        }
    }
}
