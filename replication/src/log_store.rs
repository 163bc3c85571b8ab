//! The Raft log: a table of an ordinary database, with its newest entries in memory too.
//!
//! # Invariants
//!
//! 1. `recent` is the end of the log, and has every entry that is not on disk yet.
//! 2. Rows of purged entries may linger, so a read keeps to the indexes in `ends`.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Debug;
use std::io;
use std::ops::{Range, RangeBounds};
use std::sync::Arc;
use std::sync::mpsc::Sender;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};
use parking_lot::Mutex;
use pentimento::{Result, Table};
use tokio::sync::oneshot;

use crate::errors::{self, blocking, for_raft};
use crate::log_writer::{self, Job, Write, key_of};
use crate::records::{self, Purged, Records};
use crate::types::{Entry, LogId, Types, Vote, entry_bytes};

pub const ENTRIES_TABLE: &str = "entries";
const RECENT_BYTES: u64 = 4 << 20;
/// A request to a follower ends with the entry that brings it to this size.
const REQUEST_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub struct LogStore {
    state: Arc<Mutex<State>>,
    entries: Table,
    writer: Sender<Job>,
}

#[derive(Default)]
struct State {
    vote: Option<Vote>,
    purged: Option<LogId>,
    /// Each entry, and the size of the log up to its end, counted from some point before `start_bytes`.
    ends: BTreeMap<u64, (LogId, u64)>,
    start_bytes: u64,
    recent: VecDeque<Entry>,
}

impl State {
    /// Where the entry of this index starts, or would.
    fn offset_of(&self, index: u64) -> u64 {
        self.ends.range(..index).next_back().map_or(self.start_bytes, |(_, (_, end))| *end)
    }

    fn bytes_of(&self, indexes: Range<u64>) -> u64 {
        self.offset_of(indexes.end).saturating_sub(self.offset_of(indexes.start))
    }

    fn note(&mut self, entry: &Entry) {
        let end = self.offset_of(entry.log_id.index) + entry_bytes(entry);
        self.ends.insert(entry.log_id.index, (entry.log_id, end));
    }

    /// Lets old entries go from memory, now that those up to `flushed` are on disk.
    fn trim_recent(&mut self, flushed: Option<u64>) {
        while let Some(oldest) = self.recent.front().map(|entry| entry.log_id.index)
            && Some(oldest) <= flushed
            && self.bytes_of(oldest..u64::MAX) > RECENT_BYTES
        {
            self.recent.pop_front();
        }
    }
}

impl LogStore {
    pub fn open(records: &Records) -> Result<Self> {
        let (entries, purged) =
            (records.db.table(ENTRIES_TABLE)?, records.get()?.map(|Purged(last)| last));
        let mut state = State { vote: records.get()?, purged, ..State::default() };
        for row in entries.range(key_of(purged.next_index())..) {
            state.note(&records::decode(&row?.1)?);
        }
        let writer = log_writer::spawn(records.clone(), entries.clone(), purged.next_index())?;
        Ok(Self { state: Arc::new(Mutex::new(state)), entries, writer })
    }

    /// The size of the entries with these indexes.
    pub fn bytes_of(&self, indexes: Range<u64>) -> u64 {
        self.state.lock().bytes_of(indexes)
    }

    /// The last entry to purge in order to leave at most `bytes`.
    pub fn last_to_purge(&self, bytes: u64) -> Option<u64> {
        let state = self.state.lock();
        let kept_from = state.offset_of(u64::MAX).checked_sub(bytes)?;
        state.ends.iter().find(|(_, (_, end))| *end >= kept_from).map(|(index, _)| *index)
    }

    fn submit(
        &self,
        write: Write,
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) -> io::Result<()> {
        self.writer.send((write, Box::new(done))).map_err(|_| for_raft(errors::shut_down()))
    }

    async fn write(&self, write: Write) -> io::Result<()> {
        let (done, outcome) = oneshot::channel();
        self.submit(write, move |outcome| drop(done.send(outcome)))?;
        outcome.await.unwrap_or_else(|_| Err(errors::shut_down())).map_err(for_raft)
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (on_disk, recent) = {
            let state = self.state.lock();
            let from = state.ends.range((range.start_bound().cloned(), std::ops::Bound::Unbounded));
            let mut wanted =
                from.map(|(index, _)| *index).take_while(|index| range.contains(index));
            let Some(first) = wanted.next() else { return Ok(Vec::new()) };
            let end = wanted.last().unwrap_or(first) + 1;
            let position = |index| state.recent.partition_point(|entry| entry.log_id.index < index);
            let recent =
                Vec::from_iter(state.recent.range(position(first)..position(end)).cloned());
            (first..recent.first().map_or(end, |entry| entry.log_id.index), recent)
        };
        if on_disk.is_empty() {
            return Ok(recent);
        }
        let table = self.entries.clone();
        let read = move || {
            let rows = table.range(key_of(on_disk.start)..key_of(on_disk.end));
            rows.map(|row| records::decode(&row?.1)).chain(recent.into_iter().map(Ok)).collect()
        };
        blocking(read).await.map_err(for_raft)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let end = {
            let state = self.state.lock();
            let (limit, mut entries) =
                (state.offset_of(start) + REQUEST_BYTES, state.ends.range(start..));
            let last = entries.find(|(index, (_, offset))| **index >= end || *offset >= limit);
            last.map_or(end, |(index, _)| end.min(index + 1))
        };
        self.try_get_log_entries(start..end).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.state.lock().vote)
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = self.state.lock();
        let last = state.ends.last_key_value().map(|(_, (id, _))| *id);
        Ok(LogState { last_purged_log_id: state.purged, last_log_id: last.or(state.purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write(Write::Vote(*vote)).await?;
        self.state.lock().vote = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let (entries, shared) = (Vec::from_iter(entries), Arc::clone(&self.state));
        let mut state = self.state.lock();
        entries.iter().for_each(|entry| state.note(entry));
        state.recent.extend(entries.iter().cloned());
        drop(state);
        let last = entries.last().map(|entry| entry.log_id.index);
        self.submit(Write::Append(entries), move |outcome| {
            shared.lock().trim_recent(last.filter(|_| outcome.is_ok()));
            callback.io_completed(outcome.map_err(for_raft));
        })
    }

    /// This waits for the disk. The entries that replace these may be applied before they are synced,
    /// and a power cut must not then bring the old ones back.
    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let first = last.next_index();
        self.write(Write::Truncate(first)).await?;
        let mut state = self.state.lock();
        state.ends.split_off(&first);
        state.recent.retain(|entry| entry.log_id.index < first);
        Ok(())
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        {
            let (mut state, first_kept) = (self.state.lock(), last.index + 1);
            (state.purged, state.start_bytes) = (Some(last), state.offset_of(first_kept));
            state.ends = state.ends.split_off(&first_kept);
            state.recent.retain(|entry| entry.log_id.index >= first_kept);
        }
        self.write(Write::Purge(last)).await
    }
}
