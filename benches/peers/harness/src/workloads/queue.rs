//! A queue of constant length: each transaction takes the first row, and adds one at the end.

use std::ops::ControlFlow;

use anyhow::{Result, anyhow, ensure};

use super::timing::{retry, run_slice};
use super::{Bench, load_in_batches};
use crate::data::rows::{AFTER_ALL_KEYS, KeyShape, Rows, Values, index_of};
use crate::engine::{Abort, Engine, Reader, TableId, TxResult, Writer};
use crate::protocol::{Outcome, Slice};

const TABLE: TableId = 0;
const ROWS: Rows = Rows { keys: 1_000, shape: KeyShape::Ascending, value_bytes: 100 };

#[derive(Default)]
pub(crate) struct Queue {
    /// The index of the row that should be first.
    head: u64,
}

/// The index of a table's first row.
#[inline]
pub(super) fn first_index(tx: &mut impl Reader, rows: &Rows) -> TxResult<u64> {
    let mut first = None;
    tx.scan(TABLE, &[0][..]..AFTER_ALL_KEYS, |key, value| {
        first = index_of(key).filter(|&index| rows.counter(index, value).is_some());
        ControlFlow::Break(())
    })?;
    first.ok_or_else(|| anyhow!("the first row is missing or wrong").into())
}

#[inline]
fn pop_and_push(tx: &mut impl Writer, values: &mut Values) -> TxResult<()> {
    let first = first_index(tx, &ROWS)?;
    tx.delete(TABLE, ROWS.key(first).as_ref())?;
    let last = first + ROWS.keys;
    tx.put(TABLE, ROWS.key(last).as_ref(), values.build(last, 0))
}

impl Bench for Queue {
    fn load(&self, engine: &impl Engine) -> Result<()> {
        let mut values = ROWS.values();
        let row = |index| (TABLE, ROWS.key(index), values.build(index, 0).to_vec());
        load_in_batches(engine, (0..ROWS.keys).map(row))
    }

    fn run(&mut self, engine: &impl Engine, slice: &Slice, _seed: u32) -> Result<Outcome> {
        let transaction = |values: &mut _| retry(|| engine.write(|tx| pop_and_push(tx, values)));
        let (outcome, _) = run_slice(slice, |_| ROWS.values(), transaction)?;
        self.head += outcome.commits_by_thread.iter().sum::<u64>();
        self.check(engine).map(|()| outcome)
    }

    fn check(&self, engine: &impl Engine) -> Result<()> {
        let mut found = Vec::new();
        let note = |key: &[u8], _: &[u8]| {
            found.extend(index_of(key));
            ControlFlow::Continue(())
        };
        let scanned = engine.read(|tx| tx.scan(TABLE, &[0][..]..AFTER_ALL_KEYS, note));
        scanned.map_err(Abort::into_error)?;
        let is_right = found.into_iter().eq(self.head..self.head + ROWS.keys);
        ensure!(is_right, "the queue does not hold the rows from {} on", self.head);
        Ok(())
    }
}
