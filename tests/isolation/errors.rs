//! Which errors end a transaction and which fail one call, and the limits.

use pentimento::ErrorKind::{
    self, Deadlock, DuplicateKey, InvalidArgument, LockTimeout, TooLarge, WriteConflict,
};
use pentimento::{Db, DbBuilder, LockMode, Result, Table, Transaction};

use crate::attempt::is_locked;
use crate::common::{Medium, Mode, Store, fails, for_each, for_each_with, rows};

/// The result of each call that takes a key.
fn keyed_calls(tx: &Transaction, table: &Table, key: &[u8]) -> Vec<Result<()>> {
    vec![
        tx.get(table, key).map(drop),
        tx.get_with(table, key, |_| ()).map(drop),
        tx.get_for_update(table, key).map(drop),
        tx.get_for_share(table, key).map(drop),
        tx.put(table, key, "v"),
        tx.insert(table, key, "v"),
        tx.delete(table, key).map(drop),
    ]
}

/// Asserts that every call on `table` fails with this kind.
#[track_caller]
pub fn assert_every_call_fails(tx: &Transaction, table: &Table, kind: ErrorKind) {
    let mut calls = keyed_calls(tx, table, b"k");
    calls.extend([
        rows(tx.iter(table)).map(drop),
        rows(tx.prefix(table, "k").rev()).map(drop),
        rows(tx.range_where(table, .., |_, _| true)).map(drop),
        tx.iter(table).visit(|_, _| std::ops::ControlFlow::Continue(())),
        tx.lock_range(table, .., LockMode::Shared),
    ]);
    let kinds: Vec<_> = calls.into_iter().map(|call| call.err().map(|e| e.kind())).collect();
    assert_eq!(kinds, vec![Some(kind); kinds.len()]);
}

/// Asserts that `tx`, which wrote the key `held`, has been ended by an error of this kind.
#[track_caller]
pub fn assert_ended(store: &Store, tx: Transaction, kind: ErrorKind) {
    assert!(!is_locked(store, "held"), "its locks should have gone");
    assert_every_call_fails(&tx, &store.table, kind);
    fails(tx.savepoint(), kind);
    fails(tx.commit(), kind);
    assert!(!store.contents().contains("held"));
}

#[test]
fn a_write_conflict_ends_the_transaction_and_no_savepoint_revives_it() {
    for_each(Mode::SNAPSHOTS, "apple=0", |s| {
        let tx = s.impatient();
        tx.put(&s.table, "held", "1").unwrap();
        let savepoint = tx.savepoint().unwrap();
        s.write("apple=1");
        let error = fails(tx.put(&s.table, "apple", "2"), WriteConflict);
        let message = error.to_string();
        assert!(error.is_retryable() && message.contains("stock") && message.contains("apple"));
        fails(tx.rollback_to(&savepoint), WriteConflict);
        assert_ended(s, tx, WriteConflict);
        assert_eq!(s.db.stats().write_conflicts(), 1);
    });
}

#[test]
fn a_deadlock_ends_the_transaction() {
    for_each(Mode::ALL, "", |s| {
        let (old, tx) = (s.begin(), s.db.begin_with(s.mode.options()).unwrap());
        old.put("a", "1").ok();
        tx.put(&s.table, "held", "1").unwrap();
        let survivor = old.put("held", "2").waits();
        assert!(fails(tx.put(&s.table, "a", "2"), Deadlock).is_retryable());
        survivor.ok();
        old.rollback();
        assert_ended(s, tx, Deadlock);
    });
}

#[test]
fn a_lock_timeout_or_a_duplicate_fails_one_call_and_names_its_key() {
    for_each(Mode::ALL, "apple=0", |s| {
        let (holder, tx) = (s.impatient(), s.impatient());
        holder.put(&s.table, "pear", "0").unwrap();
        tx.put(&s.table, "before", "1").unwrap();
        for (key, kind) in [("apple", DuplicateKey), ("pear", LockTimeout)] {
            let error = fails(tx.insert(&s.table, key, "1"), kind);
            let message = error.to_string();
            assert!(!error.is_retryable() && message.contains("stock") && message.contains(key));
        }
        fails(tx.insert(&s.table, "before", "2"), DuplicateKey);
        tx.commit().unwrap();
        assert_eq!(s.contents(), "apple=0 before=1");
    });
}

#[test]
fn a_table_of_another_database_is_refused() {
    for_each(Mode::ALL, "k=0", |s| {
        let (foreign, tx) = (Store::new(s.mode, s.medium), s.impatient());
        tx.put(&s.table, "own", "1").unwrap();
        assert_every_call_fails(&tx, &foreign.table, InvalidArgument);
        tx.commit().unwrap();
        assert_eq!([s.contents(), foreign.contents()], ["k=0 own=1", ""]);
    });
}

#[test]
fn keys_may_be_empty_or_65535_bytes_long_and_no_longer() {
    for_each(Mode::ALL, "", |s| {
        let (tx, longest) = (s.impatient(), "k".repeat(65_535));
        for call in keyed_calls(&tx, &s.table, &[b'k'; 65_536]) {
            assert!(fails(call, TooLarge).to_string().len() < 1_000);
        }
        tx.put(&s.table, &longest, "").unwrap();
        tx.put(&s.table, "", "").unwrap();
        tx.commit().unwrap();
        s.between_steps();
        let tx = s.impatient();
        assert!(
            rows(tx.range(&s.table, ""..=longest.as_str())).unwrap() == format!("= {longest}=")
        );
        assert_eq!(tx.prefix(&s.table, &longest).rev().count(), 1);
    });
}

#[test]
fn a_value_past_256_mib_is_refused() {
    let s = Store::new(Mode::Locks, Medium::Memory);
    let (tx, value) = (s.impatient(), vec![0; (256 << 20) + 1]);
    fails(tx.put(&s.table, "k", &value), TooLarge);
    fails(tx.insert(&s.table, "k", &value), TooLarge);
    tx.commit().unwrap();
    assert_eq!(s.contents(), "");
}

#[test]
fn a_table_name_past_255_bytes_is_refused() {
    let db = Db::in_memory();
    db.table(&"n".repeat(255)).unwrap();
    fails(db.table(&"é".repeat(128)), TooLarge);
    assert_eq!(db.table_names().unwrap().len(), 1);
}

const LIMIT_BYTES: usize = 64 << 10;

fn limited(builder: DbBuilder) -> DbBuilder {
    builder.max_transaction_bytes(LIMIT_BYTES)
}

#[test]
fn a_write_past_the_transaction_limit_is_refused_and_the_rest_commits() {
    for_each_with(Mode::ALL, limited, "", |s| {
        let (tx, value) = (s.impatient(), vec![7; LIMIT_BYTES * 2 / 3]);
        let savepoint = tx.savepoint().unwrap();
        tx.put(&s.table, "undone", &value).unwrap();
        tx.rollback_to(&savepoint).unwrap();
        tx.put(&s.table, "fits", &value).unwrap();
        fails(tx.put(&s.table, "too much", &value), TooLarge);
        tx.commit().unwrap();
        let keys: Vec<_> = s.impatient().iter(&s.table).map(|row| row.unwrap().0).collect();
        assert_eq!(keys, ["fits"]);
    });
}

#[test]
fn locks_count_towards_the_transaction_limit() {
    for_each_with(Mode::ALL, limited, "", |s| {
        for kind in ["row", "range", "get", "scan"] {
            let tx = s.impatient();
            let result = (0..200).map(|i| format!("{i:01000}")).try_for_each(|key| match kind {
                "row" => tx.get_for_share(&s.table, key).map(drop),
                "range" => tx.lock_range(&s.table, &key..=&key, LockMode::Shared),
                "get" => tx.get(&s.table, key).map(drop),
                _ => rows(tx.prefix(&s.table, key + "/")).map(drop),
            });
            if matches!(kind, "row" | "range") || s.mode == Mode::Locks {
                fails(result, TooLarge);
            } else if s.mode != Mode::Detector {
                result.unwrap();
            }
            tx.commit().unwrap();
        }
    });
}
