//! Readers and lockers against changes of the indexes, reclamation and eviction.

use std::sync::Arc;

use loom::thread::JoinHandle;
use pentimento_engine::Isolation;
use pentimento_storage::Storage;

use crate::rig::{Kind, Rig, check};

#[test]
fn a_reader_never_touches_a_freed_version() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        let tx = rig.begin(Isolation::ReadUncommitted);
        let writer = rig.spawn(|rig| {
            rig.write(&[(1, 1)]);
            rig.db.collect_garbage();
        });
        assert!(rig.get(&tx, 1).unwrap().is_some());
        writer.join().unwrap();
    });
}

#[test]
fn a_write_is_not_lost_in_a_record_that_is_being_removed() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        rig.delete(1);
        let sweeper = rig.spawn(|rig| rig.db.collect_garbage());
        rig.write(&[(1, 7)]);
        sweeper.join().unwrap();
        assert_eq!(rig.rows(), [(1, 7)]);
    });
}

#[test]
fn reads_miss_nothing_while_a_leaf_splits_and_the_hash_index_grows() {
    const ROWS: &[(u8, u8)] = &[(2, 0), (4, 0), (6, 0), (8, 0), (10, 0), (12, 0)];
    check(2, Kind::Locks, ROWS, |rig| {
        let reader = rig.begin_read_only();
        let tx = rig.begin(Isolation::ReadCommitted);
        let writer = rig.spawn(move |rig| [3, 1].map(|key| rig.put(&tx, key, 1).unwrap()));
        assert_eq!(rig.get(&reader, 4).unwrap(), Some(0));
        assert_eq!(rig.scan(&reader, None).unwrap(), ROWS);
        writer.join().unwrap();
    });
    // Loom finds other schedules if the writer goes first.
    check(2, Kind::Locks, ROWS, |rig| {
        let (reader, tx) = (rig.begin_read_only(), rig.begin(Isolation::ReadCommitted));
        let reader = rig.spawn(move |rig| (rig.get(&reader, 4), rig.scan(&reader, None)));
        [3, 1].into_iter().for_each(|key| rig.put(&tx, key, 1).unwrap());
        let (value, rows) = reader.join().unwrap();
        assert_eq!((value.unwrap(), &rows.unwrap()[..]), (Some(0), ROWS));
    });
}

#[test]
fn a_count_meets_each_row_once_while_leaves_split_and_merge() {
    const ROWS: &[(u8, u8)] = &[(2, 0), (4, 0), (6, 0), (8, 0), (10, 0), (12, 0)];
    // Loom finds the schedules that matter only if the writer goes first.
    fn count(rig: &Arc<Rig>) -> JoinHandle<u64> {
        let reader = rig.begin_read_only();
        rig.spawn(move |rig| reader.count(&rig.table).unwrap())
    }
    check(2, Kind::Locks, ROWS, |rig| {
        let (tx, counter) = (rig.begin(Isolation::ReadCommitted), count(rig));
        [9, 11].into_iter().for_each(|key| rig.put(&tx, key, 1).unwrap());
        assert_eq!(counter.join().unwrap(), 6);
    });
    check(2, Kind::Locks, ROWS, |rig| {
        [2, 4, 6].into_iter().for_each(|key| rig.delete(key));
        let counter = count(rig);
        rig.db.collect_garbage();
        assert_eq!(counter.join().unwrap(), 3);
    });
}

#[test]
fn a_scan_misses_nothing_while_leaves_merge() {
    check(2, Kind::Locks, &[(1, 0), (2, 0), (3, 0), (4, 0), (5, 0)], |rig| {
        [4, 5].into_iter().for_each(|key| rig.delete(key));
        let reader = rig.begin_read_only();
        let sweeper = rig.spawn(|rig| rig.db.collect_garbage());
        assert_eq!(rig.scan(&reader, None).unwrap(), [(1, 0), (2, 0), (3, 0)]);
        sweeper.join().unwrap();
    });
}

#[test]
fn a_reader_finds_a_row_that_is_being_evicted() {
    check(2, Kind::OnDisk, &[(1, 5)], |rig| {
        rig.db.with_storage(Storage::checkpoint).unwrap();
        let reader = rig.begin_read_only();
        let evictor = rig.spawn(|rig| rig.db.evict_all().unwrap());
        assert_eq!(rig.get(&reader, 1).unwrap(), Some(5));
        assert_eq!(rig.scan(&reader, None).unwrap(), [(1, 5)]);
        evictor.join().unwrap();
    });
}

#[test]
fn a_writer_loses_nothing_to_eviction() {
    check(1, Kind::OnDisk, &[(1, 5)], |rig| {
        rig.db.with_storage(Storage::checkpoint).unwrap();
        let tx = rig.begin(Isolation::Snapshot);
        let evictor = rig.spawn(|rig| rig.db.evict_all().unwrap());
        assert!(tx.insert(&rig.table, &[1], &[0]).is_err());
        rig.put(&tx, 1, 6).and_then(|()| tx.commit()).unwrap();
        evictor.join().unwrap();
        assert_eq!(rig.rows(), [(1, 6)]);
    });
}

#[test]
fn a_reader_never_caches_a_row_that_was_overwritten_and_evicted_meanwhile() {
    check(1, Kind::OnDisk, &[(1, 5)], |rig| {
        rig.db.evict_all().unwrap();
        let tx = rig.begin_read_only();
        let reader = rig.spawn(move |rig| rig.get(&tx, 1).unwrap());
        rig.write(&[(1, 6)]);
        rig.db.evict_all().unwrap();
        assert_eq!(reader.join().unwrap(), Some(5));
        assert_eq!(rig.rows(), [(1, 6)]);
    });
}

/// The collector reads only the slots that are awake, and one wakes just as it looks.
#[test]
fn a_reader_in_a_slot_that_was_parked_keeps_its_versions() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        // The fifth slot is parked when it is given up, and the four before it stay in use.
        let mut open: Vec<_> = (0..5).map(|_| rig.begin(Isolation::ReadCommitted)).collect();
        drop(open.pop());
        let writer = open.pop().unwrap();
        rig.put(&writer, 1, 1).unwrap();
        let reader = rig.spawn(|rig| rig.get(&rig.begin_read_only(), 1).unwrap());
        writer.commit().unwrap();
        rig.db.collect_garbage();
        assert!(reader.join().unwrap().is_some());
    });
}
