//! What errors say: the key as it was written, whose transaction is in the way, and each cause once.

use std::error::Error as _;
use std::time::Duration;

use pentimento::testing::{Fault, SimFileSystem};
use pentimento::{Db, Definition, Error, Propagation, Result};

fn impatient() -> Db {
    Db::builder().lock_timeout(Duration::ZERO).in_memory()
}

#[track_caller]
fn assert_says<T>(outcome: Result<T>, words: &str) {
    let message = outcome.err().expect("an error").to_string();
    assert!(message.contains(words), "{words:?} is not in: {message}");
}

#[test]
fn a_lock_time_out_says_this_thread_only_of_a_blocker_begun_on_it() {
    let db = impatient();
    let (table, blocker) = (db.table("t").unwrap(), db.begin().unwrap());
    blocker.put(&table, "k", "").unwrap();
    assert_says(table.put("k", ""), &format!("{} was begun on this thread", blocker.id()));
    let elsewhere = std::thread::spawn(move || table.put("k", "")).join().unwrap();
    assert!(!elsewhere.unwrap_err().to_string().contains("this thread"));
}

#[cfg(feature = "serde")]
#[test]
fn a_typed_key_is_shown_as_it_was_written() {
    let db = impatient();
    let orders = db.table("orders").unwrap().typed::<(String, i64, bool, Vec<u8>), u8>();
    let (key, shown) = (("an\n", -7, true, b"\xff"), r#"key ("an\n", -7, true, b"\xff") of"#);
    orders.put(key, 1).unwrap();
    assert_says(orders.insert(key, 1), shown);
    let misread = orders.typed::<(String, i64, bool, Vec<u8>), String>();
    assert_says(misread.get(key), shown);
    assert_says(misread.iter().try_count(), shown);
    let blocker = db.begin().unwrap();
    blocker.delete(&orders, key).unwrap();
    assert_says(orders.put(key, 2), shown);

    let ids = db.table("ids").unwrap().typed::<u128, u8>();
    assert_says(ids.put(u128::MAX, 1).and_then(|()| ids.insert(u128::MAX, 1)), "key 340282366920");
    let raw = db.table("raw").unwrap();
    assert_says(raw.put([0x15, 7], "").and_then(|()| raw.insert([0x15, 7], "")), r#""\x15\x07""#);
}

#[track_caller]
fn assert_gives_once(error: Error, cause: &str) {
    let reports =
        [format!("{error:#}"), format!("{error:?}"), format!("{:#}", anyhow::anyhow!(error))];
    for report in reports {
        assert_eq!(report.matches(cause).count(), 1, "{report}");
    }
}

#[test]
fn a_report_of_the_whole_chain_has_the_cause_once() {
    let fs = SimFileSystem::new(0);
    let db = Db::builder().file_system(fs.shared()).manual_maintenance().open("/db").unwrap();
    let table = db.table("t").unwrap();
    fs.fail_from(0, Fault::NoDescriptors);
    let error = db.checkpoint().unwrap_err();
    let cause = error.source().unwrap().downcast_ref::<std::io::Error>().unwrap();
    assert!(cause.raw_os_error().is_some() && error.to_string().contains("too many open files"));
    assert_gives_once(error.clone(), &cause.to_string());
    fs.fail_from(0, Fault::Io);
    assert_gives_once(table.put("k", "").unwrap_err(), "simulated I/O error");

    let db = Db::in_memory();
    let vetoed = db.scope(Propagation::Required, |it| it.before_commit(|| Err("the veto".into())));
    assert_gives_once(vetoed.unwrap_err(), "the veto");

    let table = db.table("t").unwrap();
    let once = Definition::new(Propagation::Required).isolation(pentimento::Isolation::Snapshot);
    let conflict = db.scope_retrying(once.max_retries(0), |_| {
        db.new_transaction(|_| table.put("k", "")).and_then(|()| table.put("k", ""))
    });
    assert_gives_once(conflict.unwrap_err(), "was changed after");
}
