//! Changing a row's chain of versions.

use pentimento_base::sync::atomic::{AtomicPtr, Ordering};
use pentimento_base::sync::fence_after_rmw;
use pentimento_base::{Horizon, Retention, Timestamp};

use super::{Guard, Record, Stamp, Version, heap, version};

/// The right to change a record's versions (access rule 3).
pub(crate) struct Chain<'g> {
    record: Record<'g>,
    guard: &'g Guard<'g>,
}

impl<'g> Chain<'g> {
    /// # Safety
    ///
    /// `guard` is of the record's database. While the chain is in use, this thread keeps the row
    /// latched or exclusively locked, and reads its versions only under a guard.
    #[inline(always)]
    pub(super) unsafe fn new(record: Record<'g>, guard: &'g Guard<'g>) -> Self {
        Self { record, guard }
    }

    #[inline(always)]
    pub fn record(&self) -> Record<'g> {
        self.record
    }

    /// Adds a newest version, and fences so that the caller can then look for predicate locks.
    #[inline(always)]
    pub fn push(&self, stamp: Stamp, value: Option<&[u8]>) {
        self.record.note_if_tombstone(value);
        let head = self.record.head();
        let version = Version::new(stamp, value, head.load(Ordering::Relaxed), self.guard);
        head.swap(version.0.as_ptr(), Ordering::SeqCst);
        fence_after_rmw();
    }

    /// Drops the newest version.
    #[inline]
    pub fn pop(&self) {
        self.unlink(self.record.head());
    }

    /// Drops the version below the newest.
    #[inline]
    pub fn drop_second(&self) {
        if let Some(newest) = self.record.newest() {
            self.unlink(&newest.header().older);
        }
    }

    /// A reader that stands on the dropped version still finds its way down the chain.
    #[inline]
    fn unlink(&self, link: &'g AtomicPtr<version::Header>) {
        if let Some(version) = Version::follow(link) {
            link.store(version.header().older.load(Ordering::Relaxed), Ordering::Release);
            // SAFETY: `link` is on the chain, and was the one way to the version.
            unsafe { version.retire(self.guard) };
        }
    }

    /// Replaces each version on a draining page by a copy. Every version must be committed.
    pub fn relocate(&self, draining: &heap::Draining) {
        let mut link = self.record.head();
        while let Some(mut version) = Version::follow(link) {
            if version.is_draining(draining) {
                let copy = version.copy(draining, self.guard);
                link.store(copy.0.as_ptr(), Ordering::Release);
                // SAFETY: `link` is on the chain, and was the one way to the version.
                unsafe { std::mem::replace(&mut version, copy).retire(self.guard) };
            }
            link = &version.header().older;
        }
    }

    /// Marks the newest version committed.
    #[inline]
    pub fn commit(&self, commit: Timestamp) {
        if let Some(newest) = self.record.newest() {
            newest.set_stamp(Stamp::Committed(commit));
        }
    }

    /// Drops the old versions that no snapshot needs, but stops once it has kept `max_kept`.
    /// Returns a snapshot that needs one of those kept. Every version must be committed.
    #[inline]
    pub fn prune(&self, horizon: &Horizon, max_kept: usize) -> Option<Timestamp> {
        let commit = |version: Version| version.stamp().commit().expect("a committed chain");
        let mut kept = self.record.newest()?;
        let (mut replaced_at, mut needed_by, mut count) = (commit(kept), None, 0);
        while let Some(version) = kept.older().filter(|_| count < max_kept) {
            match horizon.retain_replaced(commit(version), replaced_at) {
                Retention::ForSnapshot(snapshot) => {
                    (kept, needed_by, count) = (version, needed_by.or(Some(snapshot)), count + 1)
                }
                _ => self.unlink(&kept.header().older),
            }
            replaced_at = commit(version);
        }
        needed_by
    }
}
