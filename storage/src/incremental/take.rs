//! Adds a run to an incremental backup.

use std::path::Path;

use pentimento_base::{ErrorKind, Result, Timestamp, error, events};
use pentimento_wal::fs::Access;
use pentimento_wal::{SegmentCopy, Start};
use twox_hash::XxHash3_64;

use super::archive::{Archive, Base, FileCopy, Run};
use crate::file::RawFile;
use crate::follower::{Follower, Found, Outcome, Wanted};
use crate::note::WallTime;
use crate::position::Position;
use crate::progress::Progress;
use crate::storage::Storage;
use crate::{backup, batch, errors};

/// The end of a data file has its table of contents, its last index blocks and their checksums.
const FINGERPRINTED_BYTES: u64 = 16 << 10;

/// One run in progress.
struct Taking<'a> {
    storage: &'a Storage,
    archive: &'a Archive,
    progress: &'a Progress,
    began: WallTime,
}

impl Storage {
    /// Adds every commit so far to the backup in `dir`, and returns its newest position. A live
    /// reader is brought up to date through `refresh`.
    pub fn backup_incremental(
        &self,
        dir: &Path,
        progress: &Progress,
        refresh: impl FnOnce() -> Result<()>,
    ) -> Result<Position> {
        self.store.check_open()?;
        let archive = &Archive::open(self.store.dir.fs.clone(), dir, Access::ReadWrite)?;
        let previous = archive.newest_first().next().transpose()?;
        // An earlier run may have been killed just after it replaced `BACKUP`.
        archive.dir.sync()?;
        archive.remove_unfinished_run()?;
        let taking = Taking { storage: self, archive, progress, began: WallTime::now() };
        refresh()?;
        self.sync()?;
        let run = taking.run(previous).inspect_err(|_| {
            // A failure to clean up is ignored in favour of the error of the copy.
            let _ = archive.remove_unfinished_run();
        })?;
        if run.number > archive.runs {
            archive.add(&run)?;
        }
        let (dest, position) = (archive.dir.path().to_owned(), run.history.position());
        let (run, is_base) = (run.number, run.base.is_some());
        events::defer(move || tracing::info!(?dest, run, is_base, %position, "incremental backup"));
        Ok(position)
    }
}

impl Taking<'_> {
    /// The new run, or the previous one if nothing has been committed since.
    fn run(&self, previous: Option<Run>) -> Result<Run> {
        let Some(previous) = previous else { return self.base(None) };
        match self.increment(previous) {
            Err(error)
                if matches!(error.kind(), ErrorKind::ChangesExpired | ErrorKind::Corruption) =>
            {
                // Damage to a retained segment must not keep sound data files from being copied.
                if error.kind() == ErrorKind::Corruption {
                    events::defer(move || tracing::warn!(?error, "the backup takes a new base"));
                }
                self.archive.remove_unfinished_run()?;
                let is_base = |run: &Result<Run>| !run.as_ref().is_ok_and(|it| it.base.is_none());
                self.base(self.archive.newest_first().find(is_base).transpose()?)
            }
            Err(error) if error.kind() == ErrorKind::InvalidArgument => {
                let why =
                    "is a backup of another history than this database's; choose a new directory";
                Err(error::in_context(errors::unusable(self.archive.dir.path(), why), &error))
            }
            outcome => outcome,
        }
    }

    fn increment(&self, previous: Run) -> Result<Run> {
        let (storage, after) = (self.storage, previous.history.position_of(previous.last));
        let Found { mut follower, mut list, .. } =
            Follower::open(storage, after, Wanted::EveryCommit)?;
        let newest = || Timestamp(storage.files().log_start.sequence - 1);
        let (through, number) = (storage.durable().unwrap_or_else(newest), previous.number + 1);
        if through <= previous.last {
            return Ok(previous);
        }
        let start = Start { segment: number, sequence: previous.last.0 + 1 };
        let mut copy = SegmentCopy::create(self.archive.dir.handle.clone(), start)?;
        // Only the history is wanted of the list, and a restore finds the former names in the frames.
        list.tables.clear();
        list.history = previous.history;
        while follower.last < through {
            let outcome = follower.read(storage, through, |frames| {
                if let Some(bad) =
                    frames.clone().find(|&it| !batch::replay(it, &mut list, |_, _| ()))
                {
                    return Err(errors::undecodable(
                        storage.store.dir.path(),
                        Timestamp(bad.sequence),
                    ));
                }
                self.progress.expect(frames.bytes());
                self.progress.advance(frames.bytes());
                copy.append(frames)
            });
            if !matches!(outcome?, Outcome::Read(())) {
                return Err(errors::expired(storage.store.dir.path(), after));
            }
        }
        copy.finish()?;
        list.history.shorten(previous.last);
        let (began, ended, history) = (self.began, WallTime::now(), list.history);
        Ok(Run { number, last: through, began, ended, history, base: None })
    }

    fn base(&self, earlier: Option<Run>) -> Result<Run> {
        let (store, number) = (&self.storage.store, self.archive.runs + 1);
        let files = backup::files_of_every_commit(store, self.storage.maintainer.as_deref())?;
        let mut manifest = store.manifest_of(&files);
        let (last, history) =
            (Timestamp(manifest.log_start.sequence - 1), &mut manifest.table_list.history);
        let ended = history.time_of_last_change().unwrap_or_else(WallTime::now);
        history.shorten(last);
        let history = history.clone();

        let earlier = earlier.and_then(|run| run.base);
        let mut copies = Vec::new();
        for (file, listed) in files.files.iter().zip(&manifest.files) {
            let fingerprint = fingerprint(&file.raw)?;
            let mut known = earlier.iter().flat_map(|it| it.manifest.files.iter().zip(&it.copies));
            let same = known.find(|(it, copy)| *it == listed && copy.fingerprint == fingerprint);
            let same = same.filter(|(_, copy)| self.is_still_there(listed.number, copy));
            self.progress.expect(same.map_or(listed.size_bytes, |_| 0));
            copies.push(FileCopy { run: same.map_or(number, |(_, copy)| copy.run), fingerprint });
        }
        for (file, _) in files.files.iter().zip(&copies).filter(|(_, copy)| copy.run == number) {
            let copy = self.archive.create_data(number, file.raw.number)?;
            backup::copy_file(&file.raw, copy, self.progress, || store.check_open())?;
        }
        let base = Some(Base { manifest, copies });
        Ok(Run { number, last, began: self.began, ended, history, base })
    }

    fn is_still_there(&self, number: u64, copy: &FileCopy) -> bool {
        let found = self.archive.open_data(copy.run, number).and_then(|file| fingerprint(&file));
        found.is_ok_and(|found| found == copy.fingerprint)
    }
}

fn fingerprint(file: &RawFile) -> Result<u64> {
    let bytes = file.size_bytes.min(FINGERPRINTED_BYTES);
    Ok(XxHash3_64::oneshot(&file.read(file.size_bytes - bytes, bytes as usize)?))
}
