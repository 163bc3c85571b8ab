//! `tracing` events, kept away from the engine's locks.
//!
//! A subscriber is the user's code: it may block, panic, or call the database. So code that may run
//! under a mutex only calls `defer`, and its thread calls `flush` once
//! it holds none. A subscriber's panic ends with its event, since the work that it reports is done.

use std::cell::{Cell, RefCell};

use crate::foreign;

/// Events beyond this many are dropped, until the thread flushes.
const MAX_DEFERRED: usize = 256;

thread_local! {
    static DEFERRED: RefCell<Vec<Box<dyn FnOnce()>>> = const { RefCell::new(Vec::new()) };
    /// This has no destructor, so it is cheaper to ask than `DEFERRED`.
    static HAS_DEFERRED: Cell<bool> = const { Cell::new(false) };
    static IN_SUBSCRIBER: Cell<bool> = const { Cell::new(false) };
}

/// Emits an event now. The thread must hold no mutex.
pub fn emit(event: impl FnOnce()) {
    let outer = IN_SUBSCRIBER.replace(true);
    foreign::contain_panic(event);
    IN_SUBSCRIBER.set(outer);
}

/// Keeps an event for this thread's next [`flush`].
#[cold]
pub fn defer(event: impl FnOnce() + 'static) {
    // This fails only while the thread exits.
    let _ = DEFERRED.try_with(|deferred| {
        let mut deferred = deferred.borrow_mut();
        if deferred.len() < MAX_DEFERRED {
            deferred.push(Box::new(event));
        }
        HAS_DEFERRED.set(true);
    });
}

/// Emits the deferred events. The thread must hold no mutex.
#[inline]
pub fn flush() {
    if HAS_DEFERRED.get() {
        emit_deferred();
    }
}

#[cold]
fn emit_deferred() {
    // Events that a subscriber causes wait for a later flush, or the two could recurse for ever. A
    // predicate that drops the last handle may be running under a mutex.
    if !is_in_subscriber() && !foreign::is_in_predicate() {
        HAS_DEFERRED.set(false);
        DEFERRED.try_with(RefCell::take).unwrap_or_default().into_iter().for_each(emit);
    }
}

/// Runs `work`, which returns holding no lock, and then emits what it deferred.
pub fn flushing<T>(work: impl FnOnce() -> T) -> T {
    let result = work();
    flush();
    result
}

/// Whether this thread is inside a subscriber. It must then wait for no background thread.
pub fn is_in_subscriber() -> bool {
    IN_SUBSCRIBER.get()
}
