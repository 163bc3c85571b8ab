//! Scans past deleted rows, and scans that take locks.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use peers_harness::growth::{Scenario, Target};
use pentimento::{Db, Table, Transaction, TxOptions};

use super::{delete, key, load, micros_each, open, snapshot, timed, with_table};

const JOBS: (u64, &str) = (30_000, "rows");

pub const ALL: &[Scenario] = &[
    timed("a pop under a forgotten reader", JOBS, |rows, _| {
        let (db, table) = queue(rows)?;
        let _forgotten = snapshot(&db)?;
        micros_each(0..rows, |row| db.transaction(|tx| pop(tx, &table, row, |scan| scan.next())))
    }),
    timed("a pop from the back, all in one transaction", JOBS, |rows, _| {
        let (db, table) = queue(rows)?;
        let tx = db.begin()?;
        micros_each(0..rows, |done| pop(&tx, &table, rows - 1 - done, |scan| scan.next_back()))
    }),
    timed("a pop over data files", JOBS, |rows, dir| {
        let (db, table) = in_files(rows, dir)?;
        micros_each(0..rows, |row| db.transaction(|tx| pop(tx, &table, row, |scan| scan.next())))
    }),
    timed("the first row after a purge, once it has been found", JOBS, |rows, dir| {
        let (db, table) = in_files(rows, dir)?;
        let (_forgotten, purged) = (snapshot(&db)?, rows * 9 / 10);
        delete(&db, &table, 0..purged)?;
        db.checkpoint()?;
        let find = |_| is_row(table.iter().next(), purged);
        find(0)?;
        micros_each(0..10_000, find)
    }),
    timed("`Scan::last`", JOBS, |rows, _| {
        let (_db, table) = queue(rows)?;
        micros_each(0..10_000, |_| is_row(table.iter().last(), rows - 1))
    }),
    Scenario {
        name: "a scan that takes locks, over one that does not",
        size: (100_000, "rows"),
        unit: "times",
        target: Target::AtMost(2.5),
        measure: locking_over_snapshot,
    },
];

type Found = Option<pentimento::Result<(pentimento::Bytes, pentimento::Bytes)>>;

fn queue(rows: u64) -> Result<(Db, Table)> {
    let (db, table) = with_table(Db::in_memory())?;
    load(&db, &table, rows, 100).map(|()| (db, table))
}

fn in_files(rows: u64, dir: &Path) -> Result<(Db, Table)> {
    let (db, table) = open(dir, 2)?;
    load(&db, &table, rows, 100)?;
    db.checkpoint()?;
    Ok((db, table))
}

fn is_row(found: Found, row: u64) -> Result<()> {
    ensure!(found.context("the table is empty")??.0[..] == key(row), "row {row} was due");
    Ok(())
}

fn pop(
    tx: &Transaction,
    table: &Table,
    row: u64,
    take: impl Fn(&mut pentimento::Scan) -> Found,
) -> Result<()> {
    is_row(take(&mut tx.iter(table)), row)?;
    Ok(tx.delete(table, key(row)).map(drop)?)
}

fn locking_over_snapshot(rows: u64, _: &Path) -> Result<f64> {
    let (db, table) = queue(rows)?;
    let mut micros = [0.0; 2];
    for _ in 0..5 {
        for (total, options) in
            micros.iter_mut().zip([TxOptions::new(), TxOptions::new().read_only()])
        {
            *total += micros_each(0..1, |_| {
                let tx = db.begin_with(options.clone())?;
                let bytes: pentimento::Result<usize> =
                    tx.iter(&table).map(|it| Ok(it?.1.len())).sum();
                ensure!(bytes? as u64 == rows * 100, "the scan missed rows");
                Ok(())
            })?;
        }
    }
    Ok(micros[0] / micros[1])
}
