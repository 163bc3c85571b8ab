//! The change stream: turns the log's frames into commits as users know them, with tables by name.
//!
//! It reads the files, so it shares no memory with the committers, and costs them nothing however far
//! it falls behind.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use pentimento_base::wait::Waiter;
use pentimento_base::{Result, TableId, Timestamp};
use pentimento_wal::Frame;
use smallvec::SmallVec;

use crate::batch::{self, Record};
use crate::change::{Change, ChangeKind, Commit};
use crate::errors;
use crate::follower::{Follower, Found, Outcome, Wanted};
use crate::history::History;
use crate::note::{Note, WallTime};
use crate::position::Position;
use crate::storage::Storage;
use crate::table_list::ListChange;

/// How often a consumer in another process than the writer's looks for new commits.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How often one read looks for its place again.
const MAX_SEARCHES: usize = 8;

/// A consumer's place in the change stream.
pub struct ChangeStream {
    /// The last commit that was read, even if it is internal.
    position: Position,
    time: WallTime,
    /// `None` after an error, so that the next read starts afresh from `position`.
    open: Option<(Follower, Decoder)>,
}

struct Decoder {
    /// The tables of rows. A write to any other is not shown.
    names: HashMap<TableId, Arc<str>>,
    history: History,
    time: WallTime,
}

impl ChangeStream {
    /// The stream of the commits after `position`.
    pub fn open(storage: &Storage, position: Position) -> Result<Self> {
        let mut stream = Self { position, time: WallTime::default(), open: None };
        stream.open = Some(stream.search(storage)?);
        storage.opening.record_time();
        Ok(stream)
    }

    fn search(&self, storage: &Storage) -> Result<(Follower, Decoder)> {
        let Found { follower, list, time } =
            Follower::open(storage, self.position, Wanted::Changes)?;
        let names = list.names_at(follower.last).map(|(id, name)| (id, name.into())).collect();
        let time = self.time.max(time.unwrap_or_default());
        Ok((follower, Decoder { names, history: list.history, time }))
    }

    /// Some of the next durable commits, without waiting for any. `None` if there is none, and none
    /// to pass over either.
    pub fn read(&mut self, storage: &Storage) -> Result<Option<Vec<Commit>>> {
        let dir = storage.store.dir.path();
        self.open.iter().try_for_each(|(follower, _)| follower.check_last(storage))?;
        for _ in 0..MAX_SEARCHES {
            let (mut follower, mut decoder) =
                self.open.take().map_or_else(|| self.search(storage), Ok)?;
            let outcome = follower.read(storage, Timestamp::MAX, |frames| {
                let mut commits = Vec::with_capacity(frames.clone().count());
                for frame in frames {
                    if batch::is_snapshot(frame.payload) {
                        return Err(errors::replaced_by_snapshot(dir, self.position));
                    }
                    let undecodable = || errors::undecodable(dir, Timestamp(frame.sequence));
                    let commit = decoder.decode(frame).ok_or_else(undecodable)?;
                    commits.extend((!batch::is_internal(frame.payload)).then_some(commit));
                }
                Ok(commits)
            });
            let commits = match outcome? {
                Outcome::Read(commits) => Some(commits),
                Outcome::End => None,
                Outcome::Lost => continue,
            };
            (self.position, self.time) = (decoder.history.position_of(follower.last), decoder.time);
            self.open = Some((follower, decoder));
            return Ok(commits);
        }
        Err(errors::expired(dir, self.position))
    }

    /// After a read that found nothing: has `consumer` woken when there may be more, and brings on any
    /// sync that this takes. If nobody will say when that is, it gives the time to wait at most.
    pub fn wake_for_more(
        &self,
        storage: &Storage,
        consumer: &Arc<Waiter>,
    ) -> Result<Option<Duration>> {
        match &storage.maintainer {
            Some(it) => storage.stream_syncer.wake_after(it, self.position.commit, consumer)?,
            None => storage.stream_syncer.waiters.add_for_close(u64::MAX, consumer),
        }
        storage.store.check_open().map(|()| storage.is_live().then_some(POLL_INTERVAL))
    }
}

impl Decoder {
    fn decode(&mut self, frame: Frame<'_>) -> Option<Commit> {
        let (commit, mut changes) = (Timestamp(frame.sequence), SmallVec::new());
        batch::decode(frame.payload, |table, record| match record {
            Record::Write(write) => changes.extend(self.names.get(&table).map(|name| {
                let (key, value) = write.key_and_value();
                let kind = value.map_or(ChangeKind::Delete, |_| ChangeKind::Put);
                Change::new(kind, Arc::clone(name), key, value.unwrap_or_default())
            })),
            Record::Change(change) => changes.extend(self.change_table(table, change)),
            Record::Note(Note::Time(time)) => self.time = self.time.max(time),
            Record::Note(note) => self.history.apply(commit, note),
        })?;
        Some(Commit { position: self.history.position_of(commit), time: self.time, changes })
    }

    fn change_table(&mut self, table: TableId, change: ListChange) -> Option<Change> {
        let (kind, name, value) = match change {
            ListChange::Create(name) => {
                self.names.insert(table, name.into());
                (ChangeKind::CreateTable, name.into(), "")
            }
            ListChange::Drop => (ChangeKind::DropTable, self.names.remove(&table)?, ""),
            ListChange::Rename(to) => {
                let from = std::mem::replace(self.names.get_mut(&table)?, to.into());
                (ChangeKind::RenameTable, from, to)
            }
            ListChange::Clear(new) => {
                let name = self.names.remove(&table)?;
                self.names.insert(new, Arc::clone(&name));
                (ChangeKind::ClearTable, name, "")
            }
            _ => return None,
        };
        Some(Change::new(kind, name, &[], value.as_bytes()))
    }
}
