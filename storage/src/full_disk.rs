//! Getting room back on a disk that has none for the usual checkpoints and merges.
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

use pentimento_base::Result;

use crate::compaction_filter::CompactionFilter;
use crate::file::DataFile;
use crate::file_set::FileSet;
use crate::maintainer::{Maintainer, Pause};
use crate::store::{Advance, Change, Medium};
use crate::{checkpoint, compaction, errors, waste};

/// A rewrite must free at least one part in this many.
const LEAST_GAIN: u64 = 8;

fn is_gain(old_bytes: u64, new_bytes: u64) -> bool {
    new_bytes < old_bytes - old_bytes / LEAST_GAIN
}

/// The commits of the current segment that are on disk, as files in memory that readers never see.
type Tail = [Arc<DataFile>];

impl Maintainer {
    /// Checkpoints the sealed segments, and with `ends_tail` the current one, making room as it goes.
    /// Fails if that is not enough.
    pub(super) fn make_room(&self, ends_tail: bool, pause: Pause) -> Result<()> {
        let _compacting = self.compacting.lock();
        let tail = {
            let _checkpointing = self.checkpointing.lock();
            pause()?;
            if ends_tail {
                self.borrowing(true, || self.log.rotate().map_err(errors::log))?;
            }
            self.checkpoint_sealed(&*self.horizon)?;
            self.read_tail()?
        };
        let wasteful = self.wasteful_files(&tail, pause)?;
        let may_borrow = !wasteful.is_empty() || self.log_is_wasteful(&tail, pause)?;
        let save_held = || {
            let _checkpointing = self.checkpointing.lock();
            self.borrowing(may_borrow, || self.save_held(&tail, pause))
        };
        for file in wasteful {
            // This may be what makes room for the file, or the other way round.
            errors::unless_shortage(save_held())?;
            if errors::unless_shortage(self.shrink(file, &tail, pause))?.is_none() {
                break;
            }
        }
        save_held()
    }

    /// The caller holds `checkpointing`. A backup that is taking the files then either covers these
    /// commits, or has the files from before they were counted on.
    fn read_tail(&self) -> Result<Vec<Arc<DataFile>>> {
        let (Some(segment), last) = self.log.read_current().map_err(errors::log)? else {
            return Ok(Vec::new());
        };
        let (store, horizon) = (&self.store, (self.horizon)());
        let replayed =
            checkpoint::replay(store, &segment, last, &horizon, self.limits, Medium::Memory);
        Ok(replayed?.1.into_iter().map(|new| new.file).collect())
    }

    /// Rewrites the wasteful files that there is room for. Says whether there was one. The caller
    /// holds `compacting`.
    pub(super) fn shrink_files(&self, pause: Pause) -> Result<bool> {
        let mut has_shrunk = false;
        for file in self.wasteful_files(&[], pause)? {
            if errors::unless_shortage(self.shrink(file, &[], pause))?.is_none() {
                break;
            }
            has_shrunk = true;
        }
        Ok(has_shrunk)
    }

    /// Moves the checkpoints that are held in memory to the disk, and removes their segments. The
    /// caller holds `checkpointing`.
    pub(super) fn save_held(&self, tail: &Tail, pause: Pause) -> Result<()> {
        while let Some(held) = self.store.held().first() {
            // Recovery insists on the segment at which the log starts, so that must be on disk.
            let sealed = || self.log.sealed_segments().map_err(errors::log);
            if sealed()?.iter().all(|info| info.number != held.log_start.segment) {
                self.log.rotate().map_err(errors::log)?;
                sealed()?;
            }
            self.rewrite(&held.files, tail, Some(Advance::PastHeld), pause)?;
            self.remove_checkpointed_segments()?;
        }
        Ok(())
    }

    /// Refuses a merge that would not fit. Before it failed it would fill the disk, and so fail
    /// commits, and other programs too.
    pub(super) fn check_room_to_merge(&self, inputs: &[Arc<DataFile>], pause: Pause) -> Result<()> {
        let (dir, inputs) = (&self.store.dir, FileSet { generation: 0, files: inputs.to_vec() });
        let free_bytes = dir.handle.free_bytes().unwrap_or(u64::MAX);
        // Some room is left for the commits that come meanwhile.
        let fits = |bytes| bytes <= free_bytes - free_bytes / 8;
        if fits(inputs.size_bytes()) || fits(self.kept_among(&inputs.files, &inputs, pause)?) {
            return Ok(());
        }
        Err(errors::io("merge the data files in", dir.path())(ErrorKind::StorageFull.into()))
    }

    /// About how much of these files a rewrite would keep.
    fn kept_bytes(&self, inputs: &[Arc<DataFile>], tail: &Tail, pause: Pause) -> Result<u64> {
        let files = FileSet { generation: 0, files: [tail, &self.store.files().files].concat() };
        self.kept_among(inputs, &files, pause)
    }

    fn kept_among(&self, inputs: &[Arc<DataFile>], files: &FileSet, pause: Pause) -> Result<u64> {
        let (catalog, horizon) = (self.store.state().0.catalog, (self.horizon)());
        inputs.iter().map(|file| waste::kept_bytes(file, files, &catalog, &horizon, pause)).sum()
    }

    /// The files on disk that are worth rewriting, those that need the least room first. They are
    /// given by number, because a file keeps its room for as long as it is held open.
    fn wasteful_files(&self, tail: &Tail, pause: Pause) -> Result<Vec<u64>> {
        let mut wasteful = Vec::new();
        for file in self.store.files().files.iter().filter(|file| !file.raw.is_in_memory) {
            let kept_bytes = self.kept_bytes(std::slice::from_ref(file), tail, pause)?;
            if is_gain(file.raw.size_bytes, kept_bytes) {
                wasteful.push((kept_bytes, file.raw.number));
            }
        }
        wasteful.sort_unstable();
        Ok(wasteful.into_iter().map(|(_, number)| number).collect())
    }

    /// Whether some checkpoint that is held in memory would take less room than its segment.
    fn log_is_wasteful(&self, tail: &Tail, pause: Pause) -> Result<bool> {
        for held in self.store.held() {
            if is_gain(held.log_bytes, self.kept_bytes(&held.files, tail, pause)?) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn shrink(&self, number: u64, tail: &Tail, pause: Pause) -> Result<()> {
        self.borrowing(true, || {
            let is_it = |file: &&Arc<DataFile>| file.raw.number == number;
            // It is gone already if it held nothing but dropped tables.
            let file = self.store.files().files.iter().find(is_it).cloned();
            file.map_or(Ok(()), |file| self.rewrite(&[file], tail, None, pause))
        })
    }

    /// Replaces neighbouring files by one on disk, without the versions that newer ones hide.
    pub(super) fn rewrite(
        &self,
        inputs: &[Arc<DataFile>],
        tail: &Tail,
        advance: Option<Advance>,
        pause: Pause,
    ) -> Result<()> {
        let ((manifest, files), horizon) = (self.store.state(), (self.horizon)());
        let place = files.files.iter().position(|file| file.is_among(inputs)).unwrap_or(0);
        let above = FileSet { generation: 0, files: [tail, &files.files[..place]].concat() };
        let mut below = files.files[place..].to_vec();
        below.retain(|file| !file.is_among(inputs));
        drop(files);
        let mut filter = CompactionFilter::new(&self.store, &horizon, &below).under(&above);
        compaction::merge(inputs, &manifest.catalog, &mut filter, pause)?;
        let added = Vec::from_iter(filter.finish(&manifest.catalog)?);
        self.install(Change { added, replaced: inputs, advance })
    }

    /// Runs `step`, and again with the reserve's room if it lacks space and `may_borrow`.
    pub(super) fn borrowing(&self, may_borrow: bool, step: impl Fn() -> Result<()>) -> Result<()> {
        match step() {
            Err(error) if may_borrow && errors::is_out_of_space(&error) => {
                let outcome = self.reserve.lend(step);
                self.fit_reserve();
                outcome
            }
            outcome => outcome,
        }
    }
}
