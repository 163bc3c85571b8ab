//! A database's directory: its lock, the names of its files, and the replacement of its manifest.
//!
//! Every file is reached through the directory's handle, so a database stays in the directory that
//! it opened, whatever its path comes to mean.
//!
//! A manifest is written under a draft's name and then renamed. The first one's draft is made
//! before any other file, so a directory always tells an unfinished database from a damaged one.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind as Os;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pentimento_base::{Error, ErrorKind, Result, Timestamp, detached, error};
use pentimento_wal::fs::{Access, Dir, DirLock, File, FileSystem, LOCK_FILE_NAME};
use pentimento_wal::{Log, LogOptions, LogReader, remove_if_present, segment_number};

use crate::codec::{self, PREAMBLE_BYTES};
use crate::errors;
use crate::file::RawFile;
use crate::history::History;
use crate::manifest::{self, Manifest};

const MANIFEST: &str = "MANIFEST";
/// The draft of a new database's first manifest.
pub const CREATING_DRAFT: &str = "MANIFEST.creating";
/// The draft of the first manifest of a backup or a salvaged copy.
const COPYING_DRAFT: &str = "MANIFEST.copying";
/// The draft of the present manifest's successor.
pub const NEXT_DRAFT: &str = "MANIFEST.next";
/// What an incremental backup has in the place of a manifest, and the draft of that.
pub const BACKUP: &str = "BACKUP";
pub const BACKUP_DRAFT: &str = "BACKUP.next";
/// The folder in which a member of a replicated group keeps its Raft log.
pub const RAFT_FOLDER: &str = "pentimento.raft";
pub const RESERVE: &str = "pentimento.reserve";
const MAX_MANIFEST_BYTES: u64 = 64 << 20;
/// What systems and habits put in a directory that people would still call empty.
const IGNORED_NAMES: [&str; 11] = [
    LOCK_FILE_NAME,
    "lost+found",
    ".DS_Store",
    ".gitignore",
    ".gitkeep",
    ".keep",
    ".snapshot",
    ".zfs",
    "desktop.ini",
    "System Volume Information",
    "Thumbs.db",
];

/// A directory's entries, without `IGNORED_NAMES`.
pub struct Listing(Vec<OsString>);

impl Listing {
    /// The numbers of the data files, in ascending order.
    pub fn data_files(&self) -> Vec<u64> {
        let mut numbers: Vec<_> = self.0.iter().filter_map(|name| data_file_number(name)).collect();
        numbers.sort_unstable();
        numbers
    }

    pub fn is_database(&self) -> bool {
        self.has(MANIFEST)
    }

    /// Whether an incremental backup was ever begun here.
    pub fn is_incremental_backup(&self) -> bool {
        self.has(BACKUP) || self.has(BACKUP_DRAFT)
    }

    pub fn names(&self) -> impl Iterator<Item = &OsStr> {
        self.0.iter().map(OsString::as_os_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|entry| entry == name)
    }

    fn has_foreign_files(&self) -> bool {
        let own = [MANIFEST, CREATING_DRAFT, COPYING_DRAFT, NEXT_DRAFT, RESERVE, RAFT_FOLDER];
        self.0.iter().any(|name| !is_log_or_data(name) && own.iter().all(|own| name != own))
    }
}

#[derive(Clone)]
pub struct Directory {
    pub fs: Arc<dyn FileSystem>,
    pub handle: Arc<dyn Dir>,
}

/// Unlisted files with such names are removed, so a bare number, which may be a date, will not do.
fn data_file_name(number: u64) -> String {
    format!("sorted-{number:08}.data")
}

fn data_file_number(name: &OsStr) -> Option<u64> {
    let number = name.to_str()?.strip_prefix("sorted-")?.strip_suffix(".data")?.parse().ok()?;
    (number < 1 << 61 && *name == *data_file_name(number)).then_some(number)
}

fn is_log_or_data(name: &OsStr) -> bool {
    segment_number(name).is_some() || data_file_number(name).is_some()
}

fn create_all(fs: &dyn FileSystem, path: &Path) -> std::io::Result<()> {
    let created = match (fs.create_dir(path), path.parent()) {
        (Err(cause), Some(parent)) if cause.kind() == Os::NotFound => {
            create_all(fs, parent).and_then(|()| fs.create_dir(path))
        }
        (created, _) => created,
    };
    created.or_else(|cause| if cause.kind() == Os::AlreadyExists { Ok(()) } else { Err(cause) })
}

impl Directory {
    /// Opens the directory. For writing, it first makes the directory and its parents if need be.
    pub fn open(fs: Arc<dyn FileSystem>, path: &Path, access: Access) -> Result<Self> {
        if path.as_os_str().is_empty() {
            return Err(errors::unusable(path, "is an empty path; name a directory"));
        }
        // Messages must make sense after a change of working directory.
        let path = &fs.absolute(path).map_err(errors::io("resolve", path))?;
        let mut opened = fs.open_dir(path);
        if access == Access::ReadWrite && opened.as_ref().is_err_and(|e| e.kind() == Os::NotFound) {
            opened = create_all(&*fs, path).and_then(|()| fs.open_dir(path));
        }
        let handle = opened.map_err(|cause| match cause.kind() {
            Os::NotADirectory => {
                errors::unusable(path, "is a file, or lies under one; a database is a directory")
            }
            Os::NotFound => errors::unusable(path, "does not exist; check the path"),
            Os::InvalidInput | Os::InvalidFilename => errors::unusable(path, "is not a valid path"),
            _ => errors::io("open the directory", path)(cause),
        })?;
        Ok(Self { fs, handle })
    }

    /// The absolute path that it was opened by, for messages.
    #[inline]
    pub fn path(&self) -> &Path {
        self.handle.path()
    }

    pub fn path_of(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    pub fn lock(&self, access: Access) -> Result<DirLock> {
        // On Windows the lock is a file, which must not be left in somebody else's directory.
        if cfg!(windows)
            && access == Access::ReadWrite
            && let listing = self.list()?
            && listing.has_foreign_files()
            && !listing.is_incremental_backup()
            && let Err(error) = self.find_manifest(&listing)
            && error.kind() == ErrorKind::InvalidArgument
        {
            return Err(error);
        }
        let path = self.path();
        let explain = |cause: std::io::Error| match cause.kind() {
            Os::WouldBlock => {
                let message = format!(
                    "the database at {path:?} is held by another process, or by another handle in \
                     this one; close that one first"
                );
                error::new(ErrorKind::AlreadyOpen, message)
            }
            _ => errors::io("lock the directory", path)(cause),
        };
        detached::open_after(self.handle.id(), || self.handle.lock(access).map_err(explain))
    }

    pub fn sync(&self) -> Result<()> {
        self.handle.sync().map_err(errors::io("sync", self.path()))
    }

    /// Syncs every ancestor, since an earlier attempt that was killed may have created any of them.
    fn sync_parents(&self) -> Result<()> {
        use Os::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
        const NOT_OURS_TO_SYNC: [Os; 4] =
            [InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported];
        self.path().ancestors().skip(1).try_for_each(|parent| {
            match self.fs.open_dir(parent).and_then(|parent| parent.sync()) {
                Err(cause) if NOT_OURS_TO_SYNC.contains(&cause.kind()) => Ok(()),
                synced => synced.map_err(errors::io("sync", parent)),
            }
        })
    }

    pub fn list(&self) -> Result<Listing> {
        let mut names = self.handle.list().map_err(errors::io("list", self.path()))?;
        names.retain(|name| IGNORED_NAMES.iter().all(|ignored| name != ignored));
        Ok(Listing(names))
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.path_of(MANIFEST)
    }

    /// The manifest, or `None` if the directory is free for a new database.
    pub fn find_manifest(&self, listing: &Listing) -> Result<Option<Manifest>> {
        let has_our_files = listing.0.iter().any(|name| is_log_or_data(name));
        if listing.has(MANIFEST) {
            // Other programs have files of that name too.
            let seems_foreign = listing.has_foreign_files() && !has_our_files;
            return self.read_manifest().map(Some).map_err(|error| match error.kind() {
                ErrorKind::Corruption if seems_foreign => self.foreign(),
                _ => error,
            });
        }
        if listing.is_incremental_backup() {
            let why = "is an incremental backup, not a database; restore it into a new directory";
            Err(errors::unusable(self.path(), why))
        } else if listing.has(COPYING_DRAFT) {
            let message = format!(
                "{:?} is missing, because the copy into this directory never finished; \
                 remove the directory and copy again",
                self.manifest_path()
            );
            Err(error::new(ErrorKind::Corruption, message))
        } else if listing.has(CREATING_DRAFT) && listing.data_files().is_empty()
            || listing.0.is_empty()
        {
            Ok(None)
        } else if has_our_files {
            Err(errors::missing(&self.manifest_path()))
        } else {
            Err(self.foreign())
        }
    }

    fn foreign(&self) -> Error {
        let why = "holds other files and no database; choose an empty or a new directory";
        errors::unusable(self.path(), why)
    }

    pub fn has_lost_manifest(&self) -> bool {
        self.handle.open(MANIFEST, Access::Read).is_err_and(|cause| cause.kind() == Os::NotFound)
    }

    pub fn no_database(&self) -> Error {
        errors::unusable(self.path(), "holds no database; check the path")
    }

    /// Gives a database of format 1 an identity, which every opener derives alike until the next
    /// manifest stores it.
    pub fn identify(&self, manifest: &mut Manifest) -> Result<()> {
        let Manifest { log_start, table_list, .. } = manifest;
        if !table_list.history.has_identity() {
            let salt = match LogReader::open(self.handle.clone(), log_start.segment) {
                // Reading the log will report this.
                Err(error) if error.kind() == ErrorKind::Corruption => None,
                opened => opened?.map(|reader| reader.salt()),
            };
            let last = Timestamp(log_start.sequence - 1);
            table_list.history = History::with_id(salt.unwrap_or_default(), last);
        }
        Ok(())
    }

    /// The manifest as it is now, for a reader that holds no lock.
    pub fn present_manifest(&self) -> Result<Manifest> {
        // A listing may miss a name that is being replaced, so it only explains a failure.
        let explain = |_| self.find_manifest(&self.list()?)?.ok_or_else(|| self.no_database());
        let mut manifest = self.read_manifest().or_else(explain)?;
        self.identify(&mut manifest).map(|()| manifest)
    }

    fn read_manifest(&self) -> Result<Manifest> {
        Manifest::decode(&self.read_whole(MANIFEST, manifest::MAGIC)?, &self.manifest_path())
    }

    /// Reads a file that is no longer than a manifest may be, once its preamble is found valid.
    pub fn read_whole(&self, name: &str, magic: &[u8; 8]) -> Result<Vec<u8>> {
        let raw = RawFile::open(&*self.handle, name, 0)?;
        codec::check_preamble(&raw.read(0, PREAMBLE_BYTES)?, magic, &raw.path)?;
        if raw.size_bytes > MAX_MANIFEST_BYTES {
            return Err(errors::damaged(&raw.path, "it is too long"));
        }
        raw.read(0, raw.size_bytes as usize)
    }

    fn open_draft(&self, draft: &str) -> Result<Arc<dyn File>> {
        match self.handle.create(draft) {
            Err(cause) if cause.kind() == Os::AlreadyExists => {
                let file = self.handle.open(draft, Access::ReadWrite);
                file.and_then(|file| file.set_size(0).map(|()| file))
            }
            created => created,
        }
        .map_err(errors::io("create", &self.path_of(draft)))
    }

    /// Makes the draft durable, and with it the names of the files that it lists.
    pub fn write_draft(&self, draft: &str, manifest: &Manifest) -> Result<()> {
        self.write_whole(draft, &manifest.encode())
    }

    /// Writes a file in place of any of that name, and makes it and every name durable.
    pub fn write_whole(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.path_of(name);
        if bytes.len() as u64 > MAX_MANIFEST_BYTES {
            return Err(errors::unusable(&path, "cannot list so many tables; drop some"));
        }
        let file = self.open_draft(name)?;
        file.write_at(bytes, 0).and_then(|()| file.sync()).map_err(errors::io("write", &path))?;
        self.sync()
    }

    /// Makes the draft the manifest. After an error, the disk may hold either.
    pub fn adopt_draft(&self, draft: &str) -> Result<()> {
        self.replace(MANIFEST, draft)
    }

    /// Durably puts a draft in the place of the file `name`. After an error, the disk may hold either.
    pub fn replace(&self, name: &str, draft: &str) -> Result<()> {
        self.handle.rename(draft, name).map_err(errors::io("replace", &self.path_of(name)))?;
        self.sync()
    }

    /// Durably marks the directory as an unfinished database, by creating an empty draft.
    pub fn begin(&self, draft: &str) -> Result<()> {
        self.open_draft(draft)?;
        self.sync()?;
        self.sync_parents()
    }

    /// Claims an empty or missing directory for a copy.
    pub fn begin_copy(fs: Arc<dyn FileSystem>, path: &Path) -> Result<(Self, DirLock)> {
        let dir = Self::open(fs, path, Access::ReadWrite)?;
        let not_empty = || errors::unusable(dir.path(), "is not empty; copy into a new directory");
        let lock = dir.lock(Access::ReadWrite).map_err(|error| match error.kind() {
            ErrorKind::AlreadyOpen | ErrorKind::InvalidArgument => not_empty(),
            _ => error,
        })?;
        if !dir.list()?.0.is_empty() {
            return Err(not_empty());
        }
        dir.begin(COPYING_DRAFT)?;
        Ok((dir, lock))
    }

    /// Turns the data files copied here into a database, as if it had been closed.
    pub fn finish_copy(&self, manifest: &Manifest) -> Result<()> {
        let (options, manifest) = (LogOptions::new(u64::MAX), &mut manifest.clone());
        manifest.table_list.history.shorten(Timestamp(manifest.log_start.sequence - 1));
        Log::create(self.handle.clone(), manifest.log_start, options, Arc::default())
            .and_then(|log| log.close())?;
        self.write_draft(COPYING_DRAFT, manifest)?;
        self.adopt_draft(COPYING_DRAFT)
    }

    pub fn data_path(&self, number: u64) -> PathBuf {
        self.path_of(&data_file_name(number))
    }

    pub fn open_data(&self, number: u64) -> Result<RawFile> {
        RawFile::open(&*self.handle, &data_file_name(number), number)
    }

    pub fn create_data(&self, number: u64) -> Result<RawFile> {
        RawFile::create(&*self.handle, &data_file_name(number), number)
    }

    /// Removes a data file, if it is there.
    pub fn remove_data(&self, number: u64) -> Result<()> {
        remove_if_present(&*self.handle, &data_file_name(number))
    }
}
