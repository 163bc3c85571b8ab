//! The tables of an open database: finding, creating and dropping them.
//!
//! # Invariants
//!
//! 1. `changing` is held from before a change is logged until `tables` shows it.
//! 2. A table is marked as dropped before its drop is logged, so that nobody reads it as empty once
//!    its files have gone. The mark is taken back if the drop fails.
//! 3. So whoever finds a marked table in `tables` waits for `changing`, and looks again.
//! 4. While a snapshot is older than a transaction's drop of a name, that name is in `recent_drops`,
//!    and any table that has it since is hidden from such snapshots. They would see it as empty,
//!    and the rows that the transaction moved nowhere at all.
//! 5. `tables` is taken before `recent_drops`.

use std::collections::BTreeMap;
use std::sync::Arc;

use pentimento_base::error::{
    Quoted, {self},
};
use pentimento_base::sync::{Mutex, MutexGuard};
use pentimento_base::{ErrorKind, Result, TableId, Timestamp};
use pentimento_storage::{Intent, Storage};

use crate::engine::Engine;
use crate::options::MAX_TABLE_NAME_BYTES;
use crate::table::{Phase, Table, TableChange};

pub(crate) struct Catalog {
    tables: Mutex<BTreeMap<Box<str>, Arc<Table>>>,
    changing: Mutex<()>,
    recent_drops: Mutex<BTreeMap<Box<str>, Timestamp>>,
    /// The last id given out.
    last_id: Mutex<u64>,
}

/// The right to change the catalog.
pub(crate) struct Changing<'a> {
    _guard: MutexGuard<'a, ()>,
}

impl Catalog {
    pub fn new(engine_id: pentimento_base::DatabaseId, storage: Option<&Storage>) -> Self {
        let mut tables = BTreeMap::new();
        if let Some(storage) = storage {
            let files = storage.files();
            for (table, name) in storage.tables().tables {
                let phase = if files.has_table(table) { Phase::Partial } else { Phase::Whole };
                tables.insert(name.as_str().into(), Table::new(table, &name, engine_id, phase));
            }
        }
        Self {
            tables: Mutex::new(tables),
            changing: Mutex::new(()),
            recent_drops: Mutex::default(),
            last_id: Mutex::new(storage.map_or(0, |storage| storage.tables().last_id)),
        }
    }

    pub fn begin_change(&self) -> Changing<'_> {
        Changing { _guard: self.changing.lock() }
    }
}

impl Engine {
    pub fn find_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        match self.listed_table(name)? {
            Some(table) if table.is_dropped() => {
                let _changing = self.catalog.begin_change();
                self.listed_table(name)
            }
            found => Ok(found),
        }
    }

    fn listed_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        self.check_usable()?;
        if name.len() > MAX_TABLE_NAME_BYTES {
            let (name, limit) = (Quoted(name.as_bytes()), MAX_TABLE_NAME_BYTES);
            let message =
                format!("the table name {name} is longer than the limit of {limit} bytes");
            return Err(error::new(ErrorKind::TooLarge, message));
        }
        Ok(self.catalog.tables.lock().get(name).cloned())
    }

    /// In the order of their names. Some may be in the middle of being dropped.
    pub fn tables(&self) -> Vec<Arc<Table>> {
        self.catalog.tables.lock().values().cloned().collect()
    }

    /// Sorted.
    pub fn table_names(&self) -> Result<Vec<String>> {
        self.check_usable()?;
        let mut tables = self.tables();
        if tables.iter().any(|table| table.is_dropped()) {
            let _changing = self.catalog.begin_change();
            tables = self.tables();
        }
        Ok(tables.iter().map(|table| table.name().to_owned()).collect())
    }

    pub fn table_with_id(&self, id: TableId) -> Option<Arc<Table>> {
        self.catalog.tables.lock().values().find(|table| table.id == id).cloned()
    }

    /// An empty table that is not in the catalog yet.
    pub fn new_table(&self, name: &str) -> Arc<Table> {
        let id = {
            let last_id = &mut *self.catalog.last_id.lock();
            *last_id += 1;
            TableId(*last_id)
        };
        Table::new(id, name, self.id, Phase::Whole)
    }

    pub fn find_or_create_table(&self, name: &str) -> Result<Arc<Table>> {
        if let Some(table) = self.find_table(name)? {
            return Ok(table);
        }
        self.check_writable("create", name)?;
        self.throttle(Intent::Add)?;
        let changing = self.catalog.begin_change();
        if let Some(table) = self.listed_table(name)? {
            return Ok(table);
        }
        let table = self.new_table(name);
        self.change_alone(changing, TableChange::Create(Arc::clone(&table))).map(|()| table)
    }

    /// Drops a table at once, whoever has locks in it.
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.check_usable()?;
        self.check_writable("drop", name)?;
        if self.find_table(name)?.is_none() {
            return Ok(false);
        }
        self.throttle(Intent::Drop)?;
        let changing = self.catalog.begin_change();
        let Some(table) = self.listed_table(name)? else { return Ok(false) };
        self.change_alone(changing, TableChange::Drop(table)).map(|()| true)
    }

    fn throttle(&self, intent: Intent) -> Result<()> {
        self.storage.as_ref().map_or(Ok(()), |storage| storage.throttle(intent, None))
    }

    /// Commits one change, in no transaction.
    fn change_alone(&self, changing: Changing, change: TableChange) -> Result<()> {
        let mut commit = Timestamp::ZERO;
        change.set_dropped(true);
        if let Some(storage) = &self.storage {
            let mut batch = Default::default();
            change.log_in(&mut batch);
            let logged = storage.commit(&batch, self.options.durability);
            commit = logged.inspect_err(|_| change.set_dropped(false))?;
        }
        self.show_changes(changing, [change], commit);
        Ok(())
    }

    /// Makes the catalog show the changes that a transaction has committed.
    pub fn show_committed(&self, changing: Changing, changes: Vec<TableChange>, commit: Timestamp) {
        // Each of its creations follows a drop of that name.
        let drops = changes.iter().map(|change| (change.table().name().into(), commit));
        self.catalog.recent_drops.lock().extend(drops);
        self.show_changes(changing, changes, commit);
    }

    /// When a transaction last dropped a table of this name, if a snapshot may be older.
    pub fn dropped_at(&self, name: &str) -> Option<Timestamp> {
        self.catalog.recent_drops.lock().get(name).copied()
    }

    /// Forgets the drops that every snapshot sees. Says whether any are left.
    pub fn forget_drops_through(&self, oldest: Timestamp) -> bool {
        let (tables, mut drops) = (self.catalog.tables.lock(), self.catalog.recent_drops.lock());
        for (name, _) in drops.extract_if(.., |_, commit| *commit <= oldest) {
            tables.get(&name).inspect(|table| table.set_recent(None));
        }
        !drops.is_empty()
    }

    /// Makes the catalog show the changes of a published commit, all at once.
    fn show_changes(
        &self,
        _: Changing,
        changes: impl IntoIterator<Item = TableChange>,
        commit: Timestamp,
    ) {
        let mut tables = self.catalog.tables.lock();
        for change in changes {
            match change {
                TableChange::Create(table) => {
                    table.set_recent(self.dropped_at(table.name()));
                    tables.insert(table.name().into(), table);
                }
                TableChange::Drop(table) => {
                    self.storage.iter().for_each(|it| it.note_dropped(commit));
                    tables.remove(table.name());
                    self.discard_table(table);
                }
            }
        }
    }

    fn check_writable(&self, verb: &str, name: &str) -> Result<()> {
        if !self.options.read_only {
            return Ok(());
        }
        let name = Quoted(name.as_bytes());
        let message = format!("cannot {verb} table {name}: the database was opened read-only");
        Err(error::new(ErrorKind::ReadOnly, message))
    }
}
