//! Many waiters, transactions, savepoints, ranges and tables.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use peers_harness::growth::{Scenario, Target};
use peers_harness::process;
use pentimento::{Db, LockMode, SerializableMode, Table, Transaction};

use super::{buffered, key, load, micros_each, scatter, snapshot, timed, with_table};

const WAITERS: (u64, &str) = (1000, "waiters");
const OPEN: (u64, &str) = (5000, "open");
const TABLES: (u64, &str) = (2000, "tables");

pub const ALL: &[Scenario] = &[
    timed("a wait for one row, holding another", WAITERS, |waiters, _| {
        queueing(waiters, |tx, table, row| tx.put(table, key(row), ""), |_| 0)
    }),
    timed("a wait for one row, holding a range", WAITERS, |waiters, _| {
        queueing(waiters, lock_as_range, |_| 0)
    }),
    timed("a wait in a chain of rows", WAITERS, |waiters, _| {
        queueing(waiters, |tx, table, row| tx.put(table, key(row), ""), |row| row - 1)
    }),
    Scenario {
        name: "`get` then `put` on one row",
        size: (4, "threads"),
        unit: "runs a commit",
        target: Target::AtMost(1.5),
        measure: runs_per_commit,
    },
    timed("a snapshot's beginning and end", OPEN, |open, _| {
        beginning_and_ending(open, SerializableMode::Locks)
    }),
    timed("a snapshot's beginning and end, with the detector", OPEN, |open, _| {
        beginning_and_ending(open, SerializableMode::Detector)
    }),
    timed("a commit beside open readers", OPEN, |open, _| {
        committing_beside(open, SerializableMode::Locks)
    }),
    timed("a commit beside open readers, with the detector", OPEN, |open, _| {
        committing_beside(open, SerializableMode::Detector)
    }),
    timed("a write in one of many open transactions", OPEN, |open, _| {
        let (db, table) = with_table(Db::in_memory())?;
        let all = (0..open).map(|_| db.begin()).collect::<Result<Vec<_>, _>>()?;
        let put = micros_each(0..open, |row| Ok(all[row as usize].put(&table, key(row), "")?))?;
        let mut all = all.into_iter();
        Ok(put + micros_each(0..open, |_| Ok(all.next().map_or(Ok(()), Transaction::commit)?))?)
    }),
    timed("a savepoint, a write and its rollback", (20_000, "savepoints"), savepoints),
    timed("a range lock and a write", (20_000, "ranges"), |ranges, _| {
        let (db, table) = with_table(Db::in_memory())?;
        let tx = db.begin()?;
        micros_each(0..ranges, |number| {
            let row = 4 * scatter(number, ranges);
            ensure!(tx.range(&table, key(row)..key(row + 2)).next().is_none());
            Ok(tx.put(&table, key(row + 1), "")?)
        })
    }),
    timed("opening, reading a table and closing", TABLES, reopening),
    timed("creating, filling and dropping a table", TABLES, |tables, dir| {
        let db = buffered().open(dir)?;
        let create = micros_each(0..tables, |it| Ok(db.table(&it.to_string())?.put("k", "v")?))?;
        Ok(create + micros_each(0..tables, |it| Ok(db.drop_table(&it.to_string()).map(drop)?))?)
    }),
];

fn lock_as_range(tx: &Transaction, table: &Table, row: u64) -> pentimento::Result<()> {
    tx.lock_range(table, key(row)..=key(row), LockMode::Shared)
}

/// Processor time for each waiter. Each will `hold` a row of its own and then write the row that is
/// `wanted`, behind a holder of row 0.
fn queueing(
    waiters: u64,
    hold: fn(&Transaction, &Table, u64) -> pentimento::Result<()>,
    wanted: fn(u64) -> u64,
) -> Result<f64> {
    let (db, table) = &with_table(Db::builder().lock_timeout(Duration::MAX).in_memory())?;
    let begin = |row| db.begin().and_then(|tx| hold(&tx, table, row).map(|()| tx));
    let (holder, all) = (begin(0)?, (1..=waiters).map(begin).collect::<Result<Vec<_>, _>>()?);
    let before = process::cpu_time();
    thread::scope(|scope| {
        let spawn = |(tx, row): (Transaction, u64)| {
            let write = move || tx.put(table, key(wanted(row)), "").and_then(|()| tx.commit());
            thread::Builder::new().stack_size(128 << 10).spawn_scoped(scope, write)
        };
        let holder = holder;
        let threads = all.into_iter().zip(1..).map(spawn).collect::<Result<Vec<_>, _>>()?;
        while db.stats().lock_waits() < waiters && !threads.iter().any(|it| it.is_finished()) {
            thread::sleep(Duration::from_millis(10));
        }
        holder.commit()?;
        threads
            .into_iter()
            .try_for_each(|it| anyhow::Ok(it.join().map_err(|_| anyhow!("a panic"))??))
    })?;
    Ok((process::cpu_time() - before).as_secs_f64() * 1e6 / waiters as f64)
}

fn runs_per_commit(threads: u64, _: &Path) -> Result<f64> {
    const EACH: u64 = 200;
    let (db, runs) = (Db::in_memory(), AtomicU64::new(0));
    let table = db.table("counters")?.typed::<u8, u64>();
    let increment = |tx: &Transaction| {
        runs.fetch_add(1, Relaxed);
        let count = tx.get(&table, 0)?.unwrap_or(0);
        thread::yield_now();
        tx.put(&table, 0, count + 1)
    };
    let work = || (0..EACH).try_for_each(|_| db.transaction(increment));
    thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    ensure!(table.get(0)? == Some(threads * EACH), "an increment failed or was lost");
    Ok(runs.into_inner() as f64 / (threads * EACH) as f64)
}

/// Snapshots that have each read a row, and each begun after another commit.
fn readers(db: &Db, table: &Table, count: u64) -> Result<Vec<Transaction>> {
    let begin = |row| {
        table.put(key(row), "")?;
        let tx = snapshot(db)?;
        ensure!(tx.get(table, key(row))?.is_some(), "row {row} is missing");
        Ok(tx)
    };
    (0..count).map(begin).collect()
}

fn beginning_and_ending(open: u64, mode: SerializableMode) -> Result<f64> {
    let (db, table) = with_table(Db::builder().serializable(mode).in_memory())?;
    Ok(micros_each(0..1, |_| readers(&db, &table, open).map(drop))? / open as f64)
}

fn committing_beside(open: u64, mode: SerializableMode) -> Result<f64> {
    let (db, table) = with_table(Db::builder().serializable(mode).in_memory())?;
    load(&db, &table, 1000, 8)?;
    let _readers = readers(&db, &table, open)?;
    micros_each(0..50_000, |number| Ok(table.put(key(number % 1000), key(number))?))
}

fn savepoints(count: u64, _: &Path) -> Result<f64> {
    let (db, table) = with_table(Db::in_memory())?;
    let (tx, mut savepoints) = (db.begin()?, Vec::new());
    let set = micros_each(0..count, |number| {
        savepoints.push(tx.savepoint()?);
        Ok(tx.put(&table, key(number % 16), key(number))?)
    })?;
    let undo = |number| Ok(tx.rollback_to(&savepoints[(count - 1 - number) as usize])?);
    let undone = micros_each(0..count, undo)?;
    ensure!(tx.iter(&table).next().is_none(), "a write was not undone");
    Ok(set + undone)
}

fn reopening(tables: u64, dir: &Path) -> Result<f64> {
    let db = buffered().open(dir)?;
    (0..tables).try_for_each(|it| db.table(&it.to_string())?.put("k", "v"))?;
    db.close()?;
    let (before, db) = (process::cpu_time(), buffered().open(dir)?);
    for name in (0..tables).map(|it| it.to_string()) {
        ensure!(db.table(&name)?.get("k")?.is_some(), "table {name} has lost its row");
    }
    process::wait_until_idle(Duration::from_millis(200));
    db.close()?;
    Ok((process::cpu_time() - before).as_secs_f64() * 1e6 / tables as f64)
}
