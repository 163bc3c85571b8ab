//! Each kind of future is dropped at each of its polls: both while it waits, and once its wait is over.

use std::time::Duration;

use pentimento::testing::SimFileSystem;
use pentimento::{AsyncDb, ErrorKind, Isolation, LockMode, TxOptions};

use crate::common::{Mode, eventually, fails};
use crate::futures::{Effect, Kind, Scene, everything, kinds};
use crate::support::{Polled, at_once, block_on, contents, finish, open};

/// Runs a future until it has been pending `polls` times, drops it, and commits the scene's
/// transaction. Returns what the database then holds, and whether the future had finished.
fn run(kind: &Kind, mode: Mode, polls: usize, is_woken: bool) -> (String, bool) {
    let fs = SimFileSystem::new(0);
    let (scene, mut blockers) = Scene::new(&fs, mode);
    let (mut future, mut has_finished) = (Polled::new((kind.make)(&scene)), false);
    for poll in 1..=polls {
        if let std::task::Poll::Ready(result) = future.poll() {
            has_finished = result.map(|()| true).unwrap();
            break;
        } else if poll < polls || is_woken {
            blockers.unblock(&scene.db, &future);
        }
    }
    drop(future);
    // An index is built on a thread, which takes a moment to notice.
    let waits = || scene.db.lock_waits();
    assert!(waits().is_empty() || kind.name.contains(".index("), "a request was left in its queue");
    eventually("the request leaves its queue", || waits().is_empty());
    drop(blockers);
    let Scene { db, tx, table, indexed, index } = scene;
    finish(tx.commit()).unwrap();
    let is_indexed = |rows| index.blocking().range(..).try_count().is_ok_and(|found| found == rows);
    assert_nothing_is_left(&db);
    assert!(kind.name.contains("drop_index") || is_indexed(indexed.blocking().len().unwrap()));
    // Work that had begun may go on, so what is judged is what the next opening finds.
    drop((db, table, indexed, index));
    let db = mode.builder().file_system(fs.shared()).open("/db").unwrap();
    (everything(&db, Mode::Snapshot), has_finished)
}

fn assert_nothing_is_left(db: &AsyncDb) {
    let db = db.blocking();
    eventually("no lock and no snapshot is left", || {
        let sweep = db.begin_with(Mode::ReadCommitted.options().lock_timeout(Duration::ZERO));
        let is_free = |name: &String| {
            let lock = |table| sweep.as_ref().unwrap().lock_range(&table, .., LockMode::Exclusive);
            db.open_table(name).unwrap().is_some_and(|table| lock(table).is_ok())
        };
        db.table_names().unwrap().iter().all(is_free) && db.stats().oldest_snapshot_age().is_none()
    });
    eventually("no version is left that is uncommitted or old", || {
        db.checkpoint().unwrap();
        db.collect_garbage();
        let stats = db.stats();
        stats.versions() == stats.records()
            && everything(db, Mode::ReadUncommitted) == everything(db, Mode::Snapshot)
    });
}

fn drop_each_future_at_each_poll(mode: Mode) {
    let mut drops = 0;
    for kind in kinds() {
        println!("{}", kind.name);
        let (before, after) = (run(&kind, mode, 0, false).0, run(&kind, mode, usize::MAX, false).0);
        for (polls, is_woken) in (1..).flat_map(|polls| [(polls, false), (polls, true)]) {
            let (found, has_finished) = run(&kind, mode, polls, is_woken);
            if has_finished {
                break;
            }
            let is_whole = found == before || (kind.effect == Effect::Commits && found == after);
            assert!(is_whole, "dropped at poll {polls}, it left {found}");
            drops += 1;
        }
    }
    assert!(drops > 200, "only {drops} futures had to wait");
}

#[test]
fn a_dropped_future_leaves_nothing_behind_with_locks() {
    drop_each_future_at_each_poll(Mode::Locks);
}

#[test]
fn a_dropped_future_leaves_nothing_behind_with_the_detector() {
    drop_each_future_at_each_poll(Mode::Detector);
}

#[test]
fn a_dropped_future_leaves_nothing_behind_at_the_weaker_levels() {
    drop_each_future_at_each_poll(Mode::ReadCommitted);
    drop_each_future_at_each_poll(Mode::RepeatableRead);
}

#[test]
fn a_grant_that_was_never_polled_passes_to_the_next_in_the_queue() {
    let (db, table) = open();
    let [holder, first, second] = [(); 3].map(|()| at_once(db.begin()).unwrap());
    at_once(holder.put(&table, "k", "0")).unwrap();
    let dropped = Polled::waiting(first.put(&table, "k", "1"));
    let next = Polled::waiting(second.put(&table, "k", "2"));
    drop(holder);
    assert!(dropped.is_woken() && !next.is_woken());
    drop(dropped);
    next.finish().unwrap();
    at_once(second.commit()).and(at_once(first.commit())).unwrap();
    assert_eq!(contents(&table), "k=2");
}

#[test]
fn a_dropped_range_lock_gives_back_the_part_that_it_had() {
    let (db, table) = open();
    let [holder, tx] = [(); 2].map(|()| at_once(db.begin()).unwrap());
    at_once(holder.put(&table, "m", "")).unwrap();
    let lock = Polled::waiting(tx.lock_range(&table, .., LockMode::Exclusive));
    let behind = Polled::waiting(table.put("a", ""));
    drop(lock);
    behind.finish().unwrap();
}

#[test]
fn a_scan_whose_next_was_dropped_loses_no_row_from_either_end() {
    for level in [Isolation::RepeatableRead, Isolation::Serializable, Isolation::ReadCommitted] {
        let (db, table) = open();
        for key in ["a", "b", "c"] {
            at_once(table.put(key, "")).unwrap();
        }
        let holder = at_once(db.begin()).unwrap();
        at_once(holder.get_for_update(&table, "b")).unwrap();
        let tx = at_once(db.begin_with(TxOptions::new().isolation(level))).unwrap();
        let mut scan = tx.iter(&table).for_update();
        assert_eq!(at_once(scan.next()).unwrap().unwrap().0, "a");
        drop(Polled::waiting(scan.next()));
        assert!(db.lock_waits().is_empty());
        assert_eq!(at_once(scan.next_back()).unwrap().unwrap().0, "c");
        drop(holder);
        assert_eq!(at_once(scan.next()).unwrap().unwrap().0, "b");
        assert!(at_once(scan.next()).is_none());
    }
}

#[test]
fn a_dropped_index_build_removes_its_index() {
    let (db, table) = open();
    let writer = at_once(db.begin()).unwrap();
    at_once(writer.put(&table, "k", "v")).unwrap();
    let build = Polled::waiting(table.unique_index("by_length", <[u8]>::len));
    eventually("the build waits for the writer", || !db.lock_waits().is_empty());
    drop(build);
    eventually("the index is gone", || pentimento::tools::indexes(table.blocking()).is_empty());
    at_once(writer.commit()).unwrap();
    block_on(table.put("l", "w")).unwrap();
    fails(block_on(table.unique_index("by_length", <[u8]>::len)), ErrorKind::DuplicateKey);
}
