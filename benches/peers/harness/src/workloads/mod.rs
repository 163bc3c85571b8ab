//! The transactions that are timed, and the checks of their results.

pub(crate) mod key_value;
pub(crate) mod life_cycle;
pub(crate) mod queue;
#[cfg(test)]
mod tests;
mod timing;
pub(crate) mod tpcc;
mod zipf;

use anyhow::Result;

use crate::engine::{Abort, Engine, TableId, Writer};
use crate::protocol::{Outcome, Slice};

/// A data set and the workloads that run on it.
pub(crate) trait Bench {
    /// Fills an empty database.
    fn load(&self, engine: &impl Engine) -> Result<()>;

    /// Runs one slice and checks its result.
    fn run(&mut self, engine: &impl Engine, slice: &Slice, seed: u32) -> Result<Outcome>;

    /// Checks the database after the last slice.
    fn check(&self, engine: &impl Engine) -> Result<()>;
}

/// Writes `rows` in transactions of the size that the engine likes.
fn load_in_batches<E: Engine, K: AsRef<[u8]>, V: AsRef<[u8]>>(
    engine: &E,
    rows: impl Iterator<Item = (TableId, K, V)>,
) -> Result<()> {
    let mut rows = rows.peekable();
    while rows.peek().is_some() {
        let batch = engine.write(|tx| {
            let mut bytes = 0;
            while bytes < E::LOAD_BATCH_BYTES
                && let Some((table, key, value)) = rows.next()
            {
                tx.put(table, key.as_ref(), value.as_ref())?;
                bytes += key.as_ref().len() + value.as_ref().len();
            }
            Ok(())
        });
        batch.map_err(Abort::into_error)?;
    }
    Ok(())
}
