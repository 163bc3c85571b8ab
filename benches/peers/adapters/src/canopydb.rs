//! canopydb with exclusive writers. Its concurrent writers give only snapshot isolation.

use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use canopydb::{Database, DbOptions, EnvOptions, Transaction, Tree};
use peers_harness::engine::{Engine, Reader, TableIndex, TxResult, Writer};
use peers_harness::protocol::{Mode, Setup};

use crate::OpenTables;

pub struct Canopydb {
    db: Database,
    names: &'static [&'static str],
}

impl Engine for Canopydb {
    type Reader<'a> = Tx<'a>;
    type Writer<'a> = Tx<'a>;

    const LOAD_BATCH_BYTES: usize = usize::MAX;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let mut env = EnvOptions::new(dir);
        env.page_cache_size = setup.memory_bytes;
        env.disable_fsync = setup.mode == Mode::Memory;
        let mut options = DbOptions::new();
        options.use_wal = setup.mode != Mode::Memory;
        options.default_commit_sync = setup.mode == Mode::Sync;
        // Its timer would keep running while the process is stopped between slices.
        options.checkpoint_interval = Duration::from_secs(3_600);
        options.checkpoint_target_size = setup.memory_bytes / 2;
        options.write_txn_memory_limit = setup.memory_bytes / 2;
        options.throttle_memory_limit = setup.memory_bytes;
        options.stall_memory_limit = setup.memory_bytes;
        let db = Database::with_options(env, options)?;
        let names = setup.data.tables();
        let tx = db.begin_write()?;
        for name in names {
            tx.get_or_create_tree(name.as_bytes())?;
        }
        tx.commit()?;
        Ok(Self { db, names })
    }

    fn settings(setup: &Setup) -> String {
        let log = match setup.mode {
            Mode::Memory => "no log, no fsync",
            Mode::Buffered => "log written on commit",
            Mode::Sync => "log synced on commit",
        };
        let mib = setup.memory_mib();
        format!("one writer; {mib} MiB cache; checkpoint at {} MiB of changes; {log}", mib / 2)
    }

    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        let tx = self.db.begin_read()?;
        body(&mut Tx { tx: &tx, names: self.names, trees: OpenTables::new() })
    }

    fn write<R>(&self, body: impl FnOnce(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let tx = self.db.begin_write()?;
        let result = body(&mut Tx { tx: &tx, names: self.names, trees: OpenTables::new() })?;
        tx.commit()?;
        Ok(result)
    }

    fn finish_load(&mut self, _: &Setup) -> Result<()> {
        Ok(self.db.checkpoint()?)
    }
}

pub struct Tx<'a> {
    tx: &'a Transaction,
    names: &'static [&'static str],
    trees: OpenTables<Tree<'a>>,
}

impl<'a> Tx<'a> {
    fn tree(&mut self, table: TableIndex) -> TxResult<&mut Tree<'a>> {
        let name = self.names[table].as_bytes();
        self.trees.get(table, || Ok(self.tx.get_tree(name)?.context("a tree is missing")?))
    }
}

impl Reader for Tx<'_> {
    fn get<R>(
        &mut self,
        table: TableIndex,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> R,
    ) -> TxResult<Option<R>> {
        Ok(self.tree(table)?.get(key)?.map(|value| read(&value)))
    }

    fn scan(
        &mut self,
        table: TableIndex,
        from: &[u8],
        to: &[u8],
        mut row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> TxResult<()> {
        crate::visit(self.tree(table)?.range(from..to)?, |(key, value)| row(&key, &value))
    }
}

impl Writer for Tx<'_> {
    fn put(&mut self, table: TableIndex, key: &[u8], value: &[u8]) -> TxResult<()> {
        Ok(self.tree(table)?.insert(key, value)?)
    }

    fn delete(&mut self, table: TableIndex, key: &[u8]) -> TxResult<()> {
        self.tree(table)?.delete(key)?;
        Ok(())
    }
}
