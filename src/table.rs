//! The handle to a table.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use pentimento_propagation::TransactionManager;

use crate::typed::{Key, Raw, Value};

/// A named, ordered map from keys to values.
///
/// Clones are cheap, and each keeps the database open. Keys and values are bytes, unless the handle
/// comes from [`typed`](Self::typed).
///
/// A table has the data verbs of [`Transaction`](crate::Transaction). They join this thread's
/// current [scope](crate::Db::scope) on the database, so code that uses them passes no transaction
/// around. With no transaction, each commits by itself at the default level and retries conflicts;
/// its reads are then read-only, and its locks last only for the call.
///
/// A scan made outside a scope owns its transaction. One that outlives its scope yields
/// `IllegalState`.
///
/// ```
/// let db = pentimento::Db::in_memory();
/// let stock = db.table("stock")?;
/// assert_eq!(stock.name(), "stock");
/// stock.put("bolts", "40")?;
///
/// let restocked = db.transaction(|_| {
///     stock.put("nuts", "12")?;
///     stock.insert("bolts", "50")
/// });
/// assert!(restocked.is_err());
/// assert!(stock.get("nuts")?.is_none());
/// # Ok::<(), pentimento::Error>(())
/// ```
pub struct Table<K = Raw, V = Raw> {
    pub(crate) rows: Arc<pentimento_engine::Table>,
    pub(crate) manager: TransactionManager,
    name: Arc<str>,
    types: PhantomData<fn() -> (K, V)>,
}

impl<K, V> Table<K, V> {
    pub(crate) fn new(
        manager: &TransactionManager,
        name: &str,
        rows: Arc<pentimento_engine::Table>,
    ) -> Self {
        Self { rows, manager: manager.clone(), name: name.into(), types: PhantomData }
    }

    fn with_types<NewK, NewV>(&self) -> Table<NewK, NewV> {
        let Self { rows, manager, name, .. } = self;
        Table {
            rows: Arc::clone(rows),
            manager: manager.clone(),
            name: Arc::clone(name),
            types: PhantomData,
        }
    }

    /// The name that the handle was opened by, even if the table has been renamed since.
    #[must_use]
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Roughly how many rows there are, with no locks, and as fast for a large table as for a small
    /// one. It joins no transaction.
    ///
    /// It may count rows that are uncommitted, or deleted but not yet cleaned up. For a table that
    /// is not wholly in memory, it may miss those added since the last checkpoint, and count a row
    /// once for each data file that has a version of it. A dropped or closed table gives 0.
    #[doc = example!(fruit)]
    /// assert_eq!(fruit.approximate_len(), 2);
    #[doc = example!(end)]
    #[must_use]
    pub fn approximate_len(&self) -> u64 {
        self.manager.database.approximate_rows(&self.rows)
    }

    /// A handle to the same table, whose verbs take and return these types. The
    /// [`typed`](crate::typed) module says which types fit, and how they are stored.
    ///
    /// This checks nothing. [`Db::typed_table`](crate::Db::typed_table) does.
    #[doc = example!(serde)]
    /// #[derive(serde::Serialize, serde::Deserialize)]
    /// struct Order {
    ///     item: String,
    /// }
    ///
    /// let orders = db.table("orders")?.typed::<(String, u32), Order>();
    /// orders.put(("ann", 10), Order { item: "ink".into() })?;
    /// orders.put(("ann", 9), Order { item: "pen".into() })?;
    /// orders.put(("bob", 1), Order { item: "nib".into() })?;
    ///
    /// let ((_, number), latest) = orders.prefix(("ann",)).next_back().unwrap()?;
    /// assert_eq!((number, latest.item.as_str()), (10, "ink"));
    #[doc = example!(end)]
    #[must_use]
    pub fn typed<NewK: Key, NewV: Value>(&self) -> Table<NewK, NewV> {
        NewK::KEY_FORMAT.into_iter().for_each(|format| self.rows.show_keys_with(format));
        self.with_types()
    }

    /// A handle to the same table, whose verbs take and return the stored bytes.
    #[doc = example!(serde)]
    /// let flags = db.table("flags")?.typed::<String, bool>();
    /// flags.put("on", true)?;
    /// assert_eq!(flags.raw().get(b"\x02on\0")?.unwrap(), b"\xf5"[..]);
    #[doc = example!(end)]
    #[must_use]
    pub fn raw(&self) -> Table {
        self.typed()
    }
}

impl<K, V> Clone for Table<K, V> {
    fn clone(&self) -> Self {
        self.with_types()
    }
}

impl<K, V> fmt::Debug for Table<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.name()).finish()
    }
}
