//! A write that is off the hot path: its table has indexes, or its handle is of an old generation.
//!
//! A [`Call`] holds the transaction's mutex. The index functions are the user's code, which must
//! not run under it. So they run between two calls: one that locks and reads the row, and one that
//! writes it and its entries, all or none.

use std::sync::Arc;

use pentimento_base::{Error, ErrorKind, MAX_KEY_BYTES, Result, error};
use pentimento_isolation::LockMode;

use super::read::Loading;
use super::write::{Change, Indexes};
use super::{Call, Transaction, errors};
use crate::index::SEPARATOR;
use crate::memory::{Table, TableKey, Version};
use crate::value::Value;

/// A row's entry in one index.
#[derive(PartialEq)]
pub(crate) struct Entry {
    pub key: Vec<u8>,
    /// How much of `key` is the index key.
    index_key_bytes: usize,
}

impl Entry {
    /// Runs the index's function. The caller must not be in a [`Call`], unless it guards against
    /// the user's code as it does for a scan's predicate.
    pub fn of(index: &Table, row: &TableKey, value: &[u8]) -> Result<Self> {
        let definition = index.definition.as_index();
        let Some(function) = definition.function.load_full() else {
            return Err(undeclared(row.table, index));
        };
        let mut key = function(value).map_err(|cause| {
            let cause = cause.to_string();
            let reason = format_args!(
                "cannot take the value at key {}, which does not decode: {}",
                row.table.show_key(row.key),
                cause.escape_debug()
            );
            errors::about_index(ErrorKind::Encoding, row.table, &definition.name, reason)
        })?;
        let index_key_bytes = key.len();
        key.push(SEPARATOR);
        key.extend_from_slice(if definition.is_unique { &[] } else { row.key });
        Ok(Self { key, index_key_bytes })
    }
}

#[cold]
fn undeclared(table: &Table, index: &Table) -> Error {
    let reason = "has not been declared since the database was opened, so the table cannot be \
                  written; declare it, or remove it with `drop_index`";
    errors::about_index(ErrorKind::IllegalState, table, &index.definition.as_index().name, reason)
}

impl Transaction {
    /// Returns whether it wrote a version of the row.
    #[inline(never)]
    pub(super) fn write_with_indexes(
        &self,
        table: &Arc<Table>,
        key: &[u8],
        change: Change,
    ) -> Result<bool> {
        self.handle.on_generation(table, |table| {
            let row = &TableKey { table, key };
            match table.has_indexes() {
                true => self.write_row_and_entries(row, change),
                false => {
                    self.handle.call(|call| call.write_slowly(row, change, Indexes::NoneExpected))
                }
            }
        })
    }

    fn write_row_and_entries(&self, row: &TableKey, change: Change) -> Result<bool> {
        let (mut old, mut again) = (Value::default(), Value::default());
        let (indexes, is_present) = self.handle.call(|call| call.lock_indexed(row, &mut old))?;
        let (old, mut changed) = (is_present.then_some(&old[..]), Vec::new());
        for index in &indexes {
            let entry = |value: Option<_>| value.map(|it| Entry::of(index, row, it)).transpose();
            let (from, to) = (entry(old)?, entry(change.value())?);
            changed.extend((from != to).then_some((index, from, to)));
        }
        self.handle.call(|call| {
            // Another thread may have used the transaction between the two calls. If so, this
            // error makes `on_generation` run the whole write again.
            let (now, is_present) = call.lock_indexed(row, &mut again)?;
            let ids = |indexes: &[Arc<Table>]| Vec::from_iter(indexes.iter().map(|it| it.id));
            if old != is_present.then_some(&again[..]) || ids(&now) != ids(&indexes) {
                return Err(errors::moved(row.table));
            }
            // A write that the row itself refuses must say so, and not blame an index.
            let is_refused = (is_present && matches!(change, Change::Insert(_)))
                || call.is_past_snapshot(call.state.rows.current().newest());
            if changed.is_empty() || is_refused {
                return call.write_slowly(row, change, Indexes::Updated);
            }
            let position = call.state.savepoints.len();
            call.save();
            let entries_written = changed.iter().try_for_each(|(index, from, to)| {
                from.iter().try_for_each(|entry| call.remove_entry(index, entry, row))?;
                to.iter().try_for_each(|entry| call.add_entry(index, entry, row))
            });
            // Under a savepoint, rewriting a row keeps its earlier version, which wastes memory. So
            // the savepoint is set aside for the row, and put back only to undo the entries. The
            // row's own write needs no undoing, since it comes last and changes nothing if it
            // fails.
            let saved = call.state.savepoints.pop();
            entries_written
                .and_then(|()| call.write_slowly(row, change, Indexes::Updated))
                .inspect_err(|_| {
                    call.state.savepoints.extend(saved);
                    call.roll_back_to(position);
                    call.state.savepoints.pop();
                })
        })
    }
}

impl Call<'_> {
    /// The table's indexes, without those that this transaction has dropped.
    pub fn indexes_of(&self, table: &Table) -> Result<Vec<Arc<Table>>> {
        let mut indexes = table.indexes();
        if indexes.iter().any(|index| index.is_dropped()) {
            // The commit of that drop holds the catalog's lock, and may yet fail. Wait for it.
            drop(self.catalog_locking()()?);
            indexes = table.indexes();
        }
        indexes.retain(|index| !self.has_dropped(index));
        Ok(indexes)
    }

    /// Locks a row and reads it. Returns the indexes, and whether the row is present. An index that
    /// is added later needs no entry from this write, as its builder will wait for the lock.
    fn lock_indexed(&mut self, row: &TableKey, out: &mut Value) -> Result<(Vec<Arc<Table>>, bool)> {
        self.check_can_lock(row.table)?;
        errors::check_key(row)?;
        self.lock_and_load(row, LockMode::Exclusive, Loading::Always)?;
        let indexes = self.indexes_of(row.table)?;
        let is_undeclared = |it: &&Arc<Table>| it.definition.as_index().function.load().is_none();
        if let Some(index) = indexes.iter().find(is_undeclared) {
            return Err(undeclared(row.table, index));
        }
        Ok((indexes, out.set(self.state.rows.current().newest().and_then(Version::value))))
    }

    /// [`write`](Self::write), not inlined, so that its code is not repeated in each caller here.
    #[inline(never)]
    pub(super) fn write_slowly(
        &mut self,
        row: &TableKey,
        change: Change,
        indexes: Indexes,
    ) -> Result<bool> {
        self.write(row, change, indexes)
    }

    /// Whether the entry that was locked last is there, and is this row's.
    fn is_entry_of(&self, row: &TableKey) -> bool {
        let owner = self.state.rows.current().newest().and_then(Version::value);
        owner.is_some_and(|owner| owner.bytes() == row.key)
    }

    fn remove_entry(&mut self, index: &Arc<Table>, entry: &Entry, row: &TableKey) -> Result<()> {
        let (definition, entry) =
            (index.definition.as_index(), &TableKey { table: index, key: &entry.key });
        // A row that the builder has not reached may have an index key too long to be stored.
        if entry.key.len() > MAX_KEY_BYTES {
            return Ok(());
        }
        // Until the builder gets to this row, another row may have the same unique key.
        if definition.is_unique && definition.built_at().is_none() {
            self.lock_and_load(entry, LockMode::Exclusive, Loading::Always)?;
            if !self.is_entry_of(row) {
                return Ok(());
            }
        }
        self.write_slowly(entry, Change::Delete, Indexes::NoneExpected).map(drop)
    }

    pub fn add_entry(&mut self, index: &Arc<Table>, entry: &Entry, row: &TableKey) -> Result<()> {
        let (definition, at) =
            (index.definition.as_index(), &TableKey { table: index, key: &entry.key });
        let change =
            if definition.is_unique { Change::Insert(row.key) } else { Change::Put(row.key) };
        // A builder may come to a row that a writer has given its entry already.
        if self.write_slowly(at, change, Indexes::NoneExpected)? || self.is_entry_of(row) {
            return Ok(());
        }
        let (name, key) =
            (error::Quoted(definition.name.as_bytes()), &entry.key[..entry.index_key_bytes]);
        let message = format!(
            "{row} cannot have {} in the unique index {name}, because another row has it",
            index.show_key(key)
        );
        Err(error::new(ErrorKind::DuplicateKey, message))
    }
}
