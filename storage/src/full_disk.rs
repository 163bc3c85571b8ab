//! Freeing space on a disk that has none for the usual checkpoints and compactions.
//!
//! Those need room for a second copy of all that they read. Here the log is first checkpointed in
//! memory, which shows what its deletes and drops have made garbage. Then one file at a time is
//! rewritten without its garbage, those that need the least room first, so that each makes room for
//! the next. Only a step that gains room may borrow the [reserve](super::reserve).
//!
//! A version may be dropped for a newer one that is only in the log, provided that this is on disk.
//! Readers find that one in memory, which keeps every commit until its checkpoint.

use std::io::ErrorKind;
use std::sync::Arc;

use pentimento_base::{Result, Timestamp};

use crate::compaction_filter::CompactionFilter;
use crate::compression_setting::StoredCompression;
use crate::file::DataFile;
use crate::file_set::FileSet;
use crate::maintainer::Maintainer;
use crate::store::{Advance, Change, Medium};
use crate::{compaction, errors, replay};

/// A rewrite must free at least one part in this many.
const LEAST_GAIN: u64 = 8;

/// Whether a rewrite frees enough to be worth its cost.
fn is_gain(old_bytes: u64, new_bytes: u64) -> bool {
    new_bytes < old_bytes - old_bytes / LEAST_GAIN
}

/// The commits of the current segment that are on disk, as files in memory that readers never see.
type Tail = [Arc<DataFile>];

impl Maintainer {
    /// Checkpoints the sealed segments, and with `seals_tail` the current one, making room as it
    /// goes. Fails if that is not enough.
    pub fn make_room(&self, seals_tail: bool) -> Result<()> {
        let _compacting = self.compacting.lock();
        let tail = {
            let _checkpointing = self.checkpointing.lock();
            self.checkpoint_even_if_full(seals_tail)?;
            self.read_tail()?
        };
        let wasteful = self.wasteful_files(&tail)?;
        let may_borrow = !wasteful.is_empty() || self.log_is_wasteful(&tail)?;
        let save = || {
            let _checkpointing = self.checkpointing.lock();
            self.with_reserve(may_borrow, || self.save_memory_checkpoints(&tail))
        };
        for file in wasteful {
            // Saving a checkpoint frees its segment, which may make room for the rewrite, or the
            // other way round. So the two take turns.
            errors::ignore_shortage(save())?;
            if errors::ignore_shortage(self.shrink(file, &tail))?.is_none() {
                break;
            }
        }
        save()
    }

    /// Checkpoints the sealed segments, and with `seals_tail` the current one, in memory if the
    /// disk is full. The caller holds `checkpointing`.
    pub fn checkpoint_even_if_full(&self, seals_tail: bool) -> Result<()> {
        self.check_cancel()?;
        if seals_tail {
            self.with_reserve(true, || self.log.rotate())?;
        }
        self.checkpoint_sealed(&*self.horizon)
    }

    /// Reads the part of the current segment that is on disk. The caller holds `checkpointing`, so
    /// that a backup either covers these commits, or has the files from before any version was
    /// dropped because of them.
    fn read_tail(&self) -> Result<Vec<Arc<DataFile>>> {
        let (Some(segment), last) = self.log.read_current()? else { return Ok(Vec::new()) };
        let (store, horizon) = (&self.store, (self.horizon)());
        let replayed = replay::segment(
            store,
            &store.files(),
            &segment,
            Timestamp(last),
            &horizon,
            Medium::Memory,
        );
        Ok(replayed?.files.into_iter().map(|new| new.file).collect())
    }

    /// Rewrites the wasteful files that there is room for. Says whether there was one. The caller
    /// holds `compacting`.
    pub fn shrink_files(&self) -> Result<bool> {
        let mut has_shrunk = false;
        for file in self.wasteful_files(&[])? {
            if errors::ignore_shortage(self.shrink(file, &[]))?.is_none() {
                break;
            }
            has_shrunk = true;
        }
        Ok(has_shrunk)
    }

    /// Moves the memory checkpoints to the disk, and removes their segments. The
    /// caller holds `checkpointing`.
    pub fn save_memory_checkpoints(&self, tail: &Tail) -> Result<()> {
        while let Some(checkpoint) = self.store.memory_checkpoints().first() {
            // Recovery insists on the segment at which the log starts, so that must be on disk.
            let sealed = self.log.sealed_segments()?;
            if sealed.iter().all(|info| info.number != checkpoint.log_start.segment) {
                self.log.rotate()?;
                self.log.sealed_segments()?;
            }
            self.rewrite(&checkpoint.files, tail, Some(Advance::PastMemoryCheckpoint))?;
            self.remove_checkpointed_segments()?;
        }
        Ok(())
    }

    /// Refuses a merge that would not fit. Such a merge would fill the disk before it failed, and
    /// so fail commits and other programs too.
    pub fn check_room_to_merge(&self, inputs: &[Arc<DataFile>]) -> Result<()> {
        let (dir, inputs) = (&self.store.dir, FileSet::of(inputs.to_vec()));
        let free_bytes = dir.handle.free_bytes().unwrap_or(u64::MAX);
        // Some room is left for the commits that come meanwhile.
        let room_bytes = free_bytes - free_bytes / 8;
        let growth = match self.store.compression {
            StoredCompression::NoLonger => inputs.row_bytes() as f64 / inputs.size_bytes() as f64,
            _ => 1.0,
        };
        let fits = |bytes| (bytes as f64 * growth.max(1.0)) as u64 <= room_bytes;
        if fits(inputs.size_bytes()) || fits(self.kept_among(&inputs.files, &inputs)?) {
            return Ok(());
        }
        Err(errors::io("merge the data files in", dir.path())(ErrorKind::StorageFull.into()))
    }

    /// About how much of these files a rewrite would keep.
    fn kept_bytes(&self, inputs: &[Arc<DataFile>], tail: &Tail) -> Result<u64> {
        self.kept_among(inputs, &FileSet::of([tail, &self.store.files().files].concat()))
    }

    /// The files on disk that are worth rewriting, those that need the least room first. They are
    /// given by number, because a file keeps its room for as long as it is held open.
    fn wasteful_files(&self, tail: &Tail) -> Result<Vec<u64>> {
        let mut wasteful = Vec::new();
        for file in self.store.files().files.iter().filter(|file| !file.raw.is_in_memory()) {
            let kept_bytes = self.kept_bytes(std::slice::from_ref(file), tail)?;
            if is_gain(file.raw.size_bytes, kept_bytes) {
                wasteful.push((kept_bytes, file.raw.number));
            }
        }
        wasteful.sort_unstable();
        Ok(wasteful.into_iter().map(|(_, number)| number).collect())
    }

    /// Whether saving some memory checkpoint would free room. It frees none if its segment is retained.
    fn log_is_wasteful(&self, tail: &Tail) -> Result<bool> {
        if self.store.retained_bytes > 0 {
            return Ok(false);
        }
        for checkpoint in self.store.memory_checkpoints() {
            if is_gain(checkpoint.log_bytes, self.kept_bytes(&checkpoint.files, tail)?) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Rewrites one file without its garbage, with the space of the reserve if need be.
    fn shrink(&self, number: u64, tail: &Tail) -> Result<()> {
        self.with_reserve(true, || {
            let is_it = |file: &&Arc<DataFile>| file.raw.number == number;
            // The file is gone already if it held nothing but dropped tables.
            let file = self.store.files().files.iter().find(is_it).cloned();
            file.map_or(Ok(()), |file| self.rewrite(&[file], tail, None))
        })
    }

    /// Replaces neighbouring files by one on disk, without the versions that newer ones hide.
    pub fn rewrite(
        &self,
        inputs: &[Arc<DataFile>],
        tail: &Tail,
        advance: Option<Advance>,
    ) -> Result<()> {
        let (files, horizon) = (self.store.files(), (self.horizon)());
        let place = files.files.iter().position(|file| file.is_among(inputs)).unwrap_or(0);
        let above = FileSet::of([tail, &files.files[..place]].concat());
        let mut below = files.files[place..].to_vec();
        below.retain(|file| !file.is_among(inputs));
        let table_list = files.table_list.clone();
        drop(files);
        let filter = CompactionFilter::new(&self.store, &horizon, &below).under(&above);
        let added = compaction::merge(inputs, &table_list, filter, |_| self.check_cancel())?;
        self.install(Change { added, replaced: inputs, advance })
    }
}
