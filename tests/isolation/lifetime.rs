//! Transactions that outlive their table or their database.

use pentimento::ErrorKind::{Closed, TableDropped};
use pentimento::testing::SimFileSystem;
use pentimento::{Db, LockMode};

use crate::common::{Medium, Mode, Store, eventually, fails, for_each, rows, shown};
use crate::errors::assert_every_call_fails;

#[test]
fn handles_of_a_dropped_table_stay_dead_even_if_the_name_returns() {
    for_each(Mode::ALL, "a=0 k=0", |s| {
        let tx = s.impatient();
        let mut scan = tx.iter(&s.table);
        scan.next().unwrap().unwrap();
        assert!(s.db.drop_table("stock").unwrap());
        assert!(!s.db.drop_table("stock").unwrap());
        assert!(s.db.open_table("stock").unwrap().is_none());
        let successor = s.db.table("stock").unwrap();
        fails(rows(scan), TableDropped);
        assert_every_call_fails(&tx, &s.table, TableDropped);
        tx.insert(&successor, "k", "1").unwrap();
        tx.commit().unwrap();
        s.between_steps();
        assert_eq!(rows(s.impatient().iter(&successor)).unwrap(), "k=1");
    });
}

#[test]
fn a_commit_that_wrote_to_a_dropped_table_fails_whole() {
    for_each(Mode::ALL, "", |s| {
        let (doomed, tx) = (s.db.table("doomed").unwrap(), s.impatient());
        tx.put(&s.table, "k", "1").unwrap();
        tx.put(&doomed, "k", "1").unwrap();
        s.db.drop_table("doomed").unwrap();
        assert!(fails(tx.commit(), TableDropped).to_string().contains("doomed"));
        assert_eq!(s.contents(), "");
        s.write("k=2");
    });
}

#[test]
fn a_write_that_was_undone_does_not_tie_a_commit_to_its_table() {
    for_each(Mode::ALL, "", |s| {
        let (doomed, tx) = (s.db.table("doomed").unwrap(), s.impatient());
        tx.put(&s.table, "k", "1").unwrap();
        let savepoint = tx.savepoint().unwrap();
        tx.put(&doomed, "k", "1").unwrap();
        s.db.drop_table("doomed").unwrap();
        tx.rollback_to(&savepoint).unwrap();
        tx.commit().unwrap();
        assert_eq!(s.contents(), "k=1");
    });
}

#[test]
fn closing_wakes_the_waiters_and_refuses_every_later_call() {
    for_each(Mode::ALL, "k=0", |s| {
        let holder = s.impatient();
        holder.put(&s.table, "k", "1").unwrap();
        let [t1, t2] = s.sessions();
        let waiters = [t1.put("k", "2").waits(), t2.lock_range("a".."z", LockMode::Shared).waits()];
        s.db.clone().close().unwrap();
        drop(waiters.map(|call| call.fails(Closed)));
        assert_every_call_fails(&holder, &s.table, Closed);
        fails(holder.commit(), Closed);
        fails(s.db.begin(), Closed);
        fails(s.db.table("stock"), Closed);
        fails(s.db.table_names(), Closed);
        fails(s.db.drop_table("stock"), Closed);
    });
}

#[test]
fn closing_frees_the_directory_though_a_transaction_is_open() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(dir.path()).unwrap();
    let (table, tx) = (db.table("stock").unwrap(), db.begin().unwrap());
    tx.put(&table, "k", "uncommitted").unwrap();
    db.close().unwrap();
    let db = Db::open(dir.path()).unwrap();
    fails(tx.commit(), Closed);
    assert_eq!(shown(db.begin().unwrap().get(&db.table("stock").unwrap(), "k").unwrap()), "-");
}

#[test]
fn a_table_keeps_its_database_alive_and_the_last_handle_closes_it() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(dir.path()).unwrap();
    let (table, tx) = (db.table("stock").unwrap(), db.begin().unwrap());
    drop(db);
    tx.put(&table, "k", "1").unwrap();
    tx.commit().unwrap();
    drop(table);
    let db = Db::open(dir.path()).unwrap();
    assert_eq!(shown(db.begin().unwrap().get(&db.table("stock").unwrap(), "k").unwrap()), "1");
}

#[test]
fn a_handle_that_a_finished_predicate_held_does_not_keep_the_database_open() {
    for &mode in Mode::SERIALIZABLE {
        let (fs, medium) = (SimFileSystem::new(0), Medium::Unattended);
        let s = Store::of(medium.open(mode, &fs, |builder| builder), mode, medium);
        // While the older transaction runs, the detector keeps the predicate.
        let (older, tx, handle) = (s.impatient(), s.impatient(), s.table.clone());
        let holds_handle = move |_: &[u8], _: &[u8]| size_of_val(&handle) > 0;
        rows(tx.range_where(&s.table, .., holds_handle)).unwrap();
        tx.put(&s.table, "k", "1").unwrap();
        tx.commit().unwrap();
        drop((s, older));
        let reopen = || Db::builder().file_system(fs.shared()).open("/db");
        eventually("the directory is free", || reopen().is_ok());
    }
}

#[test]
fn threads_that_race_to_create_a_table_all_get_the_same_one() {
    const THREADS: u8 = 4;
    let (db, start) = (pentimento::Db::in_memory(), std::sync::Barrier::new(THREADS.into()));
    std::thread::scope(|threads| {
        for thread in 0..THREADS {
            let (db, start) = (&db, &start);
            threads.spawn(move || {
                for name in 0..200 {
                    start.wait();
                    db.table(&name.to_string()).unwrap().put([thread], "").unwrap();
                }
            });
        }
    });
    let names = db.table_names().unwrap();
    assert!(names.len() == 200 && names.is_sorted());
    for name in names {
        assert_eq!(db.table(&name).unwrap().iter().try_count().unwrap(), u64::from(THREADS));
    }
}
