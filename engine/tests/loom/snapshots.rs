//! Snapshots against commits and pruning.

use pentimento_engine::Isolation;

use crate::rig::{Kind, Rig, check};

fn read_both(rig: &Rig) -> [Option<u8>; 2] {
    let tx = rig.begin_read_only();
    [1, 2].map(|key| rig.get(&tx, key).unwrap())
}

#[test]
fn a_snapshot_sees_all_of_a_commit_or_none() {
    for kind in [Kind::Locks, Kind::OnDisk] {
        check(2, kind, &[(1, 0), (2, 0)], |rig| {
            let tx = rig.begin(Isolation::ReadCommitted);
            [1, 2].into_iter().for_each(|key| rig.put(&tx, key, 1).unwrap());
            let writer = rig.spawn(move |_| tx.commit().unwrap());
            let [first, second] = read_both(rig);
            assert!(first.is_some() && first == second, "{first:?} and {second:?}");
            writer.join().unwrap();
            assert_eq!(read_both(rig), [Some(1); 2]);
        });
    }
}

#[test]
fn pruning_keeps_the_version_of_a_snapshot_that_is_being_taken() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        let writer = rig.spawn(|rig| {
            rig.write(&[(1, 1)]);
            rig.write(&[(1, 2)]);
        });
        let tx = rig.begin_read_only();
        let seen = rig.get(&tx, 1).unwrap();
        assert!(seen.is_some());
        writer.join().unwrap();
        assert_eq!(rig.get(&tx, 1).unwrap(), seen);
    });
}

#[test]
fn the_first_updater_wins_against_a_delete_that_is_being_collected() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        let deleter = rig.spawn(|rig| {
            rig.delete(1);
            rig.db.collect_garbage();
        });
        let tx = rig.begin(Isolation::Snapshot);
        let seen = rig.get(&tx, 1).unwrap();
        deleter.join().unwrap();
        assert_eq!(rig.put(&tx, 1, 1).is_err(), seen.is_some());
    });
}
