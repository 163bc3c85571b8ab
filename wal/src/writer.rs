//! Puts batches of frames at the end of the current segment. One thread has the writer at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::chain::Chain;
use crate::directory::SegmentFile;
use crate::error::Result;
use crate::format::{FRAMES_OFFSET, FrameHeader};
use crate::segment::SegmentInfo;

/// Zeros are written in pieces, because one large write can make the system cache them in one
/// large page, which every later sync would then have to go through.
static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
const MAX_ZERO_AHEAD_BYTES: u64 = 1 << 20;
/// For a larger batch, writing its space twice costs more than syncing a new file size.
const MAX_ZEROED_BATCH_BYTES: usize = 64 << 10;
/// A buffer that grew past this is freed after use.
const KEPT_BUFFER_BYTES: usize = 1 << 20;

/// Frames with unfinished headers, in sequence order.
#[derive(Debug, Default)]
pub struct Batch {
    pub frames: Vec<u8>,
    /// Whether any of them asked for a sync.
    pub sync: bool,
}

#[derive(Debug)]
pub struct Writer {
    /// What to write next. It trades places with the queue's, so that neither allocates.
    pub batch: Batch,
    /// The last frame that may have reached the file.
    pub attempted: u64,
    /// How long the last sync took.
    pub sync_time: Duration,
    file: Arc<SegmentFile>,
    /// What has been written to the current segment.
    extent: SegmentInfo,
    segment_bytes: u64,
    zeroed_to: u64,
    zero_ahead_bytes: u64,
    closed: bool,
}

impl Writer {
    /// A writer for an empty segment.
    pub fn new(file: Arc<SegmentFile>, segment_bytes: u64) -> Self {
        let extent = empty_extent(&file);
        Self {
            batch: Batch::default(),
            attempted: extent.last_sequence,
            sync_time: Duration::ZERO,
            file,
            extent,
            segment_bytes,
            zeroed_to: 0,
            zero_ahead_bytes: ZEROS.len() as u64,
            closed: false,
        }
    }

    /// The size of the current segment.
    pub fn bytes(&self) -> u64 {
        self.extent.bytes
    }

    pub fn is_full(&self) -> bool {
        self.extent.bytes >= self.segment_bytes
    }

    /// Writes the batch, and syncs it if it asks for that. Returns the last sequence written.
    pub fn write_batch(&mut self, chain: &Chain) -> Result<u64> {
        if self.batch.frames.is_empty() {
            return Ok(self.extent.last_sequence);
        }
        let end = self.extent.bytes + self.batch.frames.len() as u64;
        let sync = std::mem::take(&mut self.batch.sync);
        if sync && end > self.zeroed_to && self.batch.frames.len() <= MAX_ZEROED_BATCH_BYTES {
            self.zero_ahead(end)?;
        }
        self.attempted = self.finish_headers(chain.synced());
        self.file.write_at(&self.batch.frames, self.extent.bytes)?;
        self.extent.bytes = end;
        self.extent.last_sequence = self.attempted;
        self.batch.frames.clear();
        if self.batch.frames.capacity() > KEPT_BUFFER_BYTES {
            self.batch.frames = Vec::new();
        }
        if sync {
            let began = Instant::now();
            chain.sync(self.attempted)?;
            self.sync_time = began.elapsed();
        }
        Ok(self.attempted)
    }

    /// Starts a new segment, unless this one is empty. Returns whether it did.
    pub fn rotate(&mut self, chain: &Chain) -> Result<bool> {
        if self.closed || self.extent.last_sequence < self.extent.first_sequence {
            return Ok(false);
        }
        self.file = chain.extend(self.extent)?;
        self.extent = empty_extent(&self.file);
        self.zeroed_to = 0;
        Ok(true)
    }

    pub fn close(&mut self, chain: &Chain) -> Result<()> {
        if std::mem::replace(&mut self.closed, true) { Ok(()) } else { chain.close(self.extent) }
    }

    /// Returns the last frame's sequence.
    fn finish_headers(&mut self, synced: u64) -> u64 {
        let (mut at, mut sequence) = (0, self.extent.last_sequence);
        while at < self.batch.frames.len() {
            sequence += 1;
            let (frames, offset) = (&mut self.batch.frames[at..], self.extent.bytes + at as u64);
            at += FrameHeader::finish(frames, sequence, synced, self.file.header.salt, offset);
        }
        sequence
    }

    /// Later syncs then overwrite allocated blocks, and need no journal commit for the file's size.
    fn zero_ahead(&mut self, from: u64) -> Result<()> {
        self.zeroed_to = (from + self.zero_ahead_bytes).min(self.segment_bytes);
        self.zero_ahead_bytes = (self.zero_ahead_bytes * 2).min(MAX_ZERO_AHEAD_BYTES);
        for offset in (from..self.zeroed_to).step_by(ZEROS.len()) {
            let bytes = ZEROS.len().min((self.zeroed_to - offset) as usize);
            self.file.write_at(&ZEROS[..bytes], offset)?;
        }
        Ok(())
    }
}

fn empty_extent(file: &SegmentFile) -> SegmentInfo {
    SegmentInfo {
        number: file.header.number,
        first_sequence: file.header.first_sequence,
        last_sequence: file.header.first_sequence - 1,
        bytes: FRAMES_OFFSET as u64,
    }
}
