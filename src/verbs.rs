//! What the verbs of a transaction and of a table share: encoding on the way in, and decoding on
//! the way out. Both run a user's code, so both happen outside the call to the engine.

use pentimento_engine::{self as engine, Predicate};

use crate::typed::{self, AsKey, AsValue, Key, LentKey, LentValue, OwnedValue, Value};
use crate::{BoxError, LockMode, Result, Table};

/// What a verb needs of a transaction that is begun for it alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Lock,
    Write,
}

/// Supplies a verb's transaction: a `Transaction` gives itself, and a `Table` finds or begins one.
pub(crate) trait TransactionSource {
    /// Runs `verb` in the transaction, and perhaps again after a conflict.
    fn run<T>(
        &self,
        access: Access,
        verb: impl FnMut(&engine::Transaction) -> Result<T>,
    ) -> Result<T>;
}

type WriteVerb =
    fn(&engine::Transaction, &std::sync::Arc<engine::Table>, &[u8], &[u8]) -> Result<()>;

impl<K: Key, V: Value> Table<K, V> {
    #[inline(always)]
    fn read<T>(
        &self,
        source: &impl TransactionSource,
        lock: Option<LockMode>,
        key: impl AsKey<K>,
        decode: impl FnOnce(&engine::Value) -> Result<T, BoxError>,
    ) -> Result<Option<T>> {
        let (key, mut value) = (key.encode(), engine::Value::default());
        // The closures take slices by value, so that a borrowed key stays in registers.
        let (key, rows, out) = (&*key, &self.rows, &mut value);
        let found = match lock {
            None => source.run(Access::Read, move |tx| tx.get(rows, key, out)),
            Some(mode) => source.run(Access::Lock, move |tx| tx.get_locked(rows, key, mode, out)),
        }?;
        let decoded = found.then(|| decode(&value)).transpose();
        decoded.map_err(|cause| typed::undecodable(&self.rows, key, cause))
    }

    #[inline]
    pub(crate) fn read_owned(
        &self,
        source: &impl TransactionSource,
        key: impl AsKey<K>,
        lock: Option<LockMode>,
    ) -> Result<Option<OwnedValue<V>>> {
        self.read(source, lock, key, |value| V::own(value, || value.to_bytes()))
    }

    #[inline]
    pub(crate) fn read_lent<R>(
        &self,
        source: &impl TransactionSource,
        key: impl AsKey<K>,
        read: impl FnOnce(&LentValue<V>) -> R,
    ) -> Result<Option<R>> {
        self.read(source, None, key, |value| V::lend(value, read))
    }

    #[inline(always)]
    pub(crate) fn write(
        &self,
        source: &impl TransactionSource,
        verb: WriteVerb,
        key: impl AsKey<K>,
        value: impl AsValue<V>,
    ) -> Result<()> {
        let key = &*key.encode();
        let value =
            &*value.encode_checked().map_err(|cause| typed::unencodable(&self.rows, key, cause))?;
        source.run(Access::Write, move |tx| verb(tx, &self.rows, key, value))
    }

    #[inline]
    pub(crate) fn remove(
        &self,
        source: &impl TransactionSource,
        key: impl AsKey<K>,
    ) -> Result<bool> {
        let key = key.encode();
        source.run(Access::Write, |tx| tx.delete(&self.rows, &key))
    }

    /// Makes a predicate on stored bytes. An undecodable row matches, so that the scan reports it.
    pub(crate) fn predicate(
        matches: impl Fn(&LentKey<K>, &LentValue<V>) -> bool + Send + Sync + 'static,
    ) -> Option<Predicate> {
        Some(Predicate::new(move |key, value| {
            typed::lend_row::<K, V, _>(key, value, &matches).unwrap_or(true)
        }))
    }
}
