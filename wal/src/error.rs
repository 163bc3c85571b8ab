//! The log's errors.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

/// The result of a call on the log.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The message names the file and says what to do.
#[derive(Clone, Debug)]
pub struct Error(Arc<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    path: PathBuf,
    message: String,
    source: Option<Arc<io::Error>>,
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

    #[cold]
    fn new(kind: ErrorKind, path: &Path, message: String, source: Option<Arc<io::Error>>) -> Self {
        Self(Arc::new(Details { kind, path: path.to_owned(), message, source }))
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
        self.0.source.as_deref().map(|source| source as _)
    }
}

/// Names the action and the file of a failed I/O call.
pub(crate) trait Context<T> {
    fn context(self, action: &str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| {
            let message = format!("cannot {action} {path:?}: {cause}");
            Error::new(ErrorKind::Io, path, message, Some(Arc::new(cause)))
        })
    }
}
