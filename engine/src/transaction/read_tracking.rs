//! What a transaction tells the conflict detector of its reads, and the predicates that it runs for
//! it.

use pentimento_base::Result;
use pentimento_isolation::ReadRule;
use pentimento_isolation::detector::{PredicateCheck, Read};

use super::{Call, Lookup, errors};
use crate::value::Value;

impl Call<'_> {
    /// Adds a read to the transaction's read set, if the detector tracks it.
    #[inline(always)]
    pub fn track(&mut self, read: Read) -> Result<()> {
        let is_tracked = self.state.settings.rule == ReadRule::TrackedSnapshot;
        if is_tracked { self.add_to_read_set(read) } else { Ok(()) }
    }

    fn add_to_read_set(&mut self, read: Read) -> Result<()> {
        let detector = self.engine.detector.as_ref().expect("only the detector tracks reads");
        let Some(reader) = &self.state.tracked_reader else {
            detector.note_read(self.state.read_write_set.get_or_insert_default(), read);
            return Ok(());
        };
        // A read-only transaction need not commit, so it is each read that may fail.
        let checked = reader.read(read, &mut |check| self.evaluate(check));
        checked
            .map_err(|structure| errors::serialization_failure(self.id(), &structure, self.engine))
    }

    /// Drops the transaction's read set, as it ends.
    pub(super) fn stop_tracking(&mut self) {
        if let (Some(reader), Some(detector)) =
            (self.state.tracked_reader.take(), &self.engine.detector)
        {
            detector.end_reader(
                &reader,
                self.worker().oldest_tracked_snapshot(&mut self.state.garbage),
            );
            self.state.garbage.history_grew = true;
        }
        self.state.read_write_set.iter_mut().for_each(|sets| sets.clear());
        self.engine.forget_history_if_closed();
    }

    /// Whether the write that the detector asks about matches its predicate. A write that can no
    /// longer be found counts as a match, which can only add conflicts.
    #[cold]
    pub(super) fn evaluate(&self, check: &PredicateCheck) -> bool {
        let PredicateCheck { predicate, table, key, commit } = check;
        let Some(table) = self.engine.catalog.find_by_id(*table) else { return true };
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
            (Lookup::TryFiles(storage), Some(commit)) => match storage
                .files()
                .get(table.id, key, commit)
            {
                Ok(Some(stored)) if stored.commit == commit => value.set_from_file(stored.value),
                _ => return true,
            },
            _ => return true,
        };
        has_value && predicate.matches(key, &value)
    }
}
