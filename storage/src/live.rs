//! A live reader: a database that is open read-only, with no lock, beside a writer.
//!
//! It reads what recovery would: the manifest, the files that it lists, and the log, which it replays
//! into files in memory. The result is a *view*. Refreshing makes a new view, from the log's new frames
//! or, if the manifest has changed, from scratch. The writer knows nothing of all this. A file that it
//! removes can still be read through its handle, and one that goes before it is opened only makes the
//! reader start again.
//!
//! A view holds only the newest versions, so a snapshot is not a commit here but a view. The commit
//! clock counts views, from above any commit's timestamp, so that a snapshot sees all of its own.
//!
//! # Invariants
//!
//! 1. A view is in `views` before the clock reaches it, and stays while a snapshot may read it.
//! 2. A table keeps its first id in every view, however often it has been cleared.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, RwLock};
use pentimento_base::{
    CommitClock, ErrorKind, Horizon, Result, Retention, TableId, Timestamp, error,
};
use pentimento_wal::{LogReader, Next, segment_file_name};

use crate::file_set::FileSet;
use crate::manifest::Manifest;
use crate::store::{Medium, Store};
use crate::table_list::{ListedTable, TableKind};
use crate::{errors, replay};

const FIRST_VIEW: Timestamp = Timestamp(1 << 60);
/// How often a refresh starts again because the writer has replaced the manifest meanwhile.
const MAX_ATTEMPTS: usize = 1000;

pub struct Live {
    /// Held throughout a refresh. After a failure it is empty, and the next starts from scratch.
    tail: Mutex<Option<Tail>>,
    /// Each with its time, oldest first.
    views: RwLock<Vec<(Timestamp, Arc<FileSet>)>>,
    clock: Arc<CommitClock>,
    pub log_bytes: AtomicU64,
}

/// A manifest, and how far the log after it has been replayed.
struct Tail {
    manifest: Manifest,
    reader: LogReader,
    files: FileSet,
    log_bytes: u64,
}

/// A view that is ready to be shown.
pub struct NewView<'a> {
    /// The snapshot that will read it.
    pub time: Timestamp,
    /// Its tables, each by its first id.
    pub tables: BTreeMap<TableId, ListedTable>,
    /// Makes new snapshots read it.
    pub publish: &'a dyn Fn(),
}

impl Live {
    pub fn open(store: &Store, clock: Arc<CommitClock>) -> Result<Self> {
        clock.publish(FIRST_VIEW);
        let (tail, views, log_bytes) = Default::default();
        let live = Self { tail, views, clock, log_bytes };
        live.refresh(store, |view| (view.publish)()).map(|()| live)
    }

    /// Reads what has changed. If anything has, it gives the new view to `show`.
    pub fn refresh(&self, store: &Store, show: impl FnOnce(NewView)) -> Result<()> {
        let mut held = self.tail.lock();
        store.check_open()?;
        let (tail, has_changed) = catch_up(store, held.take())?;
        let tail = held.insert(tail);
        if has_changed {
            let mut files = tail.files.clone();
            let listed = files.table_list.tables.iter();
            files.present_ids = listed.filter_map(|(id, it)| Some((it.first_id?, *id))).collect();
            let time = Timestamp(self.clock.now().0 + 1);
            let publish = || {
                store.show(files.clone());
                self.views.write().push((time, store.files()));
                self.log_bytes.store(tail.log_bytes, Relaxed);
                self.clock.publish(time);
            };
            show(NewView { time, tables: tables_by_first_id(&files), publish: &publish });
        }
        Ok(())
    }

    /// The view that this snapshot reads, unless the database is closed.
    #[inline(never)]
    pub fn view_at(&self, snapshot: Timestamp) -> Option<Arc<FileSet>> {
        let views = self.views.read();
        let seen = views.partition_point(|(time, _)| *time <= snapshot);
        views.get(seen.saturating_sub(1)).map(|(_, files)| Arc::clone(files))
    }

    /// Lets go of the views that no snapshot reads. Returns whether any but the newest is left.
    pub fn release_views(&self, horizon: &Horizon) -> bool {
        let mut views = self.views.write();
        let mut next_times = Vec::from_iter(views.iter().skip(1).map(|it| it.0)).into_iter();
        let is_unread = |(time, _): &mut (Timestamp, _)| {
            next_times.next().map(|next| horizon.retain_replaced(*time, next))
                == Some(Retention::Obsolete)
        };
        let unread: Vec<_> = views.extract_if(.., is_unread).collect();
        let has_old_views = views.len() > 1;
        // Closing a file that was removed can take long, so readers are let in first.
        drop(views);
        drop(unread);
        has_old_views
    }

    /// Lets go of every file, once a refresh in progress has ended.
    pub fn release_files(&self) {
        *self.tail.lock() = None;
        self.views.write().clear();
    }
}

/// The tables that users and indexes read, as a live reader knows them.
pub fn tables_by_first_id(files: &FileSet) -> BTreeMap<TableId, ListedTable> {
    let listed = &files.table_list.tables;
    let first_id = |id: TableId| listed.get(&id).and_then(|it| it.first_id).unwrap_or(id);
    let present = listed.iter().filter(|(_, table)| table.kind != TableKind::Cleared);
    let by_first_id = present.map(|(&id, table)| {
        let mut table = table.clone();
        if let TableKind::Index { of, .. } = &mut table.kind {
            *of = first_id(*of);
        }
        (first_id(id), table)
    });
    by_first_id.collect()
}

/// Brings `old` up to date, or replaces it. Also says whether anything has changed.
fn catch_up(store: &Store, old: Option<Tail>) -> Result<(Tail, bool)> {
    let mut manifest = store.dir.present_manifest()?;
    if !store.files().table_list.history.is_of_same_database(manifest.table_list.history.position())
    {
        return Err(errors::unusable(
            store.dir.path(),
            "holds another database now; open it again",
        ));
    }
    if let Some(mut tail) = old.filter(|tail| tail.manifest == manifest)
        && !tail.reader.is_taken_back()?
    {
        let before = tail.files.log_start.sequence;
        tail.reader.stop_at_present_end()?;
        if tail.replay(store)? {
            let has_changed = tail.files.log_start.sequence != before;
            return Ok((tail, has_changed));
        }
        manifest = store.dir.present_manifest()?;
    }
    for _ in 0..MAX_ATTEMPTS {
        let error = match Tail::read(store, &manifest) {
            Err(error) if error.kind() == ErrorKind::Corruption => error,
            read => return read.map(|tail| (tail, true)),
        };
        // A file is missing for good only if the manifest still wants it.
        if std::mem::replace(&mut manifest, store.dir.present_manifest()?) == manifest {
            return Err(error);
        }
    }
    let message = format!("{:?} changes faster than it can be read; try again", store.dir.path());
    Err(error::new(ErrorKind::Io, message))
}

impl Tail {
    fn read(store: &Store, manifest: &Manifest) -> Result<Self> {
        let missing = |number| errors::missing(&store.dir.path_of(&segment_file_name(number)));
        let start = manifest.log_start;
        let reader = LogReader::open(store.dir.handle.clone(), start.segment)?;
        let mut reader = reader.ok_or_else(|| missing(start.segment))?;
        if reader.place() != start {
            return Err(errors::damaged(reader.path(), "it does not continue the data files"));
        }
        reader.may_meet_refusals = true;
        reader.stop_at_present_end()?;
        let files = store.open_files(manifest)?;
        let mut tail = Self { manifest: manifest.clone(), reader, files, log_bytes: 0 };
        if tail.replay(store)? { Ok(tail) } else { Err(missing(tail.reader.place().segment + 1)) }
    }

    /// Replays the log to its end. Returns false if part of it has been removed.
    fn replay(&mut self, store: &Store) -> Result<bool> {
        loop {
            store.check_open()?;
            match self.reader.read(u64::MAX, store.limits.replayed_bytes())? {
                Next::Frames(frames) => {
                    self.log_bytes += frames.bytes();
                    let source = store.dir.path();
                    replay::extend(store, &mut self.files, frames, source, Medium::Memory)?;
                }
                Next::End => return Ok(true),
                Next::Removed => return Ok(false),
            }
        }
    }
}
