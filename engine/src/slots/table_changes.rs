//! A transaction's changes to the catalog: a list in order, with indexes, so that a transaction
//! that makes thousands need not search them all at each call.

use std::ops::Deref;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use pentimento_base::TableId;

use crate::memory::{Table, TableChange};

#[derive(Default)]
pub(crate) struct TableChanges {
    list: Vec<TableChange>,
    /// For each name, the places in the list of the changes that give it or vacate it.
    by_name: HashMap<Arc<str>, Vec<usize>>,
    /// For each table, the places of its clears. Its generations share their definition's address.
    clears: HashMap<usize, Vec<usize>>,
    dropped: HashSet<TableId>,
}

fn definition_of(table: &Table) -> usize {
    Arc::as_ptr(&table.definition).addr()
}

fn names_of(change: &TableChange) -> impl Iterator<Item = Arc<str>> {
    change.vacated_name().map(Arc::from).into_iter().chain(change.taken_name())
}

impl TableChanges {
    pub fn push(&mut self, change: TableChange) {
        let place = self.list.len();
        names_of(&change).for_each(|name| self.by_name.entry(name).or_default().push(place));
        if let TableChange::Clear { old, .. } = &change {
            self.clears.entry(definition_of(old)).or_default().push(place);
        }
        self.dropped.extend(change.dropped().map(|table| table.id));
        self.list.push(change);
    }

    /// Takes out the last change, unless only `kept` are left.
    pub fn pop_after(&mut self, kept: usize) -> Option<TableChange> {
        let change = (self.list.len() > kept).then(|| self.list.pop())??;
        names_of(&change).for_each(|name| _ = self.by_name.get_mut(&name).map(Vec::pop));
        if let TableChange::Clear { old, .. } = &change {
            self.clears.get_mut(&definition_of(old)).map(Vec::pop);
        }
        change.dropped().map(|table| self.dropped.remove(&table.id));
        if self.list.is_empty() {
            *self = Self::default();
        }
        Some(change)
    }

    /// The last change that gave this name to a table, or took it from one.
    pub fn last_of_name(&self, name: &str) -> Option<&TableChange> {
        Some(&self.list[*self.by_name.get(name)?.last()?])
    }

    /// If any generation of `table` was cleared: the one from before the first clear, and the one
    /// that the last clear made.
    pub fn around_clears(&self, table: &Table) -> Option<(&Arc<Table>, &Arc<Table>)> {
        let places = self.clears.get(&definition_of(table))?;
        match (&self.list[*places.first()?], &self.list[*places.last()?]) {
            (TableChange::Clear { old, .. }, TableChange::Clear { new, .. }) => Some((old, new)),
            _ => None,
        }
    }

    pub fn has_dropped(&self, table: &Table) -> bool {
        self.dropped.contains(&table.id)
    }
}

impl Deref for TableChanges {
    type Target = [TableChange];

    #[inline]
    fn deref(&self) -> &[TableChange] {
        &self.list
    }
}
