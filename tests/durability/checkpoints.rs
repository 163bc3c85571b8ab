//! Checkpoints and compactions that are interrupted, fail, or come in any order.

use pentimento::testing::{Fault, SimFileSystem};
use pentimento::{Db, ErrorKind};

use crate::support::*;

#[test]
fn a_crash_at_any_step_of_a_checkpoint_or_compaction_loses_no_commit() {
    let (fs, db) = create();
    put(&db, "deleted", "old").unwrap();
    put(&db, "changed", "old").unwrap();
    db.checkpoint().unwrap();
    delete(&db, "deleted").unwrap();
    put(&db, "changed", "new").unwrap();
    let expected = contents(&db).unwrap();
    for (fs, ()) in moments(&fs, || (), || db.checkpoint().and_then(|()| db.merge_files()).unwrap())
    {
        let keeping = |kept: fn(&std::path::Path) -> bool| fs.power_cut_keeping(kept);
        let others = keeping(|path| !is_log(path) && !is_data(path));
        for fs in [fs.kill(), fs.power_cut(), keeping(is_log), keeping(is_data), others] {
            let db = open(&fs);
            assert_eq!(contents(&db).unwrap(), expected);
            db.merge_files().unwrap();
            assert_eq!((paths(&fs, is_data).len(), paths(&fs, is_log).len()), (1, 1), "litter");
        }
    }
}

#[test]
fn a_delete_after_a_checkpoint_that_failed_at_any_step_stays_in_force() {
    let mut deletes = 0;
    for step in 0.. {
        let (fs, db) = create();
        put(&db, "k", "v").unwrap();
        fs.fail_at(fs.calls() + step, Fault::Io);
        if db.evict_all().is_ok() {
            break;
        }
        // A failure of the log stops writes.
        if delete(&db, "k").is_err() {
            continue;
        }
        deletes += 1;
        let at_once = fs.copy();
        db.evict_all().unwrap();
        for fs in [at_once.power_cut(), at_once.kill(), fs.power_cut()] {
            let db = open(&fs);
            db.checkpoint().and_then(|()| db.merge_files()).unwrap();
            assert_eq!((get(&db, "k"), keys(&db)), (None, vec![]), "step {step}");
        }
    }
    assert!(deletes >= 5, "only {deletes} failures left the database writable");
}

fn orders(items: &[usize]) -> Vec<Vec<usize>> {
    if items.is_empty() {
        return vec![Vec::new()];
    }
    let ending_with = |&last: &usize| {
        let rest: Vec<_> = items.iter().copied().filter(|&item| item != last).collect();
        orders(&rest).into_iter().map(move |order| [order, vec![last]].concat())
    };
    items.iter().flat_map(ending_with).collect()
}

#[test]
fn a_deleted_key_stays_absent_under_maintenance_in_every_order() {
    let steps: [fn(&Db) -> pentimento::Result<()>; 5] =
        [Db::checkpoint, Db::compact, Db::evict_all, Db::warm_up, |db| {
            db.collect_garbage();
            Ok(())
        }];
    for order in orders(&[0, 1, 2, 3, 4]) {
        for (is_evicted, is_watched) in [(false, false), (false, true), (true, false), (true, true)]
        {
            let fs = SimFileSystem::new(0);
            let db = open(&fs);
            put(&db, "k", "v").and_then(|()| put(&db, "kept", "v")).unwrap();
            if is_evicted { db.evict_all() } else { db.checkpoint() }.unwrap();
            let reader = is_watched.then(|| (snapshot(&db), contents(&db).unwrap()));
            delete(&db, "k").unwrap();
            for &step in &order {
                steps[step](&db).unwrap();
                assert_eq!((get(&db, "k"), keys(&db)), (None, vec!["kept".into()]), "{order:?}");
                if let Some((reader, before)) = &reader {
                    assert_eq!(contents_in(&db, reader).unwrap(), *before, "{order:?}");
                }
            }
            assert_eq!(keys(&open(&fs.kill())), ["kept"], "{order:?}");
        }
    }
}

#[test]
fn a_checkpoint_in_progress_stops_no_writer() {
    let fs = SimFileSystem::new(seed());
    let db = threaded(&fs).open(DIR).unwrap();
    put(&db, "before", "v").unwrap();
    std::thread::scope(|scope| {
        let held_calls = HeldCalls::at(&fs, |call| is_data(call.path));
        scope.spawn(|| db.checkpoint().unwrap());
        held_calls.wait_until_reached();
        put(&db, "during", "v").unwrap();
    });
    assert_eq!(keys(&open(&fs.power_cut())), ["before", "during"]);
}

#[test]
fn a_failed_read_of_a_data_file_fails_that_call_and_is_not_taken_for_absence() {
    let (fs, db) = create();
    put(&db, "k", "v").unwrap();
    db.evict_all().unwrap();
    let (table, tx) = (db.table("t").unwrap(), db.begin().unwrap());
    let outage = Outage::of(&fs, |call| is_data(call.path));
    fails(snapshot(&db).get(&table, "k"), ErrorKind::Io);
    fails(snapshot(&db).iter(&table).next().unwrap(), ErrorKind::Io);
    fails(tx.get(&table, "k"), ErrorKind::Io);
    fails(tx.insert(&table, "k", "other"), ErrorKind::Io);
    fails(tx.delete(&table, "k"), ErrorKind::Io);
    fails(tx.iter(&table).next_back().unwrap(), ErrorKind::Io);
    fails(db.warm_up(), ErrorKind::Io);
    drop(outage);
    fails(tx.insert(&table, "k", "other"), ErrorKind::DuplicateKey);
    tx.commit().unwrap();
    assert_eq!(get(&db, "k").unwrap(), "v");
}
