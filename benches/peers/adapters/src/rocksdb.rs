//! RocksDB's pessimistic transaction database. Writers lock every key that they get, and readers
//! use a snapshot. It has no range locks here, so a writer's scan is not protected.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use peers_harness::engine::{
    Abort, Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer,
};
use peers_harness::process::cores;
use peers_harness::protocol::{Mode, Setup};
use rocksdb::{
    BlockBasedOptions, Cache, DBAccess, DBCompressionType, DBRawIteratorWithThreadMode, ErrorKind,
    Options, ReadOptions, SnapshotWithThreadMode, Transaction, TransactionDB, TransactionDBOptions,
    TransactionOptions, WriteOptions,
};

pub struct Rocksdb {
    db: TransactionDB,
    write_options: WriteOptions,
    tx_options: TransactionOptions,
}

impl Engine for Rocksdb {
    type Reader<'a> = Snapshot<'a>;
    type Writer<'a> = Tx<'a>;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let mut blocks = BlockBasedOptions::default();
        blocks.set_block_cache(&Cache::new_lru_cache(setup.memory_bytes / 4 * 3)?);
        blocks.set_bloom_filter(10.0, false);
        let mut options = Options::default();
        options.create_if_missing(true);
        options.increase_parallelism(cores() as i32);
        options.set_block_based_table_factory(&blocks);
        options.set_compression_type(DBCompressionType::None);
        options.set_write_buffer_size(setup.memory_bytes / 16);
        let db = TransactionDB::open(&options, &TransactionDBOptions::new(), dir)?;
        let mut write_options = WriteOptions::new();
        write_options.disable_wal(setup.mode == Mode::Memory);
        write_options.set_sync(setup.mode == Mode::Sync);
        let mut tx_options = TransactionOptions::new();
        tx_options.set_deadlock_detect(true);
        Ok(Self { db, write_options, tx_options })
    }

    fn settings(setup: &Setup) -> String {
        let log = match setup.mode {
            Mode::Memory => "no log",
            Mode::Deferred | Mode::Buffered => "log written on commit",
            Mode::Sync => "log synced on commit",
        };
        let mib = setup.memory_mib();
        format!(
            "TransactionDB, writers' gets locked; {} MiB cache, {} MiB memtable; Bloom filters, \
             no compression; {log}",
            mib / 4 * 3,
            mib / 16
        )
    }

    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        body(&mut Snapshot(self.db.snapshot()))
    }

    fn write<R>(&self, mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let mut tx = Tx(self.db.transaction_opt(&self.write_options, &self.tx_options));
        let result = body(&mut tx)?;
        tx.0.commit().map_err(abort)?;
        Ok(result)
    }
}

fn abort(error: rocksdb::Error) -> Abort {
    match error.kind() {
        ErrorKind::Busy | ErrorKind::TimedOut | ErrorKind::TryAgain => Abort::Conflict,
        _ => error.into(),
    }
}

fn up_to(end: &[u8]) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_iterate_upper_bound(end);
    options
}

fn scan(
    mut rows: DBRawIteratorWithThreadMode<'_, impl DBAccess>,
    keys: Range<&[u8]>,
    mut row: impl Visitor,
) -> TxResult<()> {
    rows.seek(keys.start);
    // The iterator's own bound does not apply to a transaction's uncommitted writes.
    while rows.item().is_some_and(|(key, value)| key < keys.end && row(key, value).is_continue()) {
        rows.next();
    }
    rows.status().map_err(abort)
}

pub struct Snapshot<'a>(SnapshotWithThreadMode<'a, TransactionDB>);

impl Reader for Snapshot<'_> {
    fn get<R>(&mut self, _: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.0.get_pinned(key)?.map(|value| read(&value)))
    }

    fn scan(&mut self, _: TableId, keys: Range<&[u8]>, row: impl Visitor) -> TxResult<()> {
        scan(self.0.raw_iterator_opt(up_to(keys.end)), keys, row)
    }
}

pub struct Tx<'a>(Transaction<'a, TransactionDB>);

impl Reader for Tx<'_> {
    fn get<R>(&mut self, _: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.0.get_pinned_for_update(key, false).map_err(abort)?.map(|value| read(&value)))
    }

    fn scan(&mut self, _: TableId, keys: Range<&[u8]>, row: impl Visitor) -> TxResult<()> {
        scan(self.0.raw_iterator_opt(up_to(keys.end)), keys, row)
    }
}

impl Writer for Tx<'_> {
    fn get_for_update<R>(&mut self, _: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.0.get_pinned_for_update(key, true).map_err(abort)?.map(|value| read(&value)))
    }

    fn put(&mut self, _: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        self.0.put(key, value).map_err(abort)
    }

    fn delete(&mut self, _: TableId, key: &[u8]) -> TxResult<()> {
        self.0.delete(key).map_err(abort)
    }
}
