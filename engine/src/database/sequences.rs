//! Sequences: counters that hand out numbers from blocks, which they reserve on disk first.
//!
//! A hidden table maps each name to the first number that is not reserved.
//!
//! # Invariants
//!
//! 1. A number is handed out only after a synced commit has reserved it.
//! 2. A sequence's range only ever moves up.
//! 3. In a replicated group, a block is used only during the leadership that reserved it. Another
//!    leader may have given out greater numbers since.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use pentimento_base::error::{self, Quoted};
use pentimento_base::{Direction, Durability, ErrorKind, Result, Span, events};
use pentimento_isolation::{Isolation, LockMode};
use pentimento_storage::{Intent, ListChange};

use super::Database;
use crate::catalog::SEQUENCES_NAME;
use crate::engine::check_name;
use crate::memory::Table;
use crate::options::{Retrying, TxOptions};
use crate::slots::LeadershipId;
use crate::value::Value;

/// How many numbers one sync reserves, and so the most that a restart skips.
const BLOCK: u64 = 1024;
const FIRST: u64 = 1;

/// The sequences that have been opened, by name.
pub(super) type Sequences = Mutex<HashMap<Box<str>, Arc<Sequence>>>;

/// What all handles to one sequence share.
pub struct Sequence {
    name: Box<str>,
    reserved: Mutex<Reserved>,
}

#[derive(Default)]
struct Reserved {
    numbers: Range<u64>,
    leadership: Option<LeadershipId>,
}

impl Sequence {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    fn with_reserved<T>(
        &self,
        leadership: Option<LeadershipId>,
        work: impl FnOnce(&mut Range<u64>) -> T,
    ) -> T {
        let mut reserved = self.reserved.lock().unwrap_or_else(PoisonError::into_inner);
        if reserved.leadership != leadership {
            *reserved = Reserved { numbers: 0..0, leadership };
        }
        work(&mut reserved.numbers)
    }
}

fn decode(name: &[u8], value: &[u8]) -> Result<u64> {
    let damaged =
        || error::new(ErrorKind::Corruption, format!("sequence {} is damaged", Quoted(name)));
    value.try_into().map(u64::from_le_bytes).map_err(|_| damaged())
}

impl Database {
    /// The sequence of this name. Nothing is stored until it gives a number.
    pub fn sequence(&self, name: &str) -> Result<Arc<Sequence>> {
        self.engine.check_usable()?;
        check_name("sequence", name)?;
        let new = || Arc::new(Sequence { name: name.into(), reserved: Mutex::default() });
        let mut sequences = self.sequences.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(Arc::clone(sequences.entry(name.into()).or_insert_with(new)))
    }

    /// A number above all that the sequence has given before.
    pub fn next_in(&self, sequence: &Sequence) -> Result<u64> {
        self.engine.check_usable()?;
        loop {
            let leadership = self.current_leadership();
            if let Some(number) = sequence.with_reserved(leadership, Iterator::next) {
                return Ok(number);
            }
            let block = self.reserve(sequence, |first| {
                // Another thread may have reserved a block while this one waited its turn.
                let is_needed = sequence.with_reserved(leadership, |reserved| reserved.is_empty());
                if is_needed { first.checked_add(BLOCK) } else { Some(first) }
            })?;
            sequence.with_reserved(leadership, |reserved| match reserved.end.cmp(&block.start) {
                std::cmp::Ordering::Equal => reserved.end = block.end,
                std::cmp::Ordering::Less if !block.is_empty() => *reserved = block,
                _ => {}
            });
        }
    }

    /// As [`next_in`](Self::next_in), if that needs no new block.
    pub fn try_next_in(&self, sequence: &Sequence) -> Option<u64> {
        self.engine.check_usable().ok()?;
        sequence.with_reserved(self.current_leadership(), Iterator::next)
    }

    fn current_leadership(&self) -> Option<LeadershipId> {
        self.engine.leadership()?.id()
    }

    /// Makes sure that the sequence gives no number below `first` from now on.
    pub fn advance_sequence(&self, sequence: &Sequence, first: u64) -> Result<()> {
        self.reserve(sequence, |stored| Some(stored.max(first)))?;
        sequence.with_reserved(self.current_leadership(), |it| {
            *it = it.start.max(first)..it.end.max(first)
        });
        Ok(())
    }

    /// Each stored sequence's name, and a number above all that it has given.
    pub fn stored_sequences(&self) -> Result<Vec<(String, u64)>> {
        let (tx, mut all) = (self.begin(&TxOptions::new().read_only(), Retrying::No)?, Vec::new());
        let Some(table) = self.engine.catalog.sequences() else { return Ok(all) };
        let mut scan = tx.scan(table, Span::default(), None);
        while let Some(row) = scan.next_row(Direction::Forward)? {
            all.push((String::from_utf8_lossy(row.key).into_owned(), decode(row.key, row.value)?));
        }
        Ok(all)
    }

    /// Reserves the numbers from the first that is free, up to the `end` for that one. It waits only
    /// for other reservations, as nothing else locks that table.
    fn reserve(
        &self,
        sequence: &Sequence,
        end: impl FnOnce(u64) -> Option<u64>,
    ) -> Result<Range<u64>> {
        self.check_writable("advance sequence", &sequence.name)?;
        let (table, name) = (self.table_of_sequences()?, sequence.name.as_bytes());
        let options =
            TxOptions::new().isolation(Isolation::ReadCommitted).lock_timeout(Duration::MAX);
        let tx = self.begin(&options.durability(Durability::Sync), Retrying::No)?;
        let mut stored = Value::default();
        let is_stored = tx.get_locked(table, name, LockMode::Exclusive, &mut stored)?;
        let first = if is_stored { decode(name, &stored)? } else { FIRST };
        let used_up = || format!("sequence {} has no numbers left", Quoted(name));
        let end = end(first).ok_or_else(|| error::new(ErrorKind::TooLarge, used_up()))?;
        if end > first {
            tx.put(table, name, &end.to_le_bytes())?;
        }
        tx.commit_internal().map(|()| first..end)
    }

    fn table_of_sequences(&self) -> Result<&Arc<Table>> {
        let catalog = &self.engine.catalog;
        let create = || {
            let lock = self.lock_catalog(Intent::Add)?;
            catalog.sequences().map(Ok).unwrap_or_else(|| {
                let table = catalog.new_table(SEQUENCES_NAME, Arc::default());
                self.log_internal(table.id, ListChange::CreateSequences)?;
                Ok(catalog.add_sequences(table, lock))
            })
        };
        catalog.sequences().map_or_else(|| events::flushing(create), Ok)
    }
}
