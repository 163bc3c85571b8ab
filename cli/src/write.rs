//! The commands that change one row. Each returns once its change is on disk.

use std::io::Read;
use std::path::Path;

use crate::args::{Put, Row, Settings};
use crate::failure::Result;
use crate::input::Input;
use crate::limits;
use crate::open;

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

    let db = open::builder(settings).open(&row.table.dir)?;
    let (table, tx) = (db.table(&row.table.name)?, db.begin()?);
    tx.put(&table, key, value)?;
    tx.commit()?;
    Ok(db.close()?)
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
    db.begin()?.get_with(&table, &key, |_| ())?.ok_or_else(|| open::no_such_key(&table, &key))?;
    db.close()?;

    let db = open::builder(settings).open(&row.table.dir)?;
    let (table, tx) = (open::existing_table(&db, &row.table.name)?, db.begin()?);
    tx.delete(&table, key)?;
    tx.commit()?;
    Ok(db.close()?)
}
