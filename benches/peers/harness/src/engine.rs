//! What a workload asks of an engine. Every call is statically dispatched.

use std::ops::{ControlFlow, Range};
use std::path::Path;

use strum::VariantNames;

use crate::data::rows::AFTER_ALL_KEYS;
use crate::data::tpcc::Table;
use crate::protocol::Setup;

/// A table's position in [`Data::tables`](crate::data::Data::tables). No key appears in two
/// tables, and no scan's range holds another table's keys, so an engine without tables ignores it.
pub type TableId = usize;

/// The most tables that a workload has.
pub const MAX_TABLES: usize = Table::VARIANTS.len();

/// Why a transaction did not commit.
#[derive(Debug)]
pub enum Abort {
    /// The engine refused it, and a retry may succeed.
    Conflict,
    /// The workload chose to roll it back.
    Rollback,
    /// The engine failed or gave a wrong answer.
    Failed(anyhow::Error),
}

impl<E: Into<anyhow::Error>> From<E> for Abort {
    #[cold]
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl Abort {
    /// For a caller that expects a commit.
    pub fn into_error(self) -> anyhow::Error {
        match self {
            Self::Conflict => anyhow::anyhow!("a transaction was refused where none should be"),
            Self::Rollback => anyhow::anyhow!("a transaction rolled back where none should"),
            Self::Failed(error) => error,
        }
    }
}

/// The result of a transaction or of a call inside one.
pub type TxResult<T> = Result<T, Abort>;

/// What was decoded from a key's value, if the key has one.
pub type Lookup<R> = TxResult<Option<R>>;

/// A closure that makes an `R` from a value's bytes.
pub trait Decode<R>: FnOnce(&[u8]) -> R {}
impl<R, F: FnOnce(&[u8]) -> R> Decode<R> for F {}

/// A closure that takes each key and value of a scan, and breaks to end it.
pub trait Visitor: FnMut(&[u8], &[u8]) -> ControlFlow<()> {}
impl<F: FnMut(&[u8], &[u8]) -> ControlFlow<()>> Visitor for F {}

/// Reads inside a transaction. Bytes are lent, so that an engine need not copy them.
pub trait Reader {
    /// Passes the key's value, if it has one, to `read`.
    fn get<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R>;

    /// Passes the rows of `keys` to `row` in ascending order, until it breaks.
    fn scan(&mut self, table: TableId, keys: Range<&[u8]>, row: impl Visitor) -> TxResult<()>;
}

/// Writes inside a transaction.
pub trait Writer: Reader {
    /// The engine's locking read. An engine with one writer at a time needs none.
    fn get_for_update<R>(&mut self, table: TableId, key: &[u8], read: impl Decode<R>) -> Lookup<R> {
        self.get(table, key, read)
    }

    /// Inserts or overwrites.
    fn put(&mut self, table: TableId, key: &[u8], value: &[u8]) -> TxResult<()>;

    /// Removes the key.
    fn delete(&mut self, table: TableId, key: &[u8]) -> TxResult<()>;

    /// Scans the whole table, and deletes each row that `keep` refuses. An engine that can delete
    /// as it scans should do so.
    fn retain(&mut self, table: TableId, mut keep: impl FnMut(&[u8]) -> bool) -> TxResult<()> {
        let mut refused = Vec::new();
        self.scan(table, &[0][..]..AFTER_ALL_KEYS, |key, _| {
            refused.extend((!keep(key)).then(|| key.to_vec()));
            ControlFlow::Continue(())
        })?;
        refused.iter().try_for_each(|key| self.delete(table, key))
    }
}

/// An open database.
pub trait Engine: Sized + Sync + 'static {
    /// A read-only transaction.
    type Reader<'a>: Reader;
    /// A read-write transaction.
    type Writer<'a>: Writer;

    /// How much to load in one transaction. A copy-on-write tree does best with everything.
    const LOAD_BATCH_BYTES: usize = 1 << 20;

    /// Opens or creates the database in `dir`, with the set-up's tables.
    fn open(setup: &Setup, dir: &Path) -> anyhow::Result<Self>;

    /// The settings that `open` chooses, for the report.
    fn settings(setup: &Setup) -> String;

    /// Runs `body` in a read-only transaction.
    fn read<R>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> TxResult<R>) -> TxResult<R>;

    /// Runs `body` in a read-write transaction, and commits if it succeeds. An engine that retries
    /// conflicts itself may run it again.
    fn write<R>(&self, body: impl FnMut(&mut Self::Writer<'_>) -> TxResult<R>) -> TxResult<R>;

    /// Makes the commits of an engine that was opened in [`Mode::Sync`](crate::protocol::Mode) skip
    /// their syncs, or make them again.
    fn set_synced(&mut self, _is_synced: bool) -> anyhow::Result<()> {
        anyhow::bail!("this engine's adapter cannot change its durability")
    }

    /// Does the work that loading left behind, so that no timed slice pays for it.
    fn finish_load(&mut self, _setup: &Setup) -> anyhow::Result<()> {
        Ok(())
    }

    /// How many checkpoints have run, if the engine tells.
    fn checkpoints(&self) -> Option<u64> {
        None
    }
}
