//! The checker on written-out histories: it sees each class, and only where it is.

use crate::anomaly::Class::{self, *};
use crate::anomaly::anomalies;
use crate::history::{Promise, Read, Saw, Tick, Tx, Write};

const SNAPSHOT: Promise = Promise::View(0);

/// Parses steps such as `w0x=5 r1x=5 r1y=- c0 a1`: writes, reads, commits and aborts of numbered
/// transactions that all begin at the start. Every read has the one promise, and may show any
/// moment so far.
fn parse(script: &str, promise: Promise) -> Vec<Tx> {
    let mut history = vec![Tx { first_updater_wins: promise == SNAPSHOT, ..Tx::default() }; 4];
    for (at, step) in (1..).map(|i: Tick| i * 2).zip(script.split(' ')) {
        let (verb, tx) = (&step[..1], &mut history[step[1..2].parse::<usize>().unwrap()]);
        if step.len() == 2 {
            (tx.committed, tx.end) = (verb == "c", at..at + 1);
            continue;
        }
        let (key, value) =
            (step.as_bytes()[2], step[4..].parse().ok().map(|element| vec![element]));
        if verb == "w" {
            tx.writes.push(Write { key, value, at, undone_at: None });
        } else {
            let saw = value.map_or(Saw::ABSENT, Saw::List);
            tx.reads.push(Read { key, saw, promise, at, window: 0..at });
        }
    }
    history
}

/// Every class found, and those that break a promise.
fn classes(history: &[Tx]) -> (Vec<Class>, Vec<Class>) {
    let found = anomalies(history, &Class::CYCLES);
    let sorted = |only_forbidden: bool| {
        let found = found.iter().filter(|anomaly| anomaly.forbidden || !only_forbidden);
        let classes: std::collections::BTreeSet<_> = found.map(|anomaly| anomaly.class).collect();
        classes.into_iter().collect()
    };
    (sorted(false), sorted(true))
}

#[track_caller]
fn assert_finds(script: &str, promise: Promise, all: &[Class], forbidden: &[Class]) {
    assert_eq!(classes(&parse(script, promise)), (all.to_vec(), forbidden.to_vec()));
}

#[test]
fn a_serial_history_is_clean() {
    let script = "r0x=- w0x=1 w0y=2 c0 r1x=1 w1x=3 r1x=3 w1y=- c1 w2x=4 a2 r3x=3 r3y=- w3y=5 c3";
    assert_finds(script, Promise::Locked, &[], &[]);
}

#[test]
fn it_sees_a_write_cycle() {
    let both = [G0, UnlockedWrite];
    assert_finds("w0x=1 w1x=2 w1y=3 w0y=4 c0 c1", Promise::Dirty, &both, &both);
}

#[test]
fn it_sees_aborted_and_intermediate_reads() {
    for (script, class) in [("w0x=1 r1x=1 a0 c1", G1a), ("w0x=1 r1x=1 w0x=2 c0 c1", G1b)] {
        assert_finds(script, Promise::Dirty, &[class], &[]);
        assert_finds(script, Promise::Committed, &[class], &[class]);
    }
    let mut undone = parse("w0x=1 r1x=1 c0 c1", Promise::Committed);
    undone[0].writes[0].undone_at = Some(5);
    assert_eq!(classes(&undone).1, [G1a]);
}

#[test]
fn it_sees_circular_information_flow() {
    let script = "w0x=1 w1y=2 r0y=2 r1x=1 c0 c1";
    assert_finds(script, Promise::Dirty, &[G1c], &[]);
    assert_finds(script, Promise::Committed, &[G1c, WrongMoment], &[G1c, WrongMoment]);
}

#[test]
fn it_sees_read_skew() {
    let script = "w0x=1 w0y=2 c0 r1x=1 w2x=3 w2y=4 c2 r1y=4 c1";
    assert_finds(script, Promise::Committed, &[GSingle, G2Item], &[]);
    assert_finds(script, Promise::View(1), &[GSingle, G2Item], &[GSingle]);
}

#[test]
fn it_sees_a_lost_update() {
    let (script, all) = ("w0x=1 c0 r1x=1 r2x=1 w1x=2 c1 w2x=3 c2", [GSingle, G2Item, LostUpdate]);
    assert_finds(script, Promise::Committed, &all, &[]);
    assert_finds(script, Promise::Locked, &all, &[GSingle, LostUpdate]);
    assert_finds("w0x=1 c0 w1x=2 c1", SNAPSHOT, &[SecondUpdaterWon], &[SecondUpdaterWon]);
}

#[test]
fn it_sees_write_skew_on_items_and_on_predicates() {
    let items = "w0x=1 w0y=2 c0 r1x=1 r2y=2 w1y=3 w2x=4 c1 c2";
    let predicates = "r1x=- r2y=- w1y=3 w2x=4 c1 c2";
    for (script, class) in [(items, G2Item), (predicates, G2)] {
        assert_finds(script, Promise::Locked, &[class], &[class]);
        let mut history = parse(script, Promise::View(1));
        history[1].serializable = true;
        assert_eq!(classes(&history), (vec![class], vec![]));
        history[2].serializable = true;
        assert_eq!(classes(&history), (vec![class], vec![class]));
    }
}

#[test]
fn it_sees_two_snapshots_that_disagree_on_the_order_of_commits() {
    let long_fork = "w0x=1 w1y=2 c0 c1 r2x=1 r2y=- r3x=- r3y=2 c2 c3";
    assert_finds(long_fork, SNAPSHOT, &[G2], &[G2]);
}

#[test]
fn it_sees_stale_and_invented_reads() {
    for script in ["w0x=1 c0 w1x=2 c1 r2x=1 c2", "w0x=1 c0 r2x=- c2", "w0x=1 c0 w1x=- c1 r2x=1 a2"]
    {
        for promise in [Promise::Dirty, Promise::Committed] {
            let mut history = parse(script, promise);
            let read = &mut history[2].reads[0];
            read.window.start = read.at - 1;
            assert_eq!(classes(&history).1, [WrongMoment], "{script}");
        }
    }
    assert_finds("w0y=1 c0 r1x=1 c1", Promise::Dirty, &[InventedValue], &[InventedValue]);
    assert_finds("w0x=1 r0x=- c0", Promise::Dirty, &[MissedOwnWrite], &[MissedOwnWrite]);
}

#[test]
fn it_reports_the_short_cycle_and_not_a_long_one_around_it() {
    let ring = "r0a=- r1b=- r2c=- r3d=- w1a=1 w2b=2 w3c=3 w0d=4 c0 c1 c2 c3";
    let cycle = |script: &str| anomalies(&parse(script, Promise::Committed), &[G2]).remove(0);
    assert_eq!(cycle(ring).txs.len(), 4);
    let with_chord = cycle(&format!("r3b=- {ring}"));
    assert_eq!(with_chord.summary, "T2 -PredicateWrite(99)-> T3 -PredicateWrite(98)-> T2");
}
