//! The log's errors, and the wording of a failed I/O call, which `storage` shares.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use pentimento_base::{Error, ErrorKind, error};

use crate::fs::Shortage;

/// The first fault found in a file.
#[derive(Clone, Debug)]
pub struct Damage {
    /// The file.
    pub path: PathBuf,
    /// `Corruption`, or `Io` if part of the file is unreadable. Its message names the file.
    pub error: Error,
}

impl Damage {
    pub(crate) fn new(path: &Path, problem: impl fmt::Display) -> Self {
        let message = format!("log file {path:?} {problem}; restore a backup, or salvage the rest");
        Self { path: path.to_owned(), error: error::new(ErrorKind::Corruption, message) }
    }

    pub(crate) fn in_frame(path: &Path, offset: u64, sequence: u64) -> Self {
        Self::new(path, format!("is damaged or cut short at byte {offset}, in commit {sequence}"))
    }
}

/// Why a change to the log's files failed.
#[derive(Debug)]
pub(crate) enum WriteError {
    /// The system refused a create or a write. The disk's state is known, so the log goes on.
    Refused(Error),
    /// The disk's state is unknown, so the log must stop.
    Fatal(Error),
}

impl WriteError {
    /// Classifies a failed create or write. A failed sync is always fatal, whatever its cause.
    pub fn of(error: Error) -> Self {
        if is_refusal(&error) { Self::Refused(error) } else { Self::Fatal(error) }
    }

    pub fn is_out_of_space(&self) -> bool {
        matches!(self, Self::Refused(error) if is_out_of_space(error))
    }

    pub fn into_error(self) -> Error {
        let (Self::Refused(error) | Self::Fatal(error)) = self;
        error
    }
}

impl From<Error> for WriteError {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

/// Turns the failure of `action` on `path` into an error, for `map_err`.
pub fn io<'a>(action: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Error + 'a {
    move |cause| {
        // The message gives only the class of `cause`, or a report of the chain would repeat it.
        let kind = cause.kind().to_string();
        let reason = match Shortage::of(&cause) {
            Some(Shortage::Space) => "no space left for it",
            Some(Shortage::Descriptors) => "too many open files",
            // These are the kinds of errors that the standard library does not classify.
            _ if kind.ends_with(" error") => "the system reported a fault",
            _ => &kind,
        };
        error::caused_by(ErrorKind::Io, format!("cannot {action} {path:?}: {reason}"), cause)
    }
}

/// The operating system's error, if the failure began there.
pub(crate) fn cause(error: &Error) -> Option<&io::Error> {
    std::error::Error::source(error)?.downcast_ref()
}

/// Whether the system ran out of space, descriptors or memory.
pub fn is_shortage(error: &Error) -> bool {
    cause(error).and_then(Shortage::of).is_some()
}

/// Whether the system ran out of disk space.
pub fn is_out_of_space(error: &Error) -> bool {
    cause(error).and_then(Shortage::of) == Some(Shortage::Space)
}

/// Whether a shortage or a lack of permission stopped the call, rather than a fault of the disk.
pub fn is_refusal(error: &Error) -> bool {
    is_shortage(error)
        || cause(error).is_some_and(|it| it.kind() == io::ErrorKind::PermissionDenied)
}

/// An error of this `kind` with the cause of `failure`, and its message followed by `advice`.
#[cold]
pub fn with_advice(failure: &Error, kind: ErrorKind, advice: &str) -> Error {
    let message = format!("{failure}; {advice}");
    let Some(cause) = cause(failure) else { return error::new(kind, message) };
    // An `io::Error` cannot be cloned, so an equal one is built.
    let copy = cause.raw_os_error().map(io::Error::from_raw_os_error);
    let copy = copy.unwrap_or_else(|| io::Error::new(cause.kind(), cause.to_string()));
    error::caused_by(kind, message, copy)
}

/// The error for a committer whose frame was refused by a log that goes on.
pub(crate) fn commit_refused(failure: &Error) -> Error {
    with_advice(failure, ErrorKind::Io, "nothing was committed: fix the cause and try again")
}

/// The error for a caller that cannot write because `failure` has stopped the log.
pub(crate) fn writes_stopped(failure: &Error) -> Error {
    let advice = "writes have stopped: fix the cause and reopen the database";
    with_advice(failure, ErrorKind::Io, advice)
}

/// The error for a committer whose frame may have reached the file before `failure`.
pub(crate) fn outcome_unknown(failure: &Error) -> Error {
    let advice = "the commit may have been stored: fix the cause, reopen the database and look";
    with_advice(failure, ErrorKind::OutcomeUnknown, advice)
}
