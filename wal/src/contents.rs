//! Reads a whole log, and tells damage from a torn tail.
//!
//! The log is followed from its start for as long as each frame and segment continues the last.
//! What follows the first break is a torn tail, left by a crash, unless something proves that the
//! missing part had been on disk: a later frame or mark that records a sync beyond the break, or a
//! seal or the owner's [`Start`] that says the segment exists.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use pentimento_base::Result;
use pentimento_base::error::Count;

use crate::directory::{Directory, OnFault};
use crate::errors::Damage;
use crate::format::FRAMES_OFFSET;
use crate::fs::Dir;
use crate::segment::{Frame, Segment, Start};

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
    pub(crate) segments: Vec<Segment>,
    /// How many of the segments continue the log without a gap.
    pub(crate) unbroken: usize,
    /// Segments from before the start, whose removal was interrupted.
    pub(crate) stale: Vec<u64>,
    /// The segment and the sequence that would continue the unbroken part.
    pub(crate) next: Start,
    damage: Vec<Damage>,
}

impl LogContents {
    /// Reads the log from `start`, or from its oldest readable segment if the start is lost. It
    /// carries on past sectors that cannot be read, and headers that are lost.
    ///
    /// Fails only with `UnsupportedFormat`, or with `Io` if a file cannot be opened.
    pub fn read(dir: Arc<dyn Dir>, start: Option<Start>) -> Result<Self> {
        let mut contents = Self::read_with(Directory(dir), start, OnFault::CarryOn)?;
        // This is where the next segment starts, if the previous one is known to be complete.
        let mut next = start;
        for segment in &mut contents.segments {
            let info = segment.info();
            let start = next.filter(|next| next.segment == info.number);
            segment.search_without_salt(start.map(|start| start.sequence));
            let is_whole = segment.header.is_some() && info.last_sequence >= segment.synced;
            next = (is_whole && segment.is_marked_whole()).then(|| info.next_start());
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
        let mut segments = Vec::new();
        for number in live {
            segments.extend(dir.read(number, on_fault)?);
        }
        let next = start.or_else(|| segments.iter().find_map(start_of)).unwrap_or(Start::FIRST);
        let mut contents = Self { dir, segments, unbroken: 0, stale, next, damage: Vec::new() };
        contents.find_damage();
        Ok(contents)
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
        let torn = std::iter::once((last, last.trailing_bytes())).chain(
            beyond.iter().map(|segment| (segment, FRAMES_OFFSET..segment.trailing_bytes().end)),
        );
        let torn: Vec<_> = torn.filter(|(_, place)| !place.is_empty()).collect();
        let (first, place) = torn.first()?;
        let is_beyond = |frame: &Frame<'_>| frame.sequence > self.intact_through();
        Some(TornTail {
            path: first.path().to_owned(),
            offset: place.start as u64,
            bytes: torn.iter().map(|(_, place)| place.len() as u64).sum(),
            whole_frames: self.frames().filter(is_beyond).count() as u64,
        })
    }

    /// The sequence of the last frame before the first gap.
    pub fn intact_through(&self) -> u64 {
        self.next.sequence - 1
    }

    /// Every valid frame, in order. Those after [`intact_through`](Self::intact_through) follow a
    /// gap, so they may depend on commits that are lost.
    pub fn frames(&self) -> impl Iterator<Item = Frame<'_>> {
        self.segments.iter().flat_map(|it| it.frames().chain(it.frames_after_damage()))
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
