//! The part of a scan's range lock that lies ahead of its caller.
//!
//! A scan locks many rows at once, but may block others only from the keys that its caller has
//! reached. So it counts the rows out, and whoever is in conflict with the lock first cuts it back
//! to that count.
//!
//! # Invariants
//!
//! 1. The count and the mark of revocation share one word. So each row is either handed out and
//!    stays locked, or is given back and never handed out.
//! 2. A lock is cut back before any request is queued for it, so cutting it back wakes nobody.

use std::sync::Arc;

use pentimento_base::sync::atomic::{AtomicUsize, Ordering};
use pentimento_base::{Direction, Span};

const REVOKED: usize = 1 << (usize::BITS - 1);

/// How many rows of its batch a scan has handed out.
#[derive(Clone, Debug)]
pub struct ScanPosition(Arc<AtomicUsize>);

impl ScanPosition {
    /// Counts one more row. Returns false if its lock has been given back.
    #[inline]
    pub fn advance(&self) -> bool {
        self.0.fetch_add(1, Ordering::Relaxed) & REVOKED == 0
    }
}

/// Keys laid end to end.
#[derive(Debug)]
pub struct PackedKeys {
    /// The bytes of them all.
    pub bytes: Vec<u8>,
    /// Where each one ends.
    pub ends: Vec<u32>,
}

/// The keys of a batch, in the order of its scan.
#[derive(Debug)]
pub(super) struct ReadAhead {
    position: ScanPosition,
    direction: Direction,
    keys: PackedKeys,
}

impl ReadAhead {
    /// A batch whose first row has been handed out.
    pub fn new(direction: Direction, keys: PackedKeys) -> (Self, ScanPosition) {
        let position = ScanPosition(Arc::new(AtomicUsize::new(1)));
        (Self { position: position.clone(), direction, keys }, position)
    }

    /// Whether the whole batch has been handed out, so that there is nothing to give back.
    pub fn is_used_up(&self) -> bool {
        self.position.0.load(Ordering::Relaxed) >= self.keys.ends.len()
    }

    /// Ends the lock's `span` at the last row that was handed out. No more will be.
    pub fn give_back(self, span: &mut Span) {
        let PackedKeys { bytes, ends } = self.keys;
        let rows = self.position.0.fetch_or(REVOKED, Ordering::Relaxed).min(ends.len());
        let start = rows.checked_sub(2).map_or(0, |before| ends[before] as usize);
        let last = std::ops::Bound::Included(&bytes[start..ends[rows - 1] as usize]);
        *span = span.up_to(last, self.direction);
    }
}
