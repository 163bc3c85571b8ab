//! A table's own verbs, which find their transaction by themselves.

use pentimento_engine::{Predicate, Span, Value};
use pentimento_propagation::autocommit;

use crate::scoped::Scoped;
use crate::{Bytes, KeyRange, LockMode, Result, Scan, Table, Transaction, TxOptions};

impl Table {
    /// The key's value. See [`Transaction::get`].
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.call(Access::Read, |tx| tx.get(self, &key))
    }

    /// Lends the key's value to `read`, with no allocation. See [`Transaction::get_with`].
    #[inline]
    pub fn get_with<R>(
        &self,
        key: impl AsRef<[u8]>,
        read: impl FnOnce(&[u8]) -> R,
    ) -> Result<Option<R>> {
        let mut value = Value::default();
        let found = self.call(Access::Read, |tx| tx.0.get(&self.rows, key.as_ref(), &mut value))?;
        Ok(found.then(|| read(&value)))
    }

    /// Locks the key exclusively, and reads it. See [`Transaction::get_for_update`].
    #[inline]
    pub fn get_for_update(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.call(Access::Write, |tx| tx.get_for_update(self, &key))
    }

    /// Takes a shared lock on the key, and reads it. See [`Transaction::get_for_share`].
    #[inline]
    pub fn get_for_share(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.call(Access::Write, |tx| tx.get_for_share(self, &key))
    }

    /// Sets the key's value. See [`Transaction::put`].
    #[inline]
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.call(Access::Write, |tx| tx.put(self, &key, &value))
    }

    /// Sets the key's value, or fails with `DuplicateKey`. See [`Transaction::insert`].
    #[inline]
    pub fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.call(Access::Write, |tx| tx.insert(self, &key, &value))
    }

    /// Deletes the key, and returns whether it was there. See [`Transaction::delete`].
    #[inline]
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.call(Access::Write, |tx| tx.delete(self, &key))
    }

    /// Scans the whole table.
    #[inline]
    pub fn iter(&self) -> Scan<'static> {
        self.range(..)
    }

    /// Scans a range of keys, such as `"a".."cc"`.
    #[inline]
    pub fn range(&self, range: impl KeyRange) -> Scan<'static> {
        self.scan(range.span(), None)
    }

    /// Scans the keys that start with `prefix`.
    #[inline]
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Scan<'static> {
        self.scan(Span::prefix(prefix.as_ref()), None)
    }

    /// Scans the rows of a range that satisfy `matches`, which must be pure. See
    /// [`Transaction::range_where`].
    pub fn range_where(
        &self,
        range: impl KeyRange,
        matches: impl Fn(&[u8], &[u8]) -> bool + Send + Sync + 'static,
    ) -> Scan<'static> {
        self.scan(range.span(), Some(Predicate::new(matches)))
    }

    /// Locks every key of a range until the current transaction ends. See
    /// [`Transaction::lock_range`].
    pub fn lock_range(&self, range: impl KeyRange, mode: LockMode) -> Result<()> {
        self.call(Access::Write, |tx| tx.lock_range(self, &range, mode))
    }

    #[inline]
    fn call<T>(
        &self,
        access: Access,
        mut verb: impl FnMut(&Transaction) -> Result<T>,
    ) -> Result<T> {
        match Scoped::current(&self.db) {
            Some(current) => verb(&current.0),
            None => self.call_alone(access, verb),
        }
    }

    /// Out of line, so that each verb inside a scope stays small.
    #[inline(never)]
    fn call_alone<T>(
        &self,
        access: Access,
        mut verb: impl FnMut(&Transaction) -> Result<T>,
    ) -> Result<T> {
        let options = access.options();
        autocommit(|age| Scoped::begin(&self.db, &options, age), |own| verb(&own.0))
    }

    fn scan(&self, span: Span, predicate: Option<Predicate>) -> Scan<'static> {
        if let Some(current) = Scoped::current(&self.db) {
            return Scan::new(current.0.0.scan(&self.rows, span, predicate).detach());
        }
        match self.db.begin_with(Access::Read.options()) {
            Ok(own) => Scan::new(own.0.into_scan(&self.rows, span, predicate)),
            Err(error) => Scan::failed(error),
        }
    }
}

/// What a verb needs of a transaction that is begun for it alone. Locking counts as writing.
#[derive(Clone, Copy)]
enum Access {
    Read,
    Write,
}

impl Access {
    #[inline]
    fn options(self) -> TxOptions {
        match self {
            Self::Read => TxOptions::new().read_only(),
            Self::Write => TxOptions::new(),
        }
    }
}
