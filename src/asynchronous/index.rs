//! Secondary indexes, for async code.

use std::fmt;

use pentimento_base::Span;
use pentimento_engine as engine;

use super::scan::AsyncScan;
use super::table::AsyncTable;
use super::transaction::AsyncTransaction;
use crate::index::entries_at;
use crate::typed::{AsKey, AsPrefix, Key, LentValue, Raw, Value};
use crate::{Index, KeyRange, Result};

/// An [`Index`] for async code. A look-up joins the task's scope as an [`AsyncTable`]'s scan does.
/// Clones are cheap, and each keeps the database open.
#[doc = example!(async_index)]
/// let (number, _) = by_length.get(5).next().await.unwrap()?;
/// assert_eq!((number, by_length.name()), (3, "by_length"));
#[doc = example!(async_end)]
pub struct AsyncIndex<I, K = Raw, V = Raw> {
    index: Index<I, K, V>,
    /// This is the last field, so that it is the one to close the database.
    table: AsyncTable<K, V>,
}

impl<K: Key, V: Value> AsyncTable<K, V> {
    /// As [`Table::index`](crate::Table::index). The build runs on another thread. If the future is
    /// dropped before that is complete, the new index is removed again, in the background.
    #[doc = example!(async_index)]
    /// let by_word = words.index("by_word", String::clone).await?;
    /// assert_eq!(by_word.get("two").try_count().await?, 1);
    #[doc = example!(async_end)]
    pub async fn index<I: Key + AsKey<I>>(
        &self,
        name: &str,
        index_key: impl Fn(&LentValue<V>) -> I + Send + Sync + 'static,
    ) -> Result<AsyncIndex<I, K, V>> {
        self.declare(name, false, index_key).await
    }

    /// As [`Table::unique_index`](crate::Table::unique_index), built as by [`index`](Self::index).
    #[doc = example!(async_index)]
    /// words.unique_index("by_word", String::clone).await?;
    /// assert_eq!(words.put(4, "two").await.unwrap_err().kind(), ErrorKind::DuplicateKey);
    #[doc = example!(async_end)]
    pub async fn unique_index<I: Key + AsKey<I>>(
        &self,
        name: &str,
        index_key: impl Fn(&LentValue<V>) -> I + Send + Sync + 'static,
    ) -> Result<AsyncIndex<I, K, V>> {
        self.declare(name, true, index_key).await
    }

    fn declare<I: Key + AsKey<I>>(
        &self,
        name: &str,
        is_unique: bool,
        index_key: impl Fn(&LentValue<V>) -> I + Send + Sync + 'static,
    ) -> impl Future<Output = Result<AsyncIndex<I, K, V>>> + Send {
        let (table, name) = (self.clone(), name.to_owned());
        let waiting = table.blocking().manager.task_transactions();
        let job = self.background.database().offload(move || {
            let _suspended: Vec<_> = waiting.iter().map(engine::Transaction::suspend).collect();
            let index = table.blocking().declare(&name, is_unique, index_key)?;
            Ok(AsyncIndex { index, table })
        });
        async { job?.await }
    }
}

impl<I, K, V> Index<I, K, V> {
    /// An async handle to the same index.
    #[doc = example!(async_index)]
    /// assert_eq!(by_length.blocking().to_async().get(3).try_count().await?, 2);
    #[doc = example!(async_end)]
    #[must_use]
    pub fn to_async(&self) -> AsyncIndex<I, K, V> {
        AsyncIndex { index: self.clone(), table: self.table.to_async() }
    }
}

impl<I: Key, K: Key, V: Value> AsyncIndex<I, K, V> {
    /// The blocking handle, as [`AsyncDb::blocking`](crate::AsyncDb::blocking) gives the database's.
    #[doc = example!(async_index)]
    /// assert_eq!(by_length.blocking().get(3).try_count()?, 2);
    #[doc = example!(async_end)]
    #[must_use]
    pub fn blocking(&self) -> &Index<I, K, V> {
        &self.index
    }

    /// The index's name.
    #[must_use]
    pub fn name(&self) -> &str {
        self.index.name()
    }

    /// As [`Index::get`].
    #[doc = example!(async_index)]
    /// assert_eq!(by_length.get(3).try_count().await?, 2);
    #[doc = example!(async_end)]
    pub fn get(&self, index_key: impl AsKey<I>) -> AsyncScan<'static, K, V> {
        self.through(self.table.scan(entries_at(index_key), None))
    }

    /// As [`Index::range`].
    #[doc = example!(async_index)]
    /// assert_eq!(by_length.range(4..).next().await.unwrap()?.1, "three");
    #[doc = example!(async_end)]
    pub fn range(&self, range: impl KeyRange<I>) -> AsyncScan<'static, K, V> {
        self.through(self.table.scan(range.span_by(engine::Index::entries_between), None))
    }

    /// As [`Index::prefix`].
    #[doc = example!(async_index)]
    /// let by_word = words.index("by_word", String::clone).await?;
    /// assert_eq!(by_word.prefix("t").try_count().await?, 2);
    #[doc = example!(async_end)]
    pub fn prefix(&self, prefix: impl AsPrefix<I>) -> AsyncScan<'static, K, V> {
        self.through(self.table.scan(prefix.span(), None))
    }

    fn through<'tx>(&self, entries: AsyncScan<'tx, K, V>) -> AsyncScan<'tx, K, V> {
        entries.changed_by(|scan| scan.through(&self.index.entries))
    }

    fn scan_in<'tx>(&self, tx: &'tx AsyncTransaction, entries: Span) -> AsyncScan<'tx, K, V> {
        self.through(tx.scan(self.table.blocking(), entries, None))
    }
}

impl AsyncTransaction {
    /// [`AsyncIndex::get`], in this transaction.
    #[doc = example!(async_index)]
    /// assert_eq!(db.begin().await?.index_get(&by_length, 5).try_count().await?, 1);
    #[doc = example!(async_end)]
    pub fn index_get<I: Key, K: Key, V: Value>(
        &self,
        index: &AsyncIndex<I, K, V>,
        index_key: impl AsKey<I>,
    ) -> AsyncScan<'_, K, V> {
        index.scan_in(self, entries_at(index_key))
    }

    /// [`AsyncIndex::range`], in this transaction.
    #[doc = example!(async_index)]
    /// assert_eq!(db.begin().await?.index_range(&by_length, ..5).try_count().await?, 2);
    #[doc = example!(async_end)]
    pub fn index_range<I: Key, K: Key, V: Value>(
        &self,
        index: &AsyncIndex<I, K, V>,
        range: impl KeyRange<I>,
    ) -> AsyncScan<'_, K, V> {
        index.scan_in(self, range.span_by(engine::Index::entries_between))
    }

    /// [`AsyncIndex::prefix`], in this transaction.
    #[doc = example!(async_index)]
    /// let by_word = words.index("by_word", String::clone).await?;
    /// assert_eq!(db.begin().await?.index_prefix(&by_word, "o").try_count().await?, 1);
    #[doc = example!(async_end)]
    pub fn index_prefix<I: Key, K: Key, V: Value>(
        &self,
        index: &AsyncIndex<I, K, V>,
        prefix: impl AsPrefix<I>,
    ) -> AsyncScan<'_, K, V> {
        index.scan_in(self, prefix.span())
    }
}

impl<I, K, V> Clone for AsyncIndex<I, K, V> {
    fn clone(&self) -> Self {
        Self { index: self.index.clone(), table: self.table.clone() }
    }
}

impl<I, K, V> fmt::Debug for AsyncIndex<I, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AsyncIndex")
            .field(&self.table.name())
            .field(&self.index.entries.name())
            .finish()
    }
}
