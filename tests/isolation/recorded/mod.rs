//! Replays the schedules recorded from PostgreSQL, MariaDB and Derby.

mod case;
mod replay;
mod serial;

use std::fmt::Write;

use case::{Case, Check};
use replay::{Played, Replay, replay};

use crate::common::{Api, Medium, Mode};

fn judge(case: &Case, replay: &Replay) -> Result<(), &'static str> {
    let (holds, complaint) = match case.check {
        Check::Exact => {
            let recorded = (case.steps.iter())
                .map(|step| Played { result: step.result.clone(), done_after: step.done_after });
            let same = recorded.eq(replay.steps.clone()) && replay.final_rows == case.final_rows;
            (same, "differs from the recording")
        }
        Check::Serializable if serial::committed(case, replay).len() < case.min_committed => {
            (false, "too few transactions committed")
        }
        Check::Serializable => (serial::has_serial_order(case, replay), "has no serial order"),
    };
    if holds { Ok(()) } else { Err(complaint) }
}

fn side_by_side(case: &Case, replay: &Replay) -> String {
    let mut out = format!("  initial {:?}\n", case.initial);
    for (index, (step, played)) in case.steps.iter().zip(&replay.steps).enumerate() {
        let (ours, theirs) = ((&played.result, played.done_after), (&step.result, step.done_after));
        write!(out, "  {index:2} T{} {:?} -> {ours:?}", step.t, step.op).unwrap();
        out += &if ours == theirs { "\n".to_owned() } else { format!(", recorded {theirs:?}\n") };
    }
    out + &format!("  final {:?}, recorded {:?}", replay.final_rows, case.final_rows)
}

/// Transactions committed, by the engine and by the database that was recorded.
#[derive(Clone, Copy, Debug, Default)]
struct Commits {
    ours: usize,
    reference: usize,
}

fn replay_all(mode: Mode, medium: Medium, api: Api) {
    const SHOWN_FAILURES: usize = 3;
    let cases = case::load(mode);
    assert!(cases.len() > 300, "the recorded cases are missing");
    let (mut named, mut random) = (Commits::default(), Commits::default());
    let mut failures = Vec::new();
    for case in &cases {
        let verdict = replay(case, medium, api).and_then(|replay| {
            let commits = if case.id.starts_with("random/") { &mut random } else { &mut named };
            commits.ours += serial::committed(case, &replay).len();
            commits.reference += case.reference_committed;
            judge(case, &replay).map_err(|why| format!("{why}\n{}", side_by_side(case, &replay)))
        });
        if let Err(why) = verdict {
            if failures.len() < SHOWN_FAILURES {
                println!("{}: {why}", case.id);
            }
            failures.push(&case.id);
        }
    }
    println!("{mode:?}, {medium:?}, {} cases: named {named:?}, random {random:?}", cases.len());
    assert!(failures.is_empty(), "{} cases fail: {failures:?}", failures.len());
    if mode == Mode::Detector {
        assert!(random.ours > random.reference, "no more commits than PostgreSQL");
        assert!(named.ours >= named.reference, "fewer commits than PostgreSQL");
    } else {
        // Only the choice of deadlock victims can differ.
        let (ours, reference) = (named.ours + random.ours, named.reference + random.reference);
        assert!(ours * 100 >= reference * 99, "{ours} commits against {reference}");
    }
}

macro_rules! replay_tests {
    ($($name:ident: $mode:ident,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn replays_in_memory() {
                replay_all(Mode::$mode, Medium::Memory, Api::Blocking);
            }

            #[test]
            fn replays_on_evicted_rows() {
                replay_all(Mode::$mode, Medium::Evicted, Api::Blocking);
            }

            #[test]
            fn replays_as_tasks_in_memory() {
                replay_all(Mode::$mode, Medium::Memory, Api::Async);
            }

            #[test]
            fn replays_as_tasks_on_evicted_rows() {
                replay_all(Mode::$mode, Medium::Evicted, Api::Async);
            }
        }
    )*};
}

replay_tests! {
    read_uncommitted: ReadUncommitted,
    read_committed: ReadCommitted,
    repeatable_read: RepeatableRead,
    snapshot: Snapshot,
    serializable_locks: Locks,
    serializable_detector: Detector,
}

#[test]
fn the_serial_check_rejects_write_skew() {
    let cases = case::load(Mode::Snapshot);
    let skew = cases.iter().find(|case| case.id == "named/snapshot/g2-item").unwrap();
    assert!(!serial::has_serial_order(skew, &replay(skew, Medium::Memory, Api::Blocking).unwrap()));
}
