//! Positions, the change stream and incremental backups.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pentimento_base::wait::Waiter;
use pentimento_base::{Result, Timestamp, events};
use pentimento_isolation::Isolation;
use pentimento_storage::{ChangeStream, Commit, Position, Progress, Storage};

use super::Database;
use crate::options::{Retrying, TxOptions};
use crate::transaction::{Caller, Transaction};

/// What a read of the change stream comes to.
pub enum NextCommits {
    /// These are next. There may be none, if it passed over only internal commits.
    Ready(Vec<Commit>),
    /// There is nothing to read until the waiter is woken, or at the latest after this time.
    Wait(Option<Duration>),
}

impl Database {
    /// The position of the newest commit.
    pub fn position(&self) -> Position {
        // In a forked child a mutex may be held for ever, so it gets a position that nothing accepts.
        let now = || self.position_at(|| Ok(self.newest_snapshot())).ok();
        let position = self.engine.process.is_current().then(now).flatten();
        position.unwrap_or_else(|| self.unlogged.position_of(Timestamp::ZERO))
    }

    /// A live reader may release the view at the clock's time, as no snapshot is registered for it.
    fn newest_snapshot(&self) -> Timestamp {
        if self.engine.is_live() { Timestamp::MAX } else { self.engine.snapshots.now() }
    }

    fn position_at(&self, read_clock: impl FnOnce() -> Result<Timestamp>) -> Result<Position> {
        match &self.engine.storage {
            Some(storage) => storage.position_at(read_clock),
            None => read_clock().map(|now| self.unlogged.position_of(now)),
        }
    }

    /// Begins a read-only snapshot for a thread or a task, and gives its position. The caller must
    /// then [`sync`](Self::sync).
    pub fn snapshot_with_position(&self, is_for_task: bool) -> Result<(Transaction, Position)> {
        self.engine.check_usable()?;
        let caller = if is_for_task { Caller::Task } else { Caller::Thread };
        let (options, mut begun) =
            (TxOptions::new().isolation(Isolation::Snapshot).read_only(), None);
        let begin = || begun.insert(self.begin_for(caller, &options, Retrying::No)?).snapshot();
        let position = self.position_at(begin)?;
        Ok((begun.expect("it has a snapshot"), position))
    }

    /// Puts every commit so far on disk, even if another process made it.
    pub fn sync(&self) -> Result<()> {
        self.with_storage(Storage::sync)
    }

    /// The oldest position that can still be followed.
    pub fn oldest_position(&self) -> Result<Position> {
        self.files("log to follow")?.oldest_position()
    }

    /// The stream of the commits after `position`.
    pub fn changes_after(&self, position: Position) -> Result<ChangeStream> {
        events::flushing(|| ChangeStream::open(self.files("log to follow")?, position))
    }

    /// Reads on in a stream of this database, without waiting for a commit.
    pub fn read_changes(
        &self,
        stream: &mut ChangeStream,
        consumer: &Arc<Waiter>,
    ) -> Result<NextCommits> {
        let storage = self.files("log to follow")?;
        match events::flushing(|| stream.read(storage))? {
            Some(commits) => Ok(NextCommits::Ready(commits)),
            None => stream.wake_for_more(storage, consumer).map(NextCommits::Wait),
        }
    }

    /// Adds every commit so far to the backup in `dir`.
    pub fn backup_incremental(&self, dir: &Path, progress: &Progress) -> Result<Position> {
        let storage = self.files("files to back up")?;
        events::flushing(|| storage.backup_incremental(dir, progress, || self.refresh()))
    }
}
