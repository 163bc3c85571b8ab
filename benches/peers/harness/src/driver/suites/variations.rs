//! The suites that depart from the main one in threads, shapes, metric, size or schema.

use anyhow::Result;

use super::{ONE_AND_TWO, PEERS, over_best_peer, schedule, standard};
use crate::data::Data;
use crate::data::rows::{KeyShape, Rows};
use crate::data::tpcc::Scale;
use crate::driver::compare::{Contender, Metric, PENTIMENTO, RatioRow, Samples, Series};
use crate::driver::group;
use crate::driver::report::{
    Bound, FigureRow, figure, mib, print_figures, print_ratios, print_table,
};
use crate::driver::session::Session;
use crate::protocol::{EngineKind, Latency, Level, Mode, Outcome, Setup, Workload};
use crate::workloads::key_value::MIN_KEYS;

/// A thread starves if it commits less than this part of an even share.
const LEAST_FAIR_SHARE: f64 = 0.1;

pub(super) fn threads(session: &Session) -> Result<()> {
    let rows = [
        (Workload::YcsbA, &[2, 16][..]),
        (Workload::Transfer, &[2, 16]),
        (Workload::TransferHot, &[16]),
    ];
    let contenders = session.contenders(PEERS, standard(session, Mode::Memory));
    let all = group::run(session, contenders, &rows, session.options.schedule(3, 400))?.series;

    let kept = all.array_windows().filter(|[few, many]| few.workload == many.workload);
    let kept = kept.map(|[few, many]| {
        let name = format!("{} threads", few.threads);
        let baseline = few.samples(PENTIMENTO, Metric::RATE).map(|rates| Samples { name, ..rates });
        RatioRow { target: Some(0.7), ..many.over(PENTIMENTO, baseline, Metric::RATE) }
    });
    print_ratios("More threads than cores: the rate kept", "against", "k/s", &Vec::from_iter(kept));
    let ratios: Vec<_> = all.iter().map(|series| over_best_peer(series, None)).collect();
    print_ratios("More threads than cores: beside the peers", "best peer", "k/s", &ratios);
    all.iter().filter(|series| series.workload == Workload::TransferHot).for_each(print_fairness);
    Ok(())
}

fn print_fairness(series: &Series) {
    let extremes = |outcome: &Outcome| {
        let commits = outcome.commits_by_thread.iter().copied();
        let even_share = commits.clone().sum::<u64>() as f64 / series.threads as f64;
        let (least, most) = (commits.clone().min().unwrap_or(0), commits.max().unwrap_or(0));
        (least, most, least as f64 / even_share.max(1.0))
    };
    let (mut table, mut verdicts) = (Vec::new(), Vec::new());
    for (contender, outcomes) in &series.runs {
        let worst = outcomes.iter().map(extremes).min_by(|a, b| a.2.total_cmp(&b.2));
        let Some((least, most, share)) = worst else { continue };
        table.push([contender.name.clone(), least.to_string(), most.to_string(), figure(share)]);
        if !contender.is_peer() {
            let what = "Pentimento's slowest thread, of an even share";
            verdicts.push(FigureRow::new(what, share, "times", Bound::AtLeast(LEAST_FAIR_SHARE)));
        }
    }
    let title = format!(
        "Commits of each of {} threads on `transfer-hot`, in the least fair round",
        series.threads
    );
    print_table(&title, ["engine", "fewest", "most", "fewest over an even share"], table);
    print_figures("Starvation", &verdicts);
}

pub(super) fn shapes(session: &Session) -> Result<()> {
    let usual = Rows::standard(session.options.keys);
    let fewer_keys = (usual.keys / 20).max(MIN_KEYS);
    let shapes = [
        ("ascending keys", Rows { shape: KeyShape::Ascending, ..usual }),
        ("64-byte keys", Rows { shape: KeyShape::LongPrefix, ..usual }),
        ("8-byte values", Rows { value_bytes: 8, ..usual }),
        ("4 KiB values", Rows { value_bytes: 4096, keys: fewer_keys, ..usual }),
    ];
    let rows = [Workload::Read, Workload::Update, Workload::Insert].map(|row| (row, ONE_AND_TWO));
    let mut ratios = Vec::new();
    for (name, shape) in shapes {
        let contenders = session.contenders(PEERS, Setup::new(Mode::Memory, Data::Rows(shape)));
        let all = group::run(session, contenders, &rows, session.options.schedule(3, 120))?.series;
        for series in &all {
            ratios.push(RatioRow { detail: Some(name), ..over_best_peer(series, Some(1.0)) });
        }
    }
    print_ratios("Other shapes", "best peer", "k/s", &ratios);
    Ok(())
}

pub(super) fn tails(session: &Session) -> Result<()> {
    fn micros(outcome: &Outcome, percentile: fn(Latency) -> u64) -> f64 {
        outcome.latency.map_or(f64::INFINITY, |latency| percentile(latency) as f64 / 1e3)
    }
    let latency = |of| Metric { of, lower_is_better: true };
    let percentiles = [
        ("p50", latency(|outcome| micros(outcome, |all| all.p50_ns)), None),
        ("p99", latency(|outcome| micros(outcome, |all| all.p99_ns)), None),
        ("p99.9", latency(|outcome| micros(outcome, |all| all.p999_ns)), Some(1.0)),
    ];
    let contenders = session.contenders(PEERS, standard(session, Mode::Buffered));
    let rows = [(Workload::InsertUpdate, ONE_AND_TWO)];
    let results = group::run(session, contenders, &rows, session.options.schedule(5, 800))?;

    let mut ratios = Vec::new();
    for series in &results.series {
        for (name, metric, target) in percentiles {
            let row = series.over_best_peer(PENTIMENTO, metric);
            ratios.push(RatioRow { detail: Some(name), target, ..row });
        }
    }
    print_ratios("Latency: the best peer's over ours", "best peer", "us", &ratios);
    let checkpoints = results.summaries.iter().filter_map(|(contender, summary)| {
        let count = summary.checkpoints? as f64;
        Some(FigureRow::new(&contender.name, count, "checkpoints", Bound::AtLeast(1.0)))
    });
    print_figures("Checkpoints during those rounds", &Vec::from_iter(checkpoints));
    Ok(())
}

pub(super) fn large(session: &Session) -> Result<()> {
    let (keys, memory_bytes) = session.options.large_table();
    let setup =
        Setup { memory_bytes, ..Setup::new(Mode::Buffered, Data::Rows(Rows::standard(keys))) };
    let rows = [Workload::Read, Workload::ReadZipf, Workload::Update].map(|row| (row, ONE_AND_TWO));
    let contenders = session.contenders(&[EngineKind::Fjall], setup);
    let results = group::run(session, contenders, &rows, session.options.schedule(3, 1_000))?;

    let ratios: Vec<_> = results.series.iter().map(|row| over_best_peer(row, Some(1.0))).collect();
    let title = format!("{keys} keys in {} MiB", setup.memory_mib());
    print_ratios(&title, "best peer", "k/s", &ratios);
    let peaks = results.summaries.iter().map(|(contender, summary)| {
        FigureRow::new(&contender.name, mib(summary.peak_resident_bytes), "MiB", Bound::None)
    });
    print_figures("Peak resident memory, with the harness's Zipf table", &Vec::from_iter(peaks));
    Ok(())
}

pub(super) fn tpcc(session: &Session) -> Result<()> {
    const DETECTOR: &str = "pentimento-detector";
    let data = Data::Tpcc(Scale::for_keys(session.options.keys));
    // These transactions are long enough for concurrent writers to pay.
    let peers = [PEERS, &[EngineKind::FjallOptimistic]].concat();
    let mut ratios = Vec::new();
    let rows = [(Workload::Tpcc, ONE_AND_TWO)];
    for (mode, targets) in [(Mode::Memory, [2.5, 5.0]), (Mode::Buffered, [1.5, 2.5])] {
        let setup = Setup::new(mode, data);
        let mut contenders = session.contenders(&peers, setup);
        contenders.insert(1, Contender::new(DETECTOR, Setup { level: Level::Detector, ..setup }));
        for series in group::run(session, contenders, &rows, schedule(session, mode))?.series {
            for (name, detail) in [(PENTIMENTO, "locks"), (DETECTOR, "detector")] {
                let row = series.over_best_peer(name, Metric::RATE);
                let target = (name == PENTIMENTO).then(|| targets[series.threads - 1]);
                ratios.push(RatioRow { detail: Some(detail), target, ..row });
            }
        }
    }
    print_ratios("TPC-C-like, all five transactions counted", "best peer", "k/s", &ratios);
    Ok(())
}
