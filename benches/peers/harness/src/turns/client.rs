//! What the async suite's threads and tasks have in common: their keys, values and checks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};

use crate::data::Data;
use crate::data::rows::{Key, Rows, Values, index_of};
use crate::protocol::Setup;

/// How many rows a scan reads.
pub const SCAN_ROWS: usize = 100;
const LOAD_BATCH_ROWS: usize = 5000;
const VALUE_BYTES: usize = 100;

/// The rows that a database of the suite holds.
#[derive(Clone, Copy)]
pub struct Table {
    rows: Rows,
    /// A scan that started after this key would run out of rows.
    last_scan_start: Key,
}

impl Table {
    /// The set-up's rows, which must be standard ones and enough for a scan.
    pub fn of(setup: &Setup) -> Result<Self> {
        let Data::Rows(rows) = setup.data else { bail!("the async suite needs plain rows") };
        ensure!(rows.value_bytes == VALUE_BYTES, "the async suite needs standard values");
        let mut keys: Vec<Key> = (0..rows.keys).map(|row| rows.key(row)).collect();
        keys.sort_unstable_by(|a, b| b.as_ref().cmp(a.as_ref()));
        let last_scan_start = *keys.get(SCAN_ROWS - 1).context("too few rows for a scan")?;
        Ok(Self { rows, last_scan_start })
    }

    /// Every key and its first value, in batches that suit one transaction.
    pub fn batches(self) -> impl Iterator<Item = Vec<(Key, Vec<u8>)>> {
        let (Self { rows, .. }, mut values) = (self, self.rows.values());
        (0..rows.keys).step_by(LOAD_BATCH_ROWS).map(move |first| {
            let batch = (first..rows.keys).take(LOAD_BATCH_ROWS);
            batch.map(|row| (rows.key(row), values.build(row, 0).to_vec())).collect()
        })
    }

    /// The key of a row.
    #[inline]
    pub fn key(&self, row: u64) -> Key {
        self.rows.key(row)
    }

    /// The counter in what a get of `row` found. Fails unless that is a value of this row.
    #[inline]
    pub fn counter(&self, row: u64, found: Option<impl AsRef<[u8]>>) -> Result<u32> {
        let counter = found.and_then(|value| self.rows.counter(row, value.as_ref()));
        counter.with_context(|| format!("row {row} is missing or has another's value"))
    }

    /// Fails unless a scan's step found a key and that key's value.
    #[inline]
    pub fn check_step(&self, found: Option<(impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> Result<()> {
        let (key, value) = found.context("a scan ended early")?;
        let row = index_of(key.as_ref()).context("a scan found a short key")?;
        self.counter(row, Some(value)).map(drop)
    }

    /// Adds to the counter of what a get of `row` found, and returns the new value and counter.
    /// It uses no client's buffer, because the future of a scope's body cannot borrow one mutably.
    #[inline]
    pub fn add(
        &self,
        row: u64,
        found: Option<impl AsRef<[u8]>>,
        amount: i32,
    ) -> Result<([u8; VALUE_BYTES], u32)> {
        let counter = self.counter(row, found.as_ref())?.wrapping_add_signed(amount);
        let mut value = [0; VALUE_BYTES];
        found.inspect(|found| value.copy_from_slice(found.as_ref()));
        value[4..8].copy_from_slice(&counter.to_le_bytes());
        Ok((value, counter))
    }
}

/// One thread's or task's state during a turn.
pub struct Client {
    pub table: Table,
    /// The row and the counter that it wrote last, which are read back after the turn.
    pub last_write: Option<(u64, u32)>,
    pub(super) transactions: u64,
    turn: u32,
    random: fastrand::Rng,
    values: Box<Values>,
    stop: Arc<AtomicBool>,
}

impl Client {
    pub(super) fn new(table: Table, turn: u32, caller: usize, stop: &Arc<AtomicBool>) -> Self {
        let random = fastrand::Rng::with_seed(u64::from(turn) << 32 | caller as u64);
        let (values, stop) = (Box::new(table.rows.values()), Arc::clone(stop));
        Self { table, last_write: None, transactions: 0, turn, random, values, stop }
    }

    /// Whether to run another transaction, which this counts. The first always runs, so that no
    /// rate is zero.
    #[inline]
    pub fn goes_on(&mut self) -> bool {
        let goes_on = !self.stop.load(Ordering::Relaxed) || self.transactions == 0;
        self.transactions += u64::from(goes_on);
        goes_on
    }

    /// A uniformly random row.
    #[inline]
    pub fn row(&mut self) -> u64 {
        self.random.u64(..self.table.rows.keys)
    }

    /// Two different rows.
    #[inline]
    pub fn two_rows(&mut self) -> (u64, u64) {
        let (first, keys) = (self.row(), self.table.rows.keys);
        (first, (first + self.random.u64(1..keys)) % keys)
    }

    /// A random key from which a scan finds all its rows.
    #[inline]
    pub fn scan_start(&mut self) -> Key {
        loop {
            let row = self.row();
            let key = self.table.key(row);
            if key.as_ref() <= self.table.last_scan_start.as_ref() {
                return key;
            }
        }
    }

    /// A random key and a new value for it. The value's counter is the turn's number, so it can be
    /// read back even if another client has since written the row.
    #[inline]
    pub fn update(&mut self) -> (Key, &[u8]) {
        let row = self.row();
        self.last_write = Some((row, self.turn));
        (self.table.key(row), self.values.build(row, self.turn))
    }
}
