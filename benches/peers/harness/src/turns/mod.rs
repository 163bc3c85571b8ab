//! A child's half of the async suite: it times each turn's threads or tasks, and answers the driver.

mod client;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use tokio::runtime::{Builder, Runtime};

pub use self::client::{Client, SCAN_ROWS, Table};
use crate::process;
use crate::protocol::{Callers, Loaded, Outcome, Turn, receive, reply};

/// The runtime for the tasks of every turn. It has no thread but the one that blocks on it.
pub fn runtime() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_time().build()?)
}

/// Serves a loaded database until the driver hangs up. `run` sets a turn's clients to work, and
/// `get` reads a key back afterwards.
pub fn serve<V: AsRef<[u8]>>(
    table: Table,
    settings: String,
    run: impl Fn(&Turn, Vec<Client>) -> Result<Finished>,
    get: impl Fn(&[u8]) -> Result<Option<V>>,
) -> Result<()> {
    process::wait_until_idle(Duration::from_millis(300));
    reply(Ok(Loaded { settings, resident_bytes: 0 }))?;
    let mut number = 0;
    while let Some(turn) = receive::<Turn>()? {
        number += 1;
        let (Callers::Threads(callers) | Callers::Tasks(callers)) = turn.callers;
        let stop = Arc::new(AtomicBool::new(false));
        let clients = (0..callers).map(|caller| Client::new(table, number, caller, &stop));
        let clients = clients.collect();
        // A thread keeps the time, since a task that never waits would starve the runtime's timer.
        let finished = thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(turn.length);
                stop.store(true, Ordering::Relaxed);
            });
            run(&turn, clients)
        });
        let Finished { clients, elapsed } =
            finished.with_context(|| format!("running {}", turn.work))?;
        let elapsed = elapsed + process::finish_background_work()?;
        for (row, counter) in clients.iter().filter_map(|client| client.last_write) {
            let found = table.counter(row, get(table.key(row).as_ref())?)?;
            ensure!(found == counter, "a write of {} to row {row} was lost", turn.work);
        }
        let commits_by_thread = clients.iter().map(|client| client.transactions).collect();
        reply(Ok(Outcome { commits_by_thread, elapsed, latency: None }))?;
    }
    Ok(())
}

/// The clients of a turn once all have stopped, and how long that took.
pub struct Finished {
    clients: Vec<Client>,
    elapsed: Duration,
}

/// Gives each client a thread. The first has this one, as the tasks do, so that a lone client of
/// either kind finds the same caches and the same arena of the allocator.
pub fn on_threads(
    mut clients: Vec<Client>,
    work: impl Fn(&mut Client) -> Result<()> + Sync,
) -> Result<Finished> {
    let (start, work) = (&Barrier::new(clients.len()), &work);
    let (first, others) = clients.split_first_mut().context("a turn needs a caller")?;
    let elapsed = thread::scope(|scope| {
        let others = others.iter_mut().map(|client| {
            scope.spawn(move || {
                start.wait();
                work(client)
            })
        });
        let others: Vec<_> = others.collect();
        let started = Instant::now();
        start.wait();
        work(first)?;
        others.into_iter().try_for_each(|it| it.join().map_err(|_| anyhow!("a panic"))?)?;
        anyhow::Ok(started.elapsed())
    })?;
    Ok(Finished { clients, elapsed })
}

/// Gives each client a task, all inside one `block_on`.
pub fn on_tasks<F: Future<Output = Result<Client>> + Send + 'static>(
    runtime: &Runtime,
    clients: Vec<Client>,
    work: impl Fn(Client) -> F,
) -> Result<Finished> {
    let mut finished = Vec::with_capacity(clients.len());
    let tasks: Vec<_> = clients.into_iter().map(|client| runtime.spawn(work(client))).collect();
    runtime.block_on(async {
        let started = Instant::now();
        for task in tasks {
            finished.push(task.await??);
        }
        Ok(Finished { elapsed: started.elapsed(), clients: finished })
    })
}
