//! A TPC-C-like workload: its five transactions in the standard mix, without think times.
//!
//! Warehouses, districts, customers, items and orders are numbered from zero.

mod consistency;
mod population;
mod schema;
mod terminal;

use std::sync::atomic::AtomicU32;

use anyhow::Result;

use self::terminal::{Committed, Terminal};
use super::timing::run_slice;
use super::{Bench, load_in_batches};
use crate::data::tpcc::Scale;
use crate::engine::{Abort, Engine};
use crate::protocol::{Outcome, Slice};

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
        let totals = engine.read(|tx| consistency::read_totals(tx, self.scale));
        totals.map_err(Abort::into_error)?.check(self.scale, self.committed)
    }
}
