//! The errors of storage, each naming its file and what to do.

use std::fmt::Display;
use std::io;
use std::path::Path;

use pentimento_base::{Error, ErrorKind, Result, Timestamp, error};
pub use pentimento_wal::errors::{io, is_out_of_space, is_refusal, is_shortage, with_advice};

const DAMAGE_ADVICE: &str = "restore a backup, or rescue what is left with `pentimento salvage`";

/// Turns a shortage of space, descriptors or memory into `None`.
pub fn ignore_shortage<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if is_shortage(&error) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// As [`io()`], for a file that must be there and whole.
pub fn reading(path: &Path) -> impl FnOnce(io::Error) -> Error + '_ {
    move |cause| match cause.kind() {
        io::ErrorKind::NotFound => missing(path),
        io::ErrorKind::UnexpectedEof => damaged(path, "it is too short"),
        _ => io("read", path)(cause),
    }
}

pub fn damaged(path: &Path, how: impl Display) -> Error {
    error::new(ErrorKind::Corruption, format!("{path:?} is damaged: {how}; {DAMAGE_ADVICE}"))
}

pub fn undecodable(path: &Path, commit: Timestamp) -> Error {
    damaged(path, format_args!("commit {} cannot be decoded", commit.0))
}

pub fn missing(path: &Path) -> Error {
    error::new(ErrorKind::Corruption, format!("{path:?} is missing; {DAMAGE_ADVICE}"))
}

pub fn unusable(path: &Path, why: &str) -> Error {
    error::new(ErrorKind::InvalidArgument, format!("{path:?} {why}"))
}

pub fn closed(dir: &Path) -> Error {
    error::new(ErrorKind::Closed, format!("the database at {dir:?} is closed; open it again"))
}

pub fn read_only(dir: &Path) -> Error {
    let message = format!("the database at {dir:?} is open read-only; reopen it to write");
    error::new(ErrorKind::ReadOnly, message)
}

pub fn replaced_by_snapshot(dir: &Path, position: impl Display) -> Error {
    let message = format!(
        "{dir:?} lacks some commits after {position}, because it fell behind its group and was sent \
         the leader's tables whole; copy the rows again from a snapshot"
    );
    error::new(ErrorKind::ChangesExpired, message)
}

pub fn expired(dir: &Path, position: impl Display) -> Error {
    let message = format!(
        "{dir:?} no longer has the commits after {position}; copy the rows again from a snapshot, \
         and keep more with `DbBuilder::retain_changes`"
    );
    error::new(ErrorKind::ChangesExpired, message)
}
