//! The peers, each at its strongest isolation and its best settings for the durability asked.

mod canopydb;
mod fjall;
mod libmdbx;
mod lmdb;
#[cfg(feature = "mace")]
mod mace;
mod redb;
#[cfg(feature = "rocksdb")]
mod rocksdb;
mod surrealkv;
mod surrealkv_tasks;
mod surrealmx;

use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use peers_harness::engine::{MAX_TABLES, TableId, TxResult};
use peers_harness::protocol::{EngineKind, Helpers, Mode, Setup};
use peers_harness::server::serve;

/// The peers whose features are off.
pub fn missing_peers() -> Vec<EngineKind> {
    let optional = [
        (EngineKind::Mace, cfg!(feature = "mace")),
        (EngineKind::Rocksdb, cfg!(feature = "rocksdb")),
    ];
    optional.into_iter().filter_map(|(peer, is_built)| (!is_built).then_some(peer)).collect()
}

/// Serves the driver with the peer that `setup` names.
pub fn serve_peer(setup: &Setup, dir: &Path) -> Result<()> {
    ensure!(setup.mode != Mode::Deferred, "only Pentimento runs in the deferred mode");
    match setup.engine {
        EngineKind::Lmdb => serve::<lmdb::Lmdb>(setup, dir),
        EngineKind::Surrealmx => serve::<surrealmx::Surrealmx>(setup, dir),
        EngineKind::Canopydb => serve::<canopydb::Canopydb>(setup, dir),
        EngineKind::Redb => serve::<redb::Redb>(setup, dir),
        EngineKind::Fjall => serve::<fjall::single_writer::Fjall>(setup, dir),
        EngineKind::FjallOptimistic => serve::<fjall::optimistic::Fjall>(setup, dir),
        EngineKind::Surrealkv => serve::<surrealkv::Surrealkv>(setup, dir),
        EngineKind::Libmdbx => serve::<libmdbx::Libmdbx>(setup, dir),
        #[cfg(feature = "mace")]
        EngineKind::Mace => serve::<mace::Mace>(setup, dir),
        #[cfg(feature = "rocksdb")]
        EngineKind::Rocksdb => serve::<rocksdb::Rocksdb>(setup, dir),
        other => bail!("this build has no peer {other}; see the features in the README"),
    }
}

/// Serves the async suite with the peer that `setup` names.
pub fn serve_async_peer(setup: &Setup, helpers: Helpers, dir: &Path) -> Result<()> {
    ensure!(setup.engine == EngineKind::Surrealkv, "{} has no async commit", setup.engine);
    surrealkv_tasks::serve(setup, helpers, dir)
}

/// For engines that open tables anew in each transaction: opens each once, on first use.
struct OpenTables<'a, T> {
    open: &'a dyn Fn(TableId) -> TxResult<T>,
    opened: [Option<T>; MAX_TABLES],
}

impl<'a, T> OpenTables<'a, T> {
    fn new(open: &'a dyn Fn(TableId) -> TxResult<T>) -> Self {
        Self { open, opened: [const { None }; MAX_TABLES] }
    }

    fn table(&mut self, table: TableId) -> TxResult<&mut T> {
        Ok(match &mut self.opened[table] {
            Some(opened) => opened,
            empty => empty.insert((self.open)(table)?),
        })
    }
}

/// Passes an engine's rows to `row` until it breaks.
fn visit<T, E: Into<anyhow::Error>>(
    rows: impl Iterator<Item = Result<T, E>>,
    mut row: impl FnMut(T) -> ControlFlow<()>,
) -> TxResult<()> {
    for entry in rows {
        if row(entry?).is_break() {
            break;
        }
    }
    Ok(())
}
