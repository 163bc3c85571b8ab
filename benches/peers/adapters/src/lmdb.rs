//! LMDB through heed: one writer at a time, and readers on snapshots.

use std::ops::{Bound, Range};
use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{
    CommitOrAbort, Database, Env, EnvFlags, EnvOpenOptions, FlagSetMode, RoTxn, RwTxn, WithTls,
};
use peers_harness::engine::{
    Decode, Engine, Lookup, MAX_TABLES, Reader, TableId, TxResult, Visitor, Writer,
};
use peers_harness::protocol::{Mode, Setup};

const MAP_BYTES: usize = 16 << 30;

type Table = Database<'static, Bytes, Bytes>;

pub struct Lmdb {
    env: Env,
    tables: Vec<Table>,
}

impl Engine for Lmdb {
    type Reader<'a> = Tx<'a, RoTxn<'a, WithTls>>;
    type Writer<'a> = Tx<'a, RwTxn<'a>>;

    const LOAD_BATCH_BYTES: usize = usize::MAX;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let flags = match setup.mode {
            Mode::Memory | Mode::Deferred | Mode::Buffered => {
                EnvFlags::NO_SYNC | EnvFlags::WRITE_MAP
            }
            Mode::Sync => EnvFlags::NO_MEM_INIT,
        };
        let mut options = EnvOpenOptions::new();
        options.map_size(MAP_BYTES).max_dbs(MAX_TABLES as u32);
        // SAFETY: nothing else opens the directory, and it is never reopened after a crash.
        let env = unsafe { options.flags(flags).open(dir)? };
        let create = |name| -> Result<Table> {
            let created = env.create_databases_and_commit(env.write_txn()?, |opener, tx| {
                opener.create_database(tx, name).map(CommitOrAbort::<_, ()>::Commit)
            });
            Ok(created?.unwrap_commit())
        };
        let tables = match setup.data.tables() {
            // The unnamed database saves each transaction a look-up.
            [_] => vec![create(None)?],
            names => names.iter().map(|&name| create(Some(name))).collect::<Result<_>>()?,
        };
        Ok(Self { env, tables })
    }

    fn settings(setup: &Setup) -> String {
        match setup.mode {
            Mode::Memory | Mode::Deferred | Mode::Buffered => {
                "one writer; NO_SYNC, WRITE_MAP".into()
            }
            Mode::Sync => "one writer; synced commits, NO_MEM_INIT".into(),
        }
    }

    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        body(&mut Tx { tx: self.env.read_txn()?, tables: &self.tables })
    }

    fn write<R>(&self, mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let mut writer = Tx { tx: self.env.write_txn()?, tables: &self.tables };
        let result = body(&mut writer)?;
        writer.tx.commit()?;
        Ok(result)
    }

    fn set_synced(&mut self, is_synced: bool) -> Result<()> {
        let mode = if is_synced { FlagSetMode::Disable } else { FlagSetMode::Enable };
        // SAFETY: no other thread has the environment, and it is never reopened after a crash.
        Ok(unsafe { self.env.set_flags(EnvFlags::NO_SYNC, mode) }?)
    }
}

pub struct Tx<'a, T> {
    tx: T,
    tables: &'a [Table],
}

/// Either kind of transaction.
pub trait Readable {
    fn readable(&self) -> &RoTxn<'_>;
}

impl Readable for RoTxn<'_, WithTls> {
    fn readable(&self) -> &RoTxn<'_> {
        self
    }
}

impl Readable for RwTxn<'_> {
    fn readable(&self) -> &RoTxn<'_> {
        self
    }
}

impl<T: Readable> Reader for Tx<'_, T> {
    fn get<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.tables[table].get(self.tx.readable(), key)?.map(read))
    }

    fn scan(&mut self, table: TableId, keys: Range<&[u8]>, mut row: impl Visitor) -> TxResult<()> {
        let range = (Bound::Included(keys.start), Bound::Excluded(keys.end));
        let rows = self.tables[table].range(self.tx.readable(), &range)?;
        crate::visit(rows, |(key, value)| row(key, value))
    }
}

impl<'a> Writer for Tx<'a, RwTxn<'a>> {
    fn put(&mut self, table: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        Ok(self.tables[table].put(&mut self.tx, key, value)?)
    }

    fn delete(&mut self, table: TableId, key: &[u8]) -> TxResult<()> {
        self.tables[table].delete(&mut self.tx, key)?;
        Ok(())
    }

    fn retain(&mut self, table: TableId, mut keep: impl FnMut(&[u8]) -> bool) -> TxResult<()> {
        let mut rows = self.tables[table].iter_mut(&mut self.tx)?;
        while let Some((key, _)) = rows.next().transpose()? {
            if !keep(key) {
                // SAFETY: nothing that the cursor lent is used after this.
                unsafe { rows.del_current() }?;
            }
        }
        Ok(())
    }
}
