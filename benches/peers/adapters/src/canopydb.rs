//! canopydb with exclusive writers. Its concurrent writers give only snapshot isolation.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use canopydb::{Database, DbOptions, EnvOptions, Transaction, Tree};
use peers_harness::engine::{Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer};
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
            Mode::Deferred | Mode::Buffered => "log written on commit",
            Mode::Sync => "log synced on commit",
        };
        let mib = setup.memory_mib();
        format!("one writer; {mib} MiB cache; checkpoint at {} MiB of changes; {log}", mib / 2)
    }

    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        let tx = self.db.begin_read()?;
        body(&mut Tx(OpenTables::new(&|table| self.tree(&tx, table))))
    }

    fn write<R>(&self, mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let tx = self.db.begin_write()?;
        let result = body(&mut Tx(OpenTables::new(&|table| self.tree(&tx, table))))?;
        tx.commit()?;
        Ok(result)
    }

    fn finish_load(&mut self, _: &Setup) -> Result<()> {
        Ok(self.db.checkpoint()?)
    }
}

impl Canopydb {
    fn tree<'a>(&self, tx: &'a Transaction, table: TableId) -> TxResult<Tree<'a>> {
        Ok(tx.get_tree(self.names[table].as_bytes())?.context("a tree is missing")?)
    }
}

pub struct Tx<'a>(OpenTables<'a, Tree<'a>>);

impl Reader for Tx<'_> {
    fn get<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.0.table(table)?.get(key)?.map(|value| read(&value)))
    }

    fn scan(&mut self, table: TableId, keys: Range<&[u8]>, mut row: impl Visitor) -> TxResult<()> {
        crate::visit(self.0.table(table)?.range(keys)?, |(key, value)| row(&key, &value))
    }
}

impl Writer for Tx<'_> {
    fn put(&mut self, table: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        Ok(self.0.table(table)?.insert(key, value)?)
    }

    fn delete(&mut self, table: TableId, key: &[u8]) -> TxResult<()> {
        self.0.table(table)?.delete(key)?;
        Ok(())
    }
}
