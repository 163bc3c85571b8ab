//! The commonest reads, kept short enough to be inlined into their callers. The processor then
//! overlaps one read's cache misses with those of the next.
//!
//! They pass the same checks as any call, but report no error. Each returns `None`, having changed
//! nothing, if anything is out of the ordinary, and `read` then does the whole job.

use pentimento_isolation::locks::Attempt;
use pentimento_isolation::{LockMode, ReadRule};

use super::Transaction;
use crate::memory::{Pinning, Record, Table, TableKey, Version};
use crate::options::Retrying;
use crate::slots::Settings;
use crate::value::Value;

/// Which inlined reads a transaction's settings allow.
#[derive(Clone, Copy, PartialEq, Eq)]
// It is as wide as its neighbours in a handle, which is then moved in whole words.
#[repr(usize)]
pub(super) enum FastPath {
    None,
    /// Its plain reads are of one snapshot, and are not tracked.
    Snapshot,
    /// Its plain reads are of the newest version, or the newest committed, and it may not lock.
    ReadOnlyLatest,
    /// Its locking reads have no snapshot to compare with.
    LockingReads,
    /// The same holds, and its plain reads are of the newest version, or the newest committed.
    Latest,
    /// The same holds, and its plain reads take shared locks.
    AllReadsLock,
}

impl FastPath {
    #[inline]
    pub fn of(settings: &Settings, retrying: Retrying) -> Self {
        match settings.rule {
            _ if settings.deadline.is_some() => Self::None,
            ReadRule::Snapshot => Self::Snapshot,
            ReadRule::TrackedSnapshot => Self::None,
            ReadRule::Dirty | ReadRule::FreshSnapshot if settings.read_only => Self::ReadOnlyLatest,
            _ if settings.read_only => Self::None,
            ReadRule::Dirty | ReadRule::FreshSnapshot => Self::Latest,
            // Each plain read of a retry takes an update lock first.
            _ if matches!(retrying, Retrying::Again(_)) => Self::LockingReads,
            ReadRule::LockRows | ReadRule::LockPredicates => Self::AllReadsLock,
        }
    }
}

impl Transaction {
    /// Reads, with no lock, a row that has in memory the version that the level sees.
    #[inline(always)]
    pub(super) fn try_get_unlocked(
        &self,
        table: &Table,
        key: &[u8],
        out: &mut Value,
    ) -> Option<bool> {
        let mut locked = self.handle.admit(Pinning::AtOnce)?;
        let call = locked.call();
        call.is_ordinary_table(table).then_some(())?;
        let guard = call.pin();
        let record = table.rows.find_inline(key, &guard)?;
        let version = match self.handle.fast_path {
            FastPath::Snapshot => call.engine.snapshots.visible(record, call.own_view()),
            _ => newest_for(call.state.settings.rule, table, record),
        }?;
        let last_length = call.state.last_length_in(table.id);
        Some(out.set_predicted(table, record, version, last_length))
    }

    /// Takes a shared lock on a row that is present, in memory, and has no other writer, and reads it.
    #[inline(always)]
    pub(super) fn try_get_shared(&self, row: &TableKey, out: &mut Value) -> Option<bool> {
        self.try_lock_and_read::<false>(row, LockMode::Shared, out)
    }

    /// The same with an exclusive lock, if nobody holds the row.
    #[inline(never)]
    pub(super) fn try_get_exclusive(&self, row: &TableKey, out: &mut Value) -> Option<bool> {
        self.try_lock_and_read::<false>(row, LockMode::Exclusive, out)
    }

    /// Either, in a transaction that reads a snapshot, if the row has not changed since.
    #[inline(never)]
    pub(super) fn try_get_locked_at_snapshot(
        &self,
        row: &TableKey,
        mode: LockMode,
        out: &mut Value,
    ) -> Option<bool> {
        self.try_lock_and_read::<true>(row, mode, out)
    }

    #[inline(always)]
    fn try_lock_and_read<const HAS_SNAPSHOT: bool>(
        &self,
        row: &TableKey,
        mode: LockMode,
        out: &mut Value,
    ) -> Option<bool> {
        let mut locked = self.handle.admit(Pinning::AtOnce)?;
        let mut call = locked.call();
        (!HAS_SNAPSHOT || !call.state.settings.read_only).then_some(())?;
        (call.is_ordinary_table(row.table) && call.has_room_to_lock(row)).then_some(())?;
        call.prepare_to_lock();
        let (guard, before) = (call.pin(), call.lock_point());
        match call.state.rows.try_lock_existing(row, mode, &guard) {
            Attempt::Granted => call.count_lock(row),
            Attempt::AlreadyHeld => {}
            Attempt::Blocked | Attempt::Unavailable => return None,
        }
        let record = call.state.rows.current();
        // A drop may have committed between the look at the table and the lock.
        let latest =
            record.newest().filter(|&it| !HAS_SNAPSHOT || !call.is_past_snapshot(Some(it)));
        match latest.filter(|it| !it.is_tombstone() && row.table.is_usable_by_all()) {
            Some(latest) => Some(out.set_from(row.table, record, latest)),
            None => {
                call.release_to(&before, &guard);
                None
            }
        }
    }
}

/// A record's newest version, if a read under `rule` can take that with no snapshot.
///
/// A commit stamps its versions only once it is published. So a stamped newest version is what a
/// snapshot taken now would show, unless that commit cleared the table.
#[inline(always)]
pub(super) fn newest_for<'g>(
    rule: ReadRule,
    table: &Table,
    record: Record<'g>,
) -> Option<Version<'g>> {
    let newest = record.newest()?;
    let is_readable = newest.stamp().commit().is_some() || rule == ReadRule::Dirty;
    (is_readable && table.is_usable_by_all()).then_some(newest)
}
