//! Looks for a serial order that explains a replay.

use std::collections::{BTreeMap, HashMap};

use super::case::{Case, Op, Outcome};
use super::replay::Replay;

type State = BTreeMap<u32, u32>;

/// The transactions that committed.
pub fn committed(case: &Case, replay: &Replay) -> Vec<u8> {
    let steps = case.steps.iter().zip(&replay.steps);
    let commits =
        steps.filter(|(step, played)| step.op == Op::Commit && played.result == Outcome::Ok);
    commits.map(|(step, _)| step.t).collect()
}

/// Whether the committed transactions, run one at a time in some order, give every result that
/// they saw and the final table.
pub fn has_serial_order(case: &Case, replay: &Replay) -> bool {
    search(case, replay, &case.initial.iter().copied().collect(), &committed(case, replay))
}

fn search(case: &Case, replay: &Replay, state: &State, left: &[u8]) -> bool {
    if left.is_empty() {
        return state.clone().into_iter().eq(replay.final_rows.iter().copied());
    }
    left.iter().any(|&next| {
        let rest: Vec<u8> = left.iter().copied().filter(|&t| t != next).collect();
        run_alone(case, replay, next, state.clone())
            .is_some_and(|state| search(case, replay, &state, &rest))
    })
}

/// The state after transaction `t`, if it gives the results of the replay.
fn run_alone(case: &Case, replay: &Replay, t: u8, mut state: State) -> Option<State> {
    let mut savepoints = HashMap::new();
    for (step, played) in case.steps.iter().zip(&replay.steps).filter(|(step, _)| step.t == t) {
        let mut expected = Outcome::Ok;
        match step.op {
            Op::Get { k } | Op::GetForUpdate { k } | Op::GetForShare { k } => {
                expected = Outcome::Value(state.get(&k).copied());
            }
            Op::Scan { lo, hi } => {
                let rows = state.clone().into_iter().filter(|(k, _)| (lo..hi).contains(k));
                expected = Outcome::Rows(rows.collect());
            }
            Op::Insert { k, .. } if state.contains_key(&k) => return None,
            Op::Put { k, v } | Op::Insert { k, v } => _ = state.insert(k, v),
            Op::Delete { k } => _ = state.remove(&k),
            Op::Savepoint { sp } => drop(savepoints.insert(sp, state.clone())),
            Op::RollbackTo { sp } => state = savepoints[&sp].clone(),
            Op::Begin { .. } | Op::Release { .. } | Op::Commit | Op::Rollback => {}
        }
        if played.result != expected {
            return None;
        }
    }
    Some(state)
}
