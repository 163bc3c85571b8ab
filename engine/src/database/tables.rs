//! Finding tables, and changing the catalog at once, outside any transaction.

use std::sync::Arc;

use pentimento_base::error::{self, Quoted};
use pentimento_base::{ErrorKind, Result, TableId, Timestamp, cancellation, events};
use pentimento_isolation::Isolation;
use pentimento_storage::{Batch, Intent, ListChange};

use super::Database;
use crate::catalog::{self, CatalogLock};
use crate::memory::{Table, TableChange};
use crate::options::{Retrying, TxOptions};
use crate::transaction::Caller;

impl Database {
    /// The table of this name, if there is one.
    pub fn open_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        self.engine.find_table(name, self.engine.catalog.blocking())
    }

    /// The names of the tables, sorted.
    pub fn table_names(&self) -> Result<Vec<String>> {
        self.engine.check_usable()?;
        self.engine.catalog.names(self.engine.catalog.blocking())
    }

    /// The table of this name, created if it is missing.
    pub fn table(&self, name: &str) -> Result<Arc<Table>> {
        events::flushing(|| {
            if let Some(table) = self.open_table(name)? {
                return Ok(table);
            }
            self.check_writable("create table", name)?;
            let (lock, catalog) = (self.lock_catalog(Intent::Add)?, &self.engine.catalog);
            if let Some(table) = catalog.find_locked(name, &lock) {
                return Ok(table);
            }
            let table = catalog.new_table(name, Arc::default());
            self.commit_changes(lock, &[TableChange::Create(Arc::clone(&table))]).map(|()| table)
        })
    }

    /// Drops a table, whoever has locks in it. Returns whether it existed.
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.engine.check_usable()?;
        self.check_writable("drop table", name)?;
        if self.open_table(name)?.is_none() {
            return Ok(false);
        }
        events::flushing(|| {
            let lock = self.lock_catalog(Intent::Drop)?;
            let Some(table) = self.engine.catalog.find_locked(name, &lock) else {
                return Ok(false);
            };
            let drop_index = |index| TableChange::DropIndex { of: Arc::clone(&table), index };
            let mut changes: Vec<_> = table.indexes().into_iter().map(drop_index).collect();
            changes.push(TableChange::Drop { table, name: name.into() });
            self.commit_changes(lock, &changes).map(|()| true)
        })
    }

    /// Waits until storage takes a commit of this kind, and then for the catalog.
    pub(super) fn lock_catalog(&self, intent: Intent) -> Result<CatalogLock<'_>> {
        self.engine.storage.iter().try_for_each(|storage| storage.throttle(intent, None))?;
        let lock = self.engine.catalog.lock();
        self.engine.check_usable().and_then(|()| cancellation::check()).map(|()| lock)
    }

    pub(super) fn commit_changes(&self, lock: CatalogLock, changes: &[TableChange]) -> Result<()> {
        let logged = self.log(changes, |batch| {
            if changes.iter().all(|change| change.table().definition.index.is_some()) {
                batch.mark_internal();
            }
            changes.iter().for_each(|change| catalog::log_change(change, batch));
        });
        let commit = logged.inspect_err(|_| self.engine.catalog.set_marked(changes, false))?;
        let discard = |table: &_| self.maintenance.discard_table(table, commit);
        self.engine.catalog.apply(lock, changes, None, discard);
        Ok(())
    }

    /// Commits one record that the change stream does not show.
    pub(super) fn log_internal(&self, table: TableId, change: ListChange) -> Result<()> {
        let fill = |batch: &mut Batch| {
            batch.mark_internal();
            batch.change(table, change);
        };
        self.log(&[], fill).map(drop)
    }

    /// Marks what `changes` affect, and commits what `fill` adds to the log, if there is one.
    fn log(
        &self,
        changes: &[TableChange],
        fill: impl FnOnce(&mut Batch),
    ) -> Result<Option<Timestamp>> {
        let mut batch = Batch::default();
        fill(&mut batch);
        if let Some(leadership) = self.engine.leadership() {
            return leadership.commit(batch, changes).map(Some);
        }
        self.engine.catalog.set_marked(changes, true);
        let storage = self.engine.storage.as_ref();
        storage.map(|it| it.commit(&mut batch, self.engine.options.durability)).transpose()
    }

    /// Records a table's shape, unless it has one or the database cannot write.
    pub fn record_shape(&self, table: &Arc<Table>, shape: &str) -> Result<()> {
        if table.shape().is_none() && self.check_can_write().is_ok() {
            events::flushing(|| {
                // No commit is clearing the table while this holds the lock.
                let _lock = self.lock_catalog(Intent::Add)?;
                let id = table.successor().map_or(table.id, |newest| newest.id);
                if table.shape().is_none() {
                    // The log ignores this for a table whose creation is still to be committed. That
                    // commit will record the shape itself.
                    self.log_internal(id, ListChange::SetShape(shape))?;
                    table.definition.shape.get_or_init(|| shape.into());
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Roughly how many rows a table has.
    pub fn approximate_rows(&self, table: &Arc<Table>) -> u64 {
        self.estimate_rows(table, Caller::Thread).unwrap_or(0)
    }

    pub(super) fn estimate_rows(&self, table: &Arc<Table>, caller: Caller) -> Result<u64> {
        let table = table.successor().map_or_else(|| Arc::clone(table), |it| Arc::clone(&it));
        let options = TxOptions::new().isolation(Isolation::ReadUncommitted).read_only();
        let records = self.begin_for(caller, &options, Retrying::No)?.handle.call(|call| {
            call.trying(|call| call.check_table(&table))
                .map(|()| table.rows.len(&call.pin()) as u64)
        })?;
        let storage = self.engine.storage.as_ref().filter(|_| table.is_partial());
        Ok(records.max(storage.map_or(0, |storage| storage.files().approximate_rows(table.id))))
    }

    pub(super) fn check_writable(&self, verb: &str, name: &str) -> Result<()> {
        let refused = |why| {
            error::in_context(format_args!("cannot {verb} {}", Quoted(name.as_bytes())), &why)
        };
        self.check_can_write().map_err(refused)
    }

    fn check_can_write(&self) -> Result<()> {
        if self.engine.options.read_only {
            return Err(error::new(ErrorKind::ReadOnly, "the database was opened read-only"));
        }
        self.engine.leadership().map_or(Ok(()), |leadership| leadership.current().map(drop))
    }
}
