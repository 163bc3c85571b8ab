//! A TPC-C-like workload: its five transactions in the standard mix, without think times.
//!
//! Warehouses, districts, customers, items and orders are numbered from zero.

mod consistency;
mod population;
mod schema;
mod terminal;

use std::sync::atomic::AtomicU32;

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub use self::schema::TABLES;
use self::terminal::{Committed, Terminal};
use super::timing::run_slice;
use super::{Bench, load_in_batches};
use crate::engine::{Abort, Engine};
use crate::protocol::{Outcome, Slice};

const DISTRICTS: u32 = 10;

/// The size of the database.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Scale {
    pub warehouses: u32,
    pub items: u32,
    /// In each district, which starts with as many orders.
    pub customers: u32,
}

impl Scale {
    /// Two warehouses. A million `keys` or more give the specified sizes, about as many rows.
    pub fn for_keys(keys: u64) -> Self {
        let items = (keys / 10).clamp(1_000, 100_000) as u32;
        Self { warehouses: 2, items, customers: items * 3 / 100 }
    }

    fn last_names(&self) -> u32 {
        self.customers / 3
    }

    /// Orders before this one start out delivered.
    fn first_new_order(&self) -> u32 {
        self.customers * 7 / 10
    }

    fn districts(&self) -> impl Iterator<Item = (u32, u32)> + use<> {
        (0..self.warehouses).flat_map(|w| (0..DISTRICTS).map(move |d| (w, d)))
    }
}

pub(crate) struct Tpcc {
    scale: Scale,
    /// For each district, an order before which all are delivered. Starting there spares an
    /// engine that deletes lazily from stepping over every tombstone at each delivery.
    delivered_before: Vec<AtomicU32>,
    committed: Committed,
}

impl Tpcc {
    pub(crate) fn new(scale: Scale) -> Self {
        let delivered_before = scale.districts().map(|_| AtomicU32::new(0)).collect();
        Self { scale, delivered_before, committed: Committed::default() }
    }
}

impl Bench for Tpcc {
    fn load(&self, engine: &impl Engine) -> Result<()> {
        load_in_batches(engine, population::rows(self.scale))
    }

    fn run(&mut self, engine: &impl Engine, slice: &Slice, seed: u32) -> Result<Outcome> {
        let new = |thread| Terminal::new(self.scale, &self.delivered_before, seed, thread);
        let (outcome, terminals) = run_slice(slice, new, |terminal| terminal.transact(engine))?;
        for terminal in terminals {
            self.committed += terminal.committed;
        }
        Ok(outcome)
    }

    fn check(&self, engine: &impl Engine) -> Result<()> {
        let districts = engine.read(|tx| consistency::survey(tx, self.scale));
        districts.map_err(Abort::into_error)?.check(self.scale, self.committed)
    }
}
