//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum, value_parser};

use crate::protocol::{EngineKind, Mode, Workload};
use crate::workloads::key_value::MIN_KEYS;

/// The size at which the targets apply.
pub(crate) const FULL_KEYS: u64 = 1_000_000;

/// Measures Pentimento beside its peers. Prints Markdown, and its progress on standard error.
#[derive(Parser)]
#[command(name = "peers")]
pub(crate) struct Options {
    /// The suites to run
    #[arg(default_value = "main")]
    pub suites: Vec<Suite>,

    /// Only these peers; Pentimento always runs, so `pentimento` runs it alone
    #[arg(short, long, value_delimiter = ',')]
    pub engines: Vec<EngineKind>,

    /// Only the rows of these workloads
    #[arg(short, long, value_delimiter = ',')]
    workloads: Vec<Workload>,

    /// Only the rows in these modes
    #[arg(short, long, value_delimiter = ',')]
    modes: Vec<Mode>,

    /// Only the rows with these numbers of threads
    #[arg(short, long, value_delimiter = ',')]
    threads: Vec<usize>,

    /// Only the growth and async suites' rows whose names contain this
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub only: String,

    /// Rounds for each row [default: the suite's]
    #[arg(short, long, value_parser = value_parser!(u32).range(1..))]
    pub rounds: Option<u32>,

    /// Milliseconds that an engine runs in a round [default: the suite's]
    #[arg(short, long, value_parser = value_parser!(u64).range(1..=3_600_000))]
    slice_ms: Option<u64>,

    /// The usual table's size; the other sizes and the small memory budget scale with it
    #[arg(short, long, default_value_t = FULL_KEYS)]
    #[arg(value_parser = value_parser!(u64).range(MIN_KEYS..=100 * FULL_KEYS))]
    pub keys: u64,

    /// Another build of this program, whose Pentimento takes turns with this build's; it may be repeated
    #[arg(long, value_name = "PATH")]
    pub baseline: Vec<PathBuf>,

    /// Draw the main suite's ratios into this SVG file
    #[arg(long, value_name = "PATH")]
    pub chart: Option<PathBuf>,

    /// Where to put the temporary data; use a real disk [default: the system's temporary folder]
    #[arg(long)]
    pub dir: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Suite {
    /// Reads and writes in each mode, and resident memory
    Main,
    /// Workloads written as a new user would write them
    Everyday,
    /// One database from its first load to its last delete
    LifeCycle,
    /// More threads than cores
    Threads,
    /// Other shapes of keys and values
    Shapes,
    /// Latency percentiles during checkpoints and index growth
    Tails,
    /// Ten times more data than memory
    Large,
    /// A TPC-C-like workload
    Tpcc,
    /// Pentimento's levels, its on-disk reads and its range locks
    Levels,
    /// Pentimento's memory bound, disk use and restarts
    Storage,
    /// Pentimento's time, memory and disk at one and at ten times the size
    Growth,
    /// Pentimento's async calls beside its blocking ones, and beside surrealkv's
    Async,
}

/// How many rounds a row runs, and for how long each contender runs in a round.
#[derive(Clone, Copy)]
pub(crate) struct Schedule {
    pub rounds: u32,
    pub slice: Duration,
}

impl Options {
    /// The suite's own schedule, unless the command line sets another.
    pub(crate) fn schedule(&self, rounds: u32, slice_ms: u64) -> Schedule {
        Schedule {
            rounds: self.rounds.unwrap_or(rounds),
            slice: Duration::from_millis(self.slice_ms.unwrap_or(slice_ms)),
        }
    }

    /// Those of a row's thread counts that pass the filters.
    pub(crate) fn selected(&self, mode: Mode, workload: Workload, threads: &[usize]) -> Vec<usize> {
        fn passes<T: PartialEq>(filter: &[T], value: &T) -> bool {
            filter.is_empty() || filter.contains(value)
        }
        let row = passes(&self.modes, &mode) && passes(&self.workloads, &workload);
        threads.iter().copied().filter(|count| row && passes(&self.threads, count)).collect()
    }

    /// The keys and the memory budget of a table that is about ten times its budget.
    pub(crate) fn large_table(&self) -> (u64, usize) {
        let budget_bytes = ((128 << 20) * self.keys / FULL_KEYS).max(8 << 20);
        (10 * self.keys, budget_bytes as usize)
    }
}
