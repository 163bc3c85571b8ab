//! redb: one writer at a time, and readers on snapshots.

use std::fs::File;
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use peers_harness::engine::{Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer};
use peers_harness::protocol::{Mode, Setup};
use redb::backends::{FileBackend, InMemoryBackend};
use redb::{
    BackendError, Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable,
    StorageBackend, Table, TableDefinition,
};

use crate::OpenTables;

type Bytes = &'static [u8];
type Definition = TableDefinition<'static, Bytes, Bytes>;

pub struct Redb {
    db: Database,
    durability: Durability,
    definitions: Vec<Definition>,
}

impl Engine for Redb {
    type Reader<'a> = Tx<'a, ReadOnlyTable<Bytes, Bytes>>;
    type Writer<'a> = Tx<'a, Table<'a, Bytes, Bytes>>;

    const LOAD_BATCH_BYTES: usize = usize::MAX;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let mut builder = Database::builder();
        builder.set_cache_size(setup.memory_bytes);
        let path = dir.join("redb");
        let (db, durability) = match setup.mode {
            Mode::Memory => {
                (builder.create_with_backend(InMemoryBackend::new())?, Durability::None)
            }
            Mode::Deferred | Mode::Buffered => {
                let file = Unsynced(FileBackend::new(File::create_new(path)?));
                (builder.create_with_backend(file)?, Durability::Immediate)
            }
            Mode::Sync => (builder.create(path)?, Durability::Immediate),
        };
        let definitions: Vec<_> =
            setup.data.tables().iter().map(|name| Definition::new(name)).collect();
        let tx = db.begin_write()?;
        for &definition in &definitions {
            tx.open_table(definition)?;
        }
        tx.commit()?;
        Ok(Self { db, durability, definitions })
    }

    fn settings(setup: &Setup) -> String {
        let durability = match setup.mode {
            Mode::Memory => "in-memory backend, Durability::None",
            Mode::Deferred | Mode::Buffered => "Durability::Immediate on a file that skips syncs",
            Mode::Sync => "Durability::Immediate",
        };
        format!("one writer; {} MiB cache; {durability}", setup.memory_mib())
    }

    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        let tx = self.db.begin_read()?;
        let open = |table: TableId| Ok(tx.open_table(self.definitions[table])?);
        body(&mut Tx(OpenTables::new(&open)))
    }

    fn write<R>(&self, mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let mut tx = self.db.begin_write()?;
        tx.set_durability(self.durability)?;
        let open = |table: TableId| Ok(tx.open_table(self.definitions[table])?);
        let result = body(&mut Tx(OpenTables::new(&open)))?;
        tx.commit()?;
        Ok(result)
    }

    fn set_synced(&mut self, is_synced: bool) -> Result<()> {
        self.durability = if is_synced { Durability::Immediate } else { Durability::None };
        Ok(())
    }

    fn finish_load(&mut self, _: &Setup) -> Result<()> {
        // A durable commit writes out the pages that the others left in the write buffer.
        Ok(self.db.begin_write()?.commit()?)
    }
}

/// redb has no buffered mode: `Durability::None` does not survive the process. This gives it one.
#[derive(Debug)]
struct Unsynced(FileBackend);

impl StorageBackend for Unsynced {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.set_len(len)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.write(offset, data)
    }
}

/// A transaction of either kind, as the tables that it has opened.
pub struct Tx<'a, T>(OpenTables<'a, T>);

impl<T: ReadableTable<Bytes, Bytes>> Reader for Tx<'_, T> {
    fn get<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.0.table(table)?.get(key)?.map(|value| read(value.value())))
    }

    fn scan(&mut self, table: TableId, keys: Range<&[u8]>, mut row: impl Visitor) -> TxResult<()> {
        let rows = self.0.table(table)?.range(keys)?;
        crate::visit(rows, |(key, value)| row(key.value(), value.value()))
    }
}

impl<'a> Writer for Tx<'a, Table<'a, Bytes, Bytes>> {
    fn put(&mut self, table: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        self.0.table(table)?.insert(key, value)?;
        Ok(())
    }

    fn delete(&mut self, table: TableId, key: &[u8]) -> TxResult<()> {
        self.0.table(table)?.remove(key)?;
        Ok(())
    }

    fn retain(&mut self, table: TableId, mut keep: impl FnMut(&[u8]) -> bool) -> TxResult<()> {
        Ok(self.0.table(table)?.retain(|key, _| keep(key))?)
    }
}
