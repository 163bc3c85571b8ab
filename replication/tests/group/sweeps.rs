//! A power cut, a kill or a fault at each of a member's I/O calls in turn.

use pentimento::testing::{Fault, SimFileSystem};
use pentimento::{Db, Result};

use crate::basics::{eventually, seed, setting};
use crate::harness::{DIR, Group, Setup, address_of, block_on, contents};

type Crash = fn(&SimFileSystem) -> SimFileSystem;

/// Calls `run` with a way to make a disk go wrong at one call, and how its member then ends, until
/// `run` says that the call was never reached. `PENTIMENTO_STRIDE=1` leaves none out.
fn sweep(mut run: impl FnMut(&dyn Fn(&SimFileSystem), Crash) -> bool) {
    let (seed, stride) = (seed(), setting("PENTIMENTO_STRIDE").unwrap_or(7));
    let ways: [(Option<Fault>, Crash); 4] = [
        (None, SimFileSystem::power_cut),
        (None, SimFileSystem::kill),
        (Some(Fault::Io), SimFileSystem::power_cut),
        (Some(Fault::NoSpace), SimFileSystem::kill),
    ];
    for (way, (fault, crash)) in (0..).zip(ways) {
        let mut calls = ((seed + way) % stride..).step_by(stride as usize);
        let reached = calls.position(|call| {
            println!("{fault:?} at call {call}");
            let arm = |disk: &SimFileSystem| match fault {
                None => disk.halt_at(call),
                Some(Fault::Io) => disk.fail_at(call, Fault::Io),
                Some(fault) => disk.fail_from(call, fault),
            };
            !run(&arm, crash)
        });
        assert!(reached.unwrap() as u64 * stride > 30, "the sweep ended early");
    }
}

fn has_gone_wrong(disk: &SimFileSystem) -> bool {
    disk.is_halted() || disk.faults() > 0
}

/// Adds a row to one table, and counts it in another.
fn count(db: &Db) -> Result<()> {
    let (rows, counter) =
        (db.typed_table::<u64, String>("rows")?, db.typed_table::<u8, u64>("counter")?);
    db.transaction(|_| {
        let number = counter.get(0)?.unwrap_or(0) + 1;
        rows.insert(number, "x".repeat(3000)).and_then(|()| counter.put(0, number))
    })
}

/// How often [`count`] has taken effect, if it did so whole each time.
fn counted(db: &Db) -> u64 {
    let counter =
        db.open_table("counter").unwrap().and_then(|it| it.typed::<u8, u64>().get(0).unwrap());
    let rows = db.open_table("rows").unwrap().map_or(0, |it| it.len().unwrap());
    assert_eq!(counter.unwrap_or(0), rows);
    rows
}

#[test]
fn a_founder_keeps_its_seed_and_every_acknowledged_commit() {
    sweep(|arm, crash| {
        let group = Group::new(Setup::short_log());
        count(&group.db_builder(1).open(DIR).unwrap()).unwrap();
        let (disk, mut acknowledged) = (group.disk(1).copy(), 1);
        group.replace_disk(1, disk.clone());
        arm(&disk);
        let _ = group.start_with(1, group.builder(1)).and_then(|member| {
            block_on(member.initialize([(1, address_of(1))]))?;
            (0..8).try_for_each(|_| count(member.db()).map(|()| acknowledged += 1))?;
            eventually("it is trimmed", || {
                member.status().log_bytes() <= 16 << 10 || has_gone_wrong(&disk)
            });
            count(member.db()).map(|()| acknowledged += 1)
        });
        let was_reached = has_gone_wrong(&disk);
        group.crash(1, crash);

        let member = group.start(1);
        if member.status().members().is_empty() {
            group.found();
        }
        group.elect(1);
        assert!((acknowledged..=acknowledged + 1).contains(&counted(member.db())));
        count(member.db()).unwrap();
        was_reached
    });
}

#[test]
fn a_follower_that_takes_a_snapshot_and_entries_is_always_whole_and_catches_up() {
    let group = Group::founded(3, Setup::short_log());
    let leader = group.db(1);
    count(&leader).unwrap();
    leader.table("dropped").unwrap().put("k", "v").unwrap();
    let before = group.assert_equal();
    group.shut_down(3);
    let stale = group.disk(3);
    leader.drop_table("dropped").unwrap();
    leader.table("created").unwrap().index("i", |value| value.len() as u64).unwrap();
    leader.sequence("ids").unwrap().next().unwrap();
    count(&leader).unwrap();
    group.outrun(1, 3);

    sweep(|arm, crash| {
        let disk = stale.copy();
        group.replace_disk(3, disk.clone());
        arm(&disk);
        if let Ok(member) = group.start_with(3, group.builder(3)) {
            for _ in 0..2 {
                count(&leader).unwrap();
                let applied = group.member(1).status().applied();
                eventually("it has that", || {
                    member.status().applied() >= applied || has_gone_wrong(&disk)
                });
            }
        }
        let was_reached = has_gone_wrong(&disk);
        group.network.isolate(3);
        group.crash(3, crash);

        let db = group.start(3).db().clone();
        let found = contents(&db);
        assert!(
            found == before
                || (found.keys().eq(["counter", "created", "rows"]) && counted(&db) > 1)
        );
        group.network.heal();
        group.assert_equal();
        group.crash(3, SimFileSystem::kill);
        // Otherwise the next run could begin with no need of a snapshot.
        group.outrun(1, 3);
        was_reached
    });
}
