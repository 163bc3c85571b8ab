//! libmdbx: one writer at a time, and readers on snapshots. These bindings run a transaction on its
//! caller's thread, where the `libmdbx` crate hands each write to another thread and back.

use std::borrow::Cow;
use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;

use anyhow::{Result, anyhow};
use peers_harness::engine::{
    Decode, Engine, Lookup, MAX_TABLES, Reader, TableId, TxResult, Visitor, Writer,
};
use peers_harness::protocol::{Mode, Setup};
use signet_libmdbx::tx::aliases::{RoTxUnsync, RwTxUnsync};
use signet_libmdbx::{
    Database, DatabaseFlags, Environment, EnvironmentFlags, Geometry, SyncMode, WriteFlags,
};

const MAP_BYTES: usize = 16 << 30;
const GROWTH_BYTES: isize = 64 << 20;

pub struct Libmdbx {
    env: Environment,
    tables: Vec<Database>,
    /// The bindings refuse a second writer, or poll for their turn.
    one_writer: Mutex<()>,
}

impl Engine for Libmdbx {
    type Reader<'a> = Tx<'a, RoTxUnsync>;
    type Writer<'a> = Tx<'a, RwTxUnsync>;

    const LOAD_BATCH_BYTES: usize = usize::MAX;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let mut builder = Environment::builder();
        let sync_mode = match setup.mode {
            Mode::Sync => SyncMode::Durable,
            _ => {
                builder.write_map();
                SyncMode::UtterlyNoSync
            }
        };
        let mode = signet_libmdbx::Mode::ReadWrite { sync_mode };
        let (size, growth_step) = (Some(0..MAP_BYTES), Some(GROWTH_BYTES));
        let env = builder
            .set_flags(EnvironmentFlags { mode, no_meminit: true, ..Default::default() })
            .set_geometry(Geometry { size, growth_step, ..Default::default() })
            .set_max_dbs(MAX_TABLES)
            .open(dir)?;
        let tx = env.begin_rw_unsync()?;
        let create = |name| tx.create_db(name, DatabaseFlags::empty());
        let tables = match setup.data.tables() {
            // The unnamed database saves each transaction a look-up.
            [_] => vec![create(None)?],
            names => names.iter().map(|&name| create(Some(name))).collect::<Result<_, _>>()?,
        };
        tx.commit()?;
        Ok(Self { env, tables, one_writer: Mutex::new(()) })
    }

    fn settings(setup: &Setup) -> String {
        match setup.mode {
            Mode::Sync => "one writer; synced commits, NOMEMINIT".into(),
            _ => "one writer; UTTERLY_NOSYNC, WRITEMAP, NOMEMINIT".into(),
        }
    }

    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        body(&mut Tx { tx: self.env.begin_ro_unsync()?, tables: &self.tables })
    }

    fn write<R>(&self, mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let _turn = self.one_writer.lock().map_err(|_| anyhow!("a writer panicked"))?;
        let mut writer = Tx { tx: self.env.begin_rw_unsync()?, tables: &self.tables };
        let result = body(&mut writer)?;
        writer.tx.commit()?;
        Ok(result)
    }
}

pub struct Tx<'a, T> {
    tx: T,
    tables: &'a [Database],
}

/// The two kinds of transaction have the same methods, but no public trait for them.
macro_rules! reader {
    ($transaction:ty) => {
        impl Reader for Tx<'_, $transaction> {
            fn get<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
                let value = self.tx.get::<Cow<[u8]>>(self.tables[table].dbi(), key)?;
                Ok(value.map(|value| read(&value)))
            }

            fn scan(
                &mut self,
                table: TableId,
                keys: Range<&[u8]>,
                mut row: impl Visitor,
            ) -> TxResult<()> {
                let mut cursor = self.tx.cursor(self.tables[table])?;
                let mut found = cursor.set_range::<Cow<[u8]>, Cow<[u8]>>(keys.start)?;
                while found
                    .is_some_and(|(key, value)| *key < *keys.end && row(&key, &value).is_continue())
                {
                    found = cursor.next()?;
                }
                Ok(())
            }
        }
    };
}

reader!(RoTxUnsync);
reader!(RwTxUnsync);

impl Writer for Tx<'_, RwTxUnsync> {
    fn put(&mut self, table: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        Ok(self.tx.put(self.tables[table], key, value, WriteFlags::empty())?)
    }

    fn delete(&mut self, table: TableId, key: &[u8]) -> TxResult<()> {
        self.tx.del(self.tables[table], key, None)?;
        Ok(())
    }
}
