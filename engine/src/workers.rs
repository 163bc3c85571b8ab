//! The threads that wait on behalf of a database's tasks. Each kind of work has its own, so that
//! none of it queues behind work that may be waiting for it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use pentimento_base::Result;
use pentimento_base::detached::DirectoryId;
use pentimento_base::pool::Pool;
use pentimento_base::timer::{Alarm, Timer};
use pentimento_base::wait::Waiter;

pub(crate) struct Workers {
    /// Reads data files.
    pub readers: Pool,
    /// Sees ordered commits to their end. It is one thread, which takes them in the log's order.
    pub flusher: Pool,
    /// Sits out write stalls, and runs the commits that do I/O before they are ordered.
    pub committers: Pool,
    /// Runs the database's own calls, such as a backup or an index's build.
    pub others: Pool,
    pub timer: Timer,
}

impl Workers {
    pub fn new(directory: DirectoryId) -> Self {
        let pool = |name, max_threads| Pool::new(name, max_threads, Some(directory));
        Self {
            readers: pool("pentimento-read", 8),
            flusher: pool("pentimento-flush", 1),
            committers: pool("pentimento-commit", 4),
            others: pool("pentimento-call", 32),
            timer: Timer::default(),
        }
    }

    pub fn sleep(&self, time: Duration) -> Result<Sleep> {
        let waiter = Arc::default();
        let _alarm = self.timer.wake_at(Instant::now() + time, &waiter)?;
        Ok(Sleep { waiter, _alarm })
    }

    /// Lets each thread end as soon as it is idle.
    pub fn stop(&self) {
        let Self { readers, flusher, committers, others, timer } = self;
        [readers, flusher, committers, others].into_iter().for_each(Pool::stop);
        timer.stop();
    }
}

/// A future that is ready once some time has passed.
pub struct Sleep {
    waiter: Arc<Waiter>,
    _alarm: Alarm,
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        self.waiter.poll(context)
    }
}
