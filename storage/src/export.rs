//! What the members of a replicated group send each other: commits, and the whole database for one
//! that is far behind. Both are encoded as the log's payloads are, but name each table by its
//! [first id](crate::ListedTable::first_id), which is the same on every member.

use std::sync::Arc;

use pentimento_base::{Direction, ErrorKind, Result, Span, TableId, Timestamp, error};

use crate::batch::{self, Batch, Record};
use crate::file_set::{Cursor, FileSet};
use crate::note::Applied;
use crate::storage::Storage;
use crate::table_list::{ListChange, TableKind};
use crate::{backup, live};

/// A piece of an export ends with the row that brings it to this size.
const PIECE_BYTES: usize = 512 << 10;

/// What one record of a payload does to its table.
#[derive(Clone, Copy)]
pub enum Operation<'a> {
    /// Writes a row.
    Write {
        /// Its key.
        key: &'a [u8],
        /// Its new value, or `None` to delete it.
        value: Option<&'a [u8]>,
    },
    /// Changes the list of tables.
    Change(ListChange<'a>),
}

/// Calls `each` on the operations of a payload, until one fails.
pub fn for_each_operation<'a>(
    payload: &'a [u8],
    mut each: impl FnMut(TableId, Operation<'a>) -> Result<()>,
) -> Result<()> {
    let mut outcome = Ok(());
    let decoded = batch::decode(payload, |table, record| {
        let operation = match record {
            Record::Write(write) => {
                let (key, value) = write.key_and_value();
                Operation::Write { key, value }
            }
            Record::Change(change) => Operation::Change(change),
            Record::Note(_) => return,
        };
        if outcome.is_ok() {
            outcome = each(table, operation);
        }
    });
    let message = "a commit from another member does not decode; run one release on all members";
    outcome.and(decoded.ok_or_else(|| error::new(ErrorKind::Corruption, message)))
}

/// All of a database but its rows.
#[derive(Clone, Debug)]
pub struct TableImage {
    /// The point of the group's log at which it was taken.
    pub applied: Applied,
    /// The greatest id that any table has had.
    pub last_id: u64,
    /// A payload that creates the tables.
    pub tables: Vec<u8>,
}

/// A database as of one commit. It reads the data files, so nothing that happens later disturbs it.
pub struct Export {
    /// The tables.
    pub image: TableImage,
    files: Arc<FileSet>,
    /// The present and the first id of each table that is still to be read.
    unread: Vec<(TableId, TableId)>,
    reading: Option<(Cursor, TableId)>,
}

impl Storage {
    /// Checkpoints, and exports every commit so far.
    pub fn export(&self) -> Result<Export> {
        let files = backup::files_of_every_commit(&self.store, self.maintainer.as_deref())?;
        let mut tables = Batch::default();
        for (&id, listed) in &live::tables_by_first_id(&files) {
            listed.changes().for_each(|change| tables.change(id, change));
        }
        let list = &files.table_list;
        let present = list.tables.iter().filter(|(_, listed)| listed.kind != TableKind::Cleared);
        let unread = present.map(|(&id, listed)| (id, listed.first_id.unwrap_or(id))).collect();
        let (applied, last_id, tables) = (list.history.applied, list.last_id, tables.payload);
        Ok(Export { image: TableImage { applied, last_id, tables }, files, unread, reading: None })
    }
}

impl Export {
    /// A payload that writes some more of the rows, or `None` after the last.
    pub fn next_rows(&mut self) -> Result<Option<Vec<u8>>> {
        let mut piece = Batch::default();
        while piece.payload.len() < PIECE_BYTES {
            let Some((cursor, first_id)) = &mut self.reading else {
                let Some((id, first_id)) = self.unread.pop() else { break };
                let all =
                    self.files.cursor(id, &Span::default(), Direction::Forward, Timestamp::MAX);
                self.reading = Some((all, first_id));
                continue;
            };
            cursor.advance()?;
            match cursor.current() {
                Some(row) if row.value.is_some() => piece.push(*first_id, row.key, row.value),
                Some(_) => {}
                None => self.reading = None,
            }
        }
        Ok(Some(piece.payload).filter(|payload| !payload.is_empty()))
    }
}
