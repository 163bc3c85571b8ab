//! The handle to a table.

use std::fmt;
use std::sync::Arc;

use crate::Db;

/// A named, ordered map from keys to values.
///
/// Clones are cheap, and each keeps the database open.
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
