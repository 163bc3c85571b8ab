//! Transactions on threads of their own, stepped one call at a time by the test's thread.
//!
//! Invariants:
//! 1. A session is *busy* from when a call is issued until its result can be received.
//! 2. Only the test's thread makes a session busy. So once one picture from `lock_waits` shows
//!    every busy session waiting, nothing runs, and nothing will until the next call.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Condvar, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use pentimento::{
    Error, ErrorKind, LockMode, Result, Savepoint, Table, Transaction, TxId, TxOptions,
};

use super::{PATIENCE, Store, fails, rows, shown, tasks};

/// The busy sessions of one store.
#[derive(Default)]
pub struct Crew {
    busy: Mutex<HashSet<TxId>>,
    finished: Condvar,
}

/// Returns once every session is idle or waiting for a lock.
fn settle(store: &Store) {
    // The engine announces no wait, so it is asked at this interval.
    const POLL: Duration = Duration::from_micros(100);
    let start = Instant::now();
    tasks::settle(store);
    loop {
        let busy = store.crew.busy.lock().unwrap();
        if busy.is_empty() {
            return;
        }
        let busy = store.crew.finished.wait_timeout(busy, POLL).unwrap().0.clone();
        let waits = store.db.lock_waits();
        if busy.iter().all(|&id| waits.iter().any(|wait| wait.waiter() == id)) {
            return;
        }
        assert!(start.elapsed() < PATIENCE, "{busy:?} neither finish nor wait for a lock");
    }
}

/// What a session's thread owns.
pub struct Worker {
    tx: Option<Transaction>,
    pub table: Table,
    savepoints: HashMap<u32, Savepoint>,
}

impl Worker {
    pub fn tx(&self) -> &Transaction {
        self.tx.as_ref().expect("the transaction has ended")
    }

    pub fn savepoint(&mut self, name: u32) -> Result<()> {
        let savepoint = self.tx().savepoint()?;
        self.savepoints.insert(name, savepoint);
        Ok(())
    }

    pub fn rollback_to(&mut self, name: u32) -> Result<()> {
        self.tx().rollback_to(&self.savepoints[&name])
    }

    pub fn release(&mut self, name: u32) -> Result<()> {
        let savepoint = self.savepoints.remove(&name).expect("no such savepoint");
        self.tx().release(savepoint)
    }

    pub fn commit(&mut self) -> Result<()> {
        self.tx.take().expect("the transaction has ended").commit()
    }

    pub fn rollback(&mut self) {
        if let Some(tx) = self.tx.take() {
            tx.rollback();
        }
    }
}

type Job = Box<dyn FnOnce(&mut Worker) + Send>;

/// A transaction whose calls return to the test as soon as they finish or wait for a lock.
pub struct Session {
    pub id: TxId,
    store: Store,
    thread: Option<(Sender<Job>, JoinHandle<()>)>,
}

impl Session {
    pub(super) fn begin(store: &Store, options: TxOptions) -> Self {
        let tx = store.db.begin_with(options).unwrap();
        let id = tx.id();
        let mut worker =
            Worker { tx: Some(tx), table: store.table.clone(), savepoints: HashMap::new() };
        let (jobs, inbox) = mpsc::channel::<Job>();
        let thread = thread::spawn(move || inbox.iter().for_each(|job| job(&mut worker)));
        Self { id, store: store.clone(), thread: Some((jobs, thread)) }
    }

    /// Issues one call, and lets all that follows from it happen.
    pub fn run<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Worker) -> Result<T> + Send + 'static,
    ) -> Call<T> {
        self.store.between_steps();
        let (id, crew) = (self.id, self.store.crew.clone());
        let was_idle = crew.busy.lock().unwrap().insert(id);
        assert!(was_idle, "{id:?} is still waiting");
        let (reply, result) = mpsc::channel();
        let job = move |worker: &mut Worker| {
            let outcome = catch_unwind(AssertUnwindSafe(|| call(worker)));
            let mut busy = crew.busy.lock().unwrap();
            // After a panic nothing is sent, which `Call` reports.
            drop(outcome.map(move |result| reply.send(result)));
            busy.remove(&id);
            crew.finished.notify_all();
        };
        self.thread.as_ref().unwrap().0.send(Box::new(job)).unwrap();
        settle(&self.store);
        Call::new(&self.store, result)
    }

    pub fn get(&self, key: &'static str) -> Call<String> {
        self.run(move |w| w.tx().get(&w.table, key).map(shown))
    }

    pub fn get_for_update(&self, key: &'static str) -> Call<String> {
        self.run(move |w| w.tx().get_for_update(&w.table, key).map(shown))
    }

    pub fn get_for_share(&self, key: &'static str) -> Call<String> {
        self.run(move |w| w.tx().get_for_share(&w.table, key).map(shown))
    }

    pub fn scan(&self, range: Range<&'static str>) -> Call<String> {
        self.run(move |w| rows(w.tx().range(&w.table, range)))
    }

    pub fn put(&self, key: &'static str, value: &'static str) -> Call<()> {
        self.run(move |w| w.tx().put(&w.table, key, value))
    }

    pub fn insert(&self, key: &'static str, value: &'static str) -> Call<()> {
        self.run(move |w| w.tx().insert(&w.table, key, value))
    }

    pub fn delete(&self, key: &'static str) -> Call<bool> {
        self.run(move |w| w.tx().delete(&w.table, key))
    }

    pub fn lock_range(&self, range: Range<&'static str>, mode: LockMode) -> Call<()> {
        self.run(move |w| w.tx().lock_range(&w.table, range, mode))
    }

    #[track_caller]
    pub fn savepoint(&self, name: u32) {
        self.run(move |w| w.savepoint(name)).ok();
    }

    #[track_caller]
    pub fn rollback_to(&self, name: u32) {
        self.run(move |w| w.rollback_to(name)).ok();
    }

    pub fn commit(&self) -> Call<()> {
        self.run(Worker::commit)
    }

    pub fn rollback(&self) {
        self.run(|w| {
            w.rollback();
            Ok(())
        })
        .ok();
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let (jobs, thread) = self.thread.take().unwrap();
        drop(jobs);
        // A session that still waits ends by itself, once its blocker has gone.
        if !self.store.crew.busy.lock().unwrap().contains(&self.id) {
            thread.join().unwrap();
        }
    }
}

/// A call that has finished or is waiting for a lock.
#[must_use = "say what should have become of the call"]
pub struct Call<T> {
    store: Store,
    result: Receiver<Result<T>>,
}

impl<T> Call<T> {
    pub(super) fn new(store: &Store, result: Receiver<Result<T>>) -> Self {
        Self { store: store.clone(), result }
    }

    /// The result, once; `None` while the call waits.
    #[track_caller]
    pub fn poll(&self) -> Option<Result<T>> {
        settle(&self.store);
        match self.result.try_recv() {
            Ok(result) => Some(result),
            Err(TryRecvError::Empty) => None,
            Err(TryRecvError::Disconnected) => panic!("the call panicked"),
        }
    }

    /// Asserts that the call is waiting.
    #[track_caller]
    pub fn waits(self) -> Self {
        if let Some(result) = self.poll() {
            panic!("the call should wait, but finished: {:?}", result.map(drop));
        }
        self
    }

    /// Asserts that the call has finished.
    #[track_caller]
    pub fn finished(self) -> Result<T> {
        self.poll().expect("the call should have finished, but is waiting")
    }

    /// Asserts that the call has succeeded.
    #[track_caller]
    pub fn ok(self) -> T {
        self.finished().unwrap()
    }

    /// Asserts that the call has failed with this kind.
    #[track_caller]
    pub fn fails(self, kind: ErrorKind) -> Error {
        fails(self.finished(), kind)
    }

    /// Blocks until the call ends by itself, as at a time-out.
    #[track_caller]
    pub fn join(self) -> Result<T> {
        let result = self.result.recv_timeout(PATIENCE / 2).expect("the call should end");
        settle(&self.store);
        result
    }
}
