//! Pentimento in the async suite: one database, which threads and tasks take turns to call.

mod tasks;
mod threads;

use std::path::Path;

use anyhow::Result;
use peers_harness::engine::Engine;
use peers_harness::protocol::{Callers, Mode, Setup, Turn, Work};
use peers_harness::turns::{self, Table, on_tasks, on_threads};

use crate::adapter::{Pentimento, open_db};

/// Loads the database, and runs the turns that the driver asks for.
pub fn serve(setup: &Setup, dir: &Path) -> Result<()> {
    let (db, contents) = (open_db(setup, dir)?, Table::of(setup)?);
    let table = db.table("rows")?;
    for batch in contents.batches() {
        let tx = db.begin()?;
        batch.iter().try_for_each(|(key, value)| tx.put(&table, key.as_ref(), value))?;
        tx.commit()?;
    }
    if setup.mode != Mode::Memory {
        db.checkpoint()?;
    }

    let runtime = turns::runtime()?;
    let run = |turn: &Turn, clients| {
        // Each workload gets a loop of its own, so that no transaction pays for choosing it.
        macro_rules! run {
            ($($work:tt)+) => {
                match turn.callers {
                    Callers::Threads(_) => {
                        on_threads(clients, |client| threads::$($work)+(&db, &table, client))
                    }
                    Callers::Tasks(_) => on_tasks(&runtime, clients, |client| {
                        tasks::$($work)+(db.to_async(), table.to_async(), client)
                    }),
                }
            };
        }
        match turn.work {
            Work::Read => run!(read::<1>),
            Work::Read10 => run!(read::<10>),
            Work::Update => run!(update),
            Work::Transfer => run!(transfer),
            Work::TransferByTable => run!(transfer_by_table),
            Work::TableGet => run!(table_get),
            Work::TablePut => run!(table_put),
            Work::Scan100 => run!(scan),
        }
    };
    turns::serve(contents, Pentimento::settings(setup), run, |key| Ok(table.get(key)?))
}
