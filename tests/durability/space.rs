//! How much disk the rows take, and that the space of deleted ones comes back.

use pentimento::testing::{CallKind, SimFileSystem};
use pentimento::{Bytes, Compression, Db, DbBuilder, Durability, ErrorKind};

use crate::basics::eventually;
use crate::support::*;

fn data_bytes(fs: &SimFileSystem) -> usize {
    fs.files().iter().filter(|(path, _)| is_data(path)).map(|(_, bytes)| bytes.len()).sum()
}

fn store(db: &Db, rows: &Rows) {
    let table = db.table("t").unwrap();
    db.transaction(|_| rows.iter().try_for_each(|(key, value)| table.put(key, value))).unwrap();
}

fn noisy_rows(seed: u64, count: u32, value_bytes: usize) -> Rows {
    let row = |it: u32| {
        (it.to_be_bytes().to_vec().into(), noise(seed << 32 | u64::from(it), value_bytes))
    };
    (0..count).map(row).collect()
}

/// Stores the rows, reads them back from the files in every way, and returns those files' size.
fn stored_bytes(rows: &Rows, compression: Compression) -> usize {
    let fs = SimFileSystem::new(0);
    let db = manual(&fs).compression(compression).open(DIR).unwrap();
    store(&db, rows);
    db.close().unwrap();
    let table = open(&fs).table("t").unwrap();
    assert!(table.iter().rev().map(Result::unwrap).eq(rows.clone().into_iter().rev()));
    for (key, value) in rows.iter().step_by(7) {
        assert_eq!(table.get(key).unwrap().as_ref(), Some(value));
        assert_eq!(table.range(key.clone()..).next().unwrap().unwrap().0, key);
        let shorter = key.slice(..key.len() - 1);
        assert_eq!(table.get(&shorter).unwrap().as_ref(), rows.get(&shorter));
    }
    data_bytes(&fs)
}

#[test]
fn common_prefixes_of_keys_are_stored_once_however_the_keys_are_grouped() {
    for (prefix_bytes, group) in [(200, 2000), (200, 12), (6000, 2000)] {
        let key = |row: u64| [&noise(row / group, prefix_bytes)[..], &row.to_be_bytes()].concat();
        let rows: Rows = (0..2000).map(|row| (key(row).into(), Bytes::new())).collect();
        let bytes = stored_bytes(&rows, Compression::None);
        assert!(bytes < 2000 * prefix_bytes / 4, "{bytes} bytes, in groups of {group}");
    }
}

#[test]
fn blocks_are_compressed_only_on_request_and_only_if_they_shrink() {
    let both = |rows: &Rows| [Compression::None, Compression::Lz4].map(|it| stored_bytes(rows, it));
    let mut rows = noisy_rows(1, 500, 200);
    let [plain, compressed] = both(&rows);
    assert_eq!(plain, compressed);
    rows.values_mut().for_each(|value| *value = value[..20].repeat(10).into());
    rows.insert("large".into(), vec![7; 100_000].into());
    let [plain, compressed] = both(&rows);
    assert!(plain > 200_000 && compressed < plain / 8, "{plain} and {compressed}");
}

fn compressible_rows(count: u32) -> Rows {
    let mut rows = noisy_rows(1, count, 250);
    rows.values_mut().for_each(|value| *value = value.repeat(4).into());
    rows
}

#[test]
fn compression_lasts_through_a_kill_and_a_backup_until_it_is_turned_off() {
    let fs = SimFileSystem::new(0);
    let db = manual(&fs).compression(Compression::Lz4).open(DIR).unwrap();
    store(&db, &compressible_rows(20));
    let fs = fs.kill();
    open(&fs).backup("/copy").unwrap();
    let compacted = |builder: DbBuilder, dir| {
        let db = builder.open(dir).unwrap();
        db.compact().map(|()| db.stats().data_bytes()).unwrap()
    };
    assert!(compacted(manual(&fs), DIR) < 8000 && compacted(manual(&fs), "/copy") < 8000);
    assert!(compacted(manual(&fs).compression(Compression::None), DIR) > 20_000);
    assert!(compacted(manual(&fs), DIR) > 20_000);
}

#[test]
fn making_room_never_grows_files_that_were_compressed() {
    for (free_bytes, kept_one_in) in [(0, 16), (300_000, 4)] {
        let (fs, rows) = (SimFileSystem::new(0), compressible_rows(2000));
        let db = manual(&fs).compression(Compression::Lz4).open(DIR).unwrap();
        store(&db, &rows);
        db.compact().and_then(|()| db.close()).unwrap();
        let db = manual(&fs).compression(Compression::None).open(DIR).unwrap();
        let (table, before) = (db.table("t").unwrap(), data_bytes(&fs));
        let deleted = rows.keys().enumerate().filter(|(row, _)| row % kept_one_in != 0);
        db.transaction(|_| deleted.clone().try_for_each(|(_, key)| table.delete(key).map(drop)))
            .unwrap();
        db.checkpoint().unwrap();
        fs.set_capacity(fs.used_bytes() + free_bytes);
        db.compact().unwrap();
        assert!(data_bytes(&fs) < before * 2 / kept_one_in, "from {before} to {}", data_bytes(&fs));
        put(&db, "new", "row").unwrap();
    }
}

#[test]
fn a_backup_that_races_closing_fails_and_is_not_empty() {
    let (fs, db) = create();
    store(&db, &noisy_rows(1, 100, 100_000));
    db.close().unwrap();
    let db = manual(&fs).memory_budget(1 << 30).read_only().open(DIR).unwrap();
    // Closing lets go of the files only if that frees much memory.
    db.warm_up().unwrap();
    std::thread::scope(|scope| {
        let held_calls = HeldCalls::at(&fs, |call| call.path.starts_with("/copy"));
        let backup = scope.spawn(|| db.backup("/copy"));
        held_calls.wait_until_reached();
        db.clone().close().unwrap();
        drop(held_calls);
        fails(backup.join().unwrap(), ErrorKind::Closed);
    });
}

#[test]
fn compact_leaves_only_what_is_live_or_a_snapshot_sees() {
    let (fs, db) = create();
    store(&db, &noisy_rows(1, 100, 1000));
    let (old, expected) = (snapshot(&db), contents(&db).unwrap());
    (2..5).for_each(|seed| store(&db, &noisy_rows(seed, 100, 1000)));
    db.compact().unwrap();
    assert!((200_000..210_000).contains(&data_bytes(&fs)));
    assert!(contents_in(&db, &old).unwrap() == expected);
    drop(old);
    let (before, input_bytes) = (db.stats().compacted_bytes(), data_bytes(&fs));
    db.compact().unwrap();
    assert!((100_000..105_000).contains(&data_bytes(&fs)));
    assert_eq!(db.stats().compacted_bytes() - before, input_bytes as u64);
    db.close().unwrap();
    fails(manual(&fs).read_only().open(DIR).unwrap().compact(), ErrorKind::ReadOnly);
}

#[test]
fn a_program_that_runs_briefly_keeps_the_disk_bounded_whether_it_closes_or_is_killed() {
    for (closes, count, value_bytes) in [(true, 100, 1000), (false, 100, 1000), (true, 10_000, 8)] {
        let mut fs = SimFileSystem::new(0);
        for run in 0..6 {
            let db = manual(&fs).memory_budget(2 << 20).open(DIR).unwrap();
            let live_bytes = count as usize * (4 + value_bytes);
            assert!(
                data_bytes(&fs) <= live_bytes * 12 / 5,
                "{} bytes in run {run}",
                data_bytes(&fs)
            );
            store(&db, &noisy_rows(run, count, value_bytes));
            if closes {
                db.close().unwrap();
            }
            fs = fs.kill();
        }
    }
}

#[test]
fn a_crash_in_the_merge_at_closing_loses_nothing() {
    let (fs, db) = create();
    store(&db, &noisy_rows(1, 80, 1000));
    db.checkpoint().unwrap();
    store(&db, &noisy_rows(2, 80, 10));
    let expected = contents(&db).unwrap();
    for (moment, ()) in moments(&fs, || (), || db.close().unwrap()) {
        assert!(contents(&open(&moment.power_cut())).unwrap() == expected);
    }
    assert!(data_bytes(&fs) < 5000);
}

#[test]
fn a_small_commit_does_not_wait_for_the_checkpoint_of_a_large_one() {
    let fs = SimFileSystem::new(0);
    let db = threaded(&fs).durability(Durability::Buffered).open(DIR).unwrap();
    let table = db.table("t").unwrap();
    std::thread::scope(|scope| {
        let held_calls =
            HeldCalls::at(&fs, |call| call.kind == CallKind::Create && is_data(call.path));
        scope.spawn(|| store(&db, &noisy_rows(1, 4000, 1000)));
        held_calls.wait_until_reached();
        let small = scope.spawn(|| (0..20).for_each(|it| table.put([it], [0; 1000]).unwrap()));
        eventually("the small commits are done", || small.is_finished());
        assert_eq!(db.stats().write_stalls(), 0);
    });
}
