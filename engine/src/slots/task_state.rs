//! What a transaction keeps for a task's call between two of its runs.
//! `transaction/interruption.rs` explains how such a call waits.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pentimento_base::pool::Job;
use pentimento_base::wait::Waiter;
use pentimento_base::{KeyBuf, Result, TableId};
use pentimento_storage::{PrefetchBuffer, Prefetched};

use crate::memory::Table;

/// Tells one call from every other of the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallId(pub(crate) u64);

#[derive(Default)]
pub(crate) struct TaskState {
    pub open_call: Option<OpenCall>,
    /// The calls that wait for that one to end.
    pub later_calls: VecDeque<LaterCall>,
    pub prefetched: PrefetchBuffer,
}

/// A call that has begun and not ended, though it does not hold the slot's mutex.
pub(crate) struct OpenCall {
    pub id: CallId,
    /// `None` while the call runs.
    pub wait: Option<Wait>,
    /// When it stops waiting for locks, once it has begun to. The inner `None` is never.
    pub waits_until: Option<Option<Instant>>,
    /// Whether its future may have been dropped with nobody told, so that others may cancel it.
    pub may_be_abandoned: bool,
    /// When a later call first found that it seems abandoned, if it has not been polled since.
    pub abandoned_since: Option<Instant>,
    /// For how long it may seem so. This is `None` until its first wait begins.
    pub grace: Option<Duration>,
    /// How far a verb that scans has got.
    pub progress: Option<Box<dyn Any + Send>>,
    /// The position of the savepoint to go back to, unless the call succeeds.
    pub savepoint: Option<usize>,
    /// A table whose drop stays flagged as pending during the wait.
    pub flagged: Option<Arc<Table>>,
    /// The tables that it has locked whole, and whose files have no change after its snapshot.
    pub unchanged_tables: Vec<TableId>,
}

pub(crate) struct Wait {
    /// This is woken when the wait may be over.
    pub waiter: Arc<Waiter>,
    pub awaited: Awaited,
}

pub(crate) enum Awaited {
    Lock {
        table: Arc<Table>,
        key: KeyBuf,
        deadline: Option<Instant>,
        is_optional: bool,
    },
    Read(Job<Result<Prefetched>>),
    /// A search of the files for a key that has changed since the snapshot.
    ChangedKey(Arc<Table>, Job<Result<Option<KeyBuf>>>),
    /// The end of a commit that changes the catalog.
    Catalog {
        is_polled: bool,
    },
}

pub(crate) struct LaterCall {
    pub waiter: Arc<Waiter>,
    pub may_be_abandoned: bool,
}

impl OpenCall {
    pub fn new(id: CallId) -> Self {
        Self {
            id,
            wait: None,
            waits_until: None,
            may_be_abandoned: false,
            abandoned_since: None,
            grace: None,
            progress: None,
            savepoint: None,
            flagged: None,
            unchanged_tables: Vec::new(),
        }
    }

    /// When a later call may close this one, if it seems abandoned: it is a stream's, or it has been
    /// woken and not polled.
    pub fn grace_ends(&mut self, now: Instant) -> Option<Instant> {
        let is_woken = self.wait.as_ref().is_some_and(|wait| wait.waiter.is_woken());
        let grace = self.grace.filter(|_| self.may_be_abandoned || is_woken)?;
        Some(*self.abandoned_since.get_or_insert(now) + grace)
    }
}

impl TaskState {
    /// Unless a call is open, wakes the first later one that is sure to come, and those before it.
    /// When that one ends, it does the same.
    pub fn wake_next_call(&mut self) {
        while self.open_call.is_none()
            && let Some(LaterCall { waiter, may_be_abandoned }) = self.later_calls.pop_front()
        {
            waiter.wake();
            // A future that was dropped has left only this reference.
            if !may_be_abandoned && Arc::strong_count(&waiter) > 1 {
                return;
            }
        }
    }

    /// Leaves nothing for the slot's next transaction. No call may be open.
    #[inline]
    pub fn reset(&mut self) {
        self.prefetched.clear();
        self.wake_all_later_calls();
    }

    #[inline]
    pub fn wake_all_later_calls(&mut self) {
        if !self.later_calls.is_empty() {
            std::mem::take(&mut self.later_calls).iter().for_each(|call| call.waiter.wake());
        }
    }
}
