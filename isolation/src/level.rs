//! The isolation levels, and how each one reads.

/// What a transaction may see of the others. Levels mix freely on one database.
///
/// At every level a write locks its key exclusively until the transaction ends.
///
/// ```
/// use pentimento::{Db, Isolation, TxOptions};
///
/// let db = Db::in_memory();
/// let table = db.table("t")?;
/// let snapshot = db.begin_with(TxOptions::new().isolation(Isolation::Snapshot))?;
/// let committed = db.begin_with(TxOptions::new().isolation(Isolation::ReadCommitted))?;
/// table.put("key", "new")?;
/// assert!(snapshot.get(&table, "key")?.is_none());
/// assert!(committed.get(&table, "key")?.is_some());
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// Reads see the newest version, committed or not, and never wait.
    ReadUncommitted,
    /// Each get or scan sees a fresh snapshot, and never waits. Lets lost updates through.
    ReadCommitted,
    /// Reads lock each row that they return until the transaction ends. Lets phantoms through.
    RepeatableRead,
    /// Reads see the database as it was at `begin`, and never wait. Of two transactions that
    /// write one key, the first wins. Lets write skew through.
    Snapshot,
    /// The committed transactions behave as if they had run one at a time. See
    /// [`SerializableMode`].
    #[default]
    Serializable,
}

/// How a database keeps the promise of [`Isolation::Serializable`].
///
/// ```
/// use pentimento::{Db, ErrorKind, SerializableMode};
///
/// let db = Db::builder().serializable(SerializableMode::Detector).in_memory();
/// let (table, first, second) = (db.table("t")?, db.begin()?, db.begin()?);
/// // Write skew: each writes the key that the other read. Neither waits, but one fails.
/// first.get(&table, "a")?;
/// second.get(&table, "b")?;
/// first.put(&table, "b", "1")?;
/// second.put(&table, "a", "2")?;
/// first.commit()?;
/// assert_eq!(second.commit().unwrap_err().kind(), ErrorKind::SerializationFailure);
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SerializableMode {
    /// Reads lock the keys, ranges and predicates that they touch, so readers and writers wait
    /// for each other. Read-only transactions read a snapshot, and never wait or fail.
    #[default]
    Locks,
    /// Reads see a snapshot and never wait. A transaction that could complete an anomaly fails
    /// with a retryable error.
    Detector,
}

/// Whether other transactions may hold a lock at the same time.
///
/// ```
/// use pentimento::{Db, ErrorKind, LockMode};
///
/// let db = Db::builder().lock_timeout(std::time::Duration::ZERO).in_memory();
/// let (table, first, second) = (db.table("t")?, db.begin()?, db.begin()?);
/// first.lock_range(&table, "a".."m", LockMode::Shared)?;
/// second.lock_range(&table, "a".."m", LockMode::Shared)?;
/// let refused = second.lock_range(&table, "a".."m", LockMode::Exclusive);
/// assert_eq!(refused.unwrap_err().kind(), ErrorKind::LockTimeout);
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LockMode {
    /// Others may hold the lock shared too, but none may write.
    Shared,
    /// No other transaction may hold the lock.
    Exclusive,
}

impl LockMode {
    #[inline]
    pub(crate) fn conflicts_with(self, other: Self) -> bool {
        self == Self::Exclusive || other == Self::Exclusive
    }
}

/// How a transaction reads: its level, mode and read-only flag reduced to one choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReadRule {
    /// The newest version, committed or not.
    Dirty,
    /// A fresh snapshot for each get or scan.
    FreshSnapshot,
    /// The latest committed version, with a shared lock on each row returned.
    LockRows,
    /// The latest committed version, with shared locks on keys, ranges and predicates.
    LockPredicates,
    /// The snapshot taken at `begin`.
    #[default]
    Snapshot,
    /// The snapshot taken at `begin`, with each read reported to the conflict detector.
    TrackedSnapshot,
}

impl ReadRule {
    /// The rule for a transaction with these settings.
    #[inline]
    pub fn of(level: Isolation, mode: SerializableMode, read_only: bool) -> Self {
        match (level, mode) {
            (Isolation::ReadUncommitted, _) => Self::Dirty,
            (Isolation::ReadCommitted, _) => Self::FreshSnapshot,
            (Isolation::Snapshot, _) => Self::Snapshot,
            (Isolation::Serializable, SerializableMode::Detector) => Self::TrackedSnapshot,
            // Transactions that lock their reads commit in a serial order, and a snapshot shows a
            // prefix of that order, so a read-only one needs no locks.
            _ if read_only => Self::Snapshot,
            (Isolation::RepeatableRead, _) => Self::LockRows,
            (Isolation::Serializable, SerializableMode::Locks) => Self::LockPredicates,
        }
    }

    /// Whether the transaction keeps one snapshot, which also makes the first updater win.
    #[inline]
    pub fn keeps_snapshot(self) -> bool {
        matches!(self, Self::Snapshot | Self::TrackedSnapshot)
    }

    /// Whether reads take locks. A savepoint rollback keeps those, as the caller saw the values.
    #[inline]
    pub fn locks_reads(self) -> bool {
        matches!(self, Self::LockRows | Self::LockPredicates)
    }
}
