//! Checking a database that is not open for writing, rescuing one that is damaged, and restoring one
//! from a backup.
//!
//! ```
//! use pentimento::{Db, repair};
//!
//! # let scratch = tempfile::tempdir().unwrap();
//! # let (dir, rescued) = (scratch.path().join("db"), scratch.path().join("rescued"));
//! # Db::open(&dir)?.close()?;
//! let verification = repair::verify(&dir)?;
//! if !verification.damage().is_empty() {
//!     eprintln!("{verification}");
//!     eprintln!("{}", repair::salvage(&dir, &rescued)?);
//! }
//! # Ok::<(), pentimento::Error>(())
//! ```

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use pentimento_base::error::{Count, Quoted};
use pentimento_storage as storage;
use pentimento_storage::fs::OsFileSystem;
use pentimento_storage::{Progress, RestorePoint};

use crate::{Position, Result};

/// Reads every checksum of the database in `dir`, and changes nothing.
///
/// Damage is not an error: look for it in [`Verification::damage`]. What a crash leaves behind,
/// such as a [torn tail](Verification::torn_tail), is not damage.
#[doc = example!(dir)]
/// Db::open(&dir)?.close()?;
/// assert!(repair::verify(&dir)?.damage().is_empty());
#[doc = example!(end)]
///
/// # Errors
///
/// `InvalidArgument` if `dir` holds no database, `AlreadyOpen` if it is open for writing,
/// `UnsupportedFormat` if a newer release wrote it, and `Io` if a file cannot be opened.
pub fn verify(dir: impl AsRef<Path>) -> Result<Verification> {
    verify_with_progress(dir.as_ref(), &Progress::default())
}

pub(crate) fn verify_with_progress(dir: &Path, progress: &Progress) -> Result<Verification> {
    let found = storage::verify_with_progress(Arc::new(OsFileSystem), dir, progress)?;
    Ok(Verification {
        data_files: found.data_files,
        logged_commits: found.logged_commits,
        damage: found.damage.into_iter().map(Damage).collect(),
        torn_tail: found.torn_tail.map(TornTail),
    })
}

/// Copies every readable row of the database in `dir`, whose files stay unchanged, into a new
/// database in `dest`. A copy that was cut short never opens.
#[doc = example!(damaged)]
/// println!("{}", repair::salvage(&dir, &rescued)?);
/// assert_eq!(Db::open(&rescued)?.table("fruit")?.get("apple")?.unwrap(), "red");
#[doc = example!(end)]
///
/// # Errors
///
/// Those of [`verify`], `InvalidArgument` if `dest` is not empty, and `Io` if it cannot be written.
pub fn salvage(dir: impl AsRef<Path>, dest: impl AsRef<Path>) -> Result<Salvage> {
    salvage_with_progress(dir.as_ref(), dest.as_ref(), &Progress::default())
}

pub(crate) fn salvage_with_progress(
    dir: &Path,
    dest: &Path,
    progress: &Progress,
) -> Result<Salvage> {
    let done = storage::salvage_with_progress(Arc::new(OsFileSystem), dir, dest, progress)?;
    Ok(Salvage {
        may_hold_stale_rows: done.older_values_may_have_resurfaced(),
        tables: done.tables,
        damage: done.damage.into_iter().map(Damage).collect(),
        torn_tail: done.torn_tail.map(TornTail),
        losses: done.losses.into_iter().map(Loss).collect(),
    })
}

/// Makes a new database in `dest` from a backup, with every commit up to `up_to`, or else all of them.
/// Returns its position. A restore that was cut short never opens.
///
/// The backup is one of [`Db::backup_incremental`](crate::Db::backup_incremental), or one of
/// [`Db::backup`](crate::Db::backup), which has only one position. The new database has a history of its
/// own from there on, so back it up into a new directory.
#[doc = example!(retaining)]
/// # let (backup, restored) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
/// db.backup_incremental(&backup)?;
/// fruit.put("apple", "red")?;
/// let good = db.position();
/// fruit.clear()?;
/// db.backup_incremental(&backup)?;
///
/// assert_eq!(repair::restore(&backup, &restored, Some(good))?, good);
/// assert_eq!(Db::open(&restored)?.table("fruit")?.get("apple")?.unwrap(), "red");
#[doc = example!(end)]
///
/// # Errors
///
/// `ChangesExpired` if `up_to` lies before the backup's first run, or among commits that expired
/// between two runs. `InvalidArgument` if it is of another history or beyond the backup's end, if
/// `backup` holds none, or if `dest` is not empty. `Io` or `Corruption`, naming the file.
pub fn restore(
    backup: impl AsRef<Path>,
    dest: impl AsRef<Path>,
    up_to: Option<Position>,
) -> Result<Position> {
    let point = up_to.map_or(RestorePoint::Latest, RestorePoint::Position);
    restore_with_progress(backup.as_ref(), dest.as_ref(), point, &Progress::default())
}

/// As [`restore`], up to the first commit whose [time](crate::Commit::time) is after `time`. Only a
/// database that retains changes records their times.
///
/// A time after the backup's last run restores all of it, and any later commits are then missing.
#[doc = example!(retaining)]
/// # let (backup, restored) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
/// let tomorrow = std::time::SystemTime::now() + Duration::from_secs(86_400);
/// db.backup_incremental(&backup)?;
/// assert_eq!(repair::restore_to_time(&backup, &restored, tomorrow)?, db.position());
#[doc = example!(end)]
pub fn restore_to_time(
    backup: impl AsRef<Path>,
    dest: impl AsRef<Path>,
    time: SystemTime,
) -> Result<Position> {
    let point = RestorePoint::Time(time);
    restore_with_progress(backup.as_ref(), dest.as_ref(), point, &Progress::default())
}

pub(crate) fn restore_with_progress(
    backup: &Path,
    dest: &Path,
    point: RestorePoint,
    progress: &Progress,
) -> Result<Position> {
    storage::restore(Arc::new(OsFileSystem), backup, dest, point, progress)
}

/// What [`verify`] found. `Display` gives a line for each damaged file, then a summary.
#[doc = example!(damaged)]
/// let found = repair::verify(&dir)?;
/// assert!(found.damage().len() == 1 && found.torn_tail().is_none());
#[doc = example!(end)]
#[derive(Clone, Debug)]
#[must_use = "damage is reported here, not as an error"]
pub struct Verification {
    data_files: u64,
    logged_commits: u64,
    damage: Vec<Damage>,
    torn_tail: Option<TornTail>,
}

impl Verification {
    /// The files that are damaged, missing or unreadable. Empty if the database is sound.
    #[must_use]
    pub fn damage(&self) -> &[Damage] {
        &self.damage
    }

    /// What opening the database would drop from the end of its log.
    #[must_use]
    pub fn torn_tail(&self) -> Option<&TornTail> {
        self.torn_tail.as_ref()
    }
}

impl fmt::Display for Verification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.damage.iter().try_for_each(|damage| writeln!(f, "{damage}"))?;
        self.torn_tail.iter().try_for_each(|tail| writeln!(f, "opening will drop {tail}"))?;
        let verdict = if self.damage.is_empty() { "ok" } else { "damaged" };
        let files = Count(self.data_files, "data file");
        write!(f, "{verdict}: read {files} and {}", Count(self.logged_commits, "logged commit"))
    }
}

/// What [`salvage`] saved and lost. `Display` gives a line for each damaged file, table and loss.
#[doc = example!(damaged)]
/// let report = repair::salvage(&dir, &rescued)?;
/// assert!(report.tables().eq([("fruit", 1)]));
/// assert!(report.damage().len() == 1 && report.torn_tail().is_none());
/// assert!(report.may_hold_stale_rows());
#[doc = example!(end)]
#[derive(Clone, Debug)]
#[must_use = "losses are reported here, not as an error"]
pub struct Salvage {
    tables: Vec<(String, u64)>,
    damage: Vec<Damage>,
    torn_tail: Option<TornTail>,
    losses: Vec<Loss>,
    may_hold_stale_rows: bool,
}

impl Salvage {
    /// The new database's tables, each with its number of rows.
    pub fn tables(&self) -> impl Iterator<Item = (&str, u64)> {
        self.tables.iter().map(|(name, rows)| (name.as_str(), *rows))
    }

    /// The damaged files of the old database. Not all damage loses rows.
    #[must_use]
    pub fn damage(&self) -> &[Damage] {
        &self.damage
    }

    /// What opening the old database would drop from the end of its log. The whole commits in it
    /// were saved, and the rest is among the [`losses`](Self::losses).
    #[must_use]
    pub fn torn_tail(&self) -> Option<&TornTail> {
        self.torn_tail.as_ref()
    }

    /// What may be missing from the new database. Empty if it is a faithful copy.
    #[must_use]
    pub fn losses(&self) -> &[Loss] {
        &self.losses
    }

    /// Whether a lost write or delete may have uncovered a key's older value. A transaction may
    /// then also be present in part.
    #[must_use]
    pub fn may_hold_stale_rows(&self) -> bool {
        self.may_hold_stale_rows
    }
}

impl fmt::Display for Salvage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for damage in &self.damage {
            writeln!(f, "damaged: {:?}", damage.path())?;
        }
        self.torn_tail.iter().try_for_each(|tail| writeln!(f, "found: {tail}"))?;
        for (name, rows) in self.tables() {
            writeln!(f, "saved: {} of table {}", Count(rows, "row"), Quoted(name.as_bytes()))?;
        }
        self.losses.iter().try_for_each(|loss| writeln!(f, "lost: {loss}"))?;
        f.write_str(if self.may_hold_stale_rows {
            "where a write or delete was lost, a key's older value may be back, and a transaction \
             may be present in part"
        } else if self.torn_tail.is_some() {
            "no row was lost before the torn tail"
        } else {
            "no row was lost"
        })
    }
}

/// The first fault found in one file. `Display` names the file and the fault.
#[doc = example!(damaged)]
/// assert!(repair::verify(&dir)?.damage()[0].path().ends_with("MANIFEST"));
#[doc = example!(end)]
#[derive(Clone, Debug)]
pub struct Damage(storage::Damage);

impl Damage {
    /// The file, or the directory if the fault is in a logged commit that has the right checksum.
    #[must_use]
    pub fn path(&self) -> &Path {
        &self.0.path
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0.error)
    }
}

/// Bytes at the end of the log that are no valid next commit, and not known to be synced.
///
/// A crash leaves one, and its commits had then not been made durable. But damage to the commits of
/// the last sync before a crash looks the same. `Display` says where it is and how large.
#[doc = example!(dir)]
/// # let original = tempfile::tempdir().unwrap();
/// # let db = Db::open(&original)?;
/// # db.table("fruit")?.put("apple", "red")?;
/// # for file in std::fs::read_dir(&original).unwrap().flatten() {
/// #     let mut bytes = std::fs::read(file.path()).unwrap_or_default();
/// #     bytes.truncate(bytes.windows(5).position(|it| it == b"apple").unwrap_or(usize::MAX));
/// #     std::fs::write(dir.path().join(file.file_name()), bytes).unwrap();
/// # }
/// // A crash cut short the last commit of the database in `dir`.
/// let found = repair::verify(&dir)?;
/// let tail = found.torn_tail().unwrap();
/// assert!(tail.path().is_file() && tail.bytes() > 0 && tail.whole_commits() == 0);
#[doc = example!(end)]
#[derive(Clone, Debug)]
pub struct TornTail(storage::TornTail);

impl TornTail {
    /// The file in which the tail begins.
    #[must_use]
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// The tail's size, without the zeros that the log preallocates.
    #[must_use]
    pub fn bytes(&self) -> u64 {
        self.0.bytes
    }

    /// How many whole commits lie in the tail, beyond a broken one. [`salvage`] keeps them.
    #[must_use]
    pub fn whole_commits(&self) -> u64 {
        self.0.whole_frames
    }
}

impl fmt::Display for TornTail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Something that may be missing from a salvaged database, such as a range of keys or some commits.
/// `Display` says what.
#[doc = example!(damaged)]
/// let report = repair::salvage(&dir, &rescued)?;
/// assert!(report.losses()[0].to_string().starts_with("the manifest"));
#[doc = example!(end)]
#[derive(Clone, Debug)]
pub struct Loss(storage::Loss);

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
