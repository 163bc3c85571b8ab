//! The log, open for writing.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use pentimento_sync::CachePadded;
use pentimento_sync::atomic::{AtomicU64, Ordering};

use crate::chain::Chain;
use crate::directory::{Directory, SegmentFile};
use crate::error::{Error, Result};
use crate::format::FRAMES_OFFSET;
use crate::fs::FileSystem;
use crate::group::{Group, Lead};
use crate::segment::{Segment, SegmentInfo, Start};
use crate::writer::Writer;

/// How a [`Log`] divides itself into segments.
pub struct LogOptions {
    /// A segment ends with the batch of frames that brings it to this size.
    pub segment_bytes: u64,
    /// Called after a segment has ended, on a committer's thread and with no lock held. It should
    /// only wake the thread that will call [`Log::sealed_segments`].
    pub on_sealed: Box<dyn Fn() + Send + Sync>,
}

impl LogOptions {
    /// Options with no callback.
    pub fn new(segment_bytes: u64) -> Self {
        Self { segment_bytes, on_sealed: Box::new(|| ()) }
    }
}

/// A write-ahead log that any number of threads append to.
///
/// A failed write or sync stops it until it is reopened. Dropping it without
/// [`close`](Self::close) does no I/O, and leaves what a killed process would.
pub struct Log {
    group: Group,
    chain: Chain,
    current_bytes: CachePadded<AtomicU64>,
    on_sealed: Box<dyn Fn() + Send + Sync>,
}

/// What a leader does after writing its batch.
#[derive(Clone, Copy)]
enum Then {
    RotateIfFull,
    Rotate,
    Close,
}

impl Log {
    /// Makes an empty, durable log in an existing directory, and sets `published` to the sequence
    /// before `start`. Record `start` before the first append.
    ///
    /// What an interrupted `create` left is replaced. Any other segment is `Corruption`, since it
    /// means that the record of some log's start was lost.
    pub fn create(
        fs: Arc<dyn FileSystem>,
        dir: &Path,
        start: Start,
        options: LogOptions,
        published: Arc<CachePadded<AtomicU64>>,
    ) -> Result<Self> {
        assert!(start.sequence > 0, "sequences begin at one");
        let directory = Directory::new(fs, dir);
        let present = directory.list()?;
        for &number in &present {
            if number != start.segment
                || directory.read(number)?.is_some_and(|file| file.len() > FRAMES_OFFSET)
            {
                let problem = "belongs to a database whose manifest is missing";
                return Err(Error::corruption(&directory.path_of(number), problem));
            }
        }
        if !present.is_empty() {
            directory.remove(start.segment)?;
        }
        let current = directory.create(start)?;
        current.sync()?;
        directory.sync()?;
        Ok(Self::new(directory, Vec::new(), current, options, published))
    }

    pub(crate) fn new(
        directory: Directory,
        sealed: Vec<SegmentInfo>,
        current: SegmentFile,
        options: LogOptions,
        published: Arc<CachePadded<AtomicU64>>,
    ) -> Self {
        let current = Arc::new(current);
        let writer = Writer::new(current.clone(), options.segment_bytes);
        Self {
            current_bytes: CachePadded::new(AtomicU64::new(writer.bytes())),
            group: Group::new(writer, published),
            chain: Chain::new(directory, sealed, current),
            on_sealed: options.on_sealed,
        }
    }

    /// Queues a frame and returns its sequence, with no I/O and no wait for any. Follow it with
    /// [`wait_published`](Self::wait_published).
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
    /// After an error the frame is never published. The kind is `OutcomeUnknown` if it may have
    /// reached the file, and otherwise `Io`.
    pub fn wait_published(&self, sequence: u64) -> Result<()> {
        while let Some(lead) = self.group.follow(sequence)? {
            // After a failure, following again tells what it means for this frame.
            if self.lead(lead, Then::RotateIfFull).is_ok() {
                break;
            }
        }
        Ok(())
    }

    /// Puts every frame appended so far on disk. Buffered commits go on meanwhile.
    pub fn flush(&self) -> Result<()> {
        let last = self.group.last_appended()?;
        self.wait_published(last)?;
        self.stop_on_failure(self.chain.sync(last))
    }

    /// Ends the current segment, unless it is empty. Every frame appended before the call is then
    /// in one of the [`sealed_segments`](Self::sealed_segments).
    pub fn rotate(&self) -> Result<()> {
        self.group.last_appended()?;
        self.lead(self.group.claim()?, Then::Rotate)
    }

    /// The segments that have ended and were not removed, oldest first. Their frames are all
    /// published and on disk, and each one's [`next_start`](SegmentInfo::next_start) is safe to
    /// record. Those that recovery replayed are among them, and may be empty.
    ///
    /// This does the syncs that ending a segment put off, so call it from a background thread.
    pub fn sealed_segments(&self) -> Result<Vec<SegmentInfo>> {
        self.stop_on_failure(self.chain.seal())?;
        Ok(self.chain.sealed())
    }

    /// The size of the segments that have ended and were not removed. One load.
    pub fn sealed_bytes(&self) -> u64 {
        self.chain.finished_bytes()
    }

    /// The size of all segments, without the zeros written ahead.
    pub fn bytes(&self) -> u64 {
        self.sealed_bytes() + self.current_bytes.load(Ordering::Relaxed)
    }

    /// Why the log has stopped, if a write or a sync has failed.
    pub fn failure(&self) -> Option<Error> {
        self.group.failure()
    }

    /// Reads a sealed segment into memory. Fails with `Corruption` unless every frame is intact.
    pub fn read_segment(&self, info: &SegmentInfo) -> Result<Segment> {
        let directory = &self.chain.directory;
        match Segment::read(directory, info.number)? {
            Some(segment) if segment.info() == *info => Ok(segment),
            Some(segment) => Err(segment.broken_off()),
            None => Err(Error::corruption(&directory.path_of(info.number), "is missing")),
        }
    }

    /// Removes the sealed segments before `start`, which must be durably recorded. A failure does
    /// not stop the log, and the call can be repeated.
    pub fn remove_before(&self, start: Start) -> Result<()> {
        self.chain.remove_before(start.segment)
    }

    /// Refuses new frames, publishes and syncs those appended, and records where the log ends, so
    /// that any later damage is noticed. Idempotent. A failed log writes nothing, and returns `Io`.
    pub fn close(&self) -> Result<()> {
        self.group.refuse(Error::closed(&self.chain.directory.path));
        self.lead(self.group.claim()?, Then::Close)
    }

    fn lead(&self, mut lead: Lead, then: Then) -> Result<()> {
        let rotated = self.stop_on_failure(self.write(&mut lead.writer, then));
        self.current_bytes.store(lead.writer.bytes(), Ordering::Relaxed);
        self.group.finish(lead);
        if rotated? {
            (self.on_sealed)();
        }
        Ok(())
    }

    /// Returns whether a segment ended.
    fn write(&self, writer: &mut Writer, then: Then) -> Result<bool> {
        self.group.publish(writer.write_batch(&self.chain)?);
        match then {
            Then::RotateIfFull if !writer.is_full() => Ok(false),
            Then::RotateIfFull | Then::Rotate => writer.rotate(&self.chain),
            Then::Close => writer.close(&self.chain).map(|()| false),
        }
    }

    fn stop_on_failure<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.map_err(|failure| {
            self.group.fail(&failure);
            failure.stopping_writes()
        })
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Log").field("dir", &self.chain.directory.path).finish_non_exhaustive()
    }
}
