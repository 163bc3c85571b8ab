//! Retention: segments that recovery no longer needs, kept for those who follow the log.
//!
//! They keep their names, and the oldest go first. A crash may bring back any of those that were
//! removed, so only the run that adjoins the live segments counts.

use std::collections::VecDeque;

use pentimento_base::Result;

use crate::directory::{Directory, run_before};
use crate::open_segment::OpenSegment;
use crate::segment::Start;

/// A segment counts as whole blocks of the disk, which also bounds how many there are.
const BLOCK_BYTES: u64 = 4 << 10;

#[derive(Debug, Default)]
pub(crate) struct Retained {
    pub max_bytes: u64,
    pub bytes: u64,
    /// Where each starts, and its size, oldest first.
    segments: VecDeque<(Start, u64)>,
}

impl Retained {
    /// Keeps what fits of the `stale` segments, which precede `first_live`, and removes the rest.
    pub fn adopt(dir: &Directory, stale: &[u64], first_live: u64, max_bytes: u64) -> Result<Self> {
        let mut retained = Self { max_bytes, ..Self::default() };
        let kept = if max_bytes > 0 { run_before(stale, first_live) } else { &[] };
        stale[..stale.len() - kept.len()].iter().try_for_each(|&number| dir.remove(number))?;
        for &segment in kept {
            // A damaged header is left for a reader to report, as the database has no need of it.
            let header = OpenSegment::open(dir, segment).ok().flatten().map(|it| it.header);
            let sequence = header.map_or(0, |header| header.first_sequence);
            retained.push(Start { segment, sequence }, dir.size_of(segment)?);
        }
        while let Some(number) = retained.excess() {
            dir.remove(number)?;
            retained.forget(number);
        }
        Ok(retained)
    }

    pub fn push(&mut self, start: Start, bytes: u64) {
        let bytes = bytes.next_multiple_of(BLOCK_BYTES);
        self.bytes += bytes;
        self.segments.push_back((start, bytes));
    }

    pub fn start(&self) -> Option<Start> {
        self.segments.front().map(|(start, _)| *start)
    }

    /// The oldest segment, if they are over their cap.
    pub fn excess(&self) -> Option<u64> {
        self.start().filter(|_| self.bytes > self.max_bytes).map(|start| start.segment)
    }

    /// Records that the oldest segment was removed.
    pub fn forget(&mut self, number: u64) {
        let removed = self.segments.pop_front_if(|(start, _)| start.segment == number);
        self.bytes -= removed.map_or(0, |(_, bytes)| bytes);
    }
}
