//! What the `pentimento` command needs in order to copy a database without its program's types,
//! and to show its progress.
//! This is no part of the public API.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

pub use pentimento_engine::IndexInfo;
use pentimento_storage::fs::OsFileSystem;
pub use pentimento_storage::{Progress, RestorePoint};

use crate::repair::{self, Salvage, Verification};
pub use crate::typed::shape::TableShape;
use crate::{Db, Position, Result, Table};

/// What the table records of its types.
pub fn shape(table: &Table) -> Option<TableShape> {
    TableShape::of(&table.rows)
}

/// Records the table's shape, unless it has one. Fails if that one's keys differ.
pub fn record_shape(table: &Table, shape: &TableShape) -> Result<()> {
    shape.record(&table.manager.database, &table.rows)
}

/// The table's indexes, oldest first.
pub fn indexes(table: &Table) -> Vec<IndexInfo> {
    table.manager.database.indexes_of(&table.rows)
}

/// Records an index, which keeps the table from being written until a program declares it.
pub fn add_unbuilt_index(table: &Table, index: &IndexInfo) -> Result<()> {
    table.manager.database.add_unbuilt_index(&table.rows, index)
}

/// Each sequence's name, and a number above all that it has given.
pub fn sequences(db: &Db) -> Result<Vec<(String, u64)>> {
    db.manager.database.stored_sequences()
}

/// Makes sure that a sequence gives no number below `first`.
pub fn advance_sequence(db: &Db, name: &str, first: u64) -> Result<()> {
    let database = &db.manager.database;
    database.advance_sequence(&*database.sequence(name)?, first)
}

/// [`repair::verify`], saying how far it has got.
pub fn verify(dir: &Path, progress: &Progress) -> Result<Verification> {
    repair::verify_with_progress(dir, progress)
}

/// [`repair::salvage`], saying how far it has got.
pub fn salvage(dir: &Path, dest: &Path, progress: &Progress) -> Result<Salvage> {
    repair::salvage_with_progress(dir, dest, progress)
}

/// [`Db::backup`], saying how far it has got.
pub fn backup(db: &Db, dest: &Path, progress: &Progress) -> Result<()> {
    db.manager.database.backup(dest, progress)
}

/// [`Db::backup_incremental`], saying how far it has got.
pub fn backup_incremental(db: &Db, dest: &Path, progress: &Progress) -> Result<Position> {
    db.manager.database.backup_incremental(dest, progress)
}

/// [`repair::restore`], saying how far it has got.
pub fn restore(
    backup: &Path,
    dest: &Path,
    to: RestorePoint,
    progress: &Progress,
) -> Result<Position> {
    repair::restore_with_progress(backup, dest, to, progress)
}

/// Whether a restore to `time` may lack commits, because the backup last ran before then.
pub fn backup_ends_before(backup: &Path, time: SystemTime) -> bool {
    pentimento_storage::ends_before(Arc::new(OsFileSystem), backup, time)
}

/// The oldest position that [`Db::changes_after`] accepts.
pub fn oldest_position(db: &Db) -> Result<Position> {
    db.manager.database.oldest_position()
}

/// Whether one position comes after another of the same history.
pub fn is_later(position: Position, other: Position) -> bool {
    pentimento_storage::commit_of(position) > pentimento_storage::commit_of(other)
}
