//! Warming up: loading a table that fits the budget, after which its reads never look at the files.
//!
//! A partial table becomes resident once each key in the files has a committed version in memory,
//! nothing was evicted meanwhile, and every snapshot from before then has ended. Those snapshots
//! may want older versions, which only the files have.

use std::collections::BTreeMap;
use std::sync::Arc;

use pentimento_base::{Direction, KeyBuf, Result, Span, TableId, Timestamp, events};
use pentimento_storage::{Storage, StoredVersion};

use super::budget::CACHE_ALL_PERCENT;
use super::{NextRun, Worker};
use crate::memory::{Residency, Table, TableKey};

const ROWS_PER_ROUND: usize = 4096;

#[derive(Default)]
pub(super) struct WarmUp {
    loads: Vec<Load>,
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
    pub fn give_up_on(&mut self, table: TableId, storage: &Storage) {
        self.loads.retain(|load| load.table.id != table);
        self.too_large.insert(table, storage.files().table_bytes(table));
    }

    /// Eviction calls this before it takes records from a table, which spoils a load of it.
    pub fn interrupt(&mut self, table: TableId, storage: &Storage) {
        let largest = self.too_large.get(&table).copied().unwrap_or(0);
        self.give_up_on(table, storage);
        self.too_large.entry(table).and_modify(|bytes| *bytes = largest.max(*bytes));
    }
}

impl Worker<'_> {
    /// Does one round.
    pub(super) fn warm_up(&self, warm_up: &mut WarmUp) -> NextRun {
        let Some(storage) = &self.engine.storage else { return NextRun::WhenWoken };
        self.try_warm_up(storage, warm_up).unwrap_or_else(|error| {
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
        warm_up.loads.retain(|load| !load.table.is_dropped());
        if warm_up.loads.iter().all(|load| load.unread.is_empty()) {
            warm_up.loads.extend(self.next_load(storage, warm_up));
        }
        let mut next = NextRun::WhenWoken;
        for index in (0..warm_up.loads.len()).rev() {
            let load = &mut warm_up.loads[index];
            let (table, was_reading) = (load.table.id, !load.unread.is_empty());
            let loaded = self.load_more(storage, load);
            if loaded.is_err()
                || (!load.unread.is_empty() && self.update_percent_full() >= CACHE_ALL_PERCENT)
            {
                warm_up.give_up_on(table, storage);
                return loaded.map(|()| NextRun::Now);
            }
            if load.unread.is_empty()
                && load.missed.is_empty()
                && *load.loaded_at.get_or_insert_with(|| self.engine.snapshots.now())
                    <= self.engine.snapshots.horizon().oldest()
            {
                load.table.set_residency(Residency::Resident);
                let table = load.table.name().to_owned();
                events::defer(move || tracing::info!(?table, "the table is wholly in memory"));
                warm_up.loads.remove(index);
            } else {
                next = next.min(NextRun::Later);
            }
            if was_reading {
                next = NextRun::Now;
            }
        }
        Ok(next)
    }

    /// The smallest table that is worth trying.
    fn next_load(&self, storage: &Storage, warm_up: &WarmUp) -> Option<Load> {
        let files = storage.files();
        let room_bytes = (self.record_limit_bytes() / 100 * CACHE_ALL_PERCENT)
            .saturating_sub(self.record_bytes());
        let worth_trying = |table: &Arc<Table>| {
            let bytes = files.table_bytes(table.id);
            // A row takes at least half as much again in memory as in a file.
            bytes.saturating_add(bytes / 2) <= room_bytes as u64
                && warm_up.too_large.get(&table.id).is_none_or(|&failed_at| bytes < failed_at / 2)
                && !warm_up.loads.iter().any(|load| load.table.id == table.id)
        };
        let partial = self.engine.catalog.tables().into_iter().filter(|table| table.is_partial());
        let table = partial.filter(worth_trying).min_by_key(|table| files.table_bytes(table.id))?;
        Some(Load { table, unread: Span::default(), missed: Vec::new(), loaded_at: None })
    }

    /// Loads a round's worth of the unread rows, or else tries the missed ones again.
    fn load_more(&self, storage: &Storage, load: &mut Load) -> Result<()> {
        let (Load { table, unread, missed, .. }, files) = (load, storage.files());
        let cache = |key: &[u8], commit, value: &[u8]| {
            self.cache(&files, &TableKey { table, key }, commit, value)
        };
        if unread.is_empty() {
            for key in std::mem::take(missed) {
                if let Some(StoredVersion { commit, value: Some(value) }) =
                    files.get(table.id, &key, Timestamp::MAX)?
                    && !cache(&key, commit, &value)
                {
                    missed.push(key);
                }
            }
            return Ok(());
        }
        let mut cursor = files.cursor(table.id, unread, Direction::Forward, Timestamp::MAX);
        let mut bytes_left = self.record_limit_bytes() / 64;
        for _ in 0..ROWS_PER_ROUND {
            cursor.advance()?;
            let Some(row) = cursor.current() else {
                *unread = Span::empty();
                break;
            };
            if row.value.is_some_and(|value| !cache(row.key, row.commit, value)) {
                missed.push(KeyBuf::from_slice(row.key));
            }
            unread.skip_through(row.key, Direction::Forward);
            bytes_left = bytes_left.saturating_sub(row.size_bytes());
            if bytes_left == 0 || storage.files_generation() != files.generation() {
                break;
            }
        }
        self.participant.free_retired_if_due();
        Ok(())
    }
}
