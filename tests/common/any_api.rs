//! A transaction of either API behind blocking calls, so that one random test drives both.
//!
//! An async call that has to wait is sometimes dropped and made again. If dropping it changed
//! anything, the test then sees a wrong result.

use std::cell::RefCell;
use std::ops::ControlFlow;

use fastrand::Rng;
use futures_lite::StreamExt;
use futures_lite::future::{block_on, poll_once};
use pentimento::{
    AsyncScan, AsyncTransaction, Bytes, Db, Index, KeyRange, LockMode, Result, Savepoint, Scan,
    Table, Transaction, TxOptions, typed,
};

type Row = (Bytes, Bytes);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Api {
    Blocking,
    Async,
}

impl Api {
    pub fn random(rng: &mut Rng) -> Self {
        if rng.bool() { Self::Blocking } else { Self::Async }
    }

    /// With no `rng`, no future is dropped, so the calls on files are the same in every run.
    pub fn begin(
        self,
        db: &Db,
        options: TxOptions,
        rng: Option<&mut Rng>,
    ) -> Result<AnyTransaction> {
        match self {
            Self::Blocking => db.begin_with(options).map(AnyTransaction::Blocking),
            Self::Async => block_on(db.to_async().begin_with(options)).map(|tx| of_task(tx, rng)),
        }
    }

    pub fn begin_attempt(
        self,
        db: &Db,
        options: TxOptions,
        is_retry: bool,
        rng: &mut Rng,
    ) -> Result<AnyTransaction> {
        match self {
            Self::Blocking => db.begin_attempt(options, is_retry).map(AnyTransaction::Blocking),
            Self::Async => {
                db.to_async().begin_attempt(options, is_retry).map(|tx| of_task(tx, Some(rng)))
            }
        }
    }
}

pub enum AnyTransaction {
    Blocking(Transaction),
    Async(AsyncTransaction, Dice),
}

fn of_task(tx: AsyncTransaction, rng: Option<&mut Rng>) -> AnyTransaction {
    AnyTransaction::Async(tx, Dice(rng.map(|rng| RefCell::new(rng.fork()))))
}

/// Decides which futures are dropped.
pub struct Dice(Option<RefCell<Rng>>);

impl Dice {
    fn below(&self, limit: u8) -> u8 {
        self.0.as_ref().map_or(0, |rng| rng.borrow_mut().u8(..limit))
    }
}

/// Awaits `$future`, having first made it up to twice, polled it a few times, and dropped it.
macro_rules! finish {
    ($rng:expr, $future:expr) => {{
        let polls = [0; 2].map(|_| $rng.below(12).saturating_sub(7));
        block_on(async {
            for polls in polls.into_iter().filter(|&polls| polls > 0) {
                let mut future = std::pin::pin!($future);
                for _ in 0..polls {
                    match poll_once(&mut future).await {
                        Some(result) => return result,
                        None => std::thread::yield_now(),
                    }
                }
            }
            $future.await
        })
    }};
}

macro_rules! calls {
    ($(fn $verb:ident($($arg:ident: $type:ty),*) -> $result:ty;)*) => {$(
        pub fn $verb(&self, $($arg: $type),*) -> Result<$result> {
            match self {
                Self::Blocking(tx) => tx.$verb($($arg),*),
                Self::Async(tx, rng) => finish!(rng, tx.$verb($($arg),*)),
            }
        }
    )*};
}

macro_rules! table_calls {
    ($(fn $verb:ident($($arg:ident: $type:ty => $passed:expr),*) -> $result:ty;)*) => {$(
        pub fn $verb(&self, table: &Table, $($arg: $type),*) -> Result<$result> {
            match self {
                Self::Blocking(tx) => tx.$verb(table, $($passed),*),
                Self::Async(tx, rng) => {
                    let table = table.to_async();
                    finish!(rng, tx.$verb(&table, $($passed),*))
                }
            }
        }
    )*};
}

macro_rules! scans {
    ($(fn $verb:ident$(<$I:ident>)?($of:ty $(, $arg:ident: $type:ty)*);)*) => {$(
        pub fn $verb$(<$I: typed::Key>)?(&self, of: &$of, $($arg: $type),*) -> AnyScan<'_> {
            match self {
                Self::Blocking(tx) => AnyScan::Blocking(tx.$verb(of, $($arg),*)),
                Self::Async(tx, rng) => AnyScan::Async(tx.$verb(&of.to_async(), $($arg),*), rng),
            }
        }
    )*};
}

impl AnyTransaction {
    calls! {
        fn savepoint() -> Savepoint;
        fn rollback_to(savepoint: &Savepoint) -> ();
        fn drop_table(name: &str) -> bool;
        fn rename_table(from: &str, to: &str) -> ();
    }

    table_calls! {
        fn get(key: impl AsRef<[u8]> => &key) -> Option<Bytes>;
        fn get_for_update(key: impl AsRef<[u8]> => &key) -> Option<Bytes>;
        fn get_for_share(key: impl AsRef<[u8]> => &key) -> Option<Bytes>;
        fn get_with(key: impl AsRef<[u8]> => &key, read: fn(&[u8]) -> Bytes => read) -> Option<Bytes>;
        fn contains_key(key: impl AsRef<[u8]> => &key) -> bool;
        fn len() -> u64;
        fn is_empty() -> bool;
        fn first() -> Option<Row>;
        fn last() -> Option<Row>;
        fn put(key: impl AsRef<[u8]> => &key, value: impl AsRef<[u8]> => &value) -> ();
        fn insert(key: impl AsRef<[u8]> => &key, value: impl AsRef<[u8]> => &value) -> ();
        fn delete(key: impl AsRef<[u8]> => &key) -> bool;
        fn pop_first() -> Option<Row>;
        fn pop_last() -> Option<Row>;
        fn delete_range(range: impl KeyRange => &range) -> u64;
        fn lock_range(range: impl KeyRange => &range, mode: LockMode => mode) -> ();
        fn clear() -> ();
        fn drop_index(name: &str => name) -> bool;
    }

    scans! {
        fn iter(Table);
        fn range(Table, range: impl KeyRange);
        fn prefix(Table, prefix: impl AsRef<[u8]>);
        fn range_where(
            Table,
            range: impl KeyRange,
            matches: impl Fn(&[u8], &[u8]) -> bool + Send + Sync + 'static
        );
        fn index_get<I>(Index<I>, key: impl typed::AsKey<I>);
        fn index_range<I>(Index<I>, range: impl KeyRange<I>);
        fn index_prefix<I>(Index<I>, prefix: impl typed::AsPrefix<I>);
    }

    pub fn update(
        &self,
        table: &Table,
        key: impl AsRef<[u8]>,
        change: impl FnMut(Option<Bytes>) -> Option<Bytes>,
    ) -> Result<Option<Bytes>> {
        match self {
            Self::Blocking(tx) => tx.update(table, key, change),
            Self::Async(tx, _) => block_on(tx.update(&table.to_async(), key, change)),
        }
    }

    pub fn release(&self, savepoint: Savepoint) -> Result<()> {
        match self {
            Self::Blocking(tx) => tx.release(savepoint),
            Self::Async(tx, _) => block_on(tx.release(savepoint)),
        }
    }

    pub fn commit(self) -> Result<()> {
        match self {
            Self::Blocking(tx) => tx.commit(),
            Self::Async(tx, _) => block_on(tx.commit()),
        }
    }
}

pub enum AnyScan<'tx> {
    Blocking(Scan<'tx>),
    Async(AsyncScan<'tx>, &'tx Dice),
}

macro_rules! builders {
    ($($name:ident),*) => {$(
        pub fn $name(self) -> Self {
            match self {
                Self::Blocking(scan) => Self::Blocking(scan.$name()),
                Self::Async(scan, rng) => Self::Async(scan.$name(), rng),
            }
        }
    )*};
}

macro_rules! endings {
    ($(fn $name:ident($($arg:ident: $type:ty)?) -> $result:ty;)*) => {$(
        pub fn $name(self, $($arg: $type)?) -> Result<$result> {
            match self {
                Self::Blocking(scan) => scan.$name($($arg)?),
                Self::Async(scan, _) => block_on(scan.$name($($arg)?)),
            }
        }
    )*};
}

impl AnyScan<'_> {
    builders!(for_update, for_share, skip_locked);

    endings! {
        fn try_count() -> u64;
        fn visit(row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>) -> ();
        fn visit_rev(row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>) -> ();
    }
}

impl Iterator for AnyScan<'_> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Blocking(scan) => scan.next(),
            Self::Async(scan, rng) if rng.below(2) == 0 => finish!(rng, scan.next()),
            Self::Async(scan, rng) => finish!(rng, StreamExt::next(scan)),
        }
    }
}

impl DoubleEndedIterator for AnyScan<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Blocking(scan) => scan.next_back(),
            Self::Async(scan, rng) => finish!(rng, scan.next_back()),
        }
    }
}
