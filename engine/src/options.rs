//! The settings of a database and of a transaction.

use std::sync::Arc;
use std::time::Duration;

use pentimento_base::{Age, Durability};
use pentimento_isolation::{Isolation, SerializableMode};
use pentimento_storage::Compression;
use pentimento_wal::fs::{FileSystem, OsFileSystem};

/// The longest value.
pub const MAX_VALUE_BYTES: usize = 256 << 20;
/// The most that a transaction holds in a replicated group, where its commit is one message.
pub const MAX_REPLICATED_BYTES: usize = 16 << 20;
/// The longest table name.
pub const MAX_TABLE_NAME_BYTES: usize = 255;

/// The settings of one transaction. Whatever is not set follows the database.
///
/// ```
/// use std::time::Duration;
///
/// use pentimento::{Db, Durability, ErrorKind, Isolation, TxOptions};
///
/// let db = Db::in_memory();
/// let report = db.begin_with(TxOptions::new().isolation(Isolation::Snapshot).read_only())?;
/// let refused = report.put(&db.table("sales")?, "ink", "2").unwrap_err();
/// assert_eq!(refused.kind(), ErrorKind::ReadOnly);
///
/// let hurried = TxOptions::new()
///     .timeout(Duration::from_secs(60))
///     .lock_timeout(Duration::ZERO)
///     .durability(Durability::Buffered);
/// let (sales, holder) = (db.table("sales")?, db.begin()?);
/// holder.put(&sales, "ink", "3")?;
/// let blocked = db.begin_with(hurried)?.put(&sales, "ink", "4").unwrap_err();
/// assert_eq!(blocked.kind(), ErrorKind::LockTimeout);
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct TxOptions {
    pub(crate) isolation: Option<Isolation>,
    pub(crate) read_only: bool,
    pub(crate) timeout: Option<Duration>,
    pub(crate) lock_timeout: Option<Duration>,
    pub(crate) durability: Option<Durability>,
}

impl TxOptions {
    /// A read-write transaction with the database's settings and no deadline.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the isolation level.
    #[inline]
    pub fn isolation(self, level: Isolation) -> Self {
        Self { isolation: Some(level), ..self }
    }

    /// Refuses writes and locking calls. At `RepeatableRead` and above the transaction then reads a
    /// snapshot, takes no locks and blocks nobody.
    #[inline]
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// Sets a deadline this long after `begin`. It is checked at each call and at commit, and cuts
    /// a lock wait short.
    #[inline]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Sets how long one call may wait for locks. Zero means "do not wait".
    #[inline]
    pub fn lock_timeout(self, timeout: Duration) -> Self {
        Self { lock_timeout: Some(timeout), ..self }
    }

    /// Sets what the commit survives.
    #[inline]
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability: Some(durability), ..self }
    }
}

/// Whether a transaction is run again if a conflict ends it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Retrying {
    /// It is not, as far as the engine knows.
    #[default]
    No,
    /// It will be.
    FirstAttempt,
    /// This is a retry. It keeps its first attempt's age, so that it cannot lose every deadlock.
    Again(Age),
}

/// The level that `options` name, if any, and whether they are read-only. A free function, so that
/// reading them back is no part of the public API.
#[inline]
pub fn declared(options: &TxOptions) -> (Option<Isolation>, bool) {
    (options.isolation, options.read_only)
}

/// The settings of a database. `DbBuilder` documents each one.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct DbOptions {
    pub durability: Durability,
    pub maps_log: bool,
    pub compression: Option<Compression>,
    pub default_isolation: Isolation,
    pub serializable: SerializableMode,
    pub lock_timeout: Duration,
    pub memory_budget: usize,
    pub max_transaction_bytes: usize,
    pub read_only: bool,
    pub live_reader: bool,
    /// Whether it is a member of a replicated group.
    pub is_member: bool,
    pub retained_bytes: Option<u64>,
    pub file_system: Arc<dyn FileSystem>,
    pub background_threads: bool,
    /// A run of this many dead rows is worth recording, and a scan's step goes no further into one.
    pub long_run_rows: usize,
    /// A commit that writes this much goes to the log straight from its rows.
    pub streamed_commit_bytes: usize,
}

impl Default for DbOptions {
    fn default() -> Self {
        Self {
            durability: Durability::Sync,
            maps_log: true,
            compression: None,
            default_isolation: Isolation::Serializable,
            serializable: SerializableMode::Locks,
            lock_timeout: Duration::from_secs(10),
            memory_budget: 1 << 30,
            max_transaction_bytes: 1 << 30,
            read_only: false,
            live_reader: false,
            is_member: false,
            retained_bytes: None,
            file_system: Arc::new(OsFileSystem),
            background_threads: !cfg!(loom),
            long_run_rows: 32,
            streamed_commit_bytes: 1 << 20,
        }
    }
}
