//! Writes sorted versions to a new data file, leaving out those that no snapshot can see.

use std::sync::Arc;

use pentimento_base::{Horizon, Result, TableId, Timestamp};

use crate::StoredRow;
use crate::file::{DataFile, FileWriter};
use crate::file_set::FileSet;
use crate::manifest::ListedTables;
use crate::store::{Medium, NewFile, Store, Unlisted};

pub struct CompactionFilter<'s, 'a> {
    store: &'s Store,
    horizon: &'a Horizon,
    /// Every file with older commits.
    below: &'a [Arc<DataFile>],
    /// Files with newer commits, if the versions that they hide are to be left out too.
    above: Option<&'a FileSet>,
    medium: Medium,
    /// Made for the first version kept, so that no file is empty.
    output: Option<(FileWriter, Unlisted<'s>)>,
    last_key: Vec<u8>,
    last: Option<(TableId, Timestamp)>,
}

impl<'s, 'a> CompactionFilter<'s, 'a> {
    pub fn new(store: &'s Store, horizon: &'a Horizon, below: &'a [Arc<DataFile>]) -> Self {
        let (above, medium) = (None, Medium::Disk);
        Self {
            store,
            horizon,
            below,
            above,
            medium,
            output: None,
            last_key: Vec::new(),
            last: None,
        }
    }

    /// Also leaves out what these newer files hide, at the cost of a look-up for each version.
    pub fn under(self, above: &'a FileSet) -> Self {
        Self { above: Some(above), ..self }
    }

    pub fn on(self, medium: Medium) -> Self {
        Self { medium, ..self }
    }

    /// Takes versions in order of table and key, and then newest first.
    #[inline]
    pub fn push(&mut self, table: TableId, row: StoredRow<'_>) -> Result<()> {
        let keep = match self.last.replace((table, row.commit)) {
            Some((last_table, replaced)) if last_table == table && self.last_key == row.key => {
                self.horizon.retain_replaced(row.commit, replaced)
                    != pentimento_base::Retention::Obsolete
            }
            _ => {
                row.key.clone_into(&mut self.last_key);
                row.value.is_some() || self.needs_tombstone(table, row)
            }
        };
        let hides = |above: &FileSet| above.hides(table, row.key, row.commit, self.horizon);
        if !keep || self.above.map_or(Ok(false), hides)? {
            return Ok(());
        }
        let (writer, _) = match &mut self.output {
            Some(output) => output,
            None => {
                let (raw, unlisted) = self.store.create_file(self.medium)?;
                self.output.insert((FileWriter::new(raw)?, unlisted))
            }
        };
        writer.push(table, row)
    }

    /// An older snapshot needs its timestamp to notice a conflict, and an older file may hold a
    /// value that it hides.
    fn needs_tombstone(&self, table: TableId, row: StoredRow<'_>) -> bool {
        let mut sections = self.below.iter().filter_map(|file| file.section(table));
        row.commit > self.horizon.oldest() || sections.any(|section| section.may_hold(row.key))
    }

    /// The synced file, if anything was kept.
    pub fn finish(self, catalog: &ListedTables) -> Result<Option<NewFile<'s>>> {
        let Some((writer, unlisted)) = self.output else { return Ok(None) };
        let (raw, sections) =
            writer.finish(|table| catalog.tables.get(&table).cloned().unwrap_or_default())?;
        let file = Arc::new(DataFile::new(raw, sections, self.store.cache.clone()));
        Ok(Some(NewFile { file, unlisted }))
    }
}
