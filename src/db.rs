//! The handle to a database.

use std::fmt;
use std::path::Path;

use pentimento_engine::Retrying;
use pentimento_propagation::TransactionManager;
use pentimento_storage::{Progress, Storage};

use crate::{LockWait, Result, Stats, Transaction, TxOptions};

/// A database: named tables of ordered keys and values, and transactions that span them.
///
/// Clones are cheap and share the database. It closes when the last `Db` or other handle is dropped,
/// or on [`close`](Self::close). It stays in the directory that it opened, even if that is moved,
/// and belongs to the process that opened it: in a forked child every call gives `IllegalState`.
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
pub struct Db {
    pub(crate) manager: TransactionManager,
}

impl Db {
    /// Begins a transaction with the database's settings, independent of any scope.
    #[doc = example!(tx)]
    /// tx.delete(&fruit, "apple")?;
    /// drop(tx); // This rolls it back.
    /// assert!(fruit.get("apple")?.is_some());
    #[doc = example!(end)]
    pub fn begin(&self) -> Result<Transaction> {
        // This does not call `begin_with`, so that it is compiled for these options alone.
        self.manager.database.begin(&TxOptions::new(), Retrying::No).map(Transaction)
    }

    /// Begins a transaction, independent of any scope.
    #[doc = example!(fruit)]
    /// let report = db.begin_with(TxOptions::new().read_only())?;
    /// fruit.put("apple", "brown")?;
    /// assert_eq!(report.get(&fruit, "apple")?.unwrap(), "red");
    #[doc = example!(end)]
    pub fn begin_with(&self, options: TxOptions) -> Result<Transaction> {
        self.manager.database.begin(&options, Retrying::No).map(Transaction)
    }

    /// Returns once every commit so far is on disk, whatever its durability. In memory or
    /// read-only it does nothing.
    #[doc = example!(dir)]
    /// let db = Db::builder().durability(Durability::Buffered).open(&dir)?;
    /// db.table("fruit")?.put("apple", "red")?;
    /// assert!(db.flush().is_ok()); // The row now survives a power cut.
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `Io` if the log cannot be synced, which stops writes until the database is reopened.
    pub fn flush(&self) -> Result<()> {
        self.manager.database.with_storage(Storage::flush)
    }

    /// Moves every commit so far from the log to the data files. This also happens by itself, in
    /// the background. In memory or read-only it does nothing.
    #[doc = example!(dir)]
    /// let db = Db::open(&dir)?;
    /// db.table("fruit")?.put("apple", "red")?;
    /// db.checkpoint()?;
    /// assert_eq!(db.stats().data_files(), 1);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `Io` or `Corruption`, naming the file. The commits then stay in the log.
    pub fn checkpoint(&self) -> Result<()> {
        self.manager.database.with_storage(Storage::checkpoint)
    }

    /// Gives back the disk space of every deleted and overwritten row that no open snapshot sees.
    ///
    /// It checkpoints, and rewrites all data files as one, with the present
    /// [compression](crate::DbBuilder::compression). That needs free space for the live data, and
    /// transactions go on meanwhile. Space also comes back by itself, once much of it is wasted. In
    /// memory this does nothing.
    #[doc = example!(dir)]
    /// let db = Db::open(&dir)?;
    /// let drafts = db.table("drafts")?;
    /// drafts.put("letter", "Dear Ada")?;
    /// db.checkpoint()?;
    /// drafts.delete("letter")?;
    /// db.compact()?;
    /// assert_eq!(db.stats().data_bytes(), 0);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `ReadOnly` in a read-only database. `Io` or `Corruption`, naming the file, and nothing is
    /// lost. On a disk that is nearly full it frees what it can, and fails only if that is nothing.
    pub fn compact(&self) -> Result<()> {
        self.manager.database.compact()
    }

    /// Copies the database into `dir` while it stays in use. The copy holds every commit that
    /// returned before this call, and opens as a `Db`.
    #[doc = example!(dir)]
    /// # let copy = tempfile::tempdir().unwrap();
    /// let db = Db::open(&dir)?;
    /// db.table("fruit")?;
    /// db.backup(&copy)?;
    /// assert_eq!(Db::open(&copy)?.table_names()?, ["fruit"]);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `InvalidArgument` if `dir` is not empty, or the database is in memory. `Io` or `Corruption`
    /// if a file cannot be copied, and the copy then never opens.
    pub fn backup(&self, dir: impl AsRef<Path>) -> Result<()> {
        self.manager.database.backup(dir.as_ref(), &Progress::default())
    }

    /// The database's counts and sizes.
    #[doc = example!(fruit)]
    /// assert_eq!(db.stats().records(), 2);
    #[doc = example!(end)]
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.manager.database.stats()
    }

    /// Every transaction that waits for a lock, at one moment.
    #[doc = example!(tx)]
    /// tx.put(&fruit, "apple", "brown")?;
    /// let writer = std::thread::spawn(move || fruit.put("apple", "yellow"));
    /// # while db.lock_waits().is_empty() { std::thread::yield_now() }
    /// assert_eq!(db.lock_waits().len(), 1); // The writer waits for `tx`.
    /// # drop(tx); writer.join().unwrap()?;
    #[doc = example!(end)]
    #[must_use]
    pub fn lock_waits(&self) -> Vec<LockWait> {
        self.manager.database.lock_waits()
    }

    /// Closes the database for every handle, puts every commit on disk, and frees the directory.
    ///
    /// Open transactions cannot commit, and lock waiters and later calls get `Closed`. Dropping the
    /// last handle does the same, but cannot report an error. If much of the data files is obsolete,
    /// closing first compacts them, so that a program which runs only briefly still frees its disk.
    #[doc = example!(fruit)]
    /// db.close()?;
    /// assert_eq!(fruit.get("apple").unwrap_err().kind(), ErrorKind::Closed);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `Io` if the log has failed, or the last checkpoint does for any reason but a lack of space
    /// or descriptors. The directory is freed all the same.
    pub fn close(self) -> Result<()> {
        self.manager.database.close()
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tables = self.table_names().unwrap_or_default();
        f.debug_struct("Db").field("tables", &tables).finish_non_exhaustive()
    }
}
