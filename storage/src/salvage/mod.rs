//! Copies what can be read of a damaged database into a new one, and says what is missing.
//!
//! Each damaged data file, and the log, is first rewritten as a sound file in the new directory.
//! One merge by commit timestamp then makes the database, so the files' order need not be known.

mod report;
mod rows;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use pentimento_base::{Direction, Horizon, Result, Span, TableId, Timestamp, events};
use pentimento_wal::fs::FileSystem;
use pentimento_wal::{LogContents, Segment, Start};

pub use self::report::{Loss, Salvage};
use crate::batch::{self, Record};
use crate::compaction;
use crate::compaction_filter::CompactionFilter;
use crate::directory::Directory;
use crate::file::{DataFile, RawFile};
use crate::file_set::FileSet;
use crate::history::History;
use crate::limits::Limits;
use crate::manifest::Manifest;
use crate::progress::Progress;
use crate::replay::{Replay, no_snapshots};
use crate::store::{Medium, NewFile, Store};
use crate::table_list::{ListChange, ListedTable, ListedTables, TableKind};
use crate::verify::{Inspection, Verification};

const MEMORY_BUDGET_BYTES: usize = 64 << 20;

/// Copies every readable row of the database in `dir`, which stays unchanged, into the empty or
/// missing directory `dest`. An interrupted copy never opens.
pub fn salvage(fs: Arc<dyn FileSystem>, dir: &Path, dest: &Path) -> Result<Salvage> {
    salvage_with_progress(fs, dir, dest, &Progress::default())
}

/// As [`salvage`], saying how far it has got. It passes over the rows three times: to check them, to
/// merge them, and to count them.
pub fn salvage_with_progress(
    fs: Arc<dyn FileSystem>,
    dir: &Path,
    dest: &Path,
    progress: &Progress,
) -> Result<Salvage> {
    let mut source = Inspection::run(fs.clone(), dir, progress, 3)?;
    let (dest, _lock) = Directory::begin_copy(fs, dest)?;
    let mut limits = Limits::new(MEMORY_BUDGET_BYTES);
    limits.cache_bytes = 0;
    let known = source.manifest.as_ref();
    let compression = known.map(|manifest| manifest.compression).unwrap_or_default();
    let retained_bytes = known.map_or(0, |manifest| manifest.retained_bytes);
    let manifest = Manifest { compression, retained_bytes, ..Manifest::empty() };
    let store = Store::open(dest, manifest, &[], limits)?;
    let mut salvager = Salvager {
        store: &store,
        table_list: known.map(|manifest| manifest.table_list.clone()).unwrap_or_default(),
        last_listed_table: known.map(|manifest| TableId(manifest.table_list.last_id)),
        unnamed: BTreeSet::new(),
        dropped: BTreeSet::new(),
        described: BTreeSet::new(),
        inputs: Vec::new(),
        rewritten: Vec::new(),
        losses: Vec::from_iter(known.is_none().then_some(Loss::Manifest)),
    };
    salvager.losses.extend(source.missing.drain(..).map(|path| Loss::File { path }));

    let mut gaps = Vec::new();
    for raw in source.files {
        let is_damaged = source.found.damage.iter().any(|damage| damage.path == raw.path);
        gaps.extend(salvager.add_file(raw, is_damaged)?);
    }
    salvager.add_log(&source.log, known.map(|manifest| manifest.log_start.sequence))?;
    let hidden = salvager.take_hidden_tables();
    salvager.resolve_duplicate_names();
    salvager.losses.extend(gaps.into_iter().flat_map(|gaps| gaps.losses(&salvager.table_list)));
    let tables = salvager.finish(hidden, progress)?;
    let (dir, losses) = (source.dir.path().to_owned(), salvager.losses.len());
    events::emit(|| tracing::info!(?dir, losses, "salvage"));
    let Verification { damage, torn_tail, .. } = source.found;
    Ok(Salvage { tables, damage, torn_tail, losses: salvager.losses })
}

/// A horizon under which every tombstone stays, since it may hide a value in another input.
fn keeping_tombstones() -> Horizon {
    Horizon::new(Timestamp::MAX, [Timestamp::ZERO])
}

fn made_up_name(table: TableId) -> String {
    format!("salvaged-table-{}", table.0)
}

struct Salvager<'s> {
    store: &'s Store,
    table_list: ListedTables,
    /// The last id that the manifest knows, if there is one. A table up to this id that
    /// `table_list` lacks was dropped.
    last_listed_table: Option<TableId>,
    unnamed: BTreeSet<TableId>,
    /// The tables that the log drops. A later write to one of them must not list it again.
    dropped: BTreeSet<TableId>,
    /// The tables that the log makes by some other record than a plain creation.
    described: BTreeSet<TableId>,
    /// The sound files of the source, and those in `rewritten`.
    inputs: Vec<Arc<DataFile>>,
    rewritten: Vec<NewFile<'s>>,
    losses: Vec<Loss>,
}

impl Salvager<'_> {
    /// Lists a table that has rows, unless it is known to be dropped.
    fn note_table(&mut self, table: TableId, listed: Option<&ListedTable>) {
        let is_known = self.last_listed_table.is_some_and(|last| table <= last);
        if is_known || self.dropped.contains(&table) {
            return;
        }
        if let Some(listed) = listed {
            self.table_list.insert(table, listed.clone());
            self.unnamed.remove(&table);
        } else if !self.table_list.has(table) {
            self.table_list.insert(table, ListedTable::named(&made_up_name(table)));
            self.unnamed.insert(table);
        }
    }

    fn add_file(&mut self, raw: RawFile, is_damaged: bool) -> Result<Option<rows::Gaps>> {
        let contents = raw.read_contents();
        for section in contents.iter().flatten() {
            // Staged rows have probably become a table since, by a record that is lost.
            self.note_table(section.table, Some(&section.listed).filter(|it| !it.is_staged()));
        }
        if !is_damaged {
            self.inputs.push(Arc::new(DataFile::new(raw, contents?, self.store.cache.clone())));
            return Ok(None);
        }
        let horizon = keeping_tombstones();
        let mut filter = CompactionFilter::new(self.store, &horizon, &[]);
        let gaps = rows::rescue(&raw, |table, row| {
            self.note_table(table, None);
            filter.push(table, row)
        })?;
        self.rewritten.extend(filter.finish(&self.table_list)?);
        Ok(Some(gaps))
    }

    /// Replays the log, including the frames beyond a gap, even in a torn tail. Nothing tells a
    /// tail that never reached the disk from one that was flushed and damaged afterwards.
    fn add_log(&mut self, log: &LogContents, first: Option<u64>) -> Result<()> {
        let (mut next, mut last) = (first, log.intact_through());
        log.for_each_segment(|segment| {
            last = segment.valid_frames().map(|frame| frame.sequence).fold(last, u64::max);
            self.add_segment(segment, &mut next)
        })?;
        let torn_tail = log.torn_tail();
        let has_gap = torn_tail.as_ref().is_some_and(|tail| tail.whole_frames > 0);
        if has_gap || !log.damage().is_empty() || next.is_some_and(|next| next <= last) {
            self.losses.push(Loss::Commits { first: next.unwrap_or(1), last: None });
        } else {
            self.losses.extend(torn_tail.map(Loss::TornTail));
        }
        Ok(())
    }

    /// Replays the frames from sequence `next` on, and advances `next` past them.
    fn add_segment(&mut self, segment: &Segment, next: &mut Option<u64>) -> Result<()> {
        let frames = || segment.valid_frames().filter(|frame| batch::decodes(frame.payload));
        for frame in frames() {
            batch::decode(frame.payload, |table, record| match record {
                Record::Change(ListChange::Create(name)) => {
                    self.note_table(table, Some(&ListedTable::named(name)));
                }
                Record::Change(ListChange::Drop) => {
                    self.note_table(table, None);
                    self.dropped.insert(table);
                }
                // The replay below lists these properly, if it finds them.
                Record::Change(ListChange::Clear(new)) => _ = self.described.insert(new),
                Record::Change(
                    ListChange::CreateIndex { .. }
                    | ListChange::CreateSequences
                    | ListChange::Stage,
                ) => {
                    self.described.insert(table);
                }
                Record::Change(_) | Record::Note(_) => {}
                Record::Write(_) => self.note_table(table, None),
            });
        }

        let base = FileSet { table_list: self.table_list.clone(), ..FileSet::of(Vec::new()) };
        let horizon = keeping_tombstones();
        let mut replay = Replay::new(self.store, &horizon, &base, Medium::Disk);
        for frame in frames() {
            let first = *next.get_or_insert(frame.sequence);
            if first > frame.sequence {
                continue;
            } else if first < frame.sequence {
                self.losses.push(Loss::Commits { first, last: Some(frame.sequence - 1) });
            }
            replay.apply(frame)?;
            *next = Some(frame.sequence + 1);
        }
        let replayed = replay.finish()?;
        self.table_list = replayed.table_list;
        self.rewritten.extend(replayed.files);
        Ok(())
    }

    /// Leaves only the tables of rows in the list, and returns the others.
    fn take_hidden_tables(&mut self) -> BTreeMap<TableId, ListedTable> {
        self.table_list.tables.extract_if(.., |_, it| it.kind != TableKind::Rows).collect()
    }

    /// Gives a name to only the newer of two tables that claim it. The older was dropped, cleared or
    /// renamed, and the record that says which is lost, so its rows are kept.
    fn resolve_duplicate_names(&mut self) {
        let tables = &mut self.table_list.tables;
        let newest: BTreeMap<_, _> = tables.iter().map(|(&id, it)| (it.name.clone(), id)).collect();
        for (&id, listed) in tables.iter_mut().filter(|(id, it)| newest[&it.name] != **id) {
            listed.name = made_up_name(id);
            self.unnamed.insert(id);
            self.described.remove(&id);
        }
        let given = self.unnamed.difference(&self.described).filter_map(|id| tables.get(id));
        self.losses.extend(given.map(|it| Loss::TableName { given: it.name.clone() }));
    }

    /// Makes the database, and counts each table's rows by reading them back.
    ///
    /// Of the `hidden` tables, the sequences are copied. An index may not match the rows that are
    /// left, so it keeps only its name, and is built again when it is next declared.
    fn finish(
        &mut self,
        hidden: BTreeMap<TableId, ListedTable>,
        progress: &Progress,
    ) -> Result<Vec<(String, u64)>> {
        let sequences = hidden.iter().filter(|(_, it)| it.kind == TableKind::Sequences);
        self.table_list.tables.extend(sequences.map(|(id, it)| (*id, it.clone())));
        self.inputs.extend(self.rewritten.iter().map(|new| new.file.clone()));
        let horizon = no_snapshots();
        let filter = CompactionFilter::new(self.store, &horizon, &[]);
        let left_bytes = progress.total_bytes() - progress.done_bytes();
        let per_row_byte =
            left_bytes as f64 / 2.0 / FileSet::of(self.inputs.clone()).row_bytes().max(1) as f64;
        let advance =
            |row_bytes: u64| progress.advance((row_bytes as f64 * per_row_byte).ceil() as u64);
        let mut merged = compaction::merge(&self.inputs, &self.table_list, filter, |row_bytes| {
            advance(row_bytes);
            Ok(())
        })?;
        self.inputs.clear();
        self.rewritten.clear();

        let files = Arc::new(FileSet::of(merged.iter().map(|new| new.file.clone()).collect()));
        let (mut tables, mut last_commit) = (Vec::new(), Timestamp::ZERO);
        for (&table, listed) in &self.table_list.tables {
            let mut cursor =
                files.cursor(table, &Span::default(), Direction::Forward, Timestamp::MAX);
            let mut rows = 0;
            cursor.advance()?;
            while let Some(row) = cursor.current() {
                advance(row.size_bytes() as u64);
                (rows, last_commit) = (rows + 1, last_commit.max(row.commit));
                cursor.advance()?;
            }
            tables.extend((listed.kind == TableKind::Rows).then(|| (listed.name.clone(), rows)));
        }
        for new in &mut merged {
            new.remove_on_drop.keep();
        }
        let log_start = Start { sequence: last_commit.0 + 1, ..Start::FIRST };
        // Commits may be missing, so no position of the old database holds for the new one.
        let history = History::unique(last_commit);
        let mut table_list = ListedTables { history, ..self.table_list.clone() };
        for (id, mut listed) in hidden {
            if let TableKind::Index { of, is_built, .. } = &mut listed.kind
                && table_list.has(*of)
            {
                *is_built = false;
                table_list.insert(id, listed);
            }
        }
        let manifest = Manifest { log_start, table_list, ..self.store.manifest_of(&files) };
        self.store.dir.finish_copy(&manifest)?;
        Ok(tables)
    }
}
