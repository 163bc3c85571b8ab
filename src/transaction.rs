//! A transaction and its verbs.

use std::fmt;

use pentimento_engine as engine;
use ref_cast::{RefCastCustom, ref_cast_custom};

use crate::typed::{AsKey, AsPrefix, AsValue, Key, LentKey, LentValue, OwnedValue, Value};
use crate::verbs::{Access, TransactionSource};
use crate::{KeyRange, LockMode, Result, Savepoint, Scan, Table, TxId};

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

    /// The key's value, as the isolation level shows it.
    #[doc = example!(tx)]
    /// assert_eq!(tx.get(&fruit, "apple")?.unwrap(), "red");
    /// assert_eq!(tx.get(&fruit, "plum")?, None);
    #[doc = example!(end)]
    #[inline]
    pub fn get<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        key: impl AsKey<K>,
    ) -> Result<Option<OwnedValue<V>>> {
        table.read_owned(self, key, None)
    }

    /// As [`get`](Self::get), lending the value to `read`. Raw bytes need no allocation.
    #[doc = example!(tx)]
    /// assert_eq!(tx.get_with(&fruit, "lime", |colour| colour.len())?, Some(5));
    #[doc = example!(end)]
    #[inline]
    pub fn get_with<K: Key, V: Value, R>(
        &self,
        table: &Table<K, V>,
        key: impl AsKey<K>,
        read: impl FnOnce(&LentValue<V>) -> R,
    ) -> Result<Option<R>> {
        table.read_lent(self, key, read)
    }

    /// Locks the key exclusively, present or not, and reads its latest value. Use it before a write
    /// that depends on the value: it prevents a lost update at every level.
    ///
    /// A transaction that reads a snapshot gets `WriteConflict` if the key has changed since.
    #[doc = example!(tx)]
    /// let colour = tx.get_for_update(&fruit, "apple")?.unwrap();
    /// tx.put(&fruit, "apple", [b"dark ", &colour[..]].concat())?;
    /// assert_eq!(tx.get(&fruit, "apple")?.unwrap(), "dark red");
    #[doc = example!(end)]
    #[inline]
    pub fn get_for_update<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        key: impl AsKey<K>,
    ) -> Result<Option<OwnedValue<V>>> {
        table.read_owned(self, key, Some(LockMode::Exclusive))
    }

    /// As [`get_for_update`](Self::get_for_update), with a shared lock.
    #[doc = example!(tx)]
    /// let other = db.begin()?;
    /// assert_eq!(tx.get_for_share(&fruit, "apple")?, other.get_for_share(&fruit, "apple")?);
    #[doc = example!(end)]
    #[inline]
    pub fn get_for_share<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        key: impl AsKey<K>,
    ) -> Result<Option<OwnedValue<V>>> {
        table.read_owned(self, key, Some(LockMode::Shared))
    }

    /// Sets the key's value.
    #[doc = example!(tx)]
    /// tx.put(&fruit, "apple", "brown")?;
    /// assert_eq!(tx.get(&fruit, "apple")?.unwrap(), "brown");
    #[doc = example!(end)]
    #[inline]
    pub fn put<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        key: impl AsKey<K>,
        value: impl AsValue<V>,
    ) -> Result<()> {
        table.write(self, engine::Transaction::put, key, value)
    }

    /// Sets the key's value, or fails with `DuplicateKey` if it has one in the latest state. Either
    /// way the key stays locked.
    #[doc = example!(tx)]
    /// tx.insert(&fruit, "plum", "blue")?;
    /// assert_eq!(tx.insert(&fruit, "plum", "red").unwrap_err().kind(), ErrorKind::DuplicateKey);
    #[doc = example!(end)]
    #[inline]
    pub fn insert<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        key: impl AsKey<K>,
        value: impl AsValue<V>,
    ) -> Result<()> {
        table.write(self, engine::Transaction::insert, key, value)
    }

    /// Deletes the key, and returns whether it was there. Either way it stays locked.
    #[doc = example!(tx)]
    /// assert!(tx.delete(&fruit, "apple")? && !tx.delete(&fruit, "apple")?);
    #[doc = example!(end)]
    #[inline]
    pub fn delete<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        key: impl AsKey<K>,
    ) -> Result<bool> {
        table.remove(self, key)
    }

    /// Scans the whole table.
    #[doc = example!(tx)]
    /// let (first, _) = tx.iter(&fruit).next().unwrap()?;
    /// assert_eq!(first, "apple");
    #[doc = example!(end)]
    #[inline]
    pub fn iter<K: Key, V: Value>(&self, table: &Table<K, V>) -> Scan<'_, K, V> {
        self.range(table, ..)
    }

    /// Scans a range of keys, such as `"a".."cc"`.
    #[doc = example!(tx)]
    /// assert_eq!(tx.range(&fruit, "a".."lime").try_count()?, 1);
    #[doc = example!(end)]
    #[inline]
    pub fn range<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Scan<'_, K, V> {
        Scan::new(self.0.scan(&table.rows, range.span(), None))
    }

    /// Scans the keys that start with `prefix`.
    #[doc = example!(tx)]
    /// assert_eq!(tx.prefix(&fruit, "app").try_count()?, 1);
    #[doc = example!(end)]
    #[inline]
    pub fn prefix<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        prefix: impl AsPrefix<K>,
    ) -> Scan<'_, K, V> {
        Scan::new(self.0.scan(&table.rows, prefix.span(), None))
    }

    /// Scans the rows of a range whose key and value satisfy `matches`.
    ///
    /// At `Serializable` this protects the predicate and not the range: another transaction's write
    /// conflicts only if the row matches before or after it.
    ///
    /// `matches` must be pure. It may run on other threads, on uncommitted values, and after this
    /// transaction has ended. A panic in it counts as a match, a call to a database from it gives
    /// `IllegalState`, and if it blocks it delays the writer that runs it.
    #[doc = example!(db)]
    /// let tickets = db.table("tickets")?;
    /// let triage = db.begin()?;
    /// assert_eq!(triage.range_where(&tickets, .., |_, state| state == b"open").try_count()?, 0);
    ///
    /// // This does not wait for `triage`. Writing "open" would.
    /// db.begin()?.put(&tickets, "7", "closed")?;
    #[doc = example!(end)]
    pub fn range_where<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
        matches: impl Fn(&LentKey<K>, &LentValue<V>) -> bool + Send + Sync + 'static,
    ) -> Scan<'_, K, V> {
        Scan::new(self.0.scan(&table.rows, range.span(), Table::<K, V>::predicate(matches)))
    }

    /// Locks every key of a range, present or not, at any level. If it fails, it locks nothing.
    #[doc = example!(tx)]
    /// tx.lock_range(&fruit, "a".."m", LockMode::Shared)?;
    /// let other = db.begin_with(TxOptions::new().lock_timeout(std::time::Duration::ZERO))?;
    /// assert_eq!(other.put(&fruit, "fig", "").unwrap_err().kind(), ErrorKind::LockTimeout);
    #[doc = example!(end)]
    pub fn lock_range<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
        mode: LockMode,
    ) -> Result<()> {
        self.0.lock_range(&table.rows, range.span(), mode)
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

    /// Undoes the writes and drops made since `savepoint`, which stays usable, and discards later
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

impl TransactionSource for Transaction {
    #[inline]
    fn run<T>(
        &self,
        _: Access,
        mut verb: impl FnMut(&engine::Transaction) -> Result<T>,
    ) -> Result<T> {
        verb(&self.0)
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Transaction({})", self.id())
    }
}
