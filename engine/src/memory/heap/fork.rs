//! Keeps the heap usable in the child of a `fork`.
//!
//! Only the forking thread lives on in a child, so a mutex that another thread held would stay locked
//! there for ever. As in `malloc`, the forking thread therefore takes all of the heap's mutexes
//! first, and each process then releases its own copies.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::MutexGuard;
use std::sync::atomic::{AtomicBool, Ordering};

use super::lock_ignoring_poison;
use super::pool::{POOL, Pool};
use super::size_class::{SIZE_CLASSES, SizeClass};

type Guards = (Vec<MutexGuard<'static, SizeClass>>, MutexGuard<'static, Pool>);

thread_local! {
    /// It has no destructor, so a thread can fork even while its other locals are being dropped.
    static HELD: Cell<Option<ManuallyDrop<Guards>>> = const { Cell::new(None) };
}

/// A `Once` is itself a lock that a child could inherit. So threads that race for this flag each
/// install the handlers, which do no harm when they run twice.
static INSTALLED: AtomicBool = AtomicBool::new(false);

/// Installs the handlers, unless that was done. Call it before taking a mutex of the heap.
#[inline]
pub(super) fn install_handlers() {
    if !INSTALLED.load(Ordering::Acquire) {
        install();
    }
}

#[cold]
fn install() {
    // SAFETY: the handlers are safe functions, which any thread may call.
    if unsafe { libc::pthread_atfork(Some(lock_all), Some(unlock_all), Some(unlock_all)) } == 0 {
        INSTALLED.store(true, Ordering::Release);
    }
}

extern "C" fn lock_all() {
    // The hash index's seed is made once in a process, under a spin lock. This waits that out.
    foldhash::SharedSeed::global_random();
    // The order is that of the heap's invariant 3.
    let lock = || {
        (
            SIZE_CLASSES.iter().map(|class| lock_ignoring_poison(class)).collect(),
            lock_ignoring_poison(&POOL),
        )
    };
    HELD.set(HELD.take().or_else(|| Some(ManuallyDrop::new(lock()))));
}

extern "C" fn unlock_all() {
    drop(HELD.take().map(ManuallyDrop::into_inner));
}

#[cfg(all(test, not(any(pentimento_system_alloc, feature = "system-allocator"))))]
mod tests {
    use std::sync::{Barrier, Mutex};

    use super::super::{WHOLE_PAGE_BYTES, allocate, class_of, free, lock};
    use super::*;

    /// Forks while another thread holds `mutex`. The child takes a page and gives it back.
    fn fork_while_held<T: Send>(mutex: &Mutex<T>) {
        let (held, forked) = (Barrier::new(2), AtomicBool::new(false));
        let child = std::thread::scope(|scope| {
            scope.spawn(|| {
                let _guard = lock(mutex);
                held.wait();
                // No request has class 0, so only a handler takes its mutex.
                while !forked.load(Ordering::Acquire) && SIZE_CLASSES[0].try_lock().is_ok() {
                    std::thread::yield_now();
                }
            });
            held.wait();
            // SAFETY: the child frees only its own block, and ends without returning.
            unsafe {
                let child = libc::fork();
                if child == 0 {
                    libc::alarm(30);
                    free(allocate(WHOLE_PAGE_BYTES), WHOLE_PAGE_BYTES);
                    libc::_exit(0);
                }
                forked.store(true, Ordering::Release);
                child
            }
        });
        let mut status = 0;
        // SAFETY: it writes only `status`.
        assert_eq!(unsafe { libc::waitpid(child, &raw mut status, 0) }, child);
        assert_eq!(status, 0, "the child hung or crashed");
    }

    #[test]
    fn a_child_can_use_the_heap_whichever_mutex_another_thread_held() {
        fork_while_held(&POOL);
        fork_while_held(&SIZE_CLASSES[class_of(WHOLE_PAGE_BYTES).unwrap().0]);

        // This installs the handlers a second time, as a race would.
        INSTALLED.store(false, Ordering::Release);
        fork_while_held(&POOL);
    }
}
