//! Writes frames that were read from a log into a segment of their own, for a backup.

use std::sync::Arc;

use pentimento_base::Result;

use crate::directory::{Directory, SegmentFile};
use crate::errors::WriteError;
use crate::format::{FRAMES_OFFSET, FrameHeader, Mark};
use crate::fs::Dir;
use crate::segment::{Frames, Start};

/// A segment that is being filled with copies. A [`LogReader`](crate::LogReader) reads it back.
#[derive(Debug)]
pub struct SegmentCopy {
    file: SegmentFile,
    bytes: u64,
    last_sequence: u64,
}

impl SegmentCopy {
    /// Creates the segment that `start` names, in place of any that is there.
    pub fn create(dir: Arc<dyn Dir>, start: Start) -> Result<Self> {
        let file = Directory(dir).create(start).map_err(WriteError::into_error)?;
        Ok(Self { file, bytes: FRAMES_OFFSET as u64, last_sequence: start.sequence - 1 })
    }

    /// Appends the frames that come next.
    pub fn append(&mut self, frames: Frames<'_>) -> Result<()> {
        let (mut copy, mut at, salt) = (frames.0.to_vec(), 0, self.file.header.salt);
        while at < copy.len() {
            self.last_sequence += 1;
            let offset = self.bytes + at as u64;
            at += FrameHeader::finish(&mut copy[at..], self.last_sequence, 0, salt, offset);
        }
        self.file.write_at(&copy, self.bytes).map_err(WriteError::into_error)?;
        self.bytes += copy.len() as u64;
        Ok(())
    }

    /// Syncs the file, and records where it ends. Its name is left for the caller to sync.
    pub fn finish(self) -> Result<()> {
        self.file.sync()?;
        let mark = Mark { last_sequence: self.last_sequence, sealed: false };
        self.file.mark(mark).map_err(WriteError::into_error)
    }
}
