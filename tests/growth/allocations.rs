//! The most bytes that one thread holds of the global allocator, which is where values over 16 KiB
//! and all of storage's buffers come from.

use std::path::Path;

use pentimento::{Db, DbBuilder, Durability, repair};

use crate::set;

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

/// Leaves a log of many segments, as a killed process does whose checkpoints had fallen behind.
fn write_a_long_log(dir: &Path, segments: u64, segment_bytes: usize) {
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
        table.put(segment.to_be_bytes(), vec![7; segment_bytes]).unwrap();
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
    write_a_long_log(dir, 12, MIB);
    let peaks = [
        peak_bytes(|| assert!(repair::verify(dir).unwrap().damage().is_empty())),
        peak_bytes(|| drop(repair::salvage(dir, scratch.path().join("rescued")).unwrap())),
        peak_bytes(|| drop(builder().memory_budget(MIB).open(dir).unwrap())),
    ];
    assert!(peaks.iter().all(|&peak| peak <= 5 * MIB), "{peaks:?}");
    assert_eq!(Db::open(dir).unwrap().table("t").unwrap().iter().count(), 12);
}
