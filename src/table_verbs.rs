//! A table's own verbs, which find their transaction by themselves.

use pentimento_base::Span;
use pentimento_engine::{Database, Predicate, Transaction};

use crate::typed::{AsKey, AsPrefix, AsValue, Key, LentKey, LentValue, OwnedValue, Value};
use crate::verbs::{Access, TransactionSource};
use crate::{KeyRange, LockMode, Result, Scan, Table, TxOptions};

impl<K: Key, V: Value> Table<K, V> {
    /// The key's value. See [`Transaction::get`](crate::Transaction::get).
    #[doc = example!(fruit)]
    /// assert_eq!(fruit.get("apple")?.unwrap(), "red");
    /// assert_eq!(fruit.get("plum")?, None);
    #[doc = example!(end)]
    #[inline]
    pub fn get(&self, key: impl AsKey<K>) -> Result<Option<OwnedValue<V>>> {
        self.read_owned(self, key, None)
    }

    /// Lends the key's value to `read`. See
    /// [`Transaction::get_with`](crate::Transaction::get_with).
    #[doc = example!(fruit)]
    /// assert_eq!(fruit.get_with("lime", |colour| colour.len())?, Some(5));
    #[doc = example!(end)]
    #[inline]
    pub fn get_with<R>(
        &self,
        key: impl AsKey<K>,
        read: impl FnOnce(&LentValue<V>) -> R,
    ) -> Result<Option<R>> {
        self.read_lent(self, key, read)
    }

    /// Locks the key exclusively, and reads it. See
    /// [`Transaction::get_for_update`](crate::Transaction::get_for_update).
    #[doc = example!(fruit)]
    /// db.transaction(|_| {
    ///     let colour = fruit.get_for_update("apple")?.unwrap();
    ///     fruit.put("apple", [b"dark ", &colour[..]].concat())
    /// })?;
    /// assert_eq!(fruit.get("apple")?.unwrap(), "dark red");
    #[doc = example!(end)]
    #[inline]
    pub fn get_for_update(&self, key: impl AsKey<K>) -> Result<Option<OwnedValue<V>>> {
        self.read_owned(self, key, Some(LockMode::Exclusive))
    }

    /// Takes a shared lock on the key, and reads it. See
    /// [`Transaction::get_for_share`](crate::Transaction::get_for_share).
    #[doc = example!(fruit)]
    /// // Nobody can change the apple until the cherry has been committed.
    /// db.transaction(|_| fruit.put("cherry", fruit.get_for_share("apple")?.unwrap()))?;
    /// assert_eq!(fruit.get("cherry")?.unwrap(), "red");
    #[doc = example!(end)]
    #[inline]
    pub fn get_for_share(&self, key: impl AsKey<K>) -> Result<Option<OwnedValue<V>>> {
        self.read_owned(self, key, Some(LockMode::Shared))
    }

    /// Sets the key's value. See [`Transaction::put`](crate::Transaction::put).
    #[doc = example!(fruit)]
    /// fruit.put("apple", "brown")?;
    /// assert_eq!(fruit.get("apple")?.unwrap(), "brown");
    #[doc = example!(end)]
    #[inline]
    pub fn put(&self, key: impl AsKey<K>, value: impl AsValue<V>) -> Result<()> {
        self.write(self, Transaction::put, key, value)
    }

    /// Sets the key's value, or fails with `DuplicateKey`. See
    /// [`Transaction::insert`](crate::Transaction::insert).
    #[doc = example!(fruit)]
    /// fruit.insert("plum", "blue")?;
    /// assert_eq!(fruit.insert("plum", "red").unwrap_err().kind(), ErrorKind::DuplicateKey);
    #[doc = example!(end)]
    #[inline]
    pub fn insert(&self, key: impl AsKey<K>, value: impl AsValue<V>) -> Result<()> {
        self.write(self, Transaction::insert, key, value)
    }

    /// Deletes the key, and returns whether it was there. See
    /// [`Transaction::delete`](crate::Transaction::delete).
    #[doc = example!(fruit)]
    /// assert!(fruit.delete("apple")? && !fruit.delete("apple")?);
    #[doc = example!(end)]
    #[inline]
    pub fn delete(&self, key: impl AsKey<K>) -> Result<bool> {
        self.remove(self, key)
    }

    /// Scans the whole table.
    #[doc = example!(fruit)]
    /// let (first, _) = fruit.iter().next().unwrap()?;
    /// assert_eq!(first, "apple");
    #[doc = example!(end)]
    #[inline]
    pub fn iter(&self) -> Scan<'static, K, V> {
        self.range(..)
    }

    /// Scans a range of keys, such as `"a".."cc"`.
    #[doc = example!(fruit)]
    /// assert_eq!(fruit.range("a".."lime").try_count()?, 1);
    #[doc = example!(end)]
    #[inline]
    pub fn range(&self, range: impl KeyRange<K>) -> Scan<'static, K, V> {
        self.scan(range.span(), None)
    }

    /// Scans the keys that start with `prefix`.
    #[doc = example!(fruit)]
    /// assert_eq!(fruit.prefix("app").try_count()?, 1);
    #[doc = example!(end)]
    #[inline]
    pub fn prefix(&self, prefix: impl AsPrefix<K>) -> Scan<'static, K, V> {
        self.scan(prefix.span(), None)
    }

    /// Scans the rows of a range that satisfy `matches`, which must be pure. See
    /// [`Transaction::range_where`](crate::Transaction::range_where).
    #[doc = example!(fruit)]
    /// assert_eq!(fruit.range_where(.., |_, colour| colour == b"red").try_count()?, 1);
    #[doc = example!(end)]
    pub fn range_where(
        &self,
        range: impl KeyRange<K>,
        matches: impl Fn(&LentKey<K>, &LentValue<V>) -> bool + Send + Sync + 'static,
    ) -> Scan<'static, K, V> {
        self.scan(range.span(), Self::predicate(matches))
    }

    /// Locks every key of a range until the current transaction ends. See
    /// [`Transaction::lock_range`](crate::Transaction::lock_range).
    #[doc = example!(fruit)]
    /// db.transaction(|_| {
    ///     fruit.lock_range("a".."m", LockMode::Exclusive)?;
    ///     let other = db.new_transaction(|_| fruit.put("fig", "brown"));
    ///     assert_eq!(other.unwrap_err().kind(), ErrorKind::SelfDeadlock);
    ///     fruit.put("fig", "purple")
    /// })?;
    #[doc = example!(end)]
    pub fn lock_range(&self, range: impl KeyRange<K>, mode: LockMode) -> Result<()> {
        self.run(Access::Lock, |tx| tx.lock_range(&self.rows, range.span(), mode))
    }

    /// Runs `verb` with no current transaction. This stays out of line to keep each verb small.
    #[inline(never)]
    fn autocommit<T>(
        &self,
        access: Access,
        verb: impl FnMut(&Transaction) -> Result<T>,
    ) -> Result<T> {
        if access == Access::Write {
            self.manager.check_may_autocommit_write(self.name())?;
        }
        let options = TxOptions::new();
        let options = if access == Access::Read { options.read_only() } else { options };
        self.manager.autocommit(&options, verb)
    }

    fn scan(&self, span: Span, predicate: Option<Predicate>) -> Scan<'static, K, V> {
        if let Some(current) = self.manager.current() {
            return Scan::new(current.scan(&self.rows, span, predicate).detach());
        }
        match begin_read_only(&self.manager.database) {
            Ok(own) => Scan::new(own.into_scan(&self.rows, span, predicate)),
            Err(error) => Scan::failed(error),
        }
    }
}

impl<K: Key, V: Value> TransactionSource for Table<K, V> {
    #[inline(always)]
    fn run<T>(&self, access: Access, mut verb: impl FnMut(&Transaction) -> Result<T>) -> Result<T> {
        match self.manager.current() {
            Some(current) => verb(&current),
            None => self.autocommit(access, verb),
        }
    }
}

/// Begins a scan's own transaction. This is not generic, so that `begin` is compiled only once.
fn begin_read_only(database: &Database) -> Result<Transaction> {
    database.begin(&TxOptions::new().read_only(), None)
}
