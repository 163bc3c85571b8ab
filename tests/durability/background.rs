//! The background threads: when they fail, fall behind, or are told to stop.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use pentimento::testing::SimFileSystem;
use pentimento::{Db, Error, ErrorKind, TxOptions};

use crate::support::*;

const VALUE_BYTES: usize = 2 << 10;

fn start() -> (SimFileSystem, Db) {
    let fs = SimFileSystem::new(seed());
    let db = threaded(&fs).open(DIR).unwrap();
    (fs, db)
}

/// Adds rows until there are `rows`, or a commit fails. `done` counts them.
fn fill(db: &Db, done: &AtomicUsize, rows: usize) -> Result<(), Error> {
    while done.load(SeqCst) < rows {
        put_buffered(db, &format!("{:05}", done.load(SeqCst)), noise(0, VALUE_BYTES))?;
        done.fetch_add(1, SeqCst);
    }
    Ok(())
}

#[test]
fn a_background_failure_reaches_the_stats_and_the_next_write_and_passes_with_its_cause() {
    let (fs, db) = start();
    let outage = Outage::of(&fs, |call| is_data(call.path));
    // This fills a segment, and the next commit finds it so.
    put(&db, "a", noise(0, 40 << 10)).unwrap();
    let reported = put(&db, "b", "v").err();
    wait_until(|| db.stats().background_error().is_some());
    let error = reported.unwrap_or_else(|| put(&db, "c", "v").unwrap_err());
    for error in [&error, db.stats().background_error().unwrap()] {
        assert!(error.kind() == ErrorKind::Io && error.to_string().contains(".data"), "{error}");
    }
    assert_eq!(get(&db, "c"), None);

    drop(outage);
    wait_until(|| db.stats().background_error().is_none());
    put(&db, "d", "v").unwrap();
    assert!(contents(&open(&fs.copy().power_cut())).unwrap() == contents(&db).unwrap());
}

#[test]
fn while_checkpoints_keep_failing_the_log_and_memory_stay_bounded() {
    let ((fs, db), done) = (start(), AtomicUsize::new(0));
    let outage = Outage::of(&fs, |call| is_data(call.path));
    for _ in 0..300 {
        fails(fill(&db, &done, 1000), ErrorKind::Io);
    }
    let stats = db.stats();
    assert!(stats.log_bytes().max(stats.memory_bytes()) <= SMALL_BUDGET as u64, "{stats:?}");
    drop(outage);
    wait_until(|| fill(&db, &done, 300).is_ok());
    assert_eq!(keys(&db), numbered(300));
}

#[test]
fn writers_that_outrun_the_disk_are_slowed_and_go_on_when_it_catches_up_or_after_a_kill() {
    let ((fs, db), done) = (start(), AtomicUsize::new(0));
    let (killed, rows_at_kill) = thread::scope(|scope| {
        let _checkpoints = HeldCalls::at(&fs, |call| is_data(call.path));
        scope.spawn(|| fill(&db, &done, 600).unwrap());
        wait_until(|| db.stats().write_stalls() > 0);
        let stats = db.stats();
        assert!(stats.log_bytes().max(stats.memory_bytes()) <= SMALL_BUDGET as u64, "{stats:?}");
        assert_eq!(keys(&db), numbered(done.load(SeqCst)), "reads go on");
        (fs.copy(), done.load(SeqCst))
    });
    assert_eq!(keys(&db), numbered(600));

    let db = threaded(&killed).open(DIR).unwrap();
    fill(&db, &AtomicUsize::new(rows_at_kill), 600).unwrap();
    assert_eq!(keys(&db), numbered(600));
}

#[test]
fn a_deadline_cuts_a_stall_short() {
    let ((fs, db), done) = (start(), AtomicUsize::new(0));
    thread::scope(|scope| {
        let _checkpoints = HeldCalls::at(&fs, |call| is_data(call.path));
        scope.spawn(|| fill(&db, &done, 600).unwrap());
        wait_until(|| db.stats().write_stalls() > 0);
        let options = TxOptions::new().timeout(Duration::from_millis(100));
        let db = &db;
        let hurried = scope.spawn(move || write(db, options, "late", Some(b"")));
        wait_until(|| hurried.is_finished());
        fails(hurried.join().unwrap(), ErrorKind::TimedOut);
    });
    assert_eq!(keys(&db), numbered(600));
}

#[test]
fn closing_releases_a_stalled_writer() {
    let ((fs, db), done) = (start(), AtomicUsize::new(0));
    thread::scope(|scope| {
        let _checkpoints = HeldCalls::at(&fs, |call| is_data(call.path));
        let writer = scope.spawn(|| fill(&db, &done, usize::MAX));
        wait_until(|| db.stats().write_stalls() > 0);
        scope.spawn(|| db.clone().close().unwrap());
        wait_until(|| writer.is_finished());
        fails(writer.join().unwrap(), ErrorKind::Closed);
    });
    assert_eq!(keys(&open(&lose_unsynced(&fs))), numbered(done.into_inner()));
}

#[test]
fn closing_under_heavy_writes_keeps_exactly_the_commits_that_returned() {
    for commits in [10, 100, 400] {
        let (fs, db) = start();
        let write = |writer: usize| {
            let mut committed = Vec::new();
            loop {
                let key = format!("{writer}-{:05}", committed.len());
                let put = if writer == 0 { put } else { put_buffered };
                match put(&db, &key, noise(0, VALUE_BYTES)) {
                    Ok(()) => committed.push(key),
                    Err(error) if error.kind() == ErrorKind::Closed => return committed,
                    Err(error) => panic!("{error:?}"),
                }
            }
        };
        let (committed, closed) = thread::scope(|scope| {
            let writers = [0, 1, 2].map(|writer| scope.spawn(move || write(writer)));
            wait_until(|| db.stats().commits() >= commits);
            db.clone().close().unwrap();
            let closed = (lose_unsynced(&fs), fs.calls());
            (writers.map(|writer| writer.join().unwrap()).concat(), closed)
        });
        assert_eq!(fs.calls(), closed.1, "the directory was used after closing");
        assert_eq!(keys(&open(&closed.0)), committed);
    }
}
