//! Pentimento's time, memory and disk at one and at ten times the size.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::driver::child::{Child, LOAD_TIMEOUT};
use crate::driver::compare::Spread;
use crate::driver::options::FULL_KEYS;
use crate::driver::report::{figure, print_table, verdict};
use crate::driver::session::Session;
use crate::growth::{MICROSECONDS, Scenario, Target};
use crate::protocol::Role;

/// A flat cost may grow this much, as larger data misses the processor's caches more. A cost that
/// is linear in the size grows tenfold.
const FLAT_GROWTH: f64 = 3.0;
const LEAST_SIZE: u64 = 4;

pub(super) fn run(session: &Session) -> Result<()> {
    let only = &session.options.only;
    let chosen: Vec<_> = session.build.growth.iter().filter(|it| it.name.contains(only)).collect();
    ensure!(!chosen.is_empty(), "no row's name contains {only:?}");
    let rows = chosen.into_iter().filter_map(|scenario| {
        row(session, scenario).inspect_err(|error| session.fail(scenario.name, error)).ok()
    });
    let heads =
        ["cost", "size", "unit", "at that size", "at ten times", "ratio", "target", "result"];
    print_table("Growth", heads, rows.collect());
    Ok(())
}

fn row(session: &Session, scenario: &Scenario) -> Result<[String; 8]> {
    let Scenario { name, size: (full_size, counted), unit, target, .. } = *scenario;
    let size = (full_size * session.options.keys / FULL_KEYS).max(LEAST_SIZE);
    // The builds run one after another, and a different one goes first in each round.
    let measure = |size: u64, round: usize| {
        let baselines = session.options.baseline.iter().filter(|_| unit == MICROSECONDS);
        let mut builds: Vec<_> = [None].into_iter().chain(baselines.map(Some)).collect();
        let first = round % builds.len();
        builds.rotate_left(first);
        let run = |build: Option<&PathBuf>| {
            let dir = session.new_dir()?;
            let role = Role::Growth { name: name.into(), size, dir: dir.path().into() };
            let child =
                build.map_or_else(|| Child::spawn(&role), |it| Child::spawn_program(it, &role));
            child?.answer::<f64>(LOAD_TIMEOUT)
        };
        let mut figures = builds.into_iter().map(run).collect::<Result<Vec<_>>>()?;
        figures.rotate_right(first);
        // Only the ratios count, so the unit does not.
        let times = figures.iter().map(|&figure| Duration::from_secs_f64(figure));
        (figures.len() > 1).then(|| session.compare_step(&format!("{name}, {size}"), times));
        Ok::<_, anyhow::Error>(figures[0])
    };
    let round = |round| Ok([measure(size, round)?, measure(10 * size, round)?]);
    let rounds = 0..session.options.rounds.unwrap_or(3) as usize;
    let rounds: Vec<[f64; 2]> = rounds.map(round).collect::<Result<_>>()?;
    let median = |of: fn(&[f64; 2]) -> f64| Spread::of(rounds.iter().map(of).collect()).median;
    let (small, large) = (median(|it| it[0]), median(|it| it[1]));
    let ratio = median(|[small, large]| large / small);
    session.progress(format!("{name}: {} and {} {unit}", figure(small), figure(large)));

    let (target, is_met) = match target {
        Target::Flat => (format!("a ratio of {FLAT_GROWTH}"), ratio <= FLAT_GROWTH),
        Target::AtMost(most) => (format!("at most {most}"), small.max(large) <= most),
    };
    let [small, large, ratio] = [small, large, ratio].map(figure);
    let size = format!("{size} {counted}");
    Ok([name.into(), size, unit.into(), small, large, ratio, target, verdict(Some(is_met))])
}
