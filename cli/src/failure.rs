//! Why a command stopped: a message for people, and an exit status for scripts.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use pentimento::ErrorKind;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// Whoever read the output has all that they want. Not an error.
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

    /// Says where it happened.
    pub fn at(self, place: impl Display) -> Self {
        Self::new(self.status, format!("{place}: {}", self.message))
    }

    /// Says what state things were left in, on the same line, for logs that keep only the last.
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
