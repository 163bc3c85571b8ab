//! The life-cycle suite. The engines take each phase in turn, and are stopped in between, so that
//! the background work of one phase goes on in the same engine's next.

use anyhow::{Context, Result};
use strum::VariantArray;

use crate::data::Data;
use crate::data::rows::{KeyShape, Rows};
use crate::driver::child::ask_in_turns;
use crate::driver::compare::{Contender, Spread};
use crate::driver::group::Process;
use crate::driver::report::{figure, mib, print_table, verdict};
use crate::driver::session::Session;
use crate::protocol::{EngineKind, Mode, Phase, PhaseCost, Request, Setup, Style};

const PEAK_TARGET: f64 = 0.65;

fn target(phase: Phase) -> Option<f64> {
    Some(match phase {
        Phase::Close => return None,
        Phase::Load | Phase::DeleteHalf => 2.0,
        Phase::SyncedPuts | Phase::SortedLoad => 1.0,
        Phase::Batches | Phase::UnsyncedPuts => 10.0,
        Phase::Reads => 3.0,
        Phase::ShortScans => 1.1,
        Phase::OpenAndRead => 0.6,
        Phase::ScanAndDelete => 1.2,
        Phase::Pops => 0.5,
    })
}

/// For each phase, the cost to each contender.
type Round = Vec<Vec<PhaseCost>>;

pub(super) fn run(session: &Session) -> Result<()> {
    let rows = Rows { keys: 5 * session.options.keys, shape: KeyShape::Wide, value_bytes: 150 };
    let setup = Setup::new(Mode::Sync, Data::LifeCycle(rows));
    let setup = Setup { memory_bytes: 4 << 30, style: Style::Everyday, ..setup };
    let contenders = session.contenders(&[EngineKind::Lmdb, EngineKind::Redb], setup);
    let rounds = 0..session.options.rounds.unwrap_or(3) as usize;
    let rounds: Vec<_> = rounds.map(|it| round(session, &contenders, it)).collect::<Result<_>>()?;

    let mut table = Vec::new();
    for (place, &phase) in Phase::VARIANTS.iter().enumerate() {
        let of_phase = |of: fn(&PhaseCost) -> f64| -> Vec<Vec<f64>> {
            rounds.iter().map(|round| round[place].iter().map(of).collect()).collect()
        };
        let times = of_phase(|cost| cost.elapsed.as_secs_f64() * 1e3);
        table.push(row(format!("{phase}, ms"), &contenders, &times, target(phase)));
        let peak_row = match phase {
            Phase::Load => ("peak by then, MiB", Some(PEAK_TARGET)),
            Phase::SortedLoad => ("peak in all, MiB", None),
            _ => continue,
        };
        let peaks = of_phase(|cost| mib(cost.peak_resident_bytes));
        table.push(row(peak_row.0.into(), &contenders, &peaks, peak_row.1));
    }
    let heads = ["phase", "Pentimento", "best peer", "its cost", "ratio", "target", "result"];
    print_table(&format!("A life cycle of {} rows", rows.keys), heads, table);
    Ok(())
}

fn round(session: &Session, contenders: &[Contender], number: usize) -> Result<Round> {
    // Pentimento's builds go together, this one first.
    let open = |contender: &Contender| {
        let mut builds = vec![Process::spawn(session, contender.clone())?];
        for program in session.options.baseline.iter().filter(|_| !contender.is_peer()) {
            builds.push(Process::spawn_baseline(session, program, contender)?);
        }
        let are_open = builds.iter_mut().all(|build| build.wait_until_loaded().is_some());
        are_open.then_some(builds).context("an engine did not open")
    };
    let mut processes: Vec<_> = contenders.iter().map(open).collect::<Result<_>>()?;
    let run_phase = |&phase: &Phase| {
        let (mut costs, mut line) = (Vec::new(), format!("{phase}, ms:"));
        // A different engine goes first in each round.
        let first = number % contenders.len();
        for next in (first..contenders.len()).chain(0..first) {
            // One engine's sync would otherwise wait for the pages that another has left dirty.
            session.sync_disk()?;
            let (name, request) = (&contenders[next].name, Request::Phase(phase));
            let mut builds: Vec<_> = processes[next].iter_mut().flat_map(Process::child).collect();
            let mut of_builds =
                ask_in_turns(&mut builds, &request, |cost: &mut PhaseCost| &mut cost.elapsed)
                    .with_context(|| format!("{name}, {phase}"))?;
            session.compare_step(&phase.to_string(), of_builds.iter().map(|cost| cost.elapsed));
            let cost = of_builds.swap_remove(0);
            line += &format!("  {name} {}", cost.elapsed.as_millis());
            costs.push(cost);
        }
        session.progress(line);
        costs.rotate_right(first);
        Ok(costs)
    };
    Phase::VARIANTS.iter().map(run_phase).collect()
}

/// `rounds` has each contender's cost in each round, Pentimento's first.
fn row(
    name: String,
    contenders: &[Contender],
    rounds: &[Vec<f64>],
    target: Option<f64>,
) -> [String; 7] {
    let median = |of: &dyn Fn(&Vec<f64>) -> f64| Spread::of(rounds.iter().map(of).collect()).median;
    let cost = |contender: usize| median(&|round| round[contender]);
    let best = (1..contenders.len()).min_by(|&a, &b| cost(a).total_cmp(&cost(b)));
    let ratio = best.map(|best| median(&|round| round[best] / round[0]));
    let shown = |value: Option<f64>| value.map_or("-".into(), figure);
    [
        name,
        figure(cost(0)),
        best.map_or("-".into(), |best| contenders[best].name.clone()),
        shown(best.map(cost)),
        shown(ratio),
        shown(target),
        verdict(ratio.zip(target).map(|(ratio, target)| ratio >= target)),
    ]
}
