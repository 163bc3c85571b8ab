//! Reads a whole log, and tells damage from a torn tail.
//!
//! The log is followed from its start for as long as each frame and segment continues the last.
//! What follows the first break is a torn tail, left by a crash, unless something proves that the
//! missing part had been on disk: a later frame or mark that records a sync beyond the break, or a
//! seal or the owner's [`Start`] that says the segment exists.
//!
//! The log may have been written under a larger memory budget than its reader's. So one segment is
//! in memory at a time, and is read again when its frames are wanted.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use pentimento_base::Result;
use pentimento_base::error::Count;

use crate::directory::{Directory, OnFault};
use crate::errors::Damage;
use crate::format::FRAMES_OFFSET;
use crate::fs::Dir;
use crate::segment::{Segment, Start};

/// The last segment stays in memory if it is no larger than this, as recovery wants it next.
const KEPT_SEGMENT_BYTES: usize = 8 << 20;

/// The end of a log that does not continue it, and that nothing shows to have been on disk. A crash
/// leaves one, but so does damage to the commits of the last sync before a crash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TornTail {
    /// The file in which it begins.
    pub path: PathBuf,
    /// Where in that file.
    pub offset: u64,
    /// Its size, in that file and any later ones.
    pub bytes: u64,
    /// How many whole frames lie in it, beyond the first broken one.
    pub whole_frames: u64,
}

impl fmt::Display for TornTail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, offset, bytes, whole_frames } = self;
        write!(f, "a torn tail of {} at offset {offset} of {path:?}", Count(*bytes, "byte"))?;
        if *whole_frames > 0 {
            write!(f, ", with {} in it", Count(*whole_frames, "whole commit"))?;
        }
        Ok(())
    }
}

/// Everything that can be read of a log, damaged or not. Reading it writes nothing.
#[derive(Debug)]
pub struct LogContents {
    pub(crate) dir: Directory,
    start: Option<Start>,
    pub(crate) segments: Vec<Segment>,
    /// How many of the segments continue the log without a gap.
    pub(crate) unbroken: usize,
    /// Segments from before the start, which are retained or whose removal was interrupted.
    pub(crate) stale: Vec<u64>,
    /// The segment and the sequence that would continue the unbroken part.
    pub(crate) next: Start,
    damage: Vec<Damage>,
    /// How many whole frames lie in the torn tail.
    torn_frames: u64,
    on_fault: OnFault,
}

impl LogContents {
    /// Reads the log from `start`, or from its oldest readable segment if the start is lost. It
    /// carries on past sectors that cannot be read, and headers that are lost.
    ///
    /// Fails only with `UnsupportedFormat`, or with `Io` if a file cannot be opened.
    pub fn read(dir: Arc<dyn Dir>, start: Option<Start>) -> Result<Self> {
        let mut contents = Self::read_with(Directory(dir), start, OnFault::CarryOn)?;
        for segment in &mut contents.segments {
            if let Some(error) = segment.fault.take() {
                contents.damage.retain(|damage| damage.path != segment.path());
                contents.damage.push(Damage { path: segment.path().to_owned(), error });
            }
        }
        contents.damage.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(contents)
    }

    pub(crate) fn read_with(
        dir: Directory,
        start: Option<Start>,
        on_fault: OnFault,
    ) -> Result<Self> {
        let mut stale = dir.list()?;
        let first_live = start.map_or(0, |start| start.segment);
        let live = stale.split_off(stale.partition_point(|&number| number < first_live));
        let mut segments = Vec::<Segment>::new();
        for &number in &live {
            let Some(mut segment) = dir.read(number, on_fault)? else { continue };
            if live.last() != Some(&number) || segment.bytes.len() > KEPT_SEGMENT_BYTES {
                segment.bytes = Vec::new();
            }
            segments.push(segment);
        }
        let next = start.or_else(|| segments.iter().find_map(start_of)).unwrap_or(Start::FIRST);
        let (unbroken, damage, torn_frames) = Default::default();
        let mut contents =
            Self { dir, start, segments, unbroken, stale, next, damage, torn_frames, on_fault };
        contents.find_damage();
        contents.torn_frames = contents.count_torn_frames()?;
        Ok(contents)
    }

    /// Shows `visit` the segments in order, each with its frames. Those that follow
    /// [`intact_through`](Self::intact_through) follow a gap, and may depend on lost commits.
    pub fn for_each_segment(&self, mut visit: impl FnMut(&Segment) -> Result<()>) -> Result<()> {
        (0..self.segments.len()).try_for_each(|index| self.with_frames(index, &mut visit))
    }

    /// Shows `visit` one segment, which is read again unless it is still in memory.
    pub(crate) fn with_frames<T>(
        &self,
        index: usize,
        visit: impl FnOnce(&Segment) -> Result<T>,
    ) -> Result<T> {
        let known = &self.segments[index];
        if !known.bytes.is_empty() && known.header.is_some() {
            return visit(known);
        }
        if self.on_fault == OnFault::Fail {
            return visit(&self.dir.read_again(&known.info(), Vec::new())?);
        }
        let mut segment = self.dir.read(known.info().number, self.on_fault)?.unwrap_or_default();
        // Its first sequence is known if the segment before it is known to be complete.
        let start = index.checked_sub(1).map_or(self.start, |at| start_after(&self.segments[at]));
        let start = start.filter(|start| start.segment == known.info().number);
        segment.search_without_salt(start.map(|start| start.sequence));
        visit(&segment)
    }

    fn count_torn_frames(&self) -> Result<u64> {
        let may_have_some = |&index: &usize| {
            index >= self.unbroken || self.segments[index].has_frames_after_damage()
        };
        let count = |segment: &Segment| {
            Ok(segment.valid_frames().filter(|it| it.sequence > self.intact_through()).count()
                as u64)
        };
        let has_tail = self.damage.is_empty();
        let torn = (0..self.segments.len()).filter(may_have_some).filter(|_| has_tail);
        torn.map(|index| self.with_frames(index, count)).sum()
    }

    /// One entry for each file that is damaged, missing or partly unreadable, oldest first. A torn
    /// tail is not damage.
    pub fn damage(&self) -> &[Damage] {
        &self.damage
    }

    /// What opening would drop from the end of the log. `None` if there is damage.
    pub fn torn_tail(&self) -> Option<TornTail> {
        let last_unbroken = self.unbroken.checked_sub(1).filter(|_| self.damage.is_empty())?;
        let (last, beyond) = self.segments[last_unbroken..].split_first()?;
        let torn = std::iter::once((last, last.trailing.clone()))
            .chain(beyond.iter().map(|segment| (segment, FRAMES_OFFSET..segment.trailing.end)));
        let torn: Vec<_> = torn.filter(|(_, place)| !place.is_empty()).collect();
        let (first, place) = torn.first()?;
        Some(TornTail {
            path: first.path().to_owned(),
            offset: place.start as u64,
            bytes: torn.iter().map(|(_, place)| place.len() as u64).sum(),
            whole_frames: self.torn_frames,
        })
    }

    /// The sequence of the last frame before the first gap.
    pub fn intact_through(&self) -> u64 {
        self.next.sequence - 1
    }

    /// Sets `unbroken` and `next`, and records each break in the log that is not a torn tail.
    fn find_damage(&mut self) {
        let synced = self.segments.iter().map(|segment| segment.synced).max().unwrap_or(0);
        let missing = |number| Damage::new(&self.dir.path_of(number), "is missing");
        let mut damage = Vec::new();
        // The next segment's number, its first sequence if known, and whether it has to exist.
        let (mut number, mut sequence) = (self.next.segment, Some(self.next.sequence));
        let mut must_exist = true;
        let mut previous: Option<&Segment> = None;
        for (index, segment) in self.segments.iter().enumerate() {
            let info = segment.info();
            let lost_synced = sequence.is_some_and(|sequence| sequence <= synced);
            let continues = start_of(segment).is_some_and(|start| {
                start.segment == number && sequence.is_none_or(|next| next == start.sequence)
            });
            if continues && self.unbroken == index {
                self.unbroken += 1;
                self.next = info.next_start();
            } else if !continues && (must_exist || lost_synced) {
                damage.push(match previous {
                    _ if info.number > number => missing(number),
                    _ if segment.header.is_none() => segment.ends_early(),
                    Some(previous) if !previous.is_marked_whole() => previous.ends_early(),
                    _ => Damage::new(segment.path(), "does not continue the log"),
                });
            }
            let cut_short = segment.header.is_some() && info.last_sequence < segment.synced;
            if cut_short {
                damage.push(segment.ends_early());
            }
            number = info.number + 1;
            must_exist = segment.mark.is_some_and(|mark| mark.sealed);
            sequence = (segment.header.is_some() && !cut_short).then_some(info.last_sequence + 1);
            previous = Some(segment);
        }
        if must_exist {
            damage.push(missing(number));
        }
        damage.dedup_by(|later, earlier| later.path == earlier.path);
        self.damage = damage;
    }
}

fn start_of(segment: &Segment) -> Option<Start> {
    segment.header.map(|header| Start { segment: header.number, sequence: header.first_sequence })
}

/// Where the next segment starts, if this one is known to be complete.
fn start_after(segment: &Segment) -> Option<Start> {
    let info = segment.info();
    let is_whole = segment.header.is_some() && info.last_sequence >= segment.synced;
    (is_whole && segment.is_marked_whole()).then(|| info.next_start())
}
