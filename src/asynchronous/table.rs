//! The async handle to a table. Its data verbs are in `verbs`.

use std::fmt;

use pentimento_base::Span;
use pentimento_engine::{Database, Predicate, Retrying, Transaction};

use super::background::Background;
use super::scan::{AsyncScan, ScanScope};
use crate::typed::{Key, Raw, Value};
use crate::{Result, Scan, Table, TxOptions};

/// A [`Table`] for async code. Clones are cheap, and each keeps the database open.
///
/// A verb joins the [scope](crate::AsyncDb::scope) in which its future is first polled, and a scan the
/// one in which it is made. With no transaction, each commits by itself. They never join a blocking
/// scope, which belongs to the thread and not to the task.
#[doc = example!(async_db)]
/// let stock = db.table("stock").await?;
/// assert_eq!(stock.name(), "stock");
/// stock.put("bolts", "40").await?;
///
/// let restocked = db.transaction(|_| async {
///     stock.put("nuts", "12").await?;
///     stock.insert("bolts", "50").await
/// });
/// assert!(restocked.await.is_err());
/// assert!(stock.get("nuts").await?.is_none());
#[doc = example!(async_end)]
pub struct AsyncTable<K = Raw, V = Raw> {
    table: Table<K, V>,
    pub(super) background: Background,
}

impl<K, V> Table<K, V> {
    /// An async handle to the same table.
    #[doc = example!(async_none)]
    /// let fruit = Db::in_memory().table("fruit")?;
    /// fruit.to_async().put("apple", "red").await?;
    /// assert!(fruit.contains_key("apple")?);
    #[doc = example!(async_end)]
    #[must_use]
    pub fn to_async(&self) -> AsyncTable<K, V> {
        AsyncTable { table: self.clone(), background: Background::new(&self.manager.database) }
    }
}

impl<K, V> AsyncTable<K, V> {
    /// The blocking handle, as [`AsyncDb::blocking`](crate::AsyncDb::blocking) gives the database's.
    #[doc = example!(async_fruit)]
    /// assert_eq!(fruit.blocking().len()?, 2);
    #[doc = example!(async_end)]
    #[inline]
    #[must_use]
    pub fn blocking(&self) -> &Table<K, V> {
        &self.table
    }

    /// As [`Table::name`].
    #[inline]
    #[must_use]
    pub fn name(&self) -> &str {
        self.table.name()
    }

    /// As [`Table::approximate_len`].
    #[doc = example!(async_fruit)]
    /// assert_eq!(fruit.approximate_len().await, 2);
    #[doc = example!(async_end)]
    pub async fn approximate_len(&self) -> u64 {
        let rows = self.table.rows.clone();
        if let Some(count) = self.background.database().try_approximate_rows(&rows) {
            return count;
        }
        self.background.run(move |database| Ok(database.approximate_rows(&rows))).await.unwrap_or(0)
    }

    /// As [`Table::typed`].
    #[doc = example!(async_serde)]
    /// let flags = db.table("flags").await?.typed::<String, bool>();
    /// flags.put("on", true).await?;
    /// assert_eq!(flags.get("on").await?, Some(true));
    #[doc = example!(async_end)]
    #[must_use]
    pub fn typed<NewK: Key, NewV: Value>(&self) -> AsyncTable<NewK, NewV> {
        AsyncTable { table: self.table.typed(), background: self.background.clone() }
    }

    /// As [`Table::raw`].
    #[doc = example!(async_fruit)]
    /// assert_eq!(fruit.raw().get("apple").await?.unwrap(), "red");
    #[doc = example!(async_end)]
    #[must_use]
    pub fn raw(&self) -> AsyncTable {
        self.typed()
    }
}

impl<K: Key, V: Value> AsyncTable<K, V> {
    pub(crate) fn scan(
        &self,
        span: Span,
        predicate: Option<Predicate>,
    ) -> AsyncScan<'static, K, V> {
        let Table { rows, manager, .. } = &self.table;
        let scope = manager.current_task();
        let scan = match scope.as_ref().and_then(|scope| scope.try_transaction()) {
            Some(tx) => Ok(tx.scan(rows, span, predicate).detach()),
            None => {
                begin_read_only(&manager.database).map(|own| own.into_scan(rows, span, predicate))
            }
        };
        let scope = scope.map_or(ScanScope::None, ScanScope::Ambient);
        AsyncScan::new(scan.map_or_else(Scan::failed, Scan::new), scope)
    }
}

/// Begins a scan's own transaction. This is not generic, so that `begin` is compiled only once.
fn begin_read_only(database: &Database) -> Result<Transaction> {
    database.begin_for_task(&TxOptions::new().read_only(), Retrying::No)
}

impl<K, V> Clone for AsyncTable<K, V> {
    fn clone(&self) -> Self {
        self.table.to_async()
    }
}

impl<K, V> fmt::Debug for AsyncTable<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AsyncTable").field(&self.name()).finish()
    }
}
