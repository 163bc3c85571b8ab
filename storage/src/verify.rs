//! Reads every checksum of a closed database, and changes nothing.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use pentimento_base::{Error, ErrorKind, Result, Timestamp};
use pentimento_wal::errors::Damage;
use pentimento_wal::fs::{Access, DirLock, FileSystem};
use pentimento_wal::{LogContents, TornTail};

use crate::batch::Intent;
use crate::directory::Directory;
use crate::file::{self, RawFile};
use crate::manifest::Manifest;
use crate::progress::Progress;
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

/// Checks the manifest, every block of every data file, and the log.
///
/// What a crash leaves behind, such as a torn tail or an unlisted file, is not damage. Fails if
/// `dir` holds no database, is open for writing, has a newer format, or a file cannot be opened.
pub fn verify(fs: Arc<dyn FileSystem>, dir: &Path) -> Result<Verification> {
    verify_with_progress(fs, dir, &Progress::default())
}

/// As [`verify`], saying how far it has got.
pub fn verify_with_progress(
    fs: Arc<dyn FileSystem>,
    dir: &Path,
    progress: &Progress,
) -> Result<Verification> {
    Ok(Inspection::run(fs, dir, progress, 1)?.found)
}

/// A database that has been checked, and stays locked against writers.
pub struct Inspection {
    pub dir: Directory,
    pub manifest: Option<Manifest>,
    /// The files that the manifest lists or, with none, all that are there. Those that are
    /// missing are left out.
    pub files: Vec<RawFile>,
    pub missing: Vec<PathBuf>,
    pub log: LogContents,
    pub found: Verification,
    _lock: DirLock,
}

impl Inspection {
    /// `progress` is told to expect this many `passes` over the data files, of which this is the first.
    pub fn run(
        fs: Arc<dyn FileSystem>,
        path: &Path,
        progress: &Progress,
        passes: u64,
    ) -> Result<Self> {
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
            None => listing.data_files().into_iter().map(|number| (number, None)).collect(),
        };

        let sizes = listed.iter().filter_map(|(_, size_bytes)| *size_bytes);
        sizes.for_each(|size_bytes| progress.expect(size_bytes.saturating_mul(passes)));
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
            progress.expect(size_bytes.map_or(raw.size_bytes.saturating_mul(passes), |_| 0));
            let advance = |bytes: &[u8]| {
                progress.advance(bytes.len() as u64);
                Ok(())
            };
            let outline = raw.check_preamble_and_size(size_bytes.unwrap_or(raw.size_bytes));
            found.note(&path, outline.and_then(|()| file::check_every_byte(&raw, advance)))?;
            found.data_files += 1;
            files.push(raw);
        }
        let log = found.check_log(&dir, manifest.as_ref())?;
        Ok(Self { dir, manifest, files, missing, log, found, _lock })
    }
}

/// Whether an error counts as damage. A failed read may be a bad sector, but a shortage or a lack
/// of permission says nothing about the file.
fn is_damage(error: &Error) -> bool {
    error.kind() == ErrorKind::Corruption
        || (error.kind() == ErrorKind::Io && !errors::is_refusal(error))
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

    fn check_log(&mut self, dir: &Directory, manifest: Option<&Manifest>) -> Result<LogContents> {
        let start = manifest.map(|manifest| manifest.log_start);
        let log = LogContents::read(dir.handle.clone(), start)?;
        for damage in log.damage() {
            self.note::<()>(&damage.path, Err(damage.error.clone()))?;
        }
        let mut undecodable = None;
        log.for_each_segment(|segment| {
            for frame in segment.frames().take_while(|it| it.sequence <= log.intact_through()) {
                self.logged_commits += u64::from(Intent::of(frame.payload).is_some());
                if !batch::decodes(frame.payload) {
                    undecodable.get_or_insert(Timestamp(frame.sequence));
                }
            }
            Ok(())
        })?;
        if let Some(commit) = undecodable {
            let error = errors::undecodable(dir.path(), commit);
            self.damage.push(Damage { path: dir.path().to_owned(), error });
        }
        self.torn_tail = log.torn_tail();
        Ok(log)
    }
}
