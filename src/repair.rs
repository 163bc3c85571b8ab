//! Checking a database that is not open for writing, and rescuing one that is damaged.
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

use pentimento_engine::error::Quoted;
use pentimento_engine::fs::OsFileSystem;
use pentimento_engine::storage;

use crate::Result;

/// Reads every checksum of the database in `dir`, and changes nothing.
///
/// Damage is not an error: look for it in [`Verification::damage`]. What a crash leaves behind,
/// such as a torn end of the log, is not damage.
///
/// # Errors
///
/// `InvalidArgument` if `dir` holds no database, `AlreadyOpen` if it is open for writing, and
/// `UnsupportedFormat` if a newer release wrote it.
pub fn verify(dir: impl AsRef<Path>) -> Result<Verification> {
    let found = storage::verify(Arc::new(OsFileSystem), dir.as_ref())?;
    Ok(Verification {
        data_files: found.data_files,
        logged_commits: found.logged_commits,
        damage: found.damage.into_iter().map(Damage).collect(),
    })
}

/// Copies every readable row of the database in `dir`, whose files stay unchanged, into a new
/// database in `dest`. A copy that was cut short never opens.
///
/// # Errors
///
/// Those of [`verify`], `InvalidArgument` if `dest` is not empty, and `Io` if it cannot be written.
pub fn salvage(dir: impl AsRef<Path>, dest: impl AsRef<Path>) -> Result<Salvage> {
    let done = storage::salvage(Arc::new(OsFileSystem), dir.as_ref(), dest.as_ref())?;
    Ok(Salvage {
        may_hold_stale_rows: done.older_values_may_have_resurfaced(),
        tables: done.tables,
        damage: done.damage.into_iter().map(Damage).collect(),
        losses: done.losses.into_iter().map(Loss).collect(),
    })
}

/// What [`verify`] found. `Display` gives a line for each damaged file, then a summary.
#[derive(Clone, Debug)]
#[must_use = "damage is reported here, not as an error"]
pub struct Verification {
    data_files: u64,
    logged_commits: u64,
    damage: Vec<Damage>,
}

impl Verification {
    /// The files that are damaged, missing or unreadable. Empty if the database is sound.
    #[must_use]
    pub fn damage(&self) -> &[Damage] {
        &self.damage
    }
}

impl fmt::Display for Verification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.damage.iter().try_for_each(|damage| writeln!(f, "{damage}"))?;
        let verdict = if self.damage.is_empty() { "ok" } else { "damaged" };
        let files = Count(self.data_files, "data file");
        write!(f, "{verdict}: read {files} and {}", Count(self.logged_commits, "logged commit"))
    }
}

/// What [`salvage`] saved and lost. `Display` gives a line for each damaged file, table and loss.
#[derive(Clone, Debug)]
#[must_use = "losses are reported here, not as an error"]
pub struct Salvage {
    tables: Vec<(String, u64)>,
    damage: Vec<Damage>,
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
        for (name, rows) in self.tables() {
            writeln!(f, "saved: {} of table {}", Count(rows, "row"), Quoted(name.as_bytes()))?;
        }
        self.losses.iter().try_for_each(|loss| writeln!(f, "lost: {loss}"))?;
        f.write_str(if self.may_hold_stale_rows {
            "where a write or delete was lost, a key's older value may be back, and a transaction \
             may be present in part"
        } else {
            "no row was lost"
        })
    }
}

/// The first fault found in one file. `Display` names the file and the fault.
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
        self.0.error.fmt(f)
    }
}

/// Something that may be missing from a salvaged database, such as a range of keys or some commits.
/// `Display` says what.
#[derive(Clone, Debug)]
pub struct Loss(storage::Loss);

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

struct Count(u64, &'static str);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.0, self.1, if self.0 == 1 { "" } else { "s" })
    }
}
