//! The one error type.
//!
//! Errors are built by this module's free functions, which `pentimento` does not export, so that
//! building them is no part of the public API.

use std::fmt;
use std::sync::{Arc, LazyLock};

/// A chain of causes is the user's, and may have no end.
const MAX_SHOWN_CAUSES: usize = 16;

/// The result of a Pentimento call.
///
/// ```
/// fn stock(db: &pentimento::Db) -> pentimento::Result<u64> {
///     db.table("fruit")?.len()
/// }
/// assert_eq!(stock(&pentimento::Db::in_memory()).unwrap(), 0);
/// ```
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Any error, boxed: what a scope's callbacks return.
///
/// ```
/// let error: pentimento::BoxError = "the mail server is down".into();
/// assert_eq!(error.to_string(), "the mail server is down");
/// ```
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Why a call failed. Match on [`kind`](Self::kind); the message says what to do.
///
/// `Display` leaves out the words of the [`source`](std::error::Error::source), which is the
/// system's error or a callback's, so that a report of the whole chain has them once. `{:#}` and
/// `Debug` add them. The wording may change from one release to the next.
///
/// ```
/// let error = pentimento::Db::in_memory().table(&"n".repeat(300)).unwrap_err();
/// assert!(!error.is_retryable() && error.to_string().contains("255 bytes"));
/// ```
#[derive(Clone)]
pub struct Error(Arc<Details>);

struct Details {
    kind: ErrorKind,
    message: String,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
    leader: Option<u64>,
}

/// The kinds of [`Error`].
///
/// ```
/// let users = pentimento::Db::in_memory().table("users")?;
/// users.insert("ada", "")?;
/// assert_eq!(users.insert("ada", "").unwrap_err().kind(), pentimento::ErrorKind::DuplicateKey);
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Another transaction changed the key after this one's snapshot. Ends the transaction; retry.
    WriteConflict,
    /// Going on could have broken serializability. Ends the transaction; retry.
    SerializationFailure,
    /// The transaction was chosen to break a cycle of lock waits. Ends it; retry.
    Deadlock,
    /// The lock is held by a transaction that this thread or task has suspended.
    SelfDeadlock,
    /// A lock was not granted within the lock time-out. The transaction can go on.
    LockTimeout,
    /// The transaction passed its deadline, which ends it.
    TimedOut,
    /// `insert` found the key present.
    DuplicateKey,
    /// A read-only transaction or database was asked to write or lock.
    ReadOnly,
    /// A key, value, table name or transaction is past its limit.
    TooLarge,
    /// An argument cannot be used here, such as a table of another database.
    InvalidArgument,
    /// The call is not allowed now, such as a `Mandatory` scope with no transaction.
    IllegalState,
    /// A scope meant to commit, but a scope that joined it had marked it rollback-only.
    UnexpectedRollback,
    /// A `Nested` scope cannot begin in a transaction that is marked rollback-only.
    RollbackOnly,
    /// A `before_commit` callback failed, so the transaction rolled back.
    BeforeCommitFailed,
    /// An `after_commit` callback failed. The commit stands.
    AfterCommitFailed,
    /// A typed table's row does not decode as its types, or a value does not encode.
    Encoding,
    /// The table was dropped.
    TableDropped,
    /// The directory is open elsewhere, in this process or another.
    AlreadyOpen,
    /// The database was closed.
    Closed,
    /// A file is damaged or missing.
    Corruption,
    /// A file was written in a newer format than this release reads.
    UnsupportedFormat,
    /// The log failed during the commit, which after reopening is either whole or absent. In a
    /// replicated group, the leader lost its majority, and the commit will prove whole or absent.
    OutcomeUnknown,
    /// The operating system reported an error.
    Io,
    /// The commits after a position are no longer kept, by the database or by its backup.
    ChangesExpired,
    /// This member of a replicated group is not its leader, or has not been since the transaction
    /// began. Ends the transaction, which wrote nothing; run it again on [`Error::leader`].
    NotLeader,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether this is a conflict with another transaction, which a retry of this one cures.
    pub fn is_retryable(&self) -> bool {
        use ErrorKind::{Deadlock, SerializationFailure, WriteConflict};
        matches!(self.0.kind, WriteConflict | SerializationFailure | Deadlock)
    }

    /// The id of the member that a [`NotLeader`](ErrorKind::NotLeader) names, if one was known to lead.
    pub fn leader(&self) -> Option<u64> {
        self.0.leader
    }
}

/// An error with no cause.
#[cold]
pub fn new(kind: ErrorKind, message: impl Into<String>) -> Error {
    Error(Arc::new(Details { kind, message: message.into(), source: None, leader: None }))
}

/// A `NotLeader` that names `leader`.
#[cold]
pub fn not_leader(message: String, leader: Option<u64>) -> Error {
    Error(Arc::new(Details { kind: ErrorKind::NotLeader, message, source: None, leader }))
}

/// An error whose `source` is `cause`, which `message` must not repeat.
#[cold]
pub fn caused_by(kind: ErrorKind, message: impl Into<String>, cause: impl Into<BoxError>) -> Error {
    let (message, source) = (message.into(), Some(cause.into().into()));
    Error(Arc::new(Details { kind, message, source, leader: None }))
}

/// An error of the same kind and cause as `inner`, whose message follows `context`.
#[cold]
pub fn in_context(context: impl fmt::Display, inner: &Error) -> Error {
    let Details { kind, message, source, leader } = &*inner.0;
    let (message, source) = (format!("{context}: {message}"), source.clone());
    Error(Arc::new(Details { kind: *kind, message, source, leader: *leader }))
}

/// The one error that means "not yet". Only its identity tells it from others of its kind.
static INTERRUPTION: LazyLock<Error> = LazyLock::new(|| new(ErrorKind::IllegalState, UNFINISHED));

/// What a call is told that cannot wait for its turn on a transaction.
pub const UNFINISHED: &str =
    "another call on this transaction has not finished; await or drop its future first";

/// What unwinds a task's call that would have to wait. The call is run again after the wait.
#[cold]
pub fn interruption() -> Error {
    INTERRUPTION.clone()
}

/// Whether this is the [`interruption`].
#[cold]
pub fn is_interruption(error: &Error) -> bool {
    Arc::ptr_eq(&error.0, &INTERRUPTION.0)
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        let causes = std::iter::successors(std::error::Error::source(self), |cause| cause.source());
        let shown = if f.alternate() { MAX_SHOWN_CAUSES } else { 0 };
        causes.take(shown).try_for_each(|cause| write!(f, ": {cause}"))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self:#}", self.0.kind)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

/// Shows a user's bytes in a message: quoted, escaped, and cut if long.
pub struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_BYTES: usize = 96;
        let shown = &self.0[..self.0.len().min(SHOWN_BYTES)];
        match std::str::from_utf8(shown) {
            Ok(text) if !text.contains(char::is_control) => write!(f, "{text:?}")?,
            _ => write!(f, "\"{}\"", shown.escape_ascii())?,
        }
        if shown.len() < self.0.len() {
            write!(f, "... ({} bytes)", self.0.len())?;
        }
        Ok(())
    }
}

/// Shows a number and a noun, in the plural if need be.
pub struct Count(pub u64, pub &'static str);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.0, self.1, if self.0 == 1 { "" } else { "s" })
    }
}

/// Writes a key as its caller wrote it, or gives `None` for bytes that are no such key.
pub type KeyFormat = fn(&[u8]) -> Option<String>;

/// Shows a key in a message: as its fields if its table has typed keys, and otherwise as bytes.
pub struct ShownKey<'a>(pub Option<KeyFormat>, pub &'a [u8]);

impl fmt::Display for ShownKey<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.and_then(|format| format(self.1)) {
            Some(fields) => f.write_str(&fields),
            None => Quoted(self.1).fmt(f),
        }
    }
}
