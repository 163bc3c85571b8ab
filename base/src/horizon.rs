//! Which versions must be kept. Pruning in memory, checkpoints and compactions all ask here.

use crate::Timestamp;

/// A picture of the live snapshots. It stays safe however old it gets, because every snapshot that
/// it does not list is at or after `floor`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Horizon {
    floor: Timestamp,
    /// The snapshots before `floor`, ascending.
    snapshots: Vec<Timestamp>,
}

/// Why a version must be kept, if it must.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    /// It is the present value of its key.
    Live,
    /// This snapshot needs it, and perhaps later ones do.
    ForSnapshot(Timestamp),
    /// Nobody needs it, now or later.
    Obsolete,
}

impl Horizon {
    /// A horizon with readers at each of `snapshots`, and anywhere from `floor` on.
    pub fn new(floor: Timestamp, snapshots: impl IntoIterator<Item = Timestamp>) -> Self {
        let mut horizon = Self::default();
        horizon.refill(|list| {
            list.extend(snapshots);
            floor
        });
        horizon
    }

    /// Replaces the picture, reusing its memory. `fill` lists the snapshots and returns the floor.
    #[inline]
    pub fn refill(&mut self, fill: impl FnOnce(&mut Vec<Timestamp>) -> Timestamp) {
        self.snapshots.clear();
        let floor = fill(&mut self.snapshots);
        self.floor = floor;
        if !self.snapshots.is_empty() {
            self.snapshots.retain(|&snapshot| snapshot < floor);
            self.snapshots.sort_unstable();
            self.snapshots.dedup();
        }
    }

    /// No reader is, or will be, before this.
    #[inline]
    pub fn oldest(&self) -> Timestamp {
        self.snapshots.first().copied().unwrap_or(self.floor)
    }

    /// The oldest snapshot that may include `commit`.
    #[inline]
    pub fn first_reader_of(&self, commit: Timestamp) -> Timestamp {
        let first = self.snapshots.partition_point(|&snapshot| snapshot < commit);
        self.snapshots.get(first).copied().unwrap_or(self.floor.max(commit))
    }

    /// Who needs a version that was written at `commit`, and overwritten or deleted at
    /// `replaced_at`.
    #[inline]
    pub fn retain_replaced(&self, commit: Timestamp, replaced_at: Timestamp) -> Retention {
        let reader = self.first_reader_of(commit);
        if reader < replaced_at { Retention::ForSnapshot(reader) } else { Retention::Obsolete }
    }

    /// Who needs the newest version of a key, which was written at `commit`.
    ///
    /// An older snapshot does not see a tombstone, but needs its timestamp to notice a write
    /// conflict. The caller must also keep an obsolete tombstone while it hides a value elsewhere.
    #[inline]
    pub fn retain_newest(&self, commit: Timestamp, is_tombstone: bool) -> Retention {
        match is_tombstone {
            false => Retention::Live,
            true if self.oldest() < commit => Retention::ForSnapshot(self.oldest()),
            true => Retention::Obsolete,
        }
    }

    /// Whether a reader may be at exactly `snapshot`.
    pub fn has_reader_at(&self, snapshot: Timestamp) -> bool {
        snapshot >= self.floor || self.snapshots.binary_search(&snapshot).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_between_two_snapshots_has_no_reader() {
        let horizon = Horizon::new(Timestamp(100), [Timestamp(50), Timestamp(10)]);
        let version = |from, until| horizon.retain_replaced(Timestamp(from), Timestamp(until));
        assert_eq!([version(11, 50), version(51, 100)], [Retention::Obsolete; 2]);
        for (from, until, reader) in [(10, 11, 10), (11, 51, 50), (51, 101, 100), (200, 201, 200)] {
            assert_eq!(version(from, until), Retention::ForSnapshot(Timestamp(reader)));
        }
        let tombstone = |commit| horizon.retain_newest(Timestamp(commit), true);
        assert_eq!(tombstone(10), Retention::Obsolete);
        assert_eq!(tombstone(11), Retention::ForSnapshot(Timestamp(10)));
    }
}
