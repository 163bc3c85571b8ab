//! Pentimento's memory bound, disk use and restarts, in buffered mode under the small budget.
//!
//! Each scenario gets a fresh process, so that its peak resident memory is its own.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::data::Data;
use crate::data::rows::Rows;
use crate::driver::child::{Child, LOAD_TIMEOUT, ask_in_turns};
use crate::driver::compare::Spread;
use crate::driver::report::{Bound, FigureRow, mib, print_figures};
use crate::driver::session::Session;
use crate::protocol::{Mode, Role, Setup, StorageFigures, StorageStep as Step};
use crate::workloads::key_value::MIN_KEYS;

const BATCH_KEYS: u64 = 1_000;
const HOT_BATCH_KEYS: u64 = 100;
const IDLE_TIME: Duration = Duration::from_secs(3);

/// What counts as no use of the processor: a thousandth of a core.
const IDLE_PERCENT: f64 = 0.1;

/// What counts as flat: the second half of a run peaks at most this much above the first.
const FLAT_GROWTH: f64 = 1.25;

struct Suite<'a> {
    session: &'a Session,
    budget_bytes: usize,
    figures: Vec<FigureRow>,
}

/// A child in the storage role, and then one of each baseline build. Dropping it is a kill.
struct Process<'a> {
    session: &'a Session,
    builds: Vec<Child>,
}

impl Process<'_> {
    /// Has each build do `step` alone.
    fn step(&mut self, step: Step) -> Result<StorageFigures> {
        let figures = self.builds.iter_mut().map(|build| build.ask(&step, LOAD_TIMEOUT));
        let figures: Result<Vec<_>> = figures.collect();
        Ok(figures.with_context(|| format!("{step:?}"))?[0])
    }

    /// Has the builds do `step` in turns, and compares their times.
    fn timed(&mut self, what: &str, step: Step) -> Result<StorageFigures> {
        self.session.sync_disk()?;
        let builds = &mut Vec::from_iter(&mut self.builds);
        let figures = ask_in_turns(builds, &step, |it: &mut StorageFigures| &mut it.elapsed)
            .with_context(|| format!("{step:?}"))?;
        self.session.compare_step(what, figures.iter().map(|it| it.elapsed));
        Ok(figures[0])
    }

    /// The milliseconds from opening until one row has been read.
    fn restart(&mut self, what: &str, counter: u32) -> Result<f64> {
        Ok(self.timed(what, Step::OpenAndRead { counter })?.elapsed.as_secs_f64() * 1e3)
    }
}

fn write(keys: u64, counter: u32) -> Step {
    Step::Write { keys, batch_keys: BATCH_KEYS, counters: counter..=counter }
}

pub(super) fn run(session: &Session) -> Result<()> {
    let (keys, budget_bytes) = session.options.large_table();
    let mut suite = Suite { session, budget_bytes, figures: Vec::new() };
    let large = session.new_dir()?;
    // What was measured before a failure is still printed.
    let result = (|| {
        suite.empty()?;
        suite.forgotten_reader()?;
        suite.ten_times_the_budget(large.path(), keys)?;
        suite.clean_restarts(large.path(), keys)?;
        suite.restarts_after_kills(large.path(), keys)
    })();
    let title = format!("Storage: {keys} keys, a budget of {} MiB", budget_bytes >> 20);
    print_figures(&title, &suite.figures);
    result
}

impl<'a> Suite<'a> {
    fn spawn(&self, dir: &Path, keys: u64) -> Result<Process<'a>> {
        let setup = Setup::new(Mode::Buffered, Data::Rows(Rows::standard(keys)));
        let setup = Setup { memory_bytes: self.budget_bytes, ..setup };
        let role = |build: usize| Role::Storage(setup, dir.join(build.to_string()));
        let mut builds = vec![Child::spawn(&role(0))?];
        for program in &self.session.options.baseline {
            builds.push(Child::spawn_program(program, &role(builds.len()))?);
        }
        builds.iter_mut().try_for_each(|build| build.answer::<()>(LOAD_TIMEOUT))?;
        Ok(Process { session: self.session, builds })
    }

    fn open(&self, dir: &Path, keys: u64) -> Result<Process<'a>> {
        let mut process = self.spawn(dir, keys)?;
        process.step(Step::Open)?;
        Ok(process)
    }

    fn record(&mut self, what: &str, value: f64, unit: &'static str, bound: Bound) {
        self.session.progress(format!("{what}: {value:.2} {unit}"));
        self.figures.push(FigureRow::new(what, value, unit, bound));
    }

    /// Times a step that handles every key of the large table.
    fn record_rate(&mut self, db: &mut Process, what: &str, step: Step) -> Result<StorageFigures> {
        let (keys, figures) = (self.session.options.large_table().0, db.timed(what, step)?);
        let rate = keys as f64 / figures.elapsed.as_secs_f64() / 1e3;
        self.record(what, rate, "k rows/s", Bound::None);
        Ok(figures)
    }

    fn record_peak(&mut self, what: &str, figures: StorageFigures) {
        let bound = Bound::AtMost(2.0 * mib(self.budget_bytes as u64));
        self.record(what, mib(figures.peak_resident_bytes), "MiB", bound);
    }

    fn empty(&mut self) -> Result<()> {
        let dir = self.session.new_dir()?;
        let mut db = self.open(dir.path(), 0)?;
        let idle = db.step(Step::Idle(IDLE_TIME))?;
        let disk = mib(idle.disk_bytes);
        self.record("disk taken by an empty database", disk, "MiB", Bound::AtMost(2.0));
        self.record_idle("processor use of an idle, empty database", idle);
        Ok(())
    }

    fn record_idle(&mut self, what: &str, idle: StorageFigures) {
        let percent = 100.0 * idle.cpu.div_duration_f64(idle.elapsed);
        self.record(what, percent, "% of a core", Bound::AtMost(IDLE_PERCENT));
    }

    /// One snapshot is held while a thousand keys are overwritten again and again.
    fn forgotten_reader(&mut self) -> Result<()> {
        const STAGES: u32 = 20;
        let (dir, keys) = (self.session.new_dir()?, MIN_KEYS);
        let passes_per_stage = (self.session.options.keys / keys) as u32;
        let mut db = self.open(dir.path(), keys)?;
        db.step(write(keys, 0))?;
        db.step(Step::HoldSnapshot)?;
        let stage = |stage| {
            let counters = stage * passes_per_stage + 1..=(stage + 1) * passes_per_stage;
            db.step(Step::Write { keys, batch_keys: HOT_BATCH_KEYS, counters })
        };
        let stages: Vec<_> = (0..STAGES).map(stage).collect::<Result<_>>()?;
        db.step(Step::Scan { counter: 0 })?;
        db.step(Step::Read { keys, counter: STAGES * passes_per_stage })?;

        let updates = u64::from(STAGES * passes_per_stage) * keys;
        let (early, late) = stages.split_at(stages.len() / 2);
        let mut record = |what, size: fn(&StorageFigures) -> u64| {
            let [early, late] =
                [early, late].map(|half| mib(half.iter().map(size).fold(0, u64::max)));
            let run = format!("{updates} updates of {keys} keys under a snapshot");
            self.record(&format!("peak {what}, first half of {run}"), early, "MiB", Bound::None);
            let flat = Bound::AtMost(early * FLAT_GROWTH);
            self.record(&format!("peak {what}, second half"), late, "MiB", flat);
        };
        record("memory", |figures| figures.peak_resident_bytes);
        record("disk", |figures| figures.disk_bytes);
        Ok(())
    }

    /// Leaves `dir` closed, with a counter of 1 in every row.
    fn ten_times_the_budget(&mut self, dir: &Path, keys: u64) -> Result<()> {
        let mut db = self.open(dir, keys)?;
        self.record_rate(&mut db, "load", write(keys, 0))?;
        self.record_rate(&mut db, "get every key", Step::Read { keys, counter: 0 })?;
        let scan = self.record_rate(&mut db, "scan", Step::Scan { counter: 0 })?;
        self.record_peak("peak memory through those three", scan);

        db.step(Step::HoldSnapshot)?;
        self.record_rate(&mut db, "overwrite every key under a snapshot", write(keys, 1))?;
        let scan = self.record_rate(&mut db, "scan that snapshot", Step::Scan { counter: 0 })?;
        self.record_peak("peak memory through all five", scan);

        db.step(Step::ReleaseSnapshot)?;
        let idle = db.step(Step::Idle(IDLE_TIME))?;
        let live_bytes = Rows::standard(keys).live_bytes();
        // The budget stands in for the bound on the log.
        let bound = Bound::AtMost(mib(2 * live_bytes + self.budget_bytes as u64));
        self.record("live data", mib(live_bytes), "MiB", Bound::None);
        self.record("disk after the churn has settled", mib(idle.disk_bytes), "MiB", bound);
        self.record_idle("processor use, idle after that", idle);
        db.step(Step::Scan { counter: 1 })?;
        db.step(Step::Close).map(drop)
    }

    fn clean_restarts(&mut self, large: &Path, keys: u64) -> Result<()> {
        let (small, small_keys) = (self.session.new_dir()?, self.session.options.keys);
        let mut db = self.open(small.path(), small_keys)?;
        db.step(write(small_keys, 1))?;
        db.step(Step::Idle(Duration::ZERO))?;
        db.step(Step::Close)?;

        let what = |keys| format!("open and one read after a clean close, {keys} keys");
        let restart = |dir, keys| {
            let mut db = self.spawn(dir, keys)?;
            let millis = db.restart(&what(keys), 1)?;
            db.step(Step::Close).map(|_| millis)
        };
        let round = |_| Ok([restart(small.path(), small_keys)?, restart(large, keys)?]);
        let rounds = 0..self.restarts();
        let rounds: Vec<[f64; 2]> = rounds.map(round).collect::<Result<_>>()?;
        let median = |of: fn(&[f64; 2]) -> f64| Spread::of(rounds.iter().map(of).collect()).median;
        self.record(&what(small_keys), median(|[small, _]| *small), "ms", Bound::None);
        self.record(&what(keys), median(|[_, large]| *large), "ms", Bound::None);
        let ratio = median(|[small, large]| large / small);
        self.record("the larger over the smaller", ratio, "times", Bound::AtMost(2.0));
        Ok(())
    }

    /// Writes more than the budget first, so that a log without a bound would show. What a kill
    /// leaves to replay and to merge depends on its moment, so there are several.
    fn restarts_after_kills(&mut self, dir: &Path, keys: u64) -> Result<()> {
        let (written_keys, what) = (keys / 5, "open and one read after that kill");
        let round = |round| {
            let (mut killed, counter) = (self.open(dir, keys)?, 2 + round);
            let log_bytes = killed.step(write(written_keys, counter))?.log_bytes;
            drop(killed);
            let mut db = self.spawn(dir, keys)?;
            let millis = db.restart(what, counter)?;
            let read = db.step(Step::Read { keys: written_keys, counter })?;
            Ok((mib(log_bytes), millis, read))
        };
        let rounds: Vec<_> = (0..self.restarts()).map(round).collect::<Result<_>>()?;

        let log = format!("most log left by a kill straight after {written_keys} writes");
        let log_mib = rounds.iter().map(|&(log_mib, ..)| log_mib).fold(0.0, f64::max);
        self.record(&log, log_mib, "MiB", Bound::AtMost(mib(self.budget_bytes as u64)));
        let millis = Spread::of(rounds.iter().map(|&(_, millis, _)| millis).collect()).median;
        self.record(what, millis, "ms", Bound::None);
        let reads = rounds.into_iter().map(|(.., read)| read);
        let largest = reads.max_by_key(|read| read.peak_resident_bytes).context("no rounds")?;
        self.record_peak("peak memory recovering and reading those writes", largest);
        Ok(())
    }

    fn restarts(&self) -> u32 {
        self.session.options.rounds.unwrap_or(9)
    }
}
