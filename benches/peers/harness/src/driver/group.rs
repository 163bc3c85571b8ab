//! Engines that hold the same data and take turns to run.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use tempfile::TempDir;

use super::child::{Child, LOAD_TIMEOUT};
use super::compare::{Contender, Metric, Series};
use super::options::Schedule;
use super::session::Session;
use crate::data::Data;
use crate::protocol::{Loaded, Outcome, Request, Role, Setup, Slice, Summary, Workload};
use crate::workloads::key_value::BATCH_ROWS;

/// How long a child may overrun a slice, checks included.
const SLICE_TIMEOUT: Duration = Duration::from_secs(60);

/// A workload and the numbers of threads to run it with.
pub(crate) type RowPlan = (Workload, &'static [usize]);

/// Everything that a group measured. A contender that failed is missing from then on.
#[derive(Default)]
pub(crate) struct Results {
    pub loaded: Vec<(Contender, Loaded)>,
    pub series: Vec<Series>,
    pub summaries: Vec<(Contender, Summary)>,
}

/// A contender's child process, and the directory of its database.
pub(super) struct Process<'a> {
    session: &'a Session,
    contender: Contender,
    /// `None` once it has failed. Declared before `_dir`, so that it is killed first.
    child: Option<Child>,
    _dir: TempDir,
}

impl<'a> Process<'a> {
    /// Starts the child, which begins to load.
    pub fn spawn(session: &'a Session, contender: Contender) -> Result<Self> {
        let dir = session.new_dir()?;
        let child = Child::spawn(&Role::Contender(contender.setup, dir.path().into()))?;
        Ok(Self { session, contender, child: Some(child), _dir: dir })
    }

    /// Starts the same contender in the build at `program`.
    pub fn spawn_baseline(session: &'a Session, program: &Path, of: &Contender) -> Result<Self> {
        let dir = session.new_dir()?;
        let child = Child::spawn_program(program, &Role::Contender(of.setup, dir.path().into()))?;
        let contender = Contender::new(baseline_name(&of.name, program), of.setup);
        Ok(Self { session, contender, child: Some(child), _dir: dir })
    }

    /// Runs `call` on the child. A failure is recorded, and ends the child for good.
    pub fn attempt<T>(&mut self, call: impl FnOnce(&mut Child) -> Result<T>) -> Option<T> {
        let result = call(self.child.as_mut()?);
        if let Err(error) = &result {
            let Contender { name, setup } = &self.contender;
            self.session.fail(&format!("{name}, {}", setup.mode), error);
            self.child = None;
        }
        result.ok()
    }

    /// The child, unless it has failed.
    pub fn child(&mut self) -> Option<&mut Child> {
        self.child.as_mut()
    }

    pub fn wait_until_loaded(&mut self) -> Option<(Contender, Loaded)> {
        let loaded: Loaded = self.attempt(|child| child.answer(LOAD_TIMEOUT))?;
        self.session.note_settings(&self.contender.setup, loaded.settings.clone());
        Some((self.contender.clone(), loaded))
    }

    fn run(&mut self, slice: Slice) -> Option<Outcome> {
        self.attempt(|child| child.ask(&Request::Run(slice), slice.length + SLICE_TIMEOUT))
    }

    fn finish(&mut self) -> Option<(Contender, Summary)> {
        let summary = self.attempt(|child| child.ask(&Request::Finish, LOAD_TIMEOUT))?;
        Some((self.contender.clone(), summary))
    }
}

/// Loads the contenders, and runs those of `rows` that pass the filters, in order. The first
/// contender's mode and data name the rows. Inserts change the table, so they belong last.
pub(crate) fn run(
    session: &Session,
    contenders: Vec<Contender>,
    rows: &[RowPlan],
    schedule: Schedule,
) -> Result<Results> {
    let Setup { mode, data, .. } = contenders[0].setup;
    let select = |&(workload, threads): &RowPlan| {
        let threads = session.options.selected(mode, workload, threads);
        (!threads.is_empty()).then_some((workload, threads))
    };
    let rows: Vec<_> = rows.iter().filter_map(select).collect();
    if rows.is_empty() {
        return Ok(Results::default());
    }

    session.progress(format!("loading {} databases, {mode}: {data}", contenders.len()));
    // Loading is not timed, so they all load at once.
    let processes = contenders.iter().map(|contender| Process::spawn(session, contender.clone()));
    let mut processes: Vec<_> = processes.collect::<Result<_>>()?;
    let mut baselines = Vec::new();
    for program in &session.options.baseline {
        for contender in contenders.iter().filter(|contender| !contender.is_peer()) {
            baselines.push(Process::spawn_baseline(session, program, contender)?);
        }
    }
    let loaded = processes.iter_mut().filter_map(Process::wait_until_loaded).collect();
    baselines.iter_mut().for_each(|baseline| drop(baseline.wait_until_loaded()));
    processes.extend(baselines);
    session.sync_disk()?;
    let mut series = Vec::new();
    for (workload, threads) in rows {
        series.extend(measure(session, &mut processes, workload, &threads, schedule));
    }
    processes.truncate(contenders.len());
    series.iter_mut().for_each(|series| take_baselines(session, series, &contenders));
    let summaries = processes.iter_mut().filter_map(Process::finish).collect();
    Ok(Results { loaded, series, summaries })
}

fn baseline_name(name: &str, program: &Path) -> String {
    format!("{name}, in {}", program.file_name().unwrap_or_default().display())
}

/// Moves the baseline build's rounds from `series` to the session, so that no suite sees them.
fn take_baselines(session: &Session, series: &mut Series, contenders: &[Contender]) {
    for Contender { name, .. } in contenders {
        let baselines = session.options.baseline.iter().map(|it| baseline_name(name, it));
        for baseline in baselines {
            let rounds = series.samples(&baseline, Metric::RATE);
            let ratio = rounds.map(|rounds| series.over(name, Some(rounds), Metric::RATE));
            session.over_baseline.borrow_mut().extend(ratio);
        }
    }
    series.runs.retain(|(run, _)| contenders.iter().any(|contender| contender.name == run.name));
}

/// One series for each number of threads. They share rounds, so they compare with each other.
fn measure(
    session: &Session,
    processes: &mut [Process],
    workload: Workload,
    threads: &[usize],
    schedule: Schedule,
) -> Vec<Series> {
    let Setup { mode, data, .. } = processes[0].contender.setup;
    // Without a limit, a faster engine would be measured on a larger table.
    let max_commits = match (workload, data) {
        (Workload::Insert, Data::Rows(rows)) => rows.keys / 10,
        (Workload::Batch1000, Data::Rows(rows)) => rows.keys / 4 / BATCH_ROWS,
        _ => u64::MAX,
    };
    let record_latency = workload == Workload::InsertUpdate;
    let slice = |threads, length| Slice {
        workload,
        threads,
        length,
        max_commits,
        record_latency,
        charge_background: true,
    };
    let warm_up = slice(threads[0], 2 * schedule.slice);
    for process in processes.iter_mut() {
        process.run(warm_up);
    }

    let new_series = |&threads| {
        let runs = processes.iter().map(|process| (process.contender.clone(), Vec::new()));
        Series { workload, mode, threads, runs: runs.collect() }
    };
    let mut all: Vec<Series> = threads.iter().map(new_series).collect();
    for round in 0..schedule.rounds as usize {
        for series in &mut all {
            for turn in 0..processes.len() {
                // A different engine goes first in each round.
                let next = (round + turn) % processes.len();
                let outcome = processes[next].run(slice(series.threads, schedule.slice));
                series.runs[next].1.extend(outcome);
            }
        }
    }
    for series in &mut all {
        series.runs.retain(|(_, outcomes)| outcomes.len() == schedule.rounds as usize);
        session.progress(series.to_string());
    }
    all
}
