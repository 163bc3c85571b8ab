//! Running the user's code where a panic must not get out.

use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `body`. `None` if it panicked.
pub fn contain_panic<T>(body: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(body)).map_err(discard_panic).ok()
}

/// Drops what a panic carried, whose destructor is the user's code too, and may panic in turn.
#[cold]
pub fn discard_panic(payload: Box<dyn Any + Send>) {
    if let Err(second) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
        std::mem::forget(second);
    }
}

// Loom's threads share one real thread, but never switch inside a predicate.
thread_local! {
    static IN_PREDICATE: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is inside a `range_where` predicate, and so must not call the database.
#[inline]
pub fn is_in_predicate() -> bool {
    IN_PREDICATE.get()
}

/// Runs user code with calls to the database refused. `None` if it panicked.
pub fn run_as_predicate<T>(body: impl FnOnce() -> T) -> Option<T> {
    let outer = IN_PREDICATE.replace(true);
    let result = contain_panic(body);
    IN_PREDICATE.set(outer);
    result
}
