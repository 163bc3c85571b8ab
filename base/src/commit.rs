//! When a commit becomes visible, and what it survives from then on.

use crate::Timestamp;
use crate::sync::CachePadded;
use crate::sync::atomic::{AtomicU64, Ordering};

/// What a commit survives once it has returned.
///
/// ```
/// use pentimento::{Db, Durability};
///
/// # let dir = tempfile::tempdir().unwrap();
/// let db = Db::builder().durability(Durability::Buffered).open(dir.path())?;
/// db.table("visits")?.put("home", "1")?;
/// db.flush()?; // From here on, the commit survives a power cut too.
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// A power cut. The commit returns, and others see it, only once it is on disk.
    #[default]
    Sync,
    /// A killed process. A power cut may lose the latest commits, but never part of one.
    Buffered,
    /// Nothing yet. The commit returns before the operating system has it, and a background thread
    /// syncs the log every 100 ms. A crash, or an exit that does not close the database,
    /// may lose the latest commits, but never part of one.
    Deferred,
}

/// The timestamp of the newest visible commit. A snapshot is a reading of this clock.
#[derive(Debug, Default)]
pub struct CommitClock(CachePadded<AtomicU64>);

impl CommitClock {
    /// The newest visible commit.
    #[inline]
    pub fn now(&self) -> Timestamp {
        Timestamp(self.0.load(Ordering::Acquire))
    }

    /// Makes every commit up to `commit` visible. Only the log does this, on one thread at a time.
    #[inline]
    pub fn publish(&self, commit: Timestamp) {
        self.0.store(commit.0, Ordering::Release);
    }

    /// Advances by one and returns the new time. This orders the commits of a database with no log.
    #[inline]
    pub fn advance(&self) -> Timestamp {
        Timestamp(self.0.fetch_add(1, Ordering::AcqRel) + 1)
    }
}
