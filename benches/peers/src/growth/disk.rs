//! The disk that a database takes, against its live keys and values.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use peers_harness::growth::{Scenario, Target};
use peers_harness::process::{disk_bytes, wait_until_idle};
use pentimento::{Compression, Db};

use super::{MIB, Measure, buffered, delete, in_batches, load, open, with_table};

const LIVE: (u64, &str) = (4, "MiB live");
const ROWS: (u64, &str) = (100_000, "rows");

pub const ALL: &[Scenario] = &[
    of_the_rows("disk, keys with a long prefix", 0.5, |rows, dir| {
        let key = |row| format!("https://example.org/{}{row:010}", "a/long/path/".repeat(10));
        stored(rows, dir, Compression::None, |row| (key(row), row.to_string()))
    }),
    of_the_rows("disk, JSON values with `Lz4`", 0.5, |rows, dir| {
        let value = |row: u64| {
            let (customer, cents) = (row * 7919 % 100_000, row * 104_729 % 99_991);
            format!(
                r#"{{"id":{row},"customer":{customer},"cents":{cents},"status":"shipped","carrier":"post"}}"#
            )
        };
        stored(rows, dir, Compression::Lz4, |row| (format!("{row:010}"), value(row)))
    }),
    bounded("disk, overwritten in ten short runs", |mib, dir| short_runs(mib, dir, 1000)),
    bounded("disk, 16-byte rows overwritten in ten short runs", |mib, dir| short_runs(mib, dir, 8)),
    bounded("disk, 16-byte rows overwritten in one run", |mib, dir| {
        let ((db, table), rows) = (open(dir, 128)?, mib * MIB / 16);
        (0..5).try_for_each(|_| load(&db, &table, rows, 8))?;
        wait_until_idle(Duration::from_secs(4));
        share_of_promise(dir, rows * 16)
    }),
    of_the_rows("disk after most rows are deleted, and `compact`", 1.5, |rows, dir| {
        let (db, table) = open(dir, 128)?;
        load(&db, &table, rows, 192)?;
        delete(&db, &table, rows / 4..rows)?;
        db.compact()?;
        Ok(db.stats().data_bytes() as f64 / (rows / 4 * 200) as f64)
    }),
];

const fn of_the_rows(name: &'static str, most: f64, measure: Measure) -> Scenario {
    Scenario { name, size: ROWS, unit: "times the rows", target: Target::AtMost(most), measure }
}

const fn bounded(name: &'static str, measure: Measure) -> Scenario {
    Scenario { name, size: LIVE, unit: "% of the promise", target: Target::AtMost(100.0), measure }
}

/// The disk in use, as a percentage of the 3 times the live data plus 32 MiB that is promised.
fn share_of_promise(dir: &Path, live_bytes: u64) -> Result<f64> {
    Ok(100.0 * disk_bytes(dir)? as f64 / (3 * live_bytes + 32 * MIB) as f64)
}

fn stored(
    rows: u64,
    dir: &Path,
    compression: Compression,
    row: impl Fn(u64) -> (String, String),
) -> Result<f64> {
    let (db, table) = with_table(buffered().compression(compression).open(dir)?)?;
    let mut raw_bytes = 0;
    in_batches(&db, 0..rows, |tx, number| {
        let (key, value) = row(number);
        raw_bytes += key.len() + value.len();
        tx.put(&table, key, value)
    })?;
    db.close()?;
    let (db, table) = with_table(Db::open(dir)?)?;
    ensure!(table.iter().try_count()? == rows, "rows were lost");
    Ok(db.stats().data_bytes() as f64 / raw_bytes as f64)
}

/// The most that any of the runs leaves.
fn short_runs(mib: u64, dir: &Path, value_bytes: usize) -> Result<f64> {
    let rows = mib * MIB / (8 + value_bytes as u64);
    (0..10).try_fold(0.0, |most: f64, _| {
        let (db, table) = with_table(buffered().open(dir)?)?;
        load(&db, &table, rows, value_bytes)?;
        db.close()?;
        Ok(most.max(share_of_promise(dir, mib * MIB)?))
    })
}
