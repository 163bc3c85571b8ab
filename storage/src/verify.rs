//! Reads every checksum of a closed database, and changes nothing.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pentimento_base::{Error, ErrorKind, Result};
use pentimento_wal::fs::{Access, DirLock, FileSystem};
use pentimento_wal::{Survey, TornTail};

use crate::directory::Directory;
use crate::file::{
    RawFile, {self},
};
use crate::manifest::Manifest;
use crate::{batch, errors};

/// What [`verify`] found.
#[derive(Clone, Debug, Default)]
pub struct Verification {
    /// How many data files were read.
    pub data_files: u64,
    /// How many commits were read from the log.
    pub logged_commits: u64,
    /// One for each file that is damaged, missing or unreadable. Empty if the database is sound.
    pub damage: Vec<Damage>,
    /// What opening would drop from the end of the log.
    pub torn_tail: Option<TornTail>,
}

/// The first fault found in a file.
#[derive(Clone, Debug)]
pub struct Damage {
    /// The file.
    pub path: PathBuf,
    /// `Corruption`, or `Io` if the disk would not give part of the file. Its message names the file.
    pub error: Error,
}

/// Checks the manifest, every block of every data file, and the log.
///
/// What a crash leaves behind, such as a torn tail or an unlisted file, is not damage. Fails if
/// `dir` holds no database, is open for writing, is in a newer format, or has a file that cannot be
/// opened.
pub fn verify(fs: Arc<dyn FileSystem>, dir: &Path) -> Result<Verification> {
    Ok(Inspection::take(fs, dir)?.found)
}

/// A database that has been checked, and stays locked against writers.
pub struct Inspection {
    pub dir: Directory,
    pub manifest: Option<Manifest>,
    /// The files that the manifest lists or, with none, all that are there. Those that are
    /// missing are left out.
    pub files: Vec<RawFile>,
    pub missing: Vec<PathBuf>,
    pub log: Survey,
    pub found: Verification,
    _lock: DirLock,
}

impl Inspection {
    pub fn take(fs: Arc<dyn FileSystem>, path: &Path) -> Result<Self> {
        let dir = Directory::open(fs, path, Access::Read)?;
        let _lock = dir.lock(Access::Read)?;
        let listing = dir.list()?;
        let mut found = Verification::default();
        let manifest = match found.note(&dir.manifest_path(), dir.find_manifest(&listing))? {
            Some(None) => return Err(dir.no_database()),
            manifest => manifest.flatten(),
        };
        let listed: Vec<_> = match &manifest {
            Some(manifest) => {
                manifest.files.iter().map(|f| (f.number, Some(f.size_bytes))).collect()
            }
            None => listing.data_files.iter().map(|&number| (number, None)).collect(),
        };

        let (mut files, mut missing) = (Vec::new(), Vec::new());
        for (number, size_bytes) in listed {
            let path = dir.data_path(number);
            let opened = match dir.open_data(number) {
                Err(error) if error.kind() == ErrorKind::Io => return Err(error),
                opened => opened,
            };
            let Some(raw) = found.note(&path, opened)? else {
                missing.push(path);
                continue;
            };
            let outline = raw.check_outline(size_bytes.unwrap_or(raw.size_bytes));
            found.note(&path, outline.and_then(|()| file::check_every_byte(&raw, |_| Ok(()))))?;
            found.data_files += 1;
            files.push(raw);
        }
        let log = found.check_log(&dir, manifest.as_ref())?;
        Ok(Self { dir, manifest, files, missing, log, found, _lock })
    }
}

/// A failed read may be a bad sector. A refusal or a shortage says nothing of the file.
fn is_damage(error: &Error) -> bool {
    let is_refusal = errors::shortage(error).is_some()
        || errors::cause(error)
            .is_some_and(|cause| cause.kind() == io::ErrorKind::PermissionDenied);
    error.kind() == ErrorKind::Corruption || (error.kind() == ErrorKind::Io && !is_refusal)
}

impl Verification {
    /// Records a file's damage. Any other error ends the inspection.
    fn note<T>(&mut self, path: &Path, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error) if is_damage(&error) => {
                self.damage.push(Damage { path: path.to_owned(), error });
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    fn check_log(&mut self, dir: &Directory, manifest: Option<&Manifest>) -> Result<Survey> {
        let start = manifest.map(|manifest| manifest.log_start);
        let survey = Survey::take(dir.handle.clone(), start).map_err(errors::log)?;
        for damage in survey.damage() {
            self.note::<()>(damage.path(), Err(errors::log(damage.clone())))?;
        }
        let intact =
            || survey.frames().take_while(|frame| frame.sequence <= survey.intact_through());
        if let Some(frame) =
            intact().find(|frame| batch::decode(frame.payload, |_, _| ()).is_none())
        {
            self.note::<()>(dir.path(), Err(errors::undecodable(dir.path(), frame.sequence)))?;
        }
        self.logged_commits = intact().filter(|frame| !frame.payload.is_empty()).count() as u64;
        self.torn_tail = survey.torn_tail();
        Ok(survey)
    }
}
