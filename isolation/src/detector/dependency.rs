//! The parts of the serialization graph: transactions, rw-antidependencies between them, and the
//! dangerous structures for which one is aborted.

use pentimento_base::{TableId, Timestamp, TxId};

use super::key_set::TableKey;

/// A serializable transaction.
#[derive(Clone, Copy, Debug)]
pub struct SerializableTx {
    /// Its id.
    pub tx: TxId,
    /// The snapshot that it reads.
    pub snapshot: Timestamp,
}

/// An rw-antidependency: `reader` read a key without seeing `writer`'s write of it. A transaction
/// is `None` if the history has merged it into a summary.
#[derive(Clone, Debug)]
pub struct Dependency {
    /// The transaction that must come first in any serial order.
    pub reader: Option<TxId>,
    /// The transaction that must come second.
    pub writer: Option<TxId>,
    /// The key's table.
    pub table: TableId,
    /// The key.
    pub key: Vec<u8>,
}

impl Dependency {
    pub(super) fn new(reader: Option<TxId>, writer: Option<TxId>, row: TableKey<'_>) -> Self {
        Self { reader, writer, table: row.table, key: row.key.to_vec() }
    }
}

/// A transaction's rw-antidependency on the first to commit of those that overwrote its reads.
#[derive(Clone, Debug)]
pub(super) struct OutEdge {
    /// When that overwriter committed.
    pub commit: Timestamp,
    pub dependency: Dependency,
}

/// The rw-antidependencies into and out of a pivot, in that order.
#[derive(Debug)]
pub struct DangerousStructure(pub Box<[Dependency; 2]>);

impl DangerousStructure {
    pub(super) fn new(into_pivot: Dependency, out: &OutEdge) -> Self {
        Self(Box::new([into_pivot, out.dependency.clone()]))
    }
}
