//! Warming up: loading a table that fits the budget, after which its reads never look at the files.
//!
//! A table is whole again once each key in the files has a committed version in memory, nothing was
//! evicted meanwhile, and every snapshot from before then, which may want older versions, has ended.

use std::collections::BTreeMap;
use std::sync::Arc;

use pentimento_base::{Direction, KeyBuf, Result, Span, TableId, Timestamp, events};
use pentimento_storage::{Storage, StoredVersion};

use super::budget::ROOMY_PERCENT;
use super::{Janitor, Turn};
use crate::engine::Engine;
use crate::memory::Bag;
use crate::table::{Phase, Table};

const ROWS_PER_ROUND: usize = 4096;

#[derive(Default)]
pub(super) struct Warmer {
    jobs: Vec<Job>,
    /// The stored size of each table that did not fit. It is tried again at half that.
    too_large: BTreeMap<TableId, u64>,
}

struct Job {
    table: Arc<Table>,
    unread: Span,
    /// Keys that were locked when their turn came.
    missed: Vec<KeyBuf>,
    loaded_at: Option<Timestamp>,
}

impl Warmer {
    pub fn give_up_on(&mut self, table: TableId, storage: &Storage) {
        self.jobs.retain(|job| job.table.id != table);
        self.too_large.insert(table, storage.files().table_bytes(table));
    }

    /// Call before evicting from a table.
    pub fn interrupt(&mut self, table: TableId, storage: &Storage) {
        let largest = self.too_large.get(&table).copied().unwrap_or(0);
        self.give_up_on(table, storage);
        self.too_large.entry(table).and_modify(|bytes| *bytes = largest.max(*bytes));
    }
}

impl Engine {
    pub(super) fn warm_round(&self, janitor: &mut Janitor) -> Turn {
        let Some(storage) = &self.storage else { return Turn::WhenWoken };
        self.try_warm_round(storage, janitor).unwrap_or_else(|error| {
            // Reads of the damaged rows will report it.
            events::defer(move || tracing::warn!(?error, "a table stays on disk"));
            Turn::Now
        })
    }

    #[cfg(any(feature = "testing", loom))]
    pub fn warm_all(&self, storage: &Storage) -> Result<()> {
        let janitor = &mut *self.maintenance.janitor.lock();
        janitor.warmer.too_large.clear();
        while self.try_warm_round(storage, janitor)? == Turn::Now {}
        Ok(())
    }

    fn try_warm_round(
        &self,
        storage: &Storage,
        Janitor { warmer, bag, .. }: &mut Janitor,
    ) -> Result<Turn> {
        warmer.jobs.retain(|job| !job.table.is_dropped());
        if warmer.jobs.iter().all(|job| job.unread.is_empty()) {
            warmer.jobs.extend(self.next_job(storage, warmer));
        }
        let mut turn = Turn::WhenWoken;
        for index in (0..warmer.jobs.len()).rev() {
            let job = &mut warmer.jobs[index];
            let (table, was_reading) = (job.table.id, !job.unread.is_empty());
            let loaded = self.load_more(storage, job, bag);
            if loaded.is_err() || (!job.unread.is_empty() && self.weigh() >= ROOMY_PERCENT) {
                warmer.give_up_on(table, storage);
                return loaded.map(|()| Turn::Now);
            }
            if job.unread.is_empty()
                && job.missed.is_empty()
                && *job.loaded_at.get_or_insert_with(|| self.snapshots.now())
                    <= self.snapshots.horizon().oldest()
            {
                job.table.enter(Phase::Whole);
                let table = job.table.name().to_owned();
                events::defer(move || tracing::info!(?table, "the table is wholly in memory"));
                warmer.jobs.remove(index);
            } else {
                turn = turn.min(Turn::Later);
            }
            if was_reading {
                turn = Turn::Now;
            }
        }
        Ok(turn)
    }

    /// The smallest table that is worth trying.
    fn next_job(&self, storage: &Storage, warmer: &Warmer) -> Option<Job> {
        let files = storage.files();
        let room_bytes =
            (self.record_limit_bytes() / 100 * ROOMY_PERCENT).saturating_sub(self.record_bytes());
        let worth_trying = |table: &Arc<Table>| {
            let bytes = files.table_bytes(table.id);
            // In memory a row takes at least half as much again.
            bytes.saturating_add(bytes / 2) <= room_bytes as u64
                && warmer.too_large.get(&table.id).is_none_or(|&failed_at| bytes < failed_at / 2)
                && !warmer.jobs.iter().any(|job| job.table.id == table.id)
        };
        let partial = self.tables().into_iter().filter(|table| table.is_partial());
        let table = partial.filter(worth_trying).min_by_key(|table| files.table_bytes(table.id))?;
        Some(Job { table, unread: Span::default(), missed: Vec::new(), loaded_at: None })
    }

    fn load_more(
        &self,
        storage: &Storage,
        Job { table, unread, missed, .. }: &mut Job,
        bag: &mut Bag,
    ) -> Result<()> {
        let (slot, files) = (self.janitor_slot(), storage.files());
        let mut cache = |key: &[u8], version: (Timestamp, &[u8])| {
            self.cache(&files, (table, key), version, &slot.state.participant.pin(&self.epoch), bag)
        };
        if unread.is_empty() {
            for key in std::mem::take(missed) {
                if let Some(StoredVersion { commit, value: Some(value) }) =
                    files.get(table.id, &key, Timestamp::MAX)?
                    && !cache(&key, (commit, &value))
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
            if row.value.is_some_and(|value| !cache(row.key, (row.commit, value))) {
                missed.push(KeyBuf::from_slice(row.key));
            }
            unread.skip_through(row.key, Direction::Forward);
            bytes_left =
                bytes_left.saturating_sub(row.key.len() + row.value.map_or(0, <[u8]>::len));
            if bytes_left == 0 || storage.files_generation() != files.generation() {
                break;
            }
        }
        self.free_if_due(slot, bag);
        Ok(())
    }
}
