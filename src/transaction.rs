//! A transaction, its savepoints and its end. Its data verbs are in `verbs`.

use std::fmt;

use pentimento_engine as engine;
use ref_cast::{RefCastCustom, ref_cast_custom};

use crate::{Result, Savepoint, TxId};

/// A transaction over any tables of one database. Dropping it rolls it back.
///
/// It can move between threads, and calls from several threads run one at a time. A key has at most
/// 65,535 bytes and a value 256 MiB; either may be empty.
///
/// # Errors
///
/// A conflict ([`is_retryable`](crate::Error::is_retryable)) or `TimedOut` ends the transaction:
/// its locks go at once, and each later call repeats the error. `LockTimeout`, `SelfDeadlock`,
/// `DuplicateKey`, `ReadOnly`, `TooLarge`, `TableDropped`, `Encoding` and `InvalidArgument` fail
/// that one call and change no data, as do `Corruption` and `Io` from reading a data file. Once the
/// database is closed, every call gives `Closed`.
#[doc = example!(db)]
/// let (stock, orders) = (db.table("stock")?, db.table("orders")?);
/// let tx = db.begin()?;
/// tx.put(&stock, "bolts", "39")?;
/// tx.insert(&orders, "7", "one bolt")?;
/// tx.commit()?;
/// assert_eq!(stock.get("bolts")?.unwrap(), "39");
#[doc = example!(end)]
#[must_use = "a transaction that is dropped rolls back"]
#[derive(RefCastCustom)]
#[repr(transparent)]
pub struct Transaction(pub(crate) engine::Transaction);

impl Transaction {
    /// Lends a transaction that a scope owns as the public type.
    #[ref_cast_custom]
    pub(crate) fn from_ref(transaction: &engine::Transaction) -> &Self;

    /// The transaction's name in errors and in [`Db::lock_waits`](crate::Db::lock_waits).
    #[doc = example!(db)]
    /// assert_ne!(db.begin()?.id(), db.begin()?.id());
    #[doc = example!(end)]
    #[inline]
    #[must_use]
    pub fn id(&self) -> TxId {
        self.0.id()
    }

    /// Drops the table of this name, with its rows, when the transaction commits. Returns whether
    /// there is one. A rollback undoes the drop, to a savepoint too.
    ///
    /// It counts as a write of every key: it locks the whole table exclusively, and a transaction
    /// that reads a snapshot gets `WriteConflict` if any key has changed since. The table's handles
    /// give `TableDropped` in this transaction at once, and in others from the commit.
    #[doc = example!(db)]
    /// db.table("drafts")?.put("1", "")?;
    /// let tx = db.begin()?;
    /// assert!(tx.drop_table("drafts")?);
    /// assert_eq!(db.table_names()?, ["drafts"]);
    /// tx.commit()?;
    /// assert!(db.table_names()?.is_empty());
    #[doc = example!(end)]
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.0.drop_table(name)
    }

    /// Gives a table another name when the transaction commits. Its rows, shape and indexes go with
    /// it, and its handles follow it. It locks the whole table exclusively.
    #[doc = example!(tx)]
    /// tx.rename_table("fruit", "produce")?;
    /// tx.commit()?;
    /// assert_eq!(db.table_names()?, ["produce"]);
    /// assert_eq!((fruit.name(), fruit.len()?), ("fruit", 2));
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `InvalidArgument` if there is no table `from`, or there is a table `to`. The commit gives
    /// that too, if another has taken the name meanwhile.
    pub fn rename_table(&self, from: &str, to: &str) -> Result<()> {
        self.0.rename_table(from, to)
    }

    /// Marks a point to roll back to.
    #[doc = example!(tx)]
    /// let before = tx.savepoint()?;
    /// tx.delete(&fruit, "apple")?;
    /// tx.rollback_to(&before)?;
    /// assert!(tx.get(&fruit, "apple")?.is_some());
    #[doc = example!(end)]
    pub fn savepoint(&self) -> Result<Savepoint> {
        self.0.savepoint()
    }

    /// Undoes the writes and the changes to tables made since `savepoint`, which stays usable, and discards later
    /// savepoints.
    ///
    /// Locks taken since are freed, except at levels whose reads take locks: `RepeatableRead`, and
    /// `Serializable` with locks.
    #[doc = example!(tx)]
    /// let (first, second) = (tx.savepoint()?, tx.savepoint()?);
    /// tx.rollback_to(&first)?;
    /// assert_eq!(tx.rollback_to(&second).unwrap_err().kind(), ErrorKind::InvalidArgument);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `InvalidArgument` for a savepoint that was discarded, or is another transaction's.
    pub fn rollback_to(&self, savepoint: &Savepoint) -> Result<()> {
        self.0.rollback_to(savepoint)
    }

    /// Discards `savepoint` and later ones, keeping their writes. It fails as
    /// [`rollback_to`](Self::rollback_to) does.
    #[doc = example!(tx)]
    /// let before = tx.savepoint()?;
    /// tx.delete(&fruit, "apple")?;
    /// tx.release(before)?;
    /// assert!(tx.get(&fruit, "apple")?.is_none());
    #[doc = example!(end)]
    pub fn release(&self, savepoint: Savepoint) -> Result<()> {
        self.0.release(&savepoint)
    }

    /// Makes all of the writes visible at once, and as durable as the transaction asked.
    #[doc = example!(tx)]
    /// tx.put(&fruit, "plum", "blue")?;
    /// assert!(fruit.get("plum")?.is_none());
    /// tx.commit()?;
    /// assert!(fruit.get("plum")?.is_some());
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// After `OutcomeUnknown` the commit is either whole or absent once the database is reopened.
    /// After any other error nothing was committed.
    #[inline]
    pub fn commit(self) -> Result<()> {
        self.0.commit()
    }

    /// Undoes all of the writes, and frees the locks.
    #[doc = example!(tx)]
    /// tx.put(&fruit, "plum", "blue")?;
    /// tx.rollback();
    /// assert!(fruit.get("plum")?.is_none());
    #[doc = example!(end)]
    #[inline]
    pub fn rollback(self) {
        self.0.rollback();
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Transaction({})", self.id())
    }
}
