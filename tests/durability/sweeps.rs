//! The workload, stopped at every I/O call by a power cut, a kill, an I/O error or a shortage.

use std::error::Error as _;
use std::path::Path;
use std::sync::Arc;

use pentimento::testing::{self, Call, CallKind, Fault, RestorePoint, SimFileSystem};
use pentimento::tools::Progress;
use pentimento::{Db, Durability, ErrorKind};

use crate::support::*;
use crate::workload::{INCREMENTS, Promises, Step, Workload, script};

/// A broken promise is a value, so that a test can insist on one.
type Verdict<T = ()> = Result<T, String>;

/// It has mappings, so that some buffered commits are stored and the others written.
fn disk(seed: u64) -> SimFileSystem {
    SimFileSystem::new(seed).with_mappings()
}

/// Opens the database, which must hold one of the `allowed` contents.
fn recover(fs: &SimFileSystem, allowed: &[Arc<Contents>]) -> Verdict<(Db, Arc<Contents>)> {
    let db = manual(fs).open(DIR).map_err(|error| format!("cannot open: {error}"))?;
    let found = contents(&db).map_err(|error| format!("cannot read: {error}"))?;
    let found = allowed.iter().find(|allowed| ***allowed == found);
    Ok((db, found.ok_or("it holds no promised prefix of the history")?.clone()))
}

/// Also checks that the database takes a commit, and keeps it with all that it recovered.
fn recover_and_write(fs: &SimFileSystem, allowed: &[Arc<Contents>]) -> Verdict {
    let (db, mut expected) = recover(fs, allowed)?;
    put(&db, "after", "recovery").map_err(|error| format!("cannot write: {error}"))?;
    let rows = Arc::make_mut(&mut expected).entry("t".into()).or_default();
    rows.insert("after".into(), "recovery".into());
    recover(&fs.power_cut(), &[expected]).map(drop)
}

/// The incremental backup must be whole, and take another run. The stream must resume.
fn check_followers(fs: &SimFileSystem, promises: &Promises) -> Verdict {
    let fs = &fs.copy();
    let restore = |dest: &str| {
        let (point, progress) = (RestorePoint::Latest, &Progress::default());
        testing::restore(fs.shared(), INCREMENTS.as_ref(), dest.as_ref(), point, progress)?;
        contents(&manual(fs).read_only().open(dest)?).map(Arc::new)
    };
    if promises.increments == [None] {
        return Ok(());
    }
    let restored = match restore("/restored") {
        Err(error) if error.kind() == ErrorKind::InvalidArgument => None,
        restored => Some(restored.map_err(|error| format!("cannot restore: {error}"))?),
    };
    if !promises.increments.contains(&restored) {
        return Err("the incremental backup has the wrong rows".into());
    }
    let go_on = || -> pentimento::Result<bool> {
        let db = manual(fs).open(DIR)?;
        let (mut mirror, found) = (promises.mirror.clone(), contents(&db)?);
        mirror.iter_mut().try_for_each(|mirror| mirror.catch_up(&db))?;
        db.backup_incremental(INCREMENTS)?;
        Ok(*restore("/restored again")? == found && mirror.is_none_or(|it| it.contents == found))
    };
    let is_equal = go_on().map_err(|error| format!("cannot follow: {error}"))?;
    is_equal.then_some(()).ok_or_else(|| "the mirror or the next backup differs".into())
}

fn check_backups(fs: &SimFileSystem, promises: &Promises) -> Verdict {
    check_followers(fs, promises)?;
    for backup in &promises.backups {
        let is_begun = fs.files().keys().any(|path| path.starts_with(backup.dir));
        match manual(&fs.copy()).open(backup.dir).and_then(|copy| contents(&copy)) {
            Ok(found) if found == *backup.contents => {}
            // An empty directory opens as a new database.
            Ok(_) if !backup.is_finished && !is_begun => {}
            Err(error) if !backup.is_finished && error.kind() == ErrorKind::Corruption => {}
            Ok(_) => return Err(format!("{} opens with the wrong rows", backup.dir)),
            Err(error) => return Err(format!("{} does not open: {error}", backup.dir)),
        }
    }
    Ok(())
}

fn workload_moments(fs: &SimFileSystem, seed: u64) -> Vec<(SimFileSystem, Promises)> {
    let mut workload = Workload::new(fs, seed);
    let promises = workload.promises.clone();
    let run = || script(seed).into_iter().for_each(|step| workload.run(step).unwrap());
    moments(fs, move || promises.lock().unwrap().clone(), run)
}

fn sweep(
    fs: &SimFileSystem,
    check: impl Fn(usize, &SimFileSystem, &Promises) -> Verdict,
) -> Verdict {
    let moments = workload_moments(fs, seed());
    println!("{} moments in {} calls", moments.len(), fs.calls());
    moments.iter().enumerate().try_for_each(|(index, (fs, promises))| {
        check(index, fs, promises).map_err(|broken| format!("at moment {index}: {broken}"))
    })
}

fn cut_power(_: usize, fs: &SimFileSystem, promises: &Promises) -> Verdict {
    for fs in [lose_unsynced(fs), fs.power_cut()] {
        check_backups(&fs, promises)?;
        recover_and_write(&fs, promises.after_power_cut())?;
    }
    Ok(())
}

#[test]
fn a_power_cut_at_any_call_leaves_a_prefix_with_every_sync_commit_and_finished_backup() {
    sweep(&disk(seed()), cut_power).unwrap();
}

#[test]
fn the_power_cut_sweep_notices_each_kind_of_missing_sync() {
    let kinds: [fn(&Call) -> bool; 9] = [
        |call| call.kind == CallKind::Sync && is_log(call.path),
        |call| call.kind == CallKind::Sync && is_data(call.path),
        |call| call.kind == CallKind::Sync && !is_log(call.path) && !is_data(call.path),
        |call| call.kind == CallKind::SyncDir && call.path == Path::new(DIR),
        |call| call.kind == CallKind::SyncDir && call.path == Path::new(DIR).parent().unwrap(),
        |call| call.path.starts_with("/backups/1"),
        |call| call.kind == CallKind::SyncDir && call.path == Path::new(INCREMENTS),
        |call| call.path.starts_with(INCREMENTS) && is_log(call.path),
        |call| call.path.starts_with(INCREMENTS) && call.path.ends_with("BACKUP.next"),
    ];
    for (index, ignored) in kinds.into_iter().enumerate() {
        let fs = disk(seed());
        fs.ignore_syncs(ignored);
        println!("{}", sweep(&fs, cut_power).expect_err(&format!("kind {index} went unnoticed")));
    }
}

#[test]
fn a_kill_at_any_call_keeps_every_commit_and_what_recovery_shows_survives_a_power_cut() {
    sweep(&disk(seed()), |_, fs, promises| {
        let fs = fs.kill();
        check_backups(&fs, promises)?;
        let (_db, shown) = recover(&fs, promises.after_kill())?;
        recover(&lose_unsynced(&fs), &[shown]).map(drop)
    })
    .unwrap();
}

#[test]
fn a_second_power_cut_at_any_call_of_recovery_loses_nothing_more() {
    sweep(&disk(seed()), |index, fs, promises| {
        let fs = if index % 3 == 0 { fs.kill() } else { fs.power_cut() };
        let recovery = moments(&fs, || (), || drop(open(&fs)));
        recovery
            .iter()
            .try_for_each(|(fs, ())| recover(&fs.power_cut(), promises.after_power_cut()).map(drop))
    })
    .unwrap();
}

#[track_caller]
fn assert_clear(error: &pentimento::Error) {
    assert!(matches!(error.kind(), ErrorKind::Io | ErrorKind::OutcomeUnknown), "{error:?}");
    assert!(error.to_string().contains("\"/"), "no file is named in: {error}");
    assert!(error.source().is_some_and(|cause| cause.is::<std::io::Error>()), "no cause: {error}");
}

/// Runs the workload up to its first error, removes the fault, and goes on in each possible way.
fn survive_fault(fs: &SimFileSystem, seed: u64, call: u64) -> Verdict {
    let mut workload = Workload::new(fs, seed);
    if let Err(error) = script(seed).into_iter().try_for_each(|step| workload.run(step)) {
        assert_clear(&error);
    }
    fs.heal();
    if let Some(db) = &workload.db {
        if contents(db).unwrap() != *workload.promises().acknowledged() {
            return Err("after the error, reads do not give the acknowledged commits".into());
        }
        for step in [Step::Create("later"), Step::Commit(Durability::Sync), Step::Checkpoint] {
            workload.run(step).unwrap_or_else(|error| assert_clear(&error));
        }
        if call.is_multiple_of(2) {
            workload.run(Step::Close).unwrap_or_else(|error| assert_clear(&error));
        }
    }
    let (promises, killed, cut) = (workload.promises(), fs.kill(), fs.power_cut());
    check_backups(&cut, &promises)?;
    recover(&cut, promises.after_power_cut())?;
    recover_and_write(&killed, promises.after_kill())
}

/// Runs the workload through a shortage that lasts for a few refusals, and on to its end.
fn resume_after_shortage(fs: &SimFileSystem, seed: u64, call: u64) -> Verdict {
    let (mut workload, mut refusals_left) = (Workload::new(fs, seed), 1 + call % 3);
    for step in script(seed) {
        while let Err(error) = workload.run(step) {
            assert_clear(&error);
            if error.kind() != ErrorKind::Io || refusals_left == 0 {
                return Err(format!("{step:?} fails with {error:?}"));
            }
            let promises = workload.promises();
            recover(&fs.copy(), promises.after_kill())?;
            recover(&fs.copy().power_cut(), promises.after_power_cut())?;
            refusals_left -= 1;
            if refusals_left == 0 {
                fs.heal();
            }
            // Neither can be repeated: the one's directory is taken, and the other's is free.
            if matches!(step, Step::Backup(_) | Step::Close) {
                break;
            }
        }
    }
    fs.heal();
    let promises = workload.promises();
    check_backups(fs, &promises)?;
    recover_and_write(&fs.kill(), promises.after_kill())
}

/// Aims `inject` at each call that `fault` can strike.
fn sweep_faults(
    fault: Fault,
    inject: fn(&SimFileSystem, u64, Fault),
    survive: fn(&SimFileSystem, u64, u64) -> Verdict,
) {
    let (seed, fs) = (seed(), disk(0));
    let (sender, calls) = std::sync::mpsc::channel();
    fs.before_call(move |call| sender.send((call.index, call.kind)).unwrap());
    let mut workload = Workload::new(&fs, seed);
    script(seed).into_iter().for_each(|step| workload.run(step).unwrap());

    for (call, kind) in calls.try_iter().filter(|&(_, kind)| fault.strikes(kind)) {
        let fs = disk(seed ^ call);
        inject(&fs, call, fault);
        survive(&fs, seed, call).unwrap_or_else(|broken| panic!("{kind:?} {call}: {broken}"));
        assert!(fs.faults() > 0, "call {call} was never made");
    }
}

#[test]
fn an_io_error_at_any_call_is_clear_and_loses_nothing() {
    sweep_faults(Fault::Io, SimFileSystem::fail_at, survive_fault);
}

#[test]
fn a_disk_that_fills_at_any_call_gives_clear_errors_and_loses_nothing() {
    sweep_faults(Fault::DiskFull, SimFileSystem::fail_from, survive_fault);
}

#[test]
fn after_a_lack_of_space_at_any_call_writes_resume_without_reopening() {
    sweep_faults(Fault::NoSpace, SimFileSystem::fail_from, resume_after_shortage);
}

#[test]
fn after_a_lack_of_descriptors_at_any_call_writes_resume_without_reopening() {
    sweep_faults(Fault::NoDescriptors, SimFileSystem::fail_from, resume_after_shortage);
}

#[test]
fn a_fault_at_any_call_of_recovery_fails_that_open_and_the_next_recovers_everything() {
    let moments = workload_moments(&disk(seed()), seed());
    for (index, (crashed, promises)) in moments.iter().enumerate().step_by(11) {
        let undisturbed = crashed.copy();
        let _db = open(&undisturbed);
        for call in 0..undisturbed.calls() {
            let fs = crashed.copy();
            if (index as u64 + call).is_multiple_of(2) {
                fs.fail_at(call, Fault::Io);
            } else {
                fs.fail_from(call, Fault::DiskFull);
            }
            manual(&fs).open(DIR).map_or_else(|error| assert_clear(&error), drop);
            fs.heal();
            let verdict = recover_and_write(&fs, promises.after_kill());
            verdict.unwrap_or_else(|broken| panic!("moment {index}, call {call}: {broken}"));
        }
    }
}
