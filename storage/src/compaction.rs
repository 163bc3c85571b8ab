//! Size-tiered compaction: choosing adjacent data files, and merging them into one.
//!
//! Each data file is a sorted run. They are listed newest first, and each file's commits are all
//! later than the next one's. Merging only adjacent files keeps that order. The merged versions go
//! through a [`CompactionFilter`], which drops those that no snapshot needs, and a manifest swap
//! then puts the output in the place of the inputs.
//!
//! These call for a compaction:
//!
//! - **Sizes.** A file is merged with all newer ones, once there are at least three of those and
//!   they add up to its size. Checkpoints of size 1 become a file of 4, and then of 8, 16 and so
//!   on. So a read has few files to look in, and a row is rewritten only a few times.
//! - **Count.** Past twelve files, the newest four are merged however uneven their sizes.
//! - **Dropped tables.** A file is rewritten alone if they take more than an eighth of it.
//! - **Space amplification.** All files are merged if a sample shows that too much is obsolete.
//!
//! One thread compacts at a time. Checkpoints add files during a long merge, and too many would
//! stall writers, so that thread pauses the long merge for short, nested ones among the new files.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pentimento_base::{Result, Retention, Timestamp, events};

use crate::compaction_filter::CompactionFilter;
use crate::errors;
use crate::file::{DataFile, SectionCursor};
use crate::maintainer::Maintainer;
use crate::merge::Merge;
use crate::schedule::Job;
use crate::store::{Change, NewFile};
use crate::table_list::ListedTables;

/// A merge by size takes at least this many files.
const MIN_INPUTS: usize = 4;
/// Past this many files, the newest are merged however uneven their sizes.
const MAX_UNMERGED_FILES: usize = 12;
/// Smaller files count as this size, because merging them costs little more than the syncs.
const MIN_COUNTED_BYTES: u64 = 64 << 10;
/// The share of the files' bytes that may be obsolete. The aim is files of about twice the size of
/// the live rows at most. This allows 1 / 0.7 = 1.43 times, and the rest is for the format's
/// overhead.
const TOLERATED_PERCENT: usize = 30;
/// If more than this share is obsolete, closing or recovering the database may wait for a merge.
const OVERDUE_PERCENT: usize = 42;
/// This replaces both shares where rows are so small that the format adds more than half to their
/// size, since that overhead leaves little room for obsolete rows.
const SMALL_ROWS_PERCENT: usize = 8;
/// How many rows are sampled to estimate the obsolete share. Each costs several reads, so there are
/// fewer while a caller waits. The standard errors are at most 2.2, 4.4 and 8.8 percentage points.
const BACKGROUND_SAMPLES: u64 = 512;
const OVERDUE_SAMPLES: u64 = 128;
const RECOVERY_SAMPLES: u64 = 32;
const PROGRESS_INTERVAL_BYTES: usize = 256 << 10;

impl Maintainer {
    /// Merges the files that `pick` chooses, and returns whether it merged any. If the disk has no
    /// room for that, it rewrites single files without their garbage, or else does a smaller merge.
    fn compact(&self, pick: impl FnOnce(&[Arc<DataFile>]) -> Option<Range<usize>>) -> Result<bool> {
        let _compacting = self.compacting.lock();
        self.check_cancel()?;
        // Files that an earlier merge replaced, but failed to delete, may be taking needed room.
        // A failure to delete one must not stop merges, so it is returned only if no merge is due.
        let removed = self.store.retry_removals();
        match self.merge_picked(pick) {
            Err(error) if errors::is_out_of_space(&error) => {
                if self.shrink_files()? || self.merge_smaller()? { Ok(true) } else { Err(error) }
            }
            Ok(false) => removed.map(|()| false),
            outcome => outcome,
        }
    }

    /// Tries merges by size under an ever smaller limit, until one fits on disk or none is left.
    fn merge_smaller(&self) -> Result<bool> {
        let mut max_bytes = self.store.files().size_bytes();
        loop {
            max_bytes /= 4;
            let merged = self.merge_picked(|files| pick_by_size(files, max_bytes));
            // A shortage of space or descriptors gives `None`, and so a smaller try.
            if let Some(has_merged) = errors::ignore_shortage(merged)? {
                return Ok(has_merged);
            }
        }
    }

    /// Merges all the files on disk into one, or on a full disk does what there is room for.
    pub fn compact_all(&self) -> Result<()> {
        self.compact(|files| (!files.is_empty()).then_some(0..files.len())).map(drop)
    }

    /// Does one merge that the files' sizes or dropped tables call for, and says whether it did.
    pub fn compact_once(&self) -> Result<bool> {
        self.compact(|files| {
            pick_by_size(files, u64::MAX)
                .or_else(|| pick_by_dropped_tables(files, &self.store.tables()))
        })
    }

    /// Merges all files if too much of them is obsolete. If it is only snapshots that keep the old
    /// versions alive, it returns their timestamps, so that the caller can try again when one ends.
    pub fn compact_if_amplified(&self) -> Result<Vec<Timestamp>> {
        let samples = self.sample_retention(BACKGROUND_SAMPLES)?;
        let (mut obsolete, mut readers) = (0, Vec::new());
        for sample in &samples {
            match *sample {
                Retention::Live => {}
                Retention::ForSnapshot(reader) => readers.push(reader),
                Retention::Obsolete => obsolete += 1,
            }
        }
        let percent = self.allowed_percent(TOLERATED_PERCENT);
        let is_too_much = |count: usize| count * 100 > samples.len() * percent;
        if is_too_much(obsolete) {
            return self.compact_all().map(|()| Vec::new());
        }
        Ok(if is_too_much(obsolete + readers.len()) { readers } else { Vec::new() })
    }

    /// Merges all files if far too much of them is obsolete. This runs at closing and after a
    /// crash, because a short-lived program gives the background thread no time for it. A failure
    /// loses nothing, so it is only a warning.
    pub fn compact_if_overdue(&self) {
        let size_bytes = self.store.disk_bytes();
        let least_gain_bytes = self.least_gain_bytes();
        let compact = || {
            let percent = self.obsolete_percent(OVERDUE_SAMPLES)?;
            let is_overdue = percent > self.allowed_percent(OVERDUE_PERCENT)
                && size_bytes / 100 * percent as u64 >= least_gain_bytes;
            if is_overdue { self.compact_all() } else { Ok(()) }
        };
        if size_bytes >= least_gain_bytes
            && let Err(error) = compact()
        {
            events::defer(move || tracing::warn!(?error, "obsolete rows stay on disk"));
        }
    }

    /// A cheap test that spares most recoveries the samples of `compact_if_overdue`. If its few
    /// samples mislead, a later recovery or close still finds the obsolete rows.
    pub fn may_be_overdue(&self) -> bool {
        // The threshold is a little lower, to allow for the error of so few samples.
        let least_percent = self.allowed_percent(OVERDUE_PERCENT) * 5 / 6;
        self.store.disk_bytes() >= self.least_gain_bytes()
            && self.obsolete_percent(RECOVERY_SAMPLES).map_or(true, |it| it > least_percent)
    }

    /// Freeing less than this is not worth holding up a recovery or a close. It is half a log
    /// segment, whose size follows from the memory budget.
    fn least_gain_bytes(&self) -> u64 {
        self.store.limits.segment_bytes as u64 / 2
    }

    /// How much of the files is obsolete, going by about this many samples.
    fn obsolete_percent(&self, samples: u64) -> Result<usize> {
        let samples = self.sample_retention(samples)?;
        let obsolete = samples.iter().filter(|&&it| it == Retention::Obsolete).count();
        Ok((obsolete * 100).div_ceil(samples.len().max(1)))
    }

    /// The share of the files that may be obsolete: `usual_percent`, or less if the rows are small.
    fn allowed_percent(&self, usual_percent: usize) -> usize {
        let files = self.store.files();
        let has_small_rows =
            files.size_bytes() > files.row_bytes().saturating_add(files.row_bytes() / 2);
        if has_small_rows { SMALL_ROWS_PERCENT } else { usual_percent }
    }

    /// Does one merge, and returns false if `pick` chooses nothing. `pick` is given the files on
    /// disk, newest first. The caller holds `compacting`.
    fn merge_picked(
        &self,
        pick: impl FnOnce(&[Arc<DataFile>]) -> Option<Range<usize>>,
    ) -> Result<bool> {
        let files = self.store.files();
        // A checkpoint that found the disk full keeps its files in memory. Those are the newest.
        let on_disk = &files.files[files.files.partition_point(|file| file.raw.is_in_memory())..];
        let Some(picked) = pick(on_disk) else { return Ok(false) };
        // The files older than the inputs tell the filter which tombstones still hide something.
        let inputs_and_older = on_disk[picked.start..].to_vec();
        let (inputs, below) = inputs_and_older.split_at(picked.len());
        let (mut generation, table_list) = (files.generation, files.table_list.clone());
        // This lets go of the newer files, so that their space is freed if a nested merge replaces
        // them.
        drop(files);

        self.check_room_to_merge(inputs)?;
        let began = Instant::now();
        let input_bytes: u64 = inputs.iter().map(|file| file.raw.size_bytes).sum();
        // This lists the live snapshots. One that begins later needs only each key's newest version.
        let horizon = (self.horizon)();
        let filter = CompactionFilter::new(&self.store, &horizon, below);
        // Checkpoints go on adding files, and each moves `generation` on and may call for a nested
        // merge. A nested merge reads at most a quarter as much as this one, so the nesting ends.
        // If it fails, this merge stops too, as it would probably meet the same error.
        let mut progress = Progress::new(&self.store.schedule.compacted_bytes, inputs);
        let added = merge(inputs, &table_list, filter, |row_bytes| {
            self.check_cancel()?;
            progress.advance(row_bytes);
            let last_seen = std::mem::replace(&mut generation, self.store.generation());
            if last_seen != generation {
                self.merge_newer_than(&inputs_and_older, input_bytes / 4)?;
            }
            Ok(())
        })?;
        let output_bytes: u64 = added.iter().map(|new| new.file.raw.size_bytes).sum();
        self.install(Change { added, replaced: inputs, advance: None })?;
        // This counts what `merge` has not reported: dropped tables, and the last few rows.
        progress.advance(u64::MAX);
        self.store.schedule.compactions.fetch_add(1, Relaxed);
        let (files, took) = (inputs.len(), began.elapsed());
        let event = move || tracing::debug!(files, input_bytes, output_bytes, ?took, "compaction");
        events::defer(event);
        Ok(true)
    }

    /// Does a merge by size among the files newer than `busy`, which a suspended merge is using.
    fn merge_newer_than(&self, busy: &[Arc<DataFile>], max_bytes: u64) -> Result<bool> {
        self.merge_picked(|files| {
            let free = files.iter().take_while(|file| !file.is_among(busy)).count();
            pick_by_size(&files[..free], max_bytes)
        })
    }

    /// Swaps the manifest after a merge, resizes the disk space that is kept in reserve for a full
    /// disk, and asks for another look at the files that result.
    pub fn install(&self, change: Change<'_>) -> Result<()> {
        self.store.install(change)?;
        self.fit_reserve();
        self.store.schedule.request_or_retry(Job::Compaction, Duration::ZERO);
        Ok(())
    }
}

/// Counts a merge's input as read, for `Stats::compacted_bytes`, in proportion to the keys and
/// values that it has passed.
struct Progress<'a> {
    compacted_bytes: &'a AtomicU64,
    uncounted_bytes: u64,
    file_bytes_per_row_byte: f64,
}

impl<'a> Progress<'a> {
    fn new(compacted_bytes: &'a AtomicU64, inputs: &[Arc<DataFile>]) -> Self {
        let uncounted_bytes: u64 = inputs.iter().map(|file| file.raw.size_bytes).sum();
        let sections = inputs.iter().flat_map(|file| &file.sections);
        let row_bytes: f64 = sections.map(|section| section.row_bytes as f64).sum();
        let file_bytes_per_row_byte = uncounted_bytes as f64 / row_bytes.max(1.0);
        Self { compacted_bytes, uncounted_bytes, file_bytes_per_row_byte }
    }

    fn advance(&mut self, row_bytes: u64) {
        let bytes = (row_bytes as f64 * self.file_bytes_per_row_byte) as u64;
        let bytes = bytes.min(self.uncounted_bytes);
        self.uncounted_bytes -= bytes;
        self.compacted_bytes.fetch_add(bytes, Relaxed);
    }
}

/// Chooses the newest files for a merge by size, which may read at most `max_bytes`.
pub fn pick_by_size(files: &[Arc<DataFile>], max_bytes: u64) -> Option<Range<usize>> {
    let inputs = count_to_merge(files.iter().map(|file| file.raw.size_bytes), max_bytes)?;
    Some(0..inputs)
}

/// The most files, counted from the newest, that the rules of sizes and of count would merge.
fn count_to_merge(sizes: impl ExactSizeIterator<Item = u64>, max_bytes: u64) -> Option<usize> {
    let has_too_many = sizes.len() > MAX_UNMERGED_FILES;
    let (mut newer_bytes, mut chosen) = (0, None);
    for (size_bytes, count) in sizes.map(|size| size.max(MIN_COUNTED_BYTES)).zip(1..) {
        if newer_bytes + size_bytes > max_bytes {
            break;
        }
        let is_outgrown = count >= MIN_INPUTS && size_bytes <= newer_bytes;
        if is_outgrown || (has_too_many && count == MIN_INPUTS) {
            chosen = Some(count);
        }
        newer_bytes += size_bytes;
    }
    chosen
}

/// Chooses a file that is worth rewriting for the dropped tables in it.
fn pick_by_dropped_tables(
    files: &[Arc<DataFile>],
    table_list: &ListedTables,
) -> Option<Range<usize>> {
    let place = files.iter().position(|file| {
        let dropped = file.sections.iter().filter(|section| !table_list.has(section.table));
        dropped.map(|section| section.size_bytes()).sum::<u64>() > file.raw.size_bytes / 8
    })?;
    Some(place..place + 1)
}

/// Feeds `filter` every version in `inputs` of the tables that still exist, in sorted order. Every
/// so often it tells `on_progress` the length of the keys and values passed since the last time,
/// and stops if that fails. Returns the new file, if there is one.
pub fn merge<'s>(
    inputs: &[Arc<DataFile>],
    table_list: &ListedTables,
    mut filter: CompactionFilter<'s, '_>,
    mut on_progress: impl FnMut(u64) -> Result<()>,
) -> Result<Vec<NewFile<'s>>> {
    let (mut rows, mut row_bytes) = (0, 0);
    for &table in table_list.tables.keys() {
        let mut merge = Merge::all_versions(inputs, table)?;
        while let Some(row) = merge.first().map(SectionCursor::row) {
            filter.push(table, row)?;
            (rows, row_bytes) = (rows + 1, row_bytes + row.size_bytes());
            // Each row also counts a fixed amount, so that tiny rows are reported often enough.
            if rows * size_of_val(&row) + row_bytes >= PROGRESS_INTERVAL_BYTES {
                on_progress(row_bytes as u64)?;
                (rows, row_bytes) = (0, 0);
            }
            merge.advance()?;
        }
    }
    filter.finish(table_list).map(Vec::from_iter)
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
        let sizes = (0..20).map(|power| MIN_COUNTED_BYTES * 3u64.pow(power));
        assert_eq!(count_to_merge(sizes, u64::MAX), Some(MIN_INPUTS));
    }
}
