//! [`Storage`], the engine's handle on an open directory.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::Mutex;
use pentimento_base::detached::DirectoryId;
use pentimento_base::{CommitClock, Durability, Error, Horizon, Result, Timestamp, events};
use pentimento_wal::fs::DirLock;
use pentimento_wal::{MappedWrite, Streamed};

use crate::batch::{self, Batch, Intent, RowWrite};
use crate::checkpoint::Extent;
use crate::file_set::FileSet;
use crate::live::{self, Live, NewView};
use crate::log_writer::LogWriter;
use crate::maintainer::Maintainer;
use crate::note::Epoch;
use crate::opening::Opening;
use crate::options::{HorizonSource, StorageOptions};
use crate::progress::Progress;
use crate::schedule::Job;
use crate::stats::StorageStats;
use crate::store::Store;
use crate::stream_syncer::StreamSyncer;
use crate::table_list::ListedTables;
use crate::{background, backup, errors, recovery};

/// An open database directory. Dropping it closes it.
pub struct Storage {
    pub(crate) store: Arc<Store>,
    /// The log and all that writes. `None` if the database is read-only.
    pub(crate) maintainer: Option<Arc<Maintainer>>,
    /// `Some` for a live reader.
    pub(crate) live: Option<Box<Live>>,
    pub(crate) opening: Opening,
    log_writer: LogWriter,
    pub(crate) stream_syncer: StreamSyncer,
    /// The first failure of a reader's sync of the writer's log.
    pub(crate) sync_failure: OnceLock<Error>,
    /// The threads and the lock on the directory. `None` once closed.
    running: Mutex<Option<Running>>,
    /// The figures from before [`release_files`](Self::release_files).
    last_stats: OnceLock<StorageStats>,
}

struct Running {
    threads: Vec<JoinHandle<()>>,
    _lock: Option<DirLock>,
}

impl Storage {
    /// Opens or creates the database in `dir`, and sets `clock` to its last commit, which
    /// [`files`](Self::files) then covers.
    ///
    /// `horizon` is called afresh for each checkpoint and compaction, mostly on background threads.
    /// It must not keep this `Storage` alive.
    pub fn open(
        dir: &Path,
        options: StorageOptions,
        clock: Arc<CommitClock>,
        horizon: HorizonSource,
    ) -> Result<Self> {
        let (_lock, store, maintainer, live) = if options.live {
            let (store, live) = recovery::open_live(dir, &options, &clock)?;
            (None, store, None, Some(Box::new(live)))
        } else {
            let (lock, store, maintainer) = recovery::open(dir, &options, &clock, horizon)?;
            (Some(lock), store, maintainer, None)
        };
        let history = &store.files().table_list.history;
        let epoch = maintainer.as_ref().map_or_else(|| Epoch::after(clock.now()), |it| it.epoch);
        let opening = Opening::new(history, epoch, clock.clone(), store.retained_bytes > 0);
        let running = Mutex::new(Some(Running { threads: Vec::new(), _lock }));
        let maintainer = maintainer.map(Arc::new);
        let (log_writer, stream_syncer, sync_failure, last_stats) = Default::default();
        let mut storage = Self {
            store,
            maintainer,
            live,
            opening,
            log_writer,
            stream_syncer,
            sync_failure,
            running,
            last_stats,
        };
        if options.background
            && let (Some(maintainer), Some(running)) =
                (&storage.maintainer, storage.running.get_mut())
        {
            background::spawn(maintainer, clock, &mut running.threads)?;
        }
        Ok(storage)
    }

    /// The tables as of [`checkpointed`](Self::checkpointed), which after opening is every commit.
    pub fn tables(&self) -> ListedTables {
        let mut list = self.store.tables();
        if self.is_live() {
            list.tables = live::tables_by_first_id(&self.files());
        }
        list
    }

    /// Whether this is a live reader, whose rows change without any commit of its own.
    #[inline]
    pub fn is_live(&self) -> bool {
        self.live.is_some()
    }

    /// Lets a live reader catch up. If anything has changed, it gives the new view to `show`.
    pub fn refresh(&self, show: impl FnOnce(NewView)) -> Result<()> {
        self.live.as_ref().map_or(Ok(()), |live| live.refresh(&self.store, show))
    }

    /// Lets go of a live reader's views that no snapshot reads. Returns whether old ones are left.
    pub fn release_views(&self, horizon: impl FnOnce() -> Horizon) -> bool {
        self.live.as_ref().is_some_and(|live| live.release_views(&horizon()))
    }

    /// Says that a published commit has dropped a table. Its space comes back soon, and later
    /// writes to it are ignored.
    pub fn note_dropped(&self, commit: Timestamp) {
        self.maintainer.iter().for_each(|maintainer| maintainer.note_dropped(commit));
    }

    /// Appends a commit and waits for it, for a caller that has nothing to withdraw.
    pub fn commit(&self, batch: &mut Batch, durability: Durability) -> Result<Timestamp> {
        let commit = self.append(batch, durability, MappedWrite::Allowed, |_| ())?;
        self.wait_published(commit, durability, || ()).map(|()| commit)
    }

    /// The timestamp that the next commit will get, unless the log has stopped.
    pub fn next_commit(&self) -> Result<Timestamp> {
        self.writable()?.log.last_appended().map(|last| Timestamp(last + 1))
    }

    /// Fails if the log has stopped, or the disk has no room for a commit that adds data.
    pub fn check_takes_commits(&self) -> Result<()> {
        self.next_commit().and_then(|_| self.writable()?.pass_shortage(Intent::Add, None))
    }

    /// The directory that it holds.
    pub fn directory_id(&self) -> DirectoryId {
        self.store.dir.handle.id()
    }

    /// Whether [`throttle`](Self::throttle) has anything to do.
    #[inline]
    pub fn is_throttling(&self) -> bool {
        self.store.schedule.is_throttling()
    }

    /// Call before each commit, holding no mutex. Holds back writers that outrun checkpoints or
    /// compaction, at most until `deadline`, and reports a shortage or a background failure.
    pub fn throttle(&self, intent: Intent, deadline: Option<Instant>) -> Result<()> {
        if self.is_throttling() {
            self.writable()?.admit(intent, deadline)?;
        }
        self.store.check_open()
    }

    /// Gives a commit its timestamp and queues or stores it, with no file call. `assigned` runs
    /// before the commit can be published. After an error nothing is committed. A large batch is
    /// left empty.
    #[inline]
    pub fn append(
        &self,
        batch: &mut Batch,
        durability: Durability,
        mapped_write: MappedWrite,
        assigned: impl FnOnce(Timestamp),
    ) -> Result<Timestamp> {
        let (log, durability) = (&self.writable()?.log, self.attainable(durability));
        let assigned = self.annotate(batch, assigned);
        match batch.payload.len() {
            ..=batch::KEPT_BYTES => log.append(&batch.payload, durability, mapped_write, assigned),
            _ => log.append_owned(std::mem::take(&mut batch.payload), durability, assigned),
        }
        .map(Timestamp)
    }

    /// As [`append`](Self::append), for a commit whose `writes` are too large to be encoded at once.
    /// They follow what `batch` holds. This does the I/O too, so the caller must hold no mutex that
    /// other committers or readers need.
    pub fn append_streamed<'a, I: Iterator<Item = RowWrite<'a>>>(
        &self,
        batch: &mut Batch,
        writes: impl Fn() -> I,
        durability: Durability,
        assigned: impl FnOnce(Timestamp),
    ) -> Result<Timestamp> {
        let (Maintainer { log, reserve, .. }, durability) =
            (self.writable()?, self.attainable(durability));
        let assigned = self.annotate(batch, assigned);
        let make_room = |bytes| {
            let of_writes = writes().map(|it| it.value.map_or(Intent::Delete, |_| Intent::Add));
            let intent = of_writes.chain(Intent::of(&batch.payload)).min();
            intent.is_some_and(|intent| reserve.release(intent, bytes))
        };
        let payload =
            Streamed { pieces: &|sink| batch.stream(writes(), sink), make_room: &make_room };
        log.append_streamed(payload, durability, assigned).map(Timestamp)
    }

    /// Adds a commit's notes, and gives what the log is to call with its sequence.
    #[inline(always)]
    fn annotate<F: FnOnce(Timestamp)>(
        &self,
        batch: &mut Batch,
        assigned: F,
    ) -> impl FnOnce(u64) + use<'_, F> {
        self.opening.annotate(batch);
        let is_internal = batch::is_internal(&batch.payload);
        move |sequence| {
            if is_internal {
                self.opening.note_internal(Timestamp(sequence));
            }
            assigned(Timestamp(sequence));
        }
    }

    /// A commit can be deferred only if there is a thread to write it later.
    #[inline]
    fn attainable(&self, durability: Durability) -> Durability {
        match &self.maintainer {
            Some(it) if durability == Durability::Deferred && !self.log_writer.start(it) => {
                Durability::Sync
            }
            _ => durability,
        }
    }

    /// Returns once an appended commit is as durable as it asked to be, and published. Each
    /// appended commit must be waited for.
    ///
    /// After an error (`OutcomeUnknown` or `Io`) either the log has stopped and the commit is never
    /// published, or `withdraw` has run and its timestamp is published afterwards, for no commit.
    #[inline]
    pub fn wait_published(
        &self,
        commit: Timestamp,
        durability: Durability,
        withdraw: impl FnOnce(),
    ) -> Result<()> {
        let published = self.maintainer()?.log.wait_published(commit.0, || {
            self.opening.note_internal(commit);
            withdraw();
        });
        // A consumer must hear of a log that has stopped too.
        self.stream_syncer.waiters.note_commit();
        published?;
        if durability == Durability::Deferred {
            self.log_writer.note_commit();
        }
        self.opening.note_published();
        background::note_commit(&self.store.schedule);
        Ok(())
    }

    /// For a committer that has appended, and leaves the waiting to another thread. That thread may
    /// be delaying its sync for this very commit.
    pub fn end_commit_delay_if_complete(&self) {
        self.maintainer.iter().for_each(|it| it.log.end_commit_delay_if_complete());
    }

    /// Puts every commit so far on disk.
    pub fn flush(&self) -> Result<()> {
        self.unless_read_only(|maintainer| maintainer.log.flush())
    }

    /// Makes [`checkpointed`](Self::checkpointed) cover every commit published before the call.
    pub fn checkpoint(&self) -> Result<()> {
        self.unless_read_only(|maintainer| {
            maintainer.checkpoint(Extent::WholeLog)?;
            self.store.schedule.clear_failure(Job::Checkpoint);
            Ok(())
        })
    }

    /// Merges all data files into one. Commits that are only in the log stay there.
    pub fn compact(&self) -> Result<()> {
        self.unless_read_only(|maintainer| {
            maintainer.compact_all()?;
            self.store.schedule.clear_failure(Job::Compaction);
            Ok(())
        })
    }

    /// [`files`](Self::files), called afterwards, holds every commit up to this one.
    #[inline]
    pub fn checkpointed(&self) -> Timestamp {
        self.store.checkpointed()
    }

    /// The data files as they are now.
    #[inline]
    pub fn files(&self) -> Arc<FileSet> {
        self.store.files()
    }

    /// The data files that a reader at `snapshot` needs. Only a live reader has more than one set.
    #[inline]
    pub fn files_at(&self, snapshot: Timestamp) -> Arc<FileSet> {
        self.live.as_ref().and_then(|live| live.view_at(snapshot)).unwrap_or_else(|| self.files())
    }

    /// Changes whenever [`files`](Self::files) does, and before
    /// [`checkpointed`](Self::checkpointed).
    #[inline]
    pub fn files_generation(&self) -> u64 {
        self.store.generation()
    }

    /// Copies every commit published before the call into an empty or missing directory, durably.
    pub fn backup(&self, dir: &Path) -> Result<()> {
        self.backup_with_progress(dir, &Progress::default())
    }

    /// As [`backup`](Self::backup), saying how far it has got.
    pub fn backup_with_progress(&self, dir: &Path, progress: &Progress) -> Result<()> {
        self.store.check_open()?;
        backup::run(&self.store, self.maintainer.as_deref(), dir, progress)
    }

    /// The memory that the block cache, the log, checkpoints and compactions may take. The engine
    /// cannot use what they leave unused, because evicting its rows again would leave holes in
    /// their pages that the cache cannot fill.
    pub fn reserved_bytes(&self) -> usize {
        let limits = self.store.limits;
        let working_bytes = self.maintainer.as_ref().map_or(0, |_| limits.working_bytes());
        limits.cache_bytes + working_bytes + self.store.memory_bytes()
    }

    /// Sizes and counts. Does no I/O.
    pub fn stats(&self) -> StorageStats {
        let now =
            || StorageStats::of(&self.store, self.maintainer.as_deref(), self.live.as_deref());
        self.last_stats.get().cloned().unwrap_or_else(now)
    }

    /// Cancels any compaction, finishes the appended commits, checkpoints the log's tail and
    /// unlocks the directory, which it does even after an error. Later calls do nothing.
    pub fn close(&self) -> Result<()> {
        let mut state = self.running.lock();
        let Some(mut running) = state.take() else { return Ok(()) };
        self.store.schedule.close();
        running.threads.extend(self.log_writer.stop().into_iter().chain(self.stream_syncer.stop()));
        // A background thread gets here if a subscriber drops the last handle, between two jobs.
        let is_other = |handle: &JoinHandle<()>| handle.thread().id() != thread::current().id();
        for thread in running.threads.drain(..).filter(is_other) {
            // A job's panic was caught, and reported as its failure.
            let _ = thread.join();
        }
        self.maintainer.as_deref().map_or(Ok(()), Maintainer::close)
    }

    /// After `close`, lets go of the data files and their cached blocks. [`files`](Self::files) is
    /// empty from then on, so a reader that finds nothing must check whether it was closed.
    pub fn release_files(&self) {
        let _ = self.last_stats.set(StorageStats { memory_bytes: 0, ..self.stats() });
        self.live.iter().for_each(|live| live.release_files());
        self.store.release_files();
    }

    /// For a forked child: gives up its copy of the directory's lock, and touches nothing else.
    pub fn abandon(&self) {
        if let Some(running) = self.running.try_lock().and_then(|mut running| running.take()) {
            // The threads do not exist in this process.
            std::mem::forget(running.threads);
        }
    }

    #[inline]
    fn maintainer(&self) -> Result<&Maintainer> {
        self.maintainer.as_deref().ok_or_else(|| errors::read_only(self.store.dir.path()))
    }

    #[inline]
    fn writable(&self) -> Result<&Maintainer> {
        self.store.check_open().and_then(|()| self.maintainer())
    }

    fn unless_read_only(&self, work: impl FnOnce(&Maintainer) -> Result<()>) -> Result<()> {
        self.store.check_open()?;
        self.maintainer.as_deref().map_or(Ok(()), work)
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            events::defer(move || tracing::warn!(?error, "closing failed"));
        }
    }
}
