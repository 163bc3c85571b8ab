//! Replays log frames into new data files. Checkpoints, read-only opening and salvage all use this.

use std::sync::Arc;

use pentimento_base::{Horizon, Result, Timestamp};
use pentimento_wal::{Frame, Segment};

use crate::batch::{self, Record};
use crate::compaction_filter::CompactionFilter;
use crate::errors;
use crate::file::DataFile;
use crate::file_set::FileSet;
use crate::sorter::Sorter;
use crate::store::{Medium, Replayed, Store};

/// Writes a segment's commits, up to `last`, to new files that belong on top of the store's.
pub fn segment<'s>(
    store: &'s Store,
    segment: &Segment,
    last: Timestamp,
    horizon: &Horizon,
    medium: Medium,
) -> Result<Replayed<'s>> {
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
    sorter: Sorter<'a>,
    below: Vec<Arc<DataFile>>,
    done: Replayed<'s>,
}

impl<'s, 'a> Replay<'s, 'a> {
    /// A replay of the commits that follow those in `base`.
    pub fn new(store: &'s Store, horizon: &'a Horizon, base: &FileSet, medium: Medium) -> Self {
        let done = Replayed { table_list: base.table_list.clone(), files: Vec::new() };
        let sorter = Sorter::new(store.limits.segment_bytes);
        Self { store, horizon, medium, sorter, below: base.files.clone(), done }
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
            Record::Change(change) => self.done.table_list.apply(table, change),
        });
        Ok(decoded.is_some())
    }

    pub fn finish(mut self) -> Result<Replayed<'s>> {
        self.write_file()?;
        Ok(self.done)
    }

    fn write_file(&mut self) -> Result<()> {
        let filter = CompactionFilter::new(self.store, self.horizon, &self.below);
        let (mut filter, tables) = (filter.on(self.medium), &self.done.table_list);
        self.sorter.drain(|table| tables.has(table), |table, row| filter.push(table, row))?;
        if let Some(new) = filter.finish(tables)? {
            self.below.push(new.file.clone());
            self.done.files.insert(0, new);
        }
        Ok(())
    }
}
