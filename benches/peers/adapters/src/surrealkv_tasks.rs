//! surrealkv's async commit, called from tasks on one thread, for the async suite.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use peers_harness::engine::Engine;
use peers_harness::process::cores;
use peers_harness::protocol::{Callers, Helpers, Setup, Turn, Work};
use peers_harness::turns::{self, Client, Table};
use surrealkv::{Durability, Error, Mode, Tree};
use tokio::runtime::Runtime;

use crate::surrealkv::{Surrealkv, compact, durability, open_tree};

pub fn serve(setup: &Setup, helpers: Helpers, dir: &Path) -> Result<()> {
    // Without a pool, it writes and syncs on the thread of the task that flushes its commits.
    if helpers.pool {
        affinitypool::Threadpool::new(cores()).build_global()?;
    }
    let (runtime, background) = (turns::runtime()?, helpers.runtime.then(Runtime::new));
    let background = background.transpose()?;
    let tree = {
        let _entered = background.as_ref().unwrap_or(&runtime).enter();
        Arc::new(open_tree(setup, dir)?)
    };
    let table = Table::of(setup)?;
    runtime.block_on(load(Arc::clone(&tree), table))?;

    let run = |turn: &Turn, clients| {
        let is_offered = matches!((turn.work, turn.callers), (Work::Update, Callers::Tasks(_)));
        ensure!(is_offered, "surrealkv only runs updates from tasks");
        let durability = durability(setup.mode);
        turns::on_tasks(&runtime, clients, |client| update(Arc::clone(&tree), durability, client))
    };
    let get = |key: &[u8]| Ok(tree.begin_with_mode(Mode::ReadOnly)?.get(key)?);
    turns::serve(table, Surrealkv::settings(setup), run, get)
}

async fn load(tree: Arc<Tree>, table: Table) -> Result<()> {
    for batch in table.batches() {
        let mut tx = tree.begin()?;
        batch.iter().try_for_each(|(key, value)| tx.set(key.as_ref(), &value[..]))?;
        tx.commit().await?;
    }
    // Compacting blocks, and the background tasks may need this thread meanwhile.
    tokio::task::spawn_blocking(move || compact(&tree)).await?
}

async fn update(tree: Arc<Tree>, durability: Durability, mut client: Client) -> Result<Client> {
    while client.goes_on() {
        let (key, value) = client.update();
        loop {
            // A transaction that only writes takes no snapshot, which makes it the cheapest.
            let mut tx = tree.begin_with_mode(Mode::WriteOnly)?.with_durability(durability);
            tx.set(key.as_ref(), value)?;
            match tx.commit().await {
                Ok(()) => break,
                // The winner may need this thread to finish its commit.
                Err(Error::TransactionWriteConflict | Error::TransactionRetry) => {
                    tokio::task::yield_now().await;
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
    Ok(client)
}
