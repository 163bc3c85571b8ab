//! Copies what can be read of a damaged database into a new one, and says what is missing.
//!
//! Each damaged data file, and the log, is first rewritten as a sound file in the new directory.
//! One merge by commit timestamp then makes the database, so the order of the files need not be
//! known.

mod report;
mod rows;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use pentimento_base::{Horizon, Result, TableId, Timestamp, events};
use pentimento_wal::fs::FileSystem;
use pentimento_wal::{Frame, Start, Survey};

pub use self::report::{Loss, Salvage};
use super::batch::{
    Record, {self},
};
use super::checkpoint::Replay;
use super::compaction_filter::CompactionFilter;
use super::directory::Directory;
use super::file::{DataFile, RawFile};
use super::limits::Limits;
use super::manifest::{ListedTables, Manifest};
use super::recovery::no_snapshots;
use super::store::{NewFile, Store};
use super::verify::{Inspection, Verification};
use super::{FileSet, compaction};

const MEMORY_BUDGET_BYTES: usize = 256 << 20;

/// Copies every readable row of the database in `dir`, which stays unchanged, into the empty or
/// missing directory `dest`. An interrupted copy never opens.
pub fn salvage(fs: Arc<dyn FileSystem>, dir: &Path, dest: &Path) -> Result<Salvage> {
    let mut source = Inspection::take(fs.clone(), dir)?;
    let (dest, _lock) = Directory::begin_copy(fs, dest)?;
    let store = Store::open(dest, Manifest::empty(), &[], 0)?;
    let known = source.manifest.as_ref();
    let mut rescue = Rescue {
        store: &store,
        keeping_tombstones: Horizon::new(Timestamp::MAX, [Timestamp::ZERO]),
        catalog: known.map(|manifest| manifest.catalog.clone()).unwrap_or_default(),
        last_listed_table: known.map(|manifest| TableId(manifest.catalog.last_id)),
        unnamed: BTreeSet::new(),
        inputs: Vec::new(),
        rewritten: Vec::new(),
        losses: Vec::from_iter(known.is_none().then_some(Loss::Manifest)),
    };
    rescue.losses.extend(source.missing.drain(..).map(|path| Loss::File { path }));

    let mut gaps = Vec::new();
    for raw in source.files {
        let is_damaged = source.found.damage.iter().any(|damage| damage.path == raw.path);
        gaps.extend(rescue.add_file(raw, is_damaged)?);
    }
    rescue.add_log(&source.log, known.map(|manifest| manifest.log_start.sequence))?;
    rescue.settle_names();
    rescue.losses.extend(gaps.into_iter().flat_map(|gaps| gaps.losses(&rescue.catalog)));
    let tables = rescue.finish()?;
    let (dir, losses) = (source.dir.path().to_owned(), rescue.losses.len());
    events::emit(|| tracing::info!(?dir, losses, "salvage"));
    let Verification { damage, torn_tail, .. } = source.found;
    Ok(Salvage { tables, damage, torn_tail, losses: rescue.losses })
}

struct Rescue<'s> {
    store: &'s Store,
    keeping_tombstones: Horizon,
    catalog: ListedTables,
    /// A table up to this one that the catalog lacks was dropped. `None` with no manifest.
    last_listed_table: Option<TableId>,
    unnamed: BTreeSet<TableId>,
    /// The sound files of the source, and those in `rewritten`.
    inputs: Vec<Arc<DataFile>>,
    rewritten: Vec<NewFile<'s>>,
    losses: Vec<Loss>,
}

impl Rescue<'_> {
    /// Enters a table that has rows in the catalog, unless it is known to be dropped.
    fn meet(&mut self, table: TableId, name: Option<&str>) {
        if self.last_listed_table.is_some_and(|last| table <= last) {
            return;
        }
        if let Some(name) = name {
            self.catalog.create(table, name);
            self.unnamed.remove(&table);
        } else if !self.catalog.has(table) {
            self.catalog.create(table, &format!("salvaged-table-{}", table.0));
            self.unnamed.insert(table);
        }
    }

    fn add_file(&mut self, raw: RawFile, is_damaged: bool) -> Result<Option<rows::Gaps>> {
        let contents = raw.read_contents();
        for section in contents.iter().flatten() {
            self.meet(section.table, Some(&section.name));
        }
        if !is_damaged {
            self.inputs.push(Arc::new(DataFile::new(raw, contents?, self.store.cache.clone())));
            return Ok(None);
        }
        let horizon = self.keeping_tombstones.clone();
        let mut filter = CompactionFilter::new(self.store, &horizon, &[]);
        let gaps = rows::rescue(&raw, |table, row| {
            self.meet(table, None);
            filter.push(table, row)
        })?;
        self.rewritten.extend(filter.finish(&self.catalog)?);
        Ok(Some(gaps))
    }

    /// Takes the frames beyond a gap too, even in a torn tail. Nothing tells a tail that never
    /// reached the disk from one that the last flush covered, and that was damaged afterwards.
    fn add_log(&mut self, log: &Survey, first: Option<u64>) -> Result<()> {
        let is_wanted = |frame: &Frame<'_>| batch::decode(frame.payload, |_, _| ()).is_some();
        let frames = || log.frames().filter(is_wanted);
        for frame in frames() {
            batch::decode(frame.payload, |table, record| match record {
                Record::CreateTable(name) => self.meet(table, Some(name)),
                Record::Write(_) | Record::DropTable => self.meet(table, None),
            });
        }

        let (catalog, limits) = (self.catalog.clone(), Limits::new(MEMORY_BUDGET_BYTES));
        let mut replay =
            Replay::new(self.store, &self.keeping_tombstones, limits, catalog, Vec::new());
        let mut next = first.or_else(|| Some(frames().next()?.sequence));
        for frame in frames() {
            let Some(first) = next.filter(|&next| next <= frame.sequence) else { continue };
            if first < frame.sequence {
                self.losses.push(Loss::Commits { first, last: Some(frame.sequence - 1) });
            }
            replay.apply(frame)?;
            next = Some(frame.sequence + 1);
        }
        let last = log.frames().map(|frame| frame.sequence).fold(log.intact_through(), u64::max);
        let torn_tail = log.torn_tail();
        let has_gap = torn_tail.as_ref().is_some_and(|tail| tail.whole_frames > 0);
        if has_gap || !log.damage().is_empty() || next.is_some_and(|next| next <= last) {
            self.losses.push(Loss::Commits { first: next.unwrap_or(1), last: None });
        } else {
            self.losses.extend(torn_tail.map(Loss::TornTail));
        }
        let (catalog, written) = replay.finish()?;
        self.catalog = catalog;
        self.rewritten.extend(written);
        Ok(())
    }

    /// Where two tables have one name, the older was dropped, though the record of that is lost.
    fn settle_names(&mut self) {
        let tables = &mut self.catalog.tables;
        let newest: BTreeMap<_, _> = tables.iter().map(|(&id, name)| (name.clone(), id)).collect();
        tables.retain(|id, name| newest[name] == *id);
        let given = self.unnamed.iter().filter_map(|table| tables.get(table).cloned());
        self.losses.extend(given.map(|given| Loss::TableName { given }));
    }

    /// Makes the database, and counts each table's rows by reading them back.
    fn finish(&mut self) -> Result<Vec<(String, u64)>> {
        self.inputs.extend(self.rewritten.iter().map(|new| new.file.clone()));
        let horizon = no_snapshots();
        let mut filter = CompactionFilter::new(self.store, &horizon, &[]);
        compaction::merge(&self.inputs, &self.catalog, &mut filter, || Ok(()))?;
        let mut merged = filter.finish(&self.catalog)?;
        self.inputs.clear();
        self.rewritten.clear();

        let files = merged.iter().map(|new| new.file.clone()).collect();
        let files = Arc::new(FileSet { generation: 0, files });
        let (mut tables, mut last_commit) = (Vec::new(), 0);
        for (&table, name) in &self.catalog.tables {
            let (mut cursor, mut rows) =
                (files.cursor(table, &Default::default(), Default::default(), Timestamp::MAX), 0);
            cursor.advance()?;
            while let Some(row) = cursor.current() {
                (rows, last_commit) = (rows + 1, last_commit.max(row.commit.0));
                cursor.advance()?;
            }
            tables.push((name.clone(), rows));
        }
        if let Some(new) = &mut merged {
            new.unlisted.keep();
        }
        let start = Start { sequence: last_commit + 1, ..Start::FIRST };
        self.store.dir.finish_copy(&self.store.manifest_of(
            start,
            self.catalog.clone(),
            &files.files,
        ))?;
        Ok(tables)
    }
}
