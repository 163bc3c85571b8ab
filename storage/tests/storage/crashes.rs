//! A crash or a fault at any I/O call loses nothing that was promised.

use fastrand::Rng;
use pentimento_base::{Durability, ErrorKind, Result};
use pentimento_storage::verify;
use pentimento_wal::fs::{CallKind, Fault, SimFileSystem};

use crate::rig::{Contents, DIR, Rig, disk_bytes, key};

const BACKUP: &str = "/mnt/backups/first";
const SEED: u64 = 5;

/// What the workload did before it was stopped.
#[derive(Default)]
struct History {
    /// The contents after each commit that was attempted.
    states: Vec<Contents>,
    acknowledged: usize,
    synced: usize,
    /// The commits made before the backup began, and whether it finished.
    backup: Option<(usize, bool)>,
}

impl History {
    fn state(&self, commits: usize) -> Contents {
        commits.checked_sub(1).map(|last| self.states[last].clone()).unwrap_or_default()
    }

    fn step(&mut self, rig: &Rig, rng: &mut Rng, step: u32) -> Result<()> {
        let durability = if rng.bool() { Durability::Sync } else { Durability::Buffered };
        let (storage, tables) = (&rig.storage, rig.tables());
        let mut state = self.state(self.states.len());
        let outcome = match step {
            9 | 14 | 26 => return storage.checkpoint(),
            15 => return storage.compact(),
            22 => {
                self.backup = Some((self.acknowledged, false));
                storage.backup(BACKUP.as_ref())?;
                self.backup = Some((self.acknowledged, true));
                return Ok(());
            }
            0 | 1 | 20 => {
                state.insert(format!("table {step}"), Default::default());
                rig.create_table(&format!("table {step}"), durability).map(drop)
            }
            18 => {
                state.remove(&tables[0].1);
                rig.drop_table(tables[0].0, durability)
            }
            _ => {
                let first = rng.u32(..12);
                let writes = (first..first + 3).map(|number| {
                    let (table, name) = &tables[rng.usize(..tables.len())];
                    let value = (rng.u32(..4) > 0).then(|| vec![step as u8; rng.usize(..7000)]);
                    let rows = state.get_mut(name).unwrap();
                    match &value {
                        Some(value) => rows.insert(key(number), value.clone()),
                        None => rows.remove(&key(number)),
                    };
                    (*table, key(number), value)
                });
                rig.commit(&writes.collect::<Vec<_>>(), durability).map(drop)
            }
        };
        self.states.push(state);
        outcome?;
        self.acknowledged += 1;
        if durability == Durability::Sync {
            self.synced = self.acknowledged;
        }
        Ok(())
    }

    /// Runs the workload up to its first error, and closes.
    fn of(fs: &SimFileSystem) -> (Self, Result<()>) {
        let (mut history, mut rng) = (Self::default(), Rng::with_seed(SEED));
        let outcome = Rig::open(fs).and_then(|rig| {
            (0..32).try_for_each(|step| history.step(&rig, &mut rng, step))?;
            rig.storage.close()?;
            history.synced = history.acknowledged;
            Ok(())
        });
        (history, outcome)
    }

    /// Whether the database opens to a prefix of the history with at least `promised` commits.
    fn survives(&self, fs: &SimFileSystem, promised: usize) -> Result<bool> {
        let rig = Rig::open(fs)?;
        let commits = rig.published().0 as usize;
        let whole = commits >= promised && rig.contents()? == self.state(commits);
        assert_eq!(
            disk_bytes(fs, ".data") - backup_bytes(fs),
            rig.storage.stats().data_bytes as usize
        );
        rig.table("later");
        rig.storage.close()?;
        Ok(whole && verify(fs.shared(), DIR.as_ref())?.damage.is_empty())
    }

    fn check_backup(&self, fs: &SimFileSystem) {
        let Some((commits, finished)) = self.backup else { return };
        match Rig::read_only(fs, BACKUP) {
            Ok(copy) => assert!(copy.contents().unwrap() == self.state(commits)),
            Err(error) => {
                assert!(!finished, "{error}");
                let has_files = fs.files().keys().any(|path| path.starts_with(BACKUP));
                assert_eq!(error.kind() == ErrorKind::Corruption, has_files, "{error}");
            }
        }
    }
}

fn backup_bytes(fs: &SimFileSystem) -> usize {
    let files = fs.files().into_iter().filter(|(path, _)| path.starts_with(BACKUP));
    let data = files.filter(|(path, _)| path.extension().is_some_and(|kind| kind == "data"));
    data.map(|(_, bytes)| bytes.len()).sum()
}

/// Runs the workload once for each of its I/O calls, with `arm` aimed at that call.
fn sweep(
    arm: impl Fn(&SimFileSystem, u64),
    mut judge: impl FnMut(&SimFileSystem, History, Result<()>),
) {
    let fs = SimFileSystem::new(SEED);
    History::of(&fs).1.unwrap();
    for call in 0..fs.calls() {
        println!("seed {SEED}, call {call}");
        let fs = SimFileSystem::new(call);
        arm(&fs, call);
        let (history, outcome) = History::of(&fs);
        judge(&fs, history, outcome);
    }
}

#[test]
fn a_power_cut_at_any_call_keeps_every_synced_commit() {
    sweep(SimFileSystem::halt_at, |fs, history, _| {
        for _ in 0..3 {
            let fs = fs.power_cut();
            history.check_backup(&fs);
            assert!(history.survives(&fs, history.synced).unwrap());
        }
    });
}

#[test]
fn a_kill_at_any_call_and_a_power_cut_during_recovery_lose_nothing_promised() {
    let mut rng = Rng::with_seed(SEED);
    sweep(SimFileSystem::halt_at, |fs, history, _| {
        assert!(history.survives(&fs.kill(), history.acknowledged).unwrap());
        for _ in 0..3 {
            let fs = fs.kill();
            fs.halt_at(rng.u64(..70));
            drop(Rig::open(&fs));
            assert!(history.survives(&fs.power_cut(), history.synced).unwrap());
        }
    });
}

#[test]
fn a_fault_at_any_call_is_reported_and_loses_nothing() {
    let arms: [fn(&SimFileSystem, u64); 2] =
        [|fs, call| fs.fail_at(call, Fault::Io), |fs, call| fs.fail_from(call, Fault::DiskFull)];
    for arm in arms {
        sweep(arm, |fs, history, outcome| {
            if let Err(error) = outcome {
                assert!(
                    matches!(error.kind(), ErrorKind::Io | ErrorKind::OutcomeUnknown),
                    "{error}"
                );
            }
            fs.heal();
            history.check_backup(fs);
            assert!(history.survives(&fs.copy().power_cut(), history.synced).unwrap());
            assert!(history.survives(fs, history.acknowledged).unwrap());
        });
    }
}

#[test]
fn the_sweep_notices_a_data_file_that_was_not_synced() {
    let fs = SimFileSystem::new(SEED);
    fs.ignore_syncs(|call| call.path.extension().is_some_and(|kind| kind == "data"));
    let (history, _) = History::of(&fs);
    let outcome = history.survives(&fs.power_cut_keeping(|_| false), history.synced);
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Corruption);
}

#[test]
fn a_checkpoint_or_compaction_that_fails_at_any_call_can_be_repeated() {
    for call in 0.. {
        println!("call {call}");
        let fs = SimFileSystem::new(call);
        let rig = Rig::open(&fs).unwrap();
        let table = rig.table("t");
        rig.fill(table, 0..20, Some(b"first"));
        rig.storage.checkpoint().unwrap();
        rig.fill(table, 10..30, Some(b"second"));
        rig.storage.flush().unwrap();
        let upkeep = || rig.storage.checkpoint().and_then(|()| rig.storage.compact());
        fs.fail_at(fs.calls() + call, Fault::Io);
        let Err(error) = upkeep() else {
            assert!(call > 20 && fs.faults() == 0);
            break;
        };
        for _ in 0..4 {
            let rows = &Rig::open(&fs.copy().power_cut()).unwrap().contents().unwrap()["t"];
            assert_eq!(rows.len(), 30);
        }
        if error.to_string().contains("reopen") {
            continue;
        }
        rig.fill(table, 0..25, None);
        upkeep().unwrap();
        assert_eq!(disk_bytes(&fs, ".data"), rig.storage.stats().data_bytes as usize);
        assert_eq!(Rig::open(&fs.power_cut()).unwrap().contents().unwrap()["t"].len(), 5);
    }
}

#[test]
fn a_manifest_swap_that_keeps_failing_does_not_fill_the_disk() {
    let fs = SimFileSystem::new(0);
    let rig = Rig::open(&fs).unwrap();
    rig.fill(rig.table("t"), 0..10, Some(b"value"));
    let faulty = fs.clone();
    fs.before_call(move |call| {
        if call.kind == CallKind::Rename {
            faulty.fail_at(call.index, Fault::Io);
        }
    });
    rig.storage.checkpoint().unwrap_err();
    let after_one_failure = disk_bytes(&fs, ".data");
    (0..5).for_each(|_| drop(rig.storage.checkpoint().unwrap_err()));
    assert_eq!(disk_bytes(&fs, ".data"), after_one_failure);
    fs.before_call(|_| ());
}
