//! The errors of storage, each naming its file and what to do.

use std::fmt::Display;
use std::io;
use std::path::Path;

use super::codec::FORMAT_VERSION;
use crate::error::{self, Error, ErrorKind};

const DAMAGE_ADVICE: &str = "restore a backup, or rescue what is left with `pentimento salvage`";

/// Turns the failure of `action` on `path` into an error, for `map_err`.
pub fn io<'a>(action: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Error + 'a {
    move |cause| {
        error::caused_by(ErrorKind::Io, format!("cannot {action} {path:?}: {cause}"), cause)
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
    match std::error::Error::source(&failure).and_then(|cause| cause.downcast_ref::<io::Error>()) {
        Some(cause) => {
            let code = cause.raw_os_error().map(io::Error::from_raw_os_error);
            let cause = code.unwrap_or_else(|| io::Error::new(cause.kind(), cause.to_string()));
            error::caused_by(kind, failure.to_string(), cause)
        }
        None => error::new(kind, failure.to_string()),
    }
}
