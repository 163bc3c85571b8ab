//! Engines that hold the same data and take turns to run.

use std::time::Duration;

use anyhow::Result;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use super::child::{Child, LOAD_TIMEOUT};
use super::compare::{Label, Series};
use super::options::Schedule;
use super::session::Session;
use crate::data::Data;
use crate::protocol::{
    EngineKind, Loaded, Mode, Outcome, Request, Role, Setup, Slice, Summary, Workload,
};

/// How long a child may overrun a slice, checks included.
const SLICE_TIMEOUT: Duration = Duration::from_secs(60);

/// An engine in one configuration.
pub(crate) struct Contender {
    pub label: Label,
    pub setup: Setup,
}

impl Contender {
    /// Pentimento under a name of the suite's choosing.
    pub(crate) fn ours(name: &str, setup: Setup) -> Self {
        Self { label: Label { name: name.into(), is_peer: false }, setup }
    }

    /// Pentimento and the selected peers, all set up alike.
    pub(crate) fn with_peers(
        session: &Session,
        usual_peers: &[EngineKind],
        setup: Setup,
    ) -> Vec<Self> {
        let peers = session.peers(usual_peers).into_iter().map(|engine| Self {
            label: Label { name: engine.to_string(), is_peer: true },
            setup: Setup { engine, ..setup },
        });
        [Self::ours(Label::PENTIMENTO, setup)].into_iter().chain(peers).collect()
    }
}

/// A workload and the numbers of threads to run it with.
pub(crate) type RowPlan = (Workload, &'static [usize]);

/// Everything that a group measured. A contender that failed is missing from then on.
#[derive(Default)]
pub(crate) struct Results {
    pub loaded: Vec<(Label, Loaded)>,
    pub series: Vec<Series>,
    pub summaries: Vec<(Label, Summary)>,
}

/// A contender's child process, and the directory of its database.
struct Process {
    contender: Contender,
    /// `None` once it has failed. Declared before `_dir`, so that it is killed first.
    child: Option<Child>,
    _dir: TempDir,
}

impl Process {
    /// Runs `call` on the child. A failure is recorded, and the child is killed and skipped from
    /// then on.
    fn attempt<T>(
        &mut self,
        session: &Session,
        call: impl FnOnce(&mut Child) -> Result<T>,
    ) -> Option<T> {
        let result = call(self.child.as_mut()?);
        if let Err(error) = &result {
            let Contender { label, setup } = &self.contender;
            session.fail(&format!("{}, {}", label.name, setup.mode), error);
            self.child = None;
        }
        result.ok()
    }

    fn ask<T: DeserializeOwned>(&mut self, session: &Session, request: Request) -> Option<T> {
        let timeout = match &request {
            Request::Run(slice) => slice.length + SLICE_TIMEOUT,
            Request::Finish => LOAD_TIMEOUT,
        };
        self.attempt(session, |child| child.ask(&request, timeout))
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
    let mut results = Results::default();
    if rows.is_empty() {
        return Ok(results);
    }

    session.progress(format!("loading {} databases, {mode}: {data}", contenders.len()));
    let mut group = Group { session, processes: Vec::new(), mode, data, schedule };
    results.loaded = group.load(contenders)?;
    for (workload, threads) in rows {
        results.series.extend(group.measure(workload, &threads));
    }
    for process in &mut group.processes {
        let summary = process.ask(session, Request::Finish);
        results.summaries.extend(summary.map(|summary| (process.contender.label.clone(), summary)));
    }
    Ok(results)
}

struct Group<'a> {
    session: &'a Session,
    processes: Vec<Process>,
    mode: Mode,
    data: Data,
    schedule: Schedule,
}

impl Group<'_> {
    /// Starts and loads every contender. Loading is not timed, so they all load at once.
    fn load(&mut self, contenders: Vec<Contender>) -> Result<Vec<(Label, Loaded)>> {
        for contender in contenders {
            let dir = self.session.new_dir()?;
            let child = Child::spawn(&Role::Contender(contender.setup, dir.path().into()))?;
            self.processes.push(Process { contender, child: Some(child), _dir: dir });
        }
        let mut all = Vec::new();
        for process in &mut self.processes {
            let loaded = process.attempt(self.session, |child| {
                let loaded: Loaded = child.answer(LOAD_TIMEOUT)?;
                child.stop().map(|()| loaded)
            });
            if let Some(loaded) = loaded {
                self.session.note_settings(&process.contender.setup, loaded.settings.clone());
                all.push((process.contender.label.clone(), loaded));
            }
        }
        self.session.sync_disk()?;
        Ok(all)
    }

    fn slice(&self, workload: Workload, threads: usize) -> Slice {
        // Without a limit, a faster engine would be measured on a larger table.
        let max_commits = match (workload, self.data) {
            (Workload::Insert, Data::Rows(rows)) => rows.keys / 10,
            _ => u64::MAX,
        };
        let record_latency = workload == Workload::InsertUpdate;
        Slice { workload, threads, length: self.schedule.slice, max_commits, record_latency }
    }

    /// One series for each number of threads. They share rounds, so they compare with each other.
    fn measure(&mut self, workload: Workload, threads: &[usize]) -> Vec<Series> {
        let warm_up = Slice { length: 2 * self.schedule.slice, ..self.slice(workload, threads[0]) };
        for process in &mut self.processes {
            process.ask::<Outcome>(self.session, Request::Run(warm_up));
        }

        let new_series = |&threads| {
            let runs =
                self.processes.iter().map(|process| (process.contender.label.clone(), Vec::new()));
            Series { workload, mode: self.mode, threads, runs: runs.collect() }
        };
        let mut all: Vec<Series> = threads.iter().map(new_series).collect();
        for round in 0..self.schedule.rounds as usize {
            for series in &mut all {
                let slice = self.slice(workload, series.threads);
                for turn in 0..self.processes.len() {
                    // A different engine goes first in each round.
                    let next = (round + turn) % self.processes.len();
                    let outcome = self.processes[next].ask(self.session, Request::Run(slice));
                    series.runs[next].1.extend(outcome);
                }
            }
        }
        for series in &mut all {
            series.runs.retain(|(_, outcomes)| outcomes.len() == self.schedule.rounds as usize);
            self.session.progress(series.to_string());
        }
        all
    }
}
