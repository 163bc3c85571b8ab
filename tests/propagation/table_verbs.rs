//! `Table`'s own verbs, inside a scope and outside.

use std::thread;
use std::time::Duration;

use pentimento::Propagation::Required;
use pentimento::{Db, ErrorKind, LockMode, Result, Scan, Table, TxOptions};

use crate::fixture::{keys, kind, open, open_at_snapshot, within};

fn joined(scan: Scan<'static>) -> String {
    scan.map(|row| String::from_utf8(row.unwrap().0.to_vec()).unwrap())
        .collect::<Vec<_>>()
        .join(" ")
}

fn use_every_verb(table: &Table) -> Result<()> {
    table.put("a", "1")?;
    table.insert("ba", "22")?;
    table.insert("bb", "3")?;
    table.put("gone", "")?;
    assert_eq!(kind(table.insert("a", "")), ErrorKind::DuplicateKey);
    assert_eq!((table.delete("gone")?, table.delete("gone")?), (true, false));
    assert_eq!(table.get("a")?.unwrap(), "1");
    assert_eq!(table.get_with("ba", <[u8]>::len)?, Some(2));
    assert_eq!(table.get_with("gone", <[u8]>::len)?, None);
    assert_eq!(table.get_for_update("bb")?.unwrap(), "3");
    assert_eq!(table.get_for_share("bb")?.unwrap(), "3");
    table.lock_range("a".."c", LockMode::Exclusive)?;
    assert_eq!(joined(table.iter()), "a ba bb");
    assert_eq!(joined(table.range("a".."bb")), "a ba");
    assert_eq!(joined(table.prefix("b")), "ba bb");
    assert_eq!(joined(table.range_where(.., |_, value| value.len() == 1)), "a bb");
    ["0", "x", "y", "z"].iter().try_for_each(|key| table.put(key, ""))?;
    assert_eq!((table.len()?, table.is_empty()?, table.contains_key("x")?), (7, false, true));
    assert_eq!((table.first()?, table.last()?), (table.pop_first()?, table.pop_last()?));
    assert_eq!(table.update("x", |old| old.map(|_| "4".into()))?.unwrap(), "4");
    assert_eq!(table.delete_range("x"..)?, 2);
    assert_eq!(joined(table.iter().for_update().skip_locked()), "a ba bb");
    Ok(())
}

#[test]
fn outside_a_scope_each_verb_commits_by_itself() {
    let (db, table) = open();
    use_every_verb(&table).unwrap();
    assert_eq!(db.begin().unwrap().iter(&table).count(), 3);
}

#[test]
fn inside_a_scope_every_verb_joins_it() {
    let (db, table) = open();
    db.test_transaction(|_| use_every_verb(&table)).unwrap();
    assert!(keys(&table).is_empty());
    table.put("kept", "").unwrap();
    db.test_transaction(|_| table.clear().and_then(|()| use_every_verb(&table))).unwrap();
    assert_eq!(keys(&table), ["kept"]);
}

#[test]
fn locks_last_until_the_scope_ends() {
    let (db, table) = open_at_snapshot();
    let is_locked = |key| {
        let rival = db.begin_with(TxOptions::new().lock_timeout(Duration::ZERO)).unwrap();
        rival.put(&table, key, "").is_err()
    };
    let lock = || {
        table.get_for_update("a")?;
        table.get_for_share("b")?;
        table.lock_range("c".."d", LockMode::Shared)?;
        Ok(["a", "b", "c1", "d"].map(is_locked))
    };
    assert_eq!(within(&db, Required, |_| lock()).unwrap(), [true, true, true, false]);
    assert_eq!(lock().unwrap(), [false; 4]);
}

#[test]
fn reads_outside_a_scope_wait_for_no_writer() {
    let (db, table) = open();
    table.put("k", "old").unwrap();
    let writer = db.begin().unwrap();
    writer.put(&table, "k", "new").unwrap();
    assert_eq!(table.get("k").unwrap().unwrap(), "old");
    assert_eq!(table.get_with("k", <[u8]>::to_vec).unwrap().unwrap(), b"old");
    assert_eq!(keys(&table), ["k"]);
}

#[test]
fn a_write_outside_a_scope_retries_its_conflict() {
    let (db, table) = open_at_snapshot();
    let first = db.begin().unwrap();
    first.put(&table, "k", "first").unwrap();
    thread::scope(|threads| {
        let second = threads.spawn(|| table.put("k", "second"));
        while db.lock_waits().is_empty() {
            thread::yield_now();
        }
        first.commit().unwrap();
        second.join().unwrap().unwrap();
    });
    assert_eq!(db.stats().write_conflicts(), 1);
    assert_eq!(table.get("k").unwrap().unwrap(), "second");
}

#[test]
fn a_scan_made_outside_a_scope_owns_its_snapshot() {
    let (_db, table) = open();
    table.put("before", "").unwrap();
    let scan = table.iter();
    table.put("later", "").unwrap();
    drop(table);
    assert_eq!(thread::spawn(|| joined(scan)).join().unwrap(), "before");
}

#[test]
fn a_scan_that_outlives_its_scope_fails_even_inside_the_next() {
    let (db, table) = open();
    table.put("a", "").unwrap();
    table.put("b", "").unwrap();
    let mut scan = within(&db, Required, |_| {
        let mut scan = table.iter();
        scan.next().unwrap()?;
        Ok(scan)
    })
    .unwrap();
    assert_eq!(kind(within(&db, Required, |_| scan.next().unwrap())), ErrorKind::IllegalState);
    assert!(scan.next().is_none());
}

#[test]
fn the_closure_of_get_with_may_open_scopes() {
    let (db, table) = open();
    table.put("k", "v").unwrap();
    let copy = |to| table.get_with("k", |value| within(&db, Required, |_| table.put(to, value)));
    copy("outside").unwrap().unwrap().unwrap();
    within(&db, Required, |_| copy("inside")).unwrap().unwrap().unwrap();
    assert_eq!(keys(&table), ["inside", "k", "outside"]);
}

#[test]
fn verbs_report_a_closed_database() {
    let (db, table) = open();
    Db::close(db).unwrap();
    assert_eq!(kind(table.put("k", "")), ErrorKind::Closed);
    assert_eq!(kind(table.get("k")), ErrorKind::Closed);
    assert_eq!(kind(table.iter().next().unwrap()), ErrorKind::Closed);
}
