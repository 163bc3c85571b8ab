//! Chooses neighbouring data files and merges them into one.
//!
//! A file is merged with all newer ones once they add up to its size. Sizes then double from each
//! file to the next older, so there are few files, and a row is rewritten about once for each
//! fourfold growth of the database.

use std::ops::Range;
use std::sync::Arc;

use pentimento_base::Result;

use crate::compaction_filter::CompactionFilter;
use crate::file::{DataFile, SectionCursor};
use crate::manifest::ListedTables;
use crate::merge::Merge;

const MIN_INPUTS: usize = 4;
/// Past this many files, the newest are merged whatever their sizes.
const MAX_SETTLED_FILES: usize = 12;
/// Smaller files count as this size: merging them costs little more than its syncs.
const MIN_WEIGHT_BYTES: u64 = 64 << 10;
const PAUSE_INTERVAL_BYTES: usize = 256 << 10;

/// Which of `files` to merge so as to keep them few, reading at most `max_bytes`.
pub fn pick_by_size(files: &[Arc<DataFile>], max_bytes: u64) -> Option<Range<usize>> {
    let inputs = count_to_merge(files.iter().map(|file| file.raw.size_bytes), max_bytes)?;
    Some(0..inputs)
}

fn count_to_merge(sizes: impl ExactSizeIterator<Item = u64>, max_bytes: u64) -> Option<usize> {
    let crowded = sizes.len() > MAX_SETTLED_FILES;
    let (mut newer_bytes, mut chosen) = (0, None);
    for (size_bytes, count) in sizes.map(|size| size.max(MIN_WEIGHT_BYTES)).zip(1..) {
        if newer_bytes + size_bytes > max_bytes {
            break;
        }
        if count >= MIN_INPUTS && size_bytes <= newer_bytes || crowded && count == MIN_INPUTS {
            chosen = Some(count);
        }
        newer_bytes += size_bytes;
    }
    chosen
}

/// A file that is worth rewriting for the dropped tables in it.
pub fn pick_by_dropped_tables(
    files: &[Arc<DataFile>],
    catalog: &ListedTables,
) -> Option<Range<usize>> {
    let place = files.iter().position(|file| {
        let dropped = file.sections.iter().filter(|section| !catalog.has(section.table));
        dropped.map(|section| section.size_bytes()).sum::<u64>() > file.raw.size_bytes / 8
    })?;
    Some(place..place + 1)
}

/// Pours the catalog's tables from `inputs` into `filter`. Calls `pause` every so often.
pub fn merge(
    inputs: &[Arc<DataFile>],
    catalog: &ListedTables,
    filter: &mut CompactionFilter<'_, '_>,
    mut pause: impl FnMut() -> Result<()>,
) -> Result<()> {
    let mut unpaused_bytes = 0;
    for &table in catalog.tables.keys() {
        let holders = inputs.iter().filter(|file| file.section(table).is_some());
        let mut merge = Merge::new(holders.map(|file| SectionCursor::stream(file, table)), false)?;
        while let Some(row) = merge.first().map(SectionCursor::row) {
            filter.push(table, row)?;
            unpaused_bytes += size_of_val(&row) + row.key.len() + row.value.map_or(0, <[u8]>::len);
            if unpaused_bytes >= PAUSE_INTERVAL_BYTES {
                unpaused_bytes = 0;
                pause()?;
            }
            merge.advance()?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_load_leaves_few_files_and_rewrites_each_byte_a_few_times() {
        const CHECKPOINT_BYTES: u64 = 8 << 20;
        const CHECKPOINTS: u64 = 1000;
        let (mut sizes, mut rewritten_bytes) = (Vec::new(), 0);
        for _ in 0..CHECKPOINTS {
            sizes.insert(0, CHECKPOINT_BYTES);
            while let Some(count) = count_to_merge(sizes.iter().copied(), u64::MAX) {
                let merged_bytes = sizes.drain(..count).sum();
                sizes.insert(0, merged_bytes);
                rewritten_bytes += merged_bytes;
            }
            assert!(sizes.len() <= 10, "{sizes:?}");
        }
        assert!(rewritten_bytes <= 5 * CHECKPOINTS * CHECKPOINT_BYTES);
    }

    #[test]
    fn too_many_files_are_merged_whatever_their_sizes() {
        let sizes = (0..20).map(|power| MIN_WEIGHT_BYTES * 3u64.pow(power));
        assert_eq!(count_to_merge(sizes, u64::MAX), Some(MIN_INPUTS));
    }
}
