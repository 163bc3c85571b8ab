//! Repeats, in a member of a replicated group, a commit that was made elsewhere.
//!
//! It is an ordinary transaction, so readers see it whole or not at all. No other writer is running,
//! so its changes to the catalog need not lock their tables. An index's entries come as rows like any others, so no
//! index needs its function.

use std::sync::Arc;

use foldhash::HashMap;
use pentimento_base::{Durability, ErrorKind, Result, TableId, error};
use pentimento_isolation::Isolation;
use pentimento_storage::{Batch, ListChange, Operation};

use super::write::{Change, Indexes};
use super::{Call, Caller, EngineRef, Transaction};
use crate::catalog::{self, Catalog, SEQUENCES_NAME};
use crate::engine::Engine;
use crate::memory::{Definition, Table, TableChange, TableKey};
use crate::options::{Retrying, TxOptions};
use crate::slots::Role;

/// The newest generation of each table, by the first id under which the group knows it.
#[derive(Default)]
pub(crate) struct GroupTables(pub HashMap<TableId, GroupTable>);

#[derive(Clone)]
pub(crate) struct GroupTable {
    pub table: Arc<Table>,
    /// Its name, even if the commit that gives it is still being applied.
    pub name: Arc<str>,
    /// The first id of the table that it indexes.
    pub of: Option<TableId>,
}

impl GroupTables {
    pub fn of(catalog: &Catalog) -> Self {
        let (mut tables, lock) = (Self::default(), catalog.lock());
        catalog.sequences().inspect(|table| tables.insert(table, None));
        for table in catalog.named_tables(&lock) {
            table.indexes().iter().for_each(|index| tables.insert(index, Some(table.first_id)));
            tables.insert(&table, None);
        }
        tables
    }

    pub fn insert(&mut self, table: &Arc<Table>, of: Option<TableId>) {
        self.0.insert(
            table.first_id,
            GroupTable { table: Arc::clone(table), name: table.name(), of },
        );
    }

    pub fn get(&self, first_id: TableId) -> Option<&Arc<Table>> {
        self.0.get(&first_id).map(|known| &known.table)
    }
}

/// One commit that is being applied. If it fails, `tables` no longer matches the catalog.
pub(crate) struct Applying<'a> {
    tx: Transaction,
    tables: &'a mut GroupTables,
    /// Tables with rows, to be used in the place of the empty ones that it would make.
    pub staged: Option<&'a GroupTables>,
    built_indexes: Vec<Arc<Table>>,
    new_sequences: Option<Arc<Table>>,
}

impl<'a> Applying<'a> {
    /// Begins, with the notes that `annotate` adds to the commit's batch.
    pub fn begin(
        shared: &Arc<EngineRef>,
        tables: &'a mut GroupTables,
        annotate: impl FnOnce(&mut Batch),
    ) -> Result<Self> {
        shared.engine.check_usable()?;
        // The group's log has the commit on disk, and would apply it again after a crash.
        let options = TxOptions::new().isolation(Isolation::ReadCommitted);
        let options =
            options.durability(Durability::Deferred).lock_timeout(std::time::Duration::MAX);
        let tx = Transaction::begin(shared, Caller::Thread, &options, Retrying::No);
        tx.handle.inspect(|call| {
            (call.state.role, call.state.failure) = (Role::Applier, None);
            annotate(call.state.batch.get_mut());
        })?;
        Ok(Self { tx, tables, staged: None, built_indexes: Vec::new(), new_sequences: None })
    }

    /// Does all that a payload says. As in the log, whatever is about an unknown table does nothing.
    pub fn apply(&mut self, payload: &[u8]) -> Result<()> {
        let handle = self.tx.handle.clone();
        handle.call(|call| {
            pentimento_storage::for_each_operation(payload, |id, operation| match operation {
                Operation::Write { key, value } => self.tables.get(id).map_or(Ok(()), |table| {
                    let change = value.map_or(Change::Delete, Change::Put);
                    call.write_slowly(&TableKey { table, key }, change, Indexes::Updated).map(drop)
                }),
                Operation::Change(change) => self.change(call, id, change),
            })
        })
    }

    fn change(&mut self, call: &mut Call, id: TableId, change: ListChange) -> Result<()> {
        let made = match self.tables.0.get(&id).cloned() {
            None => self.create(call, id, change),
            Some(known) => self.alter(call, known, change)?,
        };
        let Some(made) = made else { return Ok(()) };
        // A rollback looks for changes to undo only if the transaction holds some lock.
        call.lock_definition(made.table())?;
        catalog::log_change(&made, call.state.batch.get_mut());
        call.state.table_changes.push(made);
        Ok(())
    }

    fn staged(&self, id: TableId) -> Option<Arc<Table>> {
        self.staged?.get(id).cloned()
    }

    fn create(&mut self, call: &mut Call, id: TableId, change: ListChange) -> Option<TableChange> {
        let (catalog, staged) = (&call.engine.catalog, self.staged(id));
        let new =
            |name, definition| staged.unwrap_or_else(|| catalog.new_table_as(id, name, definition));
        match change {
            ListChange::Create(name) => {
                let table = new(name, Arc::default());
                table.set_name(name);
                self.tables.insert(&table, None);
                Some(TableChange::Create(table))
            }
            ListChange::CreateIndex { of, name, is_unique } => {
                let table = Arc::clone(self.tables.get(of)?);
                let index = new(name, Definition::of_index(name, is_unique));
                self.tables.insert(&index, Some(of));
                Some(TableChange::CreateIndex { of: table, index })
            }
            ListChange::CreateSequences => {
                let (table, batch) =
                    (new(SEQUENCES_NAME, Arc::default()), call.state.batch.get_mut());
                batch.change(table.id, change);
                batch.change(table.id, ListChange::SetFirstId(id));
                self.tables.insert(self.new_sequences.insert(table), None);
                None
            }
            _ => None,
        }
    }

    fn alter(
        &mut self,
        call: &mut Call,
        known: GroupTable,
        change: ListChange,
    ) -> Result<Option<TableChange>> {
        let (table, id) = (Arc::clone(&known.table), known.table.first_id);
        Ok(Some(match change {
            ListChange::Drop => {
                self.tables.0.remove(&id);
                match known.of.and_then(|of| self.tables.get(of)) {
                    Some(of) => TableChange::DropIndex { of: Arc::clone(of), index: table },
                    None => TableChange::Drop { table, name: (*known.name).into() },
                }
            }
            ListChange::Rename(to) => {
                let from = (*known.name).into();
                self.tables.0.insert(id, GroupTable { name: to.into(), ..known });
                TableChange::Rename { table, from, to: to.into() }
            }
            ListChange::Clear(_) => {
                let new =
                    self.staged(id).unwrap_or_else(|| call.engine.catalog.next_generation(&table));
                // The commit has cleared or dropped each index already.
                let indexes =
                    table.indexes().into_iter().filter_map(|it| self.tables.get(it.first_id));
                indexes.for_each(|index| new.add_index(Arc::clone(index)));
                self.tables.0.insert(id, GroupTable { table: Arc::clone(&new), ..known });
                TableChange::Clear { old: table, new }
            }
            ListChange::SetShape(shape) => {
                call.state.batch.get_mut().change(table.id, change);
                table.definition.shape.get_or_init(|| shape.into());
                return Ok(None);
            }
            ListChange::FinishIndex if known.of.is_some() => {
                call.state.batch.get_mut().change(table.id, change);
                self.built_indexes.push(table);
                return Ok(None);
            }
            _ => {
                let message = format!("the group's log does not fit table {:?} here", known.name);
                return Err(error::new(ErrorKind::Corruption, message));
            }
        }))
    }

    pub fn commit(self) -> Result<()> {
        let Self { tx, built_indexes, new_sequences, .. } = self;
        tx.commit()?;
        let Engine { catalog, snapshots, .. } = tx.handle.engine();
        new_sequences.map(|table| catalog.add_sequences(table, catalog.lock()));
        built_indexes.iter().for_each(|it| it.definition.as_index().set_built(snapshots.now()));
        Ok(())
    }
}
