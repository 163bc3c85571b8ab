//! Places where a test can stop a thread, to force a schedule. They cost nothing without the
//! `testing` feature.

/// A place in the engine. At each, no mutex is held but the transaction's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PausePoint {
    /// `begin` has read the clock, and has not yet registered its snapshot.
    SnapshotChosen,
    /// A scan is about to lock some keys, or add them to its read set.
    ScanBeforeProtecting,
    /// A scan has just done so.
    ScanAfterProtecting,
    /// A commit is about to be checked and ordered.
    CommitStarted,
    /// A commit has its timestamp. Its versions are not stamped, and it holds its locks.
    CommitOrdered,
    /// A row was read from a data file, and is not yet in memory.
    ColdRowRead,
}

#[cfg(feature = "testing")]
mod hooks {
    use std::cell::{Cell, RefCell};

    use super::PausePoint;

    type Hook = (PausePoint, Box<dyn FnOnce()>);

    thread_local! {
        // The benchmarks are built with this feature too, so the common case is one plain load.
        pub(super) static ARMED: Cell<bool> = const { Cell::new(false) };
        static HOOKS: RefCell<Vec<Hook>> = const { RefCell::new(Vec::new()) };
    }

    /// Runs `hook` once, on this thread, when this thread next reaches `point`.
    pub fn pause_at(point: PausePoint, hook: impl FnOnce() + 'static) {
        HOOKS.with_borrow_mut(|hooks| hooks.push((point, Box::new(hook))));
        ARMED.set(true);
    }

    #[cold]
    pub(super) fn run(point: PausePoint) {
        let take = |hooks: &RefCell<Vec<Hook>>| {
            let mut hooks = hooks.borrow_mut();
            hooks.iter().position(|hook| hook.0 == point).map(|index| hooks.remove(index).1)
        };
        if let Ok(Some(hook)) = HOOKS.try_with(take) {
            hook();
        }
    }
}

#[cfg(feature = "testing")]
pub use hooks::pause_at;

#[inline(always)]
pub(crate) fn reach(_point: PausePoint) {
    #[cfg(feature = "testing")]
    if hooks::ARMED.get() {
        hooks::run(_point);
    }
}
