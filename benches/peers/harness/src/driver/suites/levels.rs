//! Pentimento against itself: what a level, the attribute, a table on disk or range locks cost.

use anyhow::Result;

use super::{ONE_AND_TWO, schedule, standard};
use crate::driver::compare::{Contender, Metric, RatioRow};
use crate::driver::group::{self, RowPlan};
use crate::driver::report::print_ratios;
use crate::driver::session::Session;
use crate::protocol::{Level, Mode, Setup, Style, Workload};

/// A name, a set-up, and the least part of the baseline's rate that it should reach.
type Variant = (&'static str, Setup, Option<f64>);

pub(super) fn run(session: &Session) -> Result<()> {
    let in_memory = standard(session, Mode::Memory);
    let at = |level| Setup { level, ..in_memory };
    let levels = [
        ("ReadUncommitted", at(Level::ReadUncommitted), None),
        ("ReadCommitted", at(Level::ReadCommitted), None),
        ("RepeatableRead", at(Level::RepeatableRead), None),
        ("Serializable with locks", at(Level::Locks), None),
        ("Serializable with the detector", at(Level::Detector), Some(0.6)),
    ];
    let snapshot = Contender::new("Snapshot", at(Level::Snapshot));
    let title = "The cost of each level";
    compare(session, title, snapshot, &levels, &[Workload::YcsbB, Workload::Transfer])?;

    let declarative = Setup { style: Style::Declarative, ..in_memory };
    let attribute = [("`#[transactional]`", declarative, Some(0.85))];
    let by_hand = Contender::new("by hand", in_memory);
    compare(session, "The cost of scopes", by_hand, &attribute, &[Workload::Transfer])?;

    let on_disk = standard(session, Mode::Buffered);
    let places = [
        ("on disk", on_disk, Some(0.9)),
        ("on disk and reopened", Setup { reopen: true, ..on_disk }, Some(0.9)),
    ];
    let reads = [Workload::Read, Workload::Read10, Workload::Scan100];
    let title = "Reading a table that fits its budget";
    compare(session, title, Contender::new("in_memory", in_memory), &places, &reads)?;

    let deferred = [("Deferred", standard(session, Mode::Deferred), Some(2.0))];
    let title = "What deferring the write to the log saves";
    compare(session, title, Contender::new("Buffered", on_disk), &deferred, &[Workload::Update])?;

    let holding = |range_locks| Setup { range_locks, ..in_memory };
    let many = [("10,000 ranges", holding(10_000), Some(0.5))];
    let title = "A write beside unrelated range locks";
    compare(session, title, Contender::new("10 ranges", holding(10)), &many, &[Workload::Update])
}

fn compare(
    session: &Session,
    title: &str,
    baseline: Contender,
    variants: &[Variant],
    workloads: &[Workload],
) -> Result<()> {
    let against = baseline.name.clone();
    let mut contenders = vec![baseline];
    contenders.extend(variants.iter().map(|&(name, setup, _)| Contender::new(name, setup)));
    let rows: Vec<RowPlan> = workloads.iter().map(|&workload| (workload, ONE_AND_TWO)).collect();
    let schedule = schedule(session, contenders[0].setup.mode);
    let mut ratios = Vec::new();
    for series in group::run(session, contenders, &rows, schedule)?.series {
        for &(name, Setup { mode, .. }, target) in variants {
            let row = series.over(name, series.samples(&against, Metric::RATE), Metric::RATE);
            ratios.push(RatioRow { mode, detail: Some(name), target, ..row });
        }
    }
    print_ratios(title, "against", "k/s", &ratios);
    Ok(())
}
