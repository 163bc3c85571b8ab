//! Which versions some snapshot can still see.

use crate::Timestamp;

/// A picture of the live snapshots. It stays safe however old it gets, because every snapshot that
/// it does not list is at or after `floor`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Horizon {
    floor: Timestamp,
    /// The snapshots before `floor`, ascending.
    snapshots: Vec<Timestamp>,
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
        }
    }

    /// No reader is, or will be, before this.
    #[inline]
    pub fn oldest(&self) -> Timestamp {
        self.snapshots.first().copied().unwrap_or(self.floor)
    }

    /// A reader that may see a version committed at `from` and replaced at `until`, if any.
    #[inline]
    pub fn reader_between(&self, from: Timestamp, until: Timestamp) -> Option<Timestamp> {
        let first = self.snapshots.partition_point(|&snapshot| snapshot < from);
        let reader = self.snapshots.get(first).copied().unwrap_or(self.floor.max(from));
        (reader < until).then_some(reader)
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
        let reader = |from, until| horizon.reader_between(Timestamp(from), Timestamp(until));
        assert_eq!(reader(11, 50), None);
        assert_eq!(reader(10, 11), Some(Timestamp(10)));
        assert_eq!(reader(11, 51), Some(Timestamp(50)));
        assert_eq!(reader(51, 100), None);
        assert_eq!(reader(51, 101), Some(Timestamp(100)));
        assert_eq!(reader(200, 201), Some(Timestamp(200)));
        assert_eq!(horizon.oldest(), Timestamp(10));
    }
}
