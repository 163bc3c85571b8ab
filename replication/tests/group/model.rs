//! Random programs on a group whose members crash, fall behind and take the lead, against the same
//! programs on one plain database. `PENTIMENTO_PROGRAMS` says how many.

use std::collections::BTreeMap;

use fastrand::Rng;
use pentimento::testing::SimFileSystem;
use pentimento::{Bytes, Db, ErrorKind, Index, Result, Table, Transaction, tools};

use crate::basics::{seed, setting};
use crate::harness::{Group, Setup, contents};

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

fn declare(table: &Table, name: &str) -> Result<Index<u8>> {
    table.index(name, |value: &[u8]| value[0] % 4)
}

/// Declares each index again, as a program does when it starts, and gives the entries of each.
fn indexes(db: &Db) -> BTreeMap<(String, String), Vec<Bytes>> {
    let mut all = BTreeMap::new();
    for name in db.table_names().unwrap() {
        let table = db.table(&name).unwrap();
        for index in tools::indexes(&table) {
            let keys = declare(&table, &index.name).unwrap().range(..).map(|row| row.unwrap().0);
            all.insert((name.clone(), index.name.to_string()), keys.collect());
        }
    }
    all
}

fn call(db: &Db, tx: &Transaction, rng: &mut Rng) -> Result<()> {
    let (name, other, key) = (NAMES[rng.usize(..4)], NAMES[rng.usize(..4)], rng.u8(..12));
    let Some(table) = db.open_table(name)? else { return Ok(()) };
    match rng.u8(..20) {
        0 => tx.drop_table(name).map(drop),
        1..3 => tx.rename_table(name, other),
        3 => tx.clear(&table),
        4 => tx.delete_range(&table, [key]..[key + 4]).map(drop),
        5..7 => tx.delete(&table, [key]).map(drop),
        7 => {
            let savepoint = tx.savepoint()?;
            (0..3).for_each(|_| drop(call(db, tx, rng)));
            tx.rollback_to(&savepoint)
        }
        _ => tx.put(&table, [key], vec![rng.u8(..); rng.usize(1..200)]),
    }
}

/// Does what `rng` says, and returns how each call ended.
fn step(db: &Db, mut rng: Rng) -> Vec<Result<(), ErrorKind>> {
    let (name, index) = (NAMES[rng.usize(..4)], ["i", "j"][rng.usize(..2)]);
    let outcomes = match rng.u8(..12) {
        0..3 => vec![db.table(name).map(drop)],
        3 => vec![db.table(name).and_then(|table| declare(&table, index)).map(drop)],
        4 => vec![db.table(name).and_then(|table| table.drop_index(index)).map(drop)],
        _ => {
            let tx = db.begin().unwrap();
            let mut outcomes = Vec::from_iter((0..rng.u8(..8)).map(|_| call(db, &tx, &mut rng)));
            outcomes.extend((rng.u8(..8) > 0).then(|| tx.commit()));
            outcomes
        }
    };
    outcomes.into_iter().map(|outcome| outcome.map_err(|error| error.kind())).collect()
}

fn run_program(seed: u64) {
    let (mut rng, model) = (Rng::with_seed(seed), Db::in_memory());
    let group = Group::founded(3, Setup { seed, ..Setup::short_log() });
    let (mut leader, mut last_number) = (1, 0);
    for round in 0..10 {
        let follower = (leader + rng.u64(..2)) % 3 + 1;
        let misses_round = rng.u8(..3) == 0;
        if misses_round {
            group.catch_up(follower);
            group.network.isolate(follower);
        }
        for _ in 0..25 {
            let choices = rng.fork();
            assert_eq!(
                step(&group.db(leader), choices.clone()),
                step(&model, choices),
                "{seed}, {round}"
            );
            let db = group.db(rng.u64(1..=3));
            match rng.u8(..20) {
                0 => db.evict_all().unwrap(),
                1 => db.compact().unwrap(),
                2 => db.collect_garbage(),
                _ => {}
            }
        }
        let number = group.db(leader).sequence("numbers").unwrap().next().unwrap();
        assert!(std::mem::replace(&mut last_number, number) < number, "{seed}, {round}");
        if misses_round {
            group.outrun(leader, follower);
            group.network.heal();
        }
        if rng.bool() {
            group.crash(follower, [SimFileSystem::kill, SimFileSystem::power_cut][rng.usize(..2)]);
            group.start(follower);
        }
        assert_eq!(group.assert_equal(), contents(&model), "{seed}, {round}");
        (1..=3)
            .for_each(|id| assert_eq!(indexes(&group.db(id)), indexes(&model), "{seed}, {round}"));
        if rng.bool() {
            group.move_lead(std::mem::replace(&mut leader, follower), follower);
        }
    }
}

#[test]
fn a_group_behaves_as_one_database() {
    let first = seed();
    (first..first + setting("PENTIMENTO_PROGRAMS").unwrap_or(3)).for_each(run_program);
}
