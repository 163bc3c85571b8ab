//! What a transaction tells the conflict detector of its reads, and how it answers its questions.

use pentimento_base::Result;
use pentimento_isolation::ReadRule;
use pentimento_isolation::detector::{PredicateCheck, Read};

use super::{Call, errors};
use crate::value::Value;

impl Call<'_> {
    /// Tells the detector of a read, if it is watching this transaction.
    #[inline(always)]
    pub fn mark(&mut self, mark: Read) -> Result<()> {
        if self.state.terms.rule == ReadRule::TrackedSnapshot {
            self.leave_mark(mark)
        } else {
            Ok(())
        }
    }

    fn leave_mark(&mut self, mark: Read) -> Result<()> {
        let detector = self.engine.detector.as_ref().expect("only the detector watches");
        match &self.state.reader {
            None => {
                detector.note_read(self.state.footprint.get_or_insert_default(), mark);
                Ok(())
            }
            Some(reader) => (reader.read(mark, &mut |question| self.answer(question)))
                .map_err(|anomaly| errors::serialization_failure(self.id(), &anomaly, self.engine)),
        }
    }

    /// Whether the write that the detector asks about matches its predicate, or is no longer known.
    #[cold]
    pub(super) fn answer(
        &self,
        PredicateCheck { predicate, table, key, commit }: &PredicateCheck,
    ) -> bool {
        let Some(table) = self.engine.table_with_id(*table) else { return true };
        let (snapshots, mut value) = (&self.engine.snapshots, Value::default());
        let guard = self.pin();
        // This transaction's own write is the newest.
        let written = table.rows.find(key, &guard).and_then(|record| {
            record
                .versions()
                .find(|&version| commit.is_none() || snapshots.commit_of(version) == *commit)
        });
        let mut present = written.map(|version| value.set(version.value()));
        drop(guard);
        if let (None, Some(commit), true) = (present, *commit, table.is_partial())
            && let Ok(Some(stored)) = self.files().get(table.id, key, commit)
            && stored.commit == commit
        {
            present = Some(stored.value.map(|bytes| value.set_from_file(bytes)).is_some());
        }
        present.is_none_or(|present| present && predicate.matches(key, &value))
    }
}
