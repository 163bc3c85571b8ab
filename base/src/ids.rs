//! The numbers that name commits, transactions, tables and databases.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

/// A commit's place in the commit order. A snapshot at `t` sees every commit up to `t`, inclusive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// Before the first commit.
    pub const ZERO: Self = Self(0);
    /// After every commit. The bits above it are free for tags.
    pub const MAX: Self = Self((1 << 62) - 1);
}

/// Names a transaction. No two transactions of an open database share one.
///
/// Ids can be sorted, but their order is not always that in which the transactions began.
///
/// ```
/// let db = pentimento::Db::in_memory();
/// assert_ne!(db.begin()?.id(), db.begin()?.id());
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TxId(u64);

/// The id with this number. A free function, so that making ids is no part of the public API.
#[inline]
pub fn tx_id(number: u64) -> TxId {
    TxId(number)
}

/// The inverse of [`tx_id`], for keeping an id in an atomic.
#[inline]
pub fn tx_number(id: TxId) -> u64 {
    id.0
}

impl fmt::Display for TxId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "T{}", self.0)
    }
}

/// When a piece of work first began: the id of its first attempt. The greatest is the youngest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Age(pub TxId);

impl Default for Age {
    fn default() -> Self {
        Self(TxId(0))
    }
}

/// Names a table. A database never reuses one, even for a table of the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub u64);

/// Names one opening of a database. An address would not do, as a handle can outlive its database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DatabaseId(u64);

impl DatabaseId {
    /// An id that no other database of this process has had. It is never the default.
    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

impl TableId {
    /// Stands for the table in a set of 64 bits, which may have false positives.
    #[inline(always)]
    pub fn bit(self) -> u64 {
        1 << (self.0 % 64)
    }
}
