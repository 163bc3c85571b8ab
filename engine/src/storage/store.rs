//! The data files of an open database, and the one way to change them: a manifest swap.
//!
//! Invariants:
//! 1. Readers are shown a set of files only once its manifest is durable, and swaps run one at a
//!    time.
//! 2. A file is removed only when no manifest that may be on disk lists it. After a swap that
//!    failed halfway, both manifests may be, until another swap succeeds.
//! 3. `files` changes first, then `generation`, then `checkpointed`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use pentimento_isolation::Timestamp;
use pentimento_sync::CachePadded;
use pentimento_wal::Start;

use super::cache::BlockCache;
use super::directory::{Directory, Draft};
use super::file::{DataFile, RawFile};
use super::file_set::FileSet;
use super::manifest::{Catalog, ListedFile, Manifest};
use crate::Result;

pub struct Store {
    pub dir: Directory,
    pub cache: Arc<BlockCache>,
    /// Then new files and manifests live in memory alone.
    read_only: bool,
    ledger: Mutex<Ledger>,
    files: RwLock<Arc<FileSet>>,
    progress: CachePadded<Progress>,
    next_file: AtomicU64,
    /// Files to remove once a swap has succeeded.
    obsolete: Mutex<Vec<u64>>,
}

struct Ledger {
    manifest: Manifest,
    /// Whether the disk may hold another manifest.
    in_doubt: bool,
}

struct Progress {
    generation: AtomicU64,
    checkpointed: AtomicU64,
}

/// Removes a new file when dropped, unless a manifest may have listed it.
pub struct Unlisted<'a> {
    store: &'a Store,
    number: Option<u64>,
}

impl Unlisted<'_> {
    /// Lets the file stay, and returns its number.
    pub fn keep(&mut self) -> Option<u64> {
        self.number.take()
    }
}

impl Drop for Unlisted<'_> {
    fn drop(&mut self) {
        if let Some(number) = self.number
            && self.store.dir.remove_data(number).is_err()
        {
            self.store.obsolete.lock().push(number);
        }
    }
}

/// A complete, synced file that no manifest lists yet.
pub struct NewFile<'a> {
    pub file: Arc<DataFile>,
    pub unlisted: Unlisted<'a>,
}

#[derive(Default)]
pub struct Change<'a> {
    /// Newest first. They take the place of `replaced`, or go on top if that is empty.
    pub added: Vec<NewFile<'a>>,
    pub replaced: &'a [Arc<DataFile>],
    /// For a checkpoint: where the log now starts, and the catalog at that point.
    pub progress: Option<(Start, Catalog)>,
}

impl Store {
    /// Opens the files that `manifest` lists. Others among `present` go at the first swap.
    pub fn open(
        dir: Directory,
        manifest: Manifest,
        present: &[u64],
        cache_bytes: usize,
        read_only: bool,
    ) -> Result<Self> {
        let cache = Arc::new(BlockCache::new(cache_bytes));
        let open = |listed: &ListedFile| {
            let raw = dir.open_data(listed.number)?;
            raw.check_outline(listed.size_bytes)?;
            let sections = raw.read_contents()?;
            Ok(Arc::new(DataFile::new(raw, sections, cache.clone())))
        };
        let files = manifest.files.iter().map(open).collect::<Result<_>>()?;
        let is_orphan = |number: &u64| manifest.files.iter().all(|file| file.number != *number);
        Ok(Self {
            files: RwLock::new(Arc::new(FileSet { generation: 1, files })),
            progress: CachePadded::new(Progress {
                generation: AtomicU64::new(1),
                checkpointed: AtomicU64::new(manifest.log_start.sequence - 1),
            }),
            next_file: present.iter().fold(manifest.next_file, |next, n| next.max(n + 1)).into(),
            obsolete: Mutex::new(present.iter().copied().filter(is_orphan).collect()),
            ledger: Mutex::new(Ledger { manifest, in_doubt: false }),
            dir,
            cache,
            read_only,
        })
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

    pub fn log_start(&self) -> Start {
        self.ledger.lock().manifest.log_start
    }

    /// The manifest, and the files that it lists.
    pub fn state(&self) -> (Manifest, Arc<FileSet>) {
        let ledger = self.ledger.lock();
        (ledger.manifest.clone(), self.files())
    }

    pub fn create_file(&self) -> Result<(RawFile, Unlisted<'_>)> {
        // Otherwise each retry of a failing swap would leave one more file behind.
        if self.ledger.lock().in_doubt {
            self.install(Change::default())?;
        }
        let number = self.next_file.fetch_add(1, Ordering::Relaxed);
        let unlisted = Unlisted { store: self, number: (!self.read_only).then_some(number) };
        let raw = match self.read_only {
            true => RawFile::in_memory(self.dir.data_path(number), number),
            false => self.dir.create_data(number)?,
        };
        Ok((raw, unlisted))
    }

    /// Applies a change, and leaves out any file whose tables are all dropped.
    ///
    /// After an error the change has taken effect only if it was a removal that failed.
    pub fn install(&self, mut change: Change<'_>) -> Result<()> {
        let mut ledger = self.ledger.lock();
        let old = self.files();
        let (log_start, catalog) = (change.progress.take())
            .unwrap_or_else(|| (ledger.manifest.log_start, ledger.manifest.catalog.clone()));

        let mut files = old.files.clone();
        let place = files.iter().position(|file| file.is_among(change.replaced)).unwrap_or(0);
        files.splice(place..place, change.added.iter().map(|new| new.file.clone()));
        let (files, unwanted): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| {
            !file.is_among(change.replaced) && file.sections.iter().any(|s| catalog.has(s.table))
        });
        let manifest = self.manifest_of(log_start, catalog, &files);

        let mut obsolete = Vec::new();
        if !self.read_only {
            self.dir.write_draft(Draft::Next, &manifest)?;
            let added = change.added.iter_mut().filter_map(|new| new.unlisted.keep());
            let added: Vec<_> = added.collect();
            let adopted = self.dir.adopt_draft(Draft::Next);
            ledger.in_doubt = adopted.is_err();
            adopted.inspect_err(|_| self.obsolete.lock().extend(added))?;
            obsolete = std::mem::take(&mut *self.obsolete.lock());
            obsolete.extend(unwanted.iter().map(|file| file.raw.number));
        }
        ledger.manifest = manifest;
        let generation = old.generation + 1;
        *self.files.write() = Arc::new(FileSet { generation, files });
        self.progress.generation.store(generation, Ordering::Release);
        self.progress.checkpointed.store(log_start.sequence - 1, Ordering::Release);
        drop(ledger);
        self.remove(obsolete)
    }

    pub fn manifest_of(
        &self,
        log_start: Start,
        catalog: Catalog,
        files: &[Arc<DataFile>],
    ) -> Manifest {
        let listed = |file: &Arc<DataFile>| ListedFile {
            number: file.raw.number,
            size_bytes: file.raw.size_bytes,
        };
        let next_file = self.next_file.load(Ordering::Relaxed);
        Manifest { log_start, next_file, catalog, files: files.iter().map(listed).collect() }
    }

    /// Tries again the removals that failed.
    pub fn tidy(&self) -> Result<()> {
        if self.obsolete.lock().is_empty() { Ok(()) } else { self.install(Change::default()) }
    }

    fn remove(&self, numbers: Vec<u64>) -> Result<()> {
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
