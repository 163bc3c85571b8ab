//! A task's commit. It takes the steps of `commit.rs`, and leaves to other threads those that block.
//!
//! The task itself prepares the commit and queues it in the log, which needs no I/O. The *flusher*
//! thread then waits for the log, stamps the versions and releases the locks. So a commit that has
//! its place in the log completes whatever becomes of its task. If queueing has already made the
//! commit visible, as it may with `Durability::Deferred`, the task finishes it.
//!
//! In a replicated group the flusher waits for the group's log instead. It also waits there, for a
//! transaction that wrote nothing, until a majority confirms that this member still leads.
//!
//! A few commits do I/O before they are ordered: one that is streamed, one that changes the catalog,
//! and one whose validation needs a row of the data files. A *committer* thread runs those whole.
//!
//! # Invariants
//!
//! 1. Once a transaction is handed over, only its worker's handle reaches it. The others find that
//!    it has ended, and dropping them rolls nothing back.
//! 2. The flusher takes commits in the order of the log, since a reservation of the flusher is held
//!    from a commit's append until it is queued. If a full disk refuses a commit, the log publishes
//!    nothing more until the flusher has withdrawn it. A flusher that was waiting for a later
//!    commit would never get to that.
//! 3. The flusher does no maintenance, which could likewise wait for the log, and so for the
//!    flusher.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use pentimento_base::pool::Job;
use pentimento_base::timer::Alarm;
use pentimento_base::{Result, Timestamp, error, tx_number};
use pentimento_storage::Storage;

use super::{Call, Caller, Handle, Transaction, errors};
use crate::memory::Pinning;
use crate::slots::Outcome;

/// A task's commit. Dropping it takes the commit back, unless it has its place in the log, or a
/// committer thread has begun it.
#[derive(Default)]
pub struct TaskCommit(Option<Box<Stage>>);

enum Stage {
    /// A committer waits until storage and the memory budget let the commit go ahead.
    Stalled(Job<Result<()>>, Option<Alarm>),
    HandedOver(Job<Result<()>>),
}

/// What came of the steps that the task takes itself.
enum Started {
    Committed,
    Flushing(Job<Result<()>>),
    NeedsThread,
}

impl TaskCommit {
    /// Commits `tx`, which must be the same at each poll. Whatever the result, it is then over.
    #[inline(always)]
    pub fn poll(&mut self, context: &mut Context<'_>, tx: &Transaction) -> Poll<Result<()>> {
        let handle = &tx.handle;
        // Writers must help maintenance that has fallen behind, and a task leaves that to a thread.
        let may_wait = handle.engine().storage.is_some() || handle.maintenance().is_help_owed();
        if may_wait || self.0.is_some() {
            return self.poll_stages(context, tx);
        }
        Poll::Ready(tx.commit())
    }

    fn poll_stages(&mut self, context: &mut Context<'_>, tx: &Transaction) -> Poll<Result<()>> {
        loop {
            let next = match self.0.as_deref_mut() {
                None => match tx.handle.stall() {
                    Ok(Some(stalled)) => Ok(Some(stalled)),
                    admitted => tx.start_commit(admitted.map(drop)),
                },
                // The job and the alarm share one waiter, and polling the job clears its wake-up.
                // So the alarm is checked second, or its wake-up could be lost.
                Some(Stage::Stalled(job, alarm)) => match Pin::new(job).poll(context) {
                    Poll::Ready(admitted) => tx.start_commit(admitted),
                    // The commit itself reports a deadline that has passed.
                    _ if alarm.as_ref().is_some_and(Alarm::is_due) => tx.start_commit(Ok(())),
                    Poll::Pending => return Poll::Pending,
                },
                Some(Stage::HandedOver(job)) => ready!(Pin::new(job).poll(context)).map(|()| None),
            };
            match next {
                Ok(Some(stage)) => self.0 = Some(Box::new(stage)),
                ended => {
                    self.0 = None;
                    return Poll::Ready(ended.map(drop));
                }
            }
        }
    }

    /// Takes the commit back if it can. Otherwise gives the job that will tell how it ended.
    pub fn abandon(&mut self) -> Option<Job<Result<()>>> {
        let Stage::HandedOver(mut job) = *self.0.take()? else { return None };
        (!job.cancel()).then_some(job)
    }
}

impl Transaction {
    /// Returns the stage that must follow, or `None` if the commit is complete.
    fn start_commit(&self, admitted: Result<()>) -> Result<Option<Stage>> {
        let Some(storage) = &self.handle.engine().storage else {
            return admitted
                .inspect_err(|_| self.rollback())
                .and_then(|()| self.commit())
                .map(|()| None);
        };
        let Some(mut locked) = self.handle.admit(Pinning::OnDemand) else {
            return self.refuse_commit().map(|()| None);
        };
        let started = locked.call().run(|call| admitted.and_then(|()| call.start_commit()));
        match started {
            Ok(Started::Flushing(job)) => {
                locked.call().hand_over();
                drop(locked);
                storage.end_commit_delay_if_complete();
                Ok(Some(Stage::HandedOver(job)))
            }
            Ok(Started::NeedsThread) => {
                locked.call().hand_over();
                drop(locked);
                self.commit_on_thread().map(|job| Some(Stage::HandedOver(job)))
            }
            ended => locked.end_after(|_| ended.map(|_| None)),
        }
    }

    fn commit_on_thread(&self) -> Result<Job<Result<()>>> {
        // If the job never runs, dropping this rolls the transaction back.
        let worker = Self { handle: self.handle.for_caller(Caller::Worker), age: self.age };
        self.handle.engine().workers().committers.submit(move || {
            let committed = worker.handle.commit_after(|call| call.run(Call::commit));
            worker.handle.maintenance().help_if_owed();
            committed
        })
    }
}

impl Handle {
    /// Leaves the wait to a committer, if this commit has to wait before it is ordered.
    #[inline]
    fn stall(&self) -> Result<Option<Stage>> {
        let storage = self.engine().storage.as_ref();
        if !storage.is_some_and(Storage::is_throttling) && !self.maintenance().is_help_owed() {
            return Ok(None);
        }
        let asked = self.call(|call| Ok((call.intent(), call.state.settings.deadline)));
        // A transaction that refuses this call refuses its commit too, with the right error.
        let Ok((Some(intent), deadline)) = asked else { return Ok(None) };
        let (shared, workers) = (self.slot.backing_cart().clone(), self.engine().workers());
        let job = workers.committers.submit(move || {
            shared.maintenance.help_if_owed();
            shared.engine.storage.iter().try_for_each(|it| it.throttle(intent, deadline))
        })?;
        let alarm = |at: Instant| workers.timer.wake_at(at, job.waiter());
        let alarm = deadline.map(alarm).transpose()?;
        Ok(Some(Stage::Stalled(job, alarm)))
    }

    /// On a worker: takes the transaction over, runs its last steps, and ends it.
    fn commit_after(&self, steps: impl FnOnce(&mut Call) -> Result<()>) -> Result<()> {
        let locked = self.lock(Pinning::OnDemand).ok_or_else(|| errors::ended(self.id))?;
        locked.end_after(steps)
    }

    /// The flusher's job. It holds the transaction's mutex while it waits. The other handles do not
    /// need that mutex to see that it has been handed over (invariant 1).
    fn flush(&self, commit: Timestamp) -> Result<()> {
        self.commit_after(|call| call.complete(commit))
    }
}

impl Call<'_> {
    fn hand_over(&mut self) {
        self.slot.handed_over.set(tx_number(self.id()) as i64);
        self.state.failure = Some(errors::ended(self.id()));
        // This makes its scans discard the rows that they have read ahead.
        self.slot.changes.add(1);
    }

    fn start_commit(&mut self) -> Result<Started> {
        if !self.state.table_changes.is_empty() || self.streams_writes() {
            return Ok(Started::NeedsThread);
        }
        match self.trying(|call| call.order_for_flusher()) {
            Err(error) if error::is_interruption(&error) => {
                // It would have blocked on a file. Only the detector's validation reads one, and by
                // then the writes are prepared, which must not be done twice.
                self.state.is_prepared = true;
                Ok(Started::NeedsThread)
            }
            started => started,
        }
    }

    fn order_for_flusher(&mut self) -> Result<Started> {
        if !self.begin_commit()? {
            if let Some(confirmed) = self.confirm_leadership()? {
                let worker = self.handle.for_caller(Caller::Worker);
                let wait = move || worker.commit_after(|call| call.complete_empty(&confirmed));
                let job = self.engine.workers().flusher.submit(wait)?;
                return Ok(Started::Flushing(job.uncancellable()));
            }
            self.slot.commits.add(1);
            return Ok(Started::Committed);
        }
        self.check_written_tables()?;
        let mut flushing = None;
        let commit = self.prepare_and_order(|call| {
            let flusher = call.engine.workers().flusher.reserve()?;
            let commit = call.order()?;
            // The append may have published the commit, but in a group only a majority can.
            if call.engine.snapshots.now() < commit || call.leader().is_some() {
                let worker = call.handle.for_caller(Caller::Worker);
                flushing = Some(flusher.submit(move || worker.flush(commit)).uncancellable());
            }
            Ok(commit)
        })?;
        match flushing {
            Some(job) => Ok(Started::Flushing(job)),
            None => self.complete(commit).map(|()| Started::Committed),
        }
    }

    fn complete_empty(&mut self, confirmed: &Outcome) -> Result<()> {
        confirmed.wait().map(|()| self.slot.commits.add(1))
    }

    /// Waits until the commit is published, stamps its versions and releases its locks.
    fn complete(&mut self, commit: Timestamp) -> Result<()> {
        self.stamp_and_release(self.wait_until_published(commit)?);
        self.slot.commits.add(1);
        Ok(())
    }
}
