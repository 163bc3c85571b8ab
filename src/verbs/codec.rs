//! Encoding on the way in, and decoding on the way out. Both run a user's code, so both happen
//! outside the call to the engine.

use pentimento_engine::{self as engine, Predicate};

use crate::typed::{self, Key, LentKey, LentValue, OwnedValue, Value};
use crate::{BoxError, Result};

/// Reads a key, under a lock if there is a mode for one, and decodes its value.
macro_rules! read_key {
    ($table:ident, $source:ident, $key:ident, None, $decode:expr) => {
        read_key!($table, $source, $key, Read, |tx, rows, key, out| tx.get(rows, key, out), $decode)
    };
    ($table:ident, $source:ident, $key:ident, Some($mode:expr), $decode:expr) => {
        read_key!(
            $table,
            $source,
            $key,
            Lock,
            |tx, rows, key, out| tx.get_locked(rows, key, $mode, out),
            $decode
        )
    };
    (
        $table:ident, $source:ident, $key:ident, $access:ident,
        |$tx:ident, $rows:ident, $slice:ident, $out:ident| $get:expr, $decode:expr
    ) => {{
        let (key, mut value) = ($key.encode(), pentimento_engine::Value::default());
        // The closure takes slices by value, so that a borrowed key stays in registers.
        let ($slice, $rows, $out) = (&*key, &$table.rows, &mut value);
        let found = run!(
            $source,
            Access::$access,
            #[inline(always)]
            move |$tx| $get
        );
        codec::decode(found, &value, $rows, $slice, $decode)
    }};
}

/// Encodes a key and a value, and gives them to the engine's verb of this name.
macro_rules! write_key {
    ($table:ident, $source:ident, $verb:ident, $key:ident, $value:ident) => {{
        let (key, rows) = ($key.encode(), &$table.rows);
        let value = $value.encode_checked();
        let value = value.map_err(|cause| crate::typed::unencodable(rows, &key, cause))?;
        let (key, value) = (&*key, &*value);
        run!($source, Access::Write, move |tx| tx.$verb(rows, key, value))
    }};
}

pub(super) use {read_key, write_key};

#[inline(always)]
pub(super) fn decode<T>(
    found: Result<bool>,
    value: &engine::Value,
    table: &engine::Table,
    key: &[u8],
    decode: impl FnOnce(&engine::Value) -> Result<T, BoxError>,
) -> Result<Option<T>> {
    let decoded = found?.then(|| decode(value)).transpose();
    decoded.map_err(|cause| typed::undecodable(table, key, cause))
}

#[inline(always)]
pub(super) fn owned<V: Value>(value: &engine::Value) -> Result<OwnedValue<V>, BoxError> {
    V::own(value, || value.to_bytes())
}

/// Makes a predicate on stored bytes. An undecodable row matches, so that the scan reports it.
pub(super) fn predicate<K: Key, V: Value>(
    matches: impl Fn(&LentKey<K>, &LentValue<V>) -> bool + Send + Sync + 'static,
) -> Predicate {
    Predicate::new(move |key, value| {
        typed::lend_row::<K, V, _>(key, value, &matches).unwrap_or(true)
    })
}
