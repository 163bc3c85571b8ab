//! mace, whose strongest level is snapshot isolation: the first writer of a key wins.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use mace::{Bucket, BucketOptions, OpCode, Options, TxnKV, TxnView};
use peers_harness::engine::{
    Abort, Decode, Engine, Lookup, Reader, TableId, TxResult, Visitor, Writer,
};
use peers_harness::protocol::{Mode, Setup};

/// One bucket holds every table, as a transaction cannot span two.
pub struct Mace {
    bucket: Bucket,
    _db: mace::Mace,
}

fn abort(code: OpCode) -> Abort {
    if matches!(code, OpCode::AbortTx | OpCode::Again) { Abort::Conflict } else { code.into() }
}

impl Engine for Mace {
    type Reader<'a> = Tx<TxnView<'a>>;
    type Writer<'a> = Tx<TxnKV<'a>>;

    fn open(setup: &Setup, dir: &Path) -> Result<Self> {
        let mut options = Options::new(dir);
        (options.sync_on_write, options.concurrent_write) = (setup.mode == Mode::Sync, 16);
        let db = mace::Mace::new(options.validate()?)?;
        let cache_capacity = setup.memory_bytes;
        let bucket =
            db.new_bucket("all", BucketOptions { cache_capacity, ..Default::default() })?;
        Ok(Self { bucket, _db: db })
    }

    fn settings(setup: &Setup) -> String {
        let (mib, is_synced) = (setup.memory_mib(), setup.mode == Mode::Sync);
        format!("snapshot isolation; {mib} MiB cache; sync_on_write: {is_synced}")
    }

    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R> {
        body(&mut Tx(self.bucket.view().map_err(abort)?))
    }

    fn write<R>(&self, mut body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R> {
        let mut writer = Tx(self.bucket.begin().map_err(abort)?);
        let result = body(&mut writer)?;
        writer.0.commit().map_err(abort)?;
        Ok(result)
    }

    fn finish_load(&mut self, _: &Setup) -> Result<()> {
        self.bucket.checkpoint_and_wait();
        Ok(())
    }
}

pub struct Tx<T>(T);

/// The two kinds of transaction have the same methods, but no trait for them.
macro_rules! reader {
    ($transaction:ty) => {
        impl Reader for Tx<$transaction> {
            fn get<R>(&mut self, _: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
                match self.0.get(key) {
                    Err(OpCode::NotFound) => Ok(None),
                    found => Ok(Some(read(found.map_err(abort)?.slice()))),
                }
            }

            fn scan(
                &mut self,
                _: TableId,
                keys: Range<&[u8]>,
                mut row: impl Visitor,
            ) -> TxResult<()> {
                let _ = self.0.range(keys).try_for_each(|item| row(item.key(), item.val()));
                Ok(())
            }
        }
    };
}

reader!(TxnView<'_>);
reader!(TxnKV<'_>);

impl Writer for Tx<TxnKV<'_>> {
    fn put(&mut self, _: TableId, key: &[u8], value: &[u8]) -> TxResult<()> {
        self.0.upsert(key, value).map_err(abort)
    }

    fn delete(&mut self, _: TableId, key: &[u8]) -> TxResult<()> {
        match self.0.del(key) {
            Err(OpCode::NotFound) => Ok(()),
            deleted => deleted.map_err(abort),
        }
    }
}
