//! A read-only transaction under the detector.
//!
//! Such a transaction can only be the In of a dangerous structure, and has no commit at which to be
//! checked. So a committing pivot checks its writes against the reads made so far, and leaves its
//! write set here for later reads to be checked against. Both happen under the read-only
//! transaction's mutex, so whichever of the read and the commit comes second sees the other.

use std::sync::Arc;

use pentimento_base::sync::Mutex;
use pentimento_base::{Timestamp, TxId};

use super::dependency::{DangerousStructure, Dependency, OutEdge, SerializableTx};
use super::key_set::KeySet;
use super::read_write_set::{Evaluate, PredicateResults, Read, ReadSet};

/// A pivot that committed after the reader's snapshot, and whose Out committed before it. Reading a
/// key that it wrote would complete a dangerous structure.
#[derive(Debug)]
pub(super) struct CommittedPivot {
    pub tx: Option<TxId>,
    pub commit: Timestamp,
    pub out: Arc<OutEdge>,
    pub writes: KeySet,
}

#[derive(Debug, Default)]
pub(super) struct ReadOnlyState {
    pub reads: ReadSet,
    /// There is at most one for each transaction that was running when the snapshot was taken.
    pub pivots: Vec<Arc<CommittedPivot>>,
}

/// A read-only transaction whose snapshot is not known to be safe.
#[derive(Debug)]
pub struct ReadOnlyTx {
    pub(super) owner: SerializableTx,
    pub(super) limit_bytes: usize,
    pub(super) state: Mutex<ReadOnlyState>,
}

impl ReadOnlyTx {
    /// Adds a read to the read set. Fails if the read completes a dangerous structure, in which
    /// case its result must not be shown. The inner result is that of `evaluate`.
    pub fn read<E>(
        &self,
        read: Read<'_>,
        evaluate: &mut Evaluate<E>,
    ) -> Result<Result<(), E>, DangerousStructure> {
        let mut state = self.state.lock();
        state.reads.add(read, self.limit_bytes);
        if state.pivots.is_empty() {
            return Ok(Ok(()));
        }
        let pivots = state.pivots.clone();
        drop(state);

        let mut just_read = ReadSet::default();
        just_read.add(read, usize::MAX);
        let mut results = PredicateResults::default();
        loop {
            for pivot in &pivots {
                if let Some(row) =
                    just_read.changed_by(&pivot.writes, Some(pivot.commit), &mut results)
                {
                    let into_pivot = Dependency::new(Some(self.owner.tx), pivot.tx, row);
                    return Err(DangerousStructure::new(into_pivot, &pivot.out));
                }
            }
            if results.are_complete() {
                return Ok(Ok(()));
            } else if let Err(error) = results.fill(evaluate) {
                return Ok(Err(error));
            }
        }
    }
}
