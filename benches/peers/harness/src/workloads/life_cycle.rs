//! The life cycle: one thread takes a database on disk through loads, reads, a restart and deletes.
//!
//! The sizes below are for five million rows, and scale with their number.

use std::ops::{ControlFlow, Range};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use fastrand::Rng;

use super::queue::first_index;
use crate::data::rows::{AFTER_ALL_KEYS, Rows, index_of};
use crate::engine::{Abort, Engine, Reader, TableId, TxResult, Writer};
use crate::protocol::{Phase, Setup};

const TABLE: TableId = 0;
const FULL_ROWS: u64 = 5_000_000;
const SCAN_ROWS: u64 = 10;

pub(crate) struct LifeCycle<E> {
    /// `None` between the phases that close and open it.
    engine: Option<E>,
    setup: Setup,
    dir: PathBuf,
    rows: Rows,
    /// The rows that have been written and not deleted by their indexes.
    live: Range<u64>,
}

impl<E: Engine> LifeCycle<E> {
    pub(crate) fn open(setup: &Setup, dir: &Path, rows: Rows) -> Result<Self> {
        Ok(Self {
            engine: Some(E::open(setup, dir)?),
            setup: *setup,
            dir: dir.into(),
            rows,
            live: 0..0,
        })
    }

    pub(crate) fn run(&mut self, phase: Phase) -> Result<()> {
        let keys = self.rows.keys;
        let scaled = |count: u64| (count * keys).div_ceil(FULL_ROWS);
        match phase {
            Phase::Load => self.add(1, keys)?,
            Phase::SyncedPuts => self.add(scaled(1_000), 1)?,
            Phase::Batches => self.add(scaled(100), 1_000)?,
            Phase::UnsyncedPuts => {
                self.set_synced(false)?;
                self.add(scaled(50_000), 1)?;
                self.set_synced(true)?;
            }
            Phase::Reads => self.read(scaled(1_000_000))?,
            Phase::ShortScans => self.scan(scaled(500_000))?,
            Phase::Close => self.engine = None,
            Phase::OpenAndRead => {
                self.engine = Some(E::open(&self.setup, &self.dir)?);
                self.read(scaled(500_000))?;
            }
            Phase::DeleteHalf => self.delete_half()?,
            Phase::ScanAndDelete => self.delete_every_other()?,
            Phase::Pops => self.pop(scaled(5_000))?,
            Phase::SortedLoad => self.add_sorted(scaled(1_000_000))?,
        }
        Ok(())
    }

    fn engine(&self) -> Result<&E> {
        self.engine.as_ref().context("the database is closed")
    }

    fn set_synced(&mut self, is_synced: bool) -> Result<()> {
        self.engine.as_mut().context("the database is closed")?.set_synced(is_synced)
    }

    fn write(&self, body: impl FnMut(&mut E::Writer<'_>) -> TxResult<()>) -> Result<()> {
        self.engine()?.write(body).map_err(Abort::into_error)
    }

    fn add(&mut self, transactions: u64, rows_in_each: u64) -> Result<()> {
        let (rows, mut values) = (self.rows, self.rows.values());
        for _ in 0..transactions {
            let new = self.live.end..self.live.end + rows_in_each;
            self.write(|tx| {
                new.clone().try_for_each(|index| {
                    tx.put(TABLE, rows.key(index).as_ref(), values.build(index, 0))
                })
            })?;
            self.live.end = new.end;
        }
        Ok(())
    }

    /// Adds rows in ascending order, after all the others.
    fn add_sorted(&self, count: u64) -> Result<()> {
        let (mut key, mut values) = ([0xff; 24], self.rows.values());
        self.write(|tx| {
            (0..count).try_for_each(|index| {
                key[16..].copy_from_slice(&index.to_be_bytes());
                tx.put(TABLE, &key, values.build(index, 0))
            })
        })
    }

    fn read(&self, count: u64) -> Result<()> {
        let (rows, mut random) = (self.rows, Rng::with_seed(count));
        let read = self.engine()?.read(|tx| {
            (0..count).try_for_each(|_| {
                let index = random.u64(self.live.clone());
                match tx.get(TABLE, rows.key(index).as_ref(), |value| rows.counter(index, value))? {
                    Some(Some(0)) => Ok(()),
                    _ => Err(anyhow!("row {index} is missing or wrong").into()),
                }
            })
        });
        read.map_err(Abort::into_error)
    }

    fn scan(&self, count: u64) -> Result<()> {
        let (rows, mut random, mut right) = (self.rows, Rng::with_seed(!count), 0);
        let scanned = self.engine()?.read(|tx| {
            (0..count).try_for_each(|_| {
                let (from, mut left) = (rows.key(random.u64(self.live.clone())), SCAN_ROWS);
                tx.scan(TABLE, from.as_ref()..AFTER_ALL_KEYS, |key, value| {
                    let counter = index_of(key).and_then(|index| rows.counter(index, value));
                    (right, left) = (right + u64::from(counter == Some(0)), left - 1);
                    if left > 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
                })
            })
        });
        scanned.map_err(Abort::into_error)?;
        // A scan that starts among the last rows finds fewer.
        let expected = count * SCAN_ROWS;
        ensure!(right + 5 * SCAN_ROWS >= expected, "scans found {right} rows of {expected}");
        Ok(())
    }

    fn delete_half(&mut self) -> Result<()> {
        let (rows, half) = (self.rows, self.live.end / 2);
        self.write(|tx| {
            (0..half).try_for_each(|index| tx.delete(TABLE, rows.key(index).as_ref()))
        })?;
        self.live.start = half;
        Ok(())
    }

    fn delete_every_other(&self) -> Result<()> {
        let mut seen = 0_u64;
        self.write(|tx| {
            tx.retain(TABLE, |_| {
                seen += 1;
                seen.is_multiple_of(2)
            })
        })?;
        let expected = self.live.end - self.live.start;
        ensure!(seen == expected, "the scan found {seen} rows of {expected}");
        Ok(())
    }

    fn pop(&self, count: u64) -> Result<()> {
        self.write(|tx| {
            let mut last = None;
            (0..count).try_for_each(|_| {
                let first = first_index(tx, &self.rows)?;
                match last.replace(first) {
                    Some(popped) if popped == first => Err(anyhow!("row {first} came back").into()),
                    _ => tx.delete(TABLE, self.rows.key(first).as_ref()),
                }
            })
        })
    }
}
