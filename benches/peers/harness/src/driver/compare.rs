//! From rounds to ratios. The machine's speed drifts, so figures are divided within a round, and
//! the median is taken of those ratios.

use crate::protocol::{Mode, Outcome, Workload};

/// A contender's name in the report.
#[derive(Clone, Debug)]
pub(crate) struct Label {
    pub name: String,
    pub is_peer: bool,
}

impl Label {
    /// The name of Pentimento with its defaults.
    pub(crate) const PENTIMENTO: &str = "pentimento";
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
}

/// Every contender's rounds of one row.
pub(crate) struct Series {
    pub workload: Workload,
    pub mode: Mode,
    pub threads: usize,
    pub runs: Vec<(Label, Vec<Outcome>)>,
}

impl Series {
    /// The rounds of the contender called `name`, unless it failed.
    pub(crate) fn samples(&self, name: &str, metric: Metric) -> Option<Samples> {
        let (_, outcomes) = self.runs.iter().find(|(label, _)| label.name == name)?;
        Some(Samples { name: name.into(), rounds: outcomes.iter().map(metric.of).collect() })
    }

    /// Compares `name` with the peer that has the best median.
    pub(crate) fn over_best_peer(&self, name: &str, metric: Metric) -> Comparison {
        let peers = self.runs.iter().filter(|(label, _)| label.is_peer);
        let peers = peers.filter_map(|(label, _)| self.samples(&label.name, metric));
        let sign = if metric.lower_is_better { -1.0 } else { 1.0 };
        let best = peers.max_by(|a, b| (sign * a.median()).total_cmp(&(sign * b.median())));
        let lower_is_better = metric.lower_is_better;
        Comparison { ours: self.samples(name, metric), baseline: best, lower_is_better }
    }

    /// Compares the rates of two contenders.
    pub(crate) fn over(&self, name: &str, baseline: &str) -> Comparison {
        Comparison::of_rates(self.samples(name, Metric::RATE), self.samples(baseline, Metric::RATE))
    }
}

/// One contender's figure in each round.
#[derive(Clone)]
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
#[derive(Clone)]
pub(crate) struct Comparison {
    pub ours: Option<Samples>,
    pub baseline: Option<Samples>,
    pub lower_is_better: bool,
}

impl Comparison {
    pub(crate) fn of_rates(ours: Option<Samples>, baseline: Option<Samples>) -> Self {
        Self { ours, baseline, lower_is_better: false }
    }

    /// How many times better we were. Above one is a win, whatever the metric.
    pub(crate) fn ratio(&self) -> Option<Spread> {
        let rounds = self.ours.as_ref()?.rounds.iter().zip(&self.baseline.as_ref()?.rounds);
        let ratio = |(&ours, &theirs): (&f64, &f64)| {
            if self.lower_is_better { theirs / ours } else { ours / theirs }
        };
        Some(Spread::of(rounds.map(ratio).collect()))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn series(runs: &[(&str, [u64; 3])]) -> Series {
        let elapsed = Duration::from_millis(1);
        let outcome =
            |commits| Outcome { commits_by_thread: vec![commits], elapsed, latency: None };
        let run = |&(name, rounds): &(&str, [u64; 3])| {
            (Label { name: name.into(), is_peer: name != "ours" }, rounds.map(outcome).to_vec())
        };
        let runs = runs.iter().map(run).collect();
        Series { workload: Workload::Read, mode: Mode::Memory, threads: 1, runs }
    }

    #[test]
    fn ratios_pair_the_rounds_of_the_peer_with_the_best_median() {
        let row = series(&[("ours", [8, 16, 64]), ("spiky", [1, 99, 1]), ("steady", [8, 4, 32])]);
        let ratio = row.over_best_peer("ours", Metric::RATE).ratio();
        assert_eq!(ratio, Some(Spread { least: 1.0, median: 2.0, most: 4.0 }));
    }

    #[test]
    fn a_higher_cost_than_the_cheapest_peer_is_a_ratio_below_one() {
        let row = series(&[("ours", [8; 3]), ("cheap", [4; 3]), ("dear", [64; 3])]);
        let cost = Metric { lower_is_better: true, ..Metric::RATE };
        assert_eq!(row.over_best_peer("ours", cost).ratio().map(|ratio| ratio.median), Some(0.5));
    }
}
