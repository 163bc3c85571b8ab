//! The handle to a table.

use std::fmt;
use std::sync::Arc;

use crate::Db;

/// A named, ordered map from keys to values.
///
/// Clones are cheap, and each keeps the database open.
///
/// A table has the data verbs of [`Transaction`](crate::Transaction). They join this thread's current
/// [scope](Db::scope) on the database, so code that uses them passes no transaction around. With no
/// transaction, each commits by itself at the default level and retries conflicts; its reads are then
/// read-only, and its locks last only for the call.
///
/// A scan made outside a scope owns its transaction. One that outlives its scope yields
/// `IllegalState`.
///
/// ```
/// let db = pentimento::Db::in_memory();
/// let stock = db.table("stock")?;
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
#[derive(Clone)]
pub struct Table {
    pub(crate) rows: Arc<pentimento_engine::Table>,
    pub(crate) db: Db,
}

impl Table {
    pub(crate) fn new(db: &Db, rows: Arc<pentimento_engine::Table>) -> Self {
        Self { rows, db: db.clone() }
    }

    /// The table's name.
    #[must_use]
    pub fn name(&self) -> &str {
        self.rows.name()
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.name()).finish()
    }
}
