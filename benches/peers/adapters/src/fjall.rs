//! fjall, with each of its two serializable transaction databases.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use fjall::config::{CompressionPolicy, HashRatioPolicy};
use fjall::{
    CompressionType, Guard, Keyspace, KeyspaceCreateOptions, PersistMode, Readable, Snapshot,
};
use peers_harness::engine::{
    Abort, Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer,
};
use peers_harness::protocol::{Mode, Setup};

/// The cache takes three quarters of the memory. The rest holds two memtables: one that is being
/// written, and one that is being flushed.
fn cache_and_memtable_bytes(setup: &Setup) -> (u64, u64) {
    let bytes = setup.memory_bytes as u64;
    (bytes / 4 * 3, bytes / 8)
}

fn keyspace_options(setup: &Setup) -> KeyspaceCreateOptions {
    KeyspaceCreateOptions::default()
        .max_memtable_size(cache_and_memtable_bytes(setup).1)
        .data_block_compression_policy(CompressionPolicy::all(CompressionType::None))
        .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
        .expect_point_read_hits(true)
}

fn persistence(mode: Mode) -> Option<PersistMode> {
    match mode {
        Mode::Memory => None,
        Mode::Deferred | Mode::Buffered => Some(PersistMode::Buffer),
        Mode::Sync => Some(PersistMode::SyncData),
    }
}

fn settings(setup: &Setup, writers: &str) -> String {
    let (cache, memtable) = cache_and_memtable_bytes(setup);
    let journal = match persistence(setup.mode) {
        None => "journal not flushed on commit".into(),
        Some(mode) => format!("PersistMode::{mode:?}"),
    };
    format!(
        "{writers}; {} MiB cache, {} MiB memtable; block hash index, no last-level filter, \
         no compression; {journal}",
        cache >> 20,
        memtable >> 20
    )
}

pub struct Tx<'a, T, K> {
    tx: T,
    keyspaces: &'a [K],
}

impl<T: Readable, K: AsRef<Keyspace>> Reader for Tx<'_, T, K> {
    fn get<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        Ok(self.tx.get(&self.keyspaces[table], key)?.map(|value| read(&value)))
    }

    fn scan(&mut self, table: TableId, keys: Range<&[u8]>, mut row: impl Visitor) -> TxResult<()> {
        let rows = self.tx.range(&self.keyspaces[table], keys).map(Guard::into_inner);
        crate::visit(rows, |(key, value)| row(&key, &value))
    }
}

/// The two databases have the same methods but share no trait. A module that calls this defines
/// the types `Database`, `TxKeyspace` and `WriteTx`, and the functions `begin` and `commit`.
macro_rules! adapter {
    ($writers:literal) => {
        pub struct Fjall {
            db: Database,
            keyspaces: Vec<TxKeyspace>,
            persistence: Option<PersistMode>,
        }

        impl Engine for Fjall {
            type Reader<'a> = Tx<'a, Snapshot, TxKeyspace>;
            type Writer<'a> = Tx<'a, WriteTx<'a>, TxKeyspace>;

            fn open(setup: &Setup, dir: &Path) -> Result<Self> {
                let db = Database::builder(dir)
                    .cache_size(cache_and_memtable_bytes(setup).0)
                    .journal_compression(CompressionType::None)
                    .open()?;
                let open = |name: &&str| db.keyspace(name, || keyspace_options(setup));
                let keyspaces = setup.data.tables().iter().map(open).collect::<Result<_, _>>()?;
                Ok(Self { db, keyspaces, persistence: persistence(setup.mode) })
            }

            fn settings(setup: &Setup) -> String {
                settings(setup, $writers)
            }

            fn read<R>(
                &self,
                body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>,
            ) -> TxResult<R> {
                body(&mut Tx { tx: self.db.read_tx(), keyspaces: &self.keyspaces })
            }

            fn write<R>(
                &self,
                mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>,
            ) -> TxResult<R> {
                let tx = begin(&self.db)?.durability(self.persistence);
                let mut writer = Tx { tx, keyspaces: &self.keyspaces };
                let result = body(&mut writer)?;
                commit(writer.tx)?;
                Ok(result)
            }

            fn finish_load(&mut self, _: &Setup) -> Result<()> {
                for keyspace in &self.keyspaces {
                    keyspace.inner().rotate_memtable_and_wait()?;
                    keyspace.inner().major_compact()?;
                }
                Ok(())
            }
        }

        impl<'a> Writer for Tx<'a, WriteTx<'a>, TxKeyspace> {
            fn put(&mut self, table: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
                self.tx.insert(&self.keyspaces[table], key, value);
                Ok(())
            }

            fn delete(&mut self, table: TableId, key: &[u8]) -> TxResult<()> {
                self.tx.remove(&self.keyspaces[table], key);
                Ok(())
            }
        }
    };
}

pub mod single_writer {
    use super::*;

    type Database = fjall::SingleWriterTxDatabase;
    type TxKeyspace = fjall::SingleWriterTxKeyspace;
    type WriteTx<'a> = fjall::SingleWriterWriteTx<'a>;

    fn begin(db: &Database) -> TxResult<WriteTx<'_>> {
        Ok(db.write_tx())
    }

    fn commit(tx: WriteTx<'_>) -> TxResult<()> {
        Ok(tx.commit()?)
    }

    adapter!("one writer");
}

pub mod optimistic {
    use super::*;

    type Database = fjall::OptimisticTxDatabase;
    type TxKeyspace = fjall::OptimisticTxKeyspace;
    type WriteTx<'a> = fjall::OptimisticWriteTx;

    fn begin(db: &Database) -> TxResult<WriteTx<'_>> {
        Ok(db.write_tx()?)
    }

    fn commit(tx: WriteTx<'_>) -> TxResult<()> {
        tx.commit()?.map_err(|fjall::Conflict| Abort::Conflict)
    }

    adapter!("serializable snapshot isolation");
}
