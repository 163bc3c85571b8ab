//! The steps that use the verbs on a whole table or on its ends, a sequence, and the indexes.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use pentimento::{Bytes, Index, LockMode, Result, Table};

use crate::client::{Client, decode, encode, observation};
use crate::common::{Medium, Mode};
use crate::history::{COLOURS, Key, Promise, Saw, Test, Tick};

fn last_element(value: &[u8]) -> u32 {
    *decode(value).last().unwrap()
}

/// No two elements are equal, so this refuses nothing. `data_layer` races duplicates.
fn by_element(table: &Table) -> Index<u32> {
    table.unique_index("by_element", last_element).unwrap()
}

/// Returns the index by colour.
pub fn declare_indexes(table: &Table) -> Index<u32> {
    by_element(table);
    table.index("by_colour", |value: &[u8]| last_element(value) % COLOURS).unwrap()
}

pub fn check_and_drop_indexes(table: &Table) {
    for (index, divisor) in [(declare_indexes(table), COLOURS), (by_element(table), u32::MAX)] {
        let mut rows = Vec::from_iter(table.iter().map(Result::unwrap));
        rows.sort_by_key(|(_, value)| last_element(value) % divisor);
        assert_eq!(Vec::from_iter(index.range(..).map(Result::unwrap)), rows);
        assert!(table.drop_index(index.name()).unwrap());
    }
}

impl Client<'_> {
    pub fn random_table_verb(&mut self, key: Key) -> Result<()> {
        let (table, back) = (&self.round.store.table, self.rng.bool());
        match self.rng.u8(..if self.read_only { 6 } else { 16 }) {
            0..2 => {
                let (present, window) = self.round.timed(|| self.tx.contains_key(table, [key]))?;
                let saw = Saw::Test(Test::Present, present);
                self.record(key, saw.clone(), self.promise(&saw), window);
            }
            2..4 => {
                let end = || if back { self.tx.last(table) } else { self.tx.first(table) };
                let (row, window) = self.round.timed(end)?;
                self.saw_end(row, back, window, false);
            }
            4 => {
                let (is_empty, window) = self.round.timed(|| self.tx.is_empty(table))?;
                is_empty.then(|| self.saw_end(None, back, window, false));
            }
            5 => self.count()?,
            6..9 => self.update(key)?,
            9..12 => {
                let pop = || if back { self.tx.pop_last(table) } else { self.tx.pop_first(table) };
                let popped = self.round.timed(pop);
                let (row, window) = popped.inspect_err(|_| self.deleted(0..self.round.keys))?;
                self.saw_end(row.clone(), back, window, true);
                row.inspect(|(key, _)| self.wrote(key[0], None));
            }
            12 => self.delete_range(key..self.round.keys.min(key + 3))?,
            13 if back => {
                self.tx.clear(table)?;
                self.deleted(0..self.round.keys);
            }
            13 => {
                self.tx.rename_table(table.name(), "away")?;
                self.tx.rename_table("away", table.name())?;
            }
            _ => {
                let earlier = self.round.last_number.load(SeqCst);
                let number = self.round.store.db.sequence("numbers")?.next()?;
                assert!(number > earlier, "the sequence gave {number} after {earlier}");
                self.round.last_number.fetch_max(number, SeqCst);
            }
        }
        Ok(())
    }

    /// A call that fails ends the transaction, but a dirty read may have seen it delete any of these.
    fn deleted(&mut self, keys: Range<Key>) {
        keys.for_each(|key| self.wrote(key, None));
    }

    /// Records that `row` was at one end of the table, and so that no key beyond it had one.
    fn saw_end(
        &mut self,
        row: Option<(Bytes, Bytes)>,
        back: bool,
        window: Range<Tick>,
        is_locked: bool,
    ) {
        let (found, value) = row.map(|(key, value)| (key[0], value)).unzip();
        let is_passed =
            |key: &Key| found.is_none_or(|found| if back { *key > found } else { *key < found });
        for key in (0..self.round.keys).filter(is_passed) {
            self.record(key, Saw::ABSENT, self.promise(&Saw::ABSENT), window.clone());
        }
        let saw = observation(&value);
        let promise = if is_locked { Promise::Locked } else { self.promise(&saw) };
        found.inspect(|&key| self.record(key, saw, promise, window));
    }

    /// A count names its rows only if it found none, or all.
    fn count(&mut self) -> Result<()> {
        let (rows, window) = self.round.timed(|| self.tx.len(&self.round.store.table))?;
        assert!(rows <= self.round.keys.into());
        // A lock may leave an empty record at a key or just after it. Data files may repeat keys.
        let (store, keys) = (self.round.store, u64::from(self.round.keys));
        assert!(store.table.approximate_len() <= 2 * keys + 2 || store.medium != Medium::Memory);
        self.views += 1;
        let saw = Saw::Test(Test::Present, rows > 0);
        let promise = if self.mode == Mode::ReadCommitted {
            Promise::View(self.views)
        } else {
            self.promise(&saw)
        };
        if rows == 0 || rows == self.round.keys.into() {
            (0..self.round.keys)
                .for_each(|key| self.record(key, saw.clone(), promise, window.clone()));
        }
        Ok(())
    }

    fn update(&mut self, key: Key) -> Result<()> {
        let (element, mut read) = (self.extended(Vec::new()), None);
        let append = |old: Option<Bytes>| {
            let list = [decode(old.as_deref().unwrap_or_default()), element.clone()].concat();
            Some(encode(&read.insert((old, list)).1).into())
        };
        let updated = self.round.timed(|| self.tx.update(&self.round.store.table, [key], append));
        if let Some((old, list)) = read {
            updated.iter().for_each(|(_, window)| {
                self.record(key, observation(&old), Promise::Locked, window.clone())
            });
            self.wrote(key, Some(list));
        }
        updated.map(drop)
    }

    /// The range is locked and read first, since the verb itself says only how many rows it found.
    fn delete_range(&mut self, keys: Range<Key>) -> Result<()> {
        let (table, bounds, mut present) =
            (&self.round.store.table, [keys.start]..[keys.end], Vec::new());
        self.tx.lock_range(table, &bounds, LockMode::Exclusive)?;
        for key in keys {
            let list = self.locking_get(key, |tx, table, key| tx.get_for_update(table, key))?;
            present.extend((!list.is_empty()).then_some(key));
        }
        let deleted = self.tx.delete_range(table, bounds);
        present.iter().for_each(|&key| self.wrote(key, None));
        deleted.map(|rows| assert_eq!(rows, present.len() as u64))
    }
}
