//! The handle to a database.

use std::fmt;
use std::path::Path;

use pentimento_engine::Retrying;
use pentimento_propagation::TransactionManager;
use pentimento_storage::Storage;

use crate::{LockWait, Result, Stats, Table, Transaction, TxOptions};

/// A database: named tables of ordered keys and values, and transactions that span them.
///
/// Clones are cheap and share the database. It closes when the last `Db` or [`Table`] is dropped,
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
    /// The table of this name, created at once and outside any transaction if it is missing.
    ///
    /// If this thread's current transaction has [dropped](Self::drop_table) the table, this gives a
    /// new, empty one, which takes its place when that commits and is gone if it rolls back.
    #[doc = example!(db)]
    /// db.table("fruit")?.put("apple", "red")?;
    /// assert_eq!(db.table("fruit")?.get("apple")?.unwrap(), "red");
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `TooLarge` for a name over 255 bytes. Creating one fails as a commit can, and with
    /// `ReadOnly` in a read-only database.
    pub fn table(&self, name: &str) -> Result<Table> {
        let replacement = self.in_current(|tx| tx.replacement(name, true))?.flatten();
        let table = replacement.map_or_else(|| self.manager.database.table(name), Ok)?;
        Ok(Table::new(&self.manager, table))
    }

    /// The table of this name, if there is one for this thread's current transaction.
    #[doc = example!(fruit)]
    /// assert!(db.open_table("fruit")?.is_some() && db.open_table("nuts")?.is_none());
    #[doc = example!(end)]
    pub fn open_table(&self, name: &str) -> Result<Option<Table>> {
        let replacement = self.in_current(|tx| tx.replacement(name, false))?;
        let found = replacement.map_or_else(|| self.manager.database.open_table(name), Ok)?;
        Ok(found.map(|table| Table::new(&self.manager, table)))
    }

    /// The tables' names, sorted, without those that this thread's current transaction has dropped.
    #[doc = example!(fruit)]
    /// db.table("berries")?;
    /// assert_eq!(db.table_names()?, ["berries", "fruit"]);
    #[doc = example!(end)]
    pub fn table_names(&self) -> Result<Vec<String>> {
        let dropped = self.in_current(|tx| tx.dropped_names())?;
        let mut names = self.manager.database.table_names()?;
        names.retain(|name| dropped.binary_search(name).is_err());
        Ok(names)
    }

    /// Drops a table with its rows. Returns whether it existed.
    ///
    /// Inside a [scope](Self::scope) the drop joins the transaction, as by
    /// [`Transaction::drop_table`]. With no transaction it is immediate, waits for no lock, and
    /// fails as [`table`](Self::table) does.
    ///
    /// The table's handles give `TableDropped` from then on, even if the name returns, and so does
    /// committing a write to it.
    #[doc = example!(db)]
    /// let old = db.table("users")?;
    /// old.put("ada", "Lovelace")?;
    ///
    /// // Either all of this happens or none, even across a crash.
    /// db.transaction(|_| -> pentimento::Result<()> {
    ///     let rows = old.iter().collect::<Result<Vec<_>, _>>()?;
    ///     db.drop_table("users")?;
    ///     let new = db.table("users")?;
    ///     rows.into_iter().try_for_each(|(first, last)| new.put(last, first))
    /// })?;
    /// assert_eq!(db.table("users")?.get("Lovelace")?.unwrap(), "ada");
    #[doc = example!(end)]
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        match self.manager.current() {
            Some(current) => current.drop_table(name),
            None => self.manager.database.drop_table(name),
        }
    }

    /// Runs `ask` on this thread's current transaction, or gives the default if there is none.
    fn in_current<T: Default>(
        &self,
        ask: impl FnOnce(&pentimento_engine::Transaction) -> Result<T>,
    ) -> Result<T> {
        self.manager.current().map_or_else(|| Ok(T::default()), |current| ask(&current))
    }

    /// Begins a transaction with the database's settings, independent of any scope.
    #[doc = example!(tx)]
    /// tx.delete(&fruit, "apple")?;
    /// drop(tx); // This rolls it back.
    /// assert!(fruit.get("apple")?.is_some());
    #[doc = example!(end)]
    #[inline]
    pub fn begin(&self) -> Result<Transaction> {
        self.begin_with(TxOptions::new())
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
        self.manager.database.backup(dir.as_ref())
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
