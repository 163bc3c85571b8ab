//! Torn, damaged and failing logs.

use std::path::{Path, PathBuf};
use std::thread;

use pentimento::testing::{CallKind, Fault, SimFileSystem};
use pentimento::{ErrorKind, Isolation, SerializableMode, TxOptions};

use crate::support::*;

fn newest_segment(fs: &SimFileSystem) -> (PathBuf, Vec<u8>) {
    let path = paths(fs, is_log).pop().unwrap();
    let bytes = fs.read_file(&path).unwrap();
    (path, bytes)
}

/// Where the record of a commit ends, given its last value.
fn record_end(segment: &[u8], value: &str) -> usize {
    segment.windows(value.len()).rposition(|bytes| bytes == value.as_bytes()).unwrap() + value.len()
}

fn with_file(fs: &SimFileSystem, path: &Path, bytes: &[u8]) -> SimFileSystem {
    let fs = fs.copy();
    fs.write_file(path, bytes);
    fs
}

fn flipped(bytes: &[u8], at: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[at] ^= 1 << (at % 8);
    bytes
}

#[test]
fn an_unsynced_last_record_cut_or_garbled_at_any_byte_is_dropped_silently() {
    let (fs, db) = create();
    put(&db, "a", "synced").unwrap();
    put_buffered(&db, "b", "torn").unwrap();
    let (path, bytes) = newest_segment(&fs);
    for at in record_end(&bytes, "synced")..record_end(&bytes, "torn") {
        for torn in [&bytes[..at], &flipped(&bytes, at)] {
            let fs = with_file(&fs, &path, torn);
            let db = open(&fs);
            put(&db, "c", "new").unwrap();
            assert_eq!(keys(&open(&fs.power_cut())), ["a", "c"], "byte {at}");
        }
    }
}

#[test]
fn a_record_beyond_a_torn_one_never_comes_back() {
    let (fs, db) = create();
    put(&db, "a", "synced").unwrap();
    put_buffered(&db, "b", "torn").unwrap();
    put_buffered(&db, "c", "stray").unwrap();
    let (path, bytes) = newest_segment(&fs);
    let fs = with_file(&fs, &path, &flipped(&bytes, record_end(&bytes, "torn") - 1));
    let db = open(&fs);
    put(&db, "d", "same").unwrap();
    assert_eq!(keys(&open(&fs.kill())), ["a", "d"]);
}

#[test]
fn damage_in_the_middle_of_the_log_is_corruption() {
    let (fs, db) = create();
    for value in ["first", "second", "third"] {
        put(&db, "k", value).unwrap();
    }
    let (path, bytes) = newest_segment(&fs);
    for at in 0..record_end(&bytes, "second") {
        // The header's mark is blank, so far.
        if !(48..64).contains(&at) {
            let fs = with_file(&fs, &path, &flipped(&bytes, at));
            assert_open_refused(&fs, ErrorKind::Corruption, &path);
        }
    }
}

#[test]
fn after_a_close_damage_to_the_last_record_is_corruption() {
    let (fs, db) = create();
    put_buffered(&db, "k", "last").unwrap();
    // Otherwise closing would move the record to a data file.
    let outage = Outage::of(&fs, |call| is_data(call.path));
    fails(db.close(), ErrorKind::Io);
    drop(outage);
    assert_eq!(keys(&open(&lose_unsynced(&fs))), ["k"]);

    let path = paths(&fs, is_log).remove(0);
    let bytes = fs.read_file(&path).unwrap();
    let last = record_end(&bytes, "last") - 1;
    for damaged in [&bytes[..last], &flipped(&bytes, last)] {
        assert_open_refused(&with_file(&fs, &path, damaged), ErrorKind::Corruption, &path);
    }
}

#[test]
fn a_read_error_in_replay_is_not_the_end_of_the_log() {
    let (fs, db) = create();
    put(&db, "k", "v").unwrap();
    let fs = fs.kill();
    let outage = Outage::of(&fs, |call| call.kind == CallKind::Read && is_log(call.path));
    assert_open_refused(&fs, ErrorKind::Io, &newest_segment(&fs).0);
    drop(outage);
    assert_eq!(keys(&open(&fs)), ["k"]);
}

/// The disk once the log has rotated twice with no checkpoint finished, and the keys committed.
fn three_segments() -> (SimFileSystem, Vec<String>) {
    let fs = SimFileSystem::new(seed());
    let db = threaded(&fs).memory_budget(2 * SMALL_BUDGET).open(DIR).unwrap();
    let _checkpoints = HeldCalls::at(&fs, |call| is_data(call.path));
    let keys = numbered(14);
    for key in &keys {
        put(&db, key, format!("{}end of {key}", " ".repeat(12 << 10))).unwrap();
    }
    assert_eq!(paths(&fs, is_log).len(), 3);
    (fs.copy(), keys)
}

#[test]
fn a_shortened_or_missing_segment_is_reported_and_never_skipped() {
    let (fs, committed) = three_segments();
    assert_eq!(keys(&open(&fs.copy())), committed);
    let segments = paths(&fs, is_log);
    for (path, key) in segments.iter().zip(["00002", "00008"]) {
        let bytes = fs.read_file(path).unwrap();
        let boundary = record_end(&bytes, &format!("end of {key}"));
        for length in [0, 20, 64, boundary - 1, boundary, boundary + 1, bytes.len() - 1] {
            assert_open_refused(
                &with_file(&fs, path, &bytes[..length]),
                ErrorKind::Corruption,
                path,
            );
        }
    }
    for path in &segments {
        let fs = fs.copy();
        fs.remove_file(path);
        assert_open_refused(&fs, ErrorKind::Corruption, path);
    }
}

/// Fails one kind of call under a commit, and checks all that must follow.
fn fail_one_commit(seed: u64, kind: CallKind) {
    let fs = SimFileSystem::new(seed);
    let mode = [SerializableMode::Locks, SerializableMode::Detector][seed as usize % 2];
    let db = manual(&fs).serializable(mode).open(DIR).unwrap();
    put(&db, "a", "before").unwrap();
    let (table, tx) = (db.table("t").unwrap(), db.begin().unwrap());
    if mode == SerializableMode::Detector {
        // This makes it a pivot, which later readers must not be refused for.
        let other = db.table("other").unwrap();
        tx.get(&other, "k").unwrap();
        other.put("k", "overwritten").unwrap();
    }
    for key in ["a", "b", "c"] {
        tx.put(&table, key, noise(1, 700)).unwrap();
    }
    let outage = Outage::of(&fs, move |call| call.kind == kind);
    let error = fails(tx.commit(), ErrorKind::OutcomeUnknown);
    assert!(names(&error, &newest_segment(&fs).0) && !error.is_retryable(), "{error}");
    drop(outage);

    let calls = fs.calls();
    fails(put(&db, "d", "after"), ErrorKind::Io);
    fails(put_buffered(&db, "d", "after"), ErrorKind::Io);
    fails(db.table("new"), ErrorKind::Io);
    fails(db.drop_table("t"), ErrorKind::Io);
    fails(db.flush(), ErrorKind::Io);
    assert_eq!(fs.calls(), calls, "the log was used after it had failed");
    for level in [Isolation::ReadUncommitted, Isolation::Snapshot, Isolation::Serializable] {
        let options = TxOptions::new().isolation(level);
        for tx in
            [options.clone(), options.read_only()].map(|options| db.begin_with(options).unwrap())
        {
            assert_eq!(tx.get(&table, "a").unwrap().unwrap(), "before");
            assert_eq!(tx.iter(&table).map(Result::unwrap).count(), 1);
            tx.commit().unwrap();
        }
    }
    fails(db.close(), ErrorKind::Io);

    for fs in [fs.kill(), fs.power_cut()] {
        let db = open(&fs);
        let found = keys(&db);
        let expected = if found == ["a"] { "before".into() } else { noise(1, 700) };
        assert!(found == ["a"] || found == ["a", "b", "c"], "{found:?}");
        assert_eq!(get(&db, "a").unwrap(), expected);
        put(&db, "e", "reopened").unwrap();
        assert!(contents(&open(&lose_unsynced(&fs))).unwrap() == contents(&db).unwrap());
    }
}

#[test]
fn half_an_append_stops_writes_and_leaves_its_commit_whole_or_absent_while_reads_go_on() {
    (seed()..).take(16).for_each(|seed| fail_one_commit(seed, CallKind::Write));
}

#[test]
fn a_failed_sync_stops_writes_and_leaves_its_commit_whole_or_absent_while_reads_go_on() {
    (seed()..).take(16).for_each(|seed| fail_one_commit(seed, CallKind::Sync));
}

#[test]
fn a_failed_log_shows_in_the_stats() {
    let (fs, db) = create();
    assert!(db.stats().background_error().is_none());
    fs.fail_from(fs.calls(), Fault::DiskFull);
    put(&db, "k", "v").unwrap_err();
    let stats = db.stats();
    assert!(names(stats.background_error().unwrap(), &newest_segment(&fs).0));
}

#[test]
fn a_commit_into_a_new_segment_survives_the_loss_of_unsynced_directory_entries() {
    let (fs, db) = create();
    let (first, committed) = (newest_segment(&fs).0, numbered(12));
    for (index, key) in committed.iter().enumerate() {
        put(&db, key, noise(0, 9 << 10)).unwrap();
        assert_eq!(keys(&open(&lose_unsynced(&fs))), committed[..=index]);
    }
    assert_ne!(newest_segment(&fs).0, first);
}

#[test]
fn keeping_only_the_newer_segment_still_leaves_a_prefix() {
    let fs = SimFileSystem::new(seed());
    let db = threaded(&fs).memory_budget(2 * SMALL_BUDGET).open(DIR).unwrap();
    let committed = numbered(9);
    put(&db, &committed[0], "synced").unwrap();
    let older = newest_segment(&fs).0;
    let _syncs = HeldCalls::at(&fs, |call| matches!(call.kind, CallKind::Sync | CallKind::SyncDir));
    for key in &committed[1..] {
        put_buffered(&db, key, format!("{}end of {key}", " ".repeat(12 << 10))).unwrap();
    }
    let (newer, bytes) = newest_segment(&fs);
    assert!(newer != older && record_end(&bytes, "end of 00008") > 0);

    let found = keys(&open(&fs.copy().power_cut_keeping(|path| path != older)));
    assert_eq!(found, committed[..1]);
}

#[test]
fn a_large_value_and_its_small_companions_survive_together_or_not_at_all() {
    let (fs, db) = create();
    let before = contents(&db).unwrap();
    let moments = moments(
        &fs,
        || (),
        || {
            let (table, tx) = (db.table("t").unwrap(), db.begin().unwrap());
            for (key, bytes) in [("a", 10), ("b", 300 << 10), ("c", 10)] {
                tx.put(&table, key, noise(2, bytes)).unwrap();
            }
            tx.commit().unwrap();
            db.checkpoint().unwrap();
        },
    );
    let (after, mut survived) = (contents(&db).unwrap(), Vec::new());
    for (fs, ()) in moments {
        let found = contents(&open(&fs.power_cut())).unwrap();
        assert!(found == before || found == after);
        survived.push(found == after);
    }
    assert_eq!((survived[0], survived[survived.len() - 1]), (false, true));
}

#[test]
fn a_sync_commit_neither_returns_nor_shows_until_it_is_on_disk() {
    let (fs, db) = create();
    put(&db, "k", "old").unwrap();
    let table = db.table("t").unwrap();
    thread::scope(|scope| {
        let held_calls = HeldCalls::at(&fs, |call| call.kind == CallKind::Sync);
        let writer = scope.spawn(|| put(&db, "k", "new"));
        held_calls.wait_until_reached();
        let impatient = || TxOptions::new().lock_timeout(std::time::Duration::ZERO);
        for level in [Isolation::ReadCommitted, Isolation::Snapshot] {
            let tx = db.begin_with(impatient().isolation(level)).unwrap();
            assert_eq!(tx.get(&table, "k").unwrap().unwrap(), "old");
            assert_eq!(tx.iter(&table).next().unwrap().unwrap().1, "old");
        }
        for level in [Isolation::RepeatableRead, Isolation::Serializable] {
            let tx = db.begin_with(impatient().isolation(level)).unwrap();
            fails(tx.get(&table, "k"), ErrorKind::LockTimeout);
        }
        assert!(!writer.is_finished());
        drop(held_calls);
        writer.join().unwrap().unwrap();
    });
    assert_eq!(get(&db, "k").unwrap(), "new");
}

#[test]
fn a_buffered_commit_survives_a_kill_at_once_and_a_power_cut_after_a_flush() {
    let (fs, db) = create();
    put_buffered(&db, "k", "v").unwrap();
    assert_eq!(keys(&open(&fs.copy())), ["k"]);
    assert!(keys(&open(&lose_unsynced(&fs))).is_empty(), "a buffered commit paid for a sync");
    db.flush().unwrap();
    assert_eq!(keys(&open(&lose_unsynced(&fs))), ["k"]);
}
