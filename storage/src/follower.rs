//! Finds a position in the log, and reads the durable commits after it. The change stream and
//! incremental backups both read through this.
//!
//! The writer knows how far its log is on disk. Any other opener syncs what it has read, through its
//! own handle, before it passes that on.

use pentimento_base::{ErrorKind, Result, Timestamp, error};
use pentimento_wal::{Frames, LogReader, Next, Start, segment_file_name};

use crate::note::WallTime;
use crate::position::Position;
use crate::storage::Storage;
use crate::table_list::ListedTables;
use crate::{batch, errors};

/// Small enough to stay in the processor's cache.
const READ_BYTES: usize = 256 << 10;
/// How often a search starts again because a checkpoint has removed its segment meanwhile.
const MAX_ATTEMPTS: usize = 100;

pub struct Follower {
    reader: LogReader,
    /// The last commit that it has passed.
    pub last: Timestamp,
}

/// Whether a follower must give internal commits too, or may start after those that have expired.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    EveryCommit,
    Changes,
}

/// What a follower has found by looking for its position.
pub struct Found {
    pub follower: Follower,
    /// The tables and the history, as of that position or some later one.
    pub list: ListedTables,
    /// The latest time that was recorded up to that position, if it met any.
    pub time: Option<WallTime>,
}

/// How a read ends.
pub enum Outcome<T> {
    Read(T),
    /// It has read every commit that is durable so far.
    End,
    /// The files have changed under the follower, which must be opened again.
    Lost,
}

impl Storage {
    /// The position of the newest commit that the change stream shows, at the time which `read_clock`
    /// gives. That must not block.
    pub fn position_at(&self, read_clock: impl FnOnce() -> Result<Timestamp>) -> Result<Position> {
        match self.is_live() {
            true => Ok(self.files_at(read_clock()?).table_list.history.position()),
            false => self.opening.position_at(read_clock),
        }
    }

    /// Puts every commit so far on disk, even if another process made it.
    pub fn sync(&self) -> Result<()> {
        self.flush()?;
        let sync = || LogReader::sync_all(self.store.dir.handle.clone());
        if self.maintainer.is_none() { self.sync_as_reader(sync) } else { Ok(()) }
    }

    /// No sync follows a failed one: the system reports a lost page once, so it could succeed falsely.
    fn sync_as_reader(&self, sync: impl FnOnce() -> Result<()>) -> Result<()> {
        const ADVICE: &str = "restart the writer, and then open this reader again";
        self.sync_failure.get().cloned().map_or(Ok(()), Err)?;
        sync().map_err(|error| match error.kind() == ErrorKind::Io && !errors::is_refusal(&error) {
            true => self
                .sync_failure
                .get_or_init(|| errors::with_advice(&error, ErrorKind::Io, ADVICE))
                .clone(),
            false => error,
        })
    }

    /// The oldest position that can still be followed.
    pub fn oldest_position(&self) -> Result<Position> {
        let (start, list) = self.checkpoint_and_history()?;
        let oldest = LogReader::seek(self.store.dir.handle.clone(), 0, start.segment)?;
        let first = oldest.map_or(start.sequence, |reader| reader.place().sequence);
        let before = Timestamp(first.min(start.sequence) - 1).max(list.history.expired);
        Ok(list.history.position_of(before))
    }

    /// The last commit that is on disk, if this is the writer.
    pub(crate) fn durable(&self) -> Option<Timestamp> {
        self.maintainer.as_ref().map(|maintainer| Timestamp(maintainer.log.durable()))
    }

    /// Where the last checkpoint ends, and the tables by then.
    fn checkpoint_and_history(&self) -> Result<(Start, ListedTables)> {
        let (start, mut list) = match self.is_live() {
            true => self.store.dir.present_manifest().map(|it| (it.log_start, it.table_list))?,
            false => {
                let files = self.files();
                (files.log_start, files.table_list.clone())
            }
        };
        if self.maintainer.is_some() {
            list.history.begin(self.opening.epoch);
        }
        self.store.check_open().map(|()| (start, list))
    }
}

impl Follower {
    /// Fails with `InvalidArgument` if `after` is of another history, and with `ChangesExpired` if
    /// the next commit has gone.
    pub fn open(storage: &Storage, after: Position, wanted: Wanted) -> Result<Found> {
        if storage.durable().is_some_and(|durable| durable < after.commit) {
            storage.flush()?;
        }
        let mut failed_at = None;
        for _ in 0..MAX_ATTEMPTS {
            let (start, list) = storage.checkpoint_and_history()?;
            if let Some(found) = Self::search(storage, after, wanted, start, list)? {
                return Ok(found);
            } else if failed_at.replace(start) == Some(start) {
                let dir = &storage.store.dir;
                let how =
                    format!("its log is not whole from {} on", segment_file_name(start.segment));
                return Err(errors::damaged(dir.path(), how));
            }
        }
        Err(errors::expired(storage.store.dir.path(), after))
    }

    /// Gives `None` if a segment from `start` on is not there.
    fn search(
        storage: &Storage,
        after: Position,
        wanted: Wanted,
        start: Start,
        mut list: ListedTables,
    ) -> Result<Option<Found>> {
        let (dir, checkpointed) = (&storage.store.dir, Timestamp(start.sequence - 1));
        let mut last = after.commit;
        if last <= checkpointed || !list.history.is_of_same_database(after) {
            list.history.check(after, checkpointed, dir.path())?;
            if wanted == Wanted::Changes {
                last = list.history.past_internal(last, checkpointed);
            }
        }
        // The tables are known up to the checkpoint. Any later commit may have changed them.
        let first = last.min(checkpointed).0 + 1;
        let gone = || match last < checkpointed {
            true => Err(errors::expired(dir.path(), after)),
            false => Ok(None),
        };
        let reader = LogReader::seek(dir.handle.clone(), first, start.segment)?;
        let is_kept = |it: &LogReader| it.place().sequence <= first && last >= list.history.expired;
        let Some(mut reader) = reader.filter(is_kept) else { return gone() };
        reader.may_meet_refusals = storage.is_live();

        let mut follower = Self { last: Timestamp(reader.place().sequence - 1), reader };
        let mut time = (last >= checkpointed).then_some(list.history.last_time);
        let mut pass = |frames: Frames<'_>| {
            for frame in frames {
                time = time.max(batch::time_of(frame.payload));
                if frame.sequence >= start.sequence && !batch::replay(frame, &mut list, |_, _| ()) {
                    return Err(errors::undecodable(dir.path(), Timestamp(frame.sequence)));
                }
            }
            Ok(())
        };
        loop {
            match follower.read(storage, last, &mut pass)? {
                Outcome::Read(()) => {}
                Outcome::End if follower.last >= last.min(checkpointed) => break,
                Outcome::End => return Err(follower.reader.damage()),
                Outcome::Lost => return gone(),
            }
        }
        list.history.check(after, follower.last, dir.path())?;
        Ok(Some(Found { follower, list, time }))
    }

    /// Fails if the last commit that it gave has gone from the log again.
    pub fn check_last(&self, storage: &Storage) -> Result<()> {
        if !(storage.is_live() && self.reader.is_taken_back()?) {
            return Ok(());
        }
        let (dir, commit) = (storage.store.dir.path(), self.last.0);
        let message = format!(
            "the writer of {dir:?} has taken back commit {commit}, which this stream has given; copy \
             the rows again from a snapshot"
        );
        Err(error::new(ErrorKind::InvalidArgument, message))
    }

    /// Gives `take` some of the next durable commits, up to `through`. Unless the outcome is `Read`,
    /// whatever that did must be forgotten.
    pub fn read<T>(
        &mut self,
        storage: &Storage,
        through: Timestamp,
        take: impl FnOnce(Frames<'_>) -> Result<T>,
    ) -> Result<Outcome<T>> {
        storage.store.check_open()?;
        let durable = storage.durable();
        let through = durable.map_or(through, |durable| durable.min(through));
        let next = self.reader.place().sequence;
        let taken = match self.reader.read(through.0, READ_BYTES)? {
            Next::Frames(frames) => take(frames)?,
            Next::End if durable.is_some() && next <= through.0 => {
                return Err(self.reader.damage());
            }
            Next::End => return Ok(Outcome::End),
            Next::Removed => return Ok(Outcome::Lost),
        };
        if durable.is_none() {
            storage.sync_as_reader(|| self.reader.sync())?;
            if self.reader.is_taken_back()? {
                return Ok(Outcome::Lost);
            }
        }
        self.last = Timestamp(self.reader.place().sequence - 1);
        Ok(Outcome::Read(taken))
    }
}
