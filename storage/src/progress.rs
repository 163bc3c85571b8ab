//! How far a verification, a backup or a salvage has got.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Counts bytes of data files, for another thread to show. The log is left out, as it is short.
#[derive(Debug, Default)]
pub struct Progress {
    done_bytes: AtomicU64,
    total_bytes: AtomicU64,
}

impl Progress {
    /// How much has been done.
    pub fn done_bytes(&self) -> u64 {
        self.done_bytes.load(Relaxed).min(self.total_bytes())
    }

    /// How much there is to do, as far as is known yet.
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes.load(Relaxed)
    }

    pub(crate) fn expect(&self, bytes: u64) {
        self.total_bytes.store(self.total_bytes().saturating_add(bytes), Relaxed);
    }

    pub(crate) fn advance(&self, bytes: u64) {
        self.done_bytes.fetch_add(bytes, Relaxed);
    }
}
