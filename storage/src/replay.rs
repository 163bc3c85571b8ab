//! Replays log frames into new data files. Checkpoints, read-only opening and salvage all use this.

use std::sync::Arc;

use pentimento_base::{Horizon, Result, Timestamp};
use pentimento_wal::{Frame, Segment};

use crate::batch::{self, Record};
use crate::compaction_filter::CompactionFilter;
use crate::errors;
use crate::file::DataFile;
use crate::file_set::FileSet;
use crate::manifest::ListedTables;
use crate::sorter::Sorter;
use crate::store::{Medium, NewFile, Store};

/// Writes a segment's commits, up to `last`, to new files that belong on top of the store's.
/// Returns the tables that exist after those commits, and the files.
pub fn segment<'s>(
    store: &'s Store,
    segment: &Segment,
    last: Timestamp,
    horizon: &Horizon,
    medium: Medium,
) -> Result<(ListedTables, Vec<NewFile<'s>>)> {
    let mut replay = Replay::new(store, horizon, &store.files(), medium);
    for frame in segment.frames().take_while(|frame| frame.sequence <= last.0) {
        if !replay.apply(frame)? {
            return Err(errors::undecodable(segment.path(), Timestamp(frame.sequence)));
        }
    }
    replay.finish()
}

/// Applies frames to a list of tables, and sorts their writes into new files.
pub struct Replay<'s, 'a> {
    store: &'s Store,
    horizon: &'a Horizon,
    medium: Medium,
    table_list: ListedTables,
    sorter: Sorter<'a>,
    below: Vec<Arc<DataFile>>,
    /// The finished files, newest first.
    written: Vec<NewFile<'s>>,
}

impl<'s, 'a> Replay<'s, 'a> {
    /// A replay of the commits that follow those in `base`.
    pub fn new(store: &'s Store, horizon: &'a Horizon, base: &FileSet, medium: Medium) -> Self {
        let (table_list, below) = (base.table_list.clone(), base.files.clone());
        let sorter = Sorter::new(store.limits.sort_bytes());
        Self { store, horizon, medium, table_list, sorter, below, written: Vec::new() }
    }

    /// Applies one commit, and returns whether all of it decoded.
    pub fn apply(&mut self, frame: Frame<'a>) -> Result<bool> {
        // A file ends only between frames, so that no commit is split over two files.
        if self.sorter.is_full() {
            self.write_file()?;
        }
        let commit = Timestamp(frame.sequence);
        let decoded = batch::decode(frame.payload, |table, record| match record {
            Record::Write(write) => self.sorter.push(table, write, commit, self.horizon),
            Record::CreateTable(name) => self.table_list.create(table, name),
            Record::DropTable => drop(self.table_list.tables.remove(&table)),
        });
        Ok(decoded.is_some())
    }

    pub fn finish(mut self) -> Result<(ListedTables, Vec<NewFile<'s>>)> {
        self.write_file()?;
        Ok((self.table_list, self.written))
    }

    fn write_file(&mut self) -> Result<()> {
        let mut filter =
            CompactionFilter::new(self.store, self.horizon, &self.below).on(self.medium);
        self.sorter
            .drain(|table| self.table_list.has(table), |table, row| filter.push(table, row))?;
        if let Some(new) = filter.finish(&self.table_list)? {
            self.below.push(new.file.clone());
            self.written.insert(0, new);
        }
        Ok(())
    }
}
