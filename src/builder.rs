//! Opening a database, and its settings.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use pentimento_engine::{Database, DbOptions};
use pentimento_propagation::{ScopeRules, TransactionManager};

use crate::{Compression, Db, Durability, Isolation, Result, SerializableMode};

impl Db {
    /// Opens the database in `dir` with the default settings, creating it if it is missing.
    #[doc = example!(dir)]
    /// Db::open(&dir)?.table("fruit")?.put("apple", "red")?;
    /// assert_eq!(Db::open(&dir)?.table("fruit")?.get("apple")?.unwrap(), "red");
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `AlreadyOpen` if another handle or process has it, `InvalidArgument` if `dir` is a file or
    /// holds something else, and `Corruption` or `UnsupportedFormat` if it cannot be read. In each
    /// case no file is changed. `Io` if the system refuses a call.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open(dir)
    }

    /// Makes an empty database with no files and the default settings.
    #[doc = example!()]
    /// assert!(Db::in_memory().table_names()?.is_empty());
    #[doc = example!(end)]
    #[must_use]
    pub fn in_memory() -> Self {
        Self::builder().in_memory()
    }

    /// Starts from the default settings.
    #[doc = example!()]
    /// let db = Db::builder().max_transaction_bytes(100).in_memory();
    /// let refused = db.table("blobs")?.put("big", [0; 200]);
    /// assert_eq!(refused.unwrap_err().kind(), ErrorKind::TooLarge);
    #[doc = example!(end)]
    pub fn builder() -> DbBuilder {
        DbBuilder::default()
    }
}

/// The settings of a database. The compression and the retention are stored, and each opening chooses
/// the rest.
#[doc = example!(dir)]
/// let db = Db::builder()
///     .durability(Durability::Buffered)
///     .default_isolation(Isolation::Snapshot)
///     .serializable(SerializableMode::Detector)
///     .lock_timeout(std::time::Duration::from_secs(1))
///     .memory_budget(256 << 20)
///     .validate_existing(true)
///     .open(&dir)?;
/// assert!(db.table_names()?.is_empty());
#[doc = example!(end)]
#[derive(Clone, Default)]
#[must_use]
pub struct DbBuilder {
    pub(crate) options: DbOptions,
    rules: ScopeRules,
}

impl DbBuilder {
    /// What a commit survives, unless its transaction says otherwise. The default is
    /// [`Durability::Sync`].
    pub fn durability(mut self, durability: Durability) -> Self {
        self.options.durability = durability;
        self
    }

    /// Whether [`Durability::Buffered`] commits may be copied into a mapping of the log, which
    /// spares each a system call. The default is true. It matters only on Linux.
    ///
    /// The first such mapping installs a handler for `SIGBUS`, so that a failing disk gives an
    /// error and does not kill the process. It passes every other `SIGBUS` to the handler that it
    /// found, and stays until the process ends. Pass false to leave signals alone.
    ///
    #[doc = example!(dir)]
    /// use pentimento::Durability;
    ///
    /// let db = Db::builder().durability(Durability::Buffered).map_log(false).open(&dir)?;
    /// db.table("visits")?.put("home", "1")?;
    #[doc = example!(end)]
    pub fn map_log(mut self, may_map: bool) -> Self {
        self.options.maps_log = may_map;
        self
    }

    /// How new data files are compressed. A new database has [`Compression::None`].
    ///
    /// The database keeps this setting until an opening chooses another. It reads files of either
    /// kind, and [`Db::compact`] rewrites those that exist.
    #[doc = example!(dir)]
    /// let db = Db::builder().compression(Compression::Lz4).open(&dir)?;
    /// db.table("notes")?.put("chorus", "la ".repeat(10_000))?;
    /// db.compact()?;
    /// assert!(db.stats().data_bytes() < 10_000);
    #[doc = example!(end)]
    pub fn compression(mut self, compression: Compression) -> Self {
        self.options.compression = Some(compression);
        self
    }

    /// The level of transactions that name none. The default is [`Isolation::Serializable`].
    pub fn default_isolation(mut self, level: Isolation) -> Self {
        self.options.default_isolation = level;
        self
    }

    /// How serializable transactions are kept apart. The default is [`SerializableMode::Locks`].
    pub fn serializable(mut self, mode: SerializableMode) -> Self {
        self.options.serializable = mode;
        self
    }

    /// How long one call may wait for locks. The default is 10 seconds; zero means "do not wait".
    pub fn lock_timeout(mut self, timeout: Duration) -> Self {
        self.options.lock_timeout = timeout;
        self
    }

    /// A cap on the memory for rows, caches and checkpoints. The default is 1 GiB.
    ///
    /// Nothing is reserved. The database keeps its part of the process's resident memory within
    /// 1.25 times this plus 48 MiB. That covers neither open transactions nor an
    /// [`in_memory`](Self::in_memory) database, which has nowhere to evict to.
    pub fn memory_budget(mut self, bytes: usize) -> Self {
        self.options.memory_budget = bytes;
        self
    }

    /// A cap on one transaction's writes and locks. The default is 1 GiB.
    ///
    /// Each locked key and each written value counts its length plus 16 bytes.
    #[doc = example!()]
    /// let notes = Db::builder().max_transaction_bytes(1000).in_memory().table("notes")?;
    /// assert_eq!(notes.put("long", [0; 2000]).unwrap_err().kind(), ErrorKind::TooLarge);
    #[doc = example!(end)]
    pub fn max_transaction_bytes(mut self, bytes: usize) -> Self {
        self.options.max_transaction_bytes = bytes;
        self
    }

    /// Whether a scope is refused when it would join a transaction of another level, or wants to
    /// write in a read-only one. The default is false, as in Spring.
    pub fn validate_existing(mut self, validate: bool) -> Self {
        self.rules.validate_existing = validate;
        self
    }

    /// Whether a write through a [`Table`](crate::Table) is refused with `IllegalState` when its
    /// thread has no scope open on the database. The default is false: it commits by itself.
    ///
    /// This catches work that was meant for a transaction and was handed to another thread, or a
    /// `#[transactional]` that was left off. Reads are not affected. A scope that runs with no
    /// transaction, such as [`NotSupported`](crate::Propagation::NotSupported), counts as open.
    #[doc = example!()]
    /// let db = Db::builder().require_scope(true).in_memory();
    /// let orders = db.table("orders")?;
    /// assert_eq!(orders.put("1", "ink").unwrap_err().kind(), ErrorKind::IllegalState);
    /// db.transaction(|_| orders.put("1", "ink"))?;
    #[doc = example!(end)]
    pub fn require_scope(mut self, require: bool) -> Self {
        self.rules.require_scope = require;
        self
    }

    /// Creates, repairs and writes nothing, and makes every transaction read-only. Any number of
    /// read-only openers can share a directory, but not with a writer.
    #[doc = example!(dir)]
    /// Db::open(&dir)?.table("fruit")?.put("apple", "red")?;
    /// let fruit = Db::builder().read_only().open(&dir)?.table("fruit")?;
    /// assert_eq!(fruit.put("lime", "green").unwrap_err().kind(), ErrorKind::ReadOnly);
    #[doc = example!(end)]
    pub fn read_only(mut self) -> Self {
        self.options.read_only = true;
        self
    }

    /// How much of the log to keep once it has been checkpointed, for [`Db::changes_after`] and
    /// [`Db::backup_incremental`]. A new database has 0, which keeps nothing and costs nothing.
    ///
    /// The database keeps this setting until an opening chooses another, and a lower one erases what
    /// is over it. The oldest commits go first, whoever has yet to read them. A commit takes its
    /// keys and values and about 45 bytes. A cap below 128 MiB makes checkpoints more frequent.
    #[doc = example!(dir)]
    /// let db = Db::builder().retain_changes(1 << 30).open(&dir)?;
    /// let start = db.position();
    /// db.table("fruit")?;
    /// db.close()?;
    /// assert!(Db::open(&dir)?.changes_after(start).is_ok());
    #[doc = example!(end)]
    pub fn retain_changes(mut self, bytes: u64) -> Self {
        self.options.retained_bytes = Some(bytes);
        self
    }

    /// As [`read_only`](Self::read_only), but takes no lock, so that it can be open beside a writer in
    /// any process. It sees the database as it was when opened, until [`Db::refresh`].
    ///
    /// It never holds the writer up, and needs no retention. It reads rows from the files through the
    /// block cache, and holds in memory the commits since the writer's last checkpoint.
    #[doc = example!(dir)]
    /// let writer = Db::open(&dir)?;
    /// writer.table("fruit")?.put("apple", "red")?;
    /// let reader = Db::builder().live_reader().open(&dir)?;
    /// assert_eq!(reader.table("fruit")?.get("apple")?.unwrap(), "red");
    #[doc = example!(end)]
    pub fn live_reader(mut self) -> Self {
        self.options.live_reader = true;
        self.read_only()
    }

    /// Opens the database in `dir`, with the errors of [`Db::open`].
    #[doc = example!(dir)]
    /// # Db::open(&dir)?.close()?;
    /// let reader = Db::builder().read_only().open(&dir)?;
    /// assert_eq!(reader.table("new").unwrap_err().kind(), ErrorKind::ReadOnly);
    #[doc = example!(end)]
    pub fn open(self, dir: impl AsRef<Path>) -> Result<Db> {
        let database = Database::open(dir.as_ref(), self.options)?;
        Ok(Db { manager: TransactionManager::new(database, self.rules) })
    }

    /// Makes an empty database with no files.
    #[doc = example!()]
    /// let db = Db::builder().default_isolation(Isolation::Snapshot).in_memory();
    /// assert!(db.table_names()?.is_empty());
    #[doc = example!(end)]
    #[must_use]
    pub fn in_memory(self) -> Db {
        Db { manager: TransactionManager::new(Database::in_memory(self.options), self.rules) }
    }
}

impl fmt::Debug for DbBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let options = &self.options;
        f.debug_struct("DbBuilder")
            .field("durability", &options.durability)
            .field("compression", &options.compression)
            .field("default_isolation", &options.default_isolation)
            .field("serializable", &options.serializable)
            .field("lock_timeout", &options.lock_timeout)
            .field("memory_budget", &options.memory_budget)
            .field("max_transaction_bytes", &options.max_transaction_bytes)
            .field("read_only", &options.read_only)
            .field("live_reader", &options.live_reader)
            .field("map_log", &options.maps_log)
            .field("retain_changes", &options.retained_bytes)
            .field("validate_existing", &self.rules.validate_existing)
            .field("require_scope", &self.rules.require_scope)
            .finish()
    }
}
