//! The log's errors.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use crate::fs::Shortage;

/// The result of a call on the log.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The message names the file and says what to do, and leaves the system's own
/// words to the [`cause`](Self::cause).
#[derive(Clone, Debug)]
pub struct Error(Arc<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    path: PathBuf,
    message: String,
    source: Option<Arc<io::Error>>,
    may_pass: bool,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The operating system reported an error. A frame refused with this never reached the file.
    Io,
    /// The log failed while storing the frame, which after reopening is either whole or absent.
    OutcomeUnknown,
    /// Something that had been synced is damaged or missing.
    Corruption,
    /// A segment is in a newer format.
    UnsupportedFormat,
    /// The log was closed.
    Closed,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The file or directory concerned.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// What the system reported, if the failure began there.
    pub fn cause(&self) -> Option<&io::Error> {
        self.0.source.as_deref()
    }

    /// Whether the system declined to create or write for now, which leaves no doubt about the disk.
    pub(crate) fn may_pass(&self) -> bool {
        self.0.may_pass
    }

    pub(crate) fn is_out_of_space(&self) -> bool {
        self.cause().and_then(Shortage::of) == Some(Shortage::Space)
    }

    #[cold]
    fn new(kind: ErrorKind, path: &Path, message: String, source: Option<Arc<io::Error>>) -> Self {
        Self(Arc::new(Details { kind, path: path.to_owned(), message, source, may_pass: false }))
    }

    pub(crate) fn corruption(path: &Path, problem: impl fmt::Display) -> Self {
        let message = format!("log file {path:?} {problem}; restore a backup, or salvage the rest");
        Self::new(ErrorKind::Corruption, path, message, None)
    }

    pub(crate) fn unsupported(path: &Path, version: u32) -> Self {
        let message =
            format!("log file {path:?} has format version {version}; open it with a newer release");
        Self::new(ErrorKind::UnsupportedFormat, path, message, None)
    }

    pub(crate) fn closed(dir: &Path) -> Self {
        Self::new(ErrorKind::Closed, dir, format!("the log in {dir:?} is closed"), None)
    }

    pub(crate) fn removed(path: &Path) -> Self {
        let message = format!("log file {path:?} was deleted while the database was open");
        Self::new(ErrorKind::Io, path, message, Some(Arc::new(io::ErrorKind::NotFound.into())))
    }

    /// This failure, as told to a caller whose frame it kept out of a log that goes on.
    pub(crate) fn refusing_commit(&self) -> Self {
        self.leading_to(ErrorKind::Io, "nothing was committed: fix the cause and try again")
    }

    /// This failure, as told to a caller that it keeps from writing.
    pub(crate) fn stopping_writes(&self) -> Self {
        self.leading_to(ErrorKind::Io, "writes have stopped: fix the cause and reopen the database")
    }

    /// This failure, as told to a caller whose frame may have reached the file.
    pub(crate) fn leaving_outcome_unknown(&self) -> Self {
        let advice = "the commit may have been stored: fix the cause, reopen the database and look";
        self.leading_to(ErrorKind::OutcomeUnknown, advice)
    }

    fn leading_to(&self, kind: ErrorKind, advice: &str) -> Self {
        Self::new(kind, self.path(), format!("{self}; {advice}"), self.0.source.clone())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.cause().map(|cause| cause as _)
    }
}

/// Names the action and the file of a failed I/O call.
pub(crate) trait Context<T> {
    fn context(self, action: &str, path: &Path) -> Result<T>;
    /// For a call that a shortage, unlike a sync, can fail without harm.
    fn context_passing(self, action: &str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| {
            let message = describe_failure(action, path, &cause);
            Error::new(ErrorKind::Io, path, message, Some(Arc::new(cause)))
        })
    }

    fn context_passing(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| {
            let may_pass =
                Shortage::of(&cause).is_some() || cause.kind() == io::ErrorKind::PermissionDenied;
            let (message, path) = (describe_failure(action, path, &cause), path.to_owned());
            let source = Some(Arc::new(cause));
            Error(Arc::new(Details { kind: ErrorKind::Io, path, message, source, may_pass }))
        })
    }
}

/// Says which call failed, and the sort of reason. The error that gives `cause` as its source must
/// not repeat it, or a report of the whole chain would have it twice.
pub fn describe_failure(action: &str, path: &Path, cause: &io::Error) -> String {
    let kind = cause.kind().to_string();
    let reason = match Shortage::of(cause) {
        Some(Shortage::Space) => "no space left for it",
        Some(Shortage::Descriptors) => "too many open files",
        // These are the kinds of errors that the standard library does not classify.
        _ if kind.ends_with(" error") => "the system reported a fault",
        _ => &kind,
    };
    format!("cannot {action} {path:?}: {reason}")
}
