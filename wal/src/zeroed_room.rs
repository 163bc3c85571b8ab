//! Preallocation: the zeros that are written after the current segment's last frame.
//!
//! That *room* serves three kinds of frame. A synced one overwrites allocated blocks, so its sync
//! needs no journal commit for the file's size. A deferred one has its space already, unless the
//! file system copies on write. And a buffered one can be *stored* through a mapping of the room,
//! with no system call.
//!
//! # Invariants
//!
//! 1. The mapping covers only zeros that were written, and nothing is stored once they have been
//!    cut off. A store beyond the end of a file could be lost in silence.

use std::ops::Range;

use pentimento_base::Result;

use crate::directory::SegmentFile;
use crate::errors::WriteError;
use crate::fs::Mapping;

static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
/// The system may cache each write in one large page. That makes a mapping cheaper, but every later
/// sync has to go through all of the page.
const PIECE_BYTES_FOR_SYNCS: usize = 16 << 10;
const FIRST_STEP_BYTES: u64 = 16 << 10;
const MAX_STEP_BYTES: u64 = 1 << 20;
/// For a larger batch, writing its space twice costs more than syncing a new file size.
const MAX_ZEROED_BATCH_BYTES: u64 = 64 << 10;
/// For a larger batch, a system call costs little beside the copying.
const MAX_STORED_BATCH_BYTES: u64 = 16 << 10;

#[derive(Debug)]
pub struct ZeroedRoom {
    mapping: Option<Box<dyn Mapping>>,
    /// Where the mapping ends in the file, or 0 if there is none.
    mapped_end: u64,
    /// Where the zeros end in the file, or 0 if there are none.
    end: u64,
    /// No zeros are written beyond this.
    segment_bytes: u64,
    /// How many zeros are written next time.
    step_bytes: u64,
    /// The disk has been full during this segment, so no room is spent on zeros.
    is_short_of_space: bool,
    /// How many batches in a row were buffered and small enough to store. `None` if mapping is
    /// turned off, or the system has refused it.
    storable_batches: Option<u32>,
}

impl ZeroedRoom {
    pub fn new(segment_bytes: u64, maps: bool) -> Self {
        Self {
            mapping: None,
            mapped_end: 0,
            end: 0,
            segment_bytes,
            step_bytes: FIRST_STEP_BYTES,
            is_short_of_space: false,
            storable_batches: maps.then_some(0),
        }
    }

    /// How much of the room lies after `offset`.
    #[inline]
    pub fn bytes_after(&self, offset: u64) -> u64 {
        self.end.saturating_sub(offset)
    }

    #[inline]
    pub fn mapped_end(&self) -> u64 {
        self.mapped_end
    }

    /// Writes through the mapping, and returns whether that worked.
    #[inline]
    pub fn store(&mut self, parts: [&[u8]; 2], offset: u64) -> bool {
        self.mapping.as_mut().is_some_and(|mapping| mapping.store(parts, offset))
    }

    /// Called before a batch that is synced, or has deferred frames, is written at `batch`.
    pub fn extend_after(&mut self, file: &SegmentFile, batch: Range<u64>) -> Result<()> {
        self.count_batch(false);
        if batch.end - batch.start > MAX_ZEROED_BATCH_BYTES {
            return Ok(());
        }
        self.extend(file, batch, PIECE_BYTES_FOR_SYNCS)
    }

    /// Called after a batch of buffered frames was written at `batch` with a system call. Prepares
    /// for later ones to be stored, if that is likely to pay.
    pub fn map_after(&mut self, file: &SegmentFile, batch: Range<u64>) -> Result<()> {
        self.count_batch(batch.end - batch.start <= MAX_STORED_BATCH_BYTES);
        let is_due = self.storable_batches >= Some(file.writes_before_mapping());
        // If the mapping covers this batch, its store failed, and mapping it again would not help.
        if !is_due || batch.end <= self.mapped_end || self.is_short_of_space {
            return Ok(());
        }
        let mut is_refused = true;
        if let Some(mut mapping) = self.mapping.take().or_else(|| file.mapping()) {
            self.extend(file, batch.end..batch.end, ZEROS.len())?;
            if self.end <= batch.end {
                return Ok(());
            }
            is_refused = !mapping.cover(batch.end..self.end);
            (self.mapping, self.mapped_end) = (Some(mapping), self.end);
        }
        // What the system has refused once is not worth asking for at each commit.
        self.storable_batches.take_if(|_| is_refused);
        Ok(())
    }

    fn count_batch(&mut self, is_storable: bool) {
        let next = |count: u32| if is_storable { count.saturating_add(1) } else { 0 };
        self.storable_batches = self.storable_batches.map(next);
    }

    /// Writes zeros after `batch`, if it uses up the room. The frames before it are in the file.
    fn extend(&mut self, file: &SegmentFile, batch: Range<u64>, piece_bytes: usize) -> Result<()> {
        if batch.end < self.end || self.is_short_of_space {
            return Ok(());
        }
        // Pieces that start at a multiple of their size can be cached in fewer pages.
        let piece_bytes = piece_bytes as u64;
        let end = (batch.end + self.step_bytes).min(self.segment_bytes);
        self.end = end;
        self.step_bytes = (self.step_bytes * 2).min(MAX_STEP_BYTES);
        let mut offset = batch.end;
        while offset < end {
            let bytes = (piece_bytes - offset % piece_bytes).min(end - offset);
            match file.write_at(&ZEROS[..bytes as usize], offset) {
                Err(WriteError::Refused(_)) => return self.give_back(file, batch.start).map(drop),
                written => written.map_err(WriteError::into_error)?,
            }
            offset += bytes;
        }
        Ok(())
    }

    /// Frees the room after `frames_end`, because the disk is full. Says whether there was any.
    pub fn give_back(&mut self, file: &SegmentFile, frames_end: u64) -> Result<bool> {
        let had_zeros = self.end > frames_end;
        self.forget_on_full_disk();
        if had_zeros {
            file.trim(frames_end)?;
        }
        Ok(had_zeros)
    }

    /// Called before the file is cut short for lack of space. No more zeros go to this segment.
    pub fn forget_on_full_disk(&mut self) {
        self.forget();
        self.is_short_of_space = true;
    }

    /// Called when the writer is done with the segment.
    pub fn forget(&mut self) {
        (self.mapping, self.mapped_end, self.end, self.is_short_of_space) = (None, 0, 0, false);
    }
}
