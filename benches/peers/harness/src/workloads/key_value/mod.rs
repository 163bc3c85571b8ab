//! The key-value workloads: runs a slice of each, and checks what it left behind.
//!
//! Every read checks that the value is its row's. After a slice, samples of the blind writes are
//! read back, and the hottest rows' counters must have moved by exactly what was committed.

mod client;

use std::cell::OnceCell;

use anyhow::{Result, bail, ensure};

use self::client::{Client, Plan, SCAN_ROWS, TABLE, WATCHED_RANKS, read_counter};
use super::timing::run_slice;
use super::{Bench, load_in_batches, zipf};
use crate::data::rows::{Key, Rows};
use crate::engine::{Abort, Engine};
use crate::protocol::{Outcome, Slice, Workload};

/// The fewest keys that the workloads can run on.
pub(crate) const MIN_KEYS: u64 = WATCHED_RANKS as u64;

/// The puts of one `batch1000` transaction.
pub(crate) const BATCH_ROWS: u64 = 1_000;

/// About how many rows a check by sampling reads.
const SAMPLES: u64 = 200;

pub(crate) struct KeyValue {
    rows: Rows,
    /// The first index that no insert has used.
    next_index: u64,
    /// Made on first use, which keeps them out of the resident size after loading.
    zipf_ranks: OnceCell<Vec<u32>>,
    last_full_scan: OnceCell<Key>,
}

impl KeyValue {
    pub(crate) fn new(rows: Rows) -> Self {
        let (zipf_ranks, last_full_scan) = Default::default();
        Self { rows, next_index: rows.keys, zipf_ranks, last_full_scan }
    }

    fn zipf_ranks(&self) -> &[u32] {
        let keys = self.rows.keys;
        self.zipf_ranks.get_or_init(|| zipf::draw(keys, keys.max(4 << 20) as usize))
    }

    /// The greatest key from which a scan is sure to find all its rows.
    fn last_full_scan(&self) -> &[u8] {
        let find = || {
            let key = |index| self.rows.key(index);
            let mut indexes: Vec<u64> = (0..self.rows.keys).collect();
            let place = indexes.len() - SCAN_ROWS;
            let order = |&a: &u64, &b: &u64| key(a).as_ref().cmp(key(b).as_ref());
            key(*indexes.select_nth_unstable_by(place, order).1)
        };
        self.last_full_scan.get_or_init(find).as_ref()
    }

    fn counters(&self, engine: &impl Engine, rows: impl Iterator<Item = u64>) -> Result<Vec<u32>> {
        let read = engine.read(|tx| rows.map(|row| read_counter(tx, &self.rows, row)).collect());
        read.map_err(Abort::into_error)
    }

    fn watched_counters(&self, engine: &impl Engine) -> Result<Vec<u32>> {
        let ranks = 0..WATCHED_RANKS as u32;
        self.counters(engine, ranks.map(|rank| client::index_of_rank(&self.rows, rank)))
    }

    fn check_blind_writes(&self, engine: &impl Engine, client: &Client) -> Result<()> {
        let counters = self.counters(engine, client.written_sample(SAMPLES))?;
        ensure!(counters.iter().all(|&found| found == client.stamp()), "a committed write is lost");
        Ok(())
    }
}

impl Bench for KeyValue {
    fn load(&self, engine: &impl Engine) -> Result<()> {
        let mut values = self.rows.values();
        let row = |index| (TABLE, self.rows.key(index), values.build(index, 0).to_vec());
        load_in_batches(engine, (0..self.rows.keys).map(row))
    }

    fn run(&mut self, engine: &impl Engine, slice: &Slice, seed: u32) -> Result<Outcome> {
        use Workload::*;
        let workload = slice.workload;
        let plan = Plan {
            rows: self.rows,
            seed,
            threads: slice.threads as u64,
            first_new_index: self.next_index,
            zipf_ranks: match workload {
                ReadZipf | YcsbA | YcsbB => self.zipf_ranks(),
                _ => &[],
            },
        };
        let modifies = matches!(workload, YcsbA | YcsbB | Transfer | TransferHot | CounterPlain);
        let before = modifies.then(|| self.watched_counters(engine)).transpose()?;

        let new = |thread| Client::new(plan, thread);
        let (outcome, clients) = match workload {
            Read => run_slice(slice, new, |client| client.read::<1>(engine)),
            Read10 => run_slice(slice, new, |client| client.read::<10>(engine)),
            ReadZipf => run_slice(slice, new, |client| client.read_zipf(engine)),
            Scan100 | Iter100 | IterRandom => {
                let last_full_scan = self.last_full_scan();
                let least_rows = if workload == IterRandom { 1 } else { SCAN_ROWS };
                run_slice(slice, new, |client| client.scan(engine, least_rows, last_full_scan))
            }
            ScanPut => {
                let last_full_scan = self.last_full_scan();
                run_slice(slice, new, |client| client.scan_and_put(engine, last_full_scan))
            }
            CounterPlain => run_slice(slice, new, |client| client.count(engine)),
            Batch1000 => run_slice(slice, new, |client| client.insert_batch(engine, BATCH_ROWS)),
            Update => run_slice(slice, new, |client| client.update(engine)),
            Insert => run_slice(slice, new, |client| client.insert(engine)),
            InsertUpdate => run_slice(slice, new, |client| client.insert_or_update(engine)),
            YcsbA | YcsbB => {
                let write_percent = if workload == YcsbA { 50 } else { 5 };
                run_slice(slice, new, |client| client.ycsb(engine, write_percent))
            }
            Transfer | TransferHot => {
                let accounts = if workload == Transfer { WATCHED_RANKS as u32 } else { 10 };
                run_slice(slice, new, |client| client.transfer(engine, accounts))
            }
            Tpcc | Queue => bail!("{workload} needs its own data"),
        }?;

        for client in &clients {
            self.check_blind_writes(engine, client)?;
        }
        if let Some(before) = before {
            for (rank, found) in self.watched_counters(engine)?.into_iter().enumerate() {
                let changes = clients.iter().map(|client| client.committed_change(rank));
                let expected = changes.fold(before[rank], u32::wrapping_add);
                ensure!(found == expected, "the row of rank {rank} holds {found}, not {expected}");
            }
        }
        self.next_index =
            clients.iter().map(Client::next_new_index).fold(self.next_index, u64::max);
        Ok(outcome)
    }

    fn check(&self, engine: &impl Engine) -> Result<()> {
        let spread = (0..SAMPLES).map(|sample| sample * self.rows.keys / SAMPLES);
        self.counters(engine, spread).map(drop)
    }
}
