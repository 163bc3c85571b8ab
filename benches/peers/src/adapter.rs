//! Pentimento, through its public API.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use peers_harness::data::Data;
use peers_harness::engine::{
    Abort, Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer,
};
use peers_harness::protocol::{Level, Mode, Setup};
use pentimento::{
    Db, Durability, Error, Isolation, LockMode, SerializableMode, Table, Transaction, TxOptions,
};

/// How many transactions share the range locks that a set-up asks for.
const RANGE_HOLDERS: u64 = 10;

pub struct Pentimento {
    range_holders: Vec<Transaction>,
    tables: Vec<Table>,
    db: Db,
}

/// Opens a database with nothing but the set-up's level, durability and budget changed.
pub fn open_db(setup: &Setup, dir: &Path) -> Result<Db> {
    let builder = Db::builder().memory_budget(setup.memory_bytes);
    let builder = match setup.data {
        // Its first transaction is larger than the default allows.
        Data::LifeCycle(_) => builder.max_transaction_bytes(usize::MAX),
        _ => builder,
    };
    let builder = match setup.level {
        Level::ReadUncommitted => builder.default_isolation(Isolation::ReadUncommitted),
        Level::ReadCommitted => builder.default_isolation(Isolation::ReadCommitted),
        Level::RepeatableRead => builder.default_isolation(Isolation::RepeatableRead),
        Level::Snapshot => builder.default_isolation(Isolation::Snapshot),
        Level::Locks => builder,
        Level::Detector => builder.serializable(SerializableMode::Detector),
    };
    Ok(match setup.mode {
        Mode::Memory => builder.in_memory(),
        Mode::Deferred => builder.durability(Durability::Deferred).open(dir)?,
        Mode::Buffered => builder.durability(Durability::Buffered).open(dir)?,
        Mode::Sync => builder.open(dir)?,
    })
}

pub fn open_tables(db: &Db, setup: &Setup) -> Result<Vec<Table>, Error> {
    setup.data.tables().iter().map(|name| db.table(name)).collect()
}

impl Engine for Pentimento {
    type Reader<'a> = Tx<'a>;
    type Writer<'a> = Tx<'a>;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let db = open_db(setup, dir)?;
        Ok(Self { range_holders: Vec::new(), tables: open_tables(&db, setup)?, db })
    }

    fn settings(setup: &Setup) -> String {
        let place = match setup.mode {
            Mode::Memory => "in_memory".into(),
            mode => format!("{} MiB budget; Durability::{mode:?}", setup.memory_mib()),
        };
        format!("Serializable with locks, unless a row says otherwise; {place}")
    }

    #[inline]
    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        let tx = self.db.begin_with(TxOptions::new().read_only()).map_err(abort)?;
        body(&mut Tx { tx: &tx, tables: &self.tables })
    }

    #[inline]
    fn write<R>(&self, mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let tx = self.db.begin().map_err(abort)?;
        let result = body(&mut Tx { tx: &tx, tables: &self.tables })?;
        tx.commit().map_err(abort)?;
        Ok(result)
    }

    fn finish_load(&mut self, setup: &Setup) -> Result<()> {
        if setup.mode != Mode::Memory {
            self.db.checkpoint()?;
        }
        let Data::Rows(rows) = setup.data else { return Ok(()) };
        for holder in 0..RANGE_HOLDERS.min(setup.range_locks) {
            let tx = self.db.begin()?;
            for index in (holder..setup.range_locks).step_by(RANGE_HOLDERS as usize) {
                // Just after a key, so the ranges lie among the keys and hold none of them.
                let [from, to] = [1, 2].map(|last| [rows.key(index).as_ref(), &[last]].concat());
                tx.lock_range(&self.tables[0], from..to, LockMode::Shared)?;
            }
            self.range_holders.push(tx);
        }
        Ok(())
    }

    fn checkpoints(&self) -> Option<u64> {
        Some(self.db.stats().checkpoints())
    }
}

#[cold]
pub fn abort(error: Error) -> Abort {
    if error.is_retryable() { Abort::Conflict } else { error.into() }
}

pub struct Tx<'a> {
    tx: &'a Transaction,
    tables: &'a [Table],
}

impl Reader for Tx<'_> {
    #[inline]
    fn get<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        self.tx.get_with(&self.tables[table], key, read).map_err(abort)
    }

    #[inline]
    fn scan(&mut self, table: TableId, keys: Range<&[u8]>, row: impl Visitor) -> TxResult<()> {
        self.tx.range(&self.tables[table], keys).visit(row).map_err(abort)
    }
}

impl Writer for Tx<'_> {
    #[inline]
    fn get_for_update<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        let value = self.tx.get_for_update(&self.tables[table], key).map_err(abort)?;
        Ok(value.map(|value| read(&value)))
    }

    #[inline]
    fn put(&mut self, table: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        self.tx.put(&self.tables[table], key, value).map_err(abort)
    }

    #[inline]
    fn delete(&mut self, table: TableId, key: &[u8]) -> TxResult<()> {
        self.tx.delete(&self.tables[table], key).map(drop).map_err(abort)
    }
}
