//! The growth suite's scenarios, and what they share. Each checks what it reads.

mod changes;
mod disk;
mod memory;
mod scans;
mod transactions;

use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use peers_harness::growth::{MICROSECONDS, Scenario, Target};
use peers_harness::protocol::reply;
use pentimento::{Db, DbBuilder, Durability, Table, Transaction, TxOptions};

const MIB: u64 = 1 << 20;
const BATCH_ROWS: u64 = 1000;

type Measure = fn(u64, &Path) -> Result<f64>;

pub fn scenarios() -> Vec<Scenario> {
    [scans::ALL, transactions::ALL, memory::ALL, disk::ALL, changes::ALL].concat()
}

/// Runs one scenario, and answers the driver.
pub fn serve(name: &str, size: u64, dir: &Path) -> Result<()> {
    let scenario = scenarios().into_iter().find(|it| it.name == name).context("no such row")?;
    reply(Ok((scenario.measure)(size, dir)?))
}

/// A scenario whose figure is the time for one operation.
const fn timed(name: &'static str, size: (u64, &'static str), measure: Measure) -> Scenario {
    Scenario { name, size, unit: MICROSECONDS, target: Target::Flat, measure }
}

/// The mean microseconds that `work` takes for each number.
fn micros_each(numbers: Range<u64>, work: impl FnMut(u64) -> Result<()>) -> Result<f64> {
    let (started, count) = (Instant::now(), numbers.end - numbers.start);
    numbers.into_iter().try_for_each(work)?;
    Ok(started.elapsed().as_secs_f64() * 1e6 / count as f64)
}

fn key(row: u64) -> [u8; 8] {
    row.to_be_bytes()
}

/// Maps the numbers below `count` to one another, in no order.
fn scatter(number: u64, count: u64) -> u64 {
    const PRIME: u64 = 2_147_483_647;
    number * PRIME % count
}

fn buffered() -> DbBuilder {
    Db::builder().durability(Durability::Buffered)
}

fn open(dir: &Path, budget_mib: u64) -> Result<(Db, Table)> {
    with_table(buffered().memory_budget((budget_mib * MIB) as usize).open(dir)?)
}

fn with_table(db: Db) -> Result<(Db, Table)> {
    let table = db.table("rows")?;
    Ok((db, table))
}

fn snapshot(db: &Db) -> Result<Transaction> {
    Ok(db.begin_with(TxOptions::new().read_only())?)
}

fn in_batches(
    db: &Db,
    rows: Range<u64>,
    mut write: impl FnMut(&Transaction, u64) -> pentimento::Result<()>,
) -> Result<()> {
    for first in rows.clone().step_by(BATCH_ROWS as usize) {
        let tx = db.begin()?;
        (first..rows.end.min(first + BATCH_ROWS)).try_for_each(|row| write(&tx, row))?;
        tx.commit()?;
    }
    Ok(())
}

/// Writes the rows below `rows` in no order, with values that do not compress.
fn load(db: &Db, table: &Table, rows: u64, value_bytes: usize) -> Result<()> {
    let (mut random, mut value) = (fastrand::Rng::with_seed(rows), vec![0; value_bytes]);
    in_batches(db, 0..rows, |tx, number| {
        random.fill(&mut value);
        tx.put(table, key(scatter(number, rows)), &value)
    })
}

fn delete(db: &Db, table: &Table, rows: Range<u64>) -> Result<()> {
    in_batches(db, rows, |tx, row| tx.delete(table, key(row)).map(drop))
}
