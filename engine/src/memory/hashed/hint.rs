//! Where a record's newest version was, in 32 bits. A hint is only ever prefetched, so a stale or
//! wrong one costs time and nothing else.

use crate::memory::{Record, Version, os};

const LINE_BYTES: usize = 64;
const LENGTH_BITS: u32 = 3;
const LENGTH_MASK: usize = (1 << LENGTH_BITS) - 1;

/// The distance in cache lines from the record, above how many lines the version has beyond two.
#[derive(Clone, Copy)]
pub(super) struct Hint(pub u32);

impl Hint {
    /// Points at the record itself.
    pub const NONE: Self = Self(0);

    #[inline]
    pub fn new(record: Record, version: Version) -> Self {
        let start = version.0.addr().get();
        let (first, last) = (start / LINE_BYTES, (start + version.block_bytes() - 1) / LINE_BYTES);
        let distance = first.wrapping_sub(record.0.addr().get() / LINE_BYTES);
        Self((distance << LENGTH_BITS | (last - first).saturating_sub(1).min(LENGTH_MASK)) as u32)
    }

    #[inline(always)]
    pub fn prefetch(self, record: Record) {
        let distance = (self.0.cast_signed() >> LENGTH_BITS) as isize;
        let first =
            record.0.as_ptr().wrapping_byte_offset(distance.wrapping_mul(LINE_BYTES as isize));
        os::prefetch(first);
        os::prefetch(first.wrapping_byte_add(LINE_BYTES));
        let mut more = self.0 as usize & LENGTH_MASK;
        while more > 0 {
            os::prefetch(first.wrapping_byte_add((more + 1) * LINE_BYTES));
            more -= 1;
        }
    }
}
