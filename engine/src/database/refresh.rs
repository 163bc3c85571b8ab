//! Refreshing a live reader: its catalog is changed to match the new view, as if one transaction had
//! made all the writer's changes. A `clear` needs nothing here, as each view has its own rows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use pentimento_base::{Result, TableId};
use pentimento_storage::{ListedTable, NewView, TableKind};

use super::Database;
use crate::catalog::Catalog;
use crate::maintenance::NextRun;
use crate::memory::{Residency, Table, TableChange};

type Listed = BTreeMap<TableId, ListedTable>;

impl Database {
    /// Brings a live reader up to date. In any other database it does nothing.
    pub fn refresh(&self) -> Result<()> {
        self.with_storage(|storage| storage.refresh(|view| self.show(&view)))?;
        if self.maintenance.release_views() != NextRun::WhenWoken
            || self.engine.catalog.has_recent_changes()
        {
            self.maintenance.wake();
        }
        Ok(())
    }

    fn show(&self, NewView { time, tables: listed, publish }: &NewView) {
        let catalog = &self.engine.catalog;
        let sequences = listed.iter().find(|(_, table)| table.kind == TableKind::Sequences);
        if let Some((&id, table)) = sequences.filter(|_| catalog.sequences().is_none()) {
            catalog
                .add_sequences(catalog.open_listed(id, table, Residency::Partial), catalog.lock());
        }
        let lock = catalog.lock();
        let mut changes = drops_and_renames(catalog, listed);
        add_new_tables(catalog, listed, &mut changes);
        let (tables, added) = (catalog.tables(), changes.iter().map(TableChange::table));
        for table in tables.iter().chain(added) {
            let Some(now) = listed.get(&table.id).filter(|now| is_same(table, now)) else {
                continue;
            };
            now.shape.as_deref().inspect(|&it| _ = table.definition.shape.set(it.into()));
            if let TableKind::Index { is_built: true, .. } = now.kind {
                table.definition.as_index().set_built(*time);
            }
        }
        catalog.set_marked(&changes, true);
        publish();
        let discard = |table: &_| self.maintenance.discard_table(table, None);
        catalog.apply(lock, &changes, Some(*time), discard);
    }
}

/// An id can come to mean another table only if the writer lost the commit that first gave it out.
fn is_same(table: &Table, listed: &ListedTable) -> bool {
    let is_same_kind = match (&table.definition.index, listed.kind) {
        (Some(index), TableKind::Index { is_unique, .. }) => {
            (&*index.name, index.is_unique) == (&*listed.name, is_unique)
        }
        (index, kind) => index.is_none() && kind == TableKind::Rows,
    };
    is_same_kind && table.shape().is_none_or(|it| listed.shape.as_deref() == Some(it))
}

fn drops_and_renames(catalog: &Catalog, listed: &Listed) -> Vec<TableChange> {
    let (mut changes, mut renames, mut taken) = (Vec::new(), Vec::new(), BTreeSet::new());
    let find = |table: &Table| listed.get(&table.id).filter(|now| is_same(table, now));
    let is_sequences = |table: &Table| catalog.sequences().is_some_and(|it| it.id == table.id);
    for table in catalog.tables() {
        if table.definition.index.is_some() || is_sequences(&table) {
            continue;
        }
        let (now, name) = (find(&table), table.name());
        let dropped = table.indexes().into_iter().filter(|it| now.is_none() || find(it).is_none());
        changes
            .extend(dropped.map(|index| TableChange::DropIndex { of: Arc::clone(&table), index }));
        match now {
            None => changes.push(TableChange::Drop { table, name: (*name).into() }),
            Some(now) if *now.name != *name => {
                // Tables may have swapped names. If another has taken this one's already, the rename
                // gives its new name as its old, so that applying it does not vacate the other's.
                let from = if taken.contains(&*name) { &*now.name } else { &*name };
                renames.push(TableChange::Rename {
                    table,
                    from: from.into(),
                    to: (*now.name).into(),
                });
                taken.insert(&*now.name);
            }
            Some(_) => {}
        }
    }
    changes.extend(renames);
    changes
}

fn add_new_tables(catalog: &Catalog, listed: &Listed, changes: &mut Vec<TableChange>) {
    let mut created = BTreeMap::new();
    // An index has a greater id than its table.
    for (&id, table) in listed.iter().filter(|(id, _)| catalog.find_by_id(**id).is_none()) {
        let new = catalog.open_listed(id, table, Residency::Partial);
        match table.kind {
            TableKind::Rows => {
                changes.push(TableChange::Create(Arc::clone(created.entry(id).or_insert(new))))
            }
            TableKind::Index { of, .. } => {
                let of = created.get(&of).cloned().or_else(|| catalog.find_by_id(of));
                changes.extend(of.map(|of| TableChange::CreateIndex { of, index: new }));
            }
            TableKind::Sequences | TableKind::Cleared => {}
        }
    }
}
