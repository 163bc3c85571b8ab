//! Receiving the whole database from another member of a replicated group.
//!
//! The rows go into hidden tables, in ordinary commits, so the memory budget holds and readers go on.
//! One last commit then puts each of those in its table's place, as `clear` puts an empty one. So
//! handles and older snapshots stay good, and after a crash the hidden tables are simply dropped.

use std::collections::BTreeMap;
use std::sync::Arc;

use pentimento_base::pool::Job;
use pentimento_base::{Result, TableId, events};
use pentimento_storage::{
    Applied, Batch, ListChange, ListedTable, ListedTables, Operation, TableImage, TableKind,
    for_each_operation,
};

use super::member::Member;
use crate::memory::{Definition, Table};
use crate::transaction::{Applying, GroupTables};

/// A snapshot that is arriving. Dropping it gives its space back.
pub struct StagedSnapshot {
    member: Arc<Member>,
    applied: Applied,
    /// The snapshot's tables, by their first ids.
    listed: BTreeMap<TableId, ListedTable>,
    staged: GroupTables,
    /// The table of sequences is never replaced. It is small, so the last commit writes its rows.
    sequence_rows: Batch,
}

impl StagedSnapshot {
    /// Makes the hidden tables.
    pub fn begin(member: Arc<Member>, image: &TableImage) -> Result<Self> {
        let mut list = ListedTables::default();
        for_each_operation(&image.tables, |id, operation| {
            if let Operation::Change(change) = operation {
                list.apply(id, change);
            }
            Ok(())
        })?;
        let (staged, sequence_rows) = Default::default();
        let mut snapshot =
            Self { member, applied: image.applied, listed: list.tables, staged, sequence_rows };
        events::flushing(|| snapshot.make_tables(image.last_id)).map(|()| snapshot)
    }

    fn make_tables(&mut self, last_id: u64) -> Result<()> {
        let (member, mut batch) = (&*self.member, Batch::default());
        let (mut applier, catalog) = (member.applier(), &member.database.engine.catalog);
        let present = member.follow(&mut applier);
        batch.mark_internal();
        // If this member leads one day, it must not reuse the id of a table that another still has.
        catalog.spend_ids_up_to(last_id);
        let spent = catalog.next_id();
        batch.change(spent, ListChange::Stage);
        batch.change(spent, ListChange::Drop);
        for (&id, listed) in self.listed.iter().filter(|(_, it)| it.kind != TableKind::Sequences) {
            let new = |definition| catalog.new_table_as(id, &listed.name, definition);
            let table = match (present.get(id), listed.kind) {
                (Some(old), _) => catalog.next_generation(old),
                (None, TableKind::Index { is_unique, .. }) => {
                    new(Definition::of_index(&listed.name, is_unique))
                }
                (None, _) => new(Arc::default()),
            };
            batch.change(table.id, ListChange::Stage);
            catalog.set_staged(&table, true);
            self.staged.insert(&table, None);
        }
        member.leadership().commit_locally(member.storage(), batch).map(drop)
    }

    /// Adds some of its rows.
    pub fn add_rows(&mut self, payload: &[u8]) -> Result<()> {
        let sequences = self.listed.iter().find(|(_, it)| it.kind == TableKind::Sequences);
        for_each_operation(payload, |id, operation| {
            if let Operation::Write { key, value } = operation
                && sequences.is_some_and(|(sequences, _)| *sequences == id)
            {
                self.sequence_rows.push(id, key, value);
            }
            Ok(())
        })?;
        let mut applier = self.member.applier();
        self.member.follow(&mut applier);
        let shared = &self.member.database.engine_refs[0];
        let mut applying = Applying::begin(shared, &mut self.staged, Batch::mark_internal)?;
        applying.apply(payload)?;
        applying.commit()
    }

    /// Whether the snapshot's rows can take the place of this table's, which keeps its handles good.
    fn continues(&self, table: &Table) -> bool {
        let staged = self.staged.get(table.first_id);
        staged.is_some_and(|staged| Arc::ptr_eq(&staged.definition, &table.definition))
    }

    /// Whether the member has created one of its tables since it began, by applying the group's log.
    /// Installing it would then drop that table and create it again.
    pub fn is_outdated(&self) -> bool {
        let mut applier = self.member.applier();
        let mut present = self.member.follow(&mut applier).0.iter();
        present.any(|(&id, known)| self.staged.get(id).is_some() && !self.continues(&known.table))
    }

    /// Durably makes it the database.
    pub fn install(mut self) -> Result<()> {
        let mut applier = self.member.applier();
        let present = self.member.follow(&mut applier);
        let changes = self.changes_from(present);
        let mut applying =
            Applying::begin(&self.member.database.engine_refs[0], present, |batch| {
                batch.mark_snapshot();
                batch.mark_applied(self.applied);
            })?;
        applying.staged = Some(&self.staged);
        applying.apply(changes.payload())?;
        applying.apply(self.sequence_rows.payload())?;
        applying.commit()?;
        applier.applied = self.applied;
        drop(applier);
        self.staged.0.clear();
        self.member.flush()
    }

    /// What turns the present tables into the snapshot's.
    fn changes_from(&self, present: &GroupTables) -> Batch {
        let mut changes = Batch::default();
        let is_sequences =
            |id| self.listed.get(&id).is_some_and(|it| it.kind == TableKind::Sequences);
        let is_kept = |id| is_sequences(id) || present.get(id).is_some_and(|it| self.continues(it));
        // An index has a greater first id than its table, and must be dropped or cleared before it.
        let mut tables = Vec::from_iter(present.0.iter().filter(|(id, _)| !is_sequences(**id)));
        tables.sort_by_key(|(id, _)| std::cmp::Reverse(**id));
        let mut renamed = Vec::new();
        for (&id, known) in tables {
            let Some(listed) = self.listed.get(&id).filter(|_| is_kept(id)) else {
                changes.change(id, ListChange::Drop);
                continue;
            };
            changes.change(id, ListChange::Clear(id));
            // Tables may have swapped names, so each first steps aside.
            if known.of.is_none() && *known.name != *listed.name {
                changes.change(id, ListChange::Rename(&format!("\0{:?}\0{id:?}", self.applied)));
                renamed.push((id, &listed.name));
            }
        }
        renamed.into_iter().for_each(|(id, name)| changes.change(id, ListChange::Rename(name)));
        for (&id, listed) in &self.listed {
            let is_present = is_kept(id) && present.get(id).is_some();
            listed.changes().skip(is_present.into()).for_each(|change| changes.change(id, change));
        }
        changes
    }
}

impl Drop for StagedSnapshot {
    fn drop(&mut self) {
        let tables = Vec::from_iter(self.staged.0.drain().map(|(_, known)| known.table));
        let (database, maintenance) =
            (&self.member.database, Arc::clone(&self.member.database.maintenance));
        for table in &tables {
            table.set_dropped(true);
            database.engine.catalog.set_staged(table, false);
            maintenance.discard_table(table, None);
        }
        // Logging may wait for the group, whose own thread this may be. If it fails, the next opening
        // frees the space.
        if !tables.is_empty() {
            let log_drops = move || maintenance.log_drops(tables.iter().map(|table| table.id));
            let _ = database.offload(log_drops).map(Job::uncancellable);
        }
    }
}
