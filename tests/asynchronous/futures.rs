//! One future of each kind, on a database where it must wait for locks, reads and syncs.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU32, Ordering};

use futures_lite::StreamExt;
use futures_lite::future::{try_zip, yield_now};
use pentimento::testing::SimFileSystem;
use pentimento::{
    AsyncDb, AsyncIndex, AsyncTable, AsyncTransaction, Bytes, Db, Definition, Error, LockMode,
    Propagation, Result, Transaction, transactional,
};

use crate::common::{self, Mode};
use crate::support::{BoxFuture, Polled, finish, open_on};

/// Two tables of rows `a` to `e`, all in data files. The second has an index.
pub struct Scene {
    pub db: AsyncDb,
    pub table: AsyncTable,
    pub indexed: AsyncTable,
    pub index: AsyncIndex<u8>,
    /// The transaction of the futures that take one.
    pub tx: AsyncTransaction,
}

/// The transactions that are in the futures' way. They change nothing.
pub struct Blockers(Vec<Transaction>);

impl Scene {
    pub fn new(fs: &SimFileSystem, mode: Mode) -> (Self, Blockers) {
        let builder = mode.builder().manual_maintenance().streamed_commit_bytes(2000);
        let builder = builder.default_isolation(mode.isolation()).memory_budget(1 << 20);
        let (db, table) = open_on(fs, builder);
        let (blocking, indexed) = (db.blocking().clone(), finish(db.table("indexed")).unwrap());
        let index = finish(indexed.index("by_first", |value: &[u8]| value[0])).unwrap();
        let tables = [table.blocking(), indexed.blocking()];
        let fill = |key| tables.iter().try_for_each(|table| table.put([key], [key]));
        blocking.transaction(|_| (b'a'..=b'e').try_for_each(fill)).unwrap();
        let tx = finish(db.begin()).unwrap();
        // A later checkpoint makes a snapshot search the files for what has changed since.
        blocking.table("later").unwrap().put("row", "").unwrap();
        let locking = Mode::ReadCommitted.options();
        let blockers = ["e", "c", "a"].map(|key| {
            let blocker = blocking.begin_with(locking.clone()).unwrap();
            let lock = |table| blocker.lock_range(table, key..=key, LockMode::Exclusive);
            tables.into_iter().try_for_each(lock).map(|()| blocker).unwrap()
        });
        let mut blockers = Vec::from(blockers);
        if mode == Mode::Locks {
            let reader = blockers.insert_mut(0, blocking.begin().unwrap());
            let is_new = |_: &[u8], value: &[u8]| value == b"new";
            reader.range_where(tables[0], "b".."c", is_new).try_count().unwrap();
        }
        blocking.evict_all().unwrap();
        (Self { db, table, indexed, index, tx }, Blockers(blockers))
    }
}

/// All that a transaction at this level sees of a database.
pub fn everything(db: &Db, mode: Mode) -> String {
    let tx = db.begin_with(mode.options().read_only()).unwrap();
    let show = |name: &String| {
        let rows = db.open_table(name).unwrap().map(|table| common::rows(tx.iter(&table)));
        format!("{name}: {rows:?}; ")
    };
    db.table_names().unwrap().iter().map(show).collect()
}

impl Blockers {
    /// Lets a future that is pending go on.
    pub fn unblock<T>(&mut self, db: &AsyncDb, future: &Polled<T>) {
        common::eventually("the future is woken", || {
            if !future.is_woken() && !db.lock_waits().is_empty() {
                self.0.pop();
            }
            future.is_woken()
        });
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Effect {
    /// It is a call on the scene's transaction.
    InTransaction,
    /// It commits by itself.
    Commits,
}

pub struct Kind {
    pub name: &'static str,
    pub effect: Effect,
    pub make: fn(&Scene) -> BoxFuture<'_, Result<()>>,
}

macro_rules! kinds {
    ($effect:ident, |$scene:ident| $($future:expr;)*) => {
        [$(Kind {
            name: stringify!($future),
            effect: Effect::$effect,
            make: |$scene| Box::pin(async move { $future.await.map(drop) }),
        }),*]
    };
}

/// Reads and writes two rows, so that half of it would show.
async fn swap(table: &AsyncTable) -> Result<()> {
    let (a, c) = (table.get("a").await?.unwrap(), table.get("c").await?.unwrap());
    table.put("a", c).await?;
    table.put("c", a).await
}

#[transactional(retry)]
async fn swap_both(db: &AsyncDb, table: &AsyncTable, other: &AsyncTable) -> Result<()> {
    try_zip(swap(table), db.transaction(|_| swap(other))).await.map(drop)
}

async fn commit_of(scene: &Scene, value_bytes: usize) -> Result<()> {
    let tx = scene.db.begin().await?;
    tx.put(&scene.table, "a", vec![b'x'; value_bytes]).await?;
    tx.put(&scene.indexed, "e", "x").await?;
    tx.commit().await
}

async fn replace_table(Scene { db, .. }: &Scene) -> Result<()> {
    db.drop_table("t").await?;
    db.table("t").await?.put("only", "row").await
}

async fn with_callbacks(Scene { db, table, .. }: &Scene) -> Result<()> {
    db.scope(Propagation::Required, |scope| async move {
        let theirs = table.clone();
        scope.before_commit_async(async move { Ok(theirs.put("e", "before").await?) })?;
        scope.after_commit_async(async {
            yield_now().await;
            Ok(())
        })?;
        scope.after_completion(drop)?;
        swap(table).await
    })
    .await
}

/// Loses a conflict six times, which is enough for its back-off to sleep.
async fn backs_off(Scene { db, .. }: &Scene) -> Result<()> {
    let (later, attempts) = (&db.table("later").await?, &AtomicU32::new(0));
    let definition = Definition::<Error>::default().isolation(pentimento::Isolation::Snapshot);
    db.scope_retrying(definition, |_| async move {
        if attempts.fetch_add(1, Ordering::Relaxed) < 6 {
            db.new_transaction(|_| later.put("row", "")).await?;
        }
        later.put("row", "won").await
    })
    .await
}

async fn follows(Scene { db, .. }: &Scene) -> Result<()> {
    let mut changes = db.changes_after(db.position()).await?;
    changes.next_timeout(std::time::Duration::from_millis(1)).await?;
    db.table("later").await?.put("row", "followed").await?;
    changes.next().await.expect("it has not ended").map(drop)
}

pub fn kinds() -> impl Iterator<Item = Kind> {
    let calls = kinds! { InTransaction, |s|
        s.tx.get(&s.table, "c");
        s.tx.get_for_update(&s.table, "c");
        s.tx.get_for_share(&s.table, "c");
        s.tx.put(&s.table, "c", "new");
        s.tx.put(&s.table, "b", "new");
        s.tx.put(&s.indexed, "c", "a");
        s.tx.insert(&s.table, "bb", "new");
        s.tx.delete(&s.indexed, "c");
        s.tx.update(&s.table, "c", |_| Some(Bytes::from("new")));
        s.tx.len(&s.table);
        s.tx.is_empty(&s.table);
        s.tx.last(&s.table);
        s.tx.pop_first(&s.indexed);
        s.tx.pop_last(&s.table);
        s.tx.delete_range(&s.table, ..);
        s.tx.delete_range(&s.indexed, "b"..);
        s.tx.lock_range(&s.table, .., LockMode::Exclusive);
        s.tx.clear(&s.table);
        s.tx.clear(&s.indexed);
        s.tx.drop_index(&s.indexed, "by_first");
        s.tx.drop_table("t");
        s.tx.rename_table("t", "renamed");
        s.tx.iter(&s.table).try_count();
        s.tx.iter(&s.table).for_update().visit_rev(|_, _| ControlFlow::Continue(()));
        s.tx.range_where(&s.table, .., |key, _| key == b"e").try_collect::<_, _, Vec<_>>();
        s.tx.index_range(&s.index, ..).for_share().try_count();
    };
    let commits = kinds! { Commits, |s|
        s.table.get("c");
        s.table.iter().for_update().try_count();
        s.index.get(b'c').try_count();
        s.table.put("c", "new");
        s.indexed.pop_first();
        s.table.delete_range(..);
        s.indexed.clear();
        commit_of(s, 1);
        commit_of(s, 3000);
        s.db.transaction(|_| swap(&s.table));
        s.db.transaction(|_| s.db.scope(Propagation::Nested, |_| swap(&s.indexed)));
        s.db.test_transaction(|_| s.db.new_transaction(|_| swap(&s.table)));
        s.db.transaction(|_| replace_table(s));
        swap_both(&s.db, &s.table, &s.indexed);
        with_callbacks(s);
        backs_off(s);
        s.db.table("created");
        s.db.typed_table::<u8, u8>("created");
        s.db.drop_table("later");
        s.db.rename_table("t", "renamed");
        s.table.index("by_length", <[u8]>::len);
        s.db.sequence("numbers")?.next();
        s.db.flush();
        s.db.checkpoint();
        s.db.compact();
        s.db.backup("/copy");
        s.db.backup_incremental("/increments");
        s.db.snapshot_with_position();
        s.db.refresh();
        follows(s);
    };
    calls.into_iter().chain(commits)
}
