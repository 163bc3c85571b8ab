//! Makes a database from a backup: copies a base, and replays the increments after it.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use pentimento_base::{Error, ErrorKind, Result, Timestamp, error, events};
use pentimento_wal::fs::{Access, FileSystem};
use pentimento_wal::{Frames, LogReader, Next, segment_file_name};

use super::archive::{Archive, Base, Run};
use crate::directory::Directory;
use crate::file_set::FileSet;
use crate::history::History;
use crate::limits::Limits;
use crate::note::WallTime;
use crate::options::StorageOptions;
use crate::position::Position;
use crate::progress::Progress;
use crate::replay::no_snapshots;
use crate::store::{Medium, Store};
use crate::{backup, batch, errors, recovery, replay};

const MEMORY_BUDGET_BYTES: usize = 128 << 20;

/// Where a restore stops.
#[derive(Clone, Copy, Debug)]
pub enum RestorePoint {
    /// At the end of the backup.
    Latest,
    /// Just after this commit.
    Position(Position),
    /// Just before the first commit that was made after this time.
    Time(SystemTime),
}

/// Makes a database in the empty or missing directory `dest`, and returns its position. `from` is an
/// incremental backup or a plain one. An interrupted restore never opens.
pub fn restore(
    fs: Arc<dyn FileSystem>,
    from: &Path,
    dest: &Path,
    point: RestorePoint,
    progress: &Progress,
) -> Result<Position> {
    if Directory::open(fs.clone(), from, Access::Read)?.list()?.is_database() {
        return restore_plain(fs, from, dest, point, progress);
    }
    let archive = Archive::open(fs.clone(), from, Access::Read)?;
    let (base, increments) = plan(&archive, point)?;
    let (dest, _lock) = Directory::begin_copy(fs, dest)?;
    let restoring = Restoring { archive: &archive, point, progress };
    let position = restoring.run(&dest, base, increments).inspect_err(|_| {
        // A failure to clean up is ignored in favour of the error of the restore.
        let listing = dest.list().ok().filter(|listing| !listing.is_database());
        let files = listing.into_iter().flat_map(|listing| listing.data_files());
        files.for_each(|number| _ = dest.remove_data(number));
    })?;
    let dest = dest.path().to_owned();
    events::emit(|| tracing::info!(?dest, %position, "restore"));
    Ok(position)
}

/// Whether commits may have been made between the last run of an incremental backup and `time`.
pub fn ends_before(fs: Arc<dyn FileSystem>, backup: &Path, time: SystemTime) -> bool {
    let last = Archive::open(fs, backup, Access::Read).and_then(|it| it.run(it.runs));
    !last.is_ok_and(|run| RestorePoint::Time(time).is_reached_by(&run))
}

/// A plain backup has only one point to restore to.
fn restore_plain(
    fs: Arc<dyn FileSystem>,
    from: &Path,
    dest: &Path,
    point: RestorePoint,
    progress: &Progress,
) -> Result<Position> {
    let options =
        StorageOptions { read_only: true, ..StorageOptions::new(fs, MEMORY_BUDGET_BYTES) };
    let (_lock, store, _) =
        recovery::open(from, &options, &Arc::default(), Box::new(no_snapshots))?;
    let (history, dir) = (store.tables().history, store.dir.path());
    if let RestorePoint::Position(position) = point {
        history.check(position, store.checkpointed(), dir)?;
    }
    if !point.includes(&history, history.time_of_last_change().unwrap_or_else(WallTime::now)) {
        return Err(point.not_covered(dir));
    }
    events::flushing(|| backup::run(&store, None, dest, progress)).map(|()| history.position())
}

impl RestorePoint {
    /// Whether every change of a history, of which none is later than `ended`, is to be restored.
    fn includes(self, history: &History, ended: WallTime) -> bool {
        match self {
            Self::Latest => true,
            Self::Position(position) => history.last_change <= position.commit,
            Self::Time(time) => ended <= WallTime::of(time),
        }
    }

    /// Whether the runs up to this one have every commit that is to be restored.
    fn is_reached_by(self, run: &Run) -> bool {
        match self {
            Self::Latest => false,
            Self::Position(position) => position.commit <= run.last,
            Self::Time(time) => WallTime::of(time) <= run.began,
        }
    }

    fn not_covered(self, backup: &Path) -> Error {
        let point = match self {
            Self::Position(position) => format!("position {position}"),
            _ => "that time".to_owned(),
        };
        let message = format!(
            "the backup in {backup:?} cannot restore to {point}, which lies before its first run \
             or among commits that it never got; choose another point"
        );
        error::new(ErrorKind::ChangesExpired, message)
    }
}

/// The base to start from, and the increments after it, newest first.
fn plan(archive: &Archive, point: RestorePoint) -> Result<(Base, Vec<Increment>)> {
    let (dir, mut increments) = (archive.dir.path(), Vec::new());
    let (mut is_reached, mut is_checked) = (true, false);
    // Whether a later base that is of no use follows the run in hand.
    let mut is_before_gap = false;
    for run in archive.newest_first() {
        let run = run?;
        // The newest run that still knows the position's epoch has the last word on it.
        if let (RestorePoint::Position(position), false) = (point, is_checked) {
            match run.history.check(position, run.last, dir) {
                Err(error) if error.kind() == ErrorKind::ChangesExpired => {}
                Err(_) if run.number < archive.runs && position.commit > run.last => {}
                checked => is_checked = checked.map(|()| true)?,
            }
        }
        if std::mem::take(&mut is_before_gap) {
            is_reached = point.is_reached_by(&run);
        }
        match run.base {
            Some(base) if point.includes(&run.history, run.ended) => {
                return if is_reached {
                    Ok((base, increments))
                } else {
                    Err(point.not_covered(dir))
                };
            }
            Some(_) => (increments, is_before_gap) = (Vec::new(), true),
            None => {
                increments.push(Increment { run: run.number, last: run.last, ended: run.ended })
            }
        }
    }
    let unfinished = || errors::unusable(dir, "holds no finished backup; run the backup again");
    Err(if archive.runs == 0 { unfinished() } else { point.not_covered(dir) })
}

struct Increment {
    run: u64,
    last: Timestamp,
    ended: WallTime,
}

struct Restoring<'a> {
    archive: &'a Archive,
    point: RestorePoint,
    progress: &'a Progress,
}

impl Restoring<'_> {
    fn run(&self, dest: &Directory, base: Base, increments: Vec<Increment>) -> Result<Position> {
        let Base { manifest, copies } = base;
        self.progress
            .expect(manifest.files.iter().map(|file| file.size_bytes).fold(0, u64::saturating_add));
        for (listed, copy) in manifest.files.iter().zip(copies) {
            let source = self.archive.open_data(copy.run, listed.number)?;
            source.check_preamble_and_size(listed.size_bytes)?;
            backup::copy_file(&source, dest.create_data(listed.number)?, self.progress, || Ok(()))?;
        }
        let limits = Limits::new(MEMORY_BUDGET_BYTES);
        let store = Store::open(dest.clone(), manifest, &[], limits)?;
        let mut files = FileSet::clone(&store.files());
        // A file keeps its room for as long as it is held open, even once a merge has replaced it.
        store.release_files();
        for increment in increments.iter().rev() {
            if !self.replay(&store, &mut files, increment)? {
                break;
            }
        }
        dest.finish_copy(&store.manifest_of(&files))?;
        Ok(files.table_list.history.position())
    }

    /// Returns false if the restore point lies within this increment.
    fn replay(&self, store: &Store, files: &mut FileSet, increment: &Increment) -> Result<bool> {
        let dir = &self.archive.dir;
        let path = dir.path_of(&segment_file_name(increment.run));
        let reader = LogReader::open(dir.handle.clone(), increment.run)?;
        let mut reader = reader.ok_or_else(|| errors::missing(&path))?;
        if reader.place().sequence != files.log_start.sequence {
            return Err(errors::damaged(&path, "it does not continue the backup"));
        }
        while files.log_start.sequence <= increment.last.0 {
            let read = reader.read(increment.last.0, store.limits.replayed_bytes())?;
            let Next::Frames(frames) = read else { return Err(reader.damage()) };
            self.progress.expect(frames.bytes());
            self.progress.advance(frames.bytes());
            let end = self.first_unwanted(frames.clone(), increment)?;
            let wanted = frames.split_at(end.unwrap_or(u64::MAX)).0;
            replay::extend(store, files, wanted, &path, Medium::Disk)?;
            if end.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The first change beyond the restore point. Internal commits before it belong to the point.
    fn first_unwanted(&self, frames: Frames<'_>, increment: &Increment) -> Result<Option<u64>> {
        for frame in frames.filter(|frame| !batch::is_internal(frame.payload)) {
            let is_wanted = match self.point {
                RestorePoint::Latest => true,
                RestorePoint::Position(position) => frame.sequence <= position.commit.0,
                RestorePoint::Time(limit) => match batch::time_of(frame.payload) {
                    Some(time) => time <= WallTime::of(limit),
                    None if increment.ended <= WallTime::of(limit) => true,
                    None => return Err(self.point.not_covered(self.archive.dir.path())),
                },
            };
            if !is_wanted {
                return Ok(Some(frame.sequence));
            }
        }
        Ok(None)
    }
}
