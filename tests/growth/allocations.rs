//! The most bytes that one thread holds of the global allocator, which is where values over 16 KiB
//! and all of storage's buffers come from.

use std::path::Path;
use std::sync::Barrier;

use pentimento::{Db, DbBuilder, Durability, repair};

use crate::common::eventually;
use crate::{key, set};

const MIB: usize = 1 << 20;

fn builder() -> DbBuilder {
    Db::builder().manual_maintenance().durability(Durability::Buffered)
}

fn peak_bytes(work: impl FnOnce()) -> usize {
    allocation_counter::measure(work).bytes_max as usize
}

#[test]
fn a_large_transaction_is_held_little_more_than_twice() {
    for (rows, value_bytes) in [(1, 24 * MIB), (384, MIB / 16)] {
        let (dir, value) = (tempfile::tempdir().unwrap(), vec![7; value_bytes]);
        let db = builder().open(&dir).unwrap();
        let peak = peak_bytes(|| {
            set(&db, &db.table("t").unwrap(), 0..rows, Some(&value));
            db.checkpoint().unwrap();
        });
        assert!(peak <= 24 * MIB * 5 / 2, "{} MiB for {rows} rows", peak / MIB);
        db.close().unwrap();
        let table = builder().open(&dir).unwrap().table("t").unwrap();
        assert!(table.iter().map(|row| row.unwrap().1).eq(vec![&value[..]; rows as usize]));
    }
}

#[test]
fn few_threads_of_a_large_pool_keep_the_buffers_of_their_scans() {
    const THREADS: usize = 400;
    let (db, all_done) = (Db::in_memory(), Barrier::new(THREADS));
    let table = db.table("t").unwrap();
    (0..200).for_each(|row| table.put([row; 500], "").unwrap());
    let scan = || {
        let held = allocation_counter::measure(|| table.iter().for_each(drop)).bytes_current;
        all_done.wait();
        held
    };
    let held_bytes: i64 = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS).map(|_| scope.spawn(scan)).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    assert!(held_bytes <= 6 * MIB as i64, "{held_bytes} bytes");
}

/// Leaves a log of segments of 1 MiB, as a killed process does whose checkpoints had fallen behind.
fn write_a_long_log(dir: &Path, segments: u32) {
    let fs = pentimento::testing::SimFileSystem::new(0);
    let db = Db::builder().file_system(fs.shared()).open("/db").unwrap();
    let (table, failing) = (db.table("t").unwrap(), fs.clone());
    // Each checkpoint then starts a new segment, and fails before it can remove the last.
    fs.before_call(move |call| {
        if call.path.extension().is_some_and(|it| it == "data") {
            failing.fail_at(call.index, pentimento::testing::Fault::Io);
        }
    });
    for segment in 0..segments {
        // A commit reports a failed checkpoint once.
        let put = |row| table.put(key(segment * 1024 + row), [7; 1020]);
        eventually("the rows are written", || {
            db.transaction(|_| (0..1024).try_for_each(put)).is_ok()
        });
        if segment + 1 < segments {
            db.checkpoint().unwrap_err();
        }
    }
    std::fs::create_dir(dir).unwrap();
    for (path, bytes) in fs.kill().files() {
        std::fs::write(dir.join(path.file_name().unwrap()), bytes).unwrap();
    }
}

#[test]
fn recovery_verify_and_salvage_hold_one_segment_at_a_time() {
    let scratch = tempfile::tempdir().unwrap();
    let dir = &scratch.path().join("db");
    write_a_long_log(dir, 24);
    let peaks = [
        peak_bytes(|| assert!(repair::verify(dir).unwrap().damage().is_empty())),
        peak_bytes(|| drop(repair::salvage(dir, scratch.path().join("rescued")).unwrap())),
        peak_bytes(|| drop(builder().memory_budget(MIB).open(dir).unwrap())),
    ];
    assert!(peaks.iter().all(|&peak| peak <= 6 * MIB), "{peaks:?}");
    assert_eq!(Db::open(dir).unwrap().table("t").unwrap().iter().count(), 24 * 1024);
}
