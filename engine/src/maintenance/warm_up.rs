//! Warming up: loading a table that fits the budget, after which its reads never look at the files.
//!
//! A partial table becomes resident once each key in the files has a committed version in memory,
//! nothing was evicted meanwhile, and every snapshot from before then has ended. Those snapshots
//! may want older versions, which only the files have.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use pentimento_base::work::{self, Work};
use pentimento_base::{Direction, KeyBuf, Result, Span, TableId, Timestamp, events};
use pentimento_storage::{Storage, StoredVersion};

use super::budget::CACHE_ALL_PERCENT;
use super::{NO_TABLE, NextRun, Worker};
use crate::memory::{Residency, Table, TableKey};

const ROWS_PER_ROUND: usize = 4096;
const MAX_RECHECKED_TABLES: usize = 16;

#[derive(Default)]
pub(super) struct WarmUp {
    /// The tables to try next, smallest last. It is filled again once it is empty.
    candidates: Vec<Arc<Table>>,
    /// The table that is being read.
    reading: Option<Load>,
    /// Those that have been read, and wait for a lock or a snapshot.
    waiting: BTreeMap<TableId, Load>,
    /// The stored size of each table that did not fit. It is tried again at half that.
    too_large: BTreeMap<TableId, u64>,
}

struct Load {
    table: Arc<Table>,
    unread: Span,
    /// Keys that were locked when their turn came.
    missed: Vec<KeyBuf>,
    /// The newest commit when the last key was loaded. Older snapshots still need the files.
    loaded_at: Option<Timestamp>,
}

impl WarmUp {
    pub fn mark_too_large(&mut self, table: TableId, storage: &Storage) {
        self.reading.take_if(|load| load.table.id == table);
        self.waiting.remove(&table);
        self.too_large.insert(table, storage.files().table_bytes(table));
    }

    /// Eviction calls this before it takes records from a table, which spoils a load of it.
    pub fn interrupt(&mut self, table: TableId, storage: &Storage) {
        let largest = self.too_large.get(&table).copied().unwrap_or(0);
        self.mark_too_large(table, storage);
        self.too_large.entry(table).and_modify(|bytes| *bytes = largest.max(*bytes));
    }
}

impl Worker<'_> {
    /// Does one round.
    pub(super) fn warm_up(&self, warm_up: &mut WarmUp) -> NextRun {
        let Some(storage) = &self.engine.storage else { return NextRun::WhenWoken };
        let next = self.try_warm_up(storage, warm_up);
        let loading = warm_up.reading.as_ref().map_or(NO_TABLE, |load| load.table.id.0);
        if self.maintenance.loading_table.load(Relaxed) != loading {
            self.maintenance.loading_table.store(loading, Relaxed);
        }
        next.unwrap_or_else(|error| {
            // A read of the damaged rows will report the error to its caller.
            events::defer(move || tracing::warn!(?error, "a table stays on disk"));
            NextRun::Now
        })
    }

    #[cfg(any(feature = "testing", loom))]
    pub fn warm_up_all(&self, storage: &Storage, jobs: &mut super::Jobs) -> Result<()> {
        jobs.warm_up.too_large.clear();
        while self.try_warm_up(storage, &mut jobs.warm_up)? == NextRun::Now {}
        Ok(())
    }

    fn try_warm_up(&self, storage: &Storage, warm_up: &mut WarmUp) -> Result<NextRun> {
        if storage.is_live() {
            return Ok(NextRun::WhenWoken);
        }
        let (mut rows_left, mut has_listed) = (ROWS_PER_ROUND, false);
        while rows_left > 0 {
            let reading = warm_up.reading.take().filter(|load| !load.table.is_dropped());
            let Some(mut load) =
                reading.or_else(|| self.next_load(storage, warm_up, &mut has_listed))
            else {
                return self.finish_loads(storage, warm_up);
            };
            let loaded = self.load_more(storage, &mut load, &mut rows_left);
            let is_read = load.unread.is_empty();
            if loaded.is_err() || (!is_read && self.update_percent_full() >= CACHE_ALL_PERCENT) {
                warm_up.mark_too_large(load.table.id, storage);
                return loaded.map(|()| NextRun::Now);
            } else if !is_read {
                warm_up.reading = Some(load);
                break;
            }
            warm_up.waiting.insert(load.table.id, load);
            // A small table need not wait for the larger ones, unless a snapshot is holding many up.
            if warm_up.waiting.len() <= MAX_RECHECKED_TABLES {
                self.finish_loads(storage, warm_up)?;
            }
        }
        Ok(NextRun::Now)
    }

    /// Makes resident the tables that have been read, unless they still wait.
    fn finish_loads(&self, storage: &Storage, warm_up: &mut WarmUp) -> Result<NextRun> {
        if warm_up.waiting.is_empty() {
            return Ok(NextRun::WhenWoken);
        }
        warm_up.waiting.retain(|_, load| !load.table.is_dropped());
        for load in warm_up.waiting.values_mut().filter(|load| load.loaded_at.is_none()) {
            if let Err(error) = self.load_missed(storage, load) {
                let table = load.table.id;
                warm_up.mark_too_large(table, storage);
                return Err(error);
            }
            load.loaded_at = load.missed.is_empty().then(|| self.engine.snapshots.now());
        }
        let oldest = self.engine.snapshots.horizon().oldest();
        let is_done = |_: &_, load: &mut Load| load.loaded_at.is_some_and(|at| at <= oldest);
        for (_, load) in warm_up.waiting.extract_if(.., is_done) {
            load.table.set_residency(Residency::Resident);
            let table = load.table.name();
            events::defer(move || tracing::info!(?table, "the table is wholly in memory"));
        }
        Ok(if warm_up.waiting.is_empty() { NextRun::WhenWoken } else { NextRun::Later })
    }

    /// The smallest table that is worth trying. It lists the tables unless the round `has_listed`.
    fn next_load(
        &self,
        storage: &Storage,
        warm_up: &mut WarmUp,
        has_listed: &mut bool,
    ) -> Option<Load> {
        let (WarmUp { candidates, waiting, too_large, .. }, files) = (warm_up, storage.files());
        let room_bytes = (self.record_limit_bytes() / 100 * CACHE_ALL_PERCENT)
            .saturating_sub(self.record_bytes());
        let worth_trying = |table: &Arc<Table>| {
            work::count(Work::Tables, || 1);
            // A row takes at least half as much again in memory as in a file.
            let fits = |bytes: u64| {
                bytes.saturating_add(bytes / 2) <= room_bytes as u64
                    && too_large.get(&table.id).is_none_or(|&failed_at| bytes < failed_at / 2)
            };
            table.is_partial()
                && !table.is_dropped()
                && !waiting.contains_key(&table.id)
                && fits(files.table_bytes(table.id))
        };
        if candidates.is_empty() && !std::mem::replace(has_listed, true) {
            candidates.extend(self.engine.catalog.tables().into_iter().filter(worth_trying));
            candidates.sort_by_cached_key(|table| Reverse(files.table_bytes(table.id)));
        }
        let table = std::iter::from_fn(|| candidates.pop()).find(worth_trying)?;
        Some(Load { table, unread: Span::default(), missed: Vec::new(), loaded_at: None })
    }

    /// Tries again the keys that were locked.
    fn load_missed(&self, storage: &Storage, Load { table, missed, .. }: &mut Load) -> Result<()> {
        let files = storage.files();
        for key in std::mem::take(missed) {
            if let Some(StoredVersion { commit, value: Some(value) }) =
                files.get(table.id, &key, Timestamp::MAX)?
                && !self.cache(files.generation(), &TableKey { table, key: &key }, commit, &value)
            {
                missed.push(key);
            }
        }
        Ok(())
    }

    /// Loads unread rows, at most `rows_left`, and counts them off.
    fn load_more(&self, storage: &Storage, load: &mut Load, rows_left: &mut usize) -> Result<()> {
        let (Load { table, unread, missed, .. }, files) = (load, storage.files());
        let mut cursor = files.cursor(table.id, unread, Direction::Forward, Timestamp::MAX);
        let mut bytes_left = self.record_limit_bytes() / 64;
        // Each row waits for the next to be read, so that its place in the index has time to arrive.
        let (mut waiting, mut value) = (None::<(KeyBuf, Timestamp)>, Vec::new());
        let mut cache = |waiting: Option<(KeyBuf, Timestamp)>, value: &[u8]| {
            let is_missed = |(key, commit): &(KeyBuf, _)| {
                !self.cache(files.generation(), &TableKey { table, key }, *commit, value)
            };
            missed.extend(waiting.filter(is_missed).map(|(key, _)| key));
        };
        while *rows_left > 0 {
            *rows_left -= 1;
            cursor.advance()?;
            let Some(row) = cursor.current() else {
                *unread = Span::empty();
                break;
            };
            if let Some(next_value) = row.value {
                table.rows.prefetch_key(row.key, &self.participant.pin());
                cache(waiting.replace((KeyBuf::from_slice(row.key), row.commit)), &value);
                next_value.clone_into(&mut value);
            }
            unread.skip_through(row.key, Direction::Forward);
            bytes_left = bytes_left.saturating_sub(row.size_bytes());
            if bytes_left == 0 || storage.files_generation() != files.generation() {
                break;
            }
        }
        cache(waiting, &value);
        self.participant.free_retired_if_due();
        Ok(())
    }
}
