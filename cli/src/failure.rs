//! Why a command stopped: a message for people, and an exit status for scripts.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use pentimento::ErrorKind;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// The exit status. A signal's is 128 plus its number, as in a shell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// The reader of the output has closed it, as `head` does. This is not an error.
    ClosedPipe = 0,
    Absent = 1,
    Invalid = 2,
    Held = 3,
    Damaged = 4,
    Failed = 5,
    Expired = 6,
    Interrupted = 130,
    Terminated = 143,
}

#[derive(Debug)]
pub struct Failure {
    pub status: Status,
    pub message: String,
}

impl Failure {
    pub fn new(status: Status, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Status::Invalid, message)
    }

    /// The failure to do `action`, which reads as in "cannot read the file".
    pub fn io(action: impl Display, cause: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, InvalidData, IsADirectory, NotADirectory, NotFound};
        let status = match cause.kind() {
            BrokenPipe => Status::ClosedPipe,
            InvalidData | NotFound | IsADirectory | NotADirectory => Status::Invalid,
            _ => Status::Failed,
        };
        Self::new(status, format!("cannot {action}: {cause}"))
    }

    /// Prefixes the message with where the failure happened.
    pub fn at(self, place: impl Display) -> Self {
        Self::new(self.status, format!("{place}: {}", self.message))
    }

    /// Appends the state that the failure left. It shares the line, as a log may keep only one.
    pub fn leaving(self, state: impl Display) -> Self {
        Self::new(self.status, format!("{}; {state}", self.message))
    }

    pub fn report(self) -> ExitCode {
        if self.status != Status::ClosedPipe {
            // If standard error is gone too, the status must speak alone.
            let _ = writeln!(io::stderr(), "pentimento: {}", self.message);
        }
        ExitCode::from(self.status as u8)
    }
}

impl From<pentimento::Error> for Failure {
    fn from(error: pentimento::Error) -> Self {
        let status = match error.kind() {
            ErrorKind::InvalidArgument | ErrorKind::TooLarge => Status::Invalid,
            ErrorKind::AlreadyOpen => Status::Held,
            ErrorKind::Corruption => Status::Damaged,
            ErrorKind::ChangesExpired => Status::Expired,
            _ => Status::Failed,
        };
        Self::new(status, format!("{error:#}"))
    }
}
