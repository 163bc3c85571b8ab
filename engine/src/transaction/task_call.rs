//! Runs a task's call to its end, through all its [interruptions](super::interruption).
//!
//! A call that finds another one open waits for its turn. But nothing promises that the other's future
//! is ever polled again: a stream is not told when the future that polled it is dropped, and
//! `buffer_unordered` leaves its futures alone while its caller works. So a later call closes an open
//! one that *seems abandoned* for longer than its *grace*, and that starts over if it is polled. Its
//! grace doubles each time, so two calls cannot keep each other from ending.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use pentimento_base::timer::Alarm;
use pentimento_base::wait::Waiter;
use pentimento_base::{Result, error, events};

use super::interruption::{replace_running, running};
use super::{Call, Transaction, errors};
use crate::memory::TableKey;
use crate::slots::{Awaited, CallId, LaterCall, OpenCall, Wait};
use crate::workers::Sleep;

/// The grace of a call that has never had to start over. A stream's has none.
const FIRST_GRACE: Duration = Duration::from_millis(2);
/// A call that waits for its turn looks again now and then, as whoever is in front of it may have been
/// woken in vain. The interval doubles up to this.
const MAX_LOOK_INTERVAL: Duration = Duration::from_millis(256);
/// It is longer by this for each call in front, or the looks of thousands would crowd the open one out.
const LOOK_INTERVAL_PER_CALL: Duration = Duration::from_micros(100);

/// One call of a task. It holds nothing until the call must wait. Dropping it cancels the call.
#[derive(Default)]
pub struct TaskCall {
    waiting: Option<Box<Waiting>>,
    is_streams: bool,
}

struct Waiting {
    tx: Transaction,
    /// `None` while the call waits for its turn.
    id: Option<CallId>,
    is_streams: bool,
    /// Whether it has been interrupted since it last looked at its wait.
    is_new: bool,
    waiter: Option<Arc<Waiter>>,
    alarm: Option<Alarm>,
    /// Its grace, once it has had to start over.
    grace: Option<Duration>,
    look_interval: Duration,
    /// When it stops waiting for locks, which starting over must not put off.
    waits_until: Option<Option<Instant>>,
}

/// What a waiting call is to do next.
enum Next {
    Run,
    /// Its wait was over before it began. It lets other tasks run even so, or a scan of a fast disk
    /// would keep its thread from the first row to the last.
    Yield,
    Wait(Arc<Waiter>, Option<Instant>),
}

/// Shows which open call this thread runs, until dropped.
struct Running(Option<CallId>);

impl Drop for Running {
    fn drop(&mut self) {
        replace_running(self.0);
    }
}

impl TaskCall {
    /// For a stream's `poll_next`, whose caller may give up with no word.
    pub fn of_stream() -> Self {
        Self { waiting: None, is_streams: true }
    }

    /// Runs `verb`, which makes calls on `tx`, unless it still has to wait.
    #[inline(always)]
    pub fn poll<T>(
        &mut self,
        context: &Context<'_>,
        tx: &Transaction,
        mut verb: impl FnMut() -> Result<T>,
    ) -> Poll<Result<T>> {
        self.poll_on(
            context,
            &mut (),
            #[inline(always)]
            |()| verb(),
            |()| tx.as_guest(),
        )
    }

    /// As [`poll`](Self::poll), for a verb that changes the `subject` that leads to its transaction.
    #[inline(always)]
    pub fn poll_on<S, T>(
        &mut self,
        context: &Context<'_>,
        subject: &mut S,
        mut verb: impl FnMut(&mut S) -> Result<T>,
        as_guest: impl Fn(&mut S) -> Transaction,
    ) -> Poll<Result<T>> {
        loop {
            let _running = match self.waiting.is_some() {
                true => Some(ready!(self.poll_wait(context))?),
                false => None,
            };
            match verb(subject) {
                Err(error) if error::is_interruption(&error) => self.begin_wait(as_guest(subject)),
                result => {
                    self.cancel();
                    return Poll::Ready(result);
                }
            }
        }
    }

    /// Ends the call. If it is waiting, it has no effect.
    #[inline(always)]
    pub fn cancel(&mut self) {
        if self.waiting.is_some() {
            self.stop_waiting();
        }
    }

    #[cold]
    fn stop_waiting(&mut self) {
        self.waiting = None;
    }

    #[cold]
    fn begin_wait(&mut self, tx: Transaction) {
        let (is_streams, look_interval) = (self.is_streams, FIRST_GRACE);
        let waiting = self.waiting.get_or_insert_with(|| {
            let (id, is_new, waiter, alarm, grace, waits_until) = Default::default();
            Box::new(Waiting {
                tx,
                id,
                is_streams,
                is_new,
                waiter,
                alarm,
                grace,
                look_interval,
                waits_until,
            })
        });
        (waiting.id, waiting.is_new) = (replace_running(None).or(waiting.id), true);
    }

    #[cold]
    fn poll_wait(&mut self, context: &Context<'_>) -> Poll<Result<Running>> {
        let waiting = self.waiting.as_mut().expect("the caller has checked");
        let waited = ready!(waiting.poll(context)).map(|()| Running(replace_running(waiting.id)));
        if waited.is_err() {
            self.cancel();
            events::flush();
        }
        Poll::Ready(waited)
    }
}

impl Waiting {
    fn poll(&mut self, context: &Context<'_>) -> Poll<Result<()>> {
        let handle = self.tx.handle.clone();
        handle.engine().check_caller()?;
        loop {
            if let Some(waiter) = &self.waiter {
                ready!(waiter.poll(context));
            }
            (self.waiter, self.alarm) = (None, None);
            // If the transaction has ended, running the verb gives the right error.
            match handle.inspect(|call| self.examine(call)).unwrap_or(Ok(Next::Run))? {
                Next::Run => return Poll::Ready(Ok(())),
                Next::Yield => {
                    context.waker().wake_by_ref();
                    return Poll::Pending;
                }
                Next::Wait(waiter, deadline) => {
                    let timer = &handle.engine().workers().timer;
                    self.alarm = deadline.map(|at| timer.wake_at(at, &waiter)).transpose()?;
                    self.waiter = Some(waiter);
                }
            }
        }
    }

    fn examine(&mut self, call: &mut Call) -> Result<Next> {
        if self.id.is_some() && call.if_open(|open| open.id) == self.id {
            let mut open = call.open_call();
            if open.grace.is_none() {
                let first = if self.is_streams { Duration::ZERO } else { FIRST_GRACE };
                open.grace = Some(self.grace.unwrap_or(first));
                open.waits_until = self.waits_until.or(open.waits_until);
            }
            (self.waits_until, open.abandoned_since) = (open.waits_until, None);
            let is_early = std::mem::take(&mut self.is_new)
                && open.wait.as_ref().is_some_and(|wait| wait.waiter.is_woken());
            drop(open);
            let next = match is_early {
                true => Next::Yield,
                false => call.examine_wait().map_err(|error| call.abort_if_fatal(error))?,
            };
            let may_be_abandoned = self.is_streams && !matches!(next, Next::Run);
            call.open_call().may_be_abandoned = may_be_abandoned;
            if may_be_abandoned {
                // Calls that came while this one was running must not wait for it any longer.
                call.task().wake_all_later_calls();
            }
            return Ok(next);
        }
        if self.id.take().is_some() {
            self.grace = Some(2 * self.grace.unwrap_or(FIRST_GRACE));
        }
        let now = Instant::now();
        let look = |open: &mut OpenCall| (open.abandoned_since.is_none(), open.grace_ends(now));
        let (is_first_to_notice, grace_ends) = call.if_open(look).unwrap_or_default();
        if grace_ends.is_some_and(|end| end <= now) {
            call.close_open_call();
        }
        if call.if_open(|_| ()).is_none() {
            return Ok(Next::Run);
        }
        let interval =
            self.look_interval + LOOK_INTERVAL_PER_CALL * call.task().later_calls.len() as u32;
        let look_at = grace_ends.filter(|_| is_first_to_notice).or(Some(now + interval));
        self.look_interval = MAX_LOOK_INTERVAL.min(2 * self.look_interval);
        let waiter = Arc::<Waiter>::default();
        let later = LaterCall { waiter: Arc::clone(&waiter), may_be_abandoned: self.is_streams };
        let later_calls = &mut call.task().later_calls;
        // The entries of futures that were dropped must not pile up behind one long wait.
        if later_calls.len() == later_calls.capacity() {
            later_calls.retain(|call| Arc::strong_count(&call.waiter) > 1);
            later_calls.reserve(later_calls.len());
        }
        later_calls.push_back(later);
        Ok(Next::Wait(waiter, look_at))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.waiter = None;
        self.tx.handle.close_call(self.id);
    }
}

impl Call<'_> {
    /// Looks at whether the open call's wait is over, and if so prepares for its next run.
    fn examine_wait(&mut self) -> Result<Next> {
        let mut open = self.open_call();
        let waits_until = open.waits_until.flatten();
        let Some(Wait { waiter, awaited }) = &mut open.wait else { return Ok(Next::Run) };
        let waiter = Arc::clone(waiter);
        match awaited {
            // The waiter is woken only once, so the wait is over if its task is back.
            Awaited::Catalog { is_polled: is_polled @ false } => {
                *is_polled = true;
                return Ok(Next::Wait(waiter, None));
            }
            Awaited::Catalog { .. } => drop(open),
            Awaited::Read(job) => {
                let Some(read) = job.try_take() else { return Ok(Next::Wait(waiter, None)) };
                drop(open);
                self.task().prefetched.add(read?);
            }
            Awaited::ChangedKey(table, job) => {
                let Some(found) = job.try_take() else { return Ok(Next::Wait(waiter, None)) };
                if let Some(key) = found? {
                    return Err(errors::write_conflict(self.id(), &TableKey { table, key: &key }));
                }
                let table = table.id;
                open.unchanged_tables.push(table);
                drop(open);
            }
            Awaited::Lock { table, key, deadline, is_optional } => {
                let deadline = deadline.iter().copied().chain(waits_until).min();
                let (table, key, is_optional) = (Arc::clone(table), key.clone(), *is_optional);
                drop(open);
                let (is_overdue, guard) =
                    (deadline.is_some_and(|at| at <= Instant::now()), self.pin());
                match self.state.rows.take_answer(is_overdue, &guard) {
                    None => return Ok(Next::Wait(waiter, deadline)),
                    Some(Ok(())) => {}
                    Some(Err(_)) if is_optional => self.state.update_locks.left = 0,
                    Some(Err(refusal)) => {
                        return Err(self.refused(
                            refusal,
                            &TableKey { table: &table, key: &key },
                            &guard,
                        ));
                    }
                }
            }
        }
        self.end_wait();
        self.state.rows.rerun();
        Ok(Next::Run)
    }
}

impl Transaction {
    /// The open call that this thread runs, if any. It is another one after the call has started over,
    /// when other calls may have come between.
    pub fn running_call(&self) -> Option<CallId> {
        running()
    }

    /// Runs `work` on one of the database's threads, with nobody waiting for it.
    pub fn offload(&self, work: impl FnOnce() + Send + 'static) -> Result<()> {
        self.handle.engine().workers().others.submit(work).map(|job| drop(job.uncancellable()))
    }

    /// Starts to wait on the database's timer. `time` is told how many tasks are waiting on that.
    pub fn sleep(&self, time: impl FnOnce(usize) -> Duration) -> Result<Sleep> {
        let workers = self.handle.engine().workers();
        workers.sleep(time(workers.timer.alarm_count()))
    }

    /// Cancels a stream's call that may have been abandoned, before a call that cannot wait its turn.
    pub fn cancel_abandoned_call(&self) {
        let _ = self.handle.inspect(|call| call.close_if_abandoned());
    }
}
