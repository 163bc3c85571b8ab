//! What a database offers to tasks, which may not block: transactions of their own kind, the
//! look-ups that need no wait, and threads for the rest.

use std::sync::Arc;
use std::time::Instant;

use pentimento_base::detached::Detached;
use pentimento_base::pool::{self, Job, Pool};
use pentimento_base::timer::Alarm;
use pentimento_base::wait::Waiter;
use pentimento_base::{Result, error, events};
use pentimento_storage::{AccessPattern, PrefetchBuffer};

use super::Database;
use crate::catalog::Locking;
use crate::memory::Table;
use crate::options::{Retrying, TxOptions};
use crate::transaction::{Caller, Transaction};

impl Database {
    /// Begins a transaction whose calls must go through a [`TaskCall`](crate::TaskCall), and its
    /// commit through a [`TaskCommit`](crate::TaskCommit).
    #[inline(always)]
    pub fn begin_for_task(&self, options: &TxOptions, retrying: Retrying) -> Result<Transaction> {
        self.begin_for(Caller::Task, options, retrying)
    }

    /// Whether it has files, without which only its locks can make a call wait.
    #[inline]
    pub fn has_files(&self) -> bool {
        self.engine.storage.is_some()
    }

    fn never_waiting(&self) -> impl Locking<'_> {
        || self.engine.catalog.try_lock().map_err(|_| error::interruption())
    }

    /// [`open_table`](Self::open_table), or `None` if that would wait or fail.
    pub fn try_open_table(&self, name: &str) -> Option<Option<Arc<Table>>> {
        self.engine.find_table(name, self.never_waiting()).ok()
    }

    /// [`table_names`](Self::table_names), or `None` if that would wait or fail.
    pub fn try_table_names(&self) -> Option<Vec<String>> {
        self.engine
            .check_usable()
            .and_then(|()| self.engine.catalog.names(self.never_waiting()))
            .ok()
    }

    /// [`approximate_rows`](Self::approximate_rows), or `None` if that would wait.
    pub fn try_approximate_rows(&self, table: &Arc<Table>) -> Option<u64> {
        let mut buffer = PrefetchBuffer::default();
        let rows = buffer.serve(|| self.estimate_rows(table, Caller::Task)).ok();
        rows.filter(|_| buffer.take_miss(AccessPattern::Point).is_none())
    }

    /// Runs `work` on a thread that may block.
    pub fn offload<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Job<T>> {
        self.engine.check_caller()?;
        self.engine.workers().others.submit(work)
    }

    /// Wakes `waiter` at this time, unless the result is dropped first.
    pub fn wake_at(&self, time: Instant, waiter: &Arc<Waiter>) -> Result<Alarm> {
        self.engine.workers().timer.wake_at(time, waiter)
    }

    /// As [`close`](Self::close), leaving all that blocks to a thread of its own, which goes on if the
    /// job is dropped. Calls are refused from now on.
    pub fn close_on_thread(self: Arc<Self>) -> Result<Job<Result<()>>> {
        self.check_caller()?;
        self.engine.mark_closed();
        let detached = Detached::begin(Some(self.engine.directory_id()));
        let close = move || {
            let closed = self.close();
            drop(detached);
            closed
        };
        Pool::new("pentimento-close", 1, None).submit(close).map(Job::uncancellable)
    }

    /// As [`close_on_thread`](Self::close_on_thread), for the last handle, with nobody to tell of an
    /// error. If no thread will start, this one closes the database as it drops it.
    pub fn close_in_background(self) {
        if !self.engine.process.is_current() {
            return;
        }
        self.engine.mark_closed();
        let detached = Detached::begin(Some(self.engine.directory_id()));
        let _ = pool::spawn("pentimento-close", move || {
            if let Err(error) = Arc::new(self).close() {
                events::emit(|| tracing::error!(?error, "closing the database failed"));
            }
            drop(detached);
        });
    }
}
