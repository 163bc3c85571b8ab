//! The checks accept a correct engine, and catch one that loses writes or skips rows.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use strum::VariantArray;

use super::Bench;
use super::key_value::{KeyValue, MIN_KEYS};
use super::life_cycle::LifeCycle;
use super::queue::Queue;
use super::tpcc::Tpcc;
use crate::data::Data;
use crate::data::rows::Rows;
use crate::data::tpcc::Scale;
use crate::engine::{Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer};
use crate::protocol::{Mode, Phase, Setup, Slice, Workload};

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    LosesEveryTenthPut,
    ScansEndEarly,
}

/// A map behind a lock, which is also its own transaction.
#[derive(Default)]
struct Map {
    rows: BTreeMap<Vec<u8>, Vec<u8>>,
    undo: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    puts: u64,
    fault: Option<Fault>,
}

impl Map {
    fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) -> Option<Vec<u8>> {
        match value {
            Some(value) => self.rows.insert(key, value),
            None => self.rows.remove(&key),
        }
    }

    fn write(&mut self, key: &[u8], value: Option<&[u8]>) {
        let before = self.set(key.to_vec(), value.map(<[u8]>::to_vec));
        self.undo.push((key.to_vec(), before));
    }
}

impl Reader for Map {
    fn get<R>(&mut self, _: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.rows.get(key).map(|value| read(value)))
    }

    fn scan(&mut self, _: TableId, keys: Range<&[u8]>, mut row: impl Visitor) -> TxResult<()> {
        let limit = if self.fault == Some(Fault::ScansEndEarly) { 7 } else { usize::MAX };
        let rows =
            self.rows.range::<[u8], _>((Bound::Included(keys.start), Bound::Excluded(keys.end)));
        let _ = rows.take(limit).try_for_each(|(key, value)| row(key, value));
        Ok(())
    }
}

impl Writer for Map {
    fn put(&mut self, _: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        self.puts += 1;
        if self.fault != Some(Fault::LosesEveryTenthPut) || !self.puts.is_multiple_of(10) {
            self.write(key, Some(value));
        }
        Ok(())
    }

    fn delete(&mut self, _: TableId, key: &[u8]) -> TxResult<()> {
        self.write(key, None);
        Ok(())
    }
}

impl Engine for Mutex<Map> {
    type Reader<'a> = Map;
    type Writer<'a> = Map;

    fn open(_: &Setup, _: &Path) -> Result<Self> {
        Ok(Self::default())
    }

    fn settings(_: &Setup) -> String {
        String::new()
    }

    fn set_synced(&mut self, _: bool) -> Result<()> {
        Ok(())
    }

    fn read<R>(&self, body: impl FnOnce(&mut Map) -> TxResult<R>) -> TxResult<R> {
        body(&mut self.lock().unwrap())
    }

    fn write<R>(&self, mut body: impl FnMut(&mut Map) -> TxResult<R>) -> TxResult<R> {
        let mut map = self.lock().unwrap();
        map.undo.clear();
        body(&mut map).inspect_err(|_| {
            while let Some((key, before)) = map.undo.pop() {
                map.set(key, before);
            }
        })
    }
}

/// Loads without the fault, then runs a fixed number of commits with it.
fn run(workload: Workload, fault: Option<Fault>) -> Result<()> {
    fn run_on(mut bench: impl Bench, workload: Workload, fault: Option<Fault>) -> Result<()> {
        let engine = Mutex::<Map>::default();
        bench.load(&engine)?;
        engine.lock().unwrap().fault = fault;
        let length = Duration::from_secs(600);
        let slice = Slice {
            workload,
            threads: 1,
            length,
            max_commits: 150,
            record_latency: false,
            charge_background: false,
        };
        assert_eq!(bench.run(&engine, &slice, 1)?.commits_by_thread, [150]);
        bench.check(&engine)
    }
    match workload {
        Workload::Tpcc => run_on(Tpcc::new(Scale::for_keys(MIN_KEYS)), workload, fault),
        Workload::Queue => run_on(Queue::default(), workload, fault),
        _ => run_on(KeyValue::new(Rows::standard(MIN_KEYS)), workload, fault),
    }
}

#[test]
fn a_correct_engine_passes_every_check() {
    for &workload in Workload::value_variants() {
        run(workload, None).unwrap_or_else(|error| panic!("{workload}: {error:#}"));
    }
}

#[test]
fn every_writing_workload_notices_lost_writes() {
    use Workload::*;
    let tuned = [Update, Insert, InsertUpdate, YcsbB, YcsbA, Transfer, TransferHot, Tpcc];
    for workload in tuned.into_iter().chain([ScanPut, CounterPlain, Queue, Batch1000]) {
        assert!(run(workload, Some(Fault::LosesEveryTenthPut)).is_err(), "{workload}");
    }
}

#[test]
fn every_scanning_workload_notices_missing_rows() {
    use Workload::*;
    for workload in [Scan100, Tpcc, Iter100, IterRandom, ScanPut, Queue] {
        assert!(run(workload, Some(Fault::ScansEndEarly)).is_err(), "{workload}");
    }
}

#[test]
fn the_life_cycle_notices_rows_that_reopening_lost() {
    let rows = Rows::standard(MIN_KEYS);
    let setup = Setup::new(Mode::Sync, Data::LifeCycle(rows));
    let mut life = LifeCycle::<Mutex<Map>>::open(&setup, Path::new(""), rows).unwrap();
    // The map keeps nothing on disk, so every phase passes until then.
    let mut phases = Phase::VARIANTS.iter();
    assert!(phases.try_for_each(|&phase| life.run(phase)).is_err());
    assert_eq!(phases.next(), Some(&Phase::DeleteHalf));
}
