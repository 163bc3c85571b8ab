//! What the change stream gives: commits, and their changes.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use pentimento_base::error::Quoted;
use smallvec::SmallVec;

use crate::note::WallTime;
use crate::position::Position;

/// One commit, as the change stream gives it.
///
/// ```
/// # use pentimento::*;
/// # let dir = tempfile::tempdir().unwrap();
/// let db = Db::builder().retain_changes(1 << 30).open(&dir)?;
/// let fruit = db.table("fruit")?;
/// let mut changes = db.changes_after(db.position())?;
/// db.transaction(|_| fruit.put("apple", "red").and(fruit.put("lime", "green")))?;
///
/// let commit = changes.next_timeout(std::time::Duration::MAX)?.unwrap();
/// assert_eq!((commit.position(), commit.changes().len()), (db.position(), 2));
/// assert!(commit.time() > std::time::UNIX_EPOCH);
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub(crate) position: Position,
    pub(crate) time: WallTime,
    /// Allocating is much of a consumer's work, so a single change is held in place.
    pub(crate) changes: SmallVec<[Change; 1]>,
}

impl Commit {
    /// The position just after it. Save that in order to resume with the next commit.
    #[must_use]
    pub fn position(&self) -> Position {
        self.position
    }

    /// When it was made, by the writer's clock, to the microsecond. In one stream this never goes
    /// back. A commit that was made with no retention and no stream has the time of an earlier one.
    #[must_use]
    pub fn time(&self) -> SystemTime {
        self.time.to_system_time()
    }

    /// What it did: first to tables, in order, and then to rows, with one change for each key.
    ///
    /// Rarely there is none, as for a transaction that only dropped an index.
    #[must_use]
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }
}

/// What a [`Change`] does.
///
/// ```
/// # use pentimento::*;
/// # let dir = tempfile::tempdir().unwrap();
/// let db = Db::builder().retain_changes(1 << 30).open(&dir)?;
/// let mut changes = db.changes_after(db.position())?;
/// db.table("fruit")?;
/// let commit = changes.next_timeout(std::time::Duration::MAX)?.unwrap();
/// assert_eq!(commit.changes()[0].kind(), ChangeKind::CreateTable);
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ChangeKind {
    /// Gives a key a value.
    Put,
    /// Deletes a key. It may have had no value before this commit.
    Delete,
    /// Adds an empty table.
    CreateTable,
    /// Removes a table with its rows.
    DropTable,
    /// Deletes every row of a table.
    ClearTable,
    /// Gives a table the name that is the change's value.
    RenameTable,
}

/// One change to a row or a table. A typed table can `decode` a change to one of its rows.
///
/// ```
/// # use pentimento::*;
/// # let dir = tempfile::tempdir().unwrap();
/// let db = Db::builder().retain_changes(1 << 30).open(&dir)?;
/// let fruit = db.table("fruit")?;
/// let mut changes = db.changes_after(db.position())?;
/// fruit.put("apple", "red")?;
///
/// let commit = changes.next_timeout(std::time::Duration::MAX)?.unwrap();
/// let change = &commit.changes()[0];
/// assert_eq!((change.kind(), change.table()), (ChangeKind::Put, "fruit"));
/// assert_eq!((change.key(), change.value()), (&b"apple"[..], Some(&b"red"[..])));
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Change {
    kind: ChangeKind,
    key_bytes: usize,
    table: Arc<str>,
    key_and_value: Box<[u8]>,
}

impl Change {
    #[inline]
    pub(crate) fn new(kind: ChangeKind, table: Arc<str>, key: &[u8], value: &[u8]) -> Self {
        Self { kind, key_bytes: key.len(), table, key_and_value: [key, value].concat().into() }
    }

    /// What it does.
    #[inline]
    #[must_use]
    pub fn kind(&self) -> ChangeKind {
        self.kind
    }

    /// The name that the table had at that point. For a rename, it is the old name.
    #[inline]
    #[must_use]
    pub fn table(&self) -> &str {
        &self.table
    }

    /// The row's key as it is stored. It is empty for a change to a whole table.
    #[inline]
    #[must_use]
    pub fn key(&self) -> &[u8] {
        &self.key_and_value[..self.key_bytes]
    }

    /// The stored value of a put, or the new name of a renamed table.
    #[inline]
    #[must_use]
    pub fn value(&self) -> Option<&[u8]> {
        let has_value = matches!(self.kind, ChangeKind::Put | ChangeKind::RenameTable);
        has_value.then(|| &self.key_and_value[self.key_bytes..])
    }
}

impl fmt::Debug for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Change");
        fields.field("kind", &self.kind).field("table", &self.table);
        if matches!(self.kind, ChangeKind::Put | ChangeKind::Delete) {
            fields.field("key", &format_args!("{}", Quoted(self.key())));
        }
        self.value().inspect(|value| _ = fields.field("value", &format_args!("{}", Quoted(value))));
        fields.finish()
    }
}
