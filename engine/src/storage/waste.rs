//! Estimates how much of the data files a full merge would drop.
//!
//! File sizes cannot tell: a few tombstones or small values may hide gigabytes. So bytes are drawn
//! evenly from the files, and the version that each belongs to is looked up as a reader would.

use pentimento_isolation::{Horizon, TableId, Timestamp};

use super::file::Sample;
use super::file_set::FileSet;
use super::manifest::Catalog;
use crate::Result;

/// Gives a standard error of at most 2.2% of the files' size.
const SAMPLES: u64 = 512;
const MIN_STRIDE_BYTES: u64 = 2048;
/// Less waste than this is not worth looking for.
pub const NEGLIGIBLE_BYTES: u64 = 64 << 10;
/// With the sampling error and the format's overhead, files stay under twice the live data.
const TOLERATED_PERCENT: u64 = 30;

pub enum Waste {
    Tolerable,
    /// A full merge is due.
    Excessive,
    /// One may be due when any of these snapshots ends.
    Pinned(Vec<Timestamp>),
}

#[derive(Clone, Copy)]
enum Fate {
    Live,
    Dead,
    PinnedBy(Timestamp),
}

/// Calls `pause` before each read.
pub fn estimate(
    files: &FileSet,
    catalog: &Catalog,
    horizon: &Horizon,
    mut pause: impl FnMut() -> Result<()>,
) -> Result<Waste> {
    if files.size_bytes() < NEGLIGIBLE_BYTES {
        return Ok(Waste::Tolerable);
    }
    let stride_bytes = (files.size_bytes() / SAMPLES).max(MIN_STRIDE_BYTES);
    // One byte from each stride, at random lest the rows' sizes have a period.
    let mut random = fastrand::Rng::with_seed(files.size_bytes());
    let mut positions = (0..).map(|n| n * stride_bytes + random.u64(..stride_bytes)).peekable();
    let (mut drawn, mut dead, mut readers, mut passed_bytes) = (0, 0, Vec::new(), 0);

    for file in &files.files {
        for section in &file.sections {
            let end = passed_bytes + section.size_bytes();
            // A large value is read once, however often it is drawn.
            let mut known = (!catalog.has(section.table)).then_some((Fate::Dead, u64::MAX));
            while let Some(position) = positions.next_if(|&position| position < end) {
                let offset = section.start + (position - passed_bytes);
                let (fate, _) = match known.filter(|&(_, until)| offset < until) {
                    Some(known) => known,
                    None => {
                        pause()?;
                        let sample = file.sample(section, offset)?;
                        *known.insert((fate(files, section.table, &sample, horizon)?, sample.end))
                    }
                };
                drawn += 1;
                match fate {
                    Fate::Live => {}
                    Fate::Dead => dead += 1,
                    Fate::PinnedBy(reader) => readers.push(reader),
                }
            }
            passed_bytes = end;
        }
    }
    let excessive = |count: u64| count * 100 > drawn * TOLERATED_PERCENT;
    Ok(if excessive(dead) {
        Waste::Excessive
    } else if excessive(dead + readers.len() as u64) {
        Waste::Pinned(readers)
    } else {
        Waste::Tolerable
    })
}

/// What a full merge would do with the version. This must agree with `Sieve`, or merges would
/// repeat.
fn fate(files: &FileSet, table: TableId, version: &Sample, horizon: &Horizon) -> Result<Fate> {
    let is_seen_at = |snapshot| {
        let seen = files.get(table, &version.key, snapshot)?;
        Ok(seen.is_some_and(|seen| seen.commit == version.commit))
    };
    if is_seen_at(Timestamp::MAX)? {
        return Ok(match version.is_tombstone {
            false => Fate::Live,
            true if version.commit <= horizon.oldest() => Fate::Dead,
            true => Fate::PinnedBy(horizon.oldest()),
        });
    }
    // If the first reader since its commit sees something newer, so do all later ones.
    Ok(match horizon.reader_between(version.commit, Timestamp::MAX) {
        Some(reader) if is_seen_at(reader)? => Fate::PinnedBy(reader),
        _ => Fate::Dead,
    })
}
