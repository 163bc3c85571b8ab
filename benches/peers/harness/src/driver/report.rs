//! The Markdown that goes to standard output.

use std::{fmt, fs};

use super::compare::{Metric, RatioRow, Samples, Series};
use super::options::{FULL_KEYS, Options};
use crate::process::cores;
use crate::protocol::EngineKind;

const ABSENT: &str = "-";

impl RatioRow {
    fn cells(&self) -> [String; 10] {
        let absent = || ABSENT.to_owned();
        let median = |side: &Option<Samples>| {
            side.as_ref().map_or_else(absent, |side| figure(side.median()))
        };
        let Self { ours, baseline, ratio, .. } = self;
        let detail = self.detail.map_or_else(String::new, |detail| format!(", {detail}"));
        [
            format!("`{}`{detail}", self.workload),
            self.mode.to_string(),
            self.threads.to_string(),
            median(ours),
            baseline.as_ref().map_or_else(absent, |baseline| baseline.name.clone()),
            median(baseline),
            ratio.map_or_else(absent, |ratio| format!("**{}**", figure(ratio.median))),
            ratio.map_or_else(absent, |it| format!("{} to {}", figure(it.least), figure(it.most))),
            self.target.map_or_else(absent, |target| target.to_string()),
            verdict(ratio.zip(self.target).map(|(ratio, target)| ratio.median >= target)),
        ]
    }
}

/// A line of progress: each contender's median rate.
impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} x{}, k/s:", self.workload, self.mode, self.threads)?;
        let mut rates = self.runs.iter().filter_map(|(it, _)| self.samples(&it.name, Metric::RATE));
        rates.try_for_each(|rate| write!(f, "  {} {}", rate.name, figure(rate.median())))
    }
}

/// A measurement, and the bound that it should keep.
pub(crate) struct FigureRow {
    pub what: String,
    pub value: f64,
    pub unit: &'static str,
    pub bound: Bound,
}

#[derive(Clone, Copy)]
pub(crate) enum Bound {
    None,
    AtMost(f64),
    AtLeast(f64),
}

impl FigureRow {
    pub(crate) fn new(what: &str, value: f64, unit: &'static str, bound: Bound) -> Self {
        Self { what: what.into(), value, unit, bound }
    }

    fn cells(&self) -> [String; 4] {
        let (target, met) = match self.bound {
            Bound::None => (ABSENT.into(), None),
            Bound::AtMost(most) => (format!("at most {}", figure(most)), Some(self.value <= most)),
            Bound::AtLeast(least) => {
                (format!("at least {}", figure(least)), Some(self.value >= least))
            }
        };
        [self.what.clone(), format!("{} {}", figure(self.value), self.unit), target, verdict(met)]
    }
}

pub(crate) fn verdict(met: Option<bool>) -> String {
    met.map_or(ABSENT, |met| if met { "met" } else { "**missed**" }).into()
}

/// A number with about three significant digits, or all of its whole ones.
pub(crate) fn figure(value: f64) -> String {
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}")
}

pub(crate) fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// `against` heads the column of the baseline's name.
pub(crate) fn print_ratios(title: &str, against: &str, unit: &str, rows: &[RatioRow]) {
    let (ours, theirs) = (format!("Pentimento, {unit}"), format!("its {unit}"));
    let heads = [
        "workload", "mode", "threads", &ours, against, &theirs, "ratio", "range", "target",
        "result",
    ];
    print_table(title, heads, rows.iter().map(RatioRow::cells).collect());
}

pub(crate) fn print_figures(title: &str, rows: &[FigureRow]) {
    let heads = ["measurement", "figure", "target", "result"];
    print_table(title, heads, rows.iter().map(FigureRow::cells).collect());
}

/// Prints nothing without rows. Columns are padded, so that a terminal shows them well too.
pub(crate) fn print_table<const N: usize>(title: &str, heads: [&str; N], rows: Vec<[String; N]>) {
    if rows.is_empty() {
        return;
    }
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].len()).fold(heads[column].len(), usize::max)
    });
    println!("\n### {title}\n");
    let rule = widths.map(|width| "-".repeat(width));
    for row in [heads.map(String::from), rule].into_iter().chain(rows) {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("| {cell:width$} "));
        println!("{}|", cells.collect::<String>());
    }
}

pub(super) fn print_heading(options: &Options) {
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or("an unknown processor", |(_, model)| model);
    println!("{} cores of {model}; {} keys.", cores(), options.keys);
    if options.keys != FULL_KEYS {
        println!("The targets are set for {FULL_KEYS} keys.");
    }
    if cfg!(debug_assertions) {
        println!("This is a debug build, whose figures mean nothing: use `--release`.");
    }
}

/// The engine's crate and its version in the lock file.
pub(super) fn version(lock_file: &str, engine: EngineKind) -> String {
    let package = match engine {
        EngineKind::Lmdb => "heed".into(),
        EngineKind::Libmdbx => "signet-libmdbx".into(),
        EngineKind::Mace => "mace-kv".into(),
        EngineKind::FjallOptimistic => "fjall".into(),
        other => other.to_string(),
    };
    let entry = lock_file.split_once(&format!("name = \"{package}\"\nversion = \""));
    let version =
        entry.and_then(|(_, rest)| rest.split_once('"')).map_or("?", |(version, _)| version);
    format!("{package} {version}")
}
