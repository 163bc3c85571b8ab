//! No call on a file is made on the executor's thread.

use std::sync::{Arc, Mutex};
use std::task::Poll;

use pentimento::testing::{CallKind, SimFileSystem};
use pentimento::{AsyncDb, Db, Durability, ErrorKind, Result};

use crate::common::{Mode, fails};
use crate::futures::{Scene, kinds};
use crate::support::{HeldCalls, IS_EXECUTING, Polled, at_once, executing, finish, open_on};

/// A disk that notes each call made while a future is polled or dropped.
fn watched() -> (SimFileSystem, Arc<Mutex<Vec<CallKind>>>) {
    let (fs, calls) = (SimFileSystem::new(0), Arc::<Mutex<Vec<_>>>::default());
    let theirs = Arc::clone(&calls);
    fs.before_call(move |call| {
        theirs.lock().unwrap().extend(IS_EXECUTING.get().then_some(call.kind))
    });
    (fs, calls)
}

#[test]
fn the_watch_notices_a_blocking_call() {
    let (fs, calls) = watched();
    let (_db, table) = open_on(&fs, Db::builder());
    at_once(async { table.blocking().put("k", "v") }).unwrap();
    assert!(calls.lock().unwrap().contains(&CallKind::Sync));
}

#[test]
fn no_kind_of_future_calls_a_file() {
    for (&mode, kind) in Mode::ALL.iter().flat_map(|mode| kinds().map(move |kind| (mode, kind))) {
        let (fs, calls) = watched();
        let (scene, mut blockers) = Scene::new(&fs, mode);
        let mut future = Polled::new((kind.make)(&scene));
        while future.poll().map(Result::unwrap).is_pending() {
            blockers.unblock(&scene.db, &future);
        }
        drop((future, blockers));
        let Scene { db, tx, table, indexed, index } = scene;
        finish(tx.commit()).unwrap();
        executing(|| drop((db, table, indexed, index)));
        drop(open_on(&fs, mode.builder()));
        assert_eq!(*calls.lock().unwrap(), [], "{mode:?}: {}", kind.name);
    }
}

/// Writes thirty times the budget, and reads it back by key and from both ends.
async fn outgrow_memory(db: &AsyncDb) -> Result<()> {
    const ROWS: u32 = 15_000;
    let table = db.table("t").await?;
    for batch in 0..ROWS / 50 {
        let rows = (batch * 50..).take(50).map(|row: u32| (row * 7919 % ROWS).to_be_bytes());
        let fill = async || {
            for key in rows.clone() {
                table.insert(key, key.repeat(128)).await?;
            }
            Ok::<_, pentimento::Error>(())
        };
        db.transaction(|_| fill()).await?;
    }
    assert!(db.stats().memory_bytes() < 2 << 20, "{:?}", db.stats());
    let (mut up, mut down) = (table.iter(), table.iter().rev());
    for row in 0..ROWS {
        assert_eq!(up.next().await.unwrap()?.1, row.to_be_bytes().repeat(128));
        assert_eq!(down.next().await.unwrap()?.0, (ROWS - 1 - row).to_be_bytes()[..]);
    }
    drop((up, down));
    assert!(table.approximate_len().await > u64::from(ROWS) / 2);
    assert_eq!(table.delete_range(100_u32.to_be_bytes()..).await?, u64::from(ROWS) - 100);
    assert_eq!(table.last().await?.unwrap().0, 99_u32.to_be_bytes()[..]);
    assert_eq!(table.len().await?, 100);
    Ok(())
}

#[test]
fn a_task_that_outgrows_the_budget_waits_for_it_and_calls_no_file() {
    for builder in [Db::builder(), Db::builder().manual_maintenance()] {
        let (fs, calls) = watched();
        let builder = builder.memory_budget(256 << 10).durability(Durability::Deferred);
        finish(outgrow_memory(&open_on(&fs, builder).0)).unwrap();
        assert_eq!(*calls.lock().unwrap(), []);
    }
}

/// The second transaction's predicate must be run on a row that only the files still have.
#[test]
fn the_detector_reads_an_evicted_write_on_another_thread() {
    for (written, conflicts) in [("match", true), ("other", false)] {
        let (fs, calls) = watched();
        let (db, table) = open_on(&fs, Mode::Detector.builder().manual_maintenance());
        let [first, second] = [(); 2].map(|()| at_once(db.begin()).unwrap());
        finish(second.range_where(&table, .., |_, value| value == b"match").try_count()).unwrap();
        finish(first.get(&table, "y")).and(finish(first.put(&table, "x", written))).unwrap();
        finish(first.commit()).unwrap();
        finish(second.put(&table, "y", "")).unwrap();
        db.blocking().evict_all().unwrap();
        match finish(second.commit()) {
            committed if conflicts => _ = fails(committed, ErrorKind::SerializationFailure),
            committed => committed.unwrap(),
        }
        assert_eq!(*calls.lock().unwrap(), []);
        drop((db, table));
        let (_db, table) = open_on(&fs, Db::builder());
        assert_eq!(finish(table.contains_key("y")).unwrap(), !conflicts);
    }
}

#[test]
fn calls_wait_as_tasks_for_a_commit_that_changes_the_catalog() {
    let fs = SimFileSystem::new(0);
    let (db, table) = open_on(&fs, Db::builder().manual_maintenance());
    finish(table.put("old", "")).unwrap();
    let held_calls = HeldCalls::new(&fs, CallKind::Sync);
    let change = Polled::waiting(db.transaction(|_| async {
        table.clear().await?;
        db.rename_table("t", "renamed").await
    }));
    held_calls.wait_for_a_call();
    let mut scan = executing(|| table.iter().for_update());
    let (get, row) = (Polled::waiting(table.get("old")), Polled::waiting(scan.next()));
    let (names, found) = (Polled::waiting(db.table_names()), Polled::waiting(db.open_table("t")));
    assert!(matches!(Polled::new(table.approximate_len()).poll(), Poll::Pending));
    drop(held_calls);
    change.finish().unwrap();
    assert!(get.finish().is_ok() && row.finish().is_none() && found.finish().unwrap().is_none());
    assert_eq!(names.finish().unwrap(), ["renamed"]);
}

#[test]
fn a_read_of_the_disk_holds_up_no_other_call_and_reports_its_error() {
    let fs = SimFileSystem::new(0);
    let (db, table) = open_on(&fs, Db::builder().manual_maintenance());
    finish(table.put("cold", "1")).unwrap();
    db.blocking().evict_all().unwrap();
    finish(table.put("hot", "2")).unwrap();
    fs.fail_from(fs.calls(), pentimento::testing::Fault::Io);
    fails(finish(table.get("cold")), ErrorKind::Io);
    fs.heal();
    let held_calls = HeldCalls::new(&fs, CallKind::Read);
    let cold = Polled::waiting(table.get("cold"));
    assert_eq!(at_once(table.get("hot")).unwrap().unwrap(), "2");
    drop(held_calls);
    assert_eq!(cold.finish().unwrap().unwrap(), "1");
}
