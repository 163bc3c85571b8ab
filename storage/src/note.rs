//! The records of the log that say something about their commit as a whole.

use std::time::{Duration, SystemTime};

use pentimento_base::Timestamp;

use crate::codec::{self, Reader};
use crate::position::unique_id;

// These go on from the tags of `table_list`.
const TIME: u8 = 10;
pub const INTERNAL: u8 = 11;
const EPOCH: u8 = 12;
const APPLIED: u8 = 13;
pub const SNAPSHOT: u8 = 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    /// When the commit was about to be appended.
    Time(WallTime),
    /// The commit changes only what the engine keeps for itself: indexes, sequences, key shapes and
    /// cleared rows. Or it was refused, and changes nothing. The change stream passes over it.
    Internal,
    /// The commit belongs to this epoch.
    Epoch(Epoch),
    /// With this commit, a member of a replicated group has got so far in the group's log.
    Applied(Applied),
    /// The commit puts a snapshot from another member in the place of every table. The change stream
    /// cannot say which rows that changes.
    Snapshot,
}

/// How much of a replicated group's log a member has applied. Later points are greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Applied {
    /// How many entries are applied in full.
    pub entries: u64,
    /// How many commits of the next entry are applied too.
    pub commits: u64,
    /// The Raft term of the last of those entries.
    pub term: u64,
}

/// Microseconds since 1970, by the system's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct WallTime(pub u64);

/// The commits of one opening of a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch {
    pub id: u64,
    pub first: Timestamp,
}

impl WallTime {
    /// The end of the year 9999, which every platform can show.
    const MAX: Self = Self(253_402_200_000_000_000);

    #[inline]
    pub fn now() -> Self {
        Self::of(SystemTime::now())
    }

    #[inline]
    pub fn of(time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(since.as_micros().min(Self::MAX.0.into()) as u64)
    }

    pub fn to_system_time(self) -> SystemTime {
        let since = Duration::from_micros(self.min(Self::MAX).0);
        SystemTime::UNIX_EPOCH.checked_add(since).unwrap_or(SystemTime::UNIX_EPOCH)
    }
}

impl Epoch {
    /// A new one, for the commits after `last`.
    pub fn after(last: Timestamp) -> Self {
        Self { id: unique_id(), first: Timestamp(last.0 + 1) }
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        codec::put_varint(out, self.first.0);
        out.extend_from_slice(&self.id.to_le_bytes());
    }

    /// Reads what follows its first commit.
    pub fn decode(first: Timestamp, reader: &mut Reader) -> Option<Self> {
        Some(Self { id: u64::from_le_bytes(reader.array()?), first })
    }
}

impl Applied {
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        codec::put_varints(out, [self.entries, self.commits, self.term]);
    }

    /// Reads what follows its count of entries.
    pub(crate) fn decode(entries: u64, reader: &mut Reader) -> Option<Self> {
        Some(Self { entries, commits: reader.varint()?, term: reader.varint()? })
    }
}

impl Note {
    /// Appends the record: its tag, a number in the place of a table's id, and the rest.
    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Time(time) => {
                out.push(TIME);
                codec::put_varint(out, time.0);
            }
            Self::Internal => out.extend_from_slice(&[INTERNAL, 0]),
            Self::Epoch(epoch) => {
                out.push(EPOCH);
                epoch.encode(out);
            }
            Self::Applied(applied) => {
                out.push(APPLIED);
                applied.encode(out);
            }
            Self::Snapshot => out.extend_from_slice(&[SNAPSHOT, 0]),
        }
    }

    /// Whether a record with this tag is a note.
    #[inline]
    pub fn has_tag(tag: u8) -> bool {
        (TIME..=SNAPSHOT).contains(&tag)
    }

    /// Reads what follows a note's tag and number.
    #[inline]
    pub fn decode(tag: u8, number: u64, reader: &mut Reader) -> Option<Self> {
        match tag {
            TIME => Some(Self::Time(WallTime(number))),
            INTERNAL => Some(Self::Internal),
            APPLIED => Applied::decode(number, reader).map(Self::Applied),
            SNAPSHOT => Some(Self::Snapshot),
            _ if number < Timestamp::MAX.0 => {
                Epoch::decode(Timestamp(number), reader).map(Self::Epoch)
            }
            _ => None,
        }
    }
}
