//! The commands that change one row or one table. Each returns once its change is on disk.
//!
//! Each first looks at the database read-only, so that a refusal changes no file, and a mistyped path
//! does not become a database.

use std::io::Read;
use std::path::Path;

use pentimento::{Table, tools};

use crate::args::{Put, Row, Settings};
use crate::encoding::{KeyEncoding, ValueEncoding};
use crate::escape::quoted;
use crate::failure::{Failure, Result, Status};
use crate::input::Input;
use crate::spelling::Spelling;
use crate::{limits, open, schema, typed};

pub fn put(settings: Settings, Put { row, value, value_file }: &Put) -> Result<()> {
    limits::TABLE_NAME.check(row.table.name.as_bytes())?;
    let from_file = value_file.as_deref().map(read_value).transpose()?;
    // If the database cannot be opened it is new, or else opening it to write will say why.
    let db = open::read_only(settings, &row.table.dir).ok();
    let table = db.map(|db| db.open_table(&row.table.name)).transpose()?.flatten();
    let spelling = Spelling::of(&row.table, table.as_ref());
    let key = spelling.parse_key("the key", &row.key)?;
    let value =
        from_file.map_or_else(|| spelling.parse_value(value.as_deref().unwrap_or_default()), Ok)?;
    limits::KEY.check(&key)?;
    limits::VALUE.check(&value)?;
    if let Some(table) = table {
        schema::check_not_indexed(&table)?;
        let shape = tools::shape(&table);
        schema::check_key(table.name(), shape.as_ref(), &key)?;
        let is_plain_key =
            spelling.keys == KeyEncoding::Text && (is_printable(&key) || !typed::is_tuple(&key));
        let is_plain_value = match value_file {
            Some(_) => !typed::is_cbor(&value),
            None => {
                spelling.values == ValueEncoding::Text
                    && (is_printable(&value) || !typed::is_cbor(&value))
            }
        };
        if is_plain_value && shape.is_some_and(|it| !it.has_raw_values) {
            return Err(Failure::invalid(format!(
                "table {} holds CBOR, and a plain value would break its program's scans; give the \
                 value as JSON, or its encoded bytes with --value-encoding hex",
                quoted(table.name())
            )));
        } else if is_plain_key || is_plain_value {
            refuse_if_typed(&table, if is_plain_key { "key" } else { "value" })?;
        }
    }

    let db = open::builder(settings).open(&row.table.dir)?;
    db.table(&row.table.name)?.put(key, value)?;
    Ok(db.close()?)
}

/// Whether an argument is printable, and so meant as text even if it happens to decode: "7" is also
/// the CBOR for -24.
fn is_printable(argument: &[u8]) -> bool {
    str::from_utf8(argument)
        .is_ok_and(|text| !text.contains(|c: char| c.is_control() && !c.is_whitespace()))
}

fn refuse_if_typed(table: &Table, part: &str) -> Result<()> {
    if !typed::is_typed(table) {
        return Ok(());
    }
    Err(Failure::invalid(format!(
        "{}, and a plain {part} would break its program's scans; give the row as JSON with \
         --key-encoding tuple and --value-encoding cbor, or its encoded bytes with hex",
        typed::explain(table.name())
    )))
}

/// Reads no further than it takes to see that the value is too long.
fn read_value(path: &Path) -> Result<Vec<u8>> {
    let (input, mut value) = (&Input::open(path)?, Vec::new());
    let read = input.take(limits::VALUE.bytes as u64 + 1).read_to_end(&mut value);
    read.map(|_| value).map_err(|cause| input.unreadable(cause))
}

pub fn delete(settings: Settings, row: &Row) -> Result<()> {
    Spelling::check_arguments(&row.table, [("the key", Some(&row.key))])?;
    let key = {
        let table =
            open::existing_table(&open::read_only(settings, &row.table.dir)?, &row.table.name)?;
        let spelling = Spelling::of(&row.table, Some(&table));
        let key = spelling.parse_key("the key", &row.key)?;
        if !table.contains_key(&key)? {
            return Err(open::no_such_key(&table, &spelling, &key));
        }
        schema::check_not_indexed(&table).map(|()| key)?
    };
    let db = open::builder(settings).open(&row.table.dir)?;
    open::existing_table(&db, &row.table.name)?.delete(key)?;
    Ok(db.close()?)
}

pub fn rename(settings: Settings, dir: &Path, from: &str, to: &str) -> Result<()> {
    let db = open::read_only(settings, dir)?;
    open::existing_table(&db, from)?;
    if db.open_table(to)?.is_some() {
        let message =
            format!("table {} exists already; drop it first, or choose another name", quoted(to));
        return Err(Failure::invalid(message));
    }
    db.close()?;

    let db = open::builder(settings).open(dir)?;
    db.rename_table(from, to)?;
    Ok(db.close()?)
}

pub fn drop(settings: Settings, dir: &Path, name: &str, index: Option<&str>) -> Result<()> {
    let indexes = tools::indexes(&open::existing_table(&open::read_only(settings, dir)?, name)?);
    if let Some(index) = index.filter(|&index| indexes.iter().all(|it| it.name != index)) {
        let message = format!("table {} has no index {}", quoted(name), quoted(index));
        return Err(Failure::new(Status::Absent, message));
    }
    let db = open::builder(settings).open(dir)?;
    match index {
        Some(index) => open::existing_table(&db, name)?.drop_index(index)?,
        None => db.drop_table(name)?,
    };
    Ok(db.close()?)
}
