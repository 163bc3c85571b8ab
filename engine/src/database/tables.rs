//! Finding tables, and creating and dropping them at once, outside any transaction.

use std::sync::Arc;

use pentimento_base::error::{self, Quoted};
use pentimento_base::{ErrorKind, Result, events};
use pentimento_storage::{Batch, Intent};

use super::Database;
use crate::catalog::{self, CatalogLock};
use crate::memory::{Table, TableChange};

impl Database {
    /// The table of this name, if there is one.
    pub fn open_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        self.engine.find_table(name)
    }

    /// The names of the tables, sorted.
    pub fn table_names(&self) -> Result<Vec<String>> {
        self.engine.check_usable().map(|()| self.engine.catalog.names())
    }

    /// The table of this name, created if it is missing.
    pub fn table(&self, name: &str) -> Result<Arc<Table>> {
        events::flushing(|| {
            if let Some(table) = self.engine.find_table(name)? {
                return Ok(table);
            }
            self.check_writable("create", name)?;
            let (lock, catalog) = (self.lock_catalog(Intent::Add)?, &self.engine.catalog);
            if let Some(table) = catalog.find_locked(name, &lock) {
                return Ok(table);
            }
            let table = catalog.new_table(name);
            self.commit_change(lock, TableChange::Create(Arc::clone(&table))).map(|()| table)
        })
    }

    /// Drops a table, whoever has locks in it. Returns whether it existed.
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.engine.check_usable()?;
        self.check_writable("drop", name)?;
        if self.engine.find_table(name)?.is_none() {
            return Ok(false);
        }
        events::flushing(|| {
            let lock = self.lock_catalog(Intent::Drop)?;
            let Some(table) = self.engine.catalog.find_locked(name, &lock) else {
                return Ok(false);
            };
            self.commit_change(lock, TableChange::Drop(table)).map(|()| true)
        })
    }

    /// Waits until storage takes a commit of this kind, and then for the catalog.
    fn lock_catalog(&self, intent: Intent) -> Result<CatalogLock<'_>> {
        self.engine.storage.iter().try_for_each(|storage| storage.throttle(intent, None))?;
        let lock = self.engine.catalog.lock();
        self.engine.check_usable().map(|()| lock)
    }

    fn commit_change(&self, lock: CatalogLock, change: TableChange) -> Result<()> {
        let mut commit = None;
        change.set_dropped(true);
        if let Some(storage) = &self.engine.storage {
            let mut batch = Batch::default();
            catalog::log_change(&change, &mut batch);
            let logged = storage.commit(&mut batch, self.engine.options.durability);
            commit = Some(logged.inspect_err(|_| change.set_dropped(false))?);
        }
        let discard = |table: &_| self.maintenance.discard_table(table, commit);
        self.engine.catalog.apply(lock, &[change], None, discard);
        Ok(())
    }

    fn check_writable(&self, verb: &str, name: &str) -> Result<()> {
        if !self.engine.options.read_only {
            return Ok(());
        }
        let name = Quoted(name.as_bytes());
        let message = format!("cannot {verb} table {name}: the database was opened read-only");
        Err(error::new(ErrorKind::ReadOnly, message))
    }
}
