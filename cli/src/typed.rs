//! Recognises a typed table, so that plain text is kept out of it: one row that does not decode ends
//! every scan that the table's program makes over it.
//!
//! Types are not stored, so a table counts as typed if its first and last rows decode wholly as a tuple
//! and CBOR.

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
pub fn is_tuple(mut key: &[u8]) -> bool {
    let kinds = [skip::<u128>, skip::<i128>, skip::<bool>, skip::<String>, skip::<Vec<u8>>];
    while let Some(rest) = kinds.iter().find_map(|skip| skip(key)) {
        if rest.is_empty() {
            return true;
        }
        key = rest;
    }
    false
}

/// What follows a leading field of type `T`.
fn skip<T: for<'a> TupleUnpack<'a>>(key: &[u8]) -> Option<&[u8]> {
    foundationdb_tuple::unpack(key).ok().map(|After::<T>(rest, _)| rest)
}

/// The crate unpacks only whole inputs, so this takes the rest as well.
struct After<'a, T>(&'a [u8], T);

impl<'a, T: TupleUnpack<'a>> TupleUnpack<'a> for After<'a, T> {
    fn unpack(input: &'a [u8], depth: TupleDepth) -> PackResult<(&'a [u8], Self)> {
        T::unpack(input, depth).map(|(rest, field)| (&[][..], Self(rest, field)))
    }
}

/// Whether `value` is exactly one CBOR item.
pub fn is_cbor(mut value: &[u8]) -> bool {
    ciborium::from_reader::<IgnoredAny, _>(&mut value).is_ok() && value.is_empty()
}
