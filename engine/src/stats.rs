//! What a database shows of its inner state.

use std::fmt;
use std::sync::atomic::Ordering;
use std::time::Duration;

use pentimento_base::{Error, ErrorKind};
use pentimento_storage::Storage;

use crate::engine::{ABORT_KINDS, Engine};
use crate::memory::{Counter, heap};
use crate::slots::Slot;
use crate::{fork, maintenance};

/// Defines [`Stats`] from one list: each number's name, its documentation, and where it comes from.
macro_rules! stats {
    (|$engine:ident, $disk:ident| $($(#[$doc:meta])* $name:ident = $source:expr,)*) => {
        /// A database's counts since it was opened, and its present sizes. They are read one by
        /// one while it runs, so they need not add up exactly. `Display` prints them as a table.
        ///
        /// ```
        /// let db = pentimento::Db::in_memory();
        /// db.table("fruit")?.put("apple", "red")?;
        /// assert_eq!((db.stats().commits(), db.stats().records()), (1, 1));
        /// assert!(db.stats().background_error().is_none());
        ///
        /// let _forgotten = db.begin_with(pentimento::TxOptions::new().read_only())?;
        /// assert!(db.stats().oldest_snapshot_age().is_some());
        /// # Ok::<(), pentimento::Error>(())
        /// ```
        #[derive(Clone, Debug)]
        pub struct Stats {
            $($name: u64,)*
            oldest_snapshot_age: Option<Duration>,
            background_error: Option<Error>,
        }

        impl Stats {
            $($(#[$doc])* pub fn $name(&self) -> u64 { self.$name })*

            pub(crate) fn of($engine: &Engine) -> Self {
                let $disk = $engine.storage.as_ref().map(Storage::stats).unwrap_or_default();
                Self {
                    $($name: $source,)*
                    oldest_snapshot_age: $engine.snapshots.oldest_age(),
                    background_error: $disk.background_error,
                }
            }

            /// What a forked child is told.
            pub(crate) fn none() -> Self {
                Self { $($name: 0,)* oldest_snapshot_age: None, background_error: Some(fork::in_child()) }
            }

            fn numbers(&self) -> impl Iterator<Item = (&'static str, u64)> {
                [$((stringify!($name), self.$name)),*].into_iter()
            }
        }
    };
}

stats! { |engine, disk|
    /// Transactions committed, whether or not they wrote.
    commits = sum(engine, |slot| &slot.commits),
    /// Transactions ended by [`ErrorKind::WriteConflict`].
    write_conflicts = aborts(engine, ErrorKind::WriteConflict),
    /// Transactions ended by [`ErrorKind::SerializationFailure`].
    serialization_failures = aborts(engine, ErrorKind::SerializationFailure),
    /// Transactions ended by [`ErrorKind::Deadlock`].
    deadlocks = aborts(engine, ErrorKind::Deadlock),
    /// Transactions ended by [`ErrorKind::TimedOut`].
    timed_out = aborts(engine, ErrorKind::TimedOut),
    /// Lock requests that had to queue.
    lock_waits = engine.locks.wait_count(),
    /// Keys in memory, deleted and merely locked ones included.
    records = sum(engine, |slot| &slot.state.usage().records),
    /// Versions in memory.
    versions = sum(engine, |slot| &slot.state.usage().versions),
    /// Memory taken by records, versions, indexes and the block cache, and the free memory that the
    /// heap holds among them.
    memory_bytes = with_waste(sum(engine, |slot| &slot.state.usage().bytes)) + disk.memory_bytes,
    /// Memory taken by the conflict detector's history.
    detector_bytes = engine.detector.as_ref().map_or(0, |detector| detector.bytes() as u64),
    /// The size of the log, without the space that its files have set aside.
    log_bytes = disk.log_bytes,
    /// The size of the old log that the writer keeps for the change stream.
    retained_bytes = disk.retained_bytes,
    /// The size of the data files.
    data_bytes = disk.data_bytes,
    /// How many data files there are.
    data_files = disk.data_files,
    /// Checkpoints written.
    checkpoints = disk.checkpoints,
    /// Compactions finished.
    compactions = disk.compactions,
    /// How much of the data files compactions have read. It grows while one runs.
    compacted_bytes = disk.compacted_bytes,
    /// Times that a writer was slowed to let the disk catch up.
    write_stalls = disk.write_stalls,
    /// Look-ups in the block cache that found their block.
    cache_hits = disk.cache_hits,
    /// Look-ups in the block cache that missed. Long scans and compactions go round the cache.
    cache_misses = disk.cache_misses,
}

fn sum(engine: &Engine, share: fn(&Slot) -> &Counter) -> u64 {
    engine.slots().sum(|slot| share(slot).get()) as u64
}

fn with_waste(record_bytes: u64) -> u64 {
    record_bytes + maintenance::wasted_bytes(record_bytes as usize, &heap::usage()) as u64
}

fn aborts(engine: &Engine, kind: ErrorKind) -> u64 {
    let count = ABORT_KINDS.iter().zip(&*engine.aborts).find(|(of, _)| **of == kind);
    count.map_or(0, |(_, count)| count.load(Ordering::Relaxed))
}

impl Stats {
    /// How long the oldest open snapshot has been held. A large age points to a forgotten
    /// transaction or scan.
    pub fn oldest_snapshot_age(&self) -> Option<Duration> {
        self.oldest_snapshot_age
    }

    /// Why the log, a checkpoint or a compaction is failing, if one is.
    pub fn background_error(&self) -> Option<&Error> {
        self.background_error.as_ref()
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, number) in self.numbers() {
            match name.strip_suffix("_bytes") {
                Some(name) => writeln!(f, "{name:<24}{}", Size(number))?,
                None => writeln!(f, "{:<24}{number}", name.replace('_', " "))?,
            }
        }
        match self.oldest_snapshot_age {
            Some(age) => write!(f, "{:<24}{:.2} s", "oldest snapshot", age.as_secs_f64())?,
            None => write!(f, "{:<24}none", "oldest snapshot")?,
        }
        let Some(error) = &self.background_error else { return Ok(()) };
        write!(f, "\n{:<24}{error:#}", "background error")
    }
}

struct Size(u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("TiB", 1 << 40), ("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
        match units.into_iter().find(|&(_, size)| self.0 >= size) {
            Some((unit, size)) => write!(f, "{:.1} {unit}", self.0 as f64 / size as f64),
            None => write!(f, "{} B", self.0),
        }
    }
}
