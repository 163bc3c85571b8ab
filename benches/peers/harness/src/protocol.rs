//! What the driver and its children say to each other: one line of JSON a message.
//!
//! A child first reads its [`Role`], and answers that and each later request with a
//! `Result<_, String>`. It ends after an error.

use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strum::{Display, VariantArray};

use crate::data::Data;

/// The only argument of a child process.
pub const CHILD_ARGUMENT: &str = "--child";

/// An engine that can be measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum, Display)]
#[strum(serialize_all = "kebab-case")]
pub enum EngineKind {
    Pentimento,
    Lmdb,
    Libmdbx,
    Surrealmx,
    Canopydb,
    Redb,
    Fjall,
    FjallOptimistic,
    Surrealkv,
    Mace,
    Rocksdb,
}

/// What a commit promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum, Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Mode {
    /// Nothing.
    Memory,
    /// The disk will have it shortly. Only Pentimento runs in this mode.
    Deferred,
    /// The operating system has it.
    Buffered,
    /// The disk has it.
    Sync,
}

/// Which of Pentimento's calls a workload is written with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Style {
    /// `begin` and `commit`, with the reads that lend their bytes.
    Tuned,
    /// `#[transactional]`, and `Table`'s own verbs.
    Declarative,
    /// `Db::transaction`, `get`, and the iterator.
    Everyday,
}

/// Pentimento's isolation level. `Locks` and `Detector` are the two serializable modes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Level {
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Snapshot,
    Locks,
    Detector,
}

/// The transaction that a slice repeats. The README describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum, Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Workload {
    Read,
    ReadZipf,
    Read10,
    Scan100,
    Update,
    Insert,
    InsertUpdate,
    YcsbB,
    YcsbA,
    Transfer,
    TransferHot,
    Tpcc,
    Iter100,
    IterRandom,
    ScanPut,
    CounterPlain,
    Queue,
    Batch1000,
}

/// One database to open and load.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Setup {
    pub engine: EngineKind,
    pub mode: Mode,
    pub data: Data,
    /// What the engine may use for caches and write buffers.
    pub memory_bytes: usize,
    /// Close and reopen the database after loading it.
    pub reopen: bool,
    /// Pentimento only.
    pub level: Level,
    /// Pentimento only: hold this many range locks, between the keys, throughout.
    pub range_locks: u64,
    /// Pentimento only.
    pub style: Style,
}

impl Setup {
    /// Pentimento with its defaults.
    pub fn new(mode: Mode, data: Data) -> Self {
        Self {
            engine: EngineKind::Pentimento,
            mode,
            data,
            memory_bytes: 1 << 30,
            reopen: false,
            level: Level::Locks,
            range_locks: 0,
            style: Style::Tuned,
        }
    }

    /// `memory_bytes` in MiB.
    pub fn memory_mib(&self) -> usize {
        self.memory_bytes >> 20
    }
}

/// A child's first message.
#[derive(Debug, Serialize, Deserialize)]
pub enum Role {
    /// Load, answer [`Loaded`], then serve [`Request`]s.
    Contender(Setup, PathBuf),
    /// Answer `()`, then serve [`StorageStep`]s on Pentimento.
    Storage(Setup, PathBuf),
    /// Run the growth scenario of this name, and answer its figure.
    Growth { name: String, size: u64, dir: PathBuf },
    /// Load, answer [`Loaded`], then answer each [`Turn`] with an [`Outcome`].
    Async(Setup, Helpers, PathBuf),
}

/// The threads that a peer is given in the async suite, besides the one that runs the tasks.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Helpers {
    /// A multi-thread runtime runs its background tasks.
    pub runtime: bool,
    /// A pool of threads does its writes and syncs.
    pub pool: bool,
}

/// One timed run of the async suite.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Turn {
    pub work: Work,
    pub callers: Callers,
    pub length: Duration,
}

/// What each caller repeats in a [`Turn`]. The README describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Work {
    Read,
    Read10,
    Update,
    Transfer,
    TransferByTable,
    TableGet,
    TablePut,
    Scan100,
}

/// Who makes the calls in a [`Turn`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Callers {
    /// This many threads use the blocking calls.
    Threads(usize),
    /// This many tasks, all on one thread, use the async calls.
    Tasks(usize),
}

/// A contender's first answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Loaded {
    pub settings: String,
    /// How much the process grew from before opening until it was loaded and idle.
    pub resident_bytes: u64,
}

/// What the driver asks of a contender.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Answered by an [`Outcome`].
    Run(Slice),
    /// Runs a phase of the life cycle. Answered by its [`PhaseCost`].
    Phase(Phase),
    /// Makes the checks that are too slow to follow every slice. Answered by a [`Summary`].
    Finish,
}

/// One timed run of a workload.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Slice {
    pub workload: Workload,
    pub threads: usize,
    pub length: Duration,
    /// End early after this many commits in all.
    pub max_commits: u64,
    /// Read the clock around every transaction.
    pub record_latency: bool,
    /// Let the engine finish its background work afterwards, and charge the slice for that.
    pub charge_background: bool,
}

/// The phases of the life cycle, in order. The README describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Phase {
    Load,
    SyncedPuts,
    Batches,
    UnsyncedPuts,
    Reads,
    ShortScans,
    Close,
    OpenAndRead,
    DeleteHalf,
    ScanAndDelete,
    Pops,
    SortedLoad,
}

/// What a [`Phase`] cost.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PhaseCost {
    pub elapsed: Duration,
    pub peak_resident_bytes: u64,
}

/// What a slice achieved. Its result has been checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub commits_by_thread: Vec<u64>,
    /// The slice's length, and the processor time of the background work that it left behind.
    pub elapsed: Duration,
    pub latency: Option<Latency>,
}

impl Outcome {
    /// Commits a second.
    pub fn rate(&self) -> f64 {
        self.commits_by_thread.iter().sum::<u64>() as f64 / self.elapsed.as_secs_f64()
    }
}

/// Percentiles of the time from a transaction's first begin until its commit returned.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    pub p50_ns: u64,
    pub p99_ns: u64,
    pub p999_ns: u64,
}

/// A contender's last answer.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub peak_resident_bytes: u64,
    /// Checkpoints since the load, if the engine tells.
    pub checkpoints: Option<u64>,
}

/// One step of the storage suite. A `counter` is what the values written or expected carry.
#[derive(Debug, Serialize, Deserialize)]
pub enum StorageStep {
    Open,
    /// Opens, and gets the first row.
    OpenAndRead {
        counter: u32,
    },
    Close,
    /// Writes the first `keys` rows, `batch_keys` to a transaction, once for each counter.
    Write {
        keys: u64,
        batch_keys: u64,
        counters: RangeInclusive<u32>,
    },
    /// Gets the first `keys` rows, outside the held snapshot.
    Read {
        keys: u64,
        counter: u32,
    },
    /// Scans every row, in the held snapshot if there is one.
    Scan {
        counter: u32,
    },
    HoldSnapshot,
    ReleaseSnapshot,
    /// Waits until background work has ended, and then measures doing nothing for this long.
    Idle(Duration),
}

/// What a [`StorageStep`] cost, and how things stood after it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct StorageFigures {
    pub elapsed: Duration,
    pub cpu: Duration,
    pub peak_resident_bytes: u64,
    pub disk_bytes: u64,
    pub log_bytes: u64,
}

/// In a child: the driver's next message, or `None` once it has hung up.
pub fn receive<T: DeserializeOwned>() -> anyhow::Result<Option<T>> {
    let mut line = String::new();
    if io::stdin().read_line(&mut line)? == 0 {
        return Ok(None);
    }
    Ok(Some(serde_json::from_str(&line)?))
}

/// In a child: answers the driver.
pub fn reply<T: Serialize>(answer: Result<T, String>) -> anyhow::Result<()> {
    send(&mut io::stdout(), &answer)
}

pub(crate) fn send(to: &mut impl Write, message: &impl Serialize) -> anyhow::Result<()> {
    writeln!(to, "{}", serde_json::to_string(message)?)?;
    Ok(to.flush()?)
}
