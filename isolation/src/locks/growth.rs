//! What a scan does under its table's mutex: it grows its lock, and passes or records empty spans.

use pentimento_base::sync::atomic::{Ordering, fence};
use pentimento_base::work::{self, Work};
use pentimento_base::{Direction, Horizon, KeyBuf, Span};

use super::empty_spans::ClaimId;
use super::ranges::EMPTY_SPANS;
use super::read_ahead::ReadAhead;
use super::table::Changing;
use super::{Finding, LockerId, PackedKeys, RangeId, Reader, ScanPosition, TableLocks};
use crate::LockMode;

/// Exclusive access to a table's ranges: see [`TableLocks::grow`].
pub struct Growth<'a>(Changing<'a>);

/// Watches a span for writers while a scan looks for rows in it. See [`TableLocks::claim`].
pub struct Claim<'a> {
    table: &'a TableLocks,
    id: ClaimId,
}

impl TableLocks {
    /// Locks the table's ranges, so that the caller can check that rows are free and extend a range
    /// over them in one step. Row lockers may block meanwhile, so the guard must be short-lived.
    pub fn grow(&self) -> Growth<'_> {
        work::count(Work::RangeGrowths, || 1);
        Growth(self.change())
    }

    /// Whether [`Growth::skip_empty`] may have anything to skip.
    #[inline]
    pub fn has_empty_spans(&self) -> bool {
        self.has(EMPTY_SPANS)
    }

    /// Begins a search for an empty span at the start of `span`, which it cuts short at the next one
    /// that is known. The fence makes a writer either see the claim, or be seen by the search.
    pub fn claim(&self, span: &mut Span, direction: Direction, reader: Reader) -> Claim<'_> {
        let id = self.change().empty_spans.claim(span, direction, reader);
        fence(Ordering::SeqCst);
        Claim { table: self, id }
    }
}

impl Claim<'_> {
    /// Records what the search found, as far as no writer has come into it meanwhile.
    pub fn confirm(self, finding: Finding) {
        self.table.change().empty_spans.confirm(self.id, finding);
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.table.change().empty_spans.withdraw(self.id);
    }
}

impl Growth<'_> {
    /// A key of `part` that another locker's range stops `locker` from locking in `mode`.
    pub fn obstacle(&mut self, part: &Span, locker: LockerId, mode: LockMode) -> Option<KeyBuf> {
        let overlaps = |span: &Span| span.first_shared(part).is_some();
        let (span, _) =
            self.0.first_conflict(&part.lo, part.hi.as_deref(), locker, mode, overlaps)?;
        span.first_shared(part).map(KeyBuf::from_slice)
    }

    /// The first key of `window` for which a write has been announced.
    pub fn first_announced(&self, window: &Span, direction: Direction) -> Option<KeyBuf> {
        let announced = Some(&self.0.announced).filter(|it| !it.is_empty())?;
        let mut keys = announced.range::<[u8], _>(window.bounds()?).map(|(key, _)| key);
        if direction == Direction::Forward { keys.next() } else { keys.next_back() }.cloned()
    }

    /// Grows a range lock over `part`, which adjoins what its scan's caller has reached.
    pub fn cover(&mut self, range: RangeId, part: &Span) {
        self.0.give_back(range.node);
        self.0.tree.change_span(range.node, |span| span.cover(part));
    }

    /// As [`cover`](Self::cover), for a `part` that ends with the last of `keys`. The caller has
    /// only the first of those so far, and must count out the others.
    pub fn cover_ahead(
        &mut self,
        range: RangeId,
        part: &Span,
        direction: Direction,
        keys: PackedKeys,
    ) -> ScanPosition {
        self.cover(range, part);
        let (read_ahead, position) = ReadAhead::new(direction, keys);
        self.0.tree.get(range.node).expect("the lock is open").1.read_ahead =
            Some(Box::new(read_ahead));
        position
    }

    /// Takes from the start of `span` the keys that are known to have no row for `reader`, and no
    /// other writer. Returns how many known spans that took.
    pub fn skip_empty(
        &mut self,
        span: &mut Span,
        direction: Direction,
        reader: Reader,
        horizon: &Horizon,
    ) -> usize {
        self.0.empty_spans.skip(span, direction, reader, horizon)
    }
}
