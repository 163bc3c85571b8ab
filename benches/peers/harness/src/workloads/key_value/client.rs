//! One thread's transactions, and its record of what it committed.
//!
//! A transaction's keys are chosen before it begins, so a retry repeats the same one.

use std::ops::ControlFlow;

use anyhow::anyhow;
use fastrand::Rng;

use crate::data::rows::{AFTER_ALL_KEYS, Rows, Values, index_of};
use crate::engine::{Abort, Engine, Reader, TableId, TxResult, Writer};
use crate::workloads::timing::retry;

pub(super) const TABLE: TableId = 0;
pub(super) const SCAN_ROWS: usize = 100;

/// The accounts of `transfer`, which are also the hottest Zipf keys.
pub(super) const WATCHED_RANKS: usize = 1_000;

const YCSB_OPERATIONS: usize = 10;
const REMEMBERED_UPDATES: usize = 64;

/// What the threads of a slice have in common.
#[derive(Clone, Copy)]
pub(super) struct Plan<'a> {
    pub rows: Rows,
    pub seed: u32,
    pub threads: u64,
    pub first_new_index: u64,
    pub zipf_ranks: &'a [u32],
}

pub(super) struct Client<'a> {
    plan: Plan<'a>,
    thread: u64,
    rng: Rng,
    values: Values,
    next_zipf: usize,
    inserts: u64,
    updates: usize,
    latest_updates: [u64; REMEMBERED_UPDATES],
    committed_changes: [u32; WATCHED_RANKS],
}

impl<'a> Client<'a> {
    pub(super) fn new(plan: Plan<'a>, thread: usize) -> Self {
        let thread = thread as u64;
        let mut rng = Rng::with_seed(u64::from(plan.seed) << 32 | thread).fork();
        Self {
            plan,
            thread,
            next_zipf: rng.usize(..plan.zipf_ranks.len().max(1)),
            rng,
            values: plan.rows.values(),
            inserts: 0,
            updates: 0,
            latest_updates: [0; REMEMBERED_UPDATES],
            committed_changes: [0; WATCHED_RANKS],
        }
    }

    /// The counter that this slice's blind writes store.
    pub(super) fn stamp(&self) -> u32 {
        self.plan.seed << 16
    }

    /// The rows updated last, and up to `count` of those inserted, the last one included.
    pub(super) fn written_sample(&self, count: u64) -> impl Iterator<Item = u64> {
        let inserted = (0..self.inserts).rev().step_by((self.inserts / count) as usize + 1);
        let updated = self.latest_updates.into_iter().take(self.updates);
        updated.chain(inserted.map(|nth| self.new_index(nth)))
    }

    /// What this thread's commits added to the counter of a watched row.
    pub(super) fn committed_change(&self, rank: usize) -> u32 {
        self.committed_changes[rank]
    }

    /// Greater than every index that this thread inserted.
    pub(super) fn next_new_index(&self) -> u64 {
        self.plan.first_new_index + self.inserts * self.plan.threads
    }

    #[inline]
    fn new_index(&self, nth: u64) -> u64 {
        self.plan.first_new_index + nth * self.plan.threads + self.thread
    }

    #[inline]
    fn uniform_index(&mut self) -> u64 {
        self.rng.u64(..self.plan.rows.keys)
    }

    #[inline]
    fn zipf_rank(&mut self) -> u32 {
        self.next_zipf += 1;
        if self.next_zipf >= self.plan.zipf_ranks.len() {
            self.next_zipf = 0;
        }
        self.plan.zipf_ranks[self.next_zipf]
    }

    #[inline]
    fn record_change(&mut self, rank: u32, change: u32) {
        if let Some(total) = self.committed_changes.get_mut(rank as usize) {
            *total = total.wrapping_add(change);
        }
    }

    pub(super) fn read<const GETS: usize>(&mut self, engine: &impl Engine) -> TxResult<()> {
        let indexes: [u64; GETS] = std::array::from_fn(|_| self.uniform_index());
        read_only(engine, &self.plan.rows, &indexes)
    }

    pub(super) fn read_zipf(&mut self, engine: &impl Engine) -> TxResult<()> {
        let rank = self.zipf_rank();
        read_only(engine, &self.plan.rows, &[index_of_rank(&self.plan.rows, rank)])
    }

    pub(super) fn scan(
        &mut self,
        engine: &impl Engine,
        least_rows: usize,
        last_full_scan: &[u8],
    ) -> TxResult<()> {
        let (rows, start) = (self.plan.rows, self.uniform_index());
        let count = self.rng.usize(least_rows..=SCAN_ROWS);
        retry(|| engine.read(|tx| scan_from(tx, &rows, start, count, last_full_scan)))
    }

    pub(super) fn scan_and_put(
        &mut self,
        engine: &impl Engine,
        last_full_scan: &[u8],
    ) -> TxResult<()> {
        let (rows, start, index) = (self.plan.rows, self.uniform_index(), self.next_update());
        let (key, value) = (rows.key(index), self.values.build(index, self.stamp()));
        retry(|| {
            engine.write(|tx| {
                scan_from(tx, &rows, start, SCAN_ROWS, last_full_scan)?;
                tx.put(TABLE, key.as_ref(), value)
            })
        })
    }

    #[inline]
    fn next_update(&mut self) -> u64 {
        let index = self.uniform_index();
        self.latest_updates[self.updates % REMEMBERED_UPDATES] = index;
        self.updates += 1;
        index
    }

    pub(super) fn update(&mut self, engine: &impl Engine) -> TxResult<()> {
        let index = self.next_update();
        self.put(engine, index)
    }

    pub(super) fn insert_batch(&mut self, engine: &impl Engine, count: u64) -> TxResult<()> {
        let (rows, first) = (self.plan.rows, self.inserts);
        self.inserts += count;
        retry(|| {
            engine.write(|tx| {
                (first..first + count).try_for_each(|nth| {
                    let (index, stamp) = (self.new_index(nth), self.stamp());
                    tx.put(TABLE, rows.key(index).as_ref(), self.values.build(index, stamp))
                })
            })
        })
    }

    /// Adds one to the hottest row, which it reads with a plain get.
    pub(super) fn count(&mut self, engine: &impl Engine) -> TxResult<()> {
        let (rows, index) = (self.plan.rows, index_of_rank(&self.plan.rows, 0));
        retry(|| {
            engine.write(|tx| {
                let counter = read_counter(tx, &rows, index)?.wrapping_add(1);
                tx.put(TABLE, rows.key(index).as_ref(), self.values.build(index, counter))
            })
        })?;
        self.record_change(0, 1);
        Ok(())
    }

    pub(super) fn insert(&mut self, engine: &impl Engine) -> TxResult<()> {
        let index = self.new_index(self.inserts);
        self.inserts += 1;
        self.put(engine, index)
    }

    pub(super) fn insert_or_update(&mut self, engine: &impl Engine) -> TxResult<()> {
        if self.rng.bool() { self.insert(engine) } else { self.update(engine) }
    }

    fn put(&mut self, engine: &impl Engine, index: u64) -> TxResult<()> {
        let key = self.plan.rows.key(index);
        let value = self.values.build(index, self.stamp());
        retry(|| engine.write(|tx| tx.put(TABLE, key.as_ref(), value)))
    }

    pub(super) fn ycsb(&mut self, engine: &impl Engine, write_percent: u32) -> TxResult<()> {
        let rows = self.plan.rows;
        let ranks: [u32; YCSB_OPERATIONS] = std::array::from_fn(|_| self.zipf_rank());
        let writes = ranks.map(|_| self.rng.u32(..100) < write_percent);
        let indexes = ranks.map(|rank| index_of_rank(&rows, rank));
        if !writes.contains(&true) {
            return read_only(engine, &rows, &indexes);
        }
        retry(|| {
            engine.write(|tx| {
                for (&index, &write) in indexes.iter().zip(&writes) {
                    if write {
                        self.add(tx, index, 1)?;
                    } else {
                        read_counter(tx, &rows, index)?;
                    }
                }
                Ok(())
            })
        })?;
        for (rank, write) in ranks.into_iter().zip(writes) {
            self.record_change(rank, u32::from(write));
        }
        Ok(())
    }

    pub(super) fn transfer(&mut self, engine: &impl Engine, accounts: u32) -> TxResult<()> {
        let payer = self.rng.u32(..accounts);
        let other = self.rng.u32(..accounts - 1);
        let payee = other + u32::from(other >= payer);
        let amount = self.rng.u32(1..=100);
        let [from, to] = [payer, payee].map(|rank| index_of_rank(&self.plan.rows, rank));
        retry(|| {
            engine.write(|tx| {
                self.add(tx, from, amount.wrapping_neg())?;
                self.add(tx, to, amount)
            })
        })?;
        self.record_change(payer, amount.wrapping_neg());
        self.record_change(payee, amount);
        Ok(())
    }

    /// A read-modify-write of a row's counter.
    #[inline]
    fn add(&mut self, tx: &mut impl Writer, index: u64, change: u32) -> TxResult<()> {
        let rows = self.plan.rows;
        let key = rows.key(index);
        let found = tx.get_for_update(TABLE, key.as_ref(), |value| rows.counter(index, value))?;
        let counter = expect_row(index, found)?.wrapping_add(change);
        tx.put(TABLE, key.as_ref(), self.values.build(index, counter))
    }
}

/// Scatters ranks over the rows, one to one, so that hot rows were not loaded side by side.
#[inline]
pub(super) fn index_of_rank(rows: &Rows, rank: u32) -> u64 {
    const PRIME_ABOVE_ANY_KEY_COUNT: u64 = 2_654_435_761;
    u64::from(rank) * PRIME_ABOVE_ANY_KEY_COUNT % rows.keys
}

#[inline]
pub(super) fn read_counter(tx: &mut impl Reader, rows: &Rows, index: u64) -> TxResult<u32> {
    expect_row(index, tx.get(TABLE, rows.key(index).as_ref(), |value| rows.counter(index, value))?)
}

/// Unwraps the counter that a get found. `Some(None)` is a value that belongs to another row.
#[inline]
fn expect_row(index: u64, found: Option<Option<u32>>) -> TxResult<u32> {
    #[cold]
    fn bad_row(index: u64, present: bool) -> Abort {
        anyhow!("row {index} {}", if present { "has a wrong value" } else { "is missing" }).into()
    }
    found.flatten().ok_or_else(|| bad_row(index, found.is_some()))
}

#[inline]
fn read_only(engine: &impl Engine, rows: &Rows, indexes: &[u64]) -> TxResult<()> {
    retry(|| {
        engine.read(|tx| indexes.iter().try_for_each(|&row| read_counter(tx, rows, row).map(drop)))
    })
}

/// Reads and checks `count` rows from the row `start` on, or as many as there are.
#[inline]
fn scan_from(
    tx: &mut impl Reader,
    rows: &Rows,
    start: u64,
    count: usize,
    last_full_scan: &[u8],
) -> TxResult<()> {
    let (from, mut seen, mut right) = (rows.key(start), 0, true);
    tx.scan(TABLE, from.as_ref()..AFTER_ALL_KEYS, |key, value| {
        right &= index_of(key).is_some_and(|index| {
            (seen > 0 || index == start) && rows.counter(index, value).is_some()
        });
        seen += 1;
        if seen < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    match right && (seen == count || seen > 0 && from.as_ref() > last_full_scan) {
        true => Ok(()),
        false => Err(anyhow!("the scan from row {start} is wrong").into()),
    }
}
