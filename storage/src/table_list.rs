//! The list of tables, the changes that the log makes to it, and how both are stored.

use std::collections::BTreeMap;

use pentimento_base::{TableId, Timestamp};

use crate::codec::{self, Reader};
use crate::history::History;

// The tags of the log's records. A write has tag 1, and the notes have 10 to 14.
const CREATE: u8 = 2;
const DROP: u8 = 3;
const RENAME: u8 = 4;
const CLEAR: u8 = 5;
const SET_SHAPE: u8 = 6;
const CREATE_INDEX: u8 = 7;
const FINISH_INDEX: u8 = 8;
const CREATE_SEQUENCES: u8 = 9;
const STAGE: u8 = 15;
const SET_FIRST_ID: u8 = 16;

/// Bounds a table's id, so that counting on from it cannot overflow.
pub(crate) const MAX_TABLE_ID: u64 = 1 << 60;

/// What a table holds. Only a table of `Rows` has a name that users can open it by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TableKind {
    /// A user's rows.
    #[default]
    Rows,
    /// The entries of a secondary index. Its name is unique among the indexes of its table.
    Index {
        /// The table that it indexes.
        of: TableId,
        /// Whether an index key belongs to at most one row.
        is_unique: bool,
        /// Whether every row has its entry.
        is_built: bool,
    },
    /// How far each sequence has reserved its numbers.
    Sequences,
    /// What a table held before it was cleared, which only snapshots read, or what is
    /// [staged](ListChange::Stage) for it. Opening drops it.
    Cleared,
}

/// What is known of a table, besides its rows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ListedTable {
    /// The table's name, or the index's.
    pub name: String,
    /// What it holds.
    pub kind: TableKind,
    /// What a program has recorded of its types, if anything.
    pub shape: Option<String>,
    /// The id that it was created with, if that is another: it has been cleared since, or another
    /// member of a replicated group created it.
    pub first_id: Option<TableId>,
}

/// The tables that exist as of some commit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ListedTables {
    /// The tables, by id.
    pub tables: BTreeMap<TableId, ListedTable>,
    /// The greatest id ever given out.
    pub last_id: u64,
    /// How they came to be so.
    pub history: History,
}

/// A log record that changes the list, at one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListChange<'a> {
    /// Adds a table of rows with this name.
    Create(&'a str),
    /// Removes the table and its indexes.
    Drop,
    /// Gives the table this name.
    Rename(&'a str),
    /// Puts an empty table with this id in its place. Each index has a record of its own.
    Clear(TableId),
    /// Records its shape.
    SetShape(&'a str),
    /// Adds an index that is not built yet.
    CreateIndex {
        /// The table that it indexes.
        of: TableId,
        /// Its name.
        name: &'a str,
        /// Whether an index key belongs to at most one row.
        is_unique: bool,
    },
    /// Says that the index is built.
    FinishIndex,
    /// Adds the table of sequences.
    CreateSequences,
    /// Adds a hidden table, for rows that are to appear all at once when a later record creates it.
    Stage,
    /// Records the [id](ListedTable::first_id) by which a replicated group knows the table.
    SetFirstId(TableId),
}

impl ListedTable {
    pub(crate) fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    /// The records that make such a table. The first creates it.
    pub fn changes(&self) -> impl Iterator<Item = ListChange<'_>> {
        let name = &*self.name;
        let created = match self.kind {
            TableKind::Rows => ListChange::Create(name),
            TableKind::Index { of, is_unique, .. } => {
                ListChange::CreateIndex { of, name, is_unique }
            }
            TableKind::Sequences => ListChange::CreateSequences,
            TableKind::Cleared => ListChange::Stage,
        };
        let is_built = matches!(self.kind, TableKind::Index { is_built: true, .. });
        let shape = self.shape.as_deref().map(ListChange::SetShape);
        [created].into_iter().chain(shape).chain(is_built.then_some(ListChange::FinishIndex))
    }

    /// Whether it is [staged](ListChange::Stage). What was cleared has no name.
    pub(crate) fn is_staged(&self) -> bool {
        self.kind == TableKind::Cleared && !self.name.is_empty()
    }

    fn is_index_of(&self, table: TableId) -> bool {
        matches!(self.kind, TableKind::Index { of, .. } if of == table)
    }

    /// Appends all but the name, which is all that version 1 has.
    pub(crate) fn encode_details(&self, out: &mut Vec<u8>) {
        match self.kind {
            TableKind::Rows => out.push(0),
            TableKind::Index { of, is_unique, is_built } => {
                codec::put_varints(out, [1, of.0, is_unique.into(), is_built.into()]);
            }
            TableKind::Sequences => out.push(2),
            TableKind::Cleared => out.push(3),
        }
        codec::put_bytes(out, self.shape.as_deref().unwrap_or_default().as_bytes());
        codec::put_varint(out, self.first_id.map_or(0, |id| id.0));
    }

    pub(crate) fn decode_details(&mut self, reader: &mut Reader) -> Option<()> {
        self.kind = match reader.byte()? {
            0 => TableKind::Rows,
            1 => {
                let of = TableId(reader.varint()?);
                TableKind::Index { of, is_unique: flag(reader)?, is_built: flag(reader)? }
            }
            2 => TableKind::Sequences,
            3 => TableKind::Cleared,
            _ => return None,
        };
        self.shape = Some(reader.text()?).filter(|it| !it.is_empty()).map(str::to_owned);
        self.first_id = Some(TableId(reader.varint()?)).filter(|id| id.0 > 0);
        Some(())
    }
}

fn flag(reader: &mut Reader) -> Option<bool> {
    reader.byte().filter(|&byte| byte <= 1).map(|byte| byte == 1)
}

impl ListedTables {
    pub(crate) fn insert(&mut self, table: TableId, listed: ListedTable) {
        self.tables.insert(table, listed);
        self.last_id = self.last_id.max(table.0);
    }

    #[inline]
    pub(crate) fn has(&self, table: TableId) -> bool {
        self.tables.contains_key(&table)
    }

    /// As [`apply`](Self::apply), and keeps in the history any name that the record takes away.
    pub(crate) fn apply_commit(&mut self, commit: Timestamp, table: TableId, change: ListChange) {
        if matches!(change, ListChange::Drop | ListChange::Rename(_) | ListChange::Clear(_))
            && let Some(listed) = self.tables.get(&table).filter(|it| it.kind == TableKind::Rows)
        {
            self.history.note_former_name(commit, table, &listed.name);
        }
        self.apply(table, change);
    }

    /// The names of the tables of rows just after `commit`, and of those that were made later.
    pub(crate) fn names_at(&self, commit: Timestamp) -> impl Iterator<Item = (TableId, &str)> {
        let present = self.tables.iter().filter(|(_, listed)| listed.kind == TableKind::Rows);
        let present = present.map(|(table, listed)| (*table, listed.name.as_str()));
        BTreeMap::from_iter(present.chain(self.history.names_lost_after(commit))).into_iter()
    }

    /// Applies a record of the log. A change to a table that is not listed does nothing.
    ///
    /// The list may be that of a later commit than the record. It still comes out right, once all
    /// the later records have been applied too.
    pub fn apply(&mut self, table: TableId, change: ListChange) {
        let of_kind = |name, kind| ListedTable { kind, ..ListedTable::named(name) };
        match (change, self.tables.get_mut(&table)) {
            (ListChange::Create(name), _) => self.insert(table, ListedTable::named(name)),
            (ListChange::CreateIndex { of, name, is_unique }, _) => {
                let kind = TableKind::Index { of, is_unique, is_built: false };
                self.insert(table, of_kind(name, kind));
            }
            (ListChange::CreateSequences, _) => {
                self.insert(table, of_kind("", TableKind::Sequences));
            }
            (ListChange::Stage, _) => self.insert(table, of_kind("staged", TableKind::Cleared)),
            (ListChange::Drop, _) => {
                self.tables.retain(|id, listed| *id != table && !listed.is_index_of(table));
            }
            (ListChange::Clear(new), _) => self.clear(table, new),
            (_, None) => {}
            (_, Some(listed)) if listed.kind == TableKind::Cleared => {}
            (ListChange::Rename(name), Some(listed)) => name.clone_into(&mut listed.name),
            (ListChange::SetShape(shape), Some(listed)) => listed.shape = Some(shape.into()),
            (ListChange::SetFirstId(id), Some(listed)) => listed.first_id = Some(id),
            (ListChange::FinishIndex, Some(listed)) => {
                if let TableKind::Index { is_built, .. } = &mut listed.kind {
                    *is_built = true;
                }
            }
        }
    }

    fn clear(&mut self, old: TableId, new: TableId) {
        if let Some(listed) = self.tables.get_mut(&old).filter(|it| it.kind != TableKind::Cleared) {
            let mut listed = std::mem::take(listed);
            listed.first_id.get_or_insert(old);
            self.insert(old, ListedTable { kind: TableKind::Cleared, ..ListedTable::default() });
            self.insert(new, listed);
        }
        for listed in self.tables.values_mut() {
            match &mut listed.kind {
                TableKind::Index { of, .. } if *of == old => *of = new,
                _ => {}
            }
        }
    }
}

impl<'a> ListChange<'a> {
    /// Appends the record: its tag, its table, and the rest.
    pub(crate) fn encode(self, table: TableId, out: &mut Vec<u8>) {
        let (tag, text) = match self {
            Self::Create(name) => (CREATE, Some(name)),
            Self::Drop => (DROP, None),
            Self::Rename(name) => (RENAME, Some(name)),
            Self::Clear(_) => (CLEAR, None),
            Self::SetShape(shape) => (SET_SHAPE, Some(shape)),
            Self::CreateIndex { name, .. } => (CREATE_INDEX, Some(name)),
            Self::FinishIndex => (FINISH_INDEX, None),
            Self::CreateSequences => (CREATE_SEQUENCES, None),
            Self::Stage => (STAGE, None),
            Self::SetFirstId(_) => (SET_FIRST_ID, None),
        };
        out.push(tag);
        codec::put_varint(out, table.0);
        text.inspect(|text| codec::put_bytes(out, text.as_bytes()));
        match self {
            Self::Clear(id) | Self::SetFirstId(id) => codec::put_varint(out, id.0),
            Self::CreateIndex { of, is_unique, .. } => {
                codec::put_varints(out, [of.0, is_unique.into()]);
            }
            _ => {}
        }
    }

    /// Reads what follows a record's tag and table.
    #[cold]
    pub(crate) fn decode(tag: u8, reader: &mut Reader<'a>) -> Option<Self> {
        let id = |reader: &mut Reader| reader.varint().filter(|&id| id <= MAX_TABLE_ID);
        Some(match tag {
            CREATE => Self::Create(reader.text()?),
            DROP => Self::Drop,
            RENAME => Self::Rename(reader.text()?),
            CLEAR => Self::Clear(TableId(id(reader)?)),
            SET_SHAPE => Self::SetShape(reader.text()?),
            CREATE_INDEX => Self::CreateIndex {
                name: reader.text()?,
                of: TableId(reader.varint()?),
                is_unique: flag(reader)?,
            },
            FINISH_INDEX => Self::FinishIndex,
            CREATE_SEQUENCES => Self::CreateSequences,
            STAGE => Self::Stage,
            SET_FIRST_ID => Self::SetFirstId(TableId(id(reader)?)),
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The records of one change that the engine could make to `list`.
    fn random_change(
        list: &ListedTables,
        rng: &mut fastrand::Rng,
    ) -> Vec<(TableId, ListChange<'static>)> {
        let mut ids = (list.last_id + 1..).map(TableId);
        let (mut new, name) = (|| ids.next().unwrap(), rng.choice(["a", "b", "c"]).unwrap());
        let Some((&table, listed)) = rng.choice(&list.tables).filter(|_| rng.u8(..8) > 0) else {
            return vec![(new(), ListChange::Create(name))];
        };
        let change = match (listed.kind, rng.u8(..8)) {
            (TableKind::Rows, 0) => ListChange::Rename(name),
            (TableKind::Rows, 1) => ListChange::SetShape(name),
            (TableKind::Rows, 2..=3) => {
                return vec![(new(), ListChange::CreateIndex { of: table, name, is_unique: true })];
            }
            (TableKind::Rows, 4..=6) => {
                let indexes = list.tables.iter().filter(|(_, it)| it.is_index_of(table));
                let cleared = indexes.map(|(id, _)| *id).chain([table]);
                return cleared.map(|old| (old, ListChange::Clear(new()))).collect();
            }
            (TableKind::Index { .. }, 0..=5) => ListChange::FinishIndex,
            _ => ListChange::Drop,
        };
        vec![(table, change)]
    }

    #[test]
    fn a_replay_onto_a_later_list_gives_the_same_list() {
        for seed in 0..200 {
            let (mut rng, mut lists) =
                (fastrand::Rng::with_seed(seed), vec![ListedTables::default()]);
            let mut commits = Vec::new();
            for _ in 0..16 {
                let mut list = lists.last().unwrap().clone();
                let mut payload = Vec::new();
                for (table, change) in random_change(&list, &mut rng) {
                    change.encode(table, &mut payload);
                    list.apply(table, change);
                }
                lists.push(list);
                commits.push(payload);
            }
            for (first, later) in (0..=16).flat_map(|later| (0..=later).map(move |it| (it, later)))
            {
                let mut list = lists[later].clone();
                for mut reader in commits[first..].iter().map(|payload| Reader::new(payload)) {
                    while let Some(tag) = reader.byte() {
                        let table = TableId(reader.varint().unwrap());
                        list.apply(table, ListChange::decode(tag, &mut reader).unwrap());
                    }
                }
                assert_eq!(list, lists[16], "seed {seed}: commits from {first} onto list {later}");
            }
        }
    }
}
