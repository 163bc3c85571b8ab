//! Pentimento's async calls beside its blocking ones, and its synced commits beside surrealkv's.

use std::time::Duration;

use anyhow::{Result, ensure};
use strum::VariantArray;
use tempfile::TempDir;

use crate::data::Data;
use crate::data::rows::Rows;
use crate::driver::child::{Child, LOAD_TIMEOUT};
use crate::driver::compare::{Metric, Samples, Spread};
use crate::driver::options::Schedule;
use crate::driver::report::{figure, print_table, verdict};
use crate::driver::session::Session;
use crate::protocol::Callers::{self, Tasks, Threads};
use crate::protocol::{EngineKind, Helpers, Loaded, Mode, Outcome, Role, Setup, Turn, Work};
use crate::workloads::key_value::MIN_KEYS;

/// How long a child may overrun a turn, checks included.
const TURN_TIMEOUT: Duration = Duration::from_secs(60);

/// Tasks, the threads that they are compared with, and the least ratio of their rates.
const SYNCED: [(usize, usize, Option<f64>); 3] =
    [(1, 1, None), (16, 16, None), (256, 16, Some(2.0))];

/// Which of these suits surrealkv depends on the machine, so all of them run.
const SURREALKV: [(&str, Helpers); 4] = [
    ("surrealkv, on one thread", Helpers { runtime: false, pool: false }),
    ("surrealkv, with a runtime", Helpers { runtime: true, pool: false }),
    ("surrealkv, with a pool", Helpers { runtime: false, pool: true }),
    ("surrealkv, with both", Helpers { runtime: true, pool: true }),
];

type Row = [String; 8];

/// A name in the report, the position of its database, and who calls that.
type Side = (String, usize, Callers);

/// A child that has loaded. It is declared before its directory, so that it is killed first.
struct Database {
    child: Child,
    _dir: TempDir,
}

pub(super) fn run(session: &Session) -> Result<()> {
    let heads = ["work", "async, k/s", "against", "its k/s", "ratio", "range", "target", "result"];
    let in_memory = uncontended(session)?;
    print_table("Async calls in memory, on one thread", heads, in_memory.clone());
    let on_disk = synced(session)?;
    let only = &session.options.only;
    ensure!(in_memory.len() + on_disk.len() > 0, "no row's name contains {only:?}");
    print_table("Synced commits from tasks on one thread", heads, on_disk);
    Ok(())
}

fn uncontended(session: &Session) -> Result<Vec<Row>> {
    let schedule = session.options.schedule(151, 10);
    let named = Work::VARIANTS.iter().map(|&work| (format!("`{work}`"), work));
    let chosen = named.filter(|(name, _)| name.contains(&session.options.only));
    // Both kinds of call use one database, since two processes of one build can differ by 5%.
    let (mut databases, mut rows) = (Vec::new(), Vec::new());
    for (name, work) in chosen {
        if databases.is_empty() {
            databases.push(load(session, EngineKind::Pentimento, Mode::Memory, None)?);
        }
        let sides = [("async".into(), 0, Tasks(1)), ("blocking".into(), 0, Threads(1))];
        let rates = measure(session, &name, &mut databases, &sides, work, schedule)?;
        rows.push(row(&name, &rates[0], &rates[1], Some(0.85)));
    }
    Ok(rows)
}

fn synced(session: &Session) -> Result<Vec<Row>> {
    let (schedule, engines) = (session.options.schedule(15, 200), &session.options.engines);
    let has_peer = engines.is_empty() || engines.contains(&EngineKind::Surrealkv);
    let (mut databases, mut rows) = (Vec::new(), Vec::new());
    for (tasks, threads, target) in SYNCED {
        let name = format!("synced `update`, {}", counted(tasks, "task"));
        if !name.contains(&session.options.only) {
            continue;
        }
        if databases.is_empty() {
            databases.push(load(session, EngineKind::Pentimento, Mode::Sync, None)?);
        }
        let blocking = (counted(threads, "thread"), 0, Threads(threads));
        let mut sides = vec![("async".into(), 0, Tasks(tasks)), blocking];
        if has_peer && target.is_some() {
            for (peer, helpers) in SURREALKV {
                sides.push((peer.into(), databases.len(), Tasks(tasks)));
                databases.push(load(session, EngineKind::Surrealkv, Mode::Sync, Some(helpers))?);
            }
        }
        session.sync_disk()?;
        let rates = measure(session, &name, &mut databases, &sides, Work::Update, schedule)?;
        rows.push(row(&name, &rates[0], &rates[1], target));
        let best_peer = rates[2..].iter().max_by(|a, b| a.median().total_cmp(&b.median()));
        rows.extend(best_peer.map(|peer| row(&name, &rates[0], peer, Some(1.0))));
    }
    Ok(rows)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn load(
    session: &Session,
    engine: EngineKind,
    mode: Mode,
    helpers: Option<Helpers>,
) -> Result<Database> {
    let data = Data::Rows(Rows::standard((session.options.keys / 10).max(MIN_KEYS)));
    session.progress(format!("loading {engine}, {mode}: {data}"));
    let (setup, dir) = (Setup { engine, ..Setup::new(mode, data) }, session.new_dir()?);
    let role = Role::Async(setup, helpers.unwrap_or_default(), dir.path().into());
    let mut child = Child::spawn(&role)?;
    session.note_settings(&setup, child.answer::<Loaded>(LOAD_TIMEOUT)?.settings);
    Ok(Database { child, _dir: dir })
}

/// Each side's rate in each round, after a round that warms up.
fn measure(
    session: &Session,
    name: &str,
    databases: &mut [Database],
    sides: &[Side],
    work: Work,
    schedule: Schedule,
) -> Result<Vec<Samples>> {
    let no_rounds = |(name, ..): &Side| Samples { name: name.clone(), rounds: Vec::new() };
    let mut rates: Vec<Samples> = sides.iter().map(no_rounds).collect();
    for round in 0..=schedule.rounds as usize {
        // A different side goes first in each round.
        for next in (0..sides.len()).map(|place| (round + place) % sides.len()) {
            let (_, database, callers) = sides[next];
            let turn = Turn { work, callers, length: schedule.slice };
            let outcome: Outcome =
                databases[database].child.ask(&turn, turn.length + TURN_TIMEOUT)?;
            rates[next].rounds.extend((round > 0).then(|| (Metric::RATE.of)(&outcome)));
        }
    }
    let medians = rates.iter().map(|rate| format!("  {} {}", rate.name, figure(rate.median())));
    session.progress(format!("{name}, k/s:{}", medians.collect::<String>()));
    Ok(rates)
}

fn row(name: &str, ours: &Samples, theirs: &Samples, target: Option<f64>) -> Row {
    let Spread { least, median, most } = Metric::RATE.ratio(ours, theirs);
    [
        name.into(),
        figure(ours.median()),
        theirs.name.clone(),
        figure(theirs.median()),
        format!("**{}**", figure(median)),
        format!("{} to {}", figure(least), figure(most)),
        target.map_or_else(|| "-".into(), |target| target.to_string()),
        verdict(target.map(|target| median >= target)),
    ]
}
