//! Pentimento as service code uses it: `#[transactional]` methods, and `Table`'s own verbs.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use peers_harness::engine::{
    Abort, Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer,
};
use peers_harness::protocol::Setup;
use pentimento::{Db, Table, transactional};

use crate::adapter::{Pentimento, abort, open_db, open_tables};

pub struct Service {
    tables: Vec<Table>,
    db: Db,
}

impl Service {
    #[transactional(read_only)]
    fn reading<R>(&self, body: impl FnOnce(&mut Tables<'_>) -> TxResult<R>) -> Result<R, Abort> {
        body(&mut Tables(&self.tables))
    }

    #[transactional]
    fn writing<R>(&self, body: impl FnOnce(&mut Tables<'_>) -> TxResult<R>) -> Result<R, Abort> {
        body(&mut Tables(&self.tables))
    }
}

/// Picks out the conflicts of the attribute's own begin and commit, which it reports as failures.
#[cold]
pub fn classify(failure: Abort) -> Abort {
    match failure {
        Abort::Failed(error) => error.downcast().map_or_else(Abort::Failed, abort),
        other => other,
    }
}

impl Engine for Service {
    type Reader<'a> = Tables<'a>;
    type Writer<'a> = Tables<'a>;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let db = open_db(setup, dir)?;
        Ok(Self { tables: open_tables(&db, setup)?, db })
    }

    fn settings(setup: &Setup) -> String {
        Pentimento::settings(setup)
    }

    #[inline]
    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        self.reading(body).map_err(classify)
    }

    #[inline]
    fn write<R>(&self, body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        self.writing(body).map_err(classify)
    }
}

/// The tables, whose own verbs join the transaction of this thread's scope.
pub struct Tables<'a>(&'a [Table]);

impl Reader for Tables<'_> {
    #[inline]
    fn get<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        self.0[table].get_with(key, read).map_err(abort)
    }

    #[inline]
    fn scan(&mut self, table: TableId, keys: Range<&[u8]>, row: impl Visitor) -> TxResult<()> {
        self.0[table].range(keys).visit(row).map_err(abort)
    }
}

impl Writer for Tables<'_> {
    #[inline]
    fn get_for_update<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.0[table].get_for_update(key).map_err(abort)?.map(|value| read(&value)))
    }

    #[inline]
    fn put(&mut self, table: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        self.0[table].put(key, value).map_err(abort)
    }

    #[inline]
    fn delete(&mut self, table: TableId, key: &[u8]) -> TxResult<()> {
        self.0[table].delete(key).map(drop).map_err(abort)
    }
}
