//! The iterator over a table's rows.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::ControlFlow;

use pentimento_engine::Direction;

use crate::{Bytes, Error, Result};

/// A lazy scan, in key order from either end.
///
/// It sees its transaction's writes ahead of its position. Where the level protects reads, it
/// protects the stretch that it has passed over, gaps included, and not the rest of its range. After
/// an error it ends.
///
/// ```
/// # let db = pentimento::Db::in_memory();
/// # let table = db.table("t")?;
/// # let tx = db.begin()?;
/// for key in ["a", "b", "c", "d"] {
///     tx.put(&table, key, "")?;
/// }
/// let (last, _value) = tx.range(&table, "a".."cc").next_back().unwrap()?;
/// assert_eq!(last, "c");
/// # Ok::<(), pentimento::Error>(())
/// ```
#[must_use = "a scan reads and locks nothing until it is iterated"]
pub struct Scan<'tx>(State<'tx>);

/// The engine's scan, or else why its transaction could not begin, until that has been reported.
type State<'tx> = Result<pentimento_engine::Scan<'tx>, Option<Error>>;

impl<'tx> Scan<'tx> {
    #[inline]
    pub(crate) fn new(scan: pentimento_engine::Scan<'tx>) -> Self {
        Self(Ok(scan))
    }

    pub(crate) fn failed(error: Error) -> Self {
        Self(Err(Some(error)))
    }

    #[inline]
    fn next_from(&mut self, direction: Direction) -> Option<Result<(Bytes, Bytes)>> {
        match &mut self.0 {
            Ok(scan) => scan.next_owned(direction),
            Err(unreported) => unreported.take().map(Err),
        }
    }

    #[inline]
    fn visit_from(
        &mut self,
        direction: Direction,
        row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        match &mut self.0 {
            Ok(scan) => scan.visit(direction, row),
            Err(unreported) => unreported.take().map_or(Ok(()), Err),
        }
    }

    /// Lends each remaining key and value to `row`, in ascending order, until it breaks. Unlike
    /// iterating, this allocates nothing for a row.
    #[inline]
    pub fn visit(mut self, row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>) -> Result<()> {
        self.visit_from(Direction::Forward, row)
    }

    /// As [`visit`](Self::visit), in descending order.
    #[inline]
    pub fn visit_rev(mut self, row: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>) -> Result<()> {
        self.visit_from(Direction::Backward, row)
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<(Bytes, Bytes)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.next_from(Direction::Forward)
    }
}

impl DoubleEndedIterator for Scan<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.next_from(Direction::Backward)
    }
}

impl FusedIterator for Scan<'_> {}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}
