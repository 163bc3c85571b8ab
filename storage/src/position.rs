//! [`Position`]: a commit's place in a database's history, in a form that users can keep.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::str::FromStr;
use std::time::SystemTime;

use pentimento_base::error::{self, Quoted};
use pentimento_base::{Error, ErrorKind, Result, Timestamp};

/// A point in a database's history: just after one commit, or before the first.
///
/// Save it as text, and parse it to resume from there. It names its history as well as its commit.
/// So no other database accepts it, nor does this one once a crash or a restore has taken that
/// commit back. For the same reason, positions have no order.
///
/// ```
/// use pentimento::{Db, Position};
///
/// let position = Db::in_memory().position();
/// assert_eq!(position.to_string().parse::<Position>()?, position);
/// assert_ne!(Db::in_memory().position(), position);
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Position {
    pub(crate) database: u32,
    /// The id of the epoch in which the commit was made.
    pub(crate) epoch: u64,
    pub(crate) commit: Timestamp,
}

/// A position's commit. A free function, so that reading it is no part of the public API.
pub fn commit_of(position: Position) -> Timestamp {
    position.commit
}

/// The positions of a database with no files, whose whole history is one epoch.
#[derive(Clone, Copy, Debug)]
pub struct UnloggedHistory(u64);

impl UnloggedHistory {
    /// A history like no other.
    pub fn unique() -> Self {
        Self(unique_id())
    }

    /// The position just after this commit.
    pub fn position_of(self, commit: Timestamp) -> Position {
        Position { database: self.0 as u32, epoch: self.0, commit }
    }
}

/// A random number. A forked child shares its parent's hash keys, but not its id.
pub(crate) fn unique_id() -> u64 {
    RandomState::new().hash_one((std::process::id(), SystemTime::now()))
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{:016x}-{}", self.database, self.epoch, self.commit.0)
    }
}

impl fmt::Debug for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Position({self})")
    }
}

/// Reads what `Display` writes. White space around it is ignored, as is a byte order mark.
impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let parse = || {
            let mut parts = text.splitn(3, '-');
            let database = u32::from_str_radix(parts.next()?, 16).ok()?;
            let epoch = u64::from_str_radix(parts.next()?, 16).ok()?;
            let commit = Timestamp(parts.next()?.parse().ok()?);
            Some(Self { database, epoch, commit }).filter(|_| commit < Timestamp::MAX)
        };
        parse().filter(|it| it.to_string().eq_ignore_ascii_case(text)).ok_or_else(|| {
            let example =
                Self { database: 0x5f3a_9c01, epoch: u64::MAX / 7, commit: Timestamp(42) };
            let message = format!(
                "{} is not a position, which looks like {example}",
                Quoted(text.as_bytes())
            );
            error::new(ErrorKind::InvalidArgument, message)
        })
    }
}
