//! What readers see of storage: an immutable set of data files, with point reads and cursors.

use std::collections::BTreeMap;
use std::sync::Arc;

use pentimento_base::work::{self, Work};
use pentimento_base::{Direction, Horizon, KeyBuf, Result, Span, TableId, Timestamp};
use pentimento_wal::Start;
use smallvec::SmallVec;

use crate::file::prefetch::{self, PrefetchBuffer};
use crate::file::{self, DataFile, KeyHash, Lookup, Section, SectionCursor};
use crate::merge::Merge;
use crate::table_list::ListedTables;
use crate::version::{StoredRow, StoredVersion};

/// The data files at one moment. They stay readable for as long as this is held.
#[derive(Clone)]
pub struct FileSet {
    pub(super) generation: u64,
    /// Newest first: each file's commits are all later than the next one's.
    pub(super) files: Vec<Arc<DataFile>>,
    /// The first position in the log that the files do not cover.
    pub(super) log_start: Start,
    /// The tables that exist at that position.
    pub(super) table_list: ListedTables,
    /// A live reader knows a table by its first id. This has the present ids of those that were cleared.
    pub(super) present_ids: BTreeMap<TableId, TableId>,
}

impl FileSet {
    /// A set that is never shown to readers, and so has no generation.
    pub(super) fn of(files: Vec<Arc<DataFile>>) -> Self {
        let (table_list, present_ids) = Default::default();
        Self { generation: 0, files, log_start: Start::FIRST, table_list, present_ids }
    }

    #[inline]
    fn present_id(&self, table: TableId) -> TableId {
        self.present_ids.get(&table).copied().unwrap_or(table)
    }

    /// A number that grows with each new set.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Whether any file has versions of the table. Does no I/O.
    pub fn has_table(&self, table: TableId) -> bool {
        self.sections(table).next().is_some()
    }

    /// The length of the table's stored keys and values, old versions included. Does no I/O.
    pub fn table_bytes(&self, table: TableId) -> u64 {
        self.sections(table).map(|(_, section)| section.row_bytes).fold(0, u64::saturating_add)
    }

    /// Roughly how many rows the table has. A key that was overwritten counts once for each file
    /// that has it. Only a file of version 1 takes any I/O.
    pub fn approximate_rows(&self, table: TableId) -> u64 {
        let (mut present, mut deleted) = (0_u64, 0_u64);
        for (file, section) in self.sections(table) {
            let sampled = || section.row_bytes / first_rows_mean_bytes(file, section.table).max(1);
            present = present.saturating_add(section.keys.map_or_else(sampled, |it| it.present));
            deleted = deleted.saturating_add(section.keys.map_or(0, |it| it.deleted));
        }
        present.saturating_sub(deleted)
    }

    /// The newest version committed at or before `snapshot`.
    pub fn get(
        &self,
        table: TableId,
        key: &[u8],
        snapshot: Timestamp,
    ) -> Result<Option<StoredVersion>> {
        let lookup = Lookup { key, hash: KeyHash::of(key), snapshot };
        let mut candidates: SmallVec<[_; 16]> = (self.sections(table))
            .filter(|(_, section)| section.oldest_commit <= snapshot)
            .map(|(file, section)| (file, section, section.pinned_filter(key, snapshot)))
            .collect();
        // The Bloom filters are probed in a loop of their own, so that their cache misses overlap.
        candidates.retain(|(_, _, filter)| file::may_hold(filter, lookup.hash));
        for (file, section, _) in candidates {
            if section.may_hold(key)
                && let Some(version) = file.get(section, &lookup)?
            {
                return Ok(Some(version));
            }
        }
        Ok(None)
    }

    /// Some key of the table that was written or deleted after `snapshot`.
    pub fn key_changed_after(&self, table: TableId, snapshot: Timestamp) -> Result<Option<KeyBuf>> {
        for file in &self.files {
            let mut rows = Merge::all_versions(std::slice::from_ref(file), table)?;
            while let Some(row) = rows.first().map(SectionCursor::row) {
                if row.commit > snapshot {
                    return Ok(Some(KeyBuf::from_slice(row.key)));
                }
                rows.advance()?;
            }
            // The older files have only older commits.
            if file.sections.iter().any(|section| section.oldest_commit <= snapshot) {
                break;
            }
        }
        Ok(None)
    }

    /// Whether a newer version in these files hides the one written at `commit` from every reader.
    /// It is enough to ask as the first reader, since later ones see that version or a newer one.
    pub(super) fn hides(
        &self,
        table: TableId,
        key: &[u8],
        commit: Timestamp,
        horizon: &Horizon,
    ) -> Result<bool> {
        let first_reader = horizon.first_reader_of(commit);
        Ok(self.get(table, key, first_reader)?.is_some_and(|seen| seen.commit > commit))
    }

    /// The keys in `span`, each with its newest version at `snapshot`, tombstones included. Amid
    /// many keys that have only later versions, some are given as tombstones, so no step is long.
    /// Does no I/O until [`Cursor::advance`].
    pub fn cursor(
        self: &Arc<Self>,
        table: TableId,
        span: &Span,
        direction: Direction,
        snapshot: Timestamp,
    ) -> Cursor {
        let (unopened, span) = (Some(self.clone()), span.clone());
        let (merge, unseen, absent_key) = Default::default();
        let is_tasks = prefetch::is_serving();
        Cursor { unopened, merge, table, span, direction, snapshot, unseen, absent_key, is_tasks }
    }

    pub(super) fn size_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.raw.size_bytes).sum()
    }

    /// The length of all the keys and values in the files.
    pub(super) fn row_bytes(&self) -> u64 {
        let sections = self.files.iter().flat_map(|file| &file.sections);
        sections.map(|section| section.row_bytes).fold(0, u64::saturating_add)
    }

    #[inline]
    fn sections(&self, table: TableId) -> impl Iterator<Item = (&Arc<DataFile>, &Section)> {
        let table = self.present_id(table);
        self.files.iter().filter_map(move |file| Some((file, file.section(table)?)))
    }
}

/// The mean size of a table's first few versions in a file. It is huge if none can be read.
fn first_rows_mean_bytes(file: &Arc<DataFile>, table: TableId) -> u64 {
    const SAMPLED_ROWS: u64 = 64;
    let Ok(mut versions) = Merge::all_versions(std::slice::from_ref(file), table) else {
        return u64::MAX;
    };
    let (mut rows, mut bytes) = (0, 0);
    while let Some(first) = versions.first().filter(|_| rows < SAMPLED_ROWS) {
        (rows, bytes) = (rows + 1, bytes + first.row().size_bytes() as u64);
        if versions.advance().is_err() {
            break;
        }
    }
    bytes.checked_div(rows).unwrap_or(u64::MAX)
}

/// Walks a range of keys in one direction. It ends after an error.
pub struct Cursor {
    /// The files to read, until the first `advance` opens them.
    unopened: Option<Arc<FileSet>>,
    merge: Merge,
    table: TableId,
    span: Span,
    direction: Direction,
    snapshot: Timestamp,
    unseen: usize,
    /// The key reached, if it has no version at the snapshot. `merge` is then at the next key.
    absent_key: Option<KeyBuf>,
    /// Whether it belongs to a task, whose thread must not be the one to close a file.
    is_tasks: bool,
}

impl Drop for Cursor {
    fn drop(&mut self) {
        if self.is_tasks {
            PrefetchBuffer::default().serve(|| (self.unopened, self.merge) = Default::default());
        }
    }
}

impl Cursor {
    /// Moves to the next row. The first call finds the first row.
    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        let found = self.find_next();
        if !matches!(found, Ok(true)) {
            (self.merge, self.absent_key) = Default::default();
        }
        found.map(drop)
    }

    /// The row reached, or `None` before the first and after the last.
    #[inline]
    pub fn current(&self) -> Option<StoredRow<'_>> {
        match &self.absent_key {
            None => self.merge.first().map(SectionCursor::row),
            Some(key) => Some(StoredRow { key, commit: Timestamp::ZERO, value: None }),
        }
    }

    /// How many versions newer than its snapshot it has passed, since the last such call.
    #[inline]
    pub fn take_unseen(&mut self) -> usize {
        std::mem::take(&mut self.unseen)
    }

    fn find_next(&mut self) -> Result<bool> {
        match self.unopened.take() {
            Some(files) => self.merge = self.open(&files)?,
            None if self.absent_key.is_some() => self.absent_key = None,
            None => self.merge.advance_all_files()?,
        }
        let (mut has_passed_one, mut has_ended_key) = (false, false);
        while let Some(first) = self.merge.first() {
            work::count(Work::Rows, || 1);
            let in_range = match self.direction {
                Direction::Forward => self.span.ends_after(first.key()),
                Direction::Backward => first.key() >= &self.span.lo[..],
            };
            if !in_range || first.is_seen_at(self.snapshot) {
                return Ok(in_range);
            }
            self.unseen += usize::from(first.commit() > self.snapshot);
            // One such version before the one that is seen is usual, and not worth a copy.
            let key = std::mem::replace(&mut has_passed_one, true)
                .then(|| KeyBuf::from_slice(first.key()));
            self.merge.advance()?;
            let has_ended = |key: &KeyBuf| self.merge.first().is_some_and(|it| *it.key() != **key);
            // The first key to end here may be the one that the last step gave.
            if let Some(key) = key.filter(has_ended)
                && std::mem::replace(&mut has_ended_key, true)
            {
                self.absent_key = Some(key);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn open(&self, files: &FileSet) -> Result<Merge> {
        let from = match self.direction {
            Direction::Forward => Some(&self.span.lo[..]),
            Direction::Backward => self.span.hi.as_deref(),
        };
        let cursors = files
            .sections(self.table)
            .filter(|(_, section)| section.oldest_commit <= self.snapshot)
            .filter(|(_, section)| section.may_overlap(&self.span))
            .map(|(file, it)| SectionCursor::new(file, it.table, self.direction).seek(from));
        Merge::new(cursors, self.direction)
    }
}
