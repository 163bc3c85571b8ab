//! The handle to a database.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use pentimento_engine::Database;

use crate::scope_bridge::ScopeSettings;
use crate::{DbBuilder, LockWait, Result, Stats, Table, Transaction, TxOptions};

/// A database: named tables of ordered keys and values, and transactions that span them.
///
/// Clones are cheap and share the database. It closes when the last `Db` or [`Table`] is dropped,
/// or on [`close`](Self::close).
///
/// ```
/// # let dir = tempfile::tempdir().unwrap();
/// let db = pentimento::Db::open(dir.path())?;
/// let fruit = db.table("fruit")?;
///
/// let tx = db.begin()?;
/// tx.put(&fruit, "apple", "red")?;
/// tx.commit()?;
///
/// assert_eq!(db.begin()?.get(&fruit, "apple")?.unwrap(), "red");
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone)]
pub struct Db(pub(crate) Arc<Opened>);

pub(crate) struct Opened {
    pub engine: Database,
    pub scopes: ScopeSettings,
}

impl Db {
    pub(crate) fn new(engine: Database, scopes: ScopeSettings) -> Self {
        Self(Arc::new(Opened { engine, scopes }))
    }

    /// Opens the database in `dir` with the default settings, creating it if it is missing.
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
    #[must_use]
    pub fn in_memory() -> Self {
        Self::builder().in_memory()
    }

    /// Starts from the default settings.
    pub fn builder() -> DbBuilder {
        DbBuilder::default()
    }

    /// The table of this name, created at once and outside any transaction if it is missing.
    ///
    /// # Errors
    ///
    /// `TooLarge` for a name over 255 bytes. Creating one fails as a commit can, and with `ReadOnly`
    /// in a read-only database.
    pub fn table(&self, name: &str) -> Result<Table> {
        Ok(Table::new(self, self.0.engine.table(name)?))
    }

    /// The table of this name, if there is one.
    pub fn open_table(&self, name: &str) -> Result<Option<Table>> {
        Ok(self.0.engine.open_table(name)?.map(|table| Table::new(self, table)))
    }

    /// The names of the tables, sorted.
    pub fn table_names(&self) -> Result<Vec<String>> {
        self.0.engine.table_names()
    }

    /// Drops a table with its rows, at once and outside any transaction. Returns whether it existed.
    ///
    /// Its handles give `TableDropped` from then on, even if the name returns, and so does
    /// committing a write to it. It fails as [`table`](Self::table) does.
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.0.engine.drop_table(name)
    }

    /// Begins a transaction with the database's settings, independent of any scope.
    #[inline]
    pub fn begin(&self) -> Result<Transaction> {
        self.begin_with(TxOptions::new())
    }

    /// Begins a transaction, independent of any scope.
    pub fn begin_with(&self, options: TxOptions) -> Result<Transaction> {
        self.0.engine.begin(&options, None).map(Transaction)
    }

    /// Returns once every commit so far is on disk, `Buffered` ones included. In memory or read-only
    /// it does nothing.
    ///
    /// # Errors
    ///
    /// `Io` if the log cannot be synced, which stops writes until the database is reopened.
    pub fn flush(&self) -> Result<()> {
        self.0.engine.flush()
    }

    /// Moves every commit so far from the log to the data files. This also happens by itself, in the
    /// background. In memory or read-only it does nothing.
    ///
    /// # Errors
    ///
    /// `Io` or `Corruption`, naming the file. The commits then stay in the log.
    pub fn checkpoint(&self) -> Result<()> {
        self.0.engine.checkpoint()
    }

    /// Copies the database into `dir` while it stays in use. The copy holds every commit that
    /// returned before this call, and opens as a `Db`.
    ///
    /// # Errors
    ///
    /// `InvalidArgument` if `dir` is not empty, or the database is in memory. `Io` or `Corruption` if
    /// a file cannot be copied, and the copy then never opens.
    pub fn backup(&self, dir: impl AsRef<Path>) -> Result<()> {
        self.0.engine.backup(dir.as_ref())
    }

    /// The database's counts and sizes.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.0.engine.stats()
    }

    /// Every transaction that waits for a lock, at one moment.
    #[must_use]
    pub fn lock_waits(&self) -> Vec<LockWait> {
        self.0.engine.lock_waits()
    }

    /// Closes the database for every handle, puts every commit on disk, and frees the directory.
    ///
    /// Open transactions cannot commit, and lock waiters and later calls get `Closed`. Dropping the
    /// last handle does the same, but cannot report an error.
    ///
    /// # Errors
    ///
    /// `Io` if the log has failed or the last checkpoint does. The directory is freed all the same.
    pub fn close(self) -> Result<()> {
        self.0.engine.close()
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tables = self.table_names().unwrap_or_default();
        f.debug_struct("Db").field("tables", &tables).finish_non_exhaustive()
    }
}
