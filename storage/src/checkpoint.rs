//! Turns logged commits into data files.

use std::sync::Arc;

use pentimento_base::{Horizon, Result, Timestamp, events};
use pentimento_wal::{Frame, Segment};

use crate::batch::{
    Record, {self},
};
use crate::compaction_filter::CompactionFilter;
use crate::errors;
use crate::file::DataFile;
use crate::limits::Limits;
use crate::manifest::ListedTables;
use crate::sorter::Sorter;
use crate::store::{Advance, Change, Medium, NewFile, Store};

/// Puts the segment at which the log starts into data files, and moves the start past it.
pub fn run(
    store: &Store,
    segment: &Segment,
    horizon: &Horizon,
    limits: Limits,
    medium: Medium,
) -> Result<()> {
    let info = segment.info();
    let (catalog, added) = replay(store, segment, info.last_sequence, horizon, limits, medium)?;
    let data_bytes: u64 = added.iter().map(|new| new.file.raw.size_bytes).sum();
    let in_memory = medium == Medium::Memory;
    if in_memory {
        store.hold(info, catalog, added);
    } else {
        let advance = Some(Advance::To(info.next_start(), catalog));
        store.install(Change { added, replaced: &[], advance })?;
    }
    let (commit, log_bytes) = (info.last_sequence, info.bytes);
    events::defer(move || tracing::debug!(commit, log_bytes, data_bytes, in_memory, "checkpoint"));
    Ok(())
}

/// Writes a segment's commits, up to `last`, to files that would go on top of the store's. Also
/// gives the catalog after them.
pub fn replay<'s>(
    store: &'s Store,
    segment: &Segment,
    last: u64,
    horizon: &Horizon,
    limits: Limits,
    medium: Medium,
) -> Result<(ListedTables, Vec<NewFile<'s>>)> {
    let (manifest, files) = store.state();
    let mut replay = Replay::new(store, horizon, limits, manifest.catalog, files.files.clone());
    replay.medium = medium;
    for frame in segment.frames().take_while(|frame| frame.sequence <= last) {
        if !replay.apply(frame)? {
            return Err(errors::undecodable(segment.path(), frame.sequence));
        }
    }
    replay.finish()
}

/// Applies frames to a catalog, and writes their rows to new files.
pub struct Replay<'s, 'a> {
    store: &'s Store,
    horizon: &'a Horizon,
    medium: Medium,
    catalog: ListedTables,
    sorter: Sorter<'a>,
    below: Vec<Arc<DataFile>>,
    /// Newest first.
    written: Vec<NewFile<'s>>,
}

impl<'s, 'a> Replay<'s, 'a> {
    pub fn new(
        store: &'s Store,
        horizon: &'a Horizon,
        limits: Limits,
        catalog: ListedTables,
        below: Vec<Arc<DataFile>>,
    ) -> Self {
        let sorter = Sorter::new(limits.sort_bytes());
        Self { store, horizon, medium: Medium::Disk, catalog, sorter, below, written: Vec::new() }
    }

    /// Says whether the whole frame decoded.
    pub fn apply(&mut self, frame: Frame<'a>) -> Result<bool> {
        // Only between frames, so that no commit is in two files.
        if self.sorter.is_full() {
            self.write_file()?;
        }
        let commit = Timestamp(frame.sequence);
        let decoded = batch::decode(frame.payload, |table, record| match record {
            Record::Write(write) => self.sorter.push(table, write, commit, self.horizon),
            Record::CreateTable(name) => self.catalog.create(table, name),
            Record::DropTable => drop(self.catalog.tables.remove(&table)),
        });
        Ok(decoded.is_some())
    }

    pub fn finish(mut self) -> Result<(ListedTables, Vec<NewFile<'s>>)> {
        self.write_file()?;
        Ok((self.catalog, self.written))
    }

    fn write_file(&mut self) -> Result<()> {
        let mut filter =
            CompactionFilter::new(self.store, self.horizon, &self.below).on(self.medium);
        self.sorter.drain(|table| self.catalog.has(table), |table, row| filter.push(table, row))?;
        if let Some(new) = filter.finish(&self.catalog)? {
            self.below.push(new.file.clone());
            self.written.insert(0, new);
        }
        Ok(())
    }
}
