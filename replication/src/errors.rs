//! The errors that several modules give, and the ways between our errors and openraft's.

use std::fmt::Display;
use std::io;

use pentimento::member::{caused_by, error};
use pentimento::{Error, ErrorKind, Result};

pub fn invalid(message: impl Into<String>) -> Error {
    error(ErrorKind::InvalidArgument, message)
}

pub fn shut_down() -> Error {
    error(ErrorKind::Closed, "the replica has been shut down; start it again")
}

pub fn no_group() -> Error {
    let message = "this member is in no group yet; call `initialize` on one member of a new group, \
                   or `add_member` on the leader of an existing one";
    error(ErrorKind::IllegalState, message)
}

/// openraft has stopped, which it does after any error of the disk.
pub fn stopped(cause: impl Display) -> Error {
    let message =
        "this member has stopped taking part in its group; mend the cause, and start it again";
    caused_by(ErrorKind::Io, message, cause.to_string())
}

pub fn for_raft(error: Error) -> io::Error {
    io::Error::other(format!("{error:#}"))
}

pub fn random() -> Result<u64> {
    let failed = |cause: getrandom::Error| {
        caused_by(ErrorKind::Io, "the system gives no random numbers", cause.to_string())
    };
    getrandom::u64().map_err(failed)
}

/// Runs `work` on a thread that may block.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(stopped)?
}
