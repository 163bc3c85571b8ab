//! Finds the frames that lie beyond damage.
//!
//! Every offset is tried, since a damaged length says nothing of where the next frame is.

use std::ops::Range;

use crate::format::{FRAME_HEADER_BYTES, FrameHeader};

/// Without the salt, each candidate costs a pass over its payload. Those that turn out false may
/// cost this many passes over the file in all.
const MAX_WASTED_PASSES: usize = 64;

/// The places of the frames that begin in `within`, and were written there with this salt.
pub fn with_salt(file: &[u8], within: Range<usize>, salt: u64) -> Vec<Range<usize>> {
    let (mut offset, mut found) = (within.start, Vec::new());
    while offset < within.end {
        match FrameHeader::decode(file, offset, salt) {
            Some(frame) => {
                found.push(offset..offset + frame.frame_bytes);
                offset += frame.frame_bytes;
            }
            None => offset += 1,
        }
    }
    found
}

/// Frames that follow each other with no gap in their bytes or their sequences.
struct Run {
    place: Range<usize>,
    sequences: Range<u64>,
}

impl Run {
    /// Whether the frames that are missing between the two would fill the bytes between them.
    fn may_precede(&self, later: &Self) -> bool {
        let most_frames = (later.place.start - self.place.end) / FRAME_HEADER_BYTES;
        let missing = later.sequences.start.checked_sub(self.sequences.end);
        missing.is_some_and(|missing| (1..=most_frames as u64).contains(&missing))
    }
}

/// The places of runs of frames that begin in `within`, known by their payloads' checksums alone.
///
/// A value may hold a copy of some other log, whose frames pass that test too. They are met only
/// inside a damaged frame, and are left out unless their sequences fit in with those that follow,
/// and with the segment's `first_sequence` if that is known.
pub fn without_salt(
    file: &[u8],
    within: Range<usize>,
    first_sequence: Option<u64>,
) -> Vec<Range<usize>> {
    let (mut offset, mut runs) = (within.start, Vec::<Run>::new());
    let mut bytes_to_waste = file.len().saturating_mul(MAX_WASTED_PASSES);
    while offset < within.end {
        let Some(FrameHeader { sequence, frame_bytes, .. }) = FrameHeader::plausible(file, offset)
        else {
            offset += 1;
            continue;
        };
        let continued =
            runs.last_mut().filter(|run| (run.place.end, run.sequences.end) == (offset, sequence));
        let frame = file[offset..].get(..frame_bytes);
        let frame = frame.filter(|_| continued.is_some() || frame_bytes <= bytes_to_waste);
        let end = offset.saturating_add(frame_bytes);
        match (frame.is_some_and(FrameHeader::payload_is_intact), continued) {
            (true, Some(run)) => (run.place.end, run.sequences.end) = (end, sequence + 1),
            (true, None) => {
                runs.push(Run { place: offset..end, sequences: sequence..sequence + 1 })
            }
            // The header is the one expected here, so only its payload is damaged or cut short.
            (false, Some(_)) => {}
            (false, None) => {
                bytes_to_waste -= frame.map_or(0, <[u8]>::len);
                offset += 1;
                continue;
            }
        }
        offset = end;
    }
    if let Some(first) = first_sequence {
        let start = Run { place: within.start..within.start, sequences: first..first };
        let is_first = |run: &Run| (run.place.start, run.sequences.start) == (within.start, first);
        runs.retain(|run| is_first(run) || start.may_precede(run));
    }
    let mut fitting: Vec<Run> = Vec::new();
    for run in runs.into_iter().rev() {
        if fitting.last().is_none_or(|later| run.may_precede(later)) {
            fitting.push(run);
        }
    }
    fitting.into_iter().rev().map(|run| run.place).collect()
}
