//! surrealkv. It offers snapshot isolation; validating a writer's every get comes closest to
//! serializable. Its commit is asynchronous, so each thread blocks on a shared runtime.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use peers_harness::engine::{
    Abort, Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer,
};
use peers_harness::protocol::{Mode, Setup};
use surrealkv::{
    CompactRangeOptions, Durability, Error, LSMIterator, Transaction, Tree, TreeBuilder,
};
use tokio::runtime::Runtime;

/// The default of 64 KiB suits scans; these workloads are mostly point reads.
const BLOCK_BYTES: usize = 4096;

pub struct Surrealkv {
    tree: Tree,
    runtime: Runtime,
    durability: Durability,
}

impl Engine for Surrealkv {
    type Reader<'a> = Tx;
    type Writer<'a> = Tx;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let runtime = Runtime::new()?;
        let _entered = runtime.enter();
        let tree = open_tree(setup, dir)?;
        Ok(Self { tree, runtime, durability: durability(setup.mode) })
    }

    fn settings(setup: &Setup) -> String {
        format!(
            "snapshot isolation, writers' gets validated; {} MiB cache; 4 KiB blocks, \
             no compression; Durability::{:?}",
            setup.memory_mib(),
            durability(setup.mode)
        )
    }

    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        body(&mut Tx { tx: self.tree.begin_with_mode(surrealkv::Mode::ReadOnly)?, writes: false })
    }

    fn write<R>(&self, mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let tx = self.tree.begin()?.with_durability(self.durability);
        let mut writer = Tx { tx, writes: true };
        let result = body(&mut writer)?;
        match self.runtime.block_on(writer.tx.commit()) {
            Ok(()) => Ok(result),
            Err(Error::TransactionWriteConflict | Error::TransactionRetry) => Err(Abort::Conflict),
            Err(error) => Err(error.into()),
        }
    }

    fn finish_load(&mut self, _: &Setup) -> Result<()> {
        let _entered = self.runtime.enter();
        compact(&self.tree)
    }
}

/// The tree's background tasks go to the runtime that the caller has entered.
pub fn open_tree(setup: &Setup, dir: &Path) -> Result<Tree> {
    Ok(TreeBuilder::new()
        .with_path(dir.to_owned())
        .with_block_size(BLOCK_BYTES)
        .with_block_cache_capacity(setup.memory_bytes as u64)
        .without_compression()
        .build()?)
}

pub fn compact(tree: &Tree) -> Result<()> {
    let options = CompactRangeOptions { rewrite_bottommost: false, ..Default::default() };
    Ok(tree.compact_range(None, None, &options)?)
}

pub fn durability(mode: Mode) -> Durability {
    if mode == Mode::Sync { Durability::Immediate } else { Durability::Eventual }
}

pub struct Tx {
    tx: Transaction,
    writes: bool,
}

impl Reader for Tx {
    fn get<R>(&mut self, _: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        let value = if self.writes { self.tx.get_for_update(key) } else { self.tx.get(key) };
        Ok(value?.map(|value| read(&value)))
    }

    fn scan(&mut self, _: TableId, keys: Range<&[u8]>, mut row: impl Visitor) -> TxResult<()> {
        let mut rows = self.tx.range(keys.start, keys.end)?;
        let mut valid = rows.seek_first()?;
        while valid && row(rows.key().user_key(), &rows.value_ref()?).is_continue() {
            valid = rows.next()?;
        }
        Ok(())
    }
}

impl Writer for Tx {
    fn put(&mut self, _: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        Ok(self.tx.set(key, value)?)
    }

    fn delete(&mut self, _: TableId, key: &[u8]) -> TxResult<()> {
        Ok(self.tx.delete(key)?)
    }
}
