//! The log, open for writing.

use std::fmt;
use std::io::ErrorKind::UnexpectedEof;
use std::sync::Arc;

use pentimento_base::CommitClock;
use pentimento_base::sync::CachePadded;
use pentimento_base::sync::atomic::{AtomicU64, Ordering};

use crate::chain::Chain;
use crate::directory::{Directory, SegmentFile};
use crate::error::{Error, Result};
use crate::format::FRAMES_OFFSET;
use crate::fs::Dir;
use crate::group::{Group, Lead, Role, Turn};
use crate::segment::{Segment, SegmentInfo, Start};
use crate::writer::{MakeRoom, Outcome, Writer};

/// [`LogOptions::on_growth`] is first called when a segment has reached this size.
const FIRST_REPORTED_BYTES: u64 = 128 << 10;

/// How a [`Log`] divides itself into segments, and whom it tells of what.
///
/// Each callback runs on a committer's thread, with no mutex held.
pub struct LogOptions {
    /// A segment ends with the batch of frames that brings it to this size. While its successor
    /// cannot be made, it goes on to twice the size.
    pub segment_bytes: u64,
    /// Called after a segment has ended. It should only wake the thread that will call
    /// [`Log::sealed_segments`].
    pub on_sealed: Box<dyn Fn() + Send + Sync>,
    /// Given [`Log::bytes`] whenever a segment is an eighth larger than any was at the last call.
    pub on_growth: Box<dyn Fn(u64) + Send + Sync>,
    /// Called after frames were refused, before their committers hear of it.
    pub on_refusal: Box<dyn Fn() + Send + Sync>,
    /// Given frames that the disk has no room for, while other frames wait. If it says that it has
    /// made some, they are tried again. Their sequences mean nothing yet.
    pub make_room: Box<MakeRoom>,
    /// A cheap clock. Between syncs, the log notices that it was deleted only after this has moved.
    pub tick: fn() -> u64,
}

impl LogOptions {
    /// Options whose callbacks do nothing, and whose clock stands still.
    pub fn new(segment_bytes: u64) -> Self {
        Self {
            segment_bytes,
            on_sealed: Box::new(|| ()),
            on_growth: Box::new(|_| ()),
            on_refusal: Box::new(|| ()),
            make_room: Box::new(|_| false),
            tick: || 0,
        }
    }
}

/// A write-ahead log that any number of threads append to.
///
/// A shortage of space or descriptors refuses the frames that meet it, and the log goes on. Any
/// other failed write, and any failed sync, stops it until it is reopened. Dropping it without
/// [`close`](Self::close) does no I/O, and leaves what a killed process would.
pub struct Log {
    group: Group,
    chain: Chain,
    sizes: CachePadded<Sizes>,
    options: LogOptions,
}

/// Only the leader changes these.
struct Sizes {
    current_bytes: AtomicU64,
    next_reported_bytes: AtomicU64,
}

/// What a leader does after writing its batch.
#[derive(Clone, Copy)]
enum Then {
    RotateIfFull,
    Rotate,
    Close,
}

/// How a lead ended, if the log goes on.
enum Led {
    Done,
    /// Its batch was refused.
    Refused(Error),
    /// Its batch was written, but the next segment could not be made.
    NotRotated(Error),
}

impl Log {
    /// Makes an empty, durable log in an existing directory, and sets `published` to the sequence
    /// before `start`. Record `start` before the first append.
    ///
    /// What an interrupted `create` left is replaced. Any other segment is `Corruption`, since it
    /// means that the record of some log's start was lost.
    pub fn create(
        dir: Arc<dyn Dir>,
        start: Start,
        options: LogOptions,
        published: Arc<CommitClock>,
    ) -> Result<Self> {
        assert!(start.sequence > 0, "sequences begin at one");
        let directory = Directory(dir);
        let present = directory.list()?;
        for &number in &present {
            if number != start.segment
                || directory.read(number)?.is_some_and(|file| file.len() > FRAMES_OFFSET)
            {
                let problem = "belongs to a database whose manifest is missing";
                return Err(Error::corruption(&directory.path_of(number), problem));
            }
        }
        let current = directory.create(start)?;
        current.sync()?;
        directory.sync()?;
        let extent = SegmentInfo::empty(current.header);
        Ok(Self::new(directory, Vec::new(), (current, extent), options, published))
    }

    pub(crate) fn new(
        directory: Directory,
        sealed: Vec<SegmentInfo>,
        (current, extent): (SegmentFile, SegmentInfo),
        options: LogOptions,
        published: Arc<CommitClock>,
    ) -> Self {
        let current = Arc::new(current);
        let writer = Writer::new(current.clone(), extent, options.segment_bytes);
        Self {
            sizes: CachePadded::new(Sizes {
                current_bytes: AtomicU64::new(writer.bytes()),
                next_reported_bytes: AtomicU64::new(FIRST_REPORTED_BYTES),
            }),
            group: Group::new(writer, published),
            chain: Chain::new(directory, sealed, current, extent.last_sequence),
            options,
        }
    }

    /// Queues a frame and returns its sequence, with no I/O and no wait for any. It must be followed
    /// by one [`wait_published`](Self::wait_published), or a refusal would hold up the log for ever.
    ///
    /// `assigned` runs under the log's lock, in sequence order, before the frame can be published.
    /// After an error (`Io` or `Closed`) it has not run, and nothing was queued.
    #[inline]
    pub fn append(&self, payload: &[u8], sync: bool, assigned: impl FnOnce(u64)) -> Result<u64> {
        self.group.append(payload, sync, assigned)
    }

    /// Returns once `published` covers an appended frame: it and all before it are written, and
    /// each that asked for a sync is on disk.
    ///
    /// The error is `OutcomeUnknown` if the frame may have reached the file, and otherwise `Io`. If
    /// the log has stopped, the frame is never published. If the frame was only refused, `withdraw`
    /// runs, and `published` passes its sequence afterwards.
    pub fn wait_published(&self, sequence: u64, withdraw: impl FnOnce()) -> Result<()> {
        let Some(refusal) = self.follow(sequence, Role::Committer)? else { return Ok(()) };
        withdraw();
        self.group.withdraw();
        Err(refusal.refusing_commit())
    }

    /// Returns why the frame was refused, if it was.
    #[inline]
    fn follow(&self, sequence: u64, role: Role) -> Result<Option<Error>> {
        loop {
            match self.group.follow(sequence, role)? {
                Turn::Published => return Ok(None),
                Turn::Refused(refusal) => return Ok(Some(refusal)),
                Turn::Lead(lead) => {
                    // Otherwise, following again tells what the outcome means for this frame.
                    if let Ok(Led::Done) = self.lead(lead, Then::RotateIfFull) {
                        return Ok(None);
                    }
                }
            }
        }
    }

    /// Puts every frame appended so far on disk, but for any that are refused. Buffered commits go
    /// on meanwhile.
    pub fn flush(&self) -> Result<()> {
        self.follow(self.group.last_appended()?, Role::Bystander)?;
        self.stop_if_in_doubt(self.chain.sync())
    }

    /// Writes the empty frames that stand for refused ones. Fails while there is no room even for
    /// them, and a caller that then appends nothing keeps their number bounded.
    pub fn fill_refused(&self) -> Result<()> {
        self.group.last_appended()?;
        let led = self.lead(self.group.claim()?, Then::RotateIfFull)?;
        if let Led::Refused(refusal) = led { Err(refusal.refusing_commit()) } else { Ok(()) }
    }

    /// Ends the current segment, unless it is empty. Every frame appended before the call, and not
    /// refused, is then in one of the [`sealed_segments`](Self::sealed_segments).
    pub fn rotate(&self) -> Result<()> {
        self.group.last_appended()?;
        self.claim_until_done(Then::Rotate)
    }

    /// The segments that have ended and were not removed, oldest first. Their frames are all
    /// published and on disk, and each one's [`next_start`](SegmentInfo::next_start) is safe to
    /// record. Those that recovery replayed may be empty.
    ///
    /// This does the syncs that ending a segment put off, so call it from a background thread.
    pub fn sealed_segments(&self) -> Result<Vec<SegmentInfo>> {
        self.stop_if_in_doubt(self.chain.seal())?;
        Ok(self.chain.sealed())
    }

    /// The size of the segments that have ended and were not removed. One load.
    pub fn sealed_bytes(&self) -> u64 {
        self.chain.finished_bytes()
    }

    /// The size of all segments, without the zeros written ahead.
    pub fn bytes(&self) -> u64 {
        self.sealed_bytes() + self.sizes.current_bytes.load(Ordering::Relaxed)
    }

    /// Why the log has stopped, if a write or a sync has failed.
    pub fn failure(&self) -> Option<Error> {
        self.group.failure()
    }

    /// Reads a sealed or replayed segment into memory. Fails with `Corruption` unless every frame is intact.
    pub fn read_segment(&self, info: &SegmentInfo) -> Result<Segment> {
        let directory = &self.chain.directory;
        match Segment::read(directory, info.number)? {
            Some(segment) if segment.info() == *info => Ok(segment),
            Some(segment) => Err(segment.broken_off()),
            None => Err(Error::corruption(&directory.path_of(info.number), "is missing")),
        }
    }

    /// Flushes, and reads the current segment into memory if it can. Also gives the last sequence that is on
    /// disk: any later frame may yet be lost.
    pub fn read_current(&self) -> Result<(Option<Segment>, u64)> {
        const MAX_READS: usize = 8;
        self.flush()?;
        let (synced, number) = (self.chain.synced(), self.chain.current().header.number);
        // A leader may cut the file between the look at its size and the read.
        let was_cut = |error: &Error| error.cause().is_some_and(|it| it.kind() == UnexpectedEof);
        let mut reads = (0..MAX_READS).map(|_| Segment::read(&self.chain.directory, number));
        let read = reads.find(|read| !read.as_ref().is_err_and(was_cut));
        Ok((read.transpose()?.flatten(), synced))
    }

    /// Removes the sealed segments before `start`, which must be durably recorded. A failure does
    /// not stop the log, and the call can be repeated.
    pub fn remove_before(&self, start: Start) -> Result<()> {
        self.chain.remove_before(start.segment)
    }

    /// Refuses new frames, publishes and syncs those appended, and records where the log ends, so
    /// that any later damage is noticed. Idempotent. A failed log writes nothing, and returns `Io`.
    pub fn close(&self) -> Result<()> {
        self.group.end(Error::closed(self.chain.directory.path()));
        self.claim_until_done(Then::Close)
    }

    /// A lead whose frames are refused does nothing else, so it is claimed once more. Committers
    /// leave it to a claimant, so a third time is rare.
    fn claim_until_done(&self, then: Then) -> Result<()> {
        const MAX_CLAIMS: usize = 64;
        let mut claims = 1..;
        loop {
            match self.lead(self.group.claim()?, then)? {
                Led::Done => return Ok(()),
                Led::Refused(_) if claims.next() < Some(MAX_CLAIMS) => {}
                Led::Refused(refusal) | Led::NotRotated(refusal) => return Err(refusal),
            }
        }
    }

    fn lead(&self, mut lead: Lead, then: Then) -> Result<Led> {
        let led = self.write(&mut lead.writer, then).map_err(|failure| self.stop(&failure));
        let has_rotated = std::mem::take(&mut lead.writer.has_rotated);
        let has_grown = self.note_size(lead.writer.bytes());
        match &led {
            Ok(Led::Refused(refusal)) => {
                (self.options.on_refusal)();
                self.group.refuse(lead, refusal.clone());
            }
            _ => self.group.finish(lead),
        }
        if has_grown {
            (self.options.on_growth)(self.bytes());
        }
        if has_rotated {
            (self.options.on_sealed)();
        }
        led
    }

    /// Says whether the size is one to report.
    fn note_size(&self, bytes: u64) -> bool {
        self.sizes.current_bytes.store(bytes, Ordering::Relaxed);
        let has_grown = bytes >= self.sizes.next_reported_bytes.load(Ordering::Relaxed);
        if has_grown {
            self.sizes.next_reported_bytes.store(bytes + bytes / 8, Ordering::Relaxed);
        }
        has_grown
    }

    fn write(&self, writer: &mut Writer, then: Then) -> Result<Led> {
        // The empty frames can wait for a later batch, so they never stand in the way of the rest.
        if !writer.batch.frames.is_empty() || matches!(then, Then::RotateIfFull) {
            match writer.write_batch(
                &self.chain,
                &*self.options.make_room,
                (self.options.tick)(),
            )? {
                Outcome::Done => self.group.publish(writer.last_sequence()),
                Outcome::Refused(refusal) => return Ok(Led::Refused(refusal)),
            }
        }
        let outcome = match then {
            Then::RotateIfFull if !writer.is_full() => Outcome::Done,
            Then::RotateIfFull | Then::Rotate => writer.rotate(&self.chain)?,
            Then::Close => writer.close(&self.chain).map(|()| Outcome::Done)?,
        };
        Ok(match outcome {
            Outcome::Done => Led::Done,
            Outcome::Refused(refusal) => Led::NotRotated(refusal),
        })
    }

    fn stop_if_in_doubt<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.map_err(|failure| if failure.may_pass() { failure } else { self.stop(&failure) })
    }

    #[cold]
    fn stop(&self, failure: &Error) -> Error {
        self.group.fail(failure);
        failure.stopping_writes()
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Log").field("dir", &self.chain.directory.path()).finish_non_exhaustive()
    }
}
