//! The async handle to a database.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use pentimento_base::pool::Pool;
use pentimento_engine::{Database, Retrying};
use pentimento_storage::{Progress, Storage};

use super::background::Background;
use super::transaction::AsyncTransaction;
use crate::{Db, DbBuilder, LockWait, Result, Stats, TxOptions};

/// A [`Db`] for async code, on any runtime or none. No call blocks its thread.
///
/// A call that has no need to wait is ready at its first poll. One that must wait for a lock, a sync
/// or a read of the disk lets other tasks run. Every future is `Send`, if what it is given is.
///
/// Clones are cheap, and share the database and its locks with its blocking handles. If an async
/// handle is the last to be dropped, the database closes in the background, and opening it again in
/// this process waits for that. A process that exits does not, so await [`close`](Self::close) first.
///
/// # Scopes
///
/// A scope belongs to its future, on whichever thread that is polled. A spawned task starts with none.
/// Futures that are joined inside one scope share its transaction, a call at a time. While one of
/// them has a [`Nested`](crate::Propagation::Nested) scope open, the others' calls give `IllegalState`.
///
/// # Cancellation
///
/// Any future may be dropped at any `await`.
///
/// - A call leaves its queue and changes no data, like one that fails with `LockTimeout`.
/// - A scope rolls back or, if it had joined a transaction, marks that rollback-only.
/// - A commit rolls back if it has no place in the log yet, and otherwise completes by itself. That
///   includes the commit of a scope, and of a table's verb outside one.
#[doc = example!(async_dir)]
/// let db = Db::builder().open_async(&dir).await?;
/// let colours = db.table("colours").await?;
///
/// db.transaction(|_| async {
///     colours.put("sky", "blue").await?;
///     colours.put("grass", "green").await
/// })
/// .await?;
///
/// assert_eq!(colours.get("sky").await?.unwrap(), "blue");
#[doc = example!(async_end)]
#[derive(Clone)]
pub struct AsyncDb {
    db: Db,
    pub(super) background: Background,
}

impl Db {
    /// An async handle to the same database.
    #[doc = example!(async_none)]
    /// let db = Db::in_memory();
    /// db.to_async().table("fruit").await?;
    /// assert_eq!(db.table_names()?, ["fruit"]);
    #[doc = example!(async_end)]
    #[must_use]
    pub fn to_async(&self) -> AsyncDb {
        AsyncDb { db: self.clone(), background: Background::new(&self.manager.database) }
    }
}

impl DbBuilder {
    /// As [`open`](Self::open), on another thread.
    #[doc = example!(async_dir)]
    /// let db = Db::builder().durability(Durability::Buffered).open_async(&dir).await?;
    /// assert!(db.table_names().await?.is_empty());
    #[doc = example!(async_end)]
    pub async fn open_async(self, dir: impl AsRef<Path>) -> Result<AsyncDb> {
        let (dir, opener) = (dir.as_ref().to_owned(), Pool::new("pentimento-open", 1, None));
        opener.submit(move || self.open(dir).map(|db| db.to_async()))?.await
    }
}

impl AsyncDb {
    /// The blocking handle. Inside an async scope its calls join that scope, and block the thread if
    /// they have to wait.
    #[doc = example!(async_fruit)]
    /// assert_eq!(db.blocking().table_names()?, ["fruit"]);
    #[doc = example!(async_end)]
    #[inline]
    #[must_use]
    pub fn blocking(&self) -> &Db {
        &self.db
    }

    /// As [`Db::begin`].
    #[doc = example!(async_tx)]
    /// tx.delete(&fruit, "apple").await?;
    /// drop(tx); // This rolls it back.
    /// assert!(fruit.contains_key("apple").await?);
    #[doc = example!(async_end)]
    #[inline]
    pub async fn begin(&self) -> Result<AsyncTransaction> {
        self.begin_now()
    }

    /// This does not call `begin_with_now`, so that it is compiled for these options alone.
    fn begin_now(&self) -> Result<AsyncTransaction> {
        let database = &self.db.manager.database;
        database.begin_for_task(&TxOptions::new(), Retrying::No).map(AsyncTransaction::own)
    }

    /// As [`Db::begin_with`].
    #[doc = example!(async_fruit)]
    /// let report = db.begin_with(TxOptions::new().read_only()).await?;
    /// fruit.put("apple", "brown").await?;
    /// assert_eq!(report.get(&fruit, "apple").await?.unwrap(), "red");
    #[doc = example!(async_end)]
    #[inline]
    pub async fn begin_with(&self, options: TxOptions) -> Result<AsyncTransaction> {
        self.begin_with_now(&options)
    }

    fn begin_with_now(&self, options: &TxOptions) -> Result<AsyncTransaction> {
        self.db.manager.database.begin_for_task(options, Retrying::No).map(AsyncTransaction::own)
    }

    /// As [`Db::flush`].
    #[doc = example!(async_dir)]
    /// let db = Db::builder().durability(Durability::Buffered).open_async(&dir).await?;
    /// db.table("fruit").await?.put("apple", "red").await?;
    /// assert!(db.flush().await.is_ok()); // The row now survives a power cut.
    #[doc = example!(async_end)]
    pub async fn flush(&self) -> Result<()> {
        self.background.run(|database| database.with_storage(Storage::flush)).await
    }

    /// As [`Db::checkpoint`]. Once it has begun, dropping its future does not stop it.
    #[doc = example!(async_dir)]
    /// let db = Db::builder().open_async(&dir).await?;
    /// db.table("fruit").await?.put("apple", "red").await?;
    /// db.checkpoint().await?;
    /// assert_eq!(db.stats().data_files(), 1);
    #[doc = example!(async_end)]
    pub async fn checkpoint(&self) -> Result<()> {
        self.background.run(|database| database.with_storage(Storage::checkpoint)).await
    }

    /// As [`Db::compact`]. Once it has begun, dropping its future does not stop it.
    #[doc = example!(async_dir)]
    /// let db = Db::builder().open_async(&dir).await?;
    /// db.compact().await?;
    /// assert_eq!(db.stats().data_bytes(), 0);
    #[doc = example!(async_end)]
    pub async fn compact(&self) -> Result<()> {
        self.background.run(Database::compact).await
    }

    /// As [`Db::backup`]. Once it has begun, dropping its future does not stop it.
    #[doc = example!(async_dir)]
    /// # let copy = tempfile::tempdir().unwrap();
    /// let db = Db::builder().open_async(&dir).await?;
    /// db.table("fruit").await?;
    /// db.backup(&copy).await?;
    /// assert_eq!(Db::open(&copy)?.table_names()?, ["fruit"]);
    #[doc = example!(async_end)]
    pub async fn backup(&self, dir: impl AsRef<Path>) -> Result<()> {
        let dir = dir.as_ref().to_owned();
        self.background.run(move |database| database.backup(&dir, &Progress::default())).await
    }

    /// As [`Db::stats`].
    #[doc = example!(async_fruit)]
    /// assert_eq!(db.stats().records(), 2);
    #[doc = example!(async_end)]
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.db.stats()
    }

    /// As [`Db::lock_waits`].
    #[doc = example!(async_db)]
    /// assert!(db.lock_waits().is_empty());
    #[doc = example!(async_end)]
    #[must_use]
    pub fn lock_waits(&self) -> Vec<LockWait> {
        self.db.lock_waits()
    }

    /// As [`Db::close`]. Once it has been polled, dropping its future does not stop it.
    #[doc = example!(async_fruit)]
    /// db.close().await?;
    /// assert_eq!(fruit.get("apple").await.unwrap_err().kind(), ErrorKind::Closed);
    #[doc = example!(async_end)]
    pub async fn close(self) -> Result<()> {
        let database = Arc::clone(self.background.database());
        drop(self);
        database.close_on_thread()?.await
    }
}

impl fmt::Debug for AsyncDb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tables = self.background.database().try_table_names().unwrap_or_default();
        f.debug_struct("AsyncDb").field("tables", &tables).finish_non_exhaustive()
    }
}
