//! The iterator over a table's rows.

use std::fmt;
use std::iter::FusedIterator;
use std::marker::PhantomData;
use std::ops::ControlFlow;

use pentimento_base::{Direction, error};
use pentimento_engine::{LentRow, RowLock};

use crate::typed::{self, Key, LentKey, LentValue, OwnedKey, OwnedValue, Raw, Value};
use crate::{BoxError, Error, LockMode, Result};

/// A lazy scan, in key order from either end.
///
/// It sees its transaction's writes ahead of its position. Where the level protects reads, it
/// protects the keys that it has passed over, gaps included, and not the rest of its range. After
/// an error it ends.
///
/// Short raw keys and values come as slices of shared buffers of at most 1 KiB, so that a row needs no
/// allocation of its own. To keep a few out of many for long, copy them.
///
/// Its own methods that pass over items do not hide an error:
///
/// - `nth` and `nth_back` stop at it and return it. Adaptors such as `skip` discard what those
///   return, so the scan yields it once more before it ends.
/// - `last` is `next_back`: it reads and protects only the end of the range.
/// - `count` cannot, so it makes the transaction's commit fail. A `Table`'s scan outside a scope
///   has no commit, and only warns through `tracing`. Use [`try_count`](Self::try_count).
///
/// A scan cannot see what happens to an item that it has handed out. `flatten` and `filter` lose an
/// error as they would any other item, and so may `count` or `skip` after an adaptor such as `map`,
/// `rev` or `take`.
#[doc = example!(fruit)]
/// let (last, colour) = fruit.iter().next_back().unwrap()?;
/// assert!(last == "lime" && colour == "green");
#[doc = example!(end)]
#[must_use = "a scan reads and locks nothing until it is iterated"]
pub struct Scan<'tx, K = Raw, V = Raw> {
    /// The engine's scan, or else the error that is still to be reported.
    state: Result<pentimento_engine::Scan<'tx>, Option<Error>>,
    /// Whether `nth` has already arranged for its error to be yielded a second time.
    repeats_error: bool,
    types: PhantomData<fn() -> (K, V)>,
}

/// Which rows a step may take.
#[derive(Clone, Copy)]
pub(crate) enum Reach {
    /// Only one that was read ahead, so the step never waits.
    Buffered,
    Any,
}

impl<'tx, K: Key, V: Value> Scan<'tx, K, V> {
    #[inline]
    pub(crate) fn new(scan: pentimento_engine::Scan<'tx>) -> Self {
        Self { state: Ok(scan), repeats_error: false, types: PhantomData }
    }

    pub(crate) fn failed(error: Error) -> Self {
        Self { state: Err(Some(error)), repeats_error: false, types: PhantomData }
    }

    /// Locks each row exclusively as it is returned, and gives its latest value, as SQL's
    /// `FOR UPDATE` does. A row that is deleted while the scan waits for it, or no longer matches,
    /// is passed over. A transaction that reads a snapshot gets `WriteConflict` for a row that has
    /// changed since, and a read-only one gets `ReadOnly`.
    ///
    /// The locks last until the transaction ends. Outside a scope that is when the scan is dropped,
    /// and writes through a `Table` would wait for them: to write the rows, scan in a transaction.
    #[doc = example!(fruit)]
    /// db.transaction(|_| {
    ///     fruit.iter().for_update().try_for_each(|row| fruit.put(row?.0, "ripe"))
    /// })?;
    /// assert_eq!(fruit.get("lime")?.unwrap(), "ripe");
    #[doc = example!(end)]
    pub fn for_update(self) -> Self {
        self.locking(|lock| RowLock { mode: LockMode::Exclusive, ..lock })
    }

    /// As [`for_update`](Self::for_update), with shared locks.
    #[doc = example!(tx)]
    /// assert_eq!(tx.iter(&fruit).for_share().try_count()?, 2);
    /// assert_eq!(fruit.iter().for_share().try_count()?, 2);
    #[doc = example!(end)]
    pub fn for_share(self) -> Self {
        self.locking(|lock| RowLock { mode: LockMode::Shared, ..lock })
    }

    /// Passes over the rows that it would have to wait for, as SQL's `SKIP LOCKED` does. It never
    /// waits, and at every level it protects only the rows that it returns. It implies
    /// [`for_update`](Self::for_update), unless the scan is [`for_share`](Self::for_share).
    #[doc = example!(tx)]
    /// let (mine, _) = tx.iter(&fruit).for_update().skip_locked().next().unwrap()?;
    /// let (yours, _) = fruit.iter().for_update().skip_locked().next().unwrap()?;
    /// assert!(mine == "apple" && yours == "lime");
    #[doc = example!(end)]
    pub fn skip_locked(self) -> Self {
        self.locking(|lock| RowLock { skips_locked: true, ..lock })
    }

    fn locking(mut self, change: impl FnOnce(RowLock) -> RowLock) -> Self {
        if let Ok(scan) = &mut self.state {
            scan.lock_rows(change(scan.row_lock().unwrap_or(RowLock::FOR_UPDATE)));
        }
        self
    }

    /// Takes the span of a new scan as one of this index's entries.
    pub(crate) fn through(mut self, index: &pentimento_engine::Index) -> Self {
        self.state.iter_mut().for_each(|scan| scan.through(index));
        self
    }

    /// The engine's scan, unless making it failed.
    pub(crate) fn engine(&mut self) -> Option<&mut pentimento_engine::Scan<'tx>> {
        self.state.as_mut().ok()
    }

    #[inline(always)]
    pub(crate) fn next_with<T>(
        &mut self,
        direction: Direction,
        decode: impl FnOnce(LentRow) -> Result<T, BoxError>,
    ) -> Result<Option<T>> {
        self.take_row(Reach::Any, direction, decode)
    }

    #[inline(always)]
    pub(crate) fn take_row<T>(
        &mut self,
        reach: Reach,
        direction: Direction,
        decode: impl FnOnce(LentRow) -> Result<T, BoxError>,
    ) -> Result<Option<T>> {
        let scan = match &mut self.state {
            Ok(scan) => scan,
            Err(unreported) => return unreported.take().map_or(Ok(None), Err),
        };
        let row = match reach {
            Reach::Buffered => scan.next_buffered_row(direction),
            Reach::Any => scan.next_row(direction)?,
        };
        let Some(row) = row else { return Ok(None) };
        let key = row.key;
        match decode(row) {
            Ok(decoded) => Ok(Some(decoded)),
            Err(cause) => {
                let key = key.to_vec();
                Err(end_undecodable(scan, &key, cause))
            }
        }
    }

    /// Skips at most `rows` rows. Returns how many it skipped, and the error if one stopped it.
    fn skip_rows(&mut self, direction: Direction, rows: u64) -> (u64, Option<Error>) {
        let decode = |row: LentRow| typed::lend_row::<K, V, _>(row.key, row.value, |_, _| ());
        for passed in 0..rows {
            match self.next_with(direction, decode) {
                Ok(Some(())) => {}
                ended => return (passed, ended.err()),
            }
        }
        (rows, None)
    }

    fn nth_from(&mut self, direction: Direction, n: usize) -> Option<<Self as Iterator>::Item> {
        let item = match self.skip_rows(direction, n as u64) {
            (_, Some(error)) => Some(Err(error)),
            (_, None) => self.next_owned(direction),
        };
        if let Some(Err(error)) = &item
            && !std::mem::replace(&mut self.repeats_error, true)
        {
            match &mut self.state {
                Ok(scan) => scan.end_with(Some(error.clone())),
                Err(unreported) => *unreported = Some(error.clone()),
            }
        }
        item
    }

    /// Counts the remaining rows, or returns the error that cut them short.
    #[doc = example!(fruit)]
    /// assert_eq!(fruit.iter().try_count()?, 2);
    #[doc = example!(end)]
    pub fn try_count(mut self) -> Result<u64> {
        let (rows, error) = self.skip_rows(Direction::Forward, u64::MAX);
        error.map_or(Ok(rows), Err)
    }

    #[inline]
    pub(crate) fn next_owned(&mut self, direction: Direction) -> Option<<Self as Iterator>::Item> {
        self.next_with(
            direction,
            #[inline(always)]
            |row| Self::own(row),
        )
        .transpose()
    }

    #[inline(always)]
    pub(crate) fn own(mut row: LentRow) -> Result<(OwnedKey<K>, OwnedValue<V>), BoxError> {
        let key = K::own(
            row.key,
            #[inline(always)]
            || row.key_to_bytes(),
        )?;
        let value = V::own(
            row.value,
            #[inline(always)]
            || row.value_to_bytes(),
        )?;
        Ok((key, value))
    }

    #[inline]
    fn visit_from(
        &mut self,
        direction: Direction,
        mut visitor: impl FnMut(&LentKey<K>, &LentValue<V>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut lend = |row: LentRow| typed::lend_row::<K, V, _>(row.key, row.value, &mut visitor);
        while let Some(ControlFlow::Continue(())) = self.next_with(direction, &mut lend)? {}
        Ok(())
    }

    /// Lends each remaining key and value to `row`, in ascending order, until it breaks. Unlike
    /// iterating, this allocates nothing for a row of raw bytes.
    #[doc = example!(fruit)]
    /// let mut keys = Vec::<u8>::new();
    /// fruit.iter().visit(|key, _| std::ops::ControlFlow::Continue(keys.extend(key)))?;
    /// assert_eq!(keys, b"applelime");
    #[doc = example!(end)]
    #[inline]
    pub fn visit(
        mut self,
        row: impl FnMut(&LentKey<K>, &LentValue<V>) -> ControlFlow<()>,
    ) -> Result<()> {
        self.visit_from(Direction::Forward, row)
    }

    /// As [`visit`](Self::visit), in descending order.
    #[doc = example!(fruit)]
    /// let mut keys = Vec::<u8>::new();
    /// fruit.iter().visit_rev(|key, _| std::ops::ControlFlow::Continue(keys.extend(key)))?;
    /// assert_eq!(keys, b"limeapple");
    #[doc = example!(end)]
    #[inline]
    pub fn visit_rev(
        mut self,
        row: impl FnMut(&LentKey<K>, &LentValue<V>) -> ControlFlow<()>,
    ) -> Result<()> {
        self.visit_from(Direction::Backward, row)
    }
}

#[cold]
fn end_undecodable(scan: &mut pentimento_engine::Scan, key: &[u8], cause: BoxError) -> Error {
    let error = scan.table().map(|table| typed::undecodable(&table, key, cause));
    scan.end_with(None);
    error.unwrap_or_else(|ended| ended)
}

impl<K: Key, V: Value> Iterator for Scan<'_, K, V> {
    type Item = Result<(OwnedKey<K>, OwnedValue<V>)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.next_owned(Direction::Forward)
    }

    fn nth(&mut self, n: usize) -> Option<Self::Item> {
        self.nth_from(Direction::Forward, n)
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }

    fn count(mut self) -> usize {
        let (rows, error) = self.skip_rows(Direction::Forward, u64::MAX);
        if let Some(error) = error {
            let context = "`count` met an error, and so gave too few rows; use `try_count`";
            let error = error::in_context(context, &error);
            self.state.iter().for_each(|scan| scan.fail_commit_with(error.clone()));
        }
        usize::try_from(rows).unwrap_or(usize::MAX)
    }
}

impl<K: Key, V: Value> DoubleEndedIterator for Scan<'_, K, V> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.next_owned(Direction::Backward)
    }

    fn nth_back(&mut self, n: usize) -> Option<Self::Item> {
        self.nth_from(Direction::Backward, n)
    }
}

impl<K: Key, V: Value> FusedIterator for Scan<'_, K, V> {}

impl<K, V> fmt::Debug for Scan<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}
