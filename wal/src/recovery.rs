//! Reopens a log: first reads it and changes nothing, then makes it ready for writing.
//!
//! No step of the repair changes what a scan would find, so it may be interrupted anywhere. None
//! needs more room on the disk.

use std::sync::Arc;

use pentimento_base::{CommitClock, Result};

use crate::contents::{LogContents, TornTail};
use crate::directory::{Directory, OnFault, SegmentFile};
use crate::errors::WriteError;
use crate::format::Mark;
use crate::fs::Dir;
use crate::log::{Log, LogOptions};
use crate::retained::Retained;
use crate::segment::{Segment, SegmentInfo, Start};
use crate::segment_list::SegmentList;

/// A log that has been read and found undamaged. Nothing has been written yet, so a
/// read-only opener just drops it.
#[derive(Debug)]
pub struct Recovery {
    contents: LogContents,
}

impl Recovery {
    /// Reads the log from `start`, leaving out a torn tail.
    ///
    /// Fails with `Corruption` if anything known to have been synced is damaged or missing, the
    /// newest segment included.
    pub fn scan(dir: Arc<dyn Dir>, start: Start) -> Result<Self> {
        let contents = LogContents::read_with(Directory(dir), Some(start), OnFault::Fail)?;
        match contents.damage().first() {
            Some(damage) => Err(damage.error.clone()),
            None => Ok(Self { contents }),
        }
    }

    /// The extents of the segments to replay, oldest first. There is at least one.
    pub fn extents(&self) -> impl DoubleEndedIterator<Item = SegmentInfo> {
        self.contents.segments[..self.contents.unbroken].iter().map(Segment::info)
    }

    /// Shows `replay` those segments, one at a time.
    pub fn for_each_segment(&self, mut replay: impl FnMut(&Segment) -> Result<()>) -> Result<()> {
        (0..self.contents.unbroken).try_for_each(|at| self.contents.with_frames(at, &mut replay))
    }

    /// The sequence of the last frame, or the one before the start if there is none.
    pub fn last_sequence(&self) -> u64 {
        self.contents.intact_through()
    }

    /// The torn tail that the scan left out, if any.
    pub fn torn_tail(&self) -> Option<TornTail> {
        self.contents.torn_tail()
    }

    /// Drops the torn tail, makes every replayed segment and the directory durable, and seals all
    /// segments but the last. Sets `clock` to [`last_sequence`](Self::last_sequence).
    ///
    /// If the last segment has frames it takes no more: it ends at [`Log::rotate`], or when the
    /// next frame comes.
    pub fn into_log(self, options: LogOptions, clock: Arc<CommitClock>) -> Result<Log> {
        // Torn segments go first, and the directory is synced before any new frame is written.
        // Otherwise a crash could bring one back, and it might seem to continue the log.
        for torn in &self.contents.segments[self.contents.unbroken..] {
            self.contents.dir.remove(torn.info().number)?;
        }
        let (last, earlier) = self.contents.segments[..self.contents.unbroken]
            .split_last()
            .expect("there is at least one");
        let mut unsealed = Vec::new();
        for (index, segment) in earlier.iter().enumerate() {
            if !segment.mark.is_some_and(|mark| mark.sealed) {
                unsealed.push((self.make_durable(index)?, segment.info().last_sequence));
            }
        }
        let current = self.make_durable(earlier.len())?;
        self.contents.dir.sync()?;
        for (file, last_sequence) in unsealed {
            file.mark(Mark { last_sequence, sealed: true }).map_err(WriteError::into_error)?;
        }
        // Stale segments go last, because only the directory's sync makes the owner's record of the
        // start sure to be durable.
        let LogContents { dir, stale, segments, .. } = &self.contents;
        let retained =
            Retained::adopt(dir, stale, segments[0].info().number, options.retained_bytes)?;
        let (sealed, extent) = (earlier.iter().map(Segment::info).collect(), last.info());
        let segments = SegmentList::new(self.contents.dir, retained, sealed, current, extent);
        Ok(Log::new(segments, extent, options, clock))
    }

    fn make_durable(&self, index: usize) -> Result<SegmentFile> {
        let segment = &self.contents.segments[index];
        let header = segment.header.expect("a replayed segment has a header");
        let file = self.contents.dir.open_for_writing(header)?;
        let bytes = segment.info().bytes;
        if !segment.is_marked_whole() {
            // After a failed sync the cache can hold pages that the disk lacks, and that no later
            // sync writes unless they are dirtied again.
            self.contents.with_frames(index, |segment| {
                file.write_at(&segment.bytes[..bytes as usize], 0).map_err(WriteError::into_error)
            })?;
        }
        // Trimming costs a journal commit even if the size stays the same, as after a clean close.
        if !segment.is_marked_whole() || file.size()? != bytes {
            file.trim(bytes)?;
        }
        file.sync()?;
        Ok(file)
    }
}
