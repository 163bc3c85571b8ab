//! Replays log frames into new data files. Checkpoints, readers, restores and salvage use this.

use std::path::Path;
use std::sync::Arc;

use pentimento_base::{Horizon, Result, Timestamp};
use pentimento_wal::{Frame, Frames, Segment};

use crate::batch;
use crate::compaction_filter::CompactionFilter;
use crate::file::DataFile;
use crate::file_set::FileSet;
use crate::sorter::Sorter;
use crate::store::{Medium, NewFile, Replayed, Store};
use crate::{compaction, errors};

/// The horizon where only the newest versions are needed, as while a database is being opened.
pub fn no_snapshots() -> Horizon {
    Horizon::new(Timestamp::MAX, [])
}

/// Writes a segment's commits, up to `last`, to new files that belong on top of `base`.
pub fn segment<'s>(
    store: &'s Store,
    base: &FileSet,
    segment: &Segment,
    last: Timestamp,
    horizon: &Horizon,
    medium: Medium,
) -> Result<Replayed<'s>> {
    let mut replay = Replay::new(store, horizon, base, medium);
    for frame in segment.frames().take_while(|frame| frame.sequence <= last.0) {
        if !replay.apply(frame)? {
            return Err(errors::undecodable(segment.path(), Timestamp(frame.sequence)));
        }
    }
    replay.finish()
}

/// Puts commits on top of a set of files that no manifest lists, and merges those on the same
/// `medium` once they are many. No snapshot is kept. `source` is where the frames came from.
pub fn extend(
    store: &Store,
    set: &mut FileSet,
    frames: Frames<'_>,
    source: &Path,
    medium: Medium,
) -> Result<()> {
    let keep = |mut new: NewFile| {
        new.remove_on_drop.keep();
        new.file
    };
    let horizon = no_snapshots();
    let mut replay = Replay::new(store, &horizon, set, medium);
    for frame in frames {
        if !replay.apply(frame)? {
            return Err(errors::undecodable(source, Timestamp(frame.sequence)));
        }
        set.log_start.sequence = frame.sequence + 1;
    }
    let Replayed { table_list, files } = replay.finish()?;
    set.table_list = table_list;
    set.files.splice(..0, files.into_iter().map(keep));

    let is_own = |file: &&Arc<DataFile>| file.raw.is_in_memory() == (medium == Medium::Memory);
    let own = set.files.iter().take_while(is_own).count();
    let Some(picked) = compaction::pick_by_size(&set.files[..own], u64::MAX) else { return Ok(()) };
    let (inputs, below) = set.files.split_at(picked.end);
    let filter = CompactionFilter::new(store, &horizon, below).on(medium);
    let merged = compaction::merge(inputs, &set.table_list, filter, |_| Ok(()))?;
    let mut replaced = set.files.splice(picked, merged.into_iter().map(keep));
    match medium {
        Medium::Disk => replaced.try_for_each(|file| store.dir.remove_data(file.raw.number)),
        Medium::Memory => Ok(()),
    }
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
        Ok(batch::replay(frame, &mut self.done.table_list, |table, write| {
            self.sorter.push(table, write, commit, self.horizon);
        }))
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
