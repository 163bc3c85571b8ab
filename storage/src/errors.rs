//! The errors of storage, each naming its file and what to do.

use std::fmt::Display;
use std::io;
use std::path::Path;

use pentimento_base::error::{self};
use pentimento_base::{Error, ErrorKind, Result};
use pentimento_wal::describe_failure;
use pentimento_wal::fs::Shortage;

use crate::codec::FORMAT_VERSION;

const DAMAGE_ADVICE: &str = "restore a backup, or rescue what is left with `pentimento salvage`";

/// Turns the failure of `action` on `path` into an error, for `map_err`.
pub fn io<'a>(action: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Error + 'a {
    move |cause| error::caused_by(ErrorKind::Io, describe_failure(action, path, &cause), cause)
}

pub fn no_reserve(path: &Path, cause: io::Error) -> Error {
    let message = format!(
        "{}; nothing was committed: until there is room, a commit may only delete rows or drop tables",
        describe_failure("fill the reserve", path, &cause)
    );
    error::caused_by(ErrorKind::Io, message, cause)
}

/// What the system reported, if the failure began there.
pub fn cause(error: &Error) -> Option<&io::Error> {
    std::error::Error::source(error)?.downcast_ref()
}

pub fn shortage(error: &Error) -> Option<Shortage> {
    Shortage::of(cause(error)?)
}

pub fn is_out_of_space(error: &Error) -> bool {
    shortage(error) == Some(Shortage::Space)
}

/// Turns a shortage into `None`.
pub fn unless_shortage<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if shortage(&error).is_some() => Ok(None),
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

pub fn damaged_block(path: &Path, offset: u64) -> Error {
    damaged(path, format_args!("the block at byte {offset} is not valid"))
}

pub fn undecodable(path: &Path, commit: u64) -> Error {
    damaged(path, format_args!("commit {commit} cannot be decoded"))
}

pub fn missing(path: &Path) -> Error {
    error::new(ErrorKind::Corruption, format!("{path:?} is missing; {DAMAGE_ADVICE}"))
}

pub fn newer_format(path: &Path, version: u32) -> Error {
    let message = format!(
        "{path:?} has format version {version}, and this release reads up to {FORMAT_VERSION}; \
         open it with a newer release"
    );
    error::new(ErrorKind::UnsupportedFormat, message)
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

/// A failure of the log, in the engine's terms.
pub fn log(failure: pentimento_wal::Error) -> Error {
    use pentimento_wal::ErrorKind as Log;
    let kind = match failure.kind() {
        Log::Io => ErrorKind::Io,
        Log::OutcomeUnknown => ErrorKind::OutcomeUnknown,
        Log::Corruption => ErrorKind::Corruption,
        Log::UnsupportedFormat => ErrorKind::UnsupportedFormat,
        Log::Closed => ErrorKind::Closed,
    };
    match failure.cause() {
        Some(cause) => {
            let code = cause.raw_os_error().map(io::Error::from_raw_os_error);
            let cause = code.unwrap_or_else(|| io::Error::new(cause.kind(), cause.to_string()));
            error::caused_by(kind, failure.to_string(), cause)
        }
        None => error::new(kind, failure.to_string()),
    }
}
