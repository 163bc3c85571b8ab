//! Why a command stopped: a message for people, and an exit status for scripts.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use pentimento::ErrorKind;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// The reader of the output has closed it, as `head` does. This is not an error.
    ClosedPipe,
    Absent,
    Invalid,
    Held,
    Damaged,
    Failed,
    Signal(u8),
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
        let code = match self.status {
            Status::ClosedPipe => return ExitCode::SUCCESS,
            Status::Absent => 1,
            Status::Invalid => 2,
            Status::Held => 3,
            Status::Damaged => 4,
            Status::Failed => 5,
            Status::Signal(number) => 128 + number,
        };
        // If standard error is gone too, the status must speak alone.
        let _ = writeln!(io::stderr(), "pentimento: {}", self.message);
        ExitCode::from(code)
    }
}

impl From<pentimento::Error> for Failure {
    fn from(error: pentimento::Error) -> Self {
        let status = match error.kind() {
            ErrorKind::InvalidArgument | ErrorKind::TooLarge => Status::Invalid,
            ErrorKind::AlreadyOpen => Status::Held,
            ErrorKind::Corruption => Status::Damaged,
            _ => Status::Failed,
        };
        Self::new(status, format!("{error:#}"))
    }
}
