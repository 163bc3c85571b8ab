//! Group commit: committers queue their frames, and whichever finds the writer free leads, storing
//! everyone's frames with one write and at most one sync.
//!
//! The lead is never handed to a sleeping thread, which would form a convoy. It is put down, and
//! any running thread may pick it up.
//!
//! A sync may first wait for more frames (see `gathering`). The last committer to arrive leads; the
//! first keeps a timer, in case the others do not come.
//!
//! Invariants:
//! 1. Frames are queued, written and published in sequence order. Only the leader publishes.
//! 2. While the writer is in the queue, every frame is published, queued, or lost to a failure.
//! 3. While anyone sleeps, some thread is bound to wake them: the leader, a claimant, the one with
//!    the timer, one that was woken to lead, or the last to withdraw.
//! 4. No lead begins after a failure, and a frame is reported as failed only while nobody leads.
//!    So a frame reported as failed is never published.
//! 5. The queue's lock is never held across I/O or a wake-up.
//! 6. After a batch is refused, nobody leads until the committer of each of its frames has
//!    withdrawn. Only then does `published` pass their sequences, which stand for no commit.

use std::sync::Arc;
use std::time::Duration;

use pentimento_base::CommitClock;
use pentimento_base::sync::atomic::{AtomicBool, Ordering};
use pentimento_base::sync::{CachePadded, Mutex, MutexGuard, spin_until};

use crate::error::{Error, Result};
use crate::format::FrameHeader;
use crate::gathering::Gathering;
use crate::sleeper::Sleeper;
use crate::writer::{Batch, Writer};

/// Outlasts a write to the cache, but not a leader that has lost its core.
const FOLLOWER_SPINS: u32 = 1000;

#[derive(Debug)]
pub struct Group {
    queue: CachePadded<Mutex<Queue>>,
    /// Whether a leader is at work that needs no sync, and so is worth spinning for. Only a hint.
    writing: CachePadded<AtomicBool>,
    published: Arc<CommitClock>,
}

#[derive(Debug)]
struct Queue {
    batch: Batch,
    last_appended: u64,
    /// The last frame that a leader took.
    last_taken: u64,
    /// `None` while somebody leads.
    writer: Option<Box<Writer>>,
    sleepers: Vec<Arc<Sleeper>>,
    /// Threads waiting to rotate or close. Committers leave the lead to them, lest they starve.
    claimants: usize,
    gathering: Gathering,
    refused: Option<Refused>,
    /// Why `append` fails: the log has failed or is closing.
    ended: Option<Error>,
    failure: Option<Error>,
}

/// The frames that a leader took last, and found no room for.
#[derive(Debug)]
struct Refused {
    error: Error,
    /// How many of their committers have yet to withdraw.
    committers: u64,
    lead: Lead,
}

/// How a wait for a frame ends.
pub enum Turn {
    Published,
    Lead(Lead),
    /// The frame was refused. Its committer must call [`Group::withdraw`].
    Refused(Error),
}

/// Who waits for a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The one thread that appended it.
    Committer,
    /// A thread that only needs it out of the way.
    Bystander,
}

/// The right to write, with the frames that were queued. It must be given to [`Group::finish`] or
/// [`Group::refuse`].
#[derive(Debug)]
#[must_use]
pub struct Lead {
    pub writer: Box<Writer>,
    /// How many frames the batch has, if it needs a sync.
    synced_frames: Option<u64>,
}

impl Group {
    pub fn new(writer: Writer, published: Arc<CommitClock>) -> Self {
        published.publish(pentimento_base::Timestamp(writer.attempted));
        let queue = Queue {
            batch: Batch::default(),
            last_appended: writer.attempted,
            last_taken: writer.attempted,
            writer: Some(Box::new(writer)),
            sleepers: Vec::new(),
            claimants: 0,
            gathering: Gathering::default(),
            refused: None,
            ended: None,
            failure: None,
        };
        let writing = CachePadded::new(AtomicBool::new(false));
        Self { queue: CachePadded::new(Mutex::new(queue)), writing, published }
    }

    #[inline]
    pub fn append(&self, payload: &[u8], sync: bool, assigned: impl FnOnce(u64)) -> Result<u64> {
        let header = FrameHeader::begin(payload);
        let mut queue = self.queue.lock();
        queue.accepting()?;
        queue.batch.frames.reserve(header.len() + payload.len());
        queue.batch.frames.extend_from_slice(&header);
        queue.batch.frames.extend_from_slice(payload);
        queue.batch.sync |= sync;
        queue.last_appended += 1;
        assigned(queue.last_appended);
        Ok(queue.last_appended)
    }

    /// The last sequence assigned, unless the log has failed or is closing.
    pub fn last_appended(&self) -> Result<u64> {
        let queue = self.queue.lock();
        queue.accepting().map(|()| queue.last_appended)
    }

    pub fn failure(&self) -> Option<Error> {
        self.queue.lock().failure.as_ref().map(Error::stopping_writes)
    }

    /// Waits until the frame is published or refused, or it falls to this thread to write it.
    pub fn follow(&self, sequence: u64, role: Role) -> Result<Turn> {
        let (mut may_spin, mut may_gather) = (true, true);
        loop {
            if self.is_published(sequence) {
                return Ok(Turn::Published);
            }
            if may_spin && self.writing.load(Ordering::Relaxed) {
                may_spin = spin_until(FOLLOWER_SPINS, || {
                    self.is_published(sequence) || !self.writing.load(Ordering::Relaxed)
                });
                if !may_spin {
                    // The leader has stalled: spare the next followers the same spin.
                    self.writing.store(false, Ordering::Relaxed);
                }
                if self.is_published(sequence) {
                    return Ok(Turn::Published);
                }
            }
            let mut queue = self.queue.lock();
            if self.is_published(sequence) {
                return Ok(Turn::Published);
            }
            assert!(sequence <= queue.last_appended, "frame {sequence} was never appended");
            let Some(writer) = &queue.writer else {
                if let Some(refused) = &queue.refused
                    && role == Role::Committer
                    && sequence <= queue.last_taken
                {
                    return Ok(Turn::Refused(refused.error.clone()));
                }
                // Another thread may have begun a short write since this one looked.
                if !(may_spin && !cfg!(loom) && self.writing.load(Ordering::Relaxed)) {
                    sleep(queue, sequence);
                }
                continue;
            };
            if let Some(failure) = &queue.failure {
                return Err(if sequence <= writer.attempted {
                    failure.leaving_outcome_unknown()
                } else {
                    failure.stopping_writes()
                });
            }
            let gather =
                may_gather && queue.batch.sync && queue.gathering.expects_more(queue.queued());
            if queue.claimants > 0 || (gather && queue.gathering.timed) {
                sleep(queue, sequence);
            } else if gather {
                let limit = queue.gathering.time_limit(writer.sync_time);
                may_gather = false;
                self.keep_timer(queue, sequence, limit);
            } else {
                return Ok(Turn::Lead(self.take_lead(&mut queue)));
            }
        }
    }

    /// Waits for the lead, ahead of any committer. Fails if the log has.
    pub fn claim(&self) -> Result<Lead> {
        let mut queue = self.queue.lock();
        queue.claimants += 1;
        while queue.writer.is_none() {
            // Sequence zero is always published, so the leader wakes this thread.
            sleep(queue, 0);
            queue = self.queue.lock();
        }
        queue.claimants -= 1;
        match &queue.failure {
            Some(failure) => Err(failure.stopping_writes()),
            None => Ok(self.take_lead(&mut queue)),
        }
    }

    /// For the leader, once the frames up to `sequence` are as durable as they asked to be.
    pub fn publish(&self, sequence: u64) {
        self.published.publish(pentimento_base::Timestamp(sequence));
    }

    /// Puts the lead down. Wakes those whose frames are published, and one more to lead the rest.
    pub fn finish(&self, lead: Lead) {
        let mut queue = self.queue.lock();
        queue.writer = Some(lead.writer);
        self.writing.store(false, Ordering::Relaxed);
        if let Some(frames) = lead.synced_frames {
            let queued = queue.queued();
            queue.gathering.synced(frames + queued);
        }
        if queue.sleepers.is_empty() {
            return;
        }
        let settled = if queue.failure.is_some() { u64::MAX } else { queue.last_taken };
        let mut woken: Vec<_> =
            queue.sleepers.extract_if(.., |sleeper| sleeper.sequence <= settled).collect();
        woken.extend(queue.sleepers.pop());
        drop(queue);
        // The next leader goes first, so that the disk is not idle during the other wake-ups.
        woken.iter().rev().for_each(|sleeper| sleeper.wake());
    }

    /// For a leader whose batch was refused, in place of [`finish`](Self::finish).
    pub fn refuse(&self, lead: Lead, error: Error) {
        let mut queue = self.queue.lock();
        let committers = queue.last_taken - self.published.now().0;
        if committers == 0 {
            drop(queue);
            return self.finish(lead);
        }
        queue.refused = Some(Refused { error, committers, lead });
        self.writing.store(false, Ordering::Relaxed);
        wake_all(queue);
    }

    /// Says that a refused frame's committer no longer counts on its sequence.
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
            queue.ended = Some(failure.stopping_writes());
            queue.failure = Some(failure.clone());
        }
        wake_all(queue);
    }

    /// Accepts no further frames. Those already queued are still written.
    pub fn end(&self, reason: Error) {
        self.queue.lock().ended = Some(reason);
    }

    fn is_published(&self, sequence: u64) -> bool {
        self.published.now().0 >= sequence
    }

    fn take_lead(&self, queue: &mut Queue) -> Lead {
        let mut writer = queue.writer.take().expect("nobody leads");
        let synced_frames = queue.batch.sync.then_some(queue.queued());
        self.writing.store(!queue.batch.sync, Ordering::Relaxed);
        std::mem::swap(&mut writer.batch, &mut queue.batch);
        queue.gathering.end(queue.queued());
        queue.last_taken = queue.last_appended;
        Lead { writer, synced_frames }
    }

    fn keep_timer(&self, mut queue: MutexGuard<'_, Queue>, sequence: u64, limit: Duration) {
        queue.gathering.timed = true;
        let sleeper = enlist(queue, sequence);
        sleeper.sleep_at_most(limit);
        self.queue.lock().sleepers.retain(|other| !Arc::ptr_eq(other, &sleeper));
    }
}

impl Queue {
    fn accepting(&self) -> Result<()> {
        self.ended.clone().map_or(Ok(()), Err)
    }

    fn queued(&self) -> u64 {
        self.last_appended - self.last_taken
    }
}

fn enlist(mut queue: MutexGuard<'_, Queue>, sequence: u64) -> Arc<Sleeper> {
    let sleeper = Arc::new(Sleeper::new(sequence));
    queue.sleepers.push(sleeper.clone());
    sleeper
}

fn sleep(queue: MutexGuard<'_, Queue>, sequence: u64) {
    enlist(queue, sequence).sleep();
}

fn wake_all(mut queue: MutexGuard<'_, Queue>) {
    let woken = std::mem::take(&mut queue.sleepers);
    drop(queue);
    woken.iter().for_each(|sleeper| sleeper.wake());
}
