//! The background threads: space comes back, writers are held back, failures are told and cured.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread;

use pentimento_base::{Durability, ErrorKind, TableId, Timestamp};
use pentimento_storage::Intent;
use pentimento_wal::fs::{Call, CallKind, Fault, SimFileSystem};

use crate::rig::{Rig, disk_bytes, key, wait_until};

const ROWS: u32 = 300;
const LARGE: &[u8] = &[1; 4000];

/// Loads large rows and churns them, then waits for all but a tenth of the space to come back.
fn space_comes_back_after(churn: impl FnOnce(&Rig, TableId)) {
    let fs = SimFileSystem::new(0);
    let rig = Rig::with_threads(&fs);
    let (kept, churned) = (rig.table("kept"), rig.table("churned"));
    rig.fill(kept, 0..ROWS / 10, Some(LARGE));
    rig.fill(churned, 0..ROWS, Some(LARGE));
    rig.storage.checkpoint().and_then(|()| rig.storage.compact()).unwrap();
    churn(&rig, churned);
    wait_until("space comes back", || disk_bytes(&fs, "") < 2 * LARGE.len() * ROWS as usize / 10);
    assert_eq!(rig.contents().unwrap()["kept"].len(), ROWS as usize / 10);
}

#[test]
fn space_comes_back_after_deletes_that_fill_no_segment() {
    space_comes_back_after(|rig, table| rig.fill(table, 0..ROWS, None));
}

#[test]
fn space_comes_back_after_overwrites_by_smaller_values() {
    space_comes_back_after(|rig, table| rig.fill(table, 0..ROWS, Some(b"small")));
}

#[test]
fn space_comes_back_after_a_table_is_dropped() {
    space_comes_back_after(|rig, table| rig.drop_table(table, Durability::Sync).unwrap());
}

#[test]
fn space_comes_back_when_an_old_snapshot_ends() {
    space_comes_back_after(|rig, table| {
        let snapshot = rig.take_snapshot();
        rig.fill(table, 0..ROWS, None);
        rig.storage.checkpoint().unwrap();
        // The first look at the horizon finds the space pinned, and the second is a poll.
        let looks = rig.horizon_looks.load(SeqCst);
        wait_until("the snapshot is polled", || rig.horizon_looks.load(SeqCst) >= looks + 2);
        assert_eq!(rig.get(table, &key(7), snapshot).unwrap().unwrap(), LARGE);
        rig.snapshots.lock().unwrap().clear();
    });
}

fn creates_a_data_file(call: &Call<'_>) -> bool {
    call.kind == CallKind::Create && call.path.extension().is_some_and(|kind| kind == "data")
}

/// Blocks the named thread at each data file that it creates, until the result is sent to or
/// dropped.
fn block(fs: &SimFileSystem, thread: &'static str) -> mpsc::Sender<()> {
    let (release, released) = mpsc::channel();
    let released = Mutex::new(released);
    fs.before_call(move |call| {
        if creates_a_data_file(call) && thread::current().name() == Some(thread) {
            let _ = released.lock().unwrap().recv();
        }
    });
    release
}

#[test]
fn writers_wait_for_a_stuck_job_and_resume_with_it() {
    for stuck in ["pentimento-checkpoint", "pentimento-compaction"] {
        let fs = SimFileSystem::new(0);
        let rig = Rig::with_threads(&fs);
        let table = rig.table("t");
        thread::scope(|scope| {
            let release = block(&fs, stuck);
            let writer = scope.spawn(|| rig.fill(table, 0..20_000, Some(&[1; 100])));
            wait_until("a stall at the bound", || {
                let stats = rig.storage.stats();
                assert!(stats.log_bytes < 200_000 && stats.data_files < 40, "{stats:?}");
                stats.write_stalls > 0 && (stats.checkpoints == 0 || stats.data_files >= 32)
            });
            assert!(!writer.is_finished());
            drop(release);
        });
        rig.storage.close().unwrap();
        assert_eq!(rig.contents().unwrap()["t"].len(), 20_000);
    }
}

#[test]
fn a_background_failure_reaches_writers_and_stats_until_the_fault_is_gone() {
    let fs = SimFileSystem::new(0);
    let rig = Rig::with_threads(&fs);
    let table = rig.table("t");
    let faulty = fs.clone();
    fs.before_call(move |call| {
        if creates_a_data_file(call) {
            faulty.fail_at(call.index, Fault::DiskFull);
        }
    });
    let write = |n| rig.commit(&[(table, key(n), Some(vec![1; 40_000]))], Durability::Sync);
    write(0).unwrap();
    wait_until("the failure shows", || rig.storage.stats().background_error.is_some());
    assert_eq!(write(1).unwrap_err().kind(), ErrorKind::Io);
    let stored = 1 + (1..20).filter(|&n| write(n).is_ok()).count();
    assert!(stored <= 3, "the log grew without bound");

    fs.before_call(|_| ());
    wait_until("the failure clears", || rig.storage.stats().background_error.is_none());
    write(20).unwrap();
    rig.storage.close().unwrap();
    assert_eq!(rig.contents().unwrap()["t"].len(), stored + 1);
}

#[test]
fn a_file_that_cannot_be_deleted_is_reported_and_stops_no_merge() {
    let fs = SimFileSystem::new(0);
    let rig = Rig::open(&fs).unwrap();
    let table = rig.table("t");
    let (faulty, stuck) = (fs.clone(), OnceLock::new());
    fs.before_call(move |call| {
        if creates_a_data_file(call) {
            stuck.get_or_init(|| call.path.to_owned());
        } else if call.kind == CallKind::Remove && stuck.get().is_some_and(|it| it == call.path) {
            faulty.fail_at(call.index, Fault::Io);
        }
    });
    for round in 0..2 {
        rig.fill(table, round..round + 1, Some(b"row"));
        let checkpointed = rig.storage.checkpoint();
        assert_eq!(checkpointed.is_ok(), round == 0);
        assert_eq!(rig.storage.compact().unwrap_err().kind(), ErrorKind::Io);
        assert_eq!(rig.storage.stats().data_files, 1);
    }
    fs.before_call(|_| ());
    rig.storage.compact().unwrap();
    assert_eq!(disk_bytes(&fs, ".data") as u64, rig.storage.stats().data_bytes);
    assert_eq!(rig.contents().unwrap()["t"].len(), 2);
}

#[test]
fn a_long_merge_lets_short_ones_by_and_is_cancelled_by_close() {
    let fs = SimFileSystem::new(0);
    let rig = Arc::new(Rig::open(&fs).unwrap());
    let table = rig.table("t");
    rig.fill(table, 0..1000, Some(LARGE));
    rig.storage.checkpoint().and_then(|()| rig.storage.compact()).unwrap();
    let compactions = rig.storage.stats().compactions;

    let (inner, begun, closer) = (rig.clone(), AtomicBool::new(false), Arc::new(Mutex::new(None)));
    let closing = closer.clone();
    fs.before_call(move |call| {
        if creates_a_data_file(call) && !begun.swap(true, SeqCst) {
            for n in 0..4 {
                inner.fill(table, n..n + 1, Some(b"newer"));
                inner.storage.checkpoint().unwrap();
            }
        } else if call.kind == CallKind::Read
            && inner.storage.stats().compactions > compactions
            && let mut closing = closing.lock().unwrap()
            && closing.is_none()
        {
            let rig = inner.clone();
            *closing = Some(thread::spawn(move || rig.storage.close()));
            wait_until("closing", || inner.storage.throttle(Intent::Add, None).is_err());
        }
    });
    assert_eq!(rig.storage.compact().unwrap_err().kind(), ErrorKind::Closed);
    let closer = closer.lock().unwrap().take();
    closer.unwrap().join().unwrap().unwrap();
    fs.before_call(|_| ());
    assert_eq!(rig.storage.stats().data_files, 2);
    assert_eq!(disk_bytes(&fs, ".data"), rig.storage.stats().data_bytes as usize);
    assert_eq!(rig.get(table, &key(3), Timestamp::MAX).unwrap().unwrap(), b"newer");
}

#[test]
fn backups_and_close_amid_writers_hold_every_commit_before_them() {
    let fs = SimFileSystem::new(0);
    let rig = Rig::with_threads(&fs);
    let table = rig.table("t");
    let write_until_closed = |first: u32| {
        let write = |n| rig.commit(&[(table, key(n), Some(vec![1; 300]))], Durability::Buffered);
        let refusal = (first..).step_by(2).find_map(|n| write(n).err());
        assert_eq!(refusal.unwrap().kind(), ErrorKind::Closed);
    };
    // Every commit but the first adds one row.
    let commits_in = |rig: Rig| rig.contents().unwrap()["t"].len() as u64 + 1;
    thread::scope(|scope| {
        scope.spawn(|| write_until_closed(0));
        scope.spawn(|| write_until_closed(1));
        let copies = ["/first", "/second", "/third"].map(|dest| {
            let compactions = rig.storage.stats().compactions;
            wait_until("a compaction", || rig.storage.stats().compactions > compactions);
            (dest, rig.published(), rig.storage.backup(dest.as_ref()))
        });
        rig.storage.close().unwrap();
        for (dest, published, outcome) in copies {
            outcome.unwrap();
            assert!(commits_in(Rig::read_only(&fs, dest).unwrap()) >= published.0);
        }
    });
    assert_eq!(commits_in(Rig::open(&fs.power_cut()).unwrap()), rig.published().0);
}
