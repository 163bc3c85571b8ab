//! The data files of an open database, and the one way to change them: a manifest swap, which
//! writes a new manifest and renames it over the old.
//!
//! A *memory checkpoint* is one whose files are in memory alone, because the database is read-only
//! or its disk is full. Readers see it like any other, but its log segment must stay.
//!
//! Invariants:
//! 1. Readers are shown a set of files only once it can be recovered, and swaps run one at a time.
//! 2. A file is removed only when no manifest that may be on disk lists it. After a swap that
//!    failed halfway, both manifests may be, until another swap succeeds.
//! 3. `files` changes first, then `generation`, then `checkpointed`.
//! 4. Memory checkpoints are the newest. The manifest on disk leaves out their files, and starts
//!    the log at the oldest of their segments.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use parking_lot::{Mutex, RwLock};
use pentimento_base::sync::CachePadded;
use pentimento_base::{Result, Timestamp};
use pentimento_wal::{SegmentInfo, Start};

use crate::cache::BlockCache;
use crate::compression_setting::StoredCompression;
use crate::directory::{Directory, NEXT_DRAFT};
use crate::errors;
use crate::file::{DataFile, RawFile};
use crate::file_set::FileSet;
use crate::limits::Limits;
use crate::manifest::{ListedFile, Manifest};
use crate::schedule::Schedule;
use crate::table_list::ListedTables;

pub struct Store {
    pub dir: Directory,
    pub limits: Limits,
    pub compression: StoredCompression,
    /// The cap on the log that is kept after its checkpoint.
    pub retained_bytes: u64,
    pub cache: Arc<BlockCache>,
    /// The background jobs, and whether the database is closing.
    pub schedule: Schedule,
    state: Mutex<State>,
    files: RwLock<Arc<FileSet>>,
    progress: CachePadded<Progress>,
    next_file: AtomicU64,
    /// The log has no commit up to this one any more, so the history need not explain them.
    expired: AtomicU64,
    /// Files to remove once a swap has succeeded.
    obsolete: Mutex<Vec<u64>>,
}

#[derive(Default)]
struct State {
    /// The memory checkpoints, oldest first.
    in_memory: Vec<MemoryCheckpoint>,
    /// Whether the last swap failed halfway, so that the disk may hold either manifest.
    in_doubt: bool,
}

/// Where new files go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    Disk,
    /// For a database that is read-only, or whose disk is full.
    Memory,
}

/// The checkpoint of one segment, whose files are in memory alone.
#[derive(Clone)]
pub struct MemoryCheckpoint {
    /// Where the segment starts.
    pub log_start: Start,
    pub log_bytes: u64,
    pub files: Vec<Arc<DataFile>>,
}

#[derive(Default)]
struct Progress {
    generation: AtomicU64,
    checkpointed: AtomicU64,
    memory_bytes: AtomicUsize,
}

/// Removes a new file when dropped, unless a manifest may have listed it.
pub struct RemoveOnDrop<'a> {
    store: &'a Store,
    number: Option<u64>,
}

impl RemoveOnDrop<'_> {
    /// Lets the file stay, and returns its number.
    pub fn keep(&mut self) -> Option<u64> {
        self.number.take()
    }
}

impl Drop for RemoveOnDrop<'_> {
    fn drop(&mut self) {
        // A removal that fails is tried again after the next swap.
        let _ = self.store.remove(self.number);
    }
}

/// A complete, synced file that no manifest lists yet.
pub struct NewFile<'a> {
    pub file: Arc<DataFile>,
    pub remove_on_drop: RemoveOnDrop<'a>,
}

/// What some commits of the log come to.
pub struct Replayed<'a> {
    /// The tables that exist after them.
    pub table_list: ListedTables,
    /// The files that hold them, newest first.
    pub files: Vec<NewFile<'a>>,
}

#[derive(Default)]
pub struct Change<'a> {
    /// The new files, newest first. They go where `replaced` was, or on top if that is empty.
    pub added: Vec<NewFile<'a>>,
    pub replaced: &'a [Arc<DataFile>],
    pub advance: Option<Advance>,
}

/// How a change moves the start of the log.
pub enum Advance {
    /// To this point, at which these tables exist. There must be no memory checkpoint.
    To(Start, ListedTables),
    /// Past the oldest memory checkpoint, whose files the change replaces.
    PastMemoryCheckpoint,
}

impl Store {
    /// Opens the files that `manifest` lists. Others among `present` are orphans.
    pub fn open(
        dir: Directory,
        manifest: Manifest,
        present: &[u64],
        limits: Limits,
    ) -> Result<Self> {
        let cache = Arc::new(BlockCache::new(limits.cache_bytes));
        let is_orphan = |number: &u64| manifest.files.iter().all(|file| file.number != *number);
        let store = Self {
            compression: manifest.compression,
            retained_bytes: manifest.retained_bytes,
            expired: AtomicU64::new(0),
            schedule: Schedule::default(),
            state: Mutex::default(),
            files: RwLock::new(Arc::new(FileSet::of(Vec::new()))),
            progress: CachePadded::default(),
            next_file: present.iter().fold(manifest.next_file, |next, n| next.max(n + 1)).into(),
            obsolete: Mutex::new(present.iter().copied().filter(is_orphan).collect()),
            dir,
            limits,
            cache,
        };
        store.show(store.open_files(&manifest)?);
        Ok(store)
    }

    /// The files that `manifest` lists. Those that readers are shown already are not opened again.
    /// New files get numbers that it has not used.
    pub fn open_files(&self, manifest: &Manifest) -> Result<FileSet> {
        let shown = self.files();
        let open = |listed: &ListedFile| {
            let is_it = |raw: &RawFile| {
                (raw.number, raw.size_bytes) == (listed.number, listed.size_bytes)
                    && !(raw.is_in_memory() || raw.is_removed())
            };
            if let Some(file) = shown.files.iter().find(|file| is_it(&file.raw)) {
                return Ok(file.clone());
            }
            let raw = self.dir.open_data(listed.number)?;
            raw.check_preamble_and_size(listed.size_bytes)?;
            let sections = raw.read_contents()?;
            Ok(Arc::new(DataFile::new(raw, sections, self.cache.clone())))
        };
        let files = manifest.files.iter().map(open).collect::<Result<_>>()?;
        self.next_file.fetch_max(manifest.next_file, Ordering::Relaxed);
        let (log_start, table_list) = (manifest.log_start, manifest.table_list.clone());
        Ok(FileSet { log_start, table_list, ..FileSet::of(files) })
    }

    /// Shows readers a set of files, in a store that makes no manifest swaps meanwhile.
    pub fn show(&self, set: FileSet) {
        self.publish(&self.state.lock(), set);
    }

    /// Records the oldest commit that the log still has.
    pub fn note_oldest_commit(&self, commit: Timestamp) {
        self.expired.store(commit.0.saturating_sub(1), Ordering::Relaxed);
    }

    /// Fails with `Closed` once closing has begun.
    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.schedule.is_closing() { Err(errors::closed(self.dir.path())) } else { Ok(()) }
    }

    /// Removes the files that an earlier process left unlisted. It takes no room to do so.
    pub fn remove_orphans(&self) -> Result<()> {
        let orphans = std::mem::take(&mut *self.obsolete.lock());
        if !orphans.is_empty() {
            // The manifest may not be durable yet, and the one before it may list these files.
            self.dir.sync()?;
        }
        self.remove(orphans)
    }

    #[inline]
    pub fn files(&self) -> Arc<FileSet> {
        self.files.read().clone()
    }

    #[inline]
    pub fn generation(&self) -> u64 {
        self.progress.generation.load(Ordering::Acquire)
    }

    #[inline]
    pub fn checkpointed(&self) -> Timestamp {
        Timestamp(self.progress.checkpointed.load(Ordering::Acquire))
    }

    /// The first position in the log that the files on disk do not cover.
    pub fn durable_log_start(&self) -> Start {
        let state = self.state.lock();
        state.in_memory.first().map_or(self.files().log_start, |it| it.log_start)
    }

    /// The memory checkpoints, oldest first.
    pub fn memory_checkpoints(&self) -> Vec<MemoryCheckpoint> {
        self.state.lock().in_memory.clone()
    }

    pub fn has_memory_checkpoints(&self) -> bool {
        !self.state.lock().in_memory.is_empty()
    }

    /// The size of the data files that are on disk.
    pub fn disk_bytes(&self) -> u64 {
        self.files().size_bytes().saturating_sub(self.memory_bytes() as u64)
    }

    /// The size of the files of the memory checkpoints.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.progress.memory_bytes.load(Ordering::Relaxed)
    }

    /// The tables as of [`checkpointed`](Self::checkpointed).
    pub fn tables(&self) -> ListedTables {
        self.files().table_list.clone()
    }

    pub fn create_file(&self, medium: Medium) -> Result<(RawFile, RemoveOnDrop<'_>)> {
        let is_on_disk = medium == Medium::Disk;
        // A doubtful swap is settled first, or each retry would leave one more file behind.
        if is_on_disk && self.state.lock().in_doubt {
            self.install(Change::default())?;
        }
        let number = self.next_file.fetch_add(1, Ordering::Relaxed);
        let remove_on_drop = RemoveOnDrop { store: self, number: is_on_disk.then_some(number) };
        let raw = match medium {
            Medium::Disk => self.dir.create_data(number)?,
            Medium::Memory => RawFile::in_memory(self.dir.data_path(number), number),
        };
        Ok((raw, remove_on_drop))
    }

    /// Shows readers the checkpoint of a durable segment, whose files are in memory. Does no I/O.
    pub fn add_memory_checkpoint(&self, segment: SegmentInfo, replayed: Replayed<'_>) {
        let (state, old) = (&mut *self.state.lock(), self.files());
        let added: Vec<_> = replayed.files.into_iter().map(|new| new.file).collect();
        let files = [&added[..], &old.files].concat();
        let (log_start, log_bytes) = (old.log_start, segment.bytes);
        state.in_memory.push(MemoryCheckpoint { log_start, log_bytes, files: added });
        let (log_start, table_list) = (segment.next_start(), replayed.table_list);
        self.publish(state, FileSet { log_start, table_list, ..FileSet::of(files) });
    }

    /// Applies a change, and leaves out any file whose tables are all dropped.
    ///
    /// After an error the change has taken effect only if it was a removal that failed.
    pub fn install(&self, mut change: Change<'_>) -> Result<()> {
        let mut state = self.state.lock();
        let saved = usize::from(matches!(change.advance, Some(Advance::PastMemoryCheckpoint)));
        let (log_start, mut table_list) = match change.advance.take() {
            Some(Advance::To(log_start, table_list)) => (log_start, table_list),
            _ => (self.files().log_start, self.tables()),
        };

        let mut files = self.files().files.clone();
        let place = files.iter().position(|file| file.is_among(change.replaced)).unwrap_or(0);
        files.splice(place..place, change.added.iter().map(|new| new.file.clone()));
        let (files, unwanted): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| {
            !file.is_among(change.replaced) && file.sections.iter().any(|s| table_list.has(s.table))
        });

        // The list of tables may be ahead of the log's start, which is safe because replaying the
        // log leads back to it.
        let is_on_disk = |file: &&Arc<DataFile>| !file.raw.is_in_memory();
        let on_disk = files.iter().filter(is_on_disk).cloned().collect();
        let durable_start = state.in_memory.get(saved).map_or(log_start, |it| it.log_start);
        let checkpointed = Timestamp(durable_start.sequence - 1);
        let expired = match self.retained_bytes {
            0 => checkpointed,
            _ => Timestamp(self.expired.load(Ordering::Relaxed)),
        };
        table_list.history.expire(expired, checkpointed);
        let durable = FileSet { log_start: durable_start, table_list, ..FileSet::of(on_disk) };
        self.dir.write_draft(NEXT_DRAFT, &self.manifest_of(&durable))?;
        let added: Vec<_> =
            change.added.iter_mut().filter_map(|new| new.remove_on_drop.keep()).collect();
        let adopted = self.dir.adopt_draft(NEXT_DRAFT);
        state.in_doubt = adopted.is_err();
        adopted.inspect_err(|_| self.obsolete.lock().extend(added))?;

        let mut obsolete = std::mem::take(&mut *self.obsolete.lock());
        obsolete.extend(unwanted.iter().filter(is_on_disk).map(|file| file.raw.number));
        state.in_memory.drain(..saved);
        self.publish(&state, FileSet { log_start, files, ..durable });
        drop(state);
        self.remove(obsolete)
    }

    /// Shows readers a new set of files, in the order of invariant 3.
    fn publish(&self, _: &State, set: FileSet) {
        let memory_files = set.files.iter().filter(|file| file.raw.is_in_memory());
        let memory_bytes = memory_files.map(|file| file.raw.size_bytes as usize).sum();
        self.progress.memory_bytes.store(memory_bytes, Ordering::Relaxed);
        let (generation, log_start) = (self.generation() + 1, set.log_start);
        *self.files.write() = Arc::new(FileSet { generation, ..set });
        self.progress.generation.store(generation, Ordering::Release);
        self.progress.checkpointed.store(log_start.sequence - 1, Ordering::Release);
    }

    /// Shows readers no files. The database must be closed, so that no swap follows.
    pub fn release_files(&self) {
        let (state, log_start) = (&mut *self.state.lock(), self.files().log_start);
        state.in_memory.clear();
        self.publish(state, FileSet { log_start, ..FileSet::of(Vec::new()) });
    }

    /// The manifest that lists all of `set`.
    pub fn manifest_of(&self, set: &FileSet) -> Manifest {
        let raw = set.files.iter().map(|file| &file.raw);
        let files = raw.map(|raw| ListedFile { number: raw.number, size_bytes: raw.size_bytes });
        let (log_start, table_list) = (set.log_start, set.table_list.clone());
        let next_file = self.next_file.load(Ordering::Relaxed);
        Manifest {
            log_start,
            next_file,
            table_list,
            files: files.collect(),
            compression: self.compression,
            retained_bytes: self.retained_bytes,
        }
    }

    /// Tries again the removals that failed.
    pub fn retry_removals(&self) -> Result<()> {
        if self.obsolete.lock().is_empty() { Ok(()) } else { self.install(Change::default()) }
    }

    fn remove(&self, numbers: impl IntoIterator<Item = u64>) -> Result<()> {
        let mut outcome = Ok(());
        for number in numbers {
            if let Err(error) = self.dir.remove_data(number) {
                self.obsolete.lock().push(number);
                outcome = Err(error);
            }
        }
        outcome
    }
}
