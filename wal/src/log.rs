//! The log, open for writing.

use std::io::ErrorKind::UnexpectedEof;
use std::sync::Arc;

use pentimento_base::{CommitClock, Durability, Error, ErrorKind, Result, error};

use crate::directory::{Directory, OnFault};
use crate::errors::{self, Damage, WriteError};
use crate::format::FRAMES_OFFSET;
use crate::fs::Dir;
use crate::group_commit::{GroupCommit, Leader, Role, WaitOutcome};
use crate::listener::LogListener;
use crate::retained::Retained;
use crate::segment::{Segment, SegmentInfo, Start};
use crate::segment_list::SegmentList;
use crate::streamed::Streamed;
use crate::writer::Writer;

/// How a [`Log`] divides itself into segments, and whom it reports to.
pub struct LogOptions {
    /// A segment ends with the batch of frames that brings it to this size. While its successor
    /// cannot be made, it goes on to twice the size.
    pub segment_bytes: u64,
    /// How much to keep of the segments that [`Log::remove_before`] is asked to remove.
    pub retained_bytes: u64,
    /// The payload of each frame that stands for a refused one.
    pub filler: Vec<u8>,
    /// Receives the log's events.
    pub listener: Arc<dyn LogListener>,
    /// A cheap clock. Between syncs, the log notices that it was deleted only after this has moved.
    pub tick: fn() -> u64,
    /// Whether small buffered frames are stored through a mapping, where the file system has one.
    pub maps_segments: bool,
}

/// Whether an append may store its frame in the file's mapping, and so wait for a page fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MappedWrite {
    /// It may, if the frame is buffered.
    Allowed,
    /// It only queues the frame.
    Forbidden,
}

impl LogOptions {
    /// Options with no listener, and a clock that stands still.
    pub fn new(segment_bytes: u64) -> Self {
        Self {
            segment_bytes,
            retained_bytes: 0,
            filler: Vec::new(),
            listener: Arc::new(()),
            tick: || 0,
            maps_segments: true,
        }
    }
}

/// A write-ahead log that any number of threads append to.
///
/// A shortage of space or descriptors refuses the frames that meet it, and the log goes on. Any
/// other failed write, and any failed sync, stops it until it is reopened. Dropping it without
/// [`close`](Self::close) does no I/O, and leaves what a killed process would.
pub struct Log {
    group: GroupCommit,
    segments: SegmentList,
    options: LogOptions,
}

/// What a leader does after writing its batch.
#[derive(Clone, Copy)]
enum AfterWrite {
    RotateIfFull,
    Rotate,
    Close,
}

/// How a leader's turn ended, if the log goes on.
enum LeadOutcome {
    Done,
    /// Its batch was refused.
    Refused(Error),
    /// Its batch was written, but the next segment could not be made.
    NotRotated(Error),
}

impl Log {
    /// Makes an empty, durable log in an existing directory, and sets the clock to the sequence
    /// before `start`. Record `start` before the first append.
    ///
    /// What an interrupted `create` left is replaced. Any other segment is `Corruption`, since it
    /// means that the record of some log's start was lost.
    pub fn create(
        dir: Arc<dyn Dir>,
        start: Start,
        options: LogOptions,
        clock: Arc<CommitClock>,
    ) -> Result<Self> {
        assert!(start.sequence > 0, "sequences begin at one");
        let directory = Directory(dir);
        let present = directory.list()?;
        for &number in &present {
            if number != start.segment || directory.size_of(number)? > FRAMES_OFFSET as u64 {
                let problem = "belongs to a database whose manifest is missing";
                return Err(Damage::new(&directory.path_of(number), problem).error);
            }
        }
        let current = directory.create(start).map_err(WriteError::into_error)?;
        current.sync()?;
        directory.sync()?;
        let extent = SegmentInfo::empty(current.header);
        let retained = Retained::adopt(&directory, &[], start.segment, options.retained_bytes)?;
        let segments = SegmentList::new(directory, retained, Vec::new(), current, extent);
        Ok(Self::new(segments, extent, options, clock))
    }

    /// A log whose current segment holds `extent`.
    pub(crate) fn new(
        segments: SegmentList,
        extent: SegmentInfo,
        options: LogOptions,
        clock: Arc<CommitClock>,
    ) -> Self {
        let mut writer =
            Writer::new(segments.current(), extent, options.segment_bytes, options.maps_segments);
        writer.filler.clone_from(&options.filler);
        Self { group: GroupCommit::new(writer, clock), segments, options }
    }

    /// Queues or stores a frame and returns its sequence, with no file call. It must be
    /// followed by one [`wait_published`](Self::wait_published), or a refusal would block the log.
    ///
    /// `assigned` runs under the log's lock, in sequence order, before the frame can be published.
    /// After an error (`Io` or `Closed`) it has not run, and nothing was queued.
    #[inline]
    pub fn append(
        &self,
        payload: &[u8],
        durability: Durability,
        mapped_write: MappedWrite,
        assigned: impl FnOnce(u64),
    ) -> Result<u64> {
        let may_store = durability == Durability::Buffered && mapped_write == MappedWrite::Allowed;
        let try_store = |writer: &mut Writer, header| {
            may_store && writer.try_store(header, payload, &self.segments, self.options.tick)
        };
        self.group.append(payload, durability, try_store, assigned)
    }

    /// As [`append`](Self::append), for a payload that is too large to be held twice.
    pub fn append_owned(
        &self,
        payload: Vec<u8>,
        durability: Durability,
        assigned: impl FnOnce(u64),
    ) -> Result<u64> {
        self.group.append_owned(payload, durability, assigned)
    }

    /// As [`append`](Self::append), for a payload that is too large to be put together at all. This
    /// waits for its turn and does the writing, so the caller must hold no mutex that other
    /// committers need.
    pub fn append_streamed(
        &self,
        payload: Streamed<'_>,
        durability: Durability,
        assigned: impl FnOnce(u64),
    ) -> Result<u64> {
        let (lead, sequence) = self.group.lead_with_frame(durability, assigned)?;
        // Whatever the outcome, `wait_published` tells this frame's fate.
        let _ = self.lead(lead, AfterWrite::RotateIfFull, Some(payload));
        Ok(sequence)
    }

    /// Returns once the clock covers an appended frame: it and all before it are as durable as they
    /// asked to be. Deferred frames are written by [`flush`](Self::flush) at the latest.
    ///
    /// The error is `OutcomeUnknown` if the frame may have reached the file, and otherwise `Io`. If
    /// the log has stopped, the frame is never published. If the frame was only refused, `withdraw`
    /// runs, and the clock passes its sequence afterwards.
    #[inline]
    pub fn wait_published(&self, sequence: u64, withdraw: impl FnOnce()) -> Result<()> {
        if self.group.is_published(sequence) {
            return Ok(());
        }
        let Some(refusal) = self.follow(sequence, Role::Committer)? else { return Ok(()) };
        withdraw();
        self.group.withdraw();
        Err(errors::commit_refused(&refusal))
    }

    /// For a committer that leaves [`wait_published`](Self::wait_published) to another thread, and
    /// so cannot lead if its frame is the last that a delayed sync was waiting for.
    pub fn end_commit_delay_if_complete(&self) {
        self.group.end_delay_if_complete();
    }

    /// Waits for a frame, leading whenever the writer is free. Returns the error if it was refused.
    fn follow(&self, sequence: u64, role: Role) -> Result<Option<Error>> {
        loop {
            match self.group.follow(sequence, role)? {
                WaitOutcome::Published => return Ok(None),
                WaitOutcome::Refused(refusal) => return Ok(Some(refusal)),
                WaitOutcome::Lead(lead) => {
                    // After any other outcome, the next `follow` tells this frame's fate.
                    if let Ok(LeadOutcome::Done) = self.lead(lead, AfterWrite::RotateIfFull, None) {
                        return Ok(None);
                    }
                }
            }
        }
    }

    /// Puts every frame appended so far on disk, unless refused. Buffered commits go on meanwhile.
    pub fn flush(&self) -> Result<()> {
        self.follow(self.group.last_appended()?, Role::Flush)?;
        self.flush_published().map(drop)
    }

    /// Puts the published frames on disk, and waits for no others. Returns whether that was all.
    pub fn flush_published(&self) -> Result<bool> {
        let (appended, deferred) = self.group.last_appended_and_deferred();
        let mut led = LeadOutcome::Done;
        if deferred > self.segments.written() {
            led = self.lead(self.group.lead_next()?, AfterWrite::RotateIfFull, None)?;
        }
        let written = self.segments.written();
        self.stop_if_fatal(self.segments.sync())?;
        match led {
            LeadOutcome::Refused(refusal) if deferred > written => Err(refusal),
            _ => Ok(written >= appended),
        }
    }

    /// Writes the empty frames that stand for refused ones. Fails while there is no room even for
    /// them. The caller should then append nothing, so that their number stays bounded.
    pub fn fill_refused(&self) -> Result<()> {
        self.group.last_appended()?;
        match self.lead(self.group.lead_next()?, AfterWrite::RotateIfFull, None)? {
            LeadOutcome::Refused(refusal) => Err(errors::commit_refused(&refusal)),
            LeadOutcome::Done | LeadOutcome::NotRotated(_) => Ok(()),
        }
    }

    /// Ends the current segment, unless it is empty. Every frame appended before the call, and not
    /// refused, is then in one of the [`sealed_segments`](Self::sealed_segments).
    pub fn rotate(&self) -> Result<()> {
        self.group.last_appended()?;
        self.lead_until_done(AfterWrite::Rotate)
    }

    /// The segments that have ended and were not removed, oldest first. Their frames are all
    /// published and on disk, and each one's [`next_start`](SegmentInfo::next_start) is safe to
    /// record. Those that recovery replayed may be empty.
    ///
    /// This does the syncs that ending a segment put off, so call it from a background thread.
    pub fn sealed_segments(&self) -> Result<Vec<SegmentInfo>> {
        self.stop_if_fatal(self.segments.seal())?;
        Ok(self.segments.sealed())
    }

    /// The size of the segments that have ended and were not removed. It costs one atomic load.
    pub fn sealed_bytes(&self) -> u64 {
        self.segments.finished_bytes()
    }

    /// The size of the largest of those segments.
    pub fn largest_sealed_bytes(&self) -> u64 {
        self.segments.largest_finished_bytes()
    }

    /// The size of all segments, without the zeros written ahead.
    pub fn bytes(&self) -> u64 {
        self.sealed_bytes() + self.segments.current_bytes()
    }

    /// What the retained segments take of the disk.
    pub fn retained_bytes(&self) -> u64 {
        self.segments.retained_bytes()
    }

    /// The first sequence of the oldest segment, retained or live.
    pub fn first_sequence(&self) -> u64 {
        self.segments.first_sequence()
    }

    /// The last frame that is published, and known to be on disk.
    pub fn durable(&self) -> u64 {
        self.segments.synced().min(self.group.published())
    }

    /// The last frame that was queued. Fails if the log has stopped or is closing.
    pub fn last_appended(&self) -> Result<u64> {
        self.group.last_appended()
    }

    /// Why the log has stopped, if a write or a sync has failed.
    pub fn failure(&self) -> Option<Error> {
        self.group.failure()
    }

    /// Reads a sealed or replayed segment into memory. Any damaged frame is `Corruption`.
    pub fn read_segment(&self, info: &SegmentInfo) -> Result<Segment> {
        self.read_segment_into(info, Vec::new())
    }

    /// As [`read_segment`](Self::read_segment), in the memory of an earlier one.
    pub fn read_segment_into(&self, info: &SegmentInfo, buffer: Vec<u8>) -> Result<Segment> {
        self.segments.directory.read_again(info, buffer)
    }

    /// Flushes, and reads the current segment into memory if it can. Also gives the last sequence
    /// that is on disk: any later frame may yet be lost.
    pub fn read_current(&self) -> Result<(Option<Segment>, u64)> {
        const MAX_READS: usize = 8;
        self.flush()?;
        let (synced, number) = (self.segments.synced(), self.segments.current().header.number);
        // A leader may cut the file between the look at its size and the read.
        let was_cut =
            |error: &Error| errors::cause(error).is_some_and(|it| it.kind() == UnexpectedEof);
        let mut reads = (0..MAX_READS).map(|_| self.segments.directory.read(number, OnFault::Fail));
        let read = reads.find(|read| !read.as_ref().is_err_and(was_cut));
        Ok((read.transpose()?.flatten(), synced))
    }

    /// Removes the sealed segments before `start`, which must be durably recorded, except for the
    /// newest that are to be retained. A failure does not stop the log, and the call can be repeated.
    pub fn remove_before(&self, start: Start) -> Result<()> {
        self.segments.remove_before(start.segment)
    }

    /// Refuses new frames, publishes and syncs those appended, and records where the log ends, so
    /// that any later damage is noticed. Idempotent. A failed log writes nothing, and returns `Io`.
    pub fn close(&self) -> Result<()> {
        let message = format!("the log in {:?} is closed", self.segments.directory.path());
        self.group.end(error::new(ErrorKind::Closed, message));
        self.lead_until_done(AfterWrite::Close).inspect_err(|_| {
            // If deferred frames found no room, those before them can still be made safe.
            let _ = self.failure().is_none().then(|| self.segments.sync());
        })
    }

    /// Leads until `then` is done. A turn whose batch is refused does nothing else, so it is
    /// repeated. This thread has priority over all but streamed commits, so
    /// a third turn is rare.
    fn lead_until_done(&self, then: AfterWrite) -> Result<()> {
        const MAX_TURNS: usize = 64;
        let mut turns = 1..;
        loop {
            match self.lead(self.group.lead_next()?, then, None)? {
                LeadOutcome::Done => return Ok(()),
                LeadOutcome::Refused(_) if turns.next() < Some(MAX_TURNS) => {}
                LeadOutcome::Refused(refusal) | LeadOutcome::NotRotated(refusal) => {
                    return Err(refusal);
                }
            }
        }
    }

    /// Takes one turn as the leader: writes the batch, does `then`, and gives the writer back.
    fn lead(
        &self,
        mut lead: Leader,
        then: AfterWrite,
        streamed: Option<Streamed<'_>>,
    ) -> Result<LeadOutcome> {
        let segment = lead.writer.extent.number;
        let led =
            self.write(&mut lead.writer, then, streamed).map_err(|failure| self.stop(&failure));
        let has_rotated = lead.writer.extent.number != segment;
        let has_grown = lead.writer.take_growth();
        match &led {
            Ok(LeadOutcome::Refused(refusal)) => {
                self.options.listener.on_refusal();
                self.group.refuse(lead, refusal.clone());
            }
            _ => self.group.finish(lead),
        }
        if has_grown {
            self.options.listener.on_growth(self.bytes());
        }
        if has_rotated {
            self.options.listener.on_segment_end();
        }
        led
    }

    fn write(
        &self,
        writer: &mut Writer,
        then: AfterWrite,
        streamed: Option<Streamed<'_>>,
    ) -> Result<LeadOutcome> {
        // Rotating and closing do not write the empty frames of refused commits on their own, so
        // that a lack of room for those cannot block them.
        let has_frames = !writer.batch.frames.is_empty() || writer.holds_frames();
        if has_frames || matches!(then, AfterWrite::RotateIfFull) {
            let listener = &*self.options.listener;
            match writer.write_batch(&self.segments, streamed, listener, (self.options.tick)()) {
                Ok(()) => self.group.publish(writer.last_sequence()),
                Err(WriteError::Refused(refusal)) => return Ok(LeadOutcome::Refused(refusal)),
                Err(WriteError::Fatal(failure)) => return Err(failure),
            }
        }
        match then {
            AfterWrite::RotateIfFull if !writer.is_full() => Ok(LeadOutcome::Done),
            AfterWrite::RotateIfFull | AfterWrite::Rotate => match writer.rotate(&self.segments) {
                Ok(()) => Ok(LeadOutcome::Done),
                Err(WriteError::Refused(refusal)) => Ok(LeadOutcome::NotRotated(refusal)),
                Err(WriteError::Fatal(failure)) => Err(failure),
            },
            AfterWrite::Close => writer.close(&self.segments).map(|()| LeadOutcome::Done),
        }
    }

    fn stop_if_fatal(&self, outcome: Result<(), WriteError>) -> Result<()> {
        outcome.map_err(|error| match error {
            WriteError::Refused(refusal) => refusal,
            WriteError::Fatal(failure) => self.stop(&failure),
        })
    }

    #[cold]
    fn stop(&self, failure: &Error) -> Error {
        self.group.fail(failure);
        errors::writes_stopped(failure)
    }
}
