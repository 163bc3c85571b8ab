//! A transaction and its verbs.

use std::fmt;

use pentimento_engine::{Predicate, Span, Value};

use crate::{Bytes, KeyRange, LockMode, Result, Savepoint, Scan, Table, TxId};

/// A transaction over any tables of one database. Dropping it rolls it back.
///
/// It can move between threads, and calls from several threads run one at a time. A key has at most
/// 65,535 bytes and a value 256 MiB; either may be empty.
///
/// # Errors
///
/// A conflict ([`is_retryable`](crate::Error::is_retryable)) or `TimedOut` ends the transaction: its
/// locks go at once, and each later call repeats the error. `LockTimeout`, `SelfDeadlock`,
/// `DuplicateKey`, `ReadOnly`, `TooLarge`, `TableDropped` and `InvalidArgument` fail that one call and
/// change no data.
///
/// ```
/// # let db = pentimento::Db::in_memory();
/// let stock = db.table("stock")?;
/// let tx = db.begin()?;
/// tx.insert(&stock, "bolts", "40")?;
///
/// let before_nuts = tx.savepoint()?;
/// tx.put(&stock, "nuts", "12")?;
/// tx.rollback_to(&before_nuts)?;
///
/// assert_eq!(tx.iter(&stock).count(), 1);
/// tx.commit()?;
/// # Ok::<(), pentimento::Error>(())
/// ```
#[must_use = "a transaction that is dropped rolls back"]
pub struct Transaction(pub(crate) pentimento_engine::Transaction);

impl Transaction {
    /// The name that errors and [`Db::lock_waits`](crate::Db::lock_waits) know it by.
    #[inline]
    #[must_use]
    pub fn id(&self) -> TxId {
        self.0.id()
    }

    /// The key's value, as the isolation level shows it.
    #[inline]
    pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let mut value = Value::default();
        Ok(self.0.get(&table.rows, key.as_ref(), &mut value)?.then(|| value.to_bytes()))
    }

    /// As [`get`](Self::get), lending the value to `read` with no allocation.
    #[inline]
    pub fn get_with<R>(
        &self,
        table: &Table,
        key: impl AsRef<[u8]>,
        read: impl FnOnce(&[u8]) -> R,
    ) -> Result<Option<R>> {
        let mut value = Value::default();
        Ok(self.0.get(&table.rows, key.as_ref(), &mut value)?.then(|| read(&value)))
    }

    /// Locks the key exclusively, present or not, and reads its latest value. Use it before a write
    /// that depends on the value: it prevents a lost update at every level.
    ///
    /// A transaction that reads a snapshot gets `WriteConflict` if the key has changed since.
    #[inline]
    pub fn get_for_update(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.get_locked(table, key.as_ref(), LockMode::Exclusive)
    }

    /// As [`get_for_update`](Self::get_for_update), with a shared lock.
    #[inline]
    pub fn get_for_share(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.get_locked(table, key.as_ref(), LockMode::Shared)
    }

    #[inline]
    fn get_locked(&self, table: &Table, key: &[u8], mode: LockMode) -> Result<Option<Bytes>> {
        let mut value = Value::default();
        Ok(self.0.get_locked(&table.rows, key, mode, &mut value)?.then(|| value.to_bytes()))
    }

    /// Sets the key's value.
    #[inline]
    pub fn put(&self, table: &Table, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.0.put(&table.rows, key.as_ref(), value.as_ref())
    }

    /// Sets the key's value, or fails with `DuplicateKey` if it has one in the latest state. Either
    /// way the key stays locked.
    #[inline]
    pub fn insert(
        &self,
        table: &Table,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.0.insert(&table.rows, key.as_ref(), value.as_ref())
    }

    /// Deletes the key, and returns whether it was there. Either way it stays locked.
    #[inline]
    pub fn delete(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<bool> {
        self.0.delete(&table.rows, key.as_ref())
    }

    /// Scans the whole table.
    #[inline]
    pub fn iter(&self, table: &Table) -> Scan<'_> {
        self.range(table, ..)
    }

    /// Scans a range of keys, such as `"a".."cc"`.
    #[inline]
    pub fn range(&self, table: &Table, range: impl KeyRange) -> Scan<'_> {
        Scan::new(self.0.scan(&table.rows, range.span(), None))
    }

    /// Scans the keys that start with `prefix`.
    #[inline]
    pub fn prefix(&self, table: &Table, prefix: impl AsRef<[u8]>) -> Scan<'_> {
        Scan::new(self.0.scan(&table.rows, Span::prefix(prefix.as_ref()), None))
    }

    /// Scans the rows of a range whose key and value satisfy `matches`.
    ///
    /// At `Serializable` this protects the predicate and not the range: another transaction's write
    /// conflicts only if the row matches before or after it.
    ///
    /// `matches` must be pure. It may run on other threads, on uncommitted values, and after this
    /// transaction has ended. A panic in it counts as a match, a call to a database from it gives
    /// `IllegalState`, and if it blocks it delays the writer that runs it.
    ///
    /// ```
    /// # let db = pentimento::Db::in_memory();
    /// let tickets = db.table("tickets")?;
    /// let triage = db.begin()?;
    /// assert_eq!(triage.range_where(&tickets, .., |_, state| state == b"open").count(), 0);
    ///
    /// // This does not wait for `triage`. Writing "open" would.
    /// db.begin()?.put(&tickets, "7", "closed")?;
    /// # Ok::<(), pentimento::Error>(())
    /// ```
    pub fn range_where(
        &self,
        table: &Table,
        range: impl KeyRange,
        matches: impl Fn(&[u8], &[u8]) -> bool + Send + Sync + 'static,
    ) -> Scan<'_> {
        Scan::new(self.0.scan(&table.rows, range.span(), Some(Predicate::new(matches))))
    }

    /// Locks every key of a range, present or not, at any level. If it fails, it locks nothing.
    pub fn lock_range(&self, table: &Table, range: impl KeyRange, mode: LockMode) -> Result<()> {
        self.0.lock_range(&table.rows, range.span(), mode)
    }

    /// Marks a point to roll back to.
    pub fn savepoint(&self) -> Result<Savepoint> {
        self.0.savepoint()
    }

    /// Undoes the writes made since `savepoint`, which stays usable, and discards later savepoints.
    ///
    /// Locks taken since are freed, except at levels whose reads take locks: `RepeatableRead`, and
    /// `Serializable` with locks.
    pub fn rollback_to(&self, savepoint: &Savepoint) -> Result<()> {
        self.0.rollback_to(savepoint)
    }

    /// Discards `savepoint` and later ones, keeping their writes.
    pub fn release(&self, savepoint: Savepoint) -> Result<()> {
        self.0.release(&savepoint)
    }

    /// Makes all of the writes visible at once, and as durable as the transaction asked.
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
