//! Turns logged commits into data files.

use std::sync::Arc;

use pentimento_isolation::{Horizon, Timestamp};
use pentimento_wal::{Frame, Segment};

use super::batch::{self, Record};
use super::errors;
use super::file::DataFile;
use super::limits::Limits;
use super::manifest::Catalog;
use super::sieve::Sieve;
use super::sorter::Sorter;
use super::store::{Change, NewFile, Store};
use crate::Result;

/// Puts the segment at which the log starts into data files, and moves the start past it.
pub fn run(store: &Store, segment: &Segment, horizon: &Horizon, limits: Limits) -> Result<()> {
    let (manifest, files) = store.state();
    let mut replay = Replay::new(store, horizon, limits, manifest.catalog, files.files.clone());
    for frame in segment.frames() {
        if !replay.apply(frame)? {
            return Err(errors::undecodable(segment.path(), frame.sequence));
        }
    }
    let (catalog, added) = replay.finish()?;
    let info = segment.info();
    let data_bytes: u64 = added.iter().map(|new| new.file.raw.size_bytes).sum();
    store.install(Change { added, replaced: &[], progress: Some((info.next_start(), catalog)) })?;
    tracing::debug!(commit = info.last_sequence, log_bytes = info.bytes, data_bytes, "checkpoint");
    Ok(())
}

/// Applies frames to a catalog, and writes their rows to new files.
pub struct Replay<'s, 'a> {
    store: &'s Store,
    horizon: &'a Horizon,
    catalog: Catalog,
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
        catalog: Catalog,
        below: Vec<Arc<DataFile>>,
    ) -> Self {
        let sorter = Sorter::new(limits.sort_bytes());
        Self { store, horizon, catalog, sorter, below, written: Vec::new() }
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

    pub fn finish(mut self) -> Result<(Catalog, Vec<NewFile<'s>>)> {
        self.write_file()?;
        Ok((self.catalog, self.written))
    }

    fn write_file(&mut self) -> Result<()> {
        let mut sieve = Sieve::new(self.store, self.horizon, &self.below);
        self.sorter.drain(|table| self.catalog.has(table), |table, row| sieve.push(table, row))?;
        if let Some(new) = sieve.finish(&self.catalog)? {
            self.below.push(new.file.clone());
            self.written.insert(0, new);
        }
        Ok(())
    }
}
