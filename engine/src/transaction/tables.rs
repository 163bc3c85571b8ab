//! Changing the catalog inside a transaction: dropping, replacing, renaming and clearing tables.
//!
//! Each change locks its whole table, and goes on the transaction's list. Nothing else happens until
//! the commit, so rolling back only has to forget it. A table is created inside a transaction only
//! under a name that it has vacated, which the old table's lock keeps from others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use pentimento_base::{ErrorKind, Result, Timestamp, cancellation};

use super::{Call, Transaction, errors, may_have_moved};
use crate::catalog::{self, CatalogLock};
use crate::engine::check_name;
use crate::index;
use crate::memory::{Table, TableChange};

impl Transaction {
    /// Drops the table of this name when the transaction commits. Returns whether there is one.
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.handle.call(|call| call.drop_table(name))
    }

    /// Gives a table another name when the transaction commits.
    pub fn rename_table(&self, from: &str, to: &str) -> Result<()> {
        self.handle.call(|call| call.rename_table(from, to))
    }

    /// Deletes every row, without visiting any.
    pub fn clear(&self, table: &Arc<Table>) -> Result<()> {
        self.handle.on_generation(table, |table| self.handle.call(|call| call.clear(table)))
    }

    /// Drops the table's index of this name. Returns whether there is one.
    pub fn drop_index(&self, table: &Arc<Table>, name: &str) -> Result<bool> {
        self.handle.on_generation(table, |table| self.handle.call(|it| it.drop_index(table, name)))
    }

    /// The table that the transaction has given this name, or `None` if it has left the name alone.
    /// With `create`, it makes a table for a name that it has vacated.
    pub fn replacement(&self, name: &str, create: bool) -> Result<Option<Option<Arc<Table>>>> {
        self.look_at_changes(|call| match call.replacement(name) {
            Some(None) if create => call.create_table(name).map(|table| Some(Some(table))),
            found => Ok(found),
        })
    }

    /// The names that the transaction has changed, and whether each now has a table.
    pub fn changed_names(&self) -> Result<BTreeMap<String, bool>> {
        self.look_at_changes(|call| {
            let mut names = BTreeMap::new();
            for change in call.state.table_changes.iter() {
                names.extend(change.vacated_name().map(|name| (name.to_owned(), false)));
                names.extend(change.taken_name().map(|name| (name.to_string(), true)));
            }
            Ok(names)
        })
    }

    /// A transaction that has vacated no name has no say in what tables there are, even if it has
    /// failed, or another thread is waiting in a call on it.
    fn look_at_changes<T: Default>(&self, look: impl FnOnce(&mut Call) -> Result<T>) -> Result<T> {
        self.handle.engine().check_usable()?;
        match self.handle.slot().names_vacated.get() {
            0 => Ok(T::default()),
            _ => self.handle.call(look),
        }
    }
}

impl Call<'_> {
    /// The table is of a generation that outlives a rollback, so that a handle to it does too.
    fn replacement(&self, name: &str) -> Option<Option<Arc<Table>>> {
        let change = self.state.table_changes.last_of_name(name)?;
        let has_table = change.taken_name().is_some_and(|taken| *taken == *name);
        Some(has_table.then(|| Arc::clone(self.before_own_clears(change.table()))))
    }

    /// The table that has this name for the transaction, in some generation.
    fn find_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        self.replacement(name)
            .map_or_else(|| self.engine.find_table(name, self.catalog_locking()), Ok)
    }

    /// Runs `lock` on the table of this name, if there is one, and keeps the locks only if it still
    /// has that name afterwards.
    fn lock_by_name<T>(
        &mut self,
        name: &str,
        lock: impl Fn(&mut Self, &Arc<Table>) -> Result<T>,
    ) -> Result<Option<(Arc<Table>, T)>> {
        if self.state.settings.read_only {
            return Err(errors::read_only(self.id(), name, self.engine));
        }
        let is_own_name = self.replacement(name).is_some();
        loop {
            let found = self.find_table(name)?;
            if !is_own_name
                && self.engine.catalog.dropped_at(name) > Some(self.state.settings.snapshot)
            {
                return Err(errors::after_snapshot(self.id(), name, "dropped or renamed"));
            }
            let Some(named) = found else { return Ok(None) };
            self.prepare_to_lock();
            let before = self.lock_point();
            let locked = self.generation_of(&named).and_then(|table| {
                self.lock_table(&table)?;
                // The table may have been dropped, renamed or replaced while this waited for it.
                let now_named = self.find_table(name)?;
                if now_named.is_none_or(|it| !Arc::ptr_eq(&it.definition, &table.definition)) {
                    return Err(errors::moved(&table));
                }
                lock(self, &table).map(|extra| (table, extra))
            });
            let Err(error) = locked else { return locked.map(Some) };
            self.release_to(&before, &self.pin());
            // A name that this transaction gave will only lead to the same table again.
            if !may_have_moved(&error) || is_own_name {
                return Err(error);
            } else if self.state.settings.rule.keeps_snapshot() {
                return Err(errors::after_snapshot(self.id(), name, "dropped or renamed"));
            }
        }
    }

    fn add_change(&mut self, change: TableChange) {
        self.slot.names_vacated.add(change.vacated_name().is_some().into());
        self.slot.changes.add(1);
        if let TableChange::DropIndex { index, .. } = &change {
            index.definition.as_index().set_being_dropped(true);
        }
        self.state.table_changes.push(change);
    }

    fn drop_table(&mut self, name: &str) -> Result<bool> {
        let Some((table, indexes)) = self.lock_by_name(name, Self::flag_with_indexes)? else {
            return Ok(false);
        };
        for index in indexes {
            self.add_change(TableChange::DropIndex { of: Arc::clone(&table), index });
        }
        self.add_change(TableChange::Drop { table, name: name.into() });
        Ok(true)
    }

    fn rename_table(&mut self, from: &str, to: &str) -> Result<()> {
        check_name("table", to)?;
        let check_free = |call: &mut Self, _: &Arc<Table>| match call.find_table(to)? {
            Some(_) => Err(errors::name_taken(to)),
            None => Ok(()),
        };
        let Some((table, ())) = self.lock_by_name(from, check_free)? else {
            let reason = "does not exist, so it cannot be renamed";
            return Err(errors::about_table(ErrorKind::InvalidArgument, from, reason));
        };
        self.add_change(TableChange::Rename { table, from: from.into(), to: to.into() });
        Ok(())
    }

    fn clear(&mut self, table: &Arc<Table>) -> Result<()> {
        self.prepare_to_lock();
        let before = self.lock_point();
        let indexes = self.lock_table(table).and_then(|()| self.flag_with_indexes(table));
        let indexes = indexes.inspect_err(|_| self.release_to(&before, &self.pin()))?;
        // Nobody else can reach the new generations before the commit, so they need no locks.
        let catalog = &self.engine.catalog;
        let new = catalog.next_generation(table);
        for old in indexes {
            let index = catalog.next_generation(&old);
            new.add_index(Arc::clone(&index));
            self.add_change(TableChange::Clear { old, new: index });
        }
        self.add_change(TableChange::Clear { old: Arc::clone(table), new });
        Ok(())
    }

    fn drop_index(&mut self, table: &Arc<Table>, name: &str) -> Result<bool> {
        self.prepare_to_lock();
        let before = self.lock_point();
        self.lock_definition(table)?;
        let indexes =
            self.indexes_of(table).inspect_err(|_| self.release_to(&before, &self.pin()))?;
        let Some(index) = index::named(indexes, name) else { return Ok(false) };
        self.lock_for_drop(&index).inspect_err(|_| self.release_to(&before, &self.pin()))?;
        self.add_change(TableChange::DropIndex { of: Arc::clone(table), index });
        Ok(true)
    }

    /// Others may be given the new table's handle, so it is locked as the old one is.
    fn create_table(&mut self, name: &str) -> Result<Arc<Table>> {
        let table = self.engine.catalog.new_table(name, Arc::default());
        self.lock_table(&table)?;
        self.state.table_changes.push(TableChange::Create(Arc::clone(&table)));
        Ok(table)
    }

    /// Undoes every change to the tables but the first `kept`, before their locks go.
    #[cold]
    pub(super) fn undo_table_changes(&mut self, kept: usize) {
        let maintenance = self.worker().maintenance;
        while let Some(change) = self.state.table_changes.pop_after(kept) {
            if let TableChange::Create(new) | TableChange::Clear { new, .. } = &change {
                new.set_dropped(true);
                maintenance.discard_table(new, None);
            }
            if let TableChange::DropIndex { index, .. } = &change {
                index.definition.as_index().set_being_dropped(false);
            }
            if change.dropped().is_some() || matches!(change, TableChange::Clear { .. }) {
                change.table().set_drop_pending(false);
            }
        }
    }
}

impl<'a> Call<'a> {
    /// Locks the catalog for a commit, and adds the changes to its log record and its write set.
    #[cold]
    pub(super) fn prepare_table_changes(&mut self) -> Result<CatalogLock<'a>> {
        let lock = self.engine.catalog.lock();
        cancellation::check()?;
        let detector = self.engine.detector.as_ref().filter(|_| self.is_tracked_writer());
        let (mut vacated, is_applier) = (BTreeSet::new(), self.is_applier());
        for change in self.state.table_changes.iter() {
            if change.table().is_dropped() {
                return Err(errors::dropped(change.table()));
            }
            // No lock keeps a name that has no table, so another may have taken it since.
            if let Some(name) = change.taken_name().filter(|name| !vacated.contains(&**name))
                && self.engine.catalog.find_locked(&name, &lock).is_some()
            {
                return Err(errors::name_taken(&name));
            }
            vacated.extend(change.vacated_name());
            // An applier logs its changes as it makes them, among records of other kinds.
            if !is_applier {
                catalog::log_change(change, self.state.batch.get_mut());
            }
            if let Some(detector) = detector {
                let sets = self.state.read_write_set.get_or_insert_default();
                detector.note_table_write(sets, change.table().id);
            }
        }
        Ok(lock)
    }

    /// Shows the changes in the catalog if the commit was `published`, or else unmarks the tables.
    #[cold]
    pub(super) fn finish_table_changes(&mut self, lock: CatalogLock, published: Option<Timestamp>) {
        if published.is_none() {
            return self.engine.catalog.set_marked(&self.state.table_changes, false);
        }
        let (changes, maintenance) =
            (std::mem::take(&mut self.state.table_changes), self.worker().maintenance);
        let discard = |table: &_| maintenance.discard_table(table, published);
        self.engine.catalog.apply(lock, &changes, published, discard);
        maintenance.wake();
    }
}
