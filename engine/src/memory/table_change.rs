//! A change to the catalog that is still to be committed.

use std::sync::Arc;

use super::Table;

#[derive(Clone)]
pub(crate) enum TableChange {
    /// Adds a table of rows.
    Create(Arc<Table>),
    /// Drops a table of rows, which had this `name` by then. Each of its indexes has a change too.
    Drop {
        table: Arc<Table>,
        name: Box<str>,
    },
    Rename {
        table: Arc<Table>,
        from: Box<str>,
        to: Box<str>,
    },
    /// Puts an empty generation in the place of a table or an index.
    Clear {
        old: Arc<Table>,
        new: Arc<Table>,
    },
    /// Adds an index that is not built.
    CreateIndex {
        of: Arc<Table>,
        index: Arc<Table>,
    },
    DropIndex {
        of: Arc<Table>,
        index: Arc<Table>,
    },
}

impl TableChange {
    /// The table that it creates or acts on.
    pub fn table(&self) -> &Arc<Table> {
        match self {
            Self::Create(table) | Self::Drop { table, .. } | Self::Rename { table, .. } => table,
            Self::Clear { old, .. } => old,
            Self::CreateIndex { index, .. } | Self::DropIndex { index, .. } => index,
        }
    }

    /// The table that it drops.
    pub fn dropped(&self) -> Option<&Arc<Table>> {
        matches!(self, Self::Drop { .. } | Self::DropIndex { .. }).then(|| self.table())
    }

    /// The name that it leaves without a table.
    pub fn vacated_name(&self) -> Option<&str> {
        match self {
            Self::Drop { name, .. } | Self::Rename { from: name, .. } => Some(name),
            _ => None,
        }
    }

    /// The name that it gives to its table.
    pub fn taken_name(&self) -> Option<Arc<str>> {
        match self {
            Self::Create(table) => Some(table.name()),
            Self::Rename { to, .. } => Some(Arc::from(&**to)),
            _ => None,
        }
    }
}
