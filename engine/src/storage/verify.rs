//! Reads every checksum of a closed database, and changes nothing.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use pentimento_wal::Survey;
use pentimento_wal::fs::{Access, DirLock, FileSystem};

use super::directory::Directory;
use super::file::{self, RawFile};
use super::manifest::Manifest;
use super::{batch, errors};
use crate::{Error, ErrorKind, Result};

/// What [`verify`] found.
#[derive(Clone, Debug, Default)]
pub struct Verification {
    /// How many data files were read.
    pub data_files: u64,

    /// How many commits were read from the log.
    pub logged_commits: u64,
    /// One for each file that is damaged, missing or unreadable. Empty if the database is sound.
    pub damage: Vec<Damage>,
}

/// The first fault found in a file.
#[derive(Clone, Debug)]
pub struct Damage {
    /// The file.
    pub path: PathBuf,
    /// `Corruption`, or `Io` if the file could not be read. Its message names the file.
    pub error: Error,
}

/// Checks the manifest, every block of every data file, and the log.
///
/// What a crash leaves behind, such as a torn tail or an unlisted file, is not damage. Fails if
/// `dir` holds no database, is open for writing, or is in a newer format.
pub fn verify(fs: Arc<dyn FileSystem>, dir: &Path) -> Result<Verification> {
    Ok(Inspection::take(fs, dir)?.found)
}

/// A database that has been checked, and stays locked against writers.
pub struct Inspection {
    pub dir: Directory,
    pub manifest: Option<Manifest>,
    /// The files that the manifest lists or, with none, all that are there. Those that would not
    /// open are left out.
    pub files: Vec<RawFile>,
    pub unopened: Vec<PathBuf>,
    pub log: Option<Survey>,
    pub found: Verification,
    _lock: DirLock,
}

impl Inspection {
    pub fn take(fs: Arc<dyn FileSystem>, path: &Path) -> Result<Self> {
        let dir = Directory::new(fs, path)?;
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

        let (mut files, mut unopened) = (Vec::new(), Vec::new());
        for (number, size_bytes) in listed {
            let path = dir.data_path(number);
            let Some(raw) = found.note(&path, dir.open_data(number))? else {
                unopened.push(path);
                continue;
            };
            let outline = raw.check_outline(size_bytes.unwrap_or(raw.size_bytes));
            found.note(&path, outline.and_then(|()| file::check_every_byte(&raw, |_| Ok(()))))?;
            found.data_files += 1;

            files.push(raw);
        }
        let log = found.check_log(&dir, manifest.as_ref())?;
        Ok(Self { dir, manifest, files, unopened, log, found, _lock })
    }
}

impl Verification {
    /// Records a file's damage. Any other error ends the inspection.
    fn note<T>(&mut self, path: &Path, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error) if matches!(error.kind(), ErrorKind::Corruption | ErrorKind::Io) => {
                self.damage.push(Damage { path: path.to_owned(), error });
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    fn check_log(
        &mut self,
        dir: &Directory,
        manifest: Option<&Manifest>,
    ) -> Result<Option<Survey>> {
        let start = manifest.map(|manifest| manifest.log_start);
        let mut note = |damage: &pentimento_wal::Error| {
            self.note::<()>(damage.path(), Err(errors::log(damage.clone())))
        };
        let survey = match Survey::take(dir.fs.clone(), &dir.path, start) {
            Ok(survey) => survey,
            Err(failure) => return note(&failure).map(|_| None),
        };
        survey.damage().iter().try_for_each(|damage| note(damage).map(drop))?;
        let intact =
            || survey.frames().take_while(|frame| frame.sequence <= survey.intact_through());
        if let Some(frame) =
            intact().find(|frame| batch::decode(frame.payload, |_, _| ()).is_none())
        {
            self.note::<()>(&dir.path, Err(errors::undecodable(&dir.path, frame.sequence)))?;
        }
        self.logged_commits = intact().count() as u64;
        Ok(Some(survey))
    }
}
