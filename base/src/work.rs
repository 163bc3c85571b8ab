//! Counts of the work that a thread does, so that tests can check how costs grow without timing
//! anything. They cost nothing without the `testing` feature.

/// A kind of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// Records and stored versions that scans visit, and uncommitted versions that reads pass.
    Rows,
    /// Times that a scan locks its table's ranges to grow its own.
    RangeGrowths,
    /// Range locks, and nodes of their tree, that are examined.
    Ranges,
    /// Requests that the wait queues examine, edges that deadlock searches follow, and entries of the
    /// detector's history that a commit is compared with.
    Edges,
    /// Transaction slots that are visited.
    Slots,
    /// Tables that warming up considers, and generations that a search for one passes.
    Tables,
}

#[cfg(feature = "testing")]
thread_local! {
    /// The kind that the thread is measuring, if any, and its count so far.
    static MEASURED: std::cell::Cell<Option<(Work, usize)>> = const { std::cell::Cell::new(None) };
}

/// Adds to this thread's count of one kind of work.
#[inline(always)]
pub fn count(_kind: Work, _amount: impl FnOnce() -> usize) {
    #[cfg(feature = "testing")]
    if let Some((kind, count)) = MEASURED.get().filter(|(kind, _)| *kind == _kind) {
        MEASURED.set(Some((kind, count + _amount())));
    }
}

/// Runs `body`, and returns how much work of one kind this thread did in it.
#[cfg(feature = "testing")]
pub fn measure(kind: Work, body: impl FnOnce()) -> usize {
    let outer = MEASURED.replace(Some((kind, 0)));
    body();
    MEASURED.replace(outer).map_or(0, |(_, count)| count)
}
