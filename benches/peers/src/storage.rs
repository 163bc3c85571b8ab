//! A child of the storage suite: takes steps on one Pentimento database, and checks what it reads.

use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use peers_harness::data::Data;
use peers_harness::data::rows::{Rows, index_of};
use peers_harness::process;
use peers_harness::protocol::{Setup, StorageFigures, StorageStep as Step, receive, reply};
use pentimento::{Db, Table, Transaction, TxOptions};

use crate::adapter::open_db;

const READ_BATCH_KEYS: u64 = 1_000;

/// How long the process must be quiet for background work to count as over. Pentimento waits for
/// a lull in the writing before it tidies up, so this is longer than that wait.
const QUIET_TIME: Duration = Duration::from_secs(4);

/// Serves the storage suite's steps until the driver hangs up.
pub fn serve(setup: &Setup, dir: &Path) -> Result<()> {
    let Data::Rows(rows) = setup.data else { bail!("the storage suite needs plain rows") };
    let mut store: Option<Store> = None;
    reply(Ok(()))?;
    while let Some(step) = receive()? {
        if let Step::Idle(_) = step {
            process::wait_until_idle(QUIET_TIME);
        }
        let (started, cpu_before) = (Instant::now(), process::cpu_time());
        if let Step::Open | Step::OpenAndRead { .. } = step {
            let db = open_db(setup, dir)?;
            store = Some(Store { snapshot: None, table: db.table("rows")?, db, rows });
        }
        store.as_mut().context("no database is open")?.take(&step)?;
        let (elapsed, cpu) = (started.elapsed(), process::cpu_time() - cpu_before);
        store.take_if(|_| matches!(step, Step::Close));
        reply(Ok(StorageFigures {
            elapsed,
            cpu,
            peak_resident_bytes: process::peak_resident_bytes()?,
            disk_bytes: process::disk_bytes(dir)?,
            log_bytes: store.as_ref().map_or(0, |store| store.db.stats().log_bytes()),
        }))?;
    }
    Ok(())
}

struct Store {
    snapshot: Option<Transaction>,
    table: Table,
    db: Db,
    rows: Rows,
}

impl Store {
    fn take(&mut self, step: &Step) -> Result<()> {
        match *step {
            Step::Open => {}
            Step::OpenAndRead { counter } => self.read(0..1, counter)?,
            Step::Close => self.db.clone().close()?,
            Step::Write { keys, batch_keys, ref counters } => on_all_cores(keys, |share| {
                counters.clone().try_for_each(|counter| {
                    batches(share.clone(), batch_keys)
                        .try_for_each(|batch| self.write(batch, counter))
                })
            })?,
            Step::Read { keys, counter } => on_all_cores(keys, |share| {
                batches(share, READ_BATCH_KEYS).try_for_each(|batch| self.read(batch, counter))
            })?,
            Step::Scan { counter } => match &self.snapshot {
                Some(snapshot) => self.scan(snapshot, counter)?,
                None => self.scan(&self.begin_read()?, counter)?,
            },
            Step::HoldSnapshot => self.snapshot = Some(self.begin_read()?),
            Step::ReleaseSnapshot => self.snapshot = None,
            Step::Idle(time) => thread::sleep(time),
        }
        Ok(())
    }

    fn begin_read(&self) -> Result<Transaction> {
        Ok(self.db.begin_with(TxOptions::new().read_only())?)
    }

    fn write(&self, indexes: Range<u64>, counter: u32) -> Result<()> {
        let (tx, mut values) = (self.db.begin()?, self.rows.values());
        for index in indexes {
            tx.put(&self.table, self.rows.key(index), values.build(index, counter))?;
        }
        Ok(tx.commit()?)
    }

    fn read(&self, indexes: Range<u64>, counter: u32) -> Result<()> {
        let (tx, mut values) = (self.begin_read()?, self.rows.values());
        for index in indexes {
            let expected = values.build(index, counter);
            let right =
                tx.get_with(&self.table, self.rows.key(index), |value| value == expected)?;
            ensure!(right == Some(true), "row {index} is missing or has a wrong value");
        }
        Ok(())
    }

    /// Distinct, valid keys in the right number can only be all of them.
    fn scan(&self, tx: &Transaction, counter: u32) -> Result<()> {
        let (mut seen, mut previous, mut values) = (0, Vec::new(), self.rows.values());
        let mut right = true;
        tx.iter(&self.table).visit(|key, value| {
            right = key > previous.as_slice()
                && index_of(key).is_some_and(|index| {
                    index < self.rows.keys
                        && key == self.rows.key(index).as_ref()
                        && value == values.build(index, counter)
                });
            key.clone_into(&mut previous);
            seen += 1;
            if right { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        ensure!(right, "row {seen} of the scan is out of order or wrong");
        ensure!(seen == self.rows.keys, "the scan found {seen} rows of {}", self.rows.keys);
        Ok(())
    }
}

fn batches(indexes: Range<u64>, keys: u64) -> impl Iterator<Item = Range<u64>> {
    let end = indexes.end;
    indexes.step_by(keys as usize).map(move |start| start..end.min(start + keys))
}

/// Gives each core an equal share of `0..keys`.
fn on_all_cores(keys: u64, work: impl Fn(Range<u64>) -> Result<()> + Sync) -> Result<()> {
    let shares = batches(0..keys, keys.div_ceil(process::cores() as u64));
    thread::scope(|scope| {
        let threads: Vec<_> = shares.map(|share| scope.spawn(|| work(share))).collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().map_err(|_| anyhow!("a thread panicked"))?)
    })
}
