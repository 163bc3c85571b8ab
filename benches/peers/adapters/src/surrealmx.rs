//! surrealmx: in memory, with optimistic serializable transactions and an optional log.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use peers_harness::engine::{
    Abort, Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer,
};
use peers_harness::protocol::{Mode, Setup};
use surrealmx::{
    AolMode, Database, DatabaseOptions, Error, FsyncMode, PersistenceOptions, Transaction,
};

pub struct Surrealmx(Database);

impl Engine for Surrealmx {
    type Reader<'a> = Tx;
    type Writer<'a> = Tx;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let options = DatabaseOptions::new().with_high_performance();
        let fsync = match setup.mode {
            Mode::Memory => return Ok(Self(Database::new_with_options(options))),
            Mode::Deferred | Mode::Buffered => FsyncMode::Never,
            Mode::Sync => FsyncMode::EveryAppend,
        };
        let log = PersistenceOptions::new(dir)
            .with_aol_mode(AolMode::SynchronousOnCommit)
            .with_fsync_mode(fsync);
        Ok(Self(Database::new_with_persistence(options, log)?))
    }

    fn settings(setup: &Setup) -> String {
        let log = match setup.mode {
            Mode::Memory => "no persistence",
            Mode::Deferred | Mode::Buffered => "log written on commit, never synced or trimmed",
            Mode::Sync => "log synced on commit, never trimmed",
        };
        format!("serializable snapshot isolation; high-performance preset; {log}")
    }

    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        body(&mut Tx(self.0.transaction(false)))
    }

    fn write<R>(&self, mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let mut tx = Tx(self.0.transaction(true).with_serializable_snapshot_isolation());
        let result = body(&mut tx)?;
        match tx.0.commit() {
            Ok(()) => Ok(result),
            Err(Error::KeyReadConflict | Error::KeyWriteConflict) => Err(Abort::Conflict),
            Err(error) => Err(error.into()),
        }
    }

    fn finish_load(&mut self, _: &Setup) -> Result<()> {
        self.0.run_cleanup();
        Ok(())
    }
}

pub struct Tx(Transaction);

impl Reader for Tx {
    fn get<R>(&mut self, _: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.0.with_value(key, read)?)
    }

    fn scan(&mut self, _: TableId, keys: Range<&[u8]>, mut row: impl Visitor) -> TxResult<()> {
        self.0.scan_with(keys, None, None, |key, value| row(key, value).is_continue())?;
        Ok(())
    }
}

impl Writer for Tx {
    fn get_for_update<R>(&mut self, _: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.0.get_for_update(key)?.map(|value| read(&value)))
    }

    fn put(&mut self, _: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        Ok(self.0.set(key, value)?)
    }

    fn delete(&mut self, _: TableId, key: &[u8]) -> TxResult<()> {
        Ok(self.0.del(key)?)
    }
}
