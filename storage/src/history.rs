//! What must be known of past commits in order to name them and to follow them.
//!
//! A commit's number alone does not name it: after a crash or a restore the same numbers are given
//! to other commits. So each opening that commits starts an *epoch* with a random id, like a
//! PostgreSQL timeline, and a position is a number together with its epoch.
//!
//! ```text
//!   epoch a:  1  2  3  4 (5  6)        a power cut takes back 5 and 6
//!   epoch b:              5  6  7      a-4 and b-5 are positions of this history; a-5 is not
//! ```
//!
//! The log names tables by id. A reader of old commits gets their names from the present ones, and
//! from the *former names* that later commits have taken away.

use std::collections::BTreeMap;
use std::path::Path;

use pentimento_base::{ErrorKind, Result, TableId, Timestamp, error};

use crate::codec::{self, Reader};
use crate::errors;
use crate::note::{Applied, Epoch, Note, WallTime};
use crate::position::{Position, unique_id};

/// This many epochs stay known even if their commits have gone, so that a backup can be recognised.
const MIN_EPOCHS: usize = 256;
/// Bounds the manifest. The commits that would need more epochs or former names expire.
const MAX_ENTRIES: usize = 1 << 16;

/// The history up to some commit. The default has no identity yet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    database: u32,
    /// Oldest first. Each ends where the next begins.
    epochs: Vec<Epoch>,
    /// The newest commit that is not [internal](Note::Internal).
    pub(crate) last_change: Timestamp,
    /// The newest commit that recorded its time, and the latest such time.
    last_timed: Timestamp,
    pub(crate) last_time: WallTime,
    /// The last commit that can no longer be followed.
    pub(crate) expired: Timestamp,
    /// The name that a table of rows had before a commit renamed, cleared or dropped it.
    former_names: BTreeMap<(Timestamp, TableId), String>,
    /// The runs of internal commits in which a checkpoint has ended: the change before each, and its
    /// last such end. A consumer at that change misses nothing if the run expires.
    internal_runs: BTreeMap<Timestamp, Timestamp>,
    /// How far these commits go in a replicated group's log.
    pub applied: Applied,
}

impl History {
    /// A new database's, whose commits up to `last` are in its files already.
    pub(crate) fn unique(last: Timestamp) -> Self {
        Self::with_id(unique_id(), last)
    }

    pub(crate) fn with_id(id: u64, last: Timestamp) -> Self {
        let epochs = vec![Epoch { id, first: Timestamp::ZERO }];
        Self { database: id as u32, epochs, last_change: last, expired: last, ..Self::default() }
    }

    pub(crate) fn has_identity(&self) -> bool {
        !self.epochs.is_empty()
    }

    pub(crate) fn is_of_same_database(&self, position: Position) -> bool {
        self.database == position.database
    }

    /// The position of the newest commit that the change stream shows.
    pub(crate) fn position(&self) -> Position {
        self.position_of(self.last_change)
    }

    #[inline]
    pub(crate) fn position_of(&self, commit: Timestamp) -> Position {
        let begun = self.epochs.partition_point(|epoch| epoch.first <= commit);
        let epoch = self.epochs.get(begun.saturating_sub(1)).map_or(0, |epoch| epoch.id);
        Position { database: self.database, epoch, commit }
    }

    /// Fails unless `position` is of this history, which goes up to `last` and is kept in `dir`.
    pub(crate) fn check(&self, position: Position, last: Timestamp, dir: &Path) -> Result<()> {
        let why = if !self.is_of_same_database(position) {
            "is another database's"
        } else if position.commit <= last && self.position_of(position.commit) == position {
            return Ok(());
        } else if self.epochs.first().is_some_and(|oldest| position.commit < oldest.first) {
            return Err(errors::expired(dir, position));
        } else if position.commit > last {
            "is beyond its end: that commit has not reached it, or a crash or a restore took it back"
        } else {
            "is of a commit that a crash or a restore took back"
        };
        let message = format!("{dir:?} has no position {position}, which {why}");
        Err(error::new(ErrorKind::InvalidArgument, message))
    }

    /// When the newest change was made, if that was recorded.
    pub(crate) fn time_of_last_change(&self) -> Option<WallTime> {
        (self.last_timed >= self.last_change).then_some(self.last_time)
    }

    /// Takes in a commit's note. Like the next three methods, it does nothing if a replay repeats it.
    #[inline]
    pub(crate) fn apply(&mut self, commit: Timestamp, note: Note) {
        match note {
            Note::Epoch(epoch) => self.begin(epoch),
            Note::Time(time) => {
                self.last_timed = self.last_timed.max(commit);
                self.last_time = self.last_time.max(time);
            }
            Note::Applied(applied) => self.applied = applied,
            Note::Internal | Note::Snapshot => {}
        }
    }

    pub(crate) fn begin(&mut self, epoch: Epoch) {
        if self.epochs.last().is_none_or(|last| last.first < epoch.first) {
            self.epochs.push(epoch);
        }
    }

    #[inline]
    pub(crate) fn note_change(&mut self, commit: Timestamp) {
        self.last_change = self.last_change.max(commit);
    }

    pub(crate) fn note_former_name(&mut self, commit: Timestamp, table: TableId, name: &str) {
        self.former_names.entry((commit, table)).or_insert_with(|| name.to_owned());
    }

    /// The names that commits after `commit` took away, the latest first.
    pub(crate) fn names_lost_after(
        &self,
        commit: Timestamp,
    ) -> impl Iterator<Item = (TableId, &str)> {
        let later = self.former_names.range((Timestamp(commit.0 + 1), TableId(0))..).rev();
        later.map(|((_, table), name)| (*table, name.as_str()))
    }

    /// A commit from `commit` on, up to which there are only internal ones. The history must go up to
    /// `checkpointed`.
    pub(crate) fn past_internal(&self, commit: Timestamp, checkpointed: Timestamp) -> Timestamp {
        let run = self.internal_runs.range(..=commit).next_back().map(|(_, last)| *last);
        let last = if commit >= self.last_change { Some(checkpointed) } else { run };
        last.map_or(commit, |last| last.max(commit))
    }

    /// Remembers the run of internal commits, if any, with which a segment ends at `last`.
    pub(crate) fn end_segment(&mut self, last: Timestamp) {
        if self.last_change < last {
            self.internal_runs.insert(self.last_change, last);
        }
    }

    /// Forgets what only the commits up to `expired` need. If too much is left it lets more expire,
    /// but none after `checkpointed`.
    pub(crate) fn expire(&mut self, expired: Timestamp, checkpointed: Timestamp) {
        // The commits that need the entries beyond each list's bound expire too.
        let by_names = self.former_names.keys().nth_back(MAX_ENTRIES).map(|(commit, _)| *commit);
        let by_epochs = self.epochs.iter().nth_back(MAX_ENTRIES).map(|epoch| epoch.first);
        let expired = by_names.into_iter().chain(by_epochs).fold(expired, Timestamp::max);
        self.expired = self.expired.max(expired.min(checkpointed));
        self.former_names.retain(|(commit, _), _| *commit > self.expired);
        // A run of internal commits is remembered until the commit after it has expired too.
        self.end_segment(checkpointed);
        self.internal_runs.retain(|_, last| *last >= self.expired);
        (self.internal_runs.len() > MAX_ENTRIES).then(|| self.internal_runs.pop_last());
        // An epoch stays while a consumer could resume from one of its commits.
        let oldest = self.internal_runs.keys().take(1).fold(self.expired, |a, b| a.min(*b));
        let unneeded = self.epochs.partition_point(|it| it.first <= oldest).saturating_sub(1);
        let beyond = |count| self.epochs.len().saturating_sub(count);
        self.epochs.drain(..unneeded.clamp(beyond(MAX_ENTRIES + 1), beyond(MIN_EPOCHS)));
    }

    /// For a copy, which has no log up to `commit`: forgets what only those commits need.
    pub(crate) fn shorten(&mut self, commit: Timestamp) {
        self.former_names.clear();
        // A copy is a member of no group.
        self.applied = Applied::default();
        self.expire(commit, commit);
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.database.to_le_bytes());
        codec::put_varints(out, [self.last_change, self.last_timed, self.expired].map(|it| it.0));
        codec::put_varint(out, self.last_time.0);
        codec::put_varint(out, self.epochs.len() as u64);
        self.epochs.iter().for_each(|epoch| epoch.encode(out));
        codec::put_varint(out, self.internal_runs.len() as u64);
        codec::put_varints(out, self.internal_runs.iter().flat_map(|(from, to)| [from.0, to.0]));
        codec::put_varint(out, self.former_names.len() as u64);
        for ((commit, table), name) in &self.former_names {
            codec::put_varints(out, [commit.0, table.0]);
            codec::put_bytes(out, name.as_bytes());
        }
        self.applied.encode(out);
    }

    pub(crate) fn decode(reader: &mut Reader) -> Option<Self> {
        let database = u32::from_le_bytes(reader.array()?);
        let [last_change, last_timed, expired] =
            [reader.commit()?, reader.commit()?, reader.commit()?];
        let last_time = WallTime(reader.varint()?);
        let epochs = reader.list(|reader| Epoch::decode(reader.commit()?, reader))?;
        let internal_runs = reader.list(|reader| Some((reader.commit()?, reader.commit()?)))?;
        let internal_runs = internal_runs.into_iter().collect();
        let former_names = reader.list(|reader| {
            Some(((reader.commit()?, TableId(reader.varint()?)), reader.text()?.to_owned()))
        })?;
        let former_names = former_names.into_iter().collect();
        Some(Self {
            database,
            epochs,
            last_change,
            last_timed,
            last_time,
            expired,
            former_names,
            internal_runs,
            applied: Applied::decode(reader.varint()?, reader)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_history_stays_bounded_and_what_it_forgets_has_expired() {
        let (mut history, last) = (History::unique(Timestamp::ZERO), 2 * MAX_ENTRIES as u64);
        for commit in (1..=last).map(Timestamp) {
            history.begin(Epoch { id: commit.0, first: commit });
            history.note_former_name(commit, TableId(1), "t");
            history.note_change(commit);
        }
        let (early, last) = (history.position_of(Timestamp(5)), Timestamp(last));
        history.expire(Timestamp::ZERO, last);
        assert!(history.epochs.len() <= MAX_ENTRIES + 1);
        assert_eq!(history.names_lost_after(history.expired).count(), MAX_ENTRIES);
        assert_eq!(history.position_of(history.expired).epoch, history.expired.0);
        let error = history.check(early, last, Path::new("db")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ChangesExpired);

        history.expire(last, last);
        assert_eq!((history.epochs.len(), history.former_names.len()), (MIN_EPOCHS, 0));
    }
}
