//! Closing and reopening.

use pentimento::testing::{CallKind, SimFileSystem};
use pentimento::{Db, Durability, ErrorKind};

use crate::common::fails;
use crate::support::{HeldCalls, Polled, at_once, contents, executing, finish, open, open_on};

#[test]
fn the_last_handle_closes_in_the_background_and_reopening_waits_for_that() {
    let fs = SimFileSystem::new(0);
    let builder = || Db::builder().durability(Durability::Deferred).file_system(fs.shared());
    let (db, table) = open_on(&fs, builder().manual_maintenance());
    finish(table.put("k", "v")).unwrap();
    let (sequence, tx) = (db.sequence("ids").unwrap(), at_once(db.begin()).unwrap());
    let held_calls = HeldCalls::new(&fs, CallKind::Sync);
    executing(|| drop((db, table, sequence)));
    fails(at_once(tx.commit()), ErrorKind::Closed);
    held_calls.wait_for_a_call();
    let calls = fs.calls();
    let reopened = Polled::waiting(builder().open_async("/db"));
    crate::common::eventually("the opener has tried the directory", || fs.calls() >= calls + 2);
    drop(held_calls);
    assert_eq!(contents(&finish(reopened.finish().unwrap().table("t")).unwrap()), "k=v");
}

#[test]
fn a_real_directory_reopens_at_once_after_each_kind_of_last_handle() {
    let dir = tempfile::tempdir().unwrap();
    for round in 0..30_u8 {
        // A future that is dropped may have opened the directory, or may be about to.
        drop(Polled::waiting(Db::builder().open_async(&dir)));
        let db = match round % 2 {
            0 => Db::open(&dir).unwrap().to_async(),
            _ => finish(Db::builder().open_async(&dir)).unwrap(),
        };
        let table = finish(db.table("t")).unwrap();
        assert_eq!(finish(table.len()).unwrap(), round.into());
        finish(table.put([round], "")).unwrap();
        let _ = Polled::new(db.checkpoint()).poll();
        match round % 3 {
            0 => drop((db, table)),
            1 => drop((table, db)),
            _ => _ = Polled::new(db.close()).poll(),
        }
    }
    assert!(pentimento::repair::verify(&dir).unwrap().damage().is_empty());
}

#[test]
fn a_directory_that_is_really_open_is_still_refused() {
    let dir = tempfile::tempdir().unwrap();
    let db = finish(Db::builder().open_async(&dir)).unwrap();
    let blocking = db.blocking().clone();
    drop(db);
    fails(finish(Db::builder().open_async(&dir)), ErrorKind::AlreadyOpen);
    blocking.table("still open").unwrap();
}

#[test]
fn closing_wakes_the_calls_that_wait_for_a_lock_or_for_their_turn() {
    let (db, table) = open();
    let [holder, tx] = [(); 2].map(|()| at_once(db.begin()).unwrap());
    at_once(holder.put(&table, "k", "")).unwrap();
    let calls = ["k", "l", "m"].map(|key| Polled::waiting(tx.put(&table, key, "")));
    finish(db.close()).unwrap();
    for call in calls {
        fails(call.finish(), ErrorKind::Closed);
    }
}

#[test]
fn an_opener_does_not_wait_for_another_directory_to_close() {
    let [closing, held] = [0, 1].map(SimFileSystem::new);
    let (db, _held) = (open_on(&closing, Db::builder()), open_on(&held, Db::builder()));
    let held_calls = HeldCalls::new(&closing, CallKind::Sync);
    drop(db);
    held_calls.wait_for_a_call();
    fails(Db::builder().file_system(held.shared()).open("/db"), ErrorKind::AlreadyOpen);
}
