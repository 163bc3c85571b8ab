//! A copy of a database that is kept by its change stream alone.

use std::collections::BTreeMap;

use pentimento::{Bytes, ChangeKind, Changes, Commit, Db, Position, Result, Transaction};

use super::basics::PATIENCE;

pub type Rows = BTreeMap<Bytes, Bytes>;
pub type Contents = BTreeMap<String, Rows>;

/// Every table's rows, as `tx` sees them.
pub fn contents_in(db: &Db, tx: &Transaction) -> Result<Contents> {
    let rows = |name: &str| tx.iter(&db.table(name)?).collect::<Result<Rows>>();
    db.table_names()?.into_iter().map(|name| rows(&name).map(|rows| (name, rows))).collect()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mirror {
    pub contents: Contents,
    pub position: Position,
}

impl Mirror {
    /// Copies a database whose list of tables stands still meanwhile.
    pub fn of(db: &Db) -> Result<Self> {
        let (snapshot, position) = db.snapshot_with_position()?;
        Ok(Self { contents: contents_in(db, &snapshot)?, position })
    }

    /// Panics on a change that makes no sense here, such as one to a table that it lacks.
    pub fn apply(&mut self, commit: &Commit) {
        for change in commit.changes() {
            let (name, key) = (change.table().to_owned(), Bytes::copy_from_slice(change.key()));
            let rows = self.contents.remove(&name);
            assert_eq!(rows.is_none(), change.kind() == ChangeKind::CreateTable, "{commit:?}");
            let (mut name, mut rows) = (name, rows.unwrap_or_default());
            match (change.kind(), change.value()) {
                (ChangeKind::Put, Some(value)) => _ = rows.insert(key, value.to_vec().into()),
                (ChangeKind::Delete, None) => _ = rows.remove(&key),
                (ChangeKind::CreateTable | ChangeKind::ClearTable, None) => rows.clear(),
                (ChangeKind::RenameTable, Some(to)) => name = String::from_utf8(to.into()).unwrap(),
                (ChangeKind::DropTable, None) => continue,
                _ => panic!("{change:?} has the wrong parts"),
            }
            assert!(self.contents.insert(name, rows).is_none(), "{commit:?}");
        }
        self.position = commit.position();
    }

    /// Applies the commits up to `end`, which the stream must come to.
    pub fn follow(&mut self, changes: &mut Changes, end: Position) -> Result<()> {
        while self.position != end {
            let commit = changes.next_timeout(PATIENCE)?;
            self.apply(&commit.unwrap_or_else(|| panic!("the stream never came to {end}")));
        }
        Ok(())
    }

    /// Resumes from its position, and applies every commit so far.
    pub fn catch_up(&mut self, db: &Db) -> Result<()> {
        self.follow(&mut db.changes_after(self.position)?, db.position())
    }
}
