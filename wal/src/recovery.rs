//! Reopens a log: first reads it and changes nothing, then makes it ready for writing.
//!
//! No step of the repair changes what a scan would find, so it may be interrupted anywhere. None
//! needs more room on the disk.

use std::sync::Arc;

use pentimento_base::CommitClock;

use crate::directory::{Directory, SegmentFile};
use crate::error::Result;
use crate::format::Mark;
use crate::fs::Dir;
use crate::log::{Log, LogOptions};
use crate::segment::{Segment, Start};
use crate::survey::{Survey, TornTail};

/// A log that has been read into memory and found undamaged. Nothing has been written yet, so a
/// read-only opener just drops it.
#[derive(Debug)]
pub struct Recovery {
    directory: Directory,
    survey: Survey,
}

impl Recovery {
    /// Reads the log from `start`, leaving out a torn tail.
    ///
    /// Fails with `Corruption` if anything known to have been synced is damaged or missing, the
    /// newest segment included.
    pub fn scan(dir: Arc<dyn Dir>, start: Start) -> Result<Self> {
        let directory = Directory(dir);
        let survey = Survey::of(&directory, Some(start), |n| Segment::read(&directory, n))?;
        match survey.damage().first() {
            Some(damage) => Err(damage.clone()),
            None => Ok(Self { directory, survey }),
        }
    }

    /// The segments to replay, oldest first. There is at least one.
    pub fn segments(&self) -> &[Segment] {
        &self.survey.segments[..self.survey.unbroken]
    }

    /// The sequence of the last frame, or the one before the start if there is none.
    pub fn last_sequence(&self) -> u64 {
        self.survey.intact_through()
    }

    /// What was left out.
    pub fn torn_tail(&self) -> Option<TornTail> {
        self.survey.torn_tail()
    }

    /// Drops the torn tail, makes every replayed segment and the directory durable, and seals all
    /// segments but the last. Sets `published` to [`last_sequence`](Self::last_sequence).
    ///
    /// If the last segment has frames it takes no more: it ends at [`Log::rotate`], or when the next
    /// frame comes.
    pub fn into_log(self, options: LogOptions, published: Arc<CommitClock>) -> Result<Log> {
        // The directory is synced before any new frame, which one of these might seem to follow.
        for torn in &self.survey.segments[self.survey.unbroken..] {
            self.directory.remove(torn.info().number)?;
        }
        let (last, earlier) = self.segments().split_last().expect("there is at least one");
        let mut unsealed = Vec::new();
        for segment in earlier {
            if !segment.mark.is_some_and(|mark| mark.sealed) {
                unsealed.push((self.make_durable(segment)?, segment.info().last_sequence));
            }
        }
        let current = (self.make_durable(last)?, last.info());
        self.directory.sync()?;
        for (file, last_sequence) in unsealed {
            file.mark(Mark { last_sequence, sealed: true })?;
        }
        // Only now is the owner's record of the start sure to be durable.
        for &number in &self.survey.stale {
            self.directory.remove(number)?;
        }
        let sealed = earlier.iter().map(Segment::info).collect();
        Ok(Log::new(self.directory, sealed, current, options, published))
    }

    fn make_durable(&self, segment: &Segment) -> Result<SegmentFile> {
        let header = segment.header.expect("a replayed segment has a header");
        let file = self.directory.open_for_writing(header)?;
        let bytes = segment.info().bytes;
        if !segment.is_marked_whole() {
            // After a failed sync the cache can hold pages that the disk lacks, and that no later
            // sync writes unless they are dirtied again.
            file.write_at(&segment.bytes()[..bytes as usize], 0)?;
        }
        file.trim_and_sync(bytes)?;
        Ok(file)
    }
}
