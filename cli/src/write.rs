//! The commands that change one row. Each returns once its change is on disk.

use std::io::Read;
use std::path::Path;

use crate::args::{Put, Row, Settings, Table};
use crate::encoding::Encoding;
use crate::failure::{Failure, Result};
use crate::input::Input;
use crate::{limits, open, typed};

pub fn put(settings: Settings, Put { row, value, value_file }: &Put) -> Result<()> {
    let key = row.key()?;
    let value = match value_file {
        Some(path) => read_value(path)?,
        None => {
            let spelled = value.as_deref().unwrap_or_default().as_encoded_bytes();
            row.table.value_encoding.decode("the value", spelled)?
        }
    };
    limits::TABLE_NAME.check(row.table.name.as_bytes())?;
    limits::KEY.check(&key)?;
    limits::VALUE.check(&value)?;

    let is_plain_key =
        row.table.key_encoding == Encoding::Text && (is_printable(&key) || !typed::is_tuple(&key));
    let is_plain_value = row.table.value_encoding == Encoding::Text
        && (value_file.is_none() && is_printable(&value) || !typed::is_cbor(&value));
    if is_plain_key || is_plain_value {
        refuse_if_typed(settings, &row.table, if is_plain_key { "key" } else { "value" })?;
    }

    let db = open::builder(settings).open(&row.table.dir)?;
    let (table, tx) = (db.table(&row.table.name)?, db.begin()?);
    tx.put(&table, key, value)?;
    tx.commit()?;
    Ok(db.close()?)
}

/// Whether an argument is printable, and so meant as text even if it happens to decode: "7" is also
/// the CBOR for -24.
fn is_printable(argument: &[u8]) -> bool {
    str::from_utf8(argument)
        .is_ok_and(|text| !text.contains(|c: char| c.is_control() && !c.is_whitespace()))
}

/// Fails if the table is typed. It opens the database read-only, so that a refusal changes no file.
fn refuse_if_typed(settings: Settings, Table { dir, name, .. }: &Table, part: &str) -> Result<()> {
    // If the database cannot be opened it is new, or else opening it to write will say why.
    let Ok(db) = open::read_only(settings, dir) else { return Ok(()) };
    if !db.open_table(name)?.is_some_and(|table| typed::is_typed(&db, &table)) {
        return Ok(());
    }
    Err(Failure::invalid(format!(
        "{}, and a plain {part} would break its program's scans; write the row from the program, or \
         give its encoded bytes with --key-encoding hex and --value-encoding hex",
        typed::explain(name)
    )))
}

/// Reads no further than it takes to see that the value is too long.
fn read_value(path: &Path) -> Result<Vec<u8>> {
    let (input, mut value) = (&Input::open(path)?, Vec::new());
    let read = input.take(limits::VALUE.bytes as u64 + 1).read_to_end(&mut value);
    read.map(|_| value).map_err(|cause| input.unreadable(cause))
}

pub fn delete(settings: Settings, row: &Row) -> Result<()> {
    let key = row.key()?;
    // Opening to write would make a database of a mistyped path, so look first.
    let db = open::read_only(settings, &row.table.dir)?;
    let table = open::existing_table(&db, &row.table.name)?;
    db.begin()?
        .get_with(&table, &key, |_| ())?
        .ok_or_else(|| open::no_such_key(&db, &table, &key))?;
    db.close()?;

    let db = open::builder(settings).open(&row.table.dir)?;
    let (table, tx) = (open::existing_table(&db, &row.table.name)?, db.begin()?);
    tx.delete(&table, key)?;
    tx.commit()?;
    Ok(db.close()?)
}
