//! Recognises a typed table, so that plain text is kept out of it: one row that does not decode
//! ends every scan that the table's program makes over it.
//!
//! Types are not stored, so a table counts as typed if its first and last rows decode wholly as a
//! tuple and CBOR.

use std::ops::ControlFlow;

use foundationdb_tuple::{PackResult, TupleDepth, TupleUnpack};
use pentimento::{Db, Table};
use serde::de::IgnoredAny;

use crate::escape::quoted;

pub const KEY_ADVICE: &str = "give the key with --key-encoding hex, as `pentimento scan` shows it \
                              with that option";

/// A table that cannot be read counts as raw, since damage is no reason to refuse a write.
pub fn is_typed(db: &Db, table: &Table) -> bool {
    let Ok(tx) = db.begin() else { return false };
    let mut typed_ends = 0;
    let mut look = |key: &[u8], value: &[u8]| {
        typed_ends += u8::from(is_tuple(key) && is_cbor(value));
        ControlFlow::Break(())
    };
    let looked = tx.iter(table).visit(&mut look).and_then(|()| tx.iter(table).visit_rev(&mut look));
    looked.is_ok() && typed_ends == 2
}

/// The start of a message about a typed table.
pub fn explain(table: &str) -> String {
    format!("table {} is typed, with keys encoded as tuples and values as CBOR", quoted(table))
}

/// Whether `key` is one or more fields of the kinds that typed keys have.
pub fn is_tuple(key: &[u8]) -> bool {
    !key.is_empty() && foundationdb_tuple::unpack::<Vec<AnyField>>(key).is_ok()
}

/// A field of any kind that typed keys have. Its value is not kept.
struct AnyField;

impl<'a> TupleUnpack<'a> for AnyField {
    fn unpack(input: &'a [u8], depth: TupleDepth) -> PackResult<(&'a [u8], Self)> {
        (u128::unpack(input, depth).map(|(rest, _)| rest))
            .or_else(|_| i128::unpack(input, depth).map(|(rest, _)| rest))
            .or_else(|_| bool::unpack(input, depth).map(|(rest, _)| rest))
            .or_else(|_| String::unpack(input, depth).map(|(rest, _)| rest))
            .or_else(|_| Vec::<u8>::unpack(input, depth).map(|(rest, _)| rest))
            .map(|rest| (rest, Self))
    }
}

/// Whether `value` is exactly one CBOR item.
pub fn is_cbor(mut value: &[u8]) -> bool {
    ciborium::from_reader::<IgnoredAny, _>(&mut value).is_ok() && value.is_empty()
}
