//! A read-only transaction under the detector.
//!
//! It has no commit at which to be checked. So each pivot that could spoil its snapshot checks the
//! marks left so far, and leaves its own writes for the reads still to come. Both happen under the
//! reader's mutex, so one of the two sides always sees the other.

use std::sync::Arc;

use pentimento_base::sync::Mutex;
use pentimento_base::{Timestamp, TxId};

use super::history::OutEdge;
use super::key_set::KeySet;
use super::read_write_set::{Answers, PredicateCheck, Read, ReadSet};
use super::{DangerousStructure, Dependency, SerializableTx};

/// A pivot that committed after the reader's snapshot, whose out-neighbour committed before it.
#[derive(Debug)]
pub(super) struct Hazard {
    pub tx: Option<TxId>,
    pub commit: Timestamp,
    pub out: Arc<OutEdge>,
    pub writes: KeySet,
}

#[derive(Debug, Default)]
pub(super) struct Marks {
    pub reads: ReadSet,
    /// At most one for each transaction that was running when the snapshot was taken.
    pub hazards: Vec<Arc<Hazard>>,
}

/// A read-only transaction whose snapshot is not known to be safe.
#[derive(Debug)]
pub struct ReadOnlyTx {
    pub(super) member: SerializableTx,
    pub(super) limit_bytes: usize,
    pub(super) marks: Mutex<Marks>,
}

impl ReadOnlyTx {
    /// Notes a read, unless showing its result would be an anomaly.
    pub fn read(
        &self,
        mark: Read<'_>,
        answer: &mut dyn FnMut(&PredicateCheck) -> bool,
    ) -> Result<(), DangerousStructure> {
        let mut marks = self.marks.lock();
        marks.reads.add(mark, self.limit_bytes);
        if marks.hazards.is_empty() {
            return Ok(());
        }
        let hazards = marks.hazards.clone();
        drop(marks);

        let mut read = ReadSet::default();
        read.add(mark, usize::MAX);
        let mut answers = Answers::default();
        loop {
            for hazard in &hazards {
                if let Some(row) =
                    read.changed_by(&hazard.writes, Some(hazard.commit), &mut answers)
                {
                    let into_pivot = Dependency::new(Some(self.member.tx), hazard.tx, row);
                    return Err(DangerousStructure::new(into_pivot, &hazard.out));
                }
            }
            if answers.are_complete() {
                return Ok(());
            }
            answers.fill(answer);
        }
    }
}
