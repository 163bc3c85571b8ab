//! Pentimento as a new user writes it: `Db::transaction`, `get`, and `for row in tx.range(..)`.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use peers_harness::engine::{Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer};
use peers_harness::protocol::Setup;
use pentimento::{Db, Durability, Table, Transaction, TxOptions};

use crate::adapter::{Pentimento, abort, open_db, open_tables};
use crate::service::classify;

pub struct Everyday {
    tables: Vec<Table>,
    db: Db,
    for_writing: TxOptions,
}

impl Engine for Everyday {
    type Reader<'a> = Tx<'a>;
    type Writer<'a> = Tx<'a>;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let db = open_db(setup, dir)?;
        Ok(Self { tables: open_tables(&db, setup)?, db, for_writing: TxOptions::new() })
    }

    fn settings(setup: &Setup) -> String {
        Pentimento::settings(setup)
    }

    #[inline]
    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        let tx = self.db.begin_with(TxOptions::new().read_only()).map_err(abort)?;
        body(&mut Tx { tx: &tx, tables: &self.tables })
    }

    #[inline]
    fn write<R>(&self, mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let attempt = |tx: &Transaction| body(&mut Tx { tx, tables: &self.tables });
        self.db.transaction_with(self.for_writing.clone(), attempt).map_err(classify)
    }

    fn set_synced(&mut self, is_synced: bool) -> Result<()> {
        let durability = if is_synced { Durability::Sync } else { Durability::Buffered };
        self.for_writing = TxOptions::new().durability(durability);
        Ok(())
    }

    fn finish_load(&mut self, _: &Setup) -> Result<()> {
        Ok(self.db.checkpoint()?)
    }
}

pub struct Tx<'a> {
    tx: &'a Transaction,
    tables: &'a [Table],
}

impl Reader for Tx<'_> {
    #[inline]
    fn get<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.tx.get(&self.tables[table], key).map_err(abort)?.map(|value| read(&value)))
    }

    #[inline]
    fn scan(&mut self, table: TableId, keys: Range<&[u8]>, mut see: impl Visitor) -> TxResult<()> {
        for row in self.tx.range(&self.tables[table], keys) {
            let (key, value) = row.map_err(abort)?;
            if see(&key, &value).is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl Writer for Tx<'_> {
    #[inline]
    fn put(&mut self, table: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        self.tx.put(&self.tables[table], key, value).map_err(abort)
    }

    #[inline]
    fn delete(&mut self, table: TableId, key: &[u8]) -> TxResult<()> {
        self.tx.delete(&self.tables[table], key).map(drop).map_err(abort)
    }

    fn retain(&mut self, table: TableId, mut keep: impl FnMut(&[u8]) -> bool) -> TxResult<()> {
        for row in self.tx.iter(&self.tables[table]) {
            let (key, _) = row.map_err(abort)?;
            if !keep(&key) {
                self.delete(table, &key)?;
            }
        }
        Ok(())
    }
}
