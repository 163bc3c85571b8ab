//! The process's resident memory against the budget, and large transactions.

use std::path::Path;
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use peers_harness::growth::{Scenario, Target};
use peers_harness::process::{
    finish_background_work, peak_resident_bytes, reset_peak, resident_bytes, wait_until_idle,
};
use pentimento::{Db, Table, repair};

use super::{
    MIB, Measure, buffered, in_batches, key, load, micros_each, open, scatter, with_table,
};

const BUDGET: (u64, &str) = (24, "MiB budget");
const SMALL_BUDGET_MIB: u64 = 32;
/// What a written row counts for, besides its key and value.
const COUNTED_BYTES_PER_ROW: u64 = 160;
const TRANSACTION: (u64, &str) = (20, "MiB");

pub const ALL: &[Scenario] = &[
    within_budget("peak memory, rows that grow", BUDGET, |budget_mib, dir| {
        let (db, table) = open(dir, budget_mib)?;
        (1..=8).try_for_each(|step| load(&db, &table, budget_mib * 800, step * 150))?;
        share_of_promise(budget_mib)
    }),
    within_budget("peak memory, rows that grow and leave a few behind", BUDGET, stragglers),
    within_budget("peak memory, 16-byte rows", BUDGET, |budget_mib, dir| {
        let (db, table) = open(dir, budget_mib)?;
        load(&db, &table, budget_mib * 20_000, 8)?;
        share_of_promise(budget_mib)
    }),
    within_budget("peak memory, values of up to 200 KiB", BUDGET, |budget_mib, dir| {
        let (_db, table) = open(dir, budget_mib)?;
        let (mut random, value) = (fastrand::Rng::with_seed(1), vec![7; 200 << 10]);
        for _ in 0..budget_mib * 40 {
            table.put(key(random.u64(..budget_mib * 20)), &value[..random.usize(..value.len())])?;
        }
        share_of_promise(budget_mib)
    }),
    within_budget("peak memory, a pool that writes, reads and scans", (30, "threads"), pool),
    within_budget("peak memory, verify, salvage and recovery", (40, "MiB of rows"), repairs),
    within_budget("peak memory, building an index", (40, "MiB of rows"), index_build),
    Scenario {
        name: "memory kept after `drop_table`",
        size: (40, "MiB of rows"),
        unit: "MiB",
        target: Target::AtMost(32.0),
        measure: kept_after_dropping,
    },
    near_its_size("peak memory, one transaction of 4 KiB rows", |mib, dir| large(mib, dir, 4088)),
    near_its_size("peak memory, one transaction of 200-byte rows", |mib, dir| large(mib, dir, 192)),
    Scenario {
        name: "the slowest commit after a large transaction",
        size: TRANSACTION,
        unit: "ms",
        target: Target::AtMost(250.0),
        measure: slowest_commit_after,
    },
];

const fn within_budget(
    name: &'static str,
    size: (u64, &'static str),
    measure: Measure,
) -> Scenario {
    Scenario { name, size, unit: "% of the promise", target: Target::AtMost(100.0), measure }
}

const fn near_its_size(name: &'static str, measure: Measure) -> Scenario {
    Scenario { name, size: TRANSACTION, unit: "times", target: Target::AtMost(2.5), measure }
}

/// The peak so far, as a percentage of the 1.25 times the budget plus 48 MiB that is promised.
fn share_of_promise(budget_mib: u64) -> Result<f64> {
    Ok(100.0 * peak_resident_bytes()? as f64 / (budget_mib * MIB * 5 / 4 + 48 * MIB) as f64)
}

/// Each round fills memory with values of a new size. A few rows keep each old size and are read
/// often, so that they stay in memory, scattered over its pages.
fn stragglers(budget_mib: u64, dir: &Path) -> Result<f64> {
    let (db, table) = open(dir, budget_mib)?;
    let rows = budget_mib * 1200;
    for round in 0..6 {
        let value = vec![7; 300 + 100 * round as usize];
        in_batches(&db, 0..rows, |tx, number| match scatter(number, rows) {
            row if row % 32 < round => tx.get(&table, key(row)).map(drop),
            row => tx.put(&table, key(row), &value),
        })?;
    }
    share_of_promise(budget_mib)
}

fn pool(threads: u64, dir: &Path) -> Result<f64> {
    const ROWS: u64 = 100_000;
    let (db, table) = open(dir, SMALL_BUDGET_MIB)?;
    load(&db, &table, ROWS, 500)?;
    let work = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..100 {
            table.put(key(random.u64(..ROWS)), &[7; 2000][..random.usize(..2000)])?;
            ensure!(table.get(key(random.u64(..ROWS)))?.is_some(), "a row is missing");
            let scan = table.range(key(random.u64(..ROWS / 2))..);
            ensure!(scan.take(50).flatten().count() == 50, "a scan missed rows");
        }
        Ok(())
    };
    let all_done = &Barrier::new(threads as usize);
    thread::scope(|scope| {
        let spawn = |seed| scope.spawn(move || (work(seed), all_done.wait()).0);
        let threads: Vec<_> = (0..threads).map(spawn).collect();
        threads.into_iter().try_for_each(|it| it.join().map_err(|_| anyhow!("a panic"))?)
    })?;
    share_of_promise(SMALL_BUDGET_MIB)
}

/// A copy of an open database's directory is what a crash would leave.
fn repairs(mib: u64, dir: &Path) -> Result<f64> {
    let [live, crashed, rescued] = ["live", "crashed", "rescued"].map(|name| dir.join(name));
    let ((db, table), rows) = (open(&live, SMALL_BUDGET_MIB)?, mib * MIB / 128);
    load(&db, &table, rows, 120)?;
    wait_until_idle(Duration::from_millis(500));
    load(&db, &table, rows / 100, 120)?;
    wait_until_idle(Duration::from_millis(200));
    // A checkpoint that waits for the disk looks idle, and would remove files under the copy.
    finish_background_work()?;
    std::fs::create_dir(&crashed)?;
    for entry in std::fs::read_dir(&live)? {
        let entry = entry?;
        std::fs::copy(entry.path(), crashed.join(entry.file_name()))?;
    }
    db.close()?;
    reset_peak()?;
    ensure!(repair::verify(&crashed)?.damage().is_empty(), "the copy is damaged");
    ensure!(repair::salvage(&crashed, &rescued)?.losses().is_empty(), "salvage reported a loss");
    for dir in [crashed, rescued] {
        let (_db, table) = open(&dir, SMALL_BUDGET_MIB)?;
        ensure!(table.iter().try_count()? == rows, "rows were lost");
    }
    share_of_promise(SMALL_BUDGET_MIB)
}

/// The index's keys are in no order, and as long as the values, so it is as large as its table.
fn index_build(mib: u64, dir: &Path) -> Result<f64> {
    let ((db, table), rows) = (open(dir, SMALL_BUDGET_MIB)?, mib * MIB / 128);
    load(&db, &table, rows, 120)?;
    let index = table.index("by_value", <[u8]>::to_vec)?;
    ensure!(index.range(..).try_count()? == rows, "the index misses rows");
    share_of_promise(SMALL_BUDGET_MIB)
}

fn kept_after_dropping(mib: u64, dir: &Path) -> Result<f64> {
    let ((db, table), before) = (open(dir, 1024)?, resident_bytes()?);
    load(&db, &table, mib * MIB / 256, 248)?;
    db.drop_table(table.name())?;
    wait_until_idle(Duration::from_secs(2));
    Ok(resident_bytes()?.saturating_sub(before) as f64 / MIB as f64)
}

fn write_at_once(db: &Db, table: &Table, mib: u64, value_bytes: usize) -> Result<()> {
    let (tx, value) = (db.begin()?, vec![7; value_bytes]);
    let rows = mib * MIB / (8 + value_bytes as u64);
    (0..rows).try_for_each(|row| tx.put(table, key(row), &value))?;
    Ok(tx.commit()?)
}

/// The growth of the process, over the transaction's size as `max_transaction_bytes` counts it.
fn large(mib: u64, dir: &Path, value_bytes: usize) -> Result<f64> {
    let ((db, table), before) = (with_table(buffered().open(dir)?)?, resident_bytes()?);
    write_at_once(&db, &table, mib, value_bytes)?;
    db.close()?;
    let counted_bytes = mib * MIB + mib * MIB / (8 + value_bytes as u64) * COUNTED_BYTES_PER_ROW;
    Ok((peak_resident_bytes()? - before) as f64 / counted_bytes as f64)
}

fn slowest_commit_after(mib: u64, dir: &Path) -> Result<f64> {
    let (db, table) = open(dir, SMALL_BUDGET_MIB)?;
    write_at_once(&db, &table, mib, 1000)?;
    let commit = |row| micros_each(0..1, |_| Ok(table.put(key(row), [7; 100])?));
    (0..20_000).try_fold(0.0, |slowest: f64, row| Ok(slowest.max(commit(row)? / 1e3)))
}
