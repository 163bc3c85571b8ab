//! How one table's keys and values are spelled in arguments and output.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};

use pentimento::{Scan, Table, Transaction, tools};

use crate::encoding::{Encoding, KeyEncoding, ValueEncoding};
use crate::escape::{quoted, write_json};
use crate::failure::{Failure, Result};
use crate::tuple_json::{self, Element, Shape};
use crate::{args, cbor_json};

/// A key or a value that is ready to be printed.
pub enum Spelled<'a> {
    Bytes(&'a [u8], Encoding),
    Tuple(Vec<Element>, &'a Shape),
    Cbor(cbor_json::Stored),
}

impl Spelled<'_> {
    /// Writes it on one line, in a form that is safe on a terminal.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        match self {
            Self::Bytes(bytes, encoding) => encoding.write(out, bytes),
            Self::Tuple(elements, shape) => shape.write_json(out, elements),
            Self::Cbor(value) => write_json(out, value),
        }
    }
}

pub struct Spelling {
    pub keys: KeyEncoding,
    pub values: ValueEncoding,
    shape: Shape,
    shape_name: String,
}

impl Spelling {
    /// What the arguments ask for, or else what suits the `table`, if it exists.
    pub fn of(asked: &args::Table, table: Option<&Table>) -> Self {
        let recorded = table.and_then(tools::shape);
        let holds_cbor = recorded.as_ref().is_some_and(|it| !it.has_raw_values);
        let shape_name = recorded.map(|it| it.keys).unwrap_or_default();
        let shape = Shape::parse(&shape_name);
        let keys = if shape.is_some() { KeyEncoding::Tuple } else { KeyEncoding::Text };
        let values = if holds_cbor { ValueEncoding::Cbor } else { ValueEncoding::Text };
        let (keys, values) =
            (asked.key_encoding.unwrap_or(keys), asked.value_encoding.unwrap_or(values));
        Self { keys, values, shape: shape.unwrap_or_default(), shape_name }
    }

    /// Refuses keys that are misspelled whatever the table, before the database is opened.
    pub fn check_arguments<const N: usize>(
        asked: &args::Table,
        keys: [(&str, Option<&OsString>); N],
    ) -> Result<()> {
        let Some(encoding) = asked.key_encoding.and_then(KeyEncoding::of_bytes) else {
            return Ok(());
        };
        let mut given = keys.into_iter().filter_map(|(what, key)| Some((what, key?)));
        given.try_for_each(|(what, key)| encoding.decode(what, key.as_encoded_bytes()).map(drop))
    }

    pub fn parse_key(&self, what: &str, spelled: &OsStr) -> Result<Vec<u8>> {
        let key = self.parse_bound(what, spelled)?;
        let is_checked =
            self.keys == KeyEncoding::Tuple && Shape::parse(&self.shape_name).is_some();
        if is_checked && !self.shape.admits(&key) { Err(self.wrong_shape(what)) } else { Ok(key) }
    }

    /// As [`parse_key`](Self::parse_key), also taking just the first elements of a tuple.
    pub fn parse_bound(&self, what: &str, spelled: &OsStr) -> Result<Vec<u8>> {
        if let Some(encoding) = self.keys.of_bytes() {
            return encoding.decode(what, spelled.as_encoded_bytes());
        }
        let elements =
            as_text(spelled).and_then(|json| self.shape.read_json(json)).map_err(|cause| {
                Failure::invalid(format!(
                    "{what} is not a key in JSON, such as 7 or [\"ann\",7]: {cause}"
                ))
            })?;
        match self.shape.starts_with(&elements) {
            true => Ok(tuple_json::pack(&elements)),
            false => Err(self.wrong_shape(what)),
        }
    }

    fn wrong_shape(&self, what: &str) -> Failure {
        Failure::invalid(format!(
            "{what} does not fit the table's keys, of shape `{}`",
            self.shape_name
        ))
    }

    pub fn parse_value(&self, spelled: &OsStr) -> Result<Vec<u8>> {
        if let Some(encoding) = self.values.of_bytes() {
            return encoding.decode("the value", spelled.as_encoded_bytes());
        }
        as_text(spelled).and_then(cbor_json::encode).map_err(|cause| {
            Failure::invalid(format!(
                "the value is not valid JSON: {cause}; put a string in double quotes, or give its \
                 encoded bytes with --value-encoding hex"
            ))
        })
    }

    /// Scans the keys that start with these bytes, these elements, or this one string.
    pub fn scan_prefix<'tx>(&self, tx: &'tx Transaction, table: &Table, start: &[u8]) -> Scan<'tx> {
        if self.keys != KeyEncoding::Tuple {
            tx.prefix(table, start)
        } else if self.shape.is_one_string() {
            // Without its terminator, the string is the start of longer ones too.
            tx.prefix(table, &start[..start.len() - 1])
        } else {
            // After a string's terminator, this byte would mean that the string goes on.
            tx.range(table, start..&[start, &[0xff]].concat())
        }
    }

    pub fn key<'a>(&'a self, key: &'a [u8]) -> Result<Spelled<'a>> {
        if let Some(encoding) = self.keys.of_bytes() {
            return Ok(Spelled::Bytes(key, encoding));
        }
        tuple_json::unpack(key).map(|it| Spelled::Tuple(it, &self.shape)).ok_or_else(|| {
            Failure::invalid(format!("key {} is not a tuple; use --key-encoding hex", quoted(key)))
        })
    }

    pub fn value<'a>(&self, key: &[u8], value: &'a [u8]) -> Result<Spelled<'a>> {
        if let Some(encoding) = self.values.of_bytes() {
            return Ok(Spelled::Bytes(value, encoding));
        }
        cbor_json::decode(value).map(Spelled::Cbor).ok_or_else(|| {
            let key = self.show_key(key);
            Failure::invalid(format!(
                "the value at key {key} is not CBOR; use --value-encoding hex"
            ))
        })
    }

    /// A key, for a message.
    pub fn show_key(&self, key: &[u8]) -> String {
        let mut json = Vec::new();
        match self.key(key) {
            Ok(tuple @ Spelled::Tuple(..)) if tuple.write(&mut json).is_ok() => {
                String::from_utf8_lossy(&json).into_owned()
            }
            _ => quoted(key),
        }
    }
}

fn as_text(argument: &OsStr) -> Result<&str, String> {
    argument.to_str().ok_or_else(|| "it is not UTF-8".to_owned())
}
