//! Async transactions on a single-threaded executor, stepped one call at a time as sessions are.
//!
//! A task is polled only after its waker has fired, so a lost wake-up shows as a hang.

use std::cell::RefCell;
use std::collections::HashMap;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::task::{Context, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use futures_lite::future::block_on;
use pentimento::{AsyncTable, AsyncTransaction, Result, Savepoint, TxId, TxOptions};

use super::{Call, PATIENCE, Store};

struct Task {
    tx: TxId,
    future: Pin<Box<dyn Future<Output = ()>>>,
    signal: Arc<Signal>,
}

struct Signal {
    is_woken: AtomicBool,
    executor: Thread,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, Ordering::SeqCst);
        self.executor.unpark();
    }
}

thread_local! {
    static TASKS: RefCell<Vec<Task>> = const { RefCell::new(Vec::new()) };
}

/// Runs this thread's tasks until each has finished, or waits for a lock.
pub(super) fn settle(store: &Store) {
    let start = Instant::now();
    TASKS.with_borrow_mut(|tasks| {
        while !tasks.is_empty() {
            tasks.retain_mut(|Task { future, signal, .. }| {
                let waker = Waker::from(Arc::clone(signal));
                !signal.is_woken.swap(false, Ordering::SeqCst)
                    || future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending()
            });
            let waits = store.db.lock_waits();
            if tasks.iter().all(|task| waits.iter().any(|wait| wait.waiter() == task.tx)) {
                return;
            }
            assert!(start.elapsed() < PATIENCE, "a task neither finishes nor waits for a lock");
            thread::park_timeout(Duration::from_millis(100));
        }
    });
}

/// What a session's task owns.
pub struct TaskWorker {
    pub tx: Option<AsyncTransaction>,
    pub table: AsyncTable,
    pub savepoints: HashMap<u32, Savepoint>,
}

/// An async transaction whose calls return to the test as soon as they finish or wait for a lock.
pub struct TaskSession {
    id: TxId,
    store: Store,
    /// This is empty while a call has the worker.
    worker: Rc<RefCell<Option<TaskWorker>>>,
}

impl TaskSession {
    pub fn begin(store: &Store, options: TxOptions) -> Self {
        let tx = block_on(store.db.to_async().begin_with(options)).unwrap();
        let (id, table, savepoints) = (tx.id(), store.table.to_async(), HashMap::new());
        let worker = Rc::new(RefCell::new(Some(TaskWorker { tx: Some(tx), table, savepoints })));
        Self { id, store: store.clone(), worker }
    }

    /// Issues one call, and lets all that follows from it happen.
    pub fn run<T: 'static>(
        &self,
        call: impl AsyncFnOnce(&mut TaskWorker) -> Result<T> + 'static,
    ) -> Call<T> {
        self.store.between_steps();
        let mut worker = self.worker.take().expect("the session is still waiting");
        let ((reply, result), home) = (mpsc::channel(), Rc::clone(&self.worker));
        let future = Box::pin(async move {
            drop(reply.send(call(&mut worker).await));
            home.replace(Some(worker));
        });
        let signal = Arc::new(Signal { is_woken: true.into(), executor: thread::current() });
        TASKS.with_borrow_mut(|tasks| tasks.push(Task { tx: self.id, future, signal }));
        settle(&self.store);
        Call::new(&self.store, result)
    }
}

impl Drop for TaskSession {
    fn drop(&mut self) {
        TASKS.with_borrow_mut(|tasks| tasks.retain(|task| task.tx != self.id));
    }
}
