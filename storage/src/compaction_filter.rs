//! The compaction filter: writes sorted versions to a new data file, and leaves out the obsolete
//! ones. Every checkpoint and compaction writes through it.
//!
//! [`Horizon`] knows the live snapshots, and decides which versions they need. This file finds the
//! facts to ask it with:
//!
//! - A version that follows another of its key was replaced by that one. It stays only if a
//!   snapshot lies between their commits.
//! - The first version of a key is the newest in the input. A value stays. A tombstone stays if a
//!   snapshot needs it, or if an older file may hold a value that would reappear without it.

use std::sync::Arc;

use pentimento_base::{Horizon, Result, Retention, TableId, Timestamp, keys};

use crate::compression_setting::{Compression, StoredCompression};
use crate::file::{DataFile, FileWriter};
use crate::file_set::FileSet;
use crate::store::{Medium, NewFile, RemoveOnDrop, Store};
use crate::table_list::ListedTables;
use crate::version::StoredRow;

pub struct CompactionFilter<'s, 'a> {
    store: &'s Store,
    horizon: &'a Horizon,
    /// Every file whose commits are older than those of the input.
    below: &'a [Arc<DataFile>],
    /// Files with newer commits, if the versions that they hide are to be left out too.
    above: Option<&'a FileSet>,
    medium: Medium,
    compression: Compression,
    /// The new file. It is created for the first version kept, so that no file is empty.
    output: Option<(FileWriter, RemoveOnDrop<'s>)>,
    /// The key of the version pushed last, whether or not it was kept.
    last_key: Vec<u8>,
    /// The table and the commit of that version.
    last: Option<(TableId, Timestamp)>,
}

impl<'s, 'a> CompactionFilter<'s, 'a> {
    pub fn new(store: &'s Store, horizon: &'a Horizon, below: &'a [Arc<DataFile>]) -> Self {
        let (above, medium, last_key) = (None, Medium::Disk, Vec::new());
        let compression = store.compression.of_new_files();
        Self {
            store,
            horizon,
            below,
            above,
            medium,
            compression,
            output: None,
            last_key,
            last: None,
        }
    }

    /// Also leaves out the versions that these newer files hide, at the cost of a look-up for each.
    /// Only a full disk makes that worthwhile. There the file must not grow, so it is compressed if
    /// its input may have been.
    pub fn under(self, above: &'a FileSet) -> Self {
        let is_plain = self.store.compression == StoredCompression::Never;
        let compression = if is_plain { Compression::None } else { Compression::Lz4 };
        Self { above: Some(above), compression, ..self }
    }

    /// Chooses whether the file is written to disk, which is the default, or to memory.
    pub fn on(self, medium: Medium) -> Self {
        Self { medium, ..self }
    }

    /// Writes a version if it must be kept. Versions come by table, by key, and then newest first.
    #[inline]
    pub fn push(&mut self, table: TableId, row: StoredRow<'_>) -> Result<()> {
        if !self.must_keep(table, row)? {
            return Ok(());
        }
        let (writer, _) = match &mut self.output {
            Some(output) => output,
            None => {
                let (raw, remove_on_drop) = self.store.create_file(self.medium)?;
                self.output.insert((FileWriter::new(raw, self.compression)?, remove_on_drop))
            }
        };
        writer.push(table, row)
    }

    #[inline]
    fn must_keep(&mut self, table: TableId, row: StoredRow<'_>) -> Result<bool> {
        let is_needed = match self.last.replace((table, row.commit)) {
            Some((last_table, replaced_at))
                if last_table == table && keys::equal(&self.last_key, row.key) =>
            {
                self.horizon.retain_replaced(row.commit, replaced_at) != Retention::Obsolete
            }
            _ => {
                row.key.clone_into(&mut self.last_key);
                let mut older = self.below.iter().filter_map(|file| file.section(table));
                self.horizon.retain_newest(row.commit, row.value.is_none()) != Retention::Obsolete
                    || older.any(|section| section.may_hold(row.key))
            }
        };
        let hides = |above: &FileSet| above.hides(table, row.key, row.commit, self.horizon);
        Ok(is_needed && !self.above.map_or(Ok(false), hides)?)
    }

    /// Completes and syncs the file, if anything was kept. No manifest lists it yet. The file
    /// records its tables' names from `table_list`, for salvage.
    pub fn finish(self, table_list: &ListedTables) -> Result<Option<NewFile<'s>>> {
        let Some((writer, remove_on_drop)) = self.output else { return Ok(None) };
        let (raw, sections) = writer.finish(table_list)?;
        let file = Arc::new(DataFile::new(raw, sections, self.store.cache.clone()));
        Ok(Some(NewFile { file, remove_on_drop }))
    }
}
