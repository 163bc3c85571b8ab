//! Writes batches of frames to the current segment. Only the group commit's leader has the writer.
//!
//! A batch that the system has no room for is refused: whatever reached the file is cut off again,
//! durably. Its sequences have been given out, so they are filled with empty frames, which go in
//! front of the next batch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pentimento_base::Result;

use crate::directory::SegmentFile;
use crate::errors::WriteError;
use crate::format::FrameHeader;
use crate::segment::{Frames, SegmentInfo};
use crate::segment_list::SegmentList;

/// Zeros are written in pieces, because one large write can make the system cache them in one
/// large page, which every later sync would then have to go through.
static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
const MAX_ZERO_AHEAD_BYTES: u64 = 1 << 20;
/// For a larger batch, writing its space twice costs more than syncing a new file size.
const MAX_ZEROED_BATCH_BYTES: usize = 64 << 10;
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
    /// How many refused sequences still lack their empty frames.
    unfilled: u64,
    segment_bytes: u64,
    next_reported_bytes: u64,
    zeroed_to: u64,
    zero_ahead_bytes: u64,
    /// The disk has been full during this segment, so no room is spent on zeros.
    is_short_of_space: bool,
    /// The tick at which the segment was last found not to have been deleted.
    present_at: Option<u64>,
    closed: bool,
}

impl Writer {
    /// A writer for a segment that holds `extent`.
    pub fn new(file: Arc<SegmentFile>, extent: SegmentInfo, segment_bytes: u64) -> Self {
        Self {
            batch: Batch::default(),
            last_attempted: extent.last_sequence,
            sync_time: Duration::ZERO,
            file,
            extent,
            is_replayed: !extent.is_empty(),
            unfilled: 0,
            segment_bytes,
            next_reported_bytes: FIRST_REPORTED_BYTES,
            zeroed_to: 0,
            zero_ahead_bytes: ZEROS.len() as u64,
            is_short_of_space: false,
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

    /// The last sequence that was written or refused.
    pub fn last_sequence(&self) -> u64 {
        self.extent.last_sequence + self.unfilled
    }

    /// Writes the batch, and syncs it if it asks for that. On a full disk it calls `make_room`, and
    /// tries again if that returns true.
    pub fn write_batch(
        &mut self,
        segments: &SegmentList,
        make_room: impl Fn(Frames<'_>) -> bool,
        tick: u64,
    ) -> Result<(), WriteError> {
        if self.unfilled > 0 && !self.closed {
            let filler =
                FrameHeader::begin(&[]).repeat(std::mem::take(&mut self.unfilled) as usize);
            self.batch.frames.splice(..0, filler);
        }
        if self.batch.frames.is_empty() {
            return Ok(());
        }
        // The check for a deleted file costs half a buffered commit, so it runs once a tick.
        if self.present_at.replace(tick) != Some(tick) {
            self.file.check_present()?;
        }
        let mut retries = 0..MAX_RETRIES;
        let outcome = loop {
            let outcome = self.try_write(segments);
            let is_out_of_space = outcome.as_ref().is_err_and(WriteError::is_out_of_space);
            let may_retry = is_out_of_space && retries.next().is_some();
            if !(may_retry && make_room(Frames(&self.batch.frames))) {
                break outcome;
            }
        };
        let sync = std::mem::take(&mut self.batch.sync);
        match outcome {
            Err(WriteError::Fatal(_)) => return outcome,
            Err(WriteError::Refused(_)) => {
                self.unfilled = Frames(&self.batch.frames).count() as u64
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
    fn try_write(&mut self, segments: &SegmentList) -> Result<(), WriteError> {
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
        if self.batch.sync
            && end > self.zeroed_to
            && self.batch.frames.len() <= MAX_ZEROED_BATCH_BYTES
            && !self.is_short_of_space
        {
            self.zero_ahead(end)?;
        }
        self.last_attempted = self.finish_headers(segments.synced());
        match self.file.write_at(&self.batch.frames, self.extent.bytes) {
            Ok(()) => {
                (self.extent.bytes, self.extent.last_sequence) = (end, self.last_attempted);
                segments.note_written(self.last_attempted);
                Ok(())
            }
            refused @ Err(WriteError::Refused(_)) => {
                (self.is_short_of_space, self.zeroed_to) = (true, 0);
                segments.cut_back(self.extent.bytes)?;
                self.last_attempted = self.extent.last_sequence;
                refused
            }
            fatal => fatal,
        }
    }

    /// Starts a new segment, unless this one is empty. After a refusal, this one goes on.
    pub fn rotate(&mut self, segments: &SegmentList) -> Result<(), WriteError> {
        if self.closed || self.extent.is_empty() {
            return Ok(());
        }
        let mut extended = segments.extend(self.extent);
        if extended.as_ref().is_err_and(WriteError::is_out_of_space) && self.give_back_zeros()? {
            extended = segments.extend(self.extent);
        }
        self.file = extended?;
        self.extent = SegmentInfo::empty(self.file.header);
        (self.is_replayed, self.is_short_of_space, self.zeroed_to) = (false, false, 0);
        Ok(())
    }

    pub fn close(&mut self, segments: &SegmentList) -> Result<()> {
        if std::mem::replace(&mut self.closed, true) { Ok(()) } else { segments.close(self.extent) }
    }

    /// Completes the frames' headers for their place in the file, and returns the last sequence.
    fn finish_headers(&mut self, synced: u64) -> u64 {
        let (mut at, mut sequence) = (0, self.extent.last_sequence);
        while at < self.batch.frames.len() {
            sequence += 1;
            let (frames, offset) = (&mut self.batch.frames[at..], self.extent.bytes + at as u64);
            at += FrameHeader::finish(frames, sequence, synced, self.file.header.salt, offset);
        }
        sequence
    }

    /// Writes zeros beyond `from`, so that later syncs overwrite allocated blocks and need no
    /// journal commit for the file's size.
    fn zero_ahead(&mut self, from: u64) -> Result<()> {
        self.zeroed_to = (from + self.zero_ahead_bytes).min(self.segment_bytes);
        self.zero_ahead_bytes = (self.zero_ahead_bytes * 2).min(MAX_ZERO_AHEAD_BYTES);
        let zeroed = (from..self.zeroed_to).step_by(ZEROS.len()).try_for_each(|offset| {
            let bytes = ZEROS.len().min((self.zeroed_to - offset) as usize);
            self.file.write_at(&ZEROS[..bytes], offset)
        });
        match zeroed {
            Err(WriteError::Refused(_)) => self.give_back_zeros().map(drop),
            zeroed => zeroed.map_err(WriteError::into_error),
        }
    }

    /// Frees the room that zeros took. Says whether there were any.
    fn give_back_zeros(&mut self) -> Result<bool> {
        self.is_short_of_space = true;
        let had_zeros = std::mem::take(&mut self.zeroed_to) > self.extent.bytes;
        if had_zeros {
            self.file.trim(self.extent.bytes)?;
        }
        Ok(had_zeros)
    }
}
