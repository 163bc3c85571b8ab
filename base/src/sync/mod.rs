//! The synchronisation primitives of the log, the lock manager and the engine.
//!
//! Under `--cfg loom` they become loom's, so the models check the shipped code. Loom treats
//! `SeqCst` loads and stores as acquire and release, so a store-then-load handshake must be
//! written with `fence(SeqCst)`.

#[cfg(loom)]
mod model;

#[cfg(not(loom))]
pub use std::{sync::atomic, thread_local};

#[cfg(not(loom))]
pub use crossbeam_utils::Backoff;
pub use crossbeam_utils::CachePadded;
#[cfg(loom)]
pub use loom::{sync::atomic, thread_local};
#[cfg(loom)]
pub use model::{Backoff, Condvar, Mutex, MutexGuard, model};
#[cfg(not(loom))]
pub use parking_lot::{Condvar, Mutex, MutexGuard};

/// Sits in memory that is freed or locked by hand, so that a model notices a use that races.
/// Outside a model it is nothing.
#[derive(Debug, Default)]
pub struct Canary(#[cfg(loom)] loom::cell::Cell<bool>);

impl Canary {
    /// Marks a use of the memory.
    #[inline]
    pub fn touch(&self) {
        #[cfg(loom)]
        assert!(!self.0.get(), "use after free");
    }

    /// Marks a use of the memory that must be ordered with every other.
    #[inline]
    pub fn touch_alone(&self) {
        #[cfg(loom)]
        assert!(!self.0.replace(false), "use after free");
    }

    /// Marks the memory as freed.
    #[inline]
    pub fn kill(&self) {
        #[cfg(loom)]
        assert!(!self.0.replace(true), "double free");
    }
}

/// Spins until `done` holds, for at most about `spins` pause instructions. Returns whether it did.
///
/// This only ever saves a sleep, so a model checks `done` once.
#[inline]
pub fn spin_until(spins: u32, mut done: impl FnMut() -> bool) -> bool {
    if !cfg!(loom) {
        for _ in 0..spins {
            if done() {
                return true;
            }
            std::hint::spin_loop();
        }
    }
    done()
}

/// `fence(SeqCst)`, directly after a `SeqCst` read-modify-write. On x86 that instruction is already
/// a full barrier, so only the compiler needs restraining.
#[inline]
pub fn fence_after_rmw() {
    if cfg!(all(any(target_arch = "x86", target_arch = "x86_64"), not(loom), not(miri))) {
        std::sync::atomic::compiler_fence(atomic::Ordering::SeqCst);
    } else {
        atomic::fence(atomic::Ordering::SeqCst);
    }
}

/// Defines the test that fails a `loom` test target built without `--cfg loom`.
#[macro_export]
macro_rules! require_loom {
    () => {
        #[cfg(not(loom))]
        #[test]
        fn models_ran() {
            panic!("no model ran: use `cargo loom`, with RUSTFLAGS unset or holding `--cfg loom`");
        }
    };
}
