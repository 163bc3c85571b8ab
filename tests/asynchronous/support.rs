//! Polling a future by hand, and holding up the disk.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

pub use futures_lite::future::block_on;
use pentimento::testing::{CallKind, SimFileSystem};
use pentimento::{AsyncDb, AsyncTable, Db, DbBuilder};

use crate::common::{self, PATIENCE};

pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

thread_local! {
    /// Whether this thread is polling or dropping a [`Polled`].
    pub static IS_EXECUTING: Cell<bool> = const { Cell::new(false) };
}

pub fn executing<T>(work: impl FnOnce() -> T) -> T {
    let outer = IS_EXECUTING.replace(true);
    let result = work();
    IS_EXECUTING.set(outer);
    result
}

struct Signal(AtomicBool, Thread);

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
        self.1.unpark();
    }
}

/// A future that is polled only when the test says. It must be `Send`.
pub struct Polled<'a, T>(Option<BoxFuture<'a, T>>, Arc<Signal>);

impl<'a, T> Polled<'a, T> {
    pub fn new(future: impl Future<Output = T> + Send + 'a) -> Self {
        Self(Some(Box::pin(future)), Arc::new(Signal(true.into(), thread::current())))
    }

    /// A future that has been polled once, and must have had to wait.
    #[track_caller]
    pub fn waiting(future: impl Future<Output = T> + Send + 'a) -> Self {
        let mut polled = Self::new(future);
        assert!(polled.poll().is_pending(), "the future should wait");
        polled
    }

    pub fn poll(&mut self) -> Poll<T> {
        self.1.0.store(false, SeqCst);
        let (waker, future) = (Waker::from(Arc::clone(&self.1)), self.0.as_mut().unwrap());
        executing(|| future.as_mut().poll(&mut Context::from_waker(&waker)))
    }

    pub fn is_woken(&self) -> bool {
        self.1.0.load(SeqCst)
    }

    #[track_caller]
    pub fn wait_until_woken(&self) {
        let start = Instant::now();
        while !self.is_woken() {
            assert!(start.elapsed() < PATIENCE, "the future was never woken");
            thread::park_timeout(PATIENCE);
        }
    }

    /// Polls it each time that it is woken, until it is ready.
    #[track_caller]
    pub fn finish(mut self) -> T {
        loop {
            self.wait_until_woken();
            if let Poll::Ready(output) = self.poll() {
                return output;
            }
        }
    }
}

impl<T> Drop for Polled<'_, T> {
    fn drop(&mut self) {
        executing(|| self.0 = None);
    }
}

/// The output of a future that must be ready at its first poll.
#[track_caller]
pub fn at_once<T>(future: impl Future<Output = T> + Send) -> T {
    match Polled::new(future).poll() {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("the future should be ready at once"),
    }
}

pub fn finish<T>(future: impl Future<Output = T> + Send) -> T {
    Polled::new(future).finish()
}

/// An in-memory database, with one table.
pub fn open() -> (AsyncDb, AsyncTable) {
    open_with(Db::builder().lock_timeout(PATIENCE))
}

pub fn open_with(builder: DbBuilder) -> (AsyncDb, AsyncTable) {
    let db = builder.in_memory().to_async();
    let table = at_once(db.table("t")).unwrap();
    (db, table)
}

/// A database on a simulated disk, with one table.
pub fn open_on(fs: &SimFileSystem, builder: DbBuilder) -> (AsyncDb, AsyncTable) {
    let db = finish(builder.file_system(fs.shared()).open_async("/db")).unwrap();
    let table = finish(db.table("t")).unwrap();
    (db, table)
}

/// The committed rows, as `a=1 b=2`.
pub fn contents(table: &AsyncTable) -> String {
    common::rows(table.blocking().iter()).unwrap()
}

/// Holds up every call of one kind on a disk, until it is dropped.
pub struct HeldCalls(Arc<(Mutex<HeldState>, Condvar)>);

#[derive(Default)]
struct HeldState {
    is_open: bool,
    arrivals: usize,
}

impl HeldCalls {
    pub fn new(fs: &SimFileSystem, kind: CallKind) -> Self {
        let shared = Arc::<(Mutex<HeldState>, Condvar)>::default();
        let theirs = Arc::clone(&shared);
        fs.before_call(move |call| {
            if call.kind == kind {
                let mut state = theirs.0.lock().unwrap();
                assert!(state.is_open || !IS_EXECUTING.get(), "the executor would block");
                state.arrivals += 1;
                drop(theirs.1.wait_while(state, |state| !state.is_open));
            }
        });
        Self(shared)
    }

    #[track_caller]
    pub fn wait_for_a_call(&self) {
        common::eventually("a call comes to the held_calls", || {
            self.0.0.lock().unwrap().arrivals > 0
        });
    }
}

impl Drop for HeldCalls {
    fn drop(&mut self) {
        self.0.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).is_open = true;
        self.0.1.notify_all();
    }
}
