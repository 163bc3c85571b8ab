//! Refuses a write that would break a table's recorded shape, or one of its indexes.

use pentimento::Table;
use pentimento::tools::{self, TableShape};

use crate::escape::quoted;
use crate::failure::{Failure, Result};
use crate::tuple_json::Shape;

/// Only the table's program can compute a row's index keys.
pub fn check_not_indexed(table: &Table) -> Result<()> {
    let names: Vec<_> = tools::indexes(table).iter().map(|index| quoted(&index.name)).collect();
    if names.is_empty() {
        return Ok(());
    }
    Err(Failure::invalid(format!(
        "table {} has indexes ({}), which only its program can keep; write from the program, or \
         remove them with `pentimento drop --index`, and the program will build them again",
        quoted(table.name()),
        names.join(", ")
    )))
}

pub fn check_key(table: &str, shape: Option<&TableShape>, key: &[u8]) -> Result<()> {
    match shape.and_then(|it| Some((&it.keys, Shape::parse(&it.keys)?))) {
        Some((name, shape)) if !shape.admits(key) => Err(Failure::invalid(format!(
            "key {} does not fit table {}, whose keys have the shape `{name}`",
            quoted(key),
            quoted(table)
        ))),
        _ => Ok(()),
    }
}
