//! Estimates how much of the data files a merge would drop.
//!
//! File sizes cannot tell: a few tombstones or small values may hide gigabytes. So bytes are drawn
//! evenly from the files, and the version that each belongs to is looked up as a reader would.

use pentimento_base::{Horizon, Result, TableId, Timestamp};

use crate::file::{DataFile, Sample};
use crate::file_set::FileSet;
use crate::manifest::ListedTables;

/// Gives a standard error of at most 2.2% of the files' size.
const SAMPLES: u64 = 512;
const SAMPLES_OF_ONE_FILE: u64 = 64;
const MIN_STRIDE_BYTES: u64 = 2048;
/// Less waste than this is not worth looking for.
pub const NEGLIGIBLE_BYTES: u64 = 64 << 10;
/// With the sampling error and the format's overhead, files stay under twice the live data.
const TOLERATED_PERCENT: usize = 30;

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
    catalog: &ListedTables,
    horizon: &Horizon,
    pause: impl Fn() -> Result<()>,
) -> Result<Waste> {
    if files.size_bytes() < NEGLIGIBLE_BYTES {
        return Ok(Waste::Tolerable);
    }
    let stride_bytes = (files.size_bytes() / SAMPLES).max(MIN_STRIDE_BYTES);
    let all = files.files.iter().map(|file| &**file);
    let fates = draw(all, stride_bytes, catalog, |table, version| {
        pause().and_then(|()| fate(files, table, version, horizon))
    })?;
    let dead = fates.iter().filter(|fate| matches!(fate, Fate::Dead)).count();
    let pinned_by =
        |fate: &Fate| if let Fate::PinnedBy(reader) = fate { Some(*reader) } else { None };
    let readers: Vec<_> = fates.iter().filter_map(pinned_by).collect();
    let excessive = |count: usize| count * 100 > fates.len() * TOLERATED_PERCENT;
    Ok(if excessive(dead) {
        Waste::Excessive
    } else if excessive(dead + readers.len()) {
        Waste::Pinned(readers)
    } else {
        Waste::Tolerable
    })
}

/// About how much of one of `files` would be left, were it rewritten alone.
pub fn kept_bytes(
    file: &DataFile,
    files: &FileSet,
    catalog: &ListedTables,
    horizon: &Horizon,
    pause: impl Fn() -> Result<()>,
) -> Result<u64> {
    let stride_bytes = file.raw.size_bytes.div_ceil(SAMPLES_OF_ONE_FILE);
    let fates = draw([file], stride_bytes, catalog, |table, version| {
        pause()?;
        let is_hidden = files.hides(table, &version.key, version.commit, horizon)?;
        Ok(if is_hidden { Fate::Dead } else { Fate::Live })
    })?;
    let dead = fates.iter().filter(|fate| matches!(fate, Fate::Dead)).count() as u64;
    Ok(file.raw.size_bytes - file.raw.size_bytes * dead / (fates.len() as u64).max(1))
}

/// Draws one byte from each stride of the files, and gives the fate of the version that it is in.
fn draw<'a>(
    files: impl IntoIterator<Item = &'a DataFile>,
    stride_bytes: u64,
    catalog: &ListedTables,
    judge: impl Fn(TableId, &Sample) -> Result<Fate>,
) -> Result<Vec<Fate>> {
    // The bytes are drawn at random, lest the rows' sizes have a period.
    let mut random = fastrand::Rng::with_seed(stride_bytes);
    let mut positions = (0..).map(|n| n * stride_bytes + random.u64(..stride_bytes)).peekable();
    let (mut fates, mut passed_bytes) = (Vec::new(), 0);
    for file in files {
        for section in &file.sections {
            let end = passed_bytes + section.size_bytes();
            // A large value is read once, however often it is drawn.
            let mut known = (!catalog.has(section.table)).then_some((Fate::Dead, u64::MAX));
            while let Some(position) = positions.next_if(|&position| position < end) {
                let offset = section.start + (position - passed_bytes);
                let (fate, _) = match known.filter(|&(_, until)| offset < until) {
                    Some(known) => known,
                    None => {
                        let sample = file.sample(section, offset)?;
                        *known.insert((judge(section.table, &sample)?, sample.end))
                    }
                };
                fates.push(fate);
            }
            passed_bytes = end;
        }
    }
    Ok(fates)
}

/// What a full merge would do with the version. This must agree with `CompactionFilter`, or merges would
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
    Ok(match horizon.first_reader_of(version.commit) {
        reader if is_seen_at(reader)? => Fate::PinnedBy(reader),
        _ => Fate::Dead,
    })
}
