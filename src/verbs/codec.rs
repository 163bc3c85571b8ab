//! Encoding on the way in, and decoding on the way out. Both run a user's code, so both happen
//! outside the call to the engine.

use pentimento_engine::{self as engine, Predicate};

use super::source::{Access, TransactionSource};
use crate::typed::{self, AsKey, AsValue, Key, LentKey, LentValue, OwnedValue, Value};
use crate::{BoxError, LockMode, Result, Table};

type WriteVerb =
    fn(&engine::Transaction, &std::sync::Arc<engine::Table>, &[u8], &[u8]) -> Result<()>;

impl<K: Key, V: Value> Table<K, V> {
    #[inline(always)]
    pub(super) fn read<T>(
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
            Some(mode) => source.run(
                Access::Lock,
                #[inline(always)]
                move |tx| tx.get_locked(rows, key, mode, out),
            ),
        }?;
        let decoded = found.then(|| decode(&value)).transpose();
        decoded.map_err(|cause| typed::undecodable(&self.rows, key, cause))
    }

    #[inline(always)]
    pub(super) fn read_owned(
        &self,
        source: &impl TransactionSource,
        key: impl AsKey<K>,
        lock: Option<LockMode>,
    ) -> Result<Option<OwnedValue<V>>> {
        self.read(source, lock, key, |value| V::own(value, || value.to_bytes()))
    }

    #[inline(always)]
    pub(super) fn write(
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
}

/// Makes a predicate on stored bytes. An undecodable row matches, so that the scan reports it.
pub(super) fn predicate<K: Key, V: Value>(
    matches: impl Fn(&LentKey<K>, &LentValue<V>) -> bool + Send + Sync + 'static,
) -> Predicate {
    Predicate::new(move |key, value| {
        typed::lend_row::<K, V, _>(key, value, &matches).unwrap_or(true)
    })
}
