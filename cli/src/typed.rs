//! Recognises a typed table, so that plain text is kept out of it: one row that does not decode
//! ends every scan that the table's program makes over it.
//!
//! A table need not have a recorded shape, so it also counts as typed if its first and last rows
//! decode wholly as a tuple and CBOR.

use pentimento::{Bytes, Table, tools};
use serde::de::IgnoredAny;

use crate::escape::quoted;
use crate::tuple_json::{self, Shape};

pub const KEY_ADVICE: &str = "give the key as JSON with --key-encoding tuple, or with \
                              --key-encoding hex, as `pentimento scan` shows it with that option";

/// Whether both its keys and its values look typed, and its shape does not say otherwise. A table
/// that cannot be read counts as raw, since damage is no reason to refuse a write.
pub fn is_typed(table: &Table) -> bool {
    if tools::shape(table).is_some_and(|it| it.has_raw_values || it.keys == Shape::RAW) {
        return false;
    }
    let is_typed_row = |(key, value): &(Bytes, Bytes)| is_tuple(key) && is_cbor(value);
    end_rows(table).is_ok_and(|ends| !ends.is_empty() && ends.iter().all(is_typed_row))
}

/// The table's first and last rows, or none.
pub fn end_rows(table: &Table) -> pentimento::Result<Vec<(Bytes, Bytes)>> {
    Ok(table.first()?.into_iter().chain(table.last()?).collect())
}

/// The start of a message about a typed table.
pub fn explain(table: &str) -> String {
    format!("table {} is typed, with keys encoded as tuples and values as CBOR", quoted(table))
}

/// Whether `key` is one or more fields of the kinds that typed keys have.
pub fn is_tuple(key: &[u8]) -> bool {
    tuple_json::unpack(key).is_some()
}

/// Whether `value` is exactly one CBOR item.
pub fn is_cbor(mut value: &[u8]) -> bool {
    ciborium::from_reader::<IgnoredAny, _>(&mut value).is_ok() && value.is_empty()
}
