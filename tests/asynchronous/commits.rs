//! Commits that wait for the log, and those whose futures are dropped.

use std::sync::mpsc;
use std::time::Duration;

use pentimento::testing::{CallKind, Fault, SimFileSystem};
use pentimento::{AsyncTable, Completion, Db, Durability, ErrorKind, Propagation, TxOptions};

use crate::common::{PATIENCE, eventually, fails};
use crate::support::{HeldCalls, Polled, at_once, block_on, contents, finish, open_on};

fn open() -> (SimFileSystem, pentimento::AsyncDb, AsyncTable) {
    let fs = SimFileSystem::new(0);
    let (db, table) = open_on(&fs, Db::builder().manual_maintenance().lock_timeout(PATIENCE));
    // The first writer is sent through admission, which takes it one more poll.
    finish(table.put("k", "")).and(finish(table.delete("k"))).unwrap();
    (fs, db, table)
}

#[test]
fn a_commit_is_unseen_until_it_is_synced_and_completes_without_its_future() {
    let (fs, _db, table) = open();
    let held_calls = HeldCalls::new(&fs, CallKind::Sync);
    let commit = Polled::waiting(table.put("k", "first"));
    held_calls.wait_for_a_call();
    drop(commit);
    assert_eq!(at_once(table.get("k")).unwrap(), None);
    let next = Polled::waiting(table.get_for_update("k"));
    drop(held_calls);
    assert_eq!(next.finish().unwrap().unwrap(), "first");
    assert_eq!(contents(&open_on(&fs.power_cut(), Db::builder()).1), "k=first");
}

#[test]
fn a_commit_that_waits_for_the_catalog_has_no_place_in_the_log_and_rolls_back() {
    let (fs, db, table) = open();
    finish(table.put("k", "kept")).unwrap();
    let held_calls = HeldCalls::new(&fs, CallKind::Sync);
    let create = Polled::waiting(db.table("other"));
    held_calls.wait_for_a_call();
    drop(Polled::waiting(table.clear()));
    drop(Polled::waiting(db.table("never")));
    drop(held_calls);
    create.finish().unwrap();
    assert_eq!(finish(table.get_for_update("k")).unwrap().unwrap(), "kept");
    finish(db.close()).unwrap();
    assert_eq!(open_on(&fs, Db::builder()).0.blocking().table_names().unwrap(), ["other", "t"]);
}

#[test]
fn the_closures_of_a_dropped_scope_learn_how_its_commit_ended() {
    for fault in [None, Some(Fault::Io)] {
        let (fs, db, table) = open();
        let (held_calls, (sender, heard)) = (HeldCalls::new(&fs, CallKind::Write), mpsc::channel());
        let scope = Polled::waiting(db.scope(Propagation::Required, |scope| {
            let theirs = sender.clone();
            scope.after_commit(move || Ok(theirs.send(None)?)).unwrap();
            scope.after_completion(move |how| sender.send(Some(how)).unwrap()).unwrap();
            table.put("k", "v")
        }));
        held_calls.wait_for_a_call();
        drop(scope);
        fault.inspect(|&fault| fs.fail_from(fs.calls(), fault));
        drop(held_calls);
        let expected: &[_] = match fault {
            None => &[None, Some(Completion::Committed)],
            Some(_) => &[Some(Completion::Unknown)],
        };
        assert_eq!(Vec::from_iter(heard), expected);
    }
}

#[test]
fn commits_that_queue_behind_one_sync_share_the_next() {
    let (fs, _db, table) = open();
    let held_calls = HeldCalls::new(&fs, CallKind::Sync);
    let commits = Vec::from_iter((0..200_u8).map(|key| Polled::waiting(table.put([key], ""))));
    let calls = fs.calls();
    drop(held_calls);
    commits.into_iter().for_each(|commit| commit.finish().unwrap());
    assert!(fs.calls() - calls < 10, "{} calls", fs.calls() - calls);
}

#[test]
fn refused_commits_are_withdrawn_though_nobody_polls_them() {
    let (fs, _db, table) = open();
    let held_calls = HeldCalls::new(&fs, CallKind::Sync);
    let first = Polled::waiting(table.put("first", ""));
    held_calls.wait_for_a_call();
    let put = |key| Polled::waiting(table.put([key], vec![0; 100 << 10]));
    let refused = Vec::from_iter((0..5).map(put));
    fs.fail_from(fs.calls(), Fault::NoSpace);
    drop(held_calls);
    first.finish().unwrap();
    refused.iter().for_each(Polled::wait_until_woken);
    fs.heal();
    table.blocking().put("later", "").unwrap();
    refused.into_iter().for_each(|commit| _ = fails(commit.finish(), ErrorKind::Io));
    assert_eq!(contents(&table), "first= later=");
}

#[test]
fn a_deferred_commit_is_ready_at_once() {
    let (fs, db, table) = open();
    let deferred = || TxOptions::new().durability(Durability::Deferred);
    finish(db.transaction_with(deferred(), |_| table.put("first", ""))).unwrap();
    at_once(db.transaction_with(deferred(), |_| table.put("second", ""))).unwrap();
    finish(db.flush()).unwrap();
    assert_eq!(contents(&open_on(&fs.power_cut(), Db::builder()).1), "first= second=");
}

#[test]
fn a_stalled_commit_keeps_its_deadline_and_rolls_back_if_it_is_dropped() {
    let fs = SimFileSystem::new(0);
    let builder = Db::builder().memory_budget(64 << 10).durability(Durability::Buffered);
    let (db, table) = open_on(&fs, builder);
    // No checkpoint can finish, so the log outgrows its limit.
    let held_calls = HeldCalls::new(&fs, CallKind::Rename);
    let brief = TxOptions::new().timeout(Duration::from_millis(50));
    let put = |key: u32| {
        db.transaction_with(brief.clone(), {
            let table = &table;
            move |_| table.put(key.to_be_bytes(), [0; 4000])
        })
    };
    eventually("a commit stalls", {
        let mut keys = 0..;
        move || {
            block_on(put(keys.next().unwrap())).is_err_and(|it| it.kind() == ErrorKind::TimedOut)
        }
    });
    drop(Polled::waiting(table.put("dropped", "")));
    drop(held_calls);
    assert!(!finish(table.contains_key("dropped")).unwrap());
    finish(table.put("dropped", "")).unwrap();
}
