//! A secondary index: a hidden table with one entry for each row of its own table.
//!
//! | Index | An entry's key | Its value |
//! |---|---|---|
//! | plain | the index key, a zero byte, the row's key | the row's key |
//! | unique | the index key, a zero byte | the row's key |
//!
//! Entries are ordinary rows, written by the transaction that writes theirs. So snapshots, locks,
//! the detector, savepoints and the log all treat them as they do any other.
//!
//! # Invariants
//!
//! 1. A row's entries change only under the row's exclusive lock, or a builder's shared lock.
//! 2. Every entry matches its row. Once the index is built, every row has its entry.

use std::ops::Bound;
use std::sync::Arc;

use pentimento_base::Span;

use crate::memory::{Definition, Table};

/// Ends the index key in an entry. No index key goes on from another with this byte or the next.
pub(crate) const SEPARATOR: u8 = 0;

/// A handle to a declared index, which follows it from one generation of its table to the next.
#[derive(Clone)]
pub struct Index(pub(crate) Arc<Definition>);

impl Index {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.0.as_index().name
    }

    /// The entries whose index keys lie between these bounds.
    pub fn entries_between(start: Bound<&[u8]>, end: Bound<&[u8]>) -> Span {
        let after = |key: &[u8]| [key, &[SEPARATOR + 1]].concat();
        let start = match start {
            Bound::Excluded(key) => Bound::Included(after(key)),
            other => other.map(<[u8]>::to_vec),
        };
        let end = match end {
            Bound::Included(key) => Bound::Excluded(after(key)),
            other => other.map(<[u8]>::to_vec),
        };
        Span::between(start.as_ref().map(Vec::as_slice), end.as_ref().map(Vec::as_slice))
    }

    /// Which of a generation's `indexes` is this one.
    pub(crate) fn among(&self, indexes: Vec<Arc<Table>>) -> Option<Arc<Table>> {
        indexes.into_iter().find(|index| Arc::ptr_eq(&index.definition, &self.0))
    }
}

/// Among the tables that hold a table's indexes, the one of the index with this name.
pub(crate) fn named(indexes: Vec<Arc<Table>>, name: &str) -> Option<Arc<Table>> {
    indexes.into_iter().find(|index| *index.definition.as_index().name == *name)
}
