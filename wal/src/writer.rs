//! Writes batches of frames to the current segment. Only the group commit's leader has the writer,
//! or whoever holds the queue's lock while there is no leader.
//!
//! A batch that the system has no room for is refused: whatever reached the file is cut off again,
//! durably. Its sequences have been given out, so they are filled with *empty* frames, which go in
//! front of the next batch. Those have no payload but the owner's filler.
//!
//! Frames that were published before they were written cannot be refused, so they go only where
//! zeros have taken the space already. A copy-on-write file system may still have no room for them.
//! They are then held, and every later frame is refused until they have been written.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pentimento_base::Result;

use crate::directory::SegmentFile;
use crate::errors::WriteError;
use crate::format::{CONTINUED, FRAME_HEADER_BYTES, FrameHeader};
use crate::listener::LogListener;
use crate::segment::{Frames, SegmentInfo};
use crate::segment_list::SegmentList;
use crate::streamed::Streamed;
use crate::zeroed_room::ZeroedRoom;

/// The committer that would leave more than this unwritten writes it all.
const MAX_DEFERRED_BYTES: u64 = 128 << 10;
/// A buffer that grew past this is freed after use.
const KEPT_BUFFER_BYTES: usize = 1 << 20;
/// Growth is first reported when a segment has reached this size.
const FIRST_REPORTED_BYTES: u64 = 128 << 10;
/// How often a batch is tried again after its owner has made room for it.
const MAX_RETRIES: usize = 8;

/// Frames with unfinished headers, in sequence order.
#[derive(Debug, Default)]
pub struct Batch {
    pub frames: Vec<u8>,
    /// Whether any of them asked for a sync.
    pub sync: bool,
    /// Whether any of them is not deferred, and so must be written before it is published.
    pub must_write: bool,
    /// Whether any of them is deferred.
    pub has_deferred: bool,
    /// How much of `frames`, from the start, has been published already.
    pub published_bytes: usize,
}

#[derive(Debug)]
pub struct Writer {
    /// The frames to write next. The queue swaps buffers with this, so that neither allocates.
    pub batch: Batch,
    /// The last frame that may have reached the file.
    pub last_attempted: u64,
    /// How long the last sync took.
    pub sync_time: Duration,
    file: Arc<SegmentFile>,
    /// What has been written to the current segment.
    pub extent: SegmentInfo,
    /// Whether the current segment is one that recovery replayed, which takes no more frames.
    is_replayed: bool,
    /// The frames that were published unwritten, until they are written.
    held: Vec<u8>,
    /// How many of those have found no room.
    held_frames: u64,
    /// How many refused sequences still lack their empty frames.
    unfilled: u64,
    /// The payload of those frames.
    pub filler: Vec<u8>,
    segment_bytes: u64,
    next_reported_bytes: u64,
    room: ZeroedRoom,
    /// The tick at which the segment was last found not to have been deleted.
    present_at: Option<u64>,
    closed: bool,
}

impl Writer {
    /// A writer for a segment that holds `extent`. It stores frames only if it `maps` its files.
    pub fn new(
        file: Arc<SegmentFile>,
        extent: SegmentInfo,
        segment_bytes: u64,
        maps: bool,
    ) -> Self {
        Self {
            batch: Batch::default(),
            last_attempted: extent.last_sequence,
            sync_time: Duration::ZERO,
            file,
            extent,
            is_replayed: !extent.is_empty(),
            held: Vec::new(),
            held_frames: 0,
            unfilled: 0,
            filler: Vec::new(),
            segment_bytes,
            next_reported_bytes: FIRST_REPORTED_BYTES,
            room: ZeroedRoom::new(segment_bytes, maps),
            present_at: None,
            closed: false,
        }
    }

    /// Whether the segment is an eighth larger than any was when this last returned true.
    pub fn take_growth(&mut self) -> bool {
        let has_grown = self.extent.bytes >= self.next_reported_bytes;
        if has_grown {
            self.next_reported_bytes = self.extent.bytes + self.extent.bytes / 8;
        }
        has_grown
    }

    pub fn is_full(&self) -> bool {
        self.extent.bytes >= self.segment_bytes
    }

    /// Whether there are published frames that found no room.
    pub fn holds_frames(&self) -> bool {
        self.held_frames > 0
    }

    /// The last sequence that was written, held or refused.
    pub fn last_sequence(&self) -> u64 {
        self.extent.last_sequence + self.held_frames + self.unfilled
    }

    /// How many bytes of frames may be published now, and written later.
    #[inline]
    pub fn room_for_deferred(&self) -> usize {
        if self.unfilled + self.held_frames == 0 {
            self.room.bytes_after(self.extent.bytes).min(MAX_DEFERRED_BYTES) as usize
        } else {
            0
        }
    }

    /// Stores the next frame through the mapping, and returns true, unless it needs a leader: to
    /// make room, to look for the file, to report growth, to end the segment, or to find out what
    /// is wrong.
    #[inline]
    pub fn try_store(
        &mut self,
        mut header: [u8; FRAME_HEADER_BYTES],
        payload: &[u8],
        segments: &SegmentList,
        tick: fn() -> u64,
    ) -> bool {
        let (offset, sequence) = (self.extent.bytes, self.extent.last_sequence + 1);
        let frame_bytes = (header.len() + payload.len()) as u64;
        let needs_leader = offset + frame_bytes >= self.room.mapped_end()
            || self.present_at != Some(tick())
            || offset + frame_bytes >= self.next_reported_bytes
            || self.unfilled + self.held_frames > 0;
        if needs_leader {
            return false;
        }
        let (synced, salt) = (segments.synced(), self.file.header.salt);
        FrameHeader::finish(&mut header, sequence, synced, salt, offset);
        let is_stored = self.room.store([&header, payload], offset);
        if is_stored {
            self.last_attempted = sequence;
            self.note_written(offset + frame_bytes, segments);
        }
        is_stored
    }

    /// Writes the frames that have been published, and takes them out of the batch.
    fn write_published(
        &mut self,
        segments: &SegmentList,
        listener: &dyn LogListener,
    ) -> Result<(), WriteError> {
        let bytes = std::mem::take(&mut self.batch.published_bytes);
        self.held.extend_from_slice(self.batch.frames.drain(..bytes).as_slice());
        let last = finish_headers(&mut self.held, self.extent, &self.file, segments, 0);
        self.held_frames = last - self.extent.last_sequence;
        let write = || self.file.write_at(&self.held, self.extent.bytes);
        write().or_else(|error| {
            let bytes = self.held.len() as u64;
            let has_room = error.is_out_of_space() && listener.make_room_for_published(bytes);
            if has_room { write() } else { Err(error) }
        })?;
        (self.last_attempted, self.held_frames) = (last, 0);
        self.note_written(self.extent.bytes + self.held.len() as u64, segments);
        self.held.clear();
        Ok(())
    }

    /// Writes the batch and then the `streamed` frame, and syncs them if any asks for that. On a full
    /// disk it asks for room, and tries again if it gets any.
    pub fn write_batch(
        &mut self,
        segments: &SegmentList,
        streamed: Option<Streamed<'_>>,
        listener: &dyn LogListener,
        tick: u64,
    ) -> Result<(), WriteError> {
        if (self.batch.published_bytes > 0 || self.holds_frames())
            && let Err(error) = self.write_published(segments, listener)
        {
            let frames = Frames(&std::mem::take(&mut self.batch).frames).count();
            self.unfilled += frames as u64 + u64::from(streamed.is_some());
            return Err(error);
        }
        if self.unfilled > 0 && !self.closed {
            let filler = [&FrameHeader::begin(&self.filler)[..], &self.filler].concat();
            let filler = filler.repeat(std::mem::take(&mut self.unfilled) as usize);
            self.batch.frames.splice(..0, filler);
        }
        if self.batch.frames.is_empty() && streamed.is_none() {
            self.batch.has_deferred = false;
            return Ok(());
        }
        // The check for a deleted file costs half a buffered commit, so it runs once a tick.
        if self.present_at.replace(tick) != Some(tick) {
            self.file.check_present()?;
        }
        let mut retries = 0..MAX_RETRIES;
        let outcome = loop {
            let outcome = self.try_write(segments, streamed);
            let is_out_of_space = outcome.as_ref().is_err_and(WriteError::is_out_of_space);
            let may_retry = is_out_of_space && retries.next().is_some();
            let make_room = || {
                streamed.is_some_and(Streamed::free_room)
                    || listener.make_room(Frames(&self.batch.frames))
            };
            if !(may_retry && make_room()) {
                break outcome;
            }
        };
        let sync = std::mem::take(&mut self.batch.sync);
        (self.batch.must_write, self.batch.has_deferred) = (false, false);
        match outcome {
            Err(WriteError::Fatal(_)) => return outcome,
            Err(WriteError::Refused(_)) => {
                self.unfilled =
                    Frames(&self.batch.frames).count() as u64 + u64::from(streamed.is_some())
            }
            Ok(()) if sync => {
                let began = Instant::now();
                // The frames are in the file by now, so it is too late to refuse them.
                segments.sync().map_err(WriteError::into_error)?;
                self.sync_time = began.elapsed();
            }
            Ok(()) => {}
        }
        self.batch.frames.clear();
        if self.batch.frames.capacity() > KEPT_BUFFER_BYTES {
            self.batch.frames = Vec::new();
        }
        outcome
    }

    #[inline(always)]
    fn try_write(
        &mut self,
        segments: &SegmentList,
        streamed: Option<Streamed<'_>>,
    ) -> Result<(), WriteError> {
        // A full segment goes on while its successor cannot be made, but only to twice its size,
        // because a checkpoint must fit it in memory.
        if self.is_replayed || self.extent.bytes / 2 >= self.segment_bytes {
            self.rotate(segments)?;
        }
        // Sealing may need room too, and the batch can be refused only before it is written.
        if self.batch.sync {
            segments.seal()?;
        }
        let end = self.extent.bytes + self.batch.frames.len() as u64;
        let (place, is_buffered) =
            (self.extent.bytes..end, !self.batch.sync && !self.batch.has_deferred);
        if !is_buffered && streamed.is_none() {
            self.room.extend_after(&self.file, place.clone())?;
        }
        let batch_bytes = self.batch.frames.len() + usize::from(streamed.is_some());
        self.last_attempted =
            finish_headers(&mut self.batch.frames, self.extent, &self.file, segments, batch_bytes);
        let frames = &self.batch.frames[..];
        let is_written =
            frames.is_empty() || (is_buffered && self.room.store([frames, &[]], place.start));
        let written = if is_written { Ok(()) } else { self.file.write_at(frames, place.start) };
        match written.and_then(|()| streamed.map_or(Ok(end), |it| self.stream(it, end, segments))) {
            Ok(end) => {
                self.note_written(end, segments);
                if is_buffered && !is_written {
                    self.room.map_after(&self.file, place.start..end)?;
                }
                Ok(())
            }
            Err(refused @ WriteError::Refused(_)) => {
                self.room.forget_on_full_disk();
                segments.cut_back(self.extent.bytes)?;
                self.last_attempted = self.extent.last_sequence;
                Err(refused)
            }
            Err(fatal) => Err(fatal),
        }
    }

    /// Writes one more frame at `offset`, and returns where it ends.
    #[cold]
    fn stream(
        &mut self,
        payload: Streamed<'_>,
        offset: u64,
        segments: &SegmentList,
    ) -> Result<u64, WriteError> {
        self.last_attempted += 1;
        let (mut header, end) = payload.write_at(&self.file, offset, self.batch.sync)?;
        let (synced, salt) = (segments.synced(), self.file.header.salt);
        FrameHeader::finish(&mut header, self.last_attempted, synced, salt, offset);
        self.file.write_at(&header, offset).map(|()| end)
    }

    #[inline]
    fn note_written(&mut self, end: u64, segments: &SegmentList) {
        (self.extent.bytes, self.extent.last_sequence) = (end, self.last_attempted);
        segments.note_written(&self.extent);
    }

    /// Starts a new segment, unless this one is empty. After a refusal, this one goes on.
    pub fn rotate(&mut self, segments: &SegmentList) -> Result<(), WriteError> {
        if self.closed || self.extent.is_empty() {
            return Ok(());
        }
        let mut extended = segments.extend(self.extent);
        if extended.as_ref().is_err_and(WriteError::is_out_of_space)
            && self.room.give_back(&self.file, self.extent.bytes)?
        {
            extended = segments.extend(self.extent);
        }
        self.file = extended?;
        self.extent = SegmentInfo::empty(self.file.header);
        segments.note_written(&self.extent);
        self.is_replayed = false;
        self.room.forget();
        Ok(())
    }

    pub fn close(&mut self, segments: &SegmentList) -> Result<()> {
        self.room.forget();
        if std::mem::replace(&mut self.closed, true) { Ok(()) } else { segments.close(self.extent) }
    }
}

/// Completes the headers of frames that are to follow `extent`, and returns the last sequence. Those
/// that end short of `batch_bytes` are marked as continued.
#[inline]
fn finish_headers(
    frames: &mut [u8],
    extent: SegmentInfo,
    file: &SegmentFile,
    segments: &SegmentList,
    batch_bytes: usize,
) -> u64 {
    let (mut at, mut sequence, synced) = (0, extent.last_sequence, segments.synced());
    while at < frames.len() {
        sequence += 1;
        let offset = extent.bytes + at as u64;
        let is_continued = at + FrameHeader::trusted(&frames[at..]).frame_bytes < batch_bytes;
        let synced = if is_continued { synced | CONTINUED } else { synced };
        at += FrameHeader::finish(&mut frames[at..], sequence, synced, file.header.salt, offset);
    }
    sequence
}
