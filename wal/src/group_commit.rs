//! Group commit: many commits share one write to the log and at most one sync.
//!
//! A committer first queues its frame, which gives it a sequence number, and then waits for it. If
//! the [`Writer`] is free, the committer takes it and becomes the *leader*: it writes every queued
//! frame (see `Log::lead`), and *publishes* them by advancing the commit clock, which makes them
//! visible to readers. Otherwise it is a *follower*, and sleeps until its frame is published or it
//! is woken to lead.
//!
//! A leader puts the writer back for any running thread to take. Handing it to a sleeping thread
//! would leave the disk idle until that thread ran, and form a convoy.
//!
//! A sync may first wait for more frames (see `commit_delay`). The first committer starts a timer,
//! in case the others do not come. The one that completes the expected count leads.
//!
//! A batch that the disk has no room for is *refused*: its commits fail, and the log goes on. Each
//! of its committers must *withdraw*, by undoing what it tied to its sequence number, before the
//! clock passes that number. The log later *fills* those numbers with empty frames, so that it has
//! no gaps. Any other I/O error is a *failure*, which stops the log.
//!
//! Two kinds of frame need no leader while the writer is free:
//!
//! - A *deferred* frame is published while it is still in the queue, so a crash can lose it. The
//!   file must have room set aside for it. If the disk still refuses it later, its commit stands,
//!   and the writer *holds* it to write again.
//! - A buffered frame with nothing queued before it is *stored* in the writer's mapping of the
//!   file, if that has room, and published at once.
//!
//! Invariants:
//! 1. Frames are queued, written and published in sequence order. Three parties may publish: the
//!    leader; after a refusal, the last committer to withdraw; and for deferred and stored frames,
//!    a thread that holds the queue's lock while the writer is free.
//! 2. While the writer is free, every frame is written, queued, held, withdrawn or lost to a
//!    failure.
//! 3. While a follower sleeps, some thread is bound to wake it: the leader, a thread in
//!    `wait_for_writer`, the one with the timer, one that was woken to lead, or the last to withdraw.
//! 4. Nobody becomes leader after a failure, and a frame is reported as failed only while the
//!    writer is free. So a frame reported as failed is never published.
//! 5. The queue's lock is never held across a file call or a wake-up. A store may take a page
//!    fault, if its page has been written to the disk since it was mapped.
//! 6. After a batch is refused, the writer is withheld until all its committers have withdrawn.
//!    Only then does the clock pass their sequences, which stand for no commit.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pentimento_base::sync::atomic::{AtomicBool, Ordering};
use pentimento_base::sync::{CachePadded, Mutex, MutexGuard, spin_until};
use pentimento_base::wait::Waiter;
use pentimento_base::{CommitClock, Durability, Error, Result, Timestamp, cancellation};

use crate::commit_delay::CommitDelay;
use crate::errors;
use crate::format::{FRAME_HEADER_BYTES, FrameHeader};
use crate::writer::{Batch, Writer};

/// A follower spins this long before it sleeps: enough for a write to the page cache, but not for a
/// leader that has been descheduled.
const FOLLOWER_SPINS: u32 = 1000;

#[derive(Debug)]
pub struct GroupCommit {
    queue: CachePadded<Mutex<Queue>>,
    /// Hints that the leader is writing with no sync, so that followers should spin and not sleep.
    writing: CachePadded<AtomicBool>,
    clock: Arc<CommitClock>,
}

#[derive(Debug, Default)]
struct Queue {
    batch: Batch,
    last_appended: u64,
    /// The last frame that a leader took from the queue.
    last_taken: u64,
    /// The last frame that was published before it was written.
    last_deferred: u64,
    /// `None` while somebody leads, or a refused batch withholds it.
    writer: Option<Box<Writer>>,
    followers: Vec<Follower>,
    /// How many threads are in `wait_for_writer`. Others let them lead first, or they could starve.
    priority_waiters: usize,
    commit_delay: CommitDelay,
    refused: Option<Refused>,
    /// The error that `append` gives once the log has failed or is closing.
    ended: Option<Error>,
    /// The I/O error that stopped the log.
    failure: Option<Error>,
}

/// A sleeping thread. Each has its own waiter, so that a leader wakes only those who can go on.
#[derive(Debug)]
struct Follower {
    /// The frame whose publication ends the wait.
    sequence: u64,
    waiter: Arc<Waiter>,
}

/// A batch that was refused. It keeps the writer until all its committers have withdrawn.
#[derive(Debug)]
struct Refused {
    error: Error,
    /// How many committers have yet to withdraw.
    committers: u64,
    lead: Leader,
}

/// How a wait for a frame ends.
pub enum WaitOutcome {
    /// The clock has passed its sequence. To a caller of `flush`, that may also mean that it was withdrawn.
    Published,
    /// The writer was free, so this thread must write the queued frames.
    Lead(Leader),
    /// The frame was refused. Its committer must call [`GroupCommit::withdraw`].
    Refused(Error),
}

/// Who waits for a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The one thread that appended it.
    Committer,
    /// A thread in `Log::flush`, which has nothing to withdraw if the frame is refused.
    Flush,
}

/// The right to write, with the frames that were queued. It must be given to
/// [`GroupCommit::finish`] or [`GroupCommit::refuse`].
#[derive(Debug)]
#[must_use]
pub struct Leader {
    pub writer: Box<Writer>,
    /// How many committers wait for the batch, if it needs a sync.
    frames_to_sync: Option<u64>,
}

impl GroupCommit {
    pub fn new(writer: Writer, clock: Arc<CommitClock>) -> Self {
        // A new writer has attempted exactly the frames that recovery found.
        clock.publish(Timestamp(writer.last_attempted));
        let queue = Queue {
            last_appended: writer.last_attempted,
            last_taken: writer.last_attempted,
            writer: Some(Box::new(writer)),
            ..Queue::default()
        };
        let writing = CachePadded::new(AtomicBool::new(false));
        Self { queue: CachePadded::new(Mutex::new(queue)), writing, clock }
    }

    /// Queues a frame and returns its sequence, which `assigned` is given under the lock. The caller
    /// must then wait for it, and withdraw once if it is refused, or the log waits for ever. If the
    /// frame is next in line, `try_store` may put it in the file instead.
    #[inline]
    pub fn append(
        &self,
        payload: &[u8],
        durability: Durability,
        try_store: impl FnOnce(&mut Writer, [u8; FRAME_HEADER_BYTES]) -> bool,
        assigned: impl FnOnce(u64),
    ) -> Result<u64> {
        let header = FrameHeader::begin(payload);
        let mut queue = self.queue.lock();
        queue.accepting()?;
        if queue.batch.frames.is_empty()
            && queue.writer.as_deref_mut().is_some_and(|writer| try_store(writer, header))
        {
            let sequence = queue.last_appended + 1;
            (queue.last_appended, queue.last_taken) = (sequence, sequence);
            assigned(sequence);
            self.publish(sequence);
            return Ok(sequence);
        }
        queue.batch.frames.reserve(header.len() + payload.len());
        queue.batch.frames.extend_from_slice(&header);
        queue.batch.frames.extend_from_slice(payload);
        let sequence = queue.assign(durability, assigned);
        // This saves `follow` a turn at the lock, unless there are followers for it to wake.
        if durability == Durability::Deferred && queue.followers.is_empty() {
            self.publish_if_deferred(&mut queue);
        }
        Ok(sequence)
    }

    /// As [`append`](Self::append), but the payload's buffer becomes the queue's.
    pub fn append_owned(
        &self,
        mut frames: Vec<u8>,
        durability: Durability,
        assigned: impl FnOnce(u64),
    ) -> Result<u64> {
        frames.splice(..0, FrameHeader::begin(&frames));
        let mut queue = self.queue.lock();
        queue.accepting()?;
        // The shorter of the two buffers is the one that is copied.
        if queue.batch.frames.len() < frames.len() {
            std::mem::swap(&mut queue.batch.frames, &mut frames);
            queue.batch.frames.splice(..0, frames);
        } else {
            queue.batch.frames.extend_from_slice(&frames);
        }
        Ok(queue.assign(durability, assigned))
    }

    /// Waits to become the leader, and gives a sequence to one more frame, which is not in the queue.
    /// The caller must write that after its batch.
    pub fn lead_with_frame(
        &self,
        durability: Durability,
        assigned: impl FnOnce(u64),
    ) -> Result<(Leader, u64)> {
        let mut queue = self.wait_for_writer();
        if let Err(error) = queue.accepting().and_then(|()| cancellation::check()) {
            // Followers may have left the lead to this thread.
            wake_all(queue);
            return Err(error);
        }
        let sequence = queue.assign(durability, assigned);
        let lead = self.take_lead(&mut queue);
        self.writing.store(false, Ordering::Relaxed);
        Ok((lead, sequence))
    }

    /// Publishes the queued frames unwritten, and returns true, if they are all deferred and the
    /// free writer has room for them.
    #[inline]
    fn publish_if_deferred(&self, queue: &mut Queue) -> bool {
        let Queue { batch, writer, ended, .. } = queue;
        let has_room = |writer: &Writer| batch.frames.len() <= writer.room_for_deferred();
        let may_defer =
            !batch.must_write && ended.is_none() && writer.as_deref().is_some_and(has_room);
        if may_defer {
            (batch.published_bytes, queue.last_deferred) =
                (batch.frames.len(), queue.last_appended);
            self.publish(queue.last_appended);
        }
        may_defer
    }

    /// The last sequence assigned, and the last that was published before it was written.
    pub fn last_appended_and_deferred(&self) -> (u64, u64) {
        let queue = self.queue.lock();
        (queue.last_appended, queue.last_deferred)
    }

    /// The last sequence assigned, unless the log has failed or is closing.
    pub fn last_appended(&self) -> Result<u64> {
        let queue = self.queue.lock();
        queue.accepting().map(|()| queue.last_appended)
    }

    pub fn failure(&self) -> Option<Error> {
        self.queue.lock().failure.as_ref().map(errors::writes_stopped)
    }

    /// Waits until the frame is published or refused, or this thread becomes the leader.
    pub fn follow(&self, sequence: u64, role: Role) -> Result<WaitOutcome> {
        let (mut may_spin, mut may_delay) = (true, true);
        loop {
            if self.is_published(sequence) {
                return Ok(WaitOutcome::Published);
            }
            if may_spin && self.writing.load(Ordering::Relaxed) {
                may_spin = spin_until(FOLLOWER_SPINS, || {
                    self.is_published(sequence) || !self.writing.load(Ordering::Relaxed)
                });
                if !may_spin {
                    // The leader is slow, so later followers should sleep at once.
                    self.writing.store(false, Ordering::Relaxed);
                }
                if self.is_published(sequence) {
                    return Ok(WaitOutcome::Published);
                }
            }
            let mut queue = self.queue.lock();
            if self.is_published(sequence) {
                return Ok(WaitOutcome::Published);
            }
            assert!(sequence <= queue.last_appended, "frame {sequence} was never appended");
            let Some(writer) = &queue.writer else {
                if let Some(refused) = &queue.refused
                    && role == Role::Committer
                    && sequence <= queue.last_taken
                {
                    return Ok(WaitOutcome::Refused(refused.error.clone()));
                }
                // Somebody leads. If that is a short write that began after the check above, this
                // thread goes back to spin; otherwise it sleeps.
                if !(may_spin && !cfg!(loom) && self.writing.load(Ordering::Relaxed)) {
                    sleep(queue, sequence);
                }
                continue;
            };
            if let Some(failure) = &queue.failure {
                let in_doubt = sequence <= writer.last_attempted;
                let error = if in_doubt { errors::outcome_unknown } else { errors::writes_stopped };
                return Err(error(failure));
            }
            let sync_time = writer.sync_time;
            if self.publish_if_deferred(&mut queue) {
                wake_all(queue);
                return Ok(WaitOutcome::Published);
            }
            // Nobody leads, so this thread does, unless another has priority or the sync must wait.
            let delay_sync =
                may_delay && queue.batch.sync && queue.commit_delay.expects_more(queue.queued());
            if queue.priority_waiters > 0 || (delay_sync && queue.commit_delay.has_timer) {
                sleep(queue, sequence);
            } else if delay_sync {
                let limit = queue.commit_delay.time_limit(sync_time);
                may_delay = false;
                self.keep_timer(queue, sequence, limit);
            } else {
                return Ok(WaitOutcome::Lead(self.take_lead(&mut queue)));
            }
        }
    }

    /// Wakes the followers to lead, if one is timing a delay and all the expected frames have come.
    pub fn end_delay_if_complete(&self) {
        let queue = self.queue.lock();
        if queue.commit_delay.has_timer && !queue.commit_delay.expects_more(queue.queued()) {
            wake_all(queue);
        }
    }

    /// Waits to become the leader, ahead of any committer, in order to rotate, close or fill
    /// refused sequences. Fails if the log has failed.
    pub fn lead_next(&self) -> Result<Leader> {
        let mut queue = self.wait_for_writer();
        match &queue.failure {
            Some(failure) => Err(errors::writes_stopped(failure)),
            None => Ok(self.take_lead(&mut queue)),
        }
    }

    fn wait_for_writer(&self) -> MutexGuard<'_, Queue> {
        let mut queue = self.queue.lock();
        queue.priority_waiters += 1;
        while queue.writer.is_none() {
            // Sequence zero counts as published, so the leader wakes this thread when it finishes.
            sleep(queue, 0);
            queue = self.queue.lock();
        }
        queue.priority_waiters -= 1;
        queue
    }

    /// Makes the frames up to `sequence` visible. They must be as durable as they asked to be.
    #[inline]
    pub fn publish(&self, sequence: u64) {
        self.clock.publish(Timestamp(sequence));
    }

    /// Ends a leader's turn. Wakes the followers whose frames are published, and one to lead next.
    pub fn finish(&self, lead: Leader) {
        let mut queue = self.queue.lock();
        queue.writer = Some(lead.writer);
        self.writing.store(false, Ordering::Relaxed);
        if let Some(frames) = lead.frames_to_sync {
            let queued = queue.queued();
            // The next sync can expect about as many as were just served or are queued.
            queue.commit_delay.synced(frames + queued);
        }
        if queue.followers.is_empty() {
            return;
        }
        let settled = if queue.failure.is_some() { u64::MAX } else { queue.last_taken };
        let mut woken: Vec<_> =
            queue.followers.extract_if(.., |follower| follower.sequence <= settled).collect();
        woken.extend(queue.followers.pop());
        drop(queue);
        // Any follower can lead. It is woken first, so that the disk is not idle during the other
        // wake-ups, though it gives way to a thread in `wait_for_writer`.
        woken.iter().rev().for_each(|follower| follower.waiter.wake());
    }

    /// Ends the turn of a leader whose batch was refused, and wakes its committers to withdraw.
    pub fn refuse(&self, lead: Leader, error: Error) {
        let mut queue = self.queue.lock();
        // Each frame that was taken and is not published has one committer waiting.
        let committers = queue.last_taken - self.clock.now().0;
        if committers == 0 {
            drop(queue);
            return self.finish(lead);
        }
        queue.refused = Some(Refused { error, committers, lead });
        self.writing.store(false, Ordering::Relaxed);
        wake_all(queue);
    }

    /// Records that a committer of the refused batch has withdrawn. The last frees the writer.
    pub fn withdraw(&self) {
        let mut queue = self.queue.lock();
        let all_withdrawn = queue.refused.take_if(|refused| {
            refused.committers -= 1;
            refused.committers == 0
        });
        if let Some(Refused { lead, .. }) = all_withdrawn {
            self.publish(queue.last_taken);
            drop(queue);
            self.finish(lead);
        }
    }

    /// Stops writes for good. A leader calls this before [`finish`](Self::finish).
    pub fn fail(&self, failure: &Error) {
        let mut queue = self.queue.lock();
        if queue.failure.is_none() {
            queue.ended = Some(errors::writes_stopped(failure));
            queue.failure = Some(failure.clone());
        }
        wake_all(queue);
    }

    /// Accepts no further frames. Those already queued are still written.
    pub fn end(&self, reason: Error) {
        self.queue.lock().ended = Some(reason);
    }

    #[inline]
    pub fn published(&self) -> u64 {
        self.clock.now().0
    }

    #[inline]
    pub fn is_published(&self, sequence: u64) -> bool {
        self.published() >= sequence
    }

    /// Takes the writer, and moves the queued frames into it.
    fn take_lead(&self, queue: &mut Queue) -> Leader {
        let mut writer = queue.writer.take().expect("nobody leads");
        let frames_to_sync = queue.batch.sync.then_some(queue.queued());
        self.writing.store(!queue.batch.sync, Ordering::Relaxed);
        std::mem::swap(&mut writer.batch, &mut queue.batch);
        queue.commit_delay.end(queue.queued());
        queue.last_taken = queue.last_appended;
        Leader { writer, frames_to_sync }
    }

    /// Sleeps through the commit delay, unless a leader ends it sooner. The next leader clears
    /// `has_timer`.
    fn keep_timer(&self, mut queue: MutexGuard<'_, Queue>, sequence: u64, limit: Duration) {
        queue.commit_delay.has_timer = true;
        let waiter = add_follower(queue, sequence);
        // A loom model has no clock, so there the limit has always passed.
        if !cfg!(loom) {
            waiter.wait(Some(Instant::now() + limit));
        }
        self.queue.lock().followers.retain(|other| !Arc::ptr_eq(&other.waiter, &waiter));
    }
}

impl Queue {
    #[inline]
    fn accepting(&self) -> Result<()> {
        self.ended.as_ref().map_or(Ok(()), |reason| Err(reason.clone()))
    }

    /// Gives the frame that was just queued its sequence.
    #[inline]
    fn assign(&mut self, durability: Durability, assigned: impl FnOnce(u64)) -> u64 {
        self.batch.sync |= durability == Durability::Sync;
        self.batch.must_write |= durability != Durability::Deferred;
        self.batch.has_deferred |= durability == Durability::Deferred;
        self.last_appended += 1;
        assigned(self.last_appended);
        self.last_appended
    }

    /// How many committers wait for the queued frames.
    fn queued(&self) -> u64 {
        self.last_appended - self.last_taken.max(self.last_deferred)
    }
}

fn add_follower(mut queue: MutexGuard<'_, Queue>, sequence: u64) -> Arc<Waiter> {
    let waiter = Arc::<Waiter>::default();
    queue.followers.push(Follower { sequence, waiter: waiter.clone() });
    waiter
}

fn sleep(queue: MutexGuard<'_, Queue>, sequence: u64) {
    add_follower(queue, sequence).wait(None);
}

fn wake_all(mut queue: MutexGuard<'_, Queue>) {
    let woken = std::mem::take(&mut queue.followers);
    drop(queue);
    woken.iter().for_each(|follower| follower.waiter.wake());
}
