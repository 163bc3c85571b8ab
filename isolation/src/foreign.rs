//! Running the user's code where a panic must not get out.

use std::any::Any;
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
