//! From rounds to ratios. The machine's speed drifts, so figures are divided within a round, and
//! the median is taken of those ratios.

use crate::protocol::{EngineKind, Mode, Outcome, Setup, Workload};

/// The name of Pentimento with its defaults.
pub(crate) const PENTIMENTO: &str = "pentimento";

/// An engine in one configuration, and its name in the report.
#[derive(Clone)]
pub(crate) struct Contender {
    pub name: String,
    pub setup: Setup,
}

impl Contender {
    pub(crate) fn new(name: impl ToString, setup: Setup) -> Self {
        Self { name: name.to_string(), setup }
    }

    pub(crate) fn is_peer(&self) -> bool {
        self.setup.engine != EngineKind::Pentimento
    }
}

/// What is compared.
#[derive(Clone, Copy)]
pub(crate) struct Metric {
    pub of: fn(&Outcome) -> f64,
    pub lower_is_better: bool,
}

impl Metric {
    /// Thousands of commits a second.
    pub(crate) const RATE: Self =
        Self { of: |outcome| outcome.rate() / 1e3, lower_is_better: false };

    /// How many times better we were. Above one is a win, whatever the metric.
    pub(crate) fn ratio(self, ours: &Samples, theirs: &Samples) -> Spread {
        let (above, below) = if self.lower_is_better { (theirs, ours) } else { (ours, theirs) };
        Spread::of(above.rounds.iter().zip(&below.rounds).map(|(a, b)| a / b).collect())
    }
}

/// Every contender's rounds of one row.
pub(crate) struct Series {
    pub workload: Workload,
    pub mode: Mode,
    pub threads: usize,
    pub runs: Vec<(Contender, Vec<Outcome>)>,
}

impl Series {
    /// The rounds of the contender called `name`, unless it failed.
    pub(crate) fn samples(&self, name: &str, metric: Metric) -> Option<Samples> {
        let (_, outcomes) = self.runs.iter().find(|(contender, _)| contender.name == name)?;
        Some(Samples { name: name.into(), rounds: outcomes.iter().map(metric.of).collect() })
    }

    /// Compares `name` with the peer that has the best median.
    pub(crate) fn over_best_peer(&self, name: &str, metric: Metric) -> RatioRow {
        let peers = self.runs.iter().filter(|(contender, _)| contender.is_peer());
        let peers = peers.filter_map(|(peer, _)| self.samples(&peer.name, metric));
        let sign = if metric.lower_is_better { -1.0 } else { 1.0 };
        let best = peers.max_by(|a, b| (sign * a.median()).total_cmp(&(sign * b.median())));
        self.over(name, best, metric)
    }

    /// Compares `name` with `baseline`, in a row that has no target yet.
    pub(crate) fn over(&self, name: &str, baseline: Option<Samples>, metric: Metric) -> RatioRow {
        let Self { workload, mode, threads, .. } = *self;
        let ours = self.samples(name, metric);
        let ratio = ours.as_ref().zip(baseline.as_ref()).map(|(ours, its)| metric.ratio(ours, its));
        RatioRow { workload, mode, threads, detail: None, ours, baseline, ratio, target: None }
    }
}

/// One contender's figure in each round.
pub(crate) struct Samples {
    pub name: String,
    pub rounds: Vec<f64>,
}

impl Samples {
    pub(crate) fn median(&self) -> f64 {
        Spread::of(self.rounds.clone()).median
    }
}

/// The middle and the extremes of some rounds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Spread {
    /// There is at least one round.
    pub(crate) fn of(mut rounds: Vec<f64>) -> Self {
        rounds.sort_by(f64::total_cmp);
        let last = rounds.len() - 1;
        let median = rounds[last / 2].midpoint(rounds[last.div_ceil(2)]);
        Self { least: rounds[0], median, most: rounds[last] }
    }
}

/// Our rounds beside a baseline's. A side that failed or was left out is `None`.
pub(crate) struct RatioRow {
    pub workload: Workload,
    pub mode: Mode,
    pub threads: usize,
    /// Distinguishes this row from others of the same series.
    pub detail: Option<&'static str>,
    pub ours: Option<Samples>,
    pub baseline: Option<Samples>,
    pub ratio: Option<Spread>,
    /// The least ratio that the row should show.
    pub target: Option<f64>,
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::data::Data;
    use crate::data::rows::Rows;

    fn series(runs: &[(&str, [u64; 3])]) -> Series {
        let setup = Setup::new(Mode::Memory, Data::Rows(Rows::standard(0)));
        let elapsed = Duration::from_millis(1);
        let outcome =
            |commits| Outcome { commits_by_thread: vec![commits], elapsed, latency: None };
        let run = |&(name, rounds): &(&str, [u64; 3])| {
            let engine = if name == "ours" { EngineKind::Pentimento } else { EngineKind::Lmdb };
            (Contender::new(name, Setup { engine, ..setup }), rounds.map(outcome).to_vec())
        };
        let runs = runs.iter().map(run).collect();
        Series { workload: Workload::Read, mode: Mode::Memory, threads: 1, runs }
    }

    #[test]
    fn ratios_pair_the_rounds_of_the_peer_with_the_best_median() {
        let row = series(&[("ours", [8, 16, 64]), ("spiky", [1, 99, 1]), ("steady", [8, 4, 32])]);
        let ratio = row.over_best_peer("ours", Metric::RATE).ratio;
        assert_eq!(ratio, Some(Spread { least: 1.0, median: 2.0, most: 4.0 }));
    }

    #[test]
    fn a_higher_cost_than_the_cheapest_peer_is_a_ratio_below_one() {
        let row = series(&[("ours", [8; 3]), ("cheap", [4; 3]), ("dear", [64; 3])]);
        let cost = Metric { lower_is_better: true, ..Metric::RATE };
        assert_eq!(row.over_best_peer("ours", cost).ratio.map(|ratio| ratio.median), Some(0.5));
    }
}
