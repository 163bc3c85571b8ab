//! What a transaction tells the conflict detector of its reads, and the predicates that it runs.

use pentimento_base::{Result, error};
use pentimento_isolation::ReadRule;
use pentimento_isolation::detector::{Detector, PredicateCheck, Read};
use pentimento_storage::AccessPattern;

use super::{Call, Lookup, errors};
use crate::value::Value;

impl<'a> Call<'a> {
    /// Adds a read to the transaction's read set, if the detector tracks it.
    #[inline(always)]
    pub fn track(&mut self, read: Read) -> Result<()> {
        let is_tracked = self.state.settings.rule == ReadRule::TrackedSnapshot;
        if is_tracked { self.add_to_read_set(read) } else { Ok(()) }
    }

    /// The detector, for a transaction that it tracks.
    pub(super) fn detector(&self) -> &'a Detector {
        self.engine.detector.as_ref().expect("only the detector tracks reads")
    }

    fn add_to_read_set(&mut self, read: Read) -> Result<()> {
        let Some(reader) = &self.state.tracked_reader else {
            self.detector().note_read(self.state.read_write_set.get_or_insert_default(), read);
            return Ok(());
        };
        // A read-only transaction need not commit, so it is each read that may fail.
        let checked = reader.read(read, &mut |check| self.evaluate(check));
        checked.map_err(|structure| {
            errors::serialization_failure(self.id(), &structure, self.engine)
        })?
    }

    /// Drops the transaction's read set, as it ends.
    pub(super) fn stop_tracking(&mut self) {
        if let Some(reader) = self.state.tracked_reader.take() {
            let oldest = self.worker().oldest_tracked_snapshot(&mut self.state.garbage);
            self.detector().end_reader(&reader, oldest);
            self.state.garbage.history_grew = true;
        }
        self.state.read_write_set.iter_mut().for_each(|sets| sets.clear());
        self.engine.forget_history_if_closed();
    }

    /// Whether the write that the detector asks about matches its predicate. A write that can no
    /// longer be found counts as a match, which can only add conflicts. It fails only for a task
    /// that would have to read a file.
    #[cold]
    pub(super) fn evaluate(&self, check: &PredicateCheck) -> Result<bool> {
        let PredicateCheck { predicate, table, key, commit } = check;
        let Some(table) = self.engine.catalog.find_by_id(*table) else { return Ok(true) };
        let mut value = Value::default();
        let search = |_| {
            let guard = self.pin();
            // A write with no commit is this transaction's own, and so the newest.
            let is_it = |&version: &_| {
                commit.is_none() || self.engine.snapshots.commit_of(version) == *commit
            };
            Some(value.set(table.rows.find(key, &guard)?.versions().find(is_it)?.value()))
        };
        let has_value = match (self.search_memory(&table, search), *commit) {
            (Lookup::Found(has_value), _) => has_value,
            (Lookup::TryFiles(storage), Some(commit)) => {
                let get = || storage.files().get(table.id, key, commit);
                let stored = match self.with_files(AccessPattern::Point, get) {
                    Err(error) if error::is_interruption(&error) => return Err(error),
                    stored => stored.ok().flatten().filter(|it| it.commit == commit),
                };
                let Some(stored) = stored else { return Ok(true) };
                value.set_from_file(stored.value)
            }
            _ => return Ok(true),
        };
        Ok(has_value && predicate.matches(key, &value))
    }
}
