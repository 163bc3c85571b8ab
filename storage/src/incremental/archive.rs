//! The files of an incremental backup.

use std::path::Path;
use std::sync::Arc;

use pentimento_base::{ErrorKind, Result, Timestamp, error};
use pentimento_wal::fs::{Access, DirLock, FileSystem};
use pentimento_wal::{remove_if_present, segment_file_name};

use crate::codec::{self, PREAMBLE_BYTES, Reader};
use crate::directory::{BACKUP, BACKUP_DRAFT, Directory};
use crate::errors;
use crate::file::RawFile;
use crate::history::History;
use crate::manifest::Manifest;
use crate::note::WallTime;

const BACKUP_MAGIC: &[u8; 8] = b"PENTBACK";
const RUN_MAGIC: &[u8; 8] = b"PENTBRUN";

/// A backup's directory, locked.
pub struct Archive {
    pub dir: Directory,
    /// The finished runs are numbered from 1 to this.
    pub runs: u64,
    _lock: DirLock,
}

/// What one run has added.
pub struct Run {
    pub number: u64,
    /// Its last commit, even if that is internal.
    pub last: Timestamp,
    /// Every commit that had returned by this time is in the backup.
    pub began: WallTime,
    /// None of its commits was made after this time.
    pub ended: WallTime,
    pub history: History,
    /// `None` for an increment.
    pub base: Option<Base>,
}

pub struct Base {
    pub manifest: Manifest,
    /// One for each file of the manifest.
    pub copies: Vec<FileCopy>,
}

/// Where a data file's copy is. A file that an earlier base has is not copied again.
#[derive(Clone, Copy)]
pub struct FileCopy {
    pub run: u64,
    /// Tells apart files of one number and size, as a reader and a writer may each have made.
    pub fingerprint: u64,
}

fn prefix_of(run: u64) -> String {
    format!("run-{run:08}")
}

fn record_name(run: u64) -> String {
    prefix_of(run) + ".info"
}

fn data_name(run: u64, number: u64) -> String {
    format!("{}-{number:08}.data", prefix_of(run))
}

impl Archive {
    /// Opens a backup. For writing, it begins one if the directory is empty or missing.
    pub fn open(fs: Arc<dyn FileSystem>, path: &Path, access: Access) -> Result<Self> {
        let dir = Directory::open(fs, path, access)?;
        let listing = dir.list()?;
        if !listing.is_incremental_backup()
            && (access == Access::Read || listing.names().count() > 0)
        {
            let has_runs = listing.has(&record_name(1));
            let why = match access {
                _ if has_runs => return Err(errors::missing(&dir.path_of(BACKUP))),
                Access::Read => "holds no backup; check the path",
                Access::ReadWrite => {
                    "holds something else than an incremental backup; choose a new directory"
                }
            };
            return Err(errors::unusable(dir.path(), why));
        }
        let _lock = dir.lock(access).map_err(|failure| match failure.kind() {
            ErrorKind::AlreadyOpen => {
                let message = format!("another backup or restore is using {:?}", dir.path());
                error::new(ErrorKind::AlreadyOpen, message + "; try again when it has ended")
            }
            _ => failure,
        })?;
        let is_new = dir.list()?.names().all(|name| name == BACKUP_DRAFT);
        let mut archive = Self { dir, runs: 0, _lock };
        if !is_new {
            archive.runs = archive.read(BACKUP, BACKUP_MAGIC, |reader| reader.varint())?;
        } else if access == Access::ReadWrite {
            archive.dir.begin(BACKUP_DRAFT)?;
            archive.set_runs(0)?;
        }
        Ok(archive)
    }

    fn read<T>(
        &self,
        name: &str,
        magic: &[u8; 8],
        decode: impl FnOnce(&mut Reader) -> Option<T>,
    ) -> Result<T> {
        let bytes = self.dir.read_whole(name, magic)?;
        let body = bytes.get(PREAMBLE_BYTES..).and_then(codec::checked);
        body.and_then(|body| decode(&mut Reader::new(body)))
            .ok_or_else(|| errors::damaged(&self.dir.path_of(name), "it fails its checks"))
    }

    fn write(&self, name: &str, magic: &[u8; 8], encode: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let mut out = codec::preamble(magic);
        encode(&mut out);
        codec::put_checksum(&mut out, PREAMBLE_BYTES);
        self.dir.write_whole(name, &out)
    }

    fn set_runs(&self, runs: u64) -> Result<()> {
        self.write(BACKUP_DRAFT, BACKUP_MAGIC, |out| codec::put_varint(out, runs))?;
        self.dir.replace(BACKUP, BACKUP_DRAFT)
    }

    pub fn run(&self, number: u64) -> Result<Run> {
        self.read(&record_name(number), RUN_MAGIC, |reader| {
            let (number, last) = (reader.varint().filter(|&it| it == number)?, reader.commit()?);
            let (began, ended) = (WallTime(reader.varint()?), WallTime(reader.varint()?));
            let history = History::decode(reader)?;
            let mut base = None;
            if !reader.is_empty() {
                let manifest = Manifest::decode(reader.bytes()?, self.dir.path()).ok()?;
                let copy =
                    |_| Some(FileCopy { run: reader.varint()?, fingerprint: reader.varint()? });
                let copies = manifest.files.iter().map(copy).collect::<Option<_>>()?;
                base = Some(Base { manifest, copies });
            }
            Some(Run { number, last, began, ended, history, base })
        })
    }

    /// The finished runs, each read when its turn comes.
    pub fn newest_first(&self) -> impl Iterator<Item = Result<Run>> {
        (1..=self.runs).rev().map(|number| self.run(number))
    }

    /// Makes a run part of the backup. Its other files must be synced. After an error it may be.
    pub fn add(&self, run: &Run) -> Result<()> {
        self.write(&record_name(run.number), RUN_MAGIC, |out| {
            codec::put_varints(out, [run.number, run.last.0, run.began.0, run.ended.0]);
            run.history.encode(out);
            if let Some(Base { manifest, copies }) = &run.base {
                codec::put_bytes(out, &manifest.encode());
                codec::put_varints(out, copies.iter().flat_map(|it| [it.run, it.fingerprint]));
            }
        })?;
        self.set_runs(run.number)
    }

    /// Removes what a run that never finished has left.
    pub fn remove_unfinished_run(&self) -> Result<()> {
        let (prefix, segment) = (prefix_of(self.runs + 1), segment_file_name(self.runs + 1));
        let is_its = |name: &&str| {
            let rest = name.strip_prefix(&prefix);
            *name == segment || rest.is_some_and(|it| it == ".info" || it.ends_with(".data"))
        };
        let listing = self.dir.list()?;
        let mut left = listing.names().filter_map(|name| name.to_str()).filter(is_its);
        left.try_for_each(|name| remove_if_present(&*self.dir.handle, name))
    }

    pub fn create_data(&self, run: u64, number: u64) -> Result<RawFile> {
        RawFile::create(&*self.dir.handle, &data_name(run, number), number)
    }

    pub fn open_data(&self, run: u64, number: u64) -> Result<RawFile> {
        RawFile::open(&*self.dir.handle, &data_name(run, number), number)
    }
}
