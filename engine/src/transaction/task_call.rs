//! Runs a task's call to its end, through all its [interruptions](super::interruption).
//!
//! A call that finds another one open waits for its turn. But a stream is not told when the future
//! that polled it is dropped, so its open call might never end. Any other call therefore cancels it,
//! and the stream starts over if it is polled again.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use pentimento_base::timer::Alarm;
use pentimento_base::wait::Waiter;
use pentimento_base::{Result, error, events};

use super::interruption::replace_running;
use super::{Call, Transaction, errors};
use crate::memory::TableKey;
use crate::slots::{Awaited, CallId, LaterCall, Wait};
use crate::workers::Sleep;

/// A stream that was cancelled waits this long before it cancels another. Two that wait for locks
/// would otherwise keep their thread busy.
const STREAM_PATIENCE: Duration = Duration::from_millis(20);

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
    waiter: Option<Arc<Waiter>>,
    alarm: Option<Alarm>,
    /// Until when it leaves another stream's call alone.
    patient_until: Option<Instant>,
    /// When it stops waiting for locks, which being cancelled must not put off.
    waits_until: Option<Option<Instant>>,
}

/// What a waiting call is to do next.
enum Next {
    Run,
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
        let (is_streams, (id, waiter, alarm, patient_until, waits_until)) =
            (self.is_streams, Default::default());
        let new = || Waiting { tx, id, is_streams, waiter, alarm, patient_until, waits_until };
        let waiting = self.waiting.get_or_insert_with(|| Box::new(new()));
        waiting.id = replace_running(None).or(waiting.id);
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
            self.waits_until = self.waits_until.or(open.waits_until);
            open.waits_until = self.waits_until;
            drop(open);
            let next = call.examine_wait().map_err(|error| call.abort_if_fatal(error))?;
            let may_be_abandoned = self.is_streams && matches!(next, Next::Wait(..));
            call.open_call().may_be_abandoned = may_be_abandoned;
            if may_be_abandoned {
                // Calls that came while this one was running must not wait for it any longer.
                call.task().wake_all_later_calls();
            }
            return Ok(next);
        }
        let now = Instant::now();
        if self.id.take().is_some() {
            self.patient_until = Some(now + STREAM_PATIENCE);
        }
        let patient_until = self.patient_until.filter(|&until| until > now);
        if patient_until.is_none() {
            call.close_if_abandoned();
        }
        if call.if_open(|_| ()).is_none() {
            return Ok(Next::Run);
        }
        let waiter = Arc::<Waiter>::default();
        let later = LaterCall { waiter: Arc::clone(&waiter), may_be_abandoned: self.is_streams };
        let later_calls = &mut call.task().later_calls;
        // The entries of futures that were dropped must not pile up behind one long wait.
        if later_calls.len() == later_calls.capacity() {
            later_calls.retain(|call| Arc::strong_count(&call.waiter) > 1);
            later_calls.reserve(later_calls.len());
        }
        later_calls.push_back(later);
        Ok(Next::Wait(waiter, patient_until))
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
    /// Runs `work` on one of the database's threads, with nobody waiting for it.
    pub fn offload(&self, work: impl FnOnce() + Send + 'static) -> Result<()> {
        self.handle.engine().workers().others.submit(work).map(|job| drop(job.uncancellable()))
    }

    /// Starts to wait for `time`, on the database's timer.
    pub fn sleep(&self, time: Duration) -> Result<Sleep> {
        self.handle.engine().workers().sleep(time)
    }

    /// Cancels a stream's call that may have been abandoned, before a call that cannot wait its turn.
    pub fn cancel_abandoned_call(&self) {
        let _ = self.handle.inspect(|call| call.close_if_abandoned());
    }
}
