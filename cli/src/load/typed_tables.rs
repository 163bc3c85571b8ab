//! Refuses a line that would put plain text in a typed table of the database.
//!
//! A dump spells a tuple or CBOR as text whenever it is valid UTF-8, so only text that does not
//! decode counts as plain.

use std::collections::HashSet;
use std::path::PathBuf;

use pentimento::Db;

use super::entry::Entry;
use crate::args::Settings;
use crate::failure::{Failure, Result};
use crate::{open, typed};

pub struct TypedTables {
    settings: Settings,
    dir: PathBuf,
    /// The typed tables, looked up when the first plain text comes. The database is closed again at
    /// once, as the input may be slow.
    names: Option<HashSet<String>>,
}

impl TypedTables {
    pub fn new(settings: Settings, dir: PathBuf) -> Self {
        Self { settings, dir, names: None }
    }

    pub fn check(&mut self, entry: &Entry<'_>) -> Result<()> {
        let Some((key, value)) = &entry.row else { return Ok(()) };
        let (table, [is_key_text, is_value_text]) = (&*entry.table, entry.is_text);
        if self.names.as_ref().is_some_and(|names| !names.contains(table)) {
            return Ok(());
        }
        let field = if is_key_text && !typed::is_tuple(key) {
            "key"
        } else if is_value_text && !typed::is_cbor(value) {
            "value"
        } else {
            return Ok(());
        };
        // If the database cannot be opened it is new, or else opening it to write will say why.
        let db = open::read_only(self.settings, &self.dir).ok();
        let names = self.names.get_or_insert_with(|| db.iter().flat_map(typed_names).collect());
        // A table that has such a row already is mixed, and its own dump must still load.
        if !names.remove(table) || db.is_some_and(|db| has_plain_row(&db, table, key)) {
            return Ok(());
        }
        Err(Failure::invalid(format!(
            "{}, and this plain {field} would break its program's scans; give the encoded bytes as \
             \"{field}_base64\"",
            typed::explain(table)
        )))
    }
}

fn typed_names(db: &Db) -> impl Iterator<Item = String> {
    let is_typed =
        |name: &String| open::existing_table(db, name).is_ok_and(|it| typed::is_typed(&it));
    db.table_names().unwrap_or_default().into_iter().filter(is_typed)
}

fn has_plain_row(db: &Db, table: &str, key: &[u8]) -> bool {
    let is_plain = |value: &[u8]| !typed::is_tuple(key) || !typed::is_cbor(value);
    open::existing_table(db, table)
        .is_ok_and(|table| matches!(table.get_with(key, is_plain), Ok(Some(true))))
}
