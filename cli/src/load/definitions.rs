//! The shapes, indexes and sequences of a dump: checked against its rows and the database, and then
//! stored. They are few, so they wait in memory.

use std::collections::BTreeMap;
use std::path::Path;

use pentimento::tools::{self, IndexInfo, TableShape};
use pentimento::{Db, Table};

use super::entry::{Definition, Entry};
use super::spool::Spool;
use crate::args::Settings;
use crate::escape::quoted;
use crate::failure::{Failure, Result};
use crate::tuple_json::Shape;
use crate::{open, schema, typed};

const MAX_DEFINITIONS: usize = 1 << 20;

#[derive(Default)]
pub struct Definitions {
    /// By table.
    shapes: BTreeMap<String, TableShape>,
    /// Whether each index is unique, by its table and name.
    indexes: BTreeMap<(String, String), bool>,
    sequences: BTreeMap<String, u64>,
}

impl Definitions {
    pub fn add(&mut self, Entry { table, definition, .. }: Entry<'_>) -> Result<()> {
        match definition {
            None => return Ok(()),
            Some(Definition::Shape(shape)) => {
                if shape.keys != Shape::RAW && Shape::parse(&shape.keys).is_none() {
                    let message = format!(
                        "{} is no key shape; write one type, or several as in \"(String, u64)\", \
                         with a space after each comma",
                        quoted(&shape.keys)
                    );
                    return Err(Failure::invalid(message));
                }
                let first = self.shapes.entry(table.to_string()).or_insert_with(|| shape.clone());
                check_same_shape(&table, first, &shape)?;
            }
            Some(Definition::Index { name, is_unique }) => {
                let index = (table.into_owned(), name);
                if self.indexes.insert(index.clone(), is_unique) == Some(!is_unique) {
                    return Err(differs_in_being_unique(&index.0, &index.1));
                }
            }
            Some(Definition::Sequence { name, next }) => {
                let highest = self.sequences.entry(name).or_default();
                *highest = next.max(*highest);
            }
        }
        if self.shapes.len() + self.indexes.len() + self.sequences.len() > MAX_DEFINITIONS {
            let message = format!("there are over {MAX_DEFINITIONS} shapes, indexes and sequences");
            return Err(Failure::invalid(message));
        }
        Ok(())
    }

    /// Fails if the load would break a shape or an index. Lines come in any order, so this is a second
    /// pass, which is made only if there is anything to break.
    pub fn check(&self, settings: Settings, dir: &Path, spool: &mut Spool) -> Result<()> {
        // If the database cannot be opened it is new, or else opening it to write will say why.
        let (db, mut shapes) = (open::read_only(settings, dir).ok(), self.shapes.clone());
        let mut indexed = BTreeMap::new();
        for name in db.iter().flat_map(|db| db.table_names().unwrap_or_default()) {
            let Some(table) = db.as_ref().and_then(|db| db.open_table(&name).ok()?) else {
                continue;
            };
            match (tools::shape(&table), self.shapes.get(&name)) {
                (Some(recorded), Some(given)) => check_same_shape(&name, &recorded, given)?,
                (Some(recorded), None) => _ = shapes.insert(name.clone(), recorded),
                (None, Some(given)) => (typed::end_rows(&table)?.iter())
                    .try_for_each(|(key, _)| schema::check_key(&name, Some(given), key))?,
                (None, None) => {}
            }
            for index in tools::indexes(&table).into_iter().filter(|index| index.is_built) {
                let given = self.indexes.get(&(name.clone(), index.name.clone()));
                if given == Some(&!index.is_unique) {
                    return Err(differs_in_being_unique(&name, &index.name));
                }
            }
            if !tools::indexes(&table).is_empty() && !self.will_add_indexes_again(&table) {
                indexed.insert(name, table);
            }
        }
        if shapes.is_empty() && indexed.is_empty() {
            return Ok(());
        }
        let (unreadable, mut table) =
            (|cause| Failure::io("read the spooled input", cause), String::new());
        while !spool.is_exhausted() {
            let record = spool.read().map_err(unreadable)?;
            record.table.inspect(|name| (*name).clone_into(&mut table));
            let Some((key, _)) = record.row else { continue };
            (indexed.get(&table).map_or(Ok(()), schema::check_not_indexed))
                .and_then(|()| schema::check_key(&table, shapes.get(&table), key))
                .map_err(|failure| failure.at(format_args!("line {}", record.line)))?;
        }
        spool.rewind().map_err(unreadable)
    }

    /// Whether the table's indexes are only names, all of which the input has too. An earlier load of
    /// the same input leaves it so.
    fn will_add_indexes_again(&self, table: &Table) -> bool {
        let is_given =
            |index: IndexInfo| self.indexes.contains_key(&(table.name().into(), index.name));
        tools::indexes(table).into_iter().all(|index| !index.is_built && is_given(index))
    }

    /// Sequences come first, so that a load that is cut short leaves no row ahead of its sequence.
    pub fn apply_before_rows(&self, db: &Db) -> Result<()> {
        for (name, next) in &self.sequences {
            tools::advance_sequence(db, name, *next)?;
        }
        for (table, shape) in &self.shapes {
            tools::record_shape(&db.table(table)?, shape)?;
        }
        for (table, index) in self.indexes.keys() {
            if let Some(table) = db.open_table(table)?.filter(|it| self.will_add_indexes_again(it))
            {
                table.drop_index(index)?;
            }
        }
        Ok(())
    }

    /// Indexes come last, as each keeps its table from being written.
    pub fn apply_after_rows(&self, db: &Db) -> Result<()> {
        self.indexes.iter().try_for_each(|((table, name), &is_unique)| {
            let index = IndexInfo { name: name.clone(), is_unique, is_built: false };
            Ok(tools::add_unbuilt_index(&db.table(table)?, &index)?)
        })
    }
}

fn check_same_shape(table: &str, first: &TableShape, second: &TableShape) -> Result<()> {
    if first.keys == second.keys {
        return Ok(());
    }
    let (table, first, second) = (quoted(table), quoted(&first.keys), quoted(&second.keys));
    Err(Failure::invalid(format!("table {table} has keys of shape {first}, and not {second}")))
}

fn differs_in_being_unique(table: &str, index: &str) -> Failure {
    let (table, index) = (quoted(table), quoted(index));
    Failure::invalid(format!("index {index} of table {table} cannot be both unique and not unique"))
}
