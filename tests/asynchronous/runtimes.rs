//! The same work on tokio, in both flavours, and on smol.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_lite::future::yield_now;
use pentimento::testing::SimFileSystem;
use pentimento::{AsyncDb, AsyncTable, Db, ErrorKind, Propagation, Result, transactional};

use crate::common::{self, Mode, PATIENCE, fails};
use crate::support::BoxFuture;

/// Starts a task, and gives a future of its result.
type Spawn = fn(BoxFuture<'static, Result<()>>) -> BoxFuture<'static, Result<()>>;
type Numbers = AsyncTable<u32, i64>;

async fn join_all(tasks: Vec<BoxFuture<'static, Result<()>>>) -> Result<()> {
    for task in tasks {
        task.await?;
    }
    Ok(())
}

async fn until_waiting(db: &AsyncDb, waits: u64) {
    let start = std::time::Instant::now();
    while db.stats().lock_waits() < waits {
        assert!(start.elapsed() < PATIENCE, "the tasks did not all queue");
        yield_now().await;
    }
}

/// With `reads_first`, they all get the row shared at once, and then all but one lose a deadlock.
async fn queue_for_one_row(db: AsyncDb, spawn: Spawn, reads_first: bool) -> Result<()> {
    // The sanitizer looks for misuse of memory, which needs no such crowd, and is ten times slower.
    const TASKS: usize = if cfg!(pentimento_asan) { 1_000 } else { 10_000 };
    let (counter, holder): (Numbers, _) = (db.typed_table("counter").await?, db.begin().await?);
    holder.put(&counter, 0, 0).await?;
    let attempts = Arc::new(AtomicUsize::new(0));
    let increment = |_| {
        let (db, counter, attempts) = (db.clone(), counter.clone(), Arc::clone(&attempts));
        spawn(Box::pin(async move {
            let add = async || match reads_first {
                true => counter.put(0, counter.get(0).await?.unwrap() + 1).await,
                false => counter.update(0, |count| Some(count? + 1)).await.map(drop),
            };
            db.transaction(|_| {
                assert!(
                    attempts.fetch_add(1, Relaxed) < 100 * TASKS,
                    "the retries feed on each other"
                );
                add()
            })
            .await
        }))
    };
    let tasks = Vec::from_iter((0..TASKS).map(increment));
    until_waiting(&db, TASKS as u64).await;
    holder.commit().await?;
    join_all(tasks).await?;
    assert_eq!(counter.get(0).await?, Some(TASKS as i64));
    db.close().await
}

#[transactional(retry)]
async fn transfer(db: &AsyncDb, accounts: &Numbers, from: u32, to: u32) -> Result<()> {
    for (account, change) in [(from, -1), (to, 1)] {
        let balance = accounts.get(account).await?.unwrap_or(0);
        yield_now().await;
        accounts.put(account, balance + change).await?;
    }
    Ok(())
}

/// Tasks and a thread move money about, on a disk and under a budget that keeps evicting it.
async fn conserve_a_total(mode: Mode, spawn: Spawn) -> Result<()> {
    let builder = mode.builder().file_system(SimFileSystem::new(0).shared());
    let db = builder.memory_budget(64 << 10).open_async("/db").await?;
    let (accounts, mut rng): (Numbers, _) =
        (db.typed_table("accounts").await?, fastrand::Rng::with_seed(common::seed()));
    let client = |_| {
        let (db, accounts, mut rng) = (db.clone(), accounts.clone(), rng.fork());
        spawn(Box::pin(async move {
            for _ in 0..25 {
                transfer(&db, &accounts, rng.u32(..12), rng.u32(..12)).await?;
            }
            Ok(())
        }))
    };
    let (tasks, rows) = (Vec::from_iter((0..32).map(client)), accounts.blocking().clone());
    let total = move || rows.iter().map(|row| row.unwrap().1).sum::<i64>();
    let (auditor, blocking) = (total.clone(), db.blocking().clone());
    let auditor =
        std::thread::spawn(move || (0..20).all(|_| blocking.evict_all().is_ok() && auditor() == 0));
    join_all(tasks).await?;
    assert!(auditor.join().unwrap() && total() == 0);
    Ok(())
}

async fn spawn_inside_a_scope(spawn: Spawn) -> Result<()> {
    let db = Db::builder().lock_timeout(Duration::from_millis(5)).in_memory().to_async();
    let (table, db) = (&db.table("t").await?, &db);
    db.test_transaction(|tx| async move {
        table.put("held", "").await?;
        let (db, table) = (db.clone(), table.clone());
        let task = spawn(Box::pin(async move {
            db.scope(Propagation::Never, |_| table.put("own", "")).await?;
            fails(table.put("held", "").await, ErrorKind::LockTimeout);
            tx.put(&table, "by handle", "").await
        }));
        task.await
    })
    .await?;
    assert_eq!(crate::support::contents(table), "own=");
    Ok(())
}

macro_rules! on_runtimes {
    ($($name:ident: $block_on:expr, $spawn:expr;)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn ten_thousand_tasks_queue_for_one_row_and_all_commit() {
                let builder = || Db::builder().lock_timeout(PATIENCE);
                let on_disk = builder().file_system(SimFileSystem::new(0).shared());
                let (on_disk, in_memory) = (on_disk.open("/db").unwrap(), builder().in_memory());
                $block_on(queue_for_one_row(on_disk.to_async(), $spawn, false)).unwrap();
                $block_on(queue_for_one_row(in_memory.to_async(), $spawn, true)).unwrap();
            }

            /// Each commit fails all the others that are in the queue, since their snapshots miss it.
            #[test]
            fn ten_thousand_tasks_that_read_snapshots_all_commit_to_one_row() {
                let db = Mode::Detector.builder().lock_timeout(PATIENCE);
                let db = db.file_system(SimFileSystem::new(0).shared()).open("/db").unwrap();
                $block_on(queue_for_one_row(db.to_async(), $spawn, false)).unwrap();
            }

            #[test]
            fn transfers_conserve_their_total() {
                for &mode in Mode::SERIALIZABLE {
                    $block_on(conserve_a_total(mode, $spawn)).unwrap();
                }
            }

            #[test]
            fn a_spawned_task_starts_with_no_scope() {
                $block_on(spawn_inside_a_scope($spawn)).unwrap();
            }
        }
    )*};
}

fn spawn_on_tokio(task: BoxFuture<'static, Result<()>>) -> BoxFuture<'static, Result<()>> {
    let task = tokio::spawn(task);
    Box::pin(async { task.await.unwrap() })
}

// No runtime has its timer or its reactor on, as the database needs neither.
fn tokio_current_thread<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

fn tokio_multi_thread<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_multi_thread().worker_threads(4).build().unwrap().block_on(future)
}

on_runtimes! {
    on_tokio_current_thread: tokio_current_thread, spawn_on_tokio;
    on_tokio_multi_thread: tokio_multi_thread, spawn_on_tokio;
    on_smol: smol::block_on, |task| Box::pin(smol::spawn(task));
}
